"""Inputs that users of neighbouring tools have reported: each must give the right number or a clear error."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, flat, regression
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

import sparsevl_jax as svl

METHODS = pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])
WIDE = svl.GaussianPrior(scale=100.0)
rng = np.random.default_rng(0)
x, noise = np.linspace(0, 1, 30), rng.standard_normal(30)


# Skewed marginals.


def by_quadrature(log_likelihood, log_scale):
    z = np.linspace(-18, 18, 72_001)
    w = np.exp(log_scale * z)
    joint = log_likelihood(w[:, None]).sum(axis=1) + stats.norm.logpdf(z) + np.log(z[1] - z[0])
    weights = special.softmax(joint)
    mean = weights @ w
    return (
        mean,
        (weights @ (w - mean) ** 2) ** 0.5,
        np.interp([0.05, 0.95], weights.cumsum(), w),
        special.logsumexp(joint),
    )


@pytest.mark.parametrize("log_scale", [1.0, 3.0, 5.0])
@pytest.mark.parametrize("power", ["Linear", 1, 2, 0.5, -1, "log"])
def test_positive_prior_under_ep_equals_quadrature(power, log_scale):
    def g(w, xp=jnp):
        return (xp.log(w) if power == "log" else w if power == "Linear" else w**power) * x

    model, prior = svl.Linear(x[:, None]) if power == "Linear" else g, svl.PositivePrior(log_scale=log_scale)
    post = svl.fit(model, np.zeros(30), prior, likelihood=svl.GaussianNoise(0.2), method=svl.EP())
    mean, sd, bounds, evidence = by_quadrature(lambda w: stats.norm.logpdf(g(w, np), scale=0.2), log_scale)
    assert_allclose([post.estimate, post.sd], [mean, sd], rtol=0.01)
    assert_allclose(post.interval(0.9), bounds, rtol=0.01)
    assert_allclose(post.free_energy, evidence, atol=0.01)
    assert_allclose(np.quantile(post.sample(jax.random.key(0), 40_000), 0.95), bounds[1], rtol=0.15)
    assert_allclose(post.native_cov()[0, 0] ** 0.5, post._marginals.native_sd[0])


def test_a_product_of_positive_parameters_keeps_its_ridge():
    y = 2 * x + 0.1 * noise
    post = svl.fit(
        lambda p: p[0] * p[1] * x, y, svl.PositivePrior(2), likelihood=svl.GaussianNoise(0.1), method=svl.EP()
    )
    log_product = np.log(x @ y / (x @ x))  # known closely, which leaves each log N(half of it, 1 / 2)
    assert_allclose(post.estimate, np.exp(log_product / 2 + 0.25), rtol=0.01)
    assert_allclose(post.native_cov(), [[0.5, -0.5], [-0.5, 0.5]], atol=0.01)


# Prediction.


def test_predictions_take_the_noise_of_their_rows():
    def added(post, rows, noise):
        line = svl.Linear(x[:rows, None])
        return (post.predict(line, noise=noise).sd ** 2 - post.predict(line).sd ** 2) ** 0.5

    y, sds = 2 * x + 0.2 * noise, np.linspace(0.1, 0.3, 30)
    plain, weighted, by_row = (
        svl.fit(svl.Linear(x[:, None]), y, WIDE, likelihood=likelihood)
        for likelihood in (svl.GaussianNoise(), svl.GaussianNoise(weights=25), svl.GaussianNoise(sds))
    )
    assert_allclose(added(weighted, 5, True), added(plain, 5, True), rtol=1e-6)
    assert_allclose(added(weighted, 5, svl.GaussianNoise(weights=100)), added(plain, 5, True) / 2, rtol=1e-6)
    assert_allclose(added(by_row, 30, True), sds)
    assert_allclose(added(by_row, 5, svl.GaussianNoise(sds[-5:])), sds[-5:])
    with pytest.raises(ValueError, match=r"noise=GaussianNoise\(sd="):
        added(by_row, 5, True)


@pytest.mark.parametrize(("mean", "sd"), [(0.3, 0.0), (-8, 1.4), (-8, 1.6), (-60, 3), (2, 30), (-300, 20)])
def test_mean_of_a_sigmoid_equals_quadrature(mean, sd):
    from sparsevl_jax.numerics.quadrature import log_mean_sigmoid

    z = np.linspace(-40, 40, 400_001)
    expected = special.logsumexp(special.log_expit(mean + sd * z) + stats.norm.logpdf(z)) + np.log(z[1] - z[0])
    assert_allclose(jax.jit(log_mean_sigmoid)(np.float64(mean), np.float64(sd)), expected, atol=1e-6)


@METHODS
@pytest.mark.parametrize("name", ["Bernoulli", "Binomial", "Categorical"])
@pytest.mark.slow
def test_g_may_return_probabilities(name, method):
    X, own = regression(80, 3)[0], np.random.default_rng(1)
    arguments, shape, link = {
        "Bernoulli": ((), 3, jax.nn.sigmoid),
        "Binomial": ((5,), 3, jax.nn.sigmoid),
        "Categorical": ((), (3, 3), jax.nn.softmax),
    }[name]
    y, make = own.integers(0, 2, 80), getattr(svl, name)

    def fit(g, **options):
        return svl.fit(g, y, svl.GaussianPrior(shape), likelihood=make(*arguments, **options), method=method)

    logits = fit(lambda w: X @ w)
    assert_same_fit(fit(lambda w: link(X @ w), logits=False), logits, 1e-6)
    assert "logits=False" in repr(fit(lambda w: link(X @ w)))
    assert "logits=False" not in repr(logits)


@pytest.mark.slow
def test_arviz_keeps_every_parameter():
    prior = {name: svl.GaussianPrior(2, mean=k, scale=0.01) for k, name in enumerate(["a/b", "a_b", "chain", "draw"])}
    post = svl.fit(lambda p: sum(p.values()), np.full(2, 6.0), prior, likelihood=svl.GaussianNoise(1.0))
    with pytest.warns(UserWarning, match="is named") as caught:
        draws = post.to_arviz(jax.random.key(0), 50).posterior
    assert len(caught) == 3
    assert_allclose([draws[name].mean() for name in ("a_b_", "a_b", "chain_", "draw_")], range(4), atol=0.01)


# What was refused, or crashed.


def hill(p, dose):
    return p[0] / (1 + (dose / p[1]) ** p[2])


DOSES = np.repeat([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10], 3)


@METHODS
@pytest.mark.parametrize("seed", range(4))
def test_a_search_passes_through_a_jacobian_that_is_nan(seed, method):
    y = hill([1, 0.3, 1.5], DOSES) + 0.02 * np.random.default_rng(seed).standard_normal(24)
    post = svl.fit(hill, y, svl.PositivePrior(3), args=(DOSES,), method=method)
    shifted = svl.fit(hill, y, svl.PositivePrior(3), args=(DOSES + 1e-12,), method=method)
    assert_allclose(post.estimate, shifted.estimate, rtol=2e-3)
    assert_allclose(post.sd, shifted.sd, rtol=0.05)


def test_a_jacobian_that_is_nan_at_the_answer_is_named():
    y = hill([1, 0.3, 0.6], DOSES) + 0.02 * noise[:24]
    with pytest.warns(svl.ConvergenceWarning, match=r"NOT_FINITE.*y\[0\], y\[1\], y\[2\]\)"):
        post = svl.fit(hill, y, svl.PositivePrior(3), args=(DOSES,))
    assert np.isnan(flat((post.sd, post.interval(), post.prob_zero, post.native_cov(), post.free_energy))).all()


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("model", ["function", "Linear", "batch"])
def test_rows_padded_with_nan_change_nothing(model, method):
    def fit(t, y):
        if model == "Linear":
            return svl.fit(svl.Linear(np.c_[t, t**2]), y, svl.GaussianPrior(2), method=method)
        return svl.fit(decay, y, svl.GaussianPrior(2, mean=1.0), args=(t,), method=method)

    y = np.asarray(decay([2, 1.5], x)) + 0.1 * noise
    padded = [np.r_[values, np.full(4, np.nan)] for values in (x, y)]
    post = jax.jit(fit)(*padded) if model == "batch" else fit(*padded)
    assert post.status == svl.Status.CONVERGED
    assert_same_fit(post, fit(x, y), 1e-6)


def test_nan_in_an_observed_row_of_linear_is_named():
    with pytest.raises(ValueError, match=r"X must be finite.*y\[29\]"):
        svl.fit(svl.Linear(np.where(x == 1, np.nan, x)[:, None]), noise, WIDE)


@METHODS
def test_rows_of_no_exposure_change_nothing(method):
    exposure = np.r_[np.zeros(3), np.full(27, 10.0)]
    counts = rng.poisson(exposure * np.exp(0.5 + x))

    def fit(at):
        g, prior = lambda p, x, exposure: p[0] + p[1] * x + jnp.log(exposure), svl.GaussianPrior(2)
        return svl.fit(g, counts[at], prior, args=(x[at], exposure[at]), likelihood=svl.Poisson(), method=method)

    assert_same_fit(fit(slice(None)), fit(slice(3, None)), 1e-6)


@pytest.mark.slow
def test_a_solver_that_runs_out_of_steps():
    def growth(rate, throw):
        term, controller = diffrax.ODETerm(lambda t, v, rate: rate * v**2), diffrax.PIDController(1e-4, 1e-6)
        options = {"saveat": diffrax.SaveAt(ts=x), "stepsize_controller": controller, "max_steps": 64, "throw": throw}
        return diffrax.diffeqsolve(term, diffrax.Bosh3(), 0, 1, 0.1, 1.0, rate, **options).ys

    y, method = 1 / (1 - 0.9 * x) + 0.05 * noise, svl.Laplace("gauss-newton")
    with pytest.raises(RuntimeError, match=r"^[^\n]*throw=False[^\n]*$"):
        svl.fit(growth, y, svl.GaussianPrior(), args=(True,), method=method)
    assert_allclose(svl.fit(growth, y, svl.GaussianPrior(), args=(False,), method=method).estimate, 0.9, atol=0.01)


@pytest.mark.slow
def test_a_data_frame_in_args():
    frame = pd.DataFrame({"dose": x, "treated": noise > 0, "name": "someone"})
    X, prior = frame[["dose", "treated"]].astype(float), svl.GaussianPrior(2)
    y = X @ [2, -1] + 0.1 * noise[::-1]
    expected = svl.fit(svl.Linear(X), y, prior)
    for g, table in [
        (lambda p, d: p[0] * d["dose"] + jnp.where(d.treated, p[1], 0), frame),
        (lambda p, d: d[["dose", "treated"]] @ p, frame),
        (lambda p, d: p[0] * d["dose"].to_numpy() + p[1] * d["treated"].to_numpy(), frame),
        (lambda p, d: d @ p, X),
    ]:
        post = svl.fit(g, y, prior, args=(table,))
        assert_same_fit(post, expected, 1e-6)
        assert_allclose(post.predict(g, table[:5]).mean, X[:5] @ np.asarray(post.estimate))


def test_the_columns_of_a_frame_name_the_weights(tmp_path):
    X, y, _ = regression(20, 3)
    post = svl.fit(svl.Linear(pd.DataFrame(X, columns=["age", "dose", 7])), y, (WIDE, svl.SparsePrior(2)))
    post.save(tmp_path / "fit")
    assert svl.load(tmp_path / "fit").summary().index.tolist() == ["age", "dose", "7"]
    assert "dose" in repr(post)
    assert [label.get_text() for label in svl.plots.coefficients(post).get_yticklabels()] == ["age", "dose", "7"]


def test_a_sparse_matrix_gives_the_dense_result():
    X, y, _ = regression(20, 3)
    assert_same_fit(*(svl.fit(svl.Linear(M), y, svl.SparsePrior(3)) for M in (sparse.csr_array(X), X)))
    with pytest.raises(MemoryError, match="sparse matrix"):
        svl.fit(
            svl.Linear(sparse.coo_array((10**6, 10**6))),
            np.ones(10**6),
            svl.SparsePrior(10**6),
            method=svl.Laplace(search="paper"),
        )


@pytest.mark.slow
def test_common_slips_get_one_line():
    with pytest.raises(TypeError, match=r"^[^\n]*jnp.exp for np.exp$"):
        svl.fit(lambda a: np.exp(a) * x, x, WIDE)
    network = eqx.nn.MLP(1, "scalar", 3, 1, key=jax.random.key(0))
    with pytest.raises(TypeError, match=r"^[^\n]*eqx.partition[^\n]*$"):
        svl.fit(lambda net: jax.vmap(net)(x[:, None]), x, network)
    weights, rest = eqx.partition(network, eqx.is_inexact_array)
    prior = jax.tree.map(lambda w: svl.GaussianPrior(w.shape), weights)
    post = svl.fit(lambda p: jax.vmap(eqx.combine(p, rest))(x[:, None]), x, prior, likelihood=svl.GaussianNoise(1.0))
    assert isinstance(post.estimate, eqx.nn.MLP)


@pytest.mark.parametrize(("n", "p", "x64"), [(40, 10, True), (40, 80, True), (40, 80, False)])
@pytest.mark.parametrize("prior", ["gaussian", "sparse", "learned"])
def test_noise_free_data_converge_under_ep(prior, n, p, x64):
    priors = {
        "gaussian": svl.GaussianPrior(p),
        "sparse": svl.SparsePrior(p),
        "learned": svl.SparsePrior(p, scale="learn", omega="learn"),
    }
    for seed in range(3):
        X, y, w = regression(n, p, seed, sd=0)
        with jax.enable_x64(x64):
            post = svl.fit(svl.Linear(X), y, priors[prior], method=svl.EP())
        if p < n or prior == "learned":
            assert_allclose(post.estimate, w, atol=1e-3)
