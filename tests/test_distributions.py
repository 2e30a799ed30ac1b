"""NumPyro's distributions as priors, and distributions or log densities as likelihoods."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import posteriordb
import pytest
from helpers import assert_same_fit, linear_gaussian, on_a_grid, regression
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import special, stats

import sparsevl_jax as svl

KEY, IMPORTANCE = jax.random.key(0), svl.Importance()
APPROXIMATE = pytest.mark.parametrize("method", [svl.Laplace(), svl.EP(tolerance=1e-8)], ids=["Laplace", "EP"])


@pytest.mark.slow
@APPROXIMATE
def test_normal_priors_and_likelihoods_equal_the_closed_form(method):
    X, y, _ = regression(20, 3)
    y[4], covariance = np.nan, 0.5 + np.eye(3)
    seen, likelihoods = ~np.isnan(y), (svl.GaussianNoise(), svl.LogLikelihood(lambda law, y: law.log_prob(y)))
    priors = (
        (dist.Normal(1, 1.5**0.5).expand([3]), 1.5 * np.eye(3)),
        (dist.MultivariateNormal(np.ones(3), covariance), covariance),
    )
    for (prior, cov), likelihood in zip(priors, likelihoods, strict=True):
        post = svl.fit(lambda w: dist.Normal(X @ w, 0.4), y, prior, likelihood=likelihood, method=method)
        mean, expected, evidence = linear_gaussian(X[seen], y[seen], 0.4, np.ones(3), cov)
        assert_allclose([*post.estimate, *post.sd**2, post.free_energy], [*mean, *expected.diagonal(), evidence], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
        (dist.Beta(2.0, 5.0), stats.beta(2, 5)),
        (dist.TruncatedNormal(0.0, 1.0, high=0.8), stats.truncnorm(-np.inf, 0.8)),
        (dist.StudentT(3.0, -1.0, 0.2), stats.t(3, -1, 0.2)),
    ],
    ids=["half-Cauchy", "beta", "truncated", "t"],
)
def test_one_parameter_under_ep_equals_quadrature(prior, law, tmp_path):
    y, axis = np.array([0.2, 0.9, 0.5]), np.linspace(-6, 6, 600_000)
    evidence, mean, sd = on_a_grid(lambda w: law.logpdf(w[:, 0]) + stats.norm(w, 0.6).logpdf(y).sum(axis=1), axis)
    fit = svl.fit(lambda w: w * np.ones(3), y, prior, likelihood=svl.GaussianNoise(0.6), method=svl.EP())
    fit.save(tmp_path / "fit")
    post = svl.load(tmp_path / "fit")
    assert_allclose([post.free_energy, post.estimate, post.sd], [evidence, *mean, *sd], atol=2e-3)
    weights = special.softmax(law.logpdf(axis) + stats.norm(axis[:, None], 0.6).logpdf(y).sum(axis=1))
    assert_allclose([weights @ (axis < float(bound)) for bound in post.interval(0.9)], [0.05, 0.95], atol=5e-3)
    assert_allclose(post.sample(KEY, 20_000).std(), sd, rtol=0.03)


@pytest.mark.parametrize(
    "method", [svl.Laplace(), pytest.param(IMPORTANCE, marks=pytest.mark.slow)], ids=lambda m: m.name
)
@pytest.mark.slow
def test_a_dirichlet_prior_is_conjugate(method, tmp_path):
    counts, before = np.array([130, 40, 75]), np.array([2.0, 1.0, 3.0])
    y = np.repeat(np.arange(3), counts)
    svl.fit(lambda p: dist.Categorical(p), y, dist.Dirichlet(before), method=method).save(tmp_path / "fit")
    post, law = svl.load(tmp_path / "fit"), stats.dirichlet(before + counts)
    evidence = stats.dirichlet(before).logpdf(law.mean()) + counts @ np.log(law.mean()) - law.logpdf(law.mean())
    assert_allclose((post.estimate - law.mean()) / law.var() ** 0.5, 0, atol=0.05)
    assert_allclose(post.sd, law.var() ** 0.5, rtol=0.04)
    assert_allclose(post.free_energy, evidence, atol=0.03)
    assert_allclose(post.sample(KEY, 10).sum(axis=1), 1)


@pytest.mark.slow
def test_an_lkj_prior_equals_quadrature():
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 15)
    y[3] = np.nan

    def log_joint(points):
        laws = (stats.multivariate_normal([0, 0], [[1, r], [r, 1]]) for r in points[:, 0])
        return stats.beta(2, 2, -1, 2).logpdf(points[:, 0]) + [np.nansum(law.logpdf(y)) for law in laws]

    evidence, mean, sd = on_a_grid(log_joint, np.linspace(-0.999, 0.999, 500))
    post = svl.fit(
        lambda L: dist.MultivariateNormal(np.zeros(2), scale_tril=L), y, dist.LKJCholesky(2, 2.0), method=IMPORTANCE
    )
    assert_allclose([post.free_energy, post.estimate[1, 0], post.sd[1, 0]], [evidence, *mean, *sd], atol=0.02)


def test_a_flat_prior_gives_least_squares_and_no_evidence():
    X, y, _ = regression(20, 3)
    post = svl.fit(svl.Linear(X), 1e4 * y, posteriordb.flat(3), likelihood=svl.GaussianNoise(3e3))
    assert_allclose(post.estimate, 1e4 * np.linalg.lstsq(X, y)[0], rtol=1e-6)
    assert_allclose(post.sd, 3e3 * np.linalg.inv(X.T @ X).diagonal() ** 0.5, rtol=1e-5)
    with pytest.raises(ValueError, match="improper"):
        svl.compare({"flat": post, "other": post})
    with pytest.warns(svl.ConvergenceWarning):
        svl.fit(svl.Linear(X[:, [0, 0]]), y, posteriordb.flat(2), likelihood=svl.GaussianNoise(0.3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: svl.fit(lambda p: p["k"] * X[:, 0], y, {"k": dist.Poisson(2.0)}), "k.* has the discrete prior"),
        (lambda X, y: svl.GaussianNoise(sd=svl.PositivePrior()), "Normal"),
        (lambda X, y: svl.fit(svl.Linear(X), y, svl.GaussianPrior(3, scale=np.inf)), "ImproperUniform"),
        (lambda X, y: svl.fit(lambda w: dist.Normal(X @ w), y[:5], svl.GaussianPrior(3)), "y has shape"),
        (
            lambda X, y: svl.fit(lambda w: dist.Normal(X @ w), y, svl.GaussianPrior(3), likelihood=svl.Poisson()),
            "leave out",
        ),
        (
            lambda X, y: svl.fit(
                lambda w: X @ w,
                np.r_[np.nan, y[1:]],
                svl.GaussianPrior(3),
                likelihood=svl.LogLikelihood(lambda eta, y: -jnp.sum((eta - y) ** 2)),
            ),
            "NaN that its log density cannot leave out",
        ),
    ],
    ids=["discrete", "sd", "scale", "shape", "two likelihoods", "gap in a sum"],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*regression(10, 3)[:2])


@APPROXIMATE
def test_distributions_that_are_our_likelihoods_give_their_fits(method):
    X, y, _ = regression(30, 3)
    y = {"choice": 1.0 * (y > 0), "count": np.floor(np.abs(y))}
    ours = {"choice": svl.Bernoulli(), "count": svl.Poisson()}
    expected = svl.fit(lambda w: dict.fromkeys(y, X @ w), y, svl.GaussianPrior(3), likelihood=ours, method=method)

    def g(w):
        return {"choice": dist.Bernoulli(logits=X @ w), "count": dist.Poisson(jnp.exp(X @ w))}

    assert_same_fit(svl.fit(g, y, svl.GaussianPrior(3), method=method), expected, 1e-5)


def varying_noise(p, x):
    return dist.Normal(p[0] * x, jnp.exp(p[1] * x))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["normal", "mixture"])
def test_curvature_and_all_that_follows_a_fit(kind):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 300)
    y = rng.normal(0.8 * x, np.exp(-0.5 * x))
    y[7] = np.nan

    def mixture(p, x):
        parts = dist.Normal(jnp.stack([p[0] * x, 0 * x], axis=1), jnp.exp(p[1] * x)[:, None])
        return dist.MixtureSameFamily(dist.Categorical(np.array([0.7, 0.3])), parts)

    def log_joint(p):
        (near, far), sd = (p[:, :1] * x, 0), np.exp(p[:, 1:] * x)
        share = 1.0 if kind == "normal" else 0.7
        densities = share * stats.norm.pdf(y, near, sd) + (1 - share) * stats.norm.pdf(y, far, sd)
        return np.nansum(np.log(densities), axis=1) + stats.norm.logpdf(p).sum(axis=1)

    evidence, mean, sd = on_a_grid(log_joint, np.linspace(0, 2, 70), np.linspace(-1, 0, 70))
    g, prior = varying_noise if kind == "normal" else mixture, svl.GaussianPrior(2)
    for method in (svl.Laplace(), svl.EP()):
        post = svl.fit(g, y, prior, args=(x,), method=method)
        assert_allclose((post.estimate - mean) / sd, 0, atol=0.15)
        assert_allclose(post.sd, sd, rtol=0.1)
        assert_allclose(post.free_energy, evidence, atol=0.15)

    law, (centre, spread) = g(post.estimate, x), post.predict(g, x, noise=True)
    assert_allclose([centre, spread], [law.mean, law.variance**0.5], rtol=0.05)
    assert (
        (post.diagnostics["r_squared"] is None)
        == (not svl.plots.fit(post, g, y, args=(x,)).child_axes)
        == (kind == "mixture")
    )
    pointwise = np.nansum(post.to_arviz(KEY, 400).log_likelihood["y"], axis=-1).mean()
    density = svl.log_density(g, y, prior, args=(x,)).log_density
    assert_allclose(density(mean), log_joint(mean[None])[0])
    assert_allclose(pointwise, density(mean) - stats.norm.logpdf(mean).sum() - 1, atol=0.3)


@pytest.mark.slow
def test_a_noise_level_that_g_computes_is_as_well_calibrated_as_ours():
    prior, rates = {"w": svl.HorseshoePrior(60), "sigma": dist.HalfCauchy(2.5)}, []
    for seed in range(12):
        X, y, w = regression(50, 60, seed, sd=1.0)
        theirs = svl.fit(lambda p, X: dist.Normal(X @ p["w"], p["sigma"]), y, prior, args=(X,), method=svl.EP())
        ours = svl.fit(lambda p, X: X @ p["w"], y, {"w": prior["w"]}, args=(X,), method=svl.EP())
        for post in (theirs, ours):
            low, high = post.interval()
            rates.append([np.mean(post.support()["w"][3:]), np.mean((low["w"] <= w) & (w <= high["w"]))])
    of_g, of_noise = np.reshape(rates, (-1, 2, 2)).mean(axis=0)
    assert_allclose(of_g, of_noise, atol=0.015)
    assert of_g[0] < 0.07


@pytest.mark.slow
def test_a_population_takes_distributions():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((12, 15))
    y = rng.normal(rng.normal(1, 0.3, (12, 1)) * X, 0.7)
    ours = svl.fit_group(jnp.multiply, y, svl.GaussianPrior(scale=0.2), args=(X,), likelihood=svl.GaussianNoise(0.7))
    theirs = svl.fit_group(lambda w, x: dist.Normal(w * x, 0.7), y, dist.Normal(0, 0.2), args=(X,))
    assert_allclose([theirs.mean, theirs.between_sd], [ours.mean, ours.between_sd], rtol=0.01)
    assert_allclose(theirs.free_energy, ours.free_energy, atol=0.02)
    with pytest.raises(ValueError, match="a joint or an improper"):
        svl.fit_group(jnp.multiply, y, dist.ImproperUniform(constraints.real, (), ()), args=(X,))


@pytest.mark.slow
def test_numpyro_and_blackjax_are_not_imported_unless_they_are_used():
    script = """
import sys, numpy, sparsevl_jax as svl
svl.fit(svl.Linear(numpy.eye(2)), [1.0, 2.0], svl.HorseshoePrior(2, scale=1.0), likelihood=svl.GaussianNoise(1.0))
assert not {"numpyro", "blackjax"} & {*sys.modules}
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", posteriordb.MODELS)
def test_posteriordb_is_verified_and_right(name, shared_data):
    """`Auto` begins with `Importance`, which may leave one of them to `SMC`."""
    model, reference = posteriordb.read(shared_data, name)
    post = model.fit(svl.Auto())
    assert post.converged
    assert "Pareto k" in repr(post) or name == "one_comp"
    assert np.all(posteriordb.errors(model, post, reference) < 0.1)
