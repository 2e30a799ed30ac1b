"""The right mode from the default start, and fits that cannot succeed or take long."""

import os
import signal
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pytest
from hard_models import NEAR_A_SADDLE, SYSTEMS, friedman, network, network_prior
from helpers import assert_same_fit, regression
from numpy.testing import assert_allclose

import sparsevl_jax as svl

METHODS = pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])


@pytest.mark.parametrize("name", ["Lotka-Volterra", pytest.param("Lorenz", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_equations_are_found_without_a_start(name):
    system = SYSTEMS[name]
    for seed in range(100, 103):
        post = system.fit(system.data(seed), method=svl.EP())
        assert system.is_at_the_mode(post)
        large = abs(system.truth) >= 0.2 * system.scale
        assert np.asarray(post.support()["coefficients"])[large].all()
        assert_allclose(post.estimate["coefficients"], system.truth, atol=0.3 * system.scale)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sparsevl_jax.ConvergenceWarning")  # such a fit counts as a miss
def test_equations_are_found_though_the_trajectory_passes_a_saddle():
    posts = [NEAR_A_SADDLE.fit(NEAR_A_SADDLE.data(seed), method=svl.EP()) for seed in range(16)]
    assert sum(map(NEAR_A_SADDLE.is_at_the_mode, posts)) >= 14


def test_steps_follow_a_curved_valley():
    """Rosenbrock's, a thousand times as steep. Straight steps do not arrive in 500 iterations."""

    def valley(w):
        return jnp.stack([1e4 * (w[1] - w[0] ** 2), w[0]])

    options = {"likelihood": svl.GaussianNoise(0.01), "init": np.array([-1.2, 1.44])}
    post = svl.fit(valley, [0.0, 1.0], svl.GaussianPrior(2, scale=100.0), **options)
    assert post.iterations < 60
    assert_allclose(post.estimate, 1, atol=1e-5)


@pytest.mark.slow
def test_a_network_with_a_sparse_first_layer_predicts():
    (x, y), (new, truth) = friedman(300, 0), friedman(2000, 99)
    post = svl.fit(network, y, network_prior(scale=0.3), args=(x,), method=svl.EP())
    assert np.sqrt(np.mean((network(post.estimate, new) - truth) ** 2)) < 1.3


@METHODS
def test_a_sparse_gate_on_gaussian_weights_does_not_collapse(method):
    rng = np.random.default_rng(0)
    X, weights = rng.standard_normal((100, 10, 3)), rng.standard_normal((10, 3)) * (np.arange(10) < 3)[:, None]
    y, prior = (
        np.tensordot(X, weights) + 0.3 * rng.standard_normal(100),
        (svl.SparsePrior(10), svl.GaussianPrior((10, 3))),
    )
    post = svl.fit(lambda p: jnp.tensordot(X, p[0][:, None] * p[1]), y, prior, method=method)
    assert_allclose(post.estimate[0][:, None] * post.estimate[1], weights, atol=0.15)


@METHODS
def test_an_init_where_g_is_not_finite_is_drawn_back(method):
    x = np.linspace(0, 1, 20)
    y = np.log(2 - x) + 0.01 * np.random.default_rng(0).standard_normal(20)
    fits = [
        svl.fit(lambda a: jnp.log(a - x), y, svl.GaussianPrior(mean=3.0), init=i, method=method) for i in (-50.0, 2.0)
    ]
    assert_same_fit(*fits, 1e-3)


def test_an_ep_run_that_goes_nowhere_stops_early_and_never_wins():
    x = np.linspace(0, 1, 6)

    def jittery(a):
        return a * x + 0.1 * jnp.sin(1e9 * jnp.floor(1e9 * a) + 7 * x)

    known = svl.GaussianNoise(0.1)
    with pytest.warns(svl.ConvergenceWarning, match="STALLED"):
        lost = svl.fit(jittery, 5 * x, svl.GaussianPrior(scale=5.0), likelihood=known, method=svl.EP())
    assert lost.iterations < 500
    poor = svl.fit(lambda a: a + 0 * x, 5 * x, svl.GaussianPrior(), likelihood=known)
    assert lost.free_energy > poor.free_energy
    with pytest.warns(svl.ConvergenceWarning, match="takes no part"):
        comparison = svl.compare({"lost": lost, "poor": poor})
    assert comparison.summary()["probability"].to_dict() == {"poor": 1, "lost": 0}
    assert comparison.summary().index[0] == "poor"


@pytest.mark.parametrize("method", [svl.Laplace(), svl.Laplace(search="paper"), svl.EP()], ids=repr)
def test_progress_is_shown_on_request_and_changes_nothing(method, capsys):
    X, y, _ = regression(20, 6)
    quiet = svl.fit(svl.Linear(X), y, svl.SparsePrior(6), method=method)
    assert capsys.readouterr().err == ""
    assert_same_fit(svl.fit(svl.Linear(X), y, svl.SparsePrior(6), method=method, progress=True), quiet)
    assert "free energy" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_stops_a_compiled_fit():
    script = """
import signal, jax, jax.numpy as jnp, numpy as np, sparsevl_jax as svl
signal.signal(signal.SIGINT, signal.default_int_handler)
def slow(w):
    jax.debug.callback(lambda: print("running", flush=True))
    return jax.lax.fori_loop(0, 300_000, lambda _, v: jnp.sin(v) + 1e-9 * v, w)
svl.fit(slow, np.ones(3), svl.GaussianPrior(3), method=svl.Laplace("gauss-newton", 10**6, 0.0))
while True:
    svl.fit(slow, np.ones(3), svl.GaussianPrior(3), method=svl.Laplace("gauss-newton", 10**6, 0.0))
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stdout.readline().startswith("running")
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1].splitlines()[-1] == "KeyboardInterrupt"
        finally:
            process.kill()
