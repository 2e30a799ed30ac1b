"""`fit` inside other JAX programs: jit, vmap, grad and diffrax."""

import subprocess
import sys

import chex
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import QUICKLY, assert_same_fit, flat, lane, linear_gaussian, regression
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import sparsevl_jax as svl

METHODS = pytest.mark.parametrize("method", [svl.Laplace(), svl.EP(tolerance=1e-10)], ids=["laplace", "ep"])


@METHODS
@pytest.mark.slow
def test_batch_equals_loop_and_a_bad_lane_stays_alone(method):
    Xs, ys, _ = map(np.array, zip(*(regression(12, 20, seed) for seed in range(5)), strict=True))
    scales = np.array([1.0, 0.5, 2.0, -1.0, 1.0])
    Xs[4, 0, 0] = np.nan

    def fit(X, y, scale):
        prior, noise = svl.SparsePrior(20, scale=scale), svl.GaussianNoise(precision_prior=(1, 1))
        return svl.fit(svl.Linear(X), y, prior, likelihood=noise, method=method)

    batch = jax.jit(jax.vmap(fit))(Xs, ys, scales)
    assert batch.status.tolist() == [0, 0, 0, svl.Status.INVALID_INPUT, svl.Status.INVALID_INPUT]
    assert np.isnan(batch.free_energy[3:]).all()
    assert "2 INVALID_INPUT" in repr(batch)
    for i in range(3):
        single = fit(Xs[i], ys[i], scales[i])
        assert_same_fit(lane(batch, i), single, 1e-6)
    assert_allclose(batch.native_cov()[2], single.native_cov(), atol=1e-6)
    assert_allclose(batch.interval()[1][2], single.interval()[1], atol=1e-5)
    assert batch.sample(jax.random.key(0), 7).shape == (5, 7, 20)


@METHODS
def test_batch_makes_no_batched_lapack_call_on_a_cpu(method):
    """Two at once can hang before jax 0.12.1."""
    fit = jax.vmap(lambda X, y: svl.fit(svl.Linear(X), y, svl.SparsePrior(4), method=method))
    program = jax.jit(fit).lower(np.ones((13, 30, 4)), np.ones((13, 30))).as_text()
    calls = [line for line in program.splitlines() if "@lapack" in line]
    assert calls
    assert not any("<13x" in line for line in calls)


@pytest.mark.slow
def test_new_data_and_settings_do_not_trace_a_jitted_fit_again():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def fit(model, y, prior, noise):
        return svl.fit(model, y, prior, likelihood=noise)

    for seed in range(3):
        X, y, _ = regression(10, 3, seed)
        post = fit(svl.Linear(X), y, svl.GaussianPrior(3, scale=1 + seed), svl.GaussianNoise(1 + seed))
        assert_allclose(post.free_energy, linear_gaussian(X, y, 1 + seed, np.zeros(3), (1 + seed) ** 2 * np.eye(3))[2])


@pytest.mark.slow
def test_gradient_of_a_default_fit_of_a_tall_linear_model():
    X, y, _ = regression(40, 4)
    assert_gradient_matches_differences(lambda y: svl.fit(svl.Linear(X), y, svl.GaussianPrior(4)).free_energy, y)


def assert_gradient_matches_differences(function, inputs, rtol=1e-5):
    point, unflatten = ravel_pytree(inputs)
    both = jax.jit(jax.value_and_grad(lambda x: function(unflatten(x))), compiler_options=QUICKLY)
    gradient = both(point)[1]
    assert np.abs(gradient).min() > 0
    for direction in np.random.default_rng(0).standard_normal((4, len(point))):
        difference = (both(point + 1e-5 * direction)[0] - both(point - 1e-5 * direction)[0]) / 2e-5
        assert_allclose(gradient @ direction, difference, rtol=rtol)


@pytest.mark.parametrize("curvature", ["hessian", pytest.param("gauss-newton", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_gradient_through_a_nonlinear_fit(curvature):
    X, y, _ = regression(25, 5)

    def outcome(x):
        def g(params, X):  # closes over one input, and takes another through args
            return params["gain"] * jnp.tanh(x["slope"] * X @ params["w"])

        prior = {
            "gain": svl.PositivePrior(median=x["median"]),
            "w": svl.SparsePrior(5, scale=x["scale"], rho=x["rho"], omega=x["omega"]),
        }
        post = svl.fit(g, x["y"], prior, args=(x["X"],), method=svl.Laplace(curvature, tolerance=1e-12))
        return post.free_energy + post.estimate["w"][0] + post.sd["gain"]

    inputs = {"y": y, "X": X, "slope": 0.3, "median": 4.0, "scale": 0.8, "rho": 0.9, "omega": 2.2}
    assert_gradient_matches_differences(outcome, inputs)


@pytest.mark.parametrize(
    ("method", "omega"),
    [pytest.param(svl.Laplace(tolerance=1e-12), "learn", marks=pytest.mark.slow), (svl.EP(tolerance=1e-12), 2.0)],
    ids=["laplace", "ep"],
)
@pytest.mark.slow
def test_gradient_through_learned_hyperparameters(method, omega):
    X, y, _ = regression(14, 20)

    def outcome(x):
        prior, noise = (
            svl.SparsePrior(20, scale="learn", rho=x["rho"], omega=omega),
            svl.GaussianNoise(precision_prior=(2, x["rate"])),
        )
        post = svl.fit(svl.Linear(X), x["y"], prior, likelihood=noise, method=method)
        return post.free_energy + post.estimate[0]

    assert_gradient_matches_differences(outcome, {"y": y, "rho": 1.0, "rate": 0.5}, rtol=1e-4)


def evidence_of(y, X, iterations=50):
    method = svl.Laplace(max_iterations=iterations)
    return svl.fit(svl.Linear(X), y, svl.GaussianPrior(4), likelihood=svl.GaussianNoise(0.5), method=method).free_energy


@pytest.mark.slow
def test_batched_gradient_equals_the_closed_form():
    X, ys = regression(10, 4)[0], np.random.default_rng(0).standard_normal((3, 10))
    gradients = jax.jit(jax.vmap(jax.grad(evidence_of), (0, None)))(ys, X)
    assert_allclose(gradients, -ys @ np.linalg.inv(X @ X.T + 0.25 * np.eye(10)), atol=1e-8)


def test_gradient_stores_nothing_for_each_iteration():
    X, y, _ = regression(10, 4)

    def stored(iterations):
        pull_back = jax.eval_shape(lambda y: jax.vjp(lambda y: evidence_of(y, X, iterations), y)[1], y)
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert 0 < stored(10) == stored(10_000)


TIMES = np.linspace(0.1, 2, 20)


def solved(A):
    term, controller = diffrax.ODETerm(lambda t, x, A: A @ x), diffrax.PIDController(rtol=1e-8, atol=1e-10)
    options = {"saveat": diffrax.SaveAt(ts=TIMES), "stepsize_controller": controller}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 0.1, jnp.array([1.0, -0.5]), A, **options).ys


def exponentiated(A):
    series = [jnp.array([1.0, -0.5])]
    for k in range(1, 30):
        series.append(A @ series[-1] / k)
    return TIMES[:, None] ** np.arange(30) @ jnp.stack(series)


@pytest.mark.slow
def test_ode_under_the_default_adjoint_equals_its_closed_form():
    y = exponentiated(np.array([[-0.5, 1.0], [-1.0, 0.0]])) + 0.05 * np.random.default_rng(0).standard_normal((20, 2))
    assert_same_fit(*(svl.fit(g, y, svl.GaussianPrior((2, 2))) for g in (solved, exponentiated)), 1e-4)
    with pytest.raises(TypeError, match="DirectAdjoint"):
        jax.eval_shape(jax.grad(lambda y: svl.fit(solved, y, svl.GaussianPrior((2, 2))).free_energy), y)


def test_importing_changes_nothing_and_stays_light():
    script = """
import sys, jax
before = dict(jax.config.values)
from sparsevl_jax import *
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax._src.xla_bridge.backends_are_initialized()
assert not jax.live_arrays()
assert not {"pandas", "xarray", "sklearn", "optax", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def with_every_piece(x, method):
    """One fit that holds each prior with a structure, and each likelihood beyond the exponential families."""
    X, y, _ = regression(40, 6)
    noisy = y + np.random.default_rng(1).standard_normal((3, 40))
    prior = (
        svl.BoundedPrior(high=x["high"]),
        svl.SparsePrior(2, groups=0, scale=x["scale"], rho=0.0),
        svl.SparsePrior(3, nonnegative=True, scale=x["scale"], rho=0.0),
    )
    outputs = {
        "ar": (noisy[0] + x["shift"], svl.GaussianNoise(ar=1)),
        "known": (noisy[1], svl.GaussianNoise(correlation=np.eye(40) + x["link"] * (1 - np.eye(40)))),
        "student": (noisy[2], svl.StudentT(x["df"])),
        "counts": (np.round(np.exp(noisy[0] / 2)), svl.NegativeBinomial()),
        "own": (noisy[1], svl.Custom(lambda eta, y: jax.scipy.stats.logistic.logpdf(y, eta, x["width"]))),
    }
    data, likelihood = ({name: pair[k] for name, pair in outputs.items()} for k in (0, 1))

    def g(params):
        eta = svl.Linear(X * np.array([1, 1, 1, 1, -1, 1]))(params)
        return dict.fromkeys(outputs, eta) | {"counts": eta / 2}

    return svl.fit(g, data, prior, likelihood=likelihood, method=method)


SETTINGS = {"high": 3.0, "scale": 1.5, "shift": 0.1, "link": 0.3, "df": 5.0, "width": 0.8}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "error"),
    # The last compares two Monte-Carlo estimates, from about 1,000 effective draws, and is twice their error.
    [(svl.Laplace(), 1e-4), (svl.EP(tolerance=1e-10), 1e-4), (svl.Importance(), 0.06)],
    ids=["laplace", "ep", "importance"],
)
def test_every_piece_batches_differentiates_and_saves(method, error, tmp_path):
    point, unflatten = ravel_pytree(SETTINGS)
    direction = np.random.default_rng(0).standard_normal(len(point))

    def outcome(x):
        post = with_every_piece(unflatten(x), method)
        return post.free_energy + ravel_pytree(post.estimate)[0].sum(), post

    points = point + 1e-5 * np.outer([0, 1, -1], direction)
    batched = jax.jit(jax.vmap(jax.value_and_grad(outcome, has_aux=True)), compiler_options=QUICKLY)
    (values, batch), gradients = batched(points)
    assert batch.converged.all()
    assert np.abs(gradients).min() > 0
    assert_allclose(gradients[0] @ direction, (values[1] - values[2]) / 2e-5, rtol=error)
    batch.save(tmp_path / "fit")
    assert_allclose(flat(svl.load(tmp_path / "fit").interval()), flat(batch.interval()))
