"""Correlated noise, heavy tails, overdispersion, a user's own density, and predictions on the scale of the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import block_design, linear_gaussian, on_a_grid, regression
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal, stats
from scipy.special import expit, softmax

import sparsevl_jax as svl

FLAT = 1e6


def autoregression(coefficients, n, seed):
    return signal.lfilter([1], np.r_[1, -np.array(coefficients)], np.random.default_rng(seed).normal(size=n + 99))[99:]


@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()])
def test_known_correlation_has_its_closed_form_with_missing_rows(method):
    X, y, _ = regression(30, 3)
    correlation, seen = linalg.toeplitz(0.8 ** np.arange(30)), np.arange(30) % 7 != 2
    root = np.linalg.cholesky(correlation[seen][:, seen])
    mean, cov, evidence = linear_gaussian(
        *(np.linalg.solve(root, v[seen]) for v in (X, y)), 0.5, np.zeros(3), np.eye(3)
    )
    noise = svl.GaussianNoise(0.5, correlation=correlation)
    post = svl.fit(svl.Linear(X), np.where(seen, y, np.nan), svl.GaussianPrior(3), likelihood=noise, method=method)
    assert_allclose(post.estimate, mean, atol=1e-8)
    assert_allclose(post.native_cov(), cov, atol=1e-8)
    assert_allclose(post.free_energy, evidence - np.log(root.diagonal()).sum(), atol=1e-6)


@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP(), svl.Importance()])
def test_autoregression_has_the_evidence_of_quadrature_with_missing_rows(method):
    X, seen = regression(80, 2)[0], np.arange(80) % 7 != 2
    y, values = X @ [1.0, 0.0] + 0.8 * autoregression([0.6], 80, 0), np.linspace(-0.995, 0.995, 200)
    covs = [(X @ X.T + linalg.toeplitz(value ** np.arange(80)))[seen][:, seen] for value in values]
    evidence, mean, sd = on_a_grid(
        lambda _: np.array([stats.multivariate_normal(cov=c).logpdf(y[seen]) for c in covs]), values
    )
    noise = svl.GaussianNoise(1.0, ar=1)
    post = svl.fit(svl.Linear(X), np.where(seen, y, np.nan), svl.GaussianPrior(2), likelihood=noise, method=method)
    assert_allclose(post.free_energy, evidence - np.log(2), atol=0.15)
    assert_allclose(post.hyperparameters["ar"], mean, atol=0.25 * sd[0])


def test_autoregression_agrees_with_statsmodels_and_wins_only_where_it_is_true():
    X, w = regression(600, 3)[::2]
    for coefficients, winner in (([0.0], "white"), ([0.6, -0.3], "ar")):
        y = X @ w + autoregression(coefficients, 600, 1)
        fits = {
            name: svl.fit(svl.Linear(X), y, svl.GaussianPrior(3, scale=100.0), likelihood=svl.GaussianNoise(ar=order))
            for name, order in (("white", 0), ("ar", 2))
        }
        assert svl.compare(fits).probability[winner] > 0.95
    peer = sm.tsa.ARIMA(y, X, order=(2, 0, 0), trend="n").fit(cov_type="approx")
    assert_allclose(np.r_[fits["ar"].estimate, fits["ar"].hyperparameters["ar"]], peer.params[:5], atol=0.01)
    assert_allclose(fits["ar"].sd, peer.bse[:3], rtol=0.02)
    assert "ar=2" in repr(fits["white"])
    assert "autocorrelated" not in repr(fits["ar"])


def test_autoregression_mends_the_tests_on_resting_fmri(shared_data):
    regions = pd.read_csv(shared_data / "signals" / "fmri_timeseries.csv").to_numpy().T[3:15]
    rng, flagged = np.random.default_rng(0), {0: [], 2: []}
    for y in regions:
        model = svl.Linear(block_design(rng, len(y), 10)), stats.zscore(y), svl.SparsePrior(10)
        for order, found in flagged.items():
            found.append(svl.fit(*model, likelihood=svl.GaussianNoise(ar=order), method=svl.EP()).support())
    assert np.mean(flagged[2]) < 0.1 < 0.2 < np.mean(flagged[0])


def logistic_noise(eta, y):
    return jax.scipy.stats.logistic.logpdf(y, eta, 0.3)


DENSITIES = {
    "student": (svl.StudentT(3.0, 0.5), lambda eta, y: stats.t.logpdf(y, 3, eta, 0.5)),
    "negative binomial": (svl.NegativeBinomial(0.5), lambda eta, y: stats.nbinom.logpmf(y, 2, expit(np.log(2) - eta))),
    "custom": (svl.Custom(logistic_noise), lambda eta, y: stats.logistic.logpdf(y, eta, 0.3)),
}


@pytest.mark.parametrize(("method", "error"), [(svl.Laplace(), 0.15), (svl.EP(), 0.04), (svl.Importance(), 0.04)])
@pytest.mark.parametrize("name", DENSITIES)
def test_evidence_and_moments_agree_with_quadrature(name, method, error, tmp_path):
    (X, y, _), (likelihood, density), axis = regression(40, 2), DENSITIES[name], np.linspace(-3, 3, 301)
    y = np.random.default_rng(0).poisson(np.exp(y / 3)) if name == "negative binomial" else y + 6 * (np.arange(40) == 3)
    evidence, mean, sd = on_a_grid(
        lambda w: stats.norm.logpdf(w).sum(axis=1) + density(w @ X.T, y).sum(axis=1), axis, axis
    )
    svl.fit(svl.Linear(X), y, svl.GaussianPrior(2), likelihood=likelihood, method=method).save(tmp_path / "fit")
    post = svl.load(tmp_path / "fit")
    assert_allclose(post.free_energy, evidence, atol=error)
    assert_allclose((post.estimate - mean) / sd, 0, atol=error)
    assert_allclose(post.sd, sd, rtol=error)


def test_student_noise_ignores_outliers_that_ruin_gaussian_noise():
    X, clean, _ = regression(250, 10, sd=1.0)
    spoiled = clean + 20 * np.isin(np.arange(250), [3, 50, 99, 170, 201])
    ideal, ruined, robust = (
        svl.fit(svl.Linear(X), y, svl.SparsePrior(10), likelihood=noise, method=svl.EP())
        for y, noise in ((clean, svl.GaussianNoise()), (spoiled, svl.GaussianNoise()), (spoiled, svl.StudentT()))
    )
    assert_allclose(robust.estimate, ideal.estimate, atol=float(ideal.sd.max()))
    assert np.all(robust.sd[:3] < 1.15 * ideal.sd[:3]) and np.all(ruined.sd[:3] > 2 * ideal.sd[:3])
    assert "StudentT()" in repr(ruined)


def test_negative_binomial_agrees_with_statsmodels():
    X, _, w = regression(800, 4)
    y = np.random.default_rng(0).negative_binomial(2, expit(np.log(2) - X @ w / 3))
    model = svl.Linear(X), y, svl.GaussianPrior(4, scale=FLAT)
    known, peer = svl.fit(*model, likelihood=svl.NegativeBinomial(0.5)), sm.families.NegativeBinomial(alpha=0.5)
    peer = sm.GLM(y, X, peer).fit(method="newton", tol=1e-12)
    assert_allclose([known.estimate, known.sd], [peer.params, peer.bse], atol=1e-6)
    learned, peer = svl.fit(*model, likelihood=svl.NegativeBinomial()), sm.NegativeBinomial(y, X).fit(disp=False)
    assert_allclose([learned.estimate, learned.sd], [peer.params[:4], peer.bse[:4]], atol=1e-3)
    assert_allclose(learned.hyperparameters["dispersion"], peer.params[4], atol=0.25 * peer.bse[4])


def test_custom_density_fits_censored_survival_times():
    (X, _, w), rng = regression(200, 3), np.random.default_rng(0)
    times, limits = rng.exponential(np.exp(-X @ w / 3)), rng.exponential(2, 200)
    died, seen = times < limits, np.minimum(times, limits)
    survival = svl.Custom(lambda log_rate, time: died * log_rate - time * jnp.exp(log_rate))
    post = svl.fit(svl.Linear(X), seen, svl.GaussianPrior(3, scale=FLAT), likelihood=survival)
    peer = sm.GLM(died * 1.0, X, sm.families.Poisson(), exposure=seen).fit(tol=1e-12)  # the same likelihood
    assert_allclose([post.estimate, post.sd], [peer.params, peer.bse], atol=1e-6)


def test_density_that_is_not_concave_gives_the_true_curvature():
    X, y, _ = regression(60, 3)
    y, cauchy = y + 5 * (np.arange(60) % 6 == 0), svl.Custom(lambda eta, y: -jnp.log1p(((y - eta) / 0.3) ** 2))

    def loss(w):
        return w @ w / 2 + jnp.sum(jnp.log1p(((y - X @ w) / 0.3) ** 2))

    post = svl.fit(svl.Linear(X), y, svl.GaussianPrior(3), likelihood=cauchy)
    assert post.status is svl.Status.CONVERGED
    assert_allclose(post.estimate, optimize.minimize(jax.jit(loss), [2, -1.5, 1.0], method="Powell").x, atol=1e-3)
    assert_allclose(post.native_cov(), np.linalg.inv(jax.jit(jax.hessian(loss))(post.estimate)), atol=1e-9)


@pytest.mark.slow
def test_responses_agree_with_draws_for_every_likelihood():
    rng, (X, y, _) = np.random.default_rng(0), regression(15, 2)
    cases = {
        "bernoulli": (svl.Bernoulli(), y > 0, expit),
        "binomial": (svl.Binomial(3), rng.binomial(3, expit(y)), expit),
        "categorical": (svl.Categorical(), (y > 0) * 1, lambda eta: softmax(eta, axis=-1)),
        "gaussian": (svl.GaussianNoise(5.0), y, lambda eta: eta),
        "negative binomial": (svl.NegativeBinomial(1.0), rng.poisson(np.exp(y / 3)), np.exp),
        "poisson": (svl.Poisson(), rng.poisson(np.exp(y / 3)), np.exp),
        "student": (svl.StudentT(sd=5.0), y, lambda eta: eta),
    }
    for names in (list(cases), [name for name in cases if name != "categorical"]):

        def g(w, X, names=tuple(names)):
            return {name: jnp.outer(X @ w, jnp.array([0, 1])) if name == "categorical" else X @ w for name in names}

        likelihood, data = ({name: cases[name][k] for name in names} for k in (0, 1))
        post = svl.fit(g, data, svl.GaussianPrior(2), args=(X,), likelihood=likelihood)
        found = post.predict_response(g, X[:3], level=0.8)
        etas = jax.vmap(g, (0, None))(rng.multivariate_normal(post.estimate, post.native_cov(), 40_000), X[:3])
        for name in names:
            values = cases[name][2](np.asarray(etas[name]))
            expected = np.array([values.mean(axis=0), *np.quantile(values, [0.1, 0.9], axis=0)])
            assert_allclose(([part[name] for part in found] - expected) / values.std(axis=0), 0, atol=0.1, err_msg=name)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda: svl.GaussianNoise(ar=1, correlation=np.eye(3)), "not both"),
        (lambda: svl.GaussianNoise(ar=2), "more than 3 rows"),
        (lambda: svl.GaussianNoise(correlation=np.eye(4)), "does not fit y"),
        (lambda: svl.GaussianNoise(correlation=2 * np.eye(3)), "diagonal"),
        (lambda: svl.GaussianNoise(correlation=np.ones((3, 3))), "positive definite"),
        (lambda: svl.StudentT(0.0), "df"),
        (lambda: svl.NegativeBinomial(), "whole numbers"),
        (lambda: svl.Custom(lambda eta, y: jnp.sum(eta - y)), "each element"),
        (lambda: svl.Custom(3.0), "function"),
    ],
)
def test_bad_settings_name_their_cause(noise, message):
    with pytest.raises((ValueError, TypeError), match=message):
        svl.fit(svl.Linear(np.eye(3)), [1, 2, 0.5], svl.GaussianPrior(3), likelihood=noise())
