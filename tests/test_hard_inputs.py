"""Kinds of input that trip similar tools."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_fit, flat, linear_gaussian, product, regression
from numpy.testing import assert_allclose
from scipy import stats

import sparsevl_jax as svl

KNOWN = svl.GaussianNoise(1.0)
METHODS = pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])
x = np.linspace(0.5, 2, 30)
noise = np.random.default_rng(0).standard_normal(30)


@pytest.mark.slow
def test_sparse_fit_leaves_the_flat_point_at_zero():
    y = np.array([5.0, 0, 0, 0, 0])
    plain, zeroed, mirrored = (
        svl.fit(svl.Linear(np.eye(5)), data, svl.SparsePrior(5), likelihood=KNOWN, init=init)
        for data, init in ((y, None), (y, np.zeros(5)), (-y, None))
    )
    assert plain.estimate[0] > 4
    assert_allclose(plain.estimate[1:], 0, atol=1e-6)
    assert_same_fit(zeroed, plain)
    assert_allclose(mirrored.estimate, -plain.estimate)


@METHODS
def test_zero_variance_fixes_a_parameter(method):
    X, y, _ = regression(20, 3)
    three = svl.fit(
        svl.Linear(X),
        y,
        svl.GaussianPrior(3, mean=[0, 0.5, 0], scale=[1, 0, 1]),
        likelihood=KNOWN,
        method=method,
    )
    mean, _, evidence = linear_gaussian(X[:, ::2], y - 0.5 * X[:, 1], 1.0, np.zeros(2), np.eye(2))
    assert (three.estimate[1], three.sd[1], three.prob_zero[1]) == (0.5, 0, 0)
    assert_allclose(three.estimate[::2], mean, atol=1e-7)
    assert_allclose(three.free_energy, evidence)


def test_default_noise_prior_follows_the_units():
    post = svl.fit(svl.Linear(x[:, None]), 1e-4 * (2 * x + 0.01 * noise), svl.GaussianPrior(1))
    assert_allclose(post.noise_precision**-0.5, 1e-6 * noise.std(), rtol=0.05)


def scaled(a, x):
    return a * x


def test_positive_prior_is_log_normal():
    post = svl.fit(scaled, 0.5 * x + noise, svl.PositivePrior(median=2.0), args=(x,), likelihood=KNOWN)
    law = stats.lognorm(np.sqrt(post.native_cov()[0, 0]), scale=np.exp(post.native_mean[0]))
    assert_allclose([post.estimate, post.sd, *post.interval(0.9)], [law.median(), law.std(), *law.interval(0.9)])
    assert post.prob_zero == 0


def bilinear(params, x):
    return params[0] * params[1] * x


def assert_wide_and_valid(post):
    eigenvalues = np.linalg.eigvalsh(post.native_cov())
    assert eigenvalues[0] >= -1e-14 * eigenvalues[1]
    assert 1 < eigenvalues[1] < np.inf


@pytest.mark.parametrize("mean", [0.0, 1.0], ids=["from the saddle", "from a slope"])
def test_unidentified_product(mean):
    post = svl.fit(bilinear, 2 * x + 0.1 * noise, svl.GaussianPrior(2, mean=mean, scale=10.0), args=(x,))
    assert_allclose(post.estimate.prod(), 2, atol=0.05)
    assert_wide_and_valid(post)


def test_identical_columns_under_a_flat_prior():
    post = svl.fit(svl.Linear(np.c_[x, x]), 2 * x + 0.1 * noise, svl.GaussianPrior(2, scale=1e6))
    assert_allclose(post.estimate.sum(), 2, atol=0.05)
    assert_allclose(post.sd, 1e6 / np.sqrt(2), rtol=1e-4)
    assert_wide_and_valid(post)


def false_saddle(theta):
    """Flat to first order, with a curvature that no step can realise."""
    return jax.lax.stop_gradient(theta - theta**2) + theta**2 - jax.lax.stop_gradient(theta)


def test_indefinite_hessian_falls_back_and_says_so():
    post = svl.fit(false_saddle, 0.6, svl.GaussianPrior(), likelihood=KNOWN)
    assert post.converged
    assert "Gauss-Newton" in repr(post)
    assert post.status == svl.Status.GAUSS_NEWTON_FALLBACK
    assert_allclose(post.sd, 1, atol=1e-3)


@METHODS
def test_float32_works_or_asks_for_float64(method):
    X, y, _ = regression(30, 2)
    prior, likelihood = svl.GaussianPrior(2, scale=1e12), svl.GaussianNoise(0.3)

    def fit(X):
        return svl.fit(svl.Linear(np.float32(X)), np.float32(y), prior, likelihood=likelihood, method=method)

    assert fit(X).sd.dtype == np.float32
    assert_allclose(fit(X).sd, 0.3 * np.diag(np.linalg.inv(X.T @ X)) ** 0.5, rtol=1e-4)
    with pytest.warns(svl.ConvergenceWarning, match="float64"):
        assert fit(X @ [[1, 1], [0, 1e-9]]).status == svl.Status.ILL_CONDITIONED


@METHODS
def test_the_papers_model_in_default_precision(method):
    X, y, _ = regression(64, 128)
    double = svl.fit(svl.Linear(X), y, svl.SparsePrior(128), likelihood=svl.GaussianNoise(0.3), method=method)
    with jax.enable_x64(False):
        single = svl.fit(svl.Linear(X), y, svl.SparsePrior(128), likelihood=svl.GaussianNoise(0.3), method=method)
    assert single.estimate.dtype == np.float32
    assert_allclose(single.estimate, double.estimate, atol=2e-3)


class Params(NamedTuple):
    scalar: Any
    rest: Any


def through_a_tree(params, X):
    return X @ jnp.concatenate([params.scalar[None], params.rest["matrix"].ravel(), params.rest["one"]])


def test_shapes_are_kept_with_one_observation():
    X, y, _ = regression(1, 8)
    prior = Params(svl.GaussianPrior(), {"one": svl.GaussianPrior(1), "matrix": svl.GaussianPrior((2, 3))})
    post = svl.fit(through_a_tree, y, prior, args=(X,), likelihood=KNOWN)
    for member in (post.estimate, post.sd, post.prob_zero, post.support(), *post.interval()):
        assert jax.tree.map(np.shape, member) == Params((), {"one": (1,), "matrix": (2, 3)})
    assert_allclose(flat(post.estimate), linear_gaussian(X, y, 1.0, np.zeros(8), np.eye(8))[0], atol=1e-8)


def test_null_space_keeps_the_prior_variance():
    X, y, _ = regression(6, 15)
    null = np.linalg.svd(X)[2][6:]
    cov = svl.fit(svl.Linear(X), y, svl.GaussianPrior(15, scale=3.0), likelihood=KNOWN).native_cov()
    assert_allclose(null @ cov @ null.T, 9 * np.eye(9), atol=1e-10)


def test_band_is_narrowest_amid_the_data():
    t = np.linspace(1000, 1010, 30)
    line = svl.Linear(np.c_[np.ones(30), t])
    _, sd = svl.fit(line, 0.5 * t + noise, svl.GaussianPrior(2, scale=1e6)).predict(line)
    assert abs(t[np.argmin(sd)] - 1005) < 0.2


@METHODS
@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.slow
def test_degenerate_data_give_finite_output(method, learn):
    X = np.random.default_rng(1).standard_normal((60, 40))
    X = np.c_[np.ones(60), X[:, :-1] - X[:, :-1].mean(axis=0), np.zeros(60)]
    sparse = svl.SparsePrior(40, scale="learn", omega="learn") if learn else svl.SparsePrior(40)
    selected = []
    for y in (np.zeros(60), np.full(60, 3.0), *np.random.default_rng(2).standard_normal((10, 60))):
        post = svl.fit(svl.Linear(X), y, (svl.GaussianPrior(scale=10.0), sparse), method=method)
        assert np.isfinite(flat((post.estimate, post.sd, post.prob_zero, post.free_energy))).all()
        selected.append(post.support()[1])
    assert not np.any(selected[:2])
    assert not np.any(selected, axis=0)[-1]
    if isinstance(method, svl.EP):
        assert np.mean(selected[2:]) < 0.08


@METHODS
def test_missing_and_weightless_rows_are_dropped(method):
    X, y, _ = regression(20, 6)
    weights = np.random.default_rng(0).uniform(0.5, 2, 20)

    def fit(X, y, weights):
        return svl.fit(
            svl.Linear(X),
            y,
            svl.SparsePrior(6, scale="learn"),
            likelihood=svl.GaussianNoise(weights=weights),
            method=method,
        )

    dropped = fit(X[1:], y[1:], weights[1:])
    for same in (fit(X, np.r_[np.nan, y[1:]], weights), fit(X, np.r_[1e3, y[1:]], np.r_[0, weights[1:]])):
        assert_same_fit(same, dropped, 1e-6)
        assert_allclose(svl.compare({"a": same, "b": dropped}).probability["a"], 0.5)


@jax.custom_vjp
def reverse_only(w):
    return jnp.exp(w)


reverse_only.defvjp(lambda w: (jnp.exp(w), jnp.exp(w)), lambda slope, cotangent: (slope * cotangent,))


def forward_only(w):
    def add_term(state):
        total, term, k = state
        return total + term, term * w / k, k + 1

    return jax.lax.while_loop(lambda s: jnp.abs(s[1]).max() > 1e-17, add_term, (0 * w, 1 + 0 * w, 1.0))[0]


def of_exponentials(w, exp, X):
    return X @ exp(w)


@pytest.mark.parametrize("exp", [reverse_only, forward_only])
@pytest.mark.slow
def test_models_with_one_mode_of_differentiation(exp):
    X = np.random.default_rng(0).standard_normal((30, 3))
    y = X @ np.array([2, 1, 0.5]) + 0.5 * noise
    assert_same_fit(*(svl.fit(of_exponentials, y, svl.GaussianPrior(3), args=(f, X)) for f in (exp, jnp.exp)))


@pytest.mark.slow
def test_fit_of_a_loop_is_differentiable_in_forward_mode():
    def estimate(y):
        return svl.fit(forward_only, y, svl.GaussianPrior(mean=1.0, scale=1e6), likelihood=KNOWN).estimate

    assert_allclose(jax.jacfwd(estimate)(4.0), 1 / 4)


def root_model(theta, x):
    return jnp.sqrt(theta) * x


def test_nan_trial_step_is_shortened():
    post = svl.fit(root_model, 0.01 * x + 1e-6 * noise, svl.GaussianPrior(mean=1.0, scale=10.0), args=(x,))
    assert_allclose(post.estimate, 1e-4, rtol=1e-3)


def test_start_at_a_perfect_fit_stops_promptly():
    post = svl.fit(root_model, 2 * x, svl.GaussianPrior(mean=1.0, scale=10.0), args=(x,), init=4.0)
    assert post.iterations <= 10
    assert_allclose(post.estimate, 4)


def test_model_that_ignores_its_parameters():
    post = svl.fit(lambda _: x, x + noise, svl.GaussianPrior(2, mean=1.0, scale=3.0), likelihood=KNOWN)
    assert post.iterations <= 10
    assert_allclose([post.estimate, post.sd], [[1, 1], [3, 3]])
    assert_allclose(post.free_energy, stats.norm.logpdf(noise).sum())


@METHODS
def test_separable_classes_give_finite_weights(method):
    X, y, _ = regression(20, 6, sd=0)
    post = svl.fit(svl.Linear(X), y > 0, svl.SparsePrior(6, scale=10.0), likelihood=svl.Bernoulli(), method=method)
    assert np.isfinite(flat((post.estimate, post.sd, post.free_energy))).all()
    assert np.mean((X @ post.estimate > 0) == (y > 0)) >= 0.95


X, y, _ = regression(20, 6)
BAD_CALLS = {
    "X must be finite": lambda: svl.Linear(np.where(X > 2, np.inf, X)),
    "X must have shape": lambda: svl.Linear(y),
    "X has 6 columns": lambda: svl.fit(svl.Linear(X), y, svl.SparsePrior(5)),
    r"y has shape \(20, 1\)": lambda: svl.fit(product, y[:, None], svl.SparsePrior(6), args=(X,)),
    "y must be finite": lambda: svl.fit(svl.Linear(X), np.r_[np.inf, y[1:]], svl.SparsePrior(6)),
    "y has no observed": lambda: svl.fit(svl.Linear(X), y * np.nan, svl.SparsePrior(6)),
    "y has structure": lambda: svl.fit(svl.Linear(X), {"a": y}, svl.SparsePrior(6)),
    "y must be 0 or 1": lambda: svl.fit(svl.Linear(X), y, svl.SparsePrior(6), likelihood=svl.Bernoulli()),
    "y must be whole numbers of": lambda: svl.fit(
        svl.Linear(X), y.round(), svl.SparsePrior(6), likelihood=svl.Poisson()
    ),
    "from 0 to trials": lambda: svl.fit(svl.Linear(X), 0 * y + 3, svl.SparsePrior(6), likelihood=svl.Binomial(2)),
    "y must be below 3": lambda: svl.fit(
        svl.Linear(X), 0 * y + 3, svl.SparsePrior((6, 3)), likelihood=svl.Categorical()
    ),
    "Categorical needs logits": lambda: svl.fit(svl.Linear(X), y > 0, svl.SparsePrior(6), likelihood=svl.Categorical()),
    "y must be a dense array": lambda: svl.fit(svl.Linear(X), np.array(["a"] * 20), svl.SparsePrior(6)),
    "scale must be": lambda: svl.SparsePrior(6, scale=-1),
    "scale has shape": lambda: svl.GaussianPrior(6, scale=np.ones((6, 1))),
    'omega must be a number or "learn"': lambda: svl.SparsePrior(6, omega="auto"),
    "cov must be positive": lambda: svl.GaussianPrior(2, cov=[[1, 2], [2, 1]]),
    "cov must be symmetric": lambda: svl.GaussianPrior(2, cov=[[1, 0.5], [0, 1]]),
    "median must be": lambda: svl.PositivePrior(median=0),
    "sd must be": lambda: svl.GaussianNoise(0),
    "not both": lambda: svl.GaussianNoise(1, precision_prior=(1, 1)),
    "weights has shape": lambda: svl.fit(
        svl.Linear(X), y, svl.SparsePrior(6), likelihood=svl.GaussianNoise(weights=X**2)
    ),
    "init has shape": lambda: svl.fit(svl.Linear(X), y, svl.SparsePrior(6), init=np.ones(5)),
    "init must be above 0": lambda: svl.fit(svl.Linear(X), y, svl.PositivePrior(6), init=np.zeros(6)),
    "starts must be": lambda: svl.fit(svl.Linear(X), y, svl.SparsePrior(6), starts=0),
    "args must be a tuple": lambda: svl.fit(product, y, svl.SparsePrior(6), args=X),
    "args hold NaN": lambda: svl.fit(root_model, x, svl.GaussianPrior(mean=1.0), args=(x * np.nan,)),
    "g must be callable": lambda: svl.fit(X, y, svl.SparsePrior(6)),
    "prior must be": lambda: svl.fit(svl.Linear(X), y, 6),
    "likelihood must be": lambda: svl.fit(svl.Linear(X), y, svl.SparsePrior(6), likelihood=svl.Bernoulli),
    "method must be": lambda: svl.fit(svl.Linear(X), y, svl.SparsePrior(6), method="ep"),
    "curvature must be": lambda: svl.Laplace("newton"),
    "max_iterations must be": lambda: svl.EP(max_iterations=0),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD_CALLS[message]()


def test_request_beyond_memory_is_refused():
    with pytest.raises(MemoryError, match=r"GB.*gauss-newton"):
        svl.fit(lambda w: w[:5], np.ones(5), svl.SparsePrior(2_000_000))
