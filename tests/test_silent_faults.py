"""Inputs on which a search, a default or a shortcut could give a wrong number without a word."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_same_fit, flat, product, regression
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats

import sparsevl_jax as svl
from sparsevl_jax.sklearn import SparseVLRegressor

GAUSS_NEWTON = svl.Laplace("gauss-newton")
METHODS = pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])
WITHOUT_HESSIAN = pytest.mark.parametrize("method", [GAUSS_NEWTON, svl.EP()], ids=["gauss-newton", "ep"])
t, noise = np.linspace(0, 10, 30), np.random.default_rng(0).standard_normal(30)


# Stationary starts.


@METHODS
@pytest.mark.parametrize(("coefficient", "spacing"), [(0.9, 3), (-0.9, 3), (0.9, 2), (0.95, 5)])
def test_autoregression_is_found_though_no_two_rows_are_adjacent(coefficient, spacing, method):
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(300), np.linspace(0, 1, 300), 10 * rng.standard_normal(300)]
    y = X @ [0, 2, 1] + 0.4 * signal.lfilter([1], [1, -coefficient], rng.standard_normal(300))
    y[np.arange(300) % spacing > 0] = np.nan
    post = svl.fit(
        svl.Linear(X), y, svl.GaussianPrior(3, scale=100.0), likelihood=svl.GaussianNoise(ar=1), method=method
    )
    peer = sm.tsa.SARIMAX(y, X, order=(1, 0, 0)).fit(
        [0, 2, 1, coefficient, 0.2], disp=False, cov_type="approx", maxiter=500
    )
    assert_allclose(post.hyperparameters["ar"], peer.params[3], atol=0.02)
    assert_allclose(post.sd[1], peer.bse[1], rtol=0.2)  # its plain likelihood allows for no fitted weights


@METHODS
@pytest.mark.parametrize("high", [100.0, 1e4])
def test_a_search_leaves_a_plateau(high, method):
    y = np.exp(-0.5 * t) + 0.02 * noise
    post = svl.fit(lambda k: jnp.exp(-k * t), y, svl.BoundedPrior(high=high), method=method)
    best, variance = optimize.curve_fit(lambda t, k: np.exp(-k * t), t, y, [0.5])
    assert_allclose([post.estimate, post.sd], [best[0], variance[0, 0] ** 0.5], rtol=0.03)


@WITHOUT_HESSIAN
@pytest.mark.parametrize("prior", [svl.PositivePrior(2), svl.BoundedPrior(2, high=100.0)], ids=["saddle", "plateau"])
def test_two_rates_that_start_alike_come_apart(prior, method):
    y = np.exp(-0.2 * t) + np.exp(-3 * t) + 0.02 * noise
    post = svl.fit(lambda k: jnp.exp(-k * t[:, None]).sum(axis=1), y, prior, method=method)
    assert_allclose(np.sort(post.estimate), [0.2, 3], rtol=0.1)


def test_a_symmetric_density_is_left_without_its_hessian():
    y = 2 * np.sign(np.cos(7 * t)) + noise
    folded = svl.Custom(lambda eta, y: jnp.logaddexp(norm.logpdf(y, eta), norm.logpdf(y, -eta)))
    post = svl.fit(
        svl.Linear(np.ones((30, 1))), y, svl.GaussianPrior(1, scale=10.0), likelihood=folded, method=GAUSS_NEWTON
    )
    assert_allclose(abs(post.estimate), abs(y).mean(), atol=0.1)


def test_a_fit_that_has_learned_nothing_says_so():
    model = lambda k: jnp.exp(-k * t), np.exp(-0.5 * t) + 0.02 * noise, svl.BoundedPrior(high=100.0)
    assert "the posterior is the prior" in repr(svl.fit(*model, method=svl.Laplace(search="paper")))
    assert "the posterior is the prior" not in repr(svl.fit(*model))


# Defaults that follow the spread of y.


@METHODS
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize(
    "prior", [svl.GaussianPrior(3, scale=10.0), svl.SparsePrior(3, scale="learn")], ids=["fixed", "learned"]
)
def test_a_code_for_missing_is_one_more_outlier(prior, x64, method):
    X, y, _ = regression(200, 3, sd=1.0)
    with jax.enable_x64(x64):
        plain, *wild = (
            svl.fit(svl.Linear(X), np.r_[code, y[1:]], prior, likelihood=svl.StudentT(), method=method)
            for code in (1e3, 999_999_999, -9.97e36)
        )
    for post, code in zip(wild, (999_999_999, 9.97e36), strict=True):
        chex.assert_trees_all_close(*((one.estimate, one.sd, one.noise_precision) for one in (post, plain)), rtol=2e-3)
        assert_allclose(plain.free_energy - post.free_energy, 5 * np.log(code / 1e3), atol=0.05)  # the tail of t


def test_the_robust_regressor_ignores_such_a_code():
    X, y, w = regression(200, 5, sd=1.0)
    model = SparseVLRegressor(robust=True, scale=1.0, omega=2.0).fit(X, np.r_[9.97e36, y[1:] + 5])
    assert_allclose([*model.coef_, model.intercept_], [*w, 5], atol=0.25)


def test_a_peak_far_above_the_noise_is_not_taken_for_outliers():
    times = np.linspace(0, 10, 200)
    X = np.c_[np.ones(200), np.exp(-((times - 5) ** 2) * 10)]
    y = X @ [1, 1e4] + np.random.default_rng(0).standard_normal(200)
    post = svl.fit(svl.Linear(X), y, svl.GaussianPrior(2, scale=1e4), likelihood=svl.StudentT())
    assert_allclose(post.estimate, [1, 1e4], atol=1.5)


def test_noise_that_its_default_prior_holds_up_is_named():
    lines = [
        repr(svl.fit(svl.Linear(t[:, None]), size * t + noise, svl.GaussianPrior(1, scale=size))) for size in (1e3, 1e8)
    ]
    assert ["as low as its default prior allows" in text for text in lines] == [False, True]


@METHODS
def test_a_prob_zero_that_comes_of_a_wide_prior_is_named(method):
    y = 25.8 + 32 * (noise - noise.mean())
    lines = [
        repr(svl.fit(svl.Linear(np.ones((30, 1))), y, svl.GaussianPrior(1, scale=s), method=method))
        for s in (30.0, 1e6)
    ]
    assert ["params[0] reflects the prior's width" in text for text in lines] == [False, True]


# Custom densities.

ITSELF, WIDE = svl.Custom(lambda eta, y: eta), svl.GaussianPrior(scale=10.0)


@pytest.mark.parametrize("method", [svl.Laplace(), svl.Importance()], ids=["laplace", "importance"])
def test_g_may_return_the_log_density_itself(method):
    post = svl.fit(lambda w: norm.logpdf(3.0, w), 0.0, WIDE, likelihood=ITSELF, method=method)
    assert_allclose([post.sd, post.free_energy], [(100 / 101) ** 0.5, stats.norm.logpdf(3, 0, 101**0.5)], atol=0.02)


@pytest.mark.parametrize(
    "call",
    [
        lambda **given: svl.fit(y=0.0, method=svl.EP(), **given),
        lambda **given: svl.fit(y=0.0, method=GAUSS_NEWTON, **given),
        lambda **given: svl.fit(y=0.0, method=svl.Laplace(search="paper"), **given),
        lambda **given: svl.fit(y=0.0, method=svl.Gibbs(), **given | {"prior": svl.SpikeSlabPrior()}),
        lambda **given: svl.fit_group(y=np.zeros(3), **given),
    ],
    ids=["ep", "gauss-newton", "paper", "gibbs", "fit_group"],
)
def test_a_method_that_would_miss_that_curvature_refuses(call):
    with pytest.raises(ValueError, match=r"linear in eta.*Laplace\(\) or Importance\(\)"):
        call(
            g=lambda w: norm.logpdf(3.0, w), prior=WIDE, likelihood=svl.Custom(lambda eta, y: jnp.where(y == 0, eta, 0))
        )


def test_curvature_that_is_missed_in_another_way_is_not_verified():
    with pytest.warns(svl.ConvergenceWarning, match="UNVERIFIED"):
        post = svl.fit(
            lambda w: norm.pdf(3.0, w),
            0.0,
            WIDE,
            likelihood=svl.Custom(lambda eta, y: jnp.log(eta)),
            method=GAUSS_NEWTON,
        )
    assert "curvature is g's own" in repr(post)


@pytest.mark.slow
def test_a_density_that_couples_elements_is_for_importance_alone():
    correlation = 0.8 ** abs(np.arange(30) - np.arange(30)[:, None])
    whitener = np.linalg.inv(np.linalg.cholesky(correlation))
    coupled = svl.Custom(lambda eta, y: norm.logpdf(whitener @ (y - eta)) + np.log(whitener.diagonal()))
    model = svl.Linear(t[:, None]), t + np.linalg.solve(whitener, noise), svl.GaussianPrior(1)
    for method in (svl.Laplace(), svl.EP()):
        with pytest.raises(ValueError, match="depend on the eta of another"):
            svl.fit(*model, likelihood=coupled, method=method)
    with pytest.raises(ValueError, match="depend on the eta of another"):
        svl.fit_group(model[0], np.tile(model[1], (3, 1)), model[2], likelihood=coupled)
    assert jax.jit(lambda: svl.fit(*model, likelihood=coupled))().status is svl.Status.INVALID_INPUT
    exact = svl.fit(*model, likelihood=svl.GaussianNoise(1.0, correlation=correlation))
    assert_same_fit(svl.fit(*model, likelihood=coupled, method=svl.Importance()), exact, 0.01)


# Rows that were not observed, and lanes.


@METHODS
@pytest.mark.parametrize(
    "build",
    [
        svl.Binomial,
        svl.NegativeBinomial,
        svl.GaussianNoise,
        lambda x: svl.GaussianNoise(weights=x),
        lambda x: svl.StudentT(sd=x),
    ],
    ids=["trials", "dispersion", "sd", "weights", "student"],
)
def test_a_setting_may_be_nan_where_y_is(build, method):
    (X, _, _), rng = regression(30, 3), np.random.default_rng(0)
    setting, y = rng.integers(3, 9, 30) * 1.0, rng.integers(0, 4, 30) * 1.0
    without = svl.fit(svl.Linear(X[2:]), y[2:], svl.GaussianPrior(3), likelihood=build(setting[2:]), method=method)
    y[:2] = setting[:2] = np.nan
    assert_same_fit(
        svl.fit(svl.Linear(X), y, svl.GaussianPrior(3), likelihood=build(setting), method=method), without, 1e-4
    )
    with pytest.raises(ValueError, match="must not be NaN where y is observed"):
        svl.fit(svl.Linear(X), np.nan_to_num(y), svl.GaussianPrior(3), likelihood=build(setting), method=method)


def running_total(w, X, gain):
    return gain * jax.lax.scan(lambda total, row: (total + row @ w,) * 2, 0.0, X)[1]


@pytest.mark.slow
@pytest.mark.parametrize("g", [running_total, lambda w, X, gain: gain * product(w, X)], ids=["scan", "product"])
def test_each_lane_predicts_from_its_own_arguments(g):
    rng = np.random.default_rng(0)
    Xs, ys, gain = rng.standard_normal((4, 4, 3)), rng.integers(2, size=(4, 4)), np.arange(1.0, 5)
    batch = jax.vmap(lambda X, y: svl.fit(g, y, svl.GaussianPrior(3), args=(X, gain), likelihood=svl.Bernoulli()))(
        Xs, ys
    )
    for name in ("predict", "predict_response"):
        own, shared = getattr(batch, name)(g, Xs, gain), getattr(batch, name)(g, Xs[2], gain)
        for k in (0, 2):
            assert_allclose(flat([part[k] for part in own]), flat(getattr(batch[k], name)(g, Xs[k], gain)))
            assert_allclose(flat([part[k] for part in shared]), flat(getattr(batch[k], name)(g, Xs[2], gain)))
