"""A wide `Linear` model under a `LogLikelihood`, whose curvature is taken in eta."""

import combinations
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import QUICKLY, linear_gaussian, regression
from numpy.testing import assert_allclose

import sparsevl_jax as svl
from sparsevl_jax._core import memory

COX = svl.catalogue.cox(1).likelihood
METHODS = pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["Laplace", "EP"])


def survival(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, np.column_stack([rng.exponential(size=n) * np.exp(X[:, 1] - X[:, 0]), rng.random(n) < 0.6])


def assert_equal_fits(post, other, tolerance):
    assert post.converged
    assert_allclose(post.estimate, other.estimate, atol=tolerance * other.sd.max())
    assert_allclose(post.sd, other.sd, rtol=tolerance, atol=tolerance * other.sd.max() / 100)
    assert_allclose(post.free_energy, other.free_energy, atol=10 * tolerance)


@METHODS
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_correlated_gaussian_rows_give_the_closed_form(method, form):
    """The density is one term, in which every row is tied to every other."""
    X, y, _ = regression(6, 20)
    whitener = np.eye(6) + 0.4 * np.tri(6, k=-1)
    likelihood = svl.LogLikelihood(lambda eta, y: jax.scipy.stats.norm.logpdf(whitener @ (y - eta)).sum())
    post = svl.fit(svl.Linear(form(X)), y, svl.GaussianPrior(20), likelihood=likelihood, method=method)
    mean, covariance, evidence = linear_gaussian(whitener @ X, whitener @ y, 1.0, np.zeros(20), np.eye(20))
    assert post._diagnostics["is_concave"]
    assert_allclose(post.estimate, mean, atol=1e-5)
    assert_allclose(post.sd, covariance.diagonal() ** 0.5, rtol=1e-6)
    assert_allclose(post.free_energy, evidence, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "method"),
    [
        (svl.SparsePrior(50, scale=0.1), svl.Laplace()),
        (svl.SpikeSlabPrior(50), svl.EP()),
        (svl.SparsePrior(50, scale=0.1, groups=np.arange(50) // 2), svl.Laplace()),
    ],
    ids=["Laplace", "EP", "groups"],
)
def test_a_sparse_cox_model_with_a_gap_equals_the_same_as_a_function(prior, method):
    X, y = survival(40, 50)
    y[3] = np.nan
    post = svl.fit(svl.Linear(X), y, prior, likelihood=COX, method=method)
    as_function = svl.fit(lambda w, X: X @ w, y, prior, args=(X,), likelihood=COX, method=method)
    assert post._diagnostics["is_concave"]
    assert_equal_fits(post, as_function, 2e-3)


@pytest.mark.exhaustive
@METHODS
@pytest.mark.parametrize("call", ["jit", "vmap", "grad"])
def test_a_wide_cox_model_under_a_transform_equals_the_eager_fit(call, method):
    """A trace takes the whole Hessian."""
    X, y = survival(20, 30)

    def fit(scale):
        return svl.fit(svl.Linear(X), y, svl.SparsePrior(30, scale=scale), likelihood=COX, method=method)

    if call == "grad":
        slope = jax.jit(jax.grad(lambda scale: fit(scale).free_energy), compiler_options=QUICKLY)(0.3)
        assert_allclose(slope, (fit(0.301).free_energy - fit(0.299).free_energy) / 0.002, rtol=0.01)
    elif call == "vmap":
        assert_equal_fits(jax.jit(jax.vmap(fit), compiler_options=QUICKLY)(np.array([0.1, 0.3]))[1], fit(0.3), 2e-3)
    else:
        assert_equal_fits(jax.jit(fit, compiler_options=QUICKLY)(0.3), fit(0.3), 2e-3)


@pytest.mark.slow
def test_eps_gradient_keeps_its_digits_under_a_singular_hessian():
    X, y, _ = regression(6, 12)
    likelihood = svl.LogLikelihood(lambda eta, y: jax.scipy.stats.logistic.logpdf(y, eta, 0.3))

    def evidence(step):
        g, prior = svl.Linear(X + step * np.cos(X)), svl.GaussianPrior(12, scale=1 + step)
        return svl.fit(g, y, prior, likelihood=likelihood, method=svl.EP(tolerance=1e-8)).free_energy

    slope = jax.jit(jax.grad(evidence), compiler_options=QUICKLY)(0.0)
    assert_allclose(slope, (evidence(1e-4) - evidence(-1e-4)) / 2e-4, atol=2e-5)


class _Dispatched(Exception):
    """Holds the inputs that `fit` tried first."""


@pytest.mark.parametrize(
    ("choice", "entry"),
    [(choice, entry) for choice in combinations.THROUGH_ETA for entry in combinations.ENTRIES[choice]],
)
def test_the_table_lists_what_goes_through_eta(choice, entry, monkeypatch):
    def stop(inputs, *_):
        raise _Dispatched(inputs)

    def fit(X, y):
        return combinations.fit(case, X, y)

    monkeypatch.setattr(svl.fitting, "sparsevl_fit", stop)
    case = combinations.Case("Sparse", "LogLikelihood", "EP", "wide", "eager", "float64")._replace(**{choice: entry})
    with jax.enable_x64(case.precision == "float64"), pytest.raises(_Dispatched) as caught:
        (jax.jit(fit) if case.call in ("jit", "vmap", "grad") else fit)(*combinations.data(case))
    assert caught.value.args[0].model.curves_through_eta == (entry in combinations.THROUGH_ETA[choice])


@pytest.mark.slow
@METHODS
def test_float32_keeps_a_year_and_rows_that_tell_nothing(method):
    """Cox's likelihood ignores any constant, and the rows that are censored before the first event."""
    (X, y), prior = survival(40, 90), svl.GaussianPrior(90, scale=0.1)
    y[np.argsort(y[:, 0])[:4], 1] = 0
    centred = svl.fit(svl.Linear(X), y, prior, likelihood=COX, method=method)
    with jax.enable_x64(False):
        post = svl.fit(svl.Linear(X + 2000 * (np.arange(90) == 0)), y, prior, likelihood=COX, method=method)
        assert post._diagnostics["is_concave"]
        assert_equal_fits(post, jax.device_get(centred), 0.01)


@pytest.mark.slow
@METHODS
def test_a_density_that_is_not_concave_gets_its_whole_hessian(method):
    X, y, _ = regression(12, 16)
    y[0] += 30
    likelihood, prior = svl.LogLikelihood(lambda eta, y: -2 * jnp.log1p((y - eta) ** 2)), svl.GaussianPrior(16)
    post = svl.fit(svl.Linear(X), y, prior, likelihood=likelihood, method=method)
    assert_equal_fits(post, svl.fit(lambda w: X @ w, y, prior, likelihood=likelihood, method=method), 1e-6)


@pytest.mark.slow
@METHODS
def test_no_matrix_has_a_row_for_each_weight(method, monkeypatch):
    X, y = survival(20, 4000)
    monkeypatch.setattr(memory, "allows", lambda size: size < 4000**2 * 8)
    prior = svl.GaussianPrior(4000, scale=0.01)
    assert svl.fit(svl.Linear(X), y, prior, likelihood=COX, method=method).converged
    with pytest.raises(MemoryError):
        svl.fit(lambda w: X @ w, y, prior, likelihood=COX, method=method)
