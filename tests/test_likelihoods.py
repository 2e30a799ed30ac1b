import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import flat, linear_gaussian, regression
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

import sparsevl_jax as svl
from sparsevl_jax._core.execution import program
from sparsevl_jax.likelihoods import tilted

FLAT = 1e6


def simulate(name, eta, rng):
    if name == "categorical":
        return svl.Categorical(), np.array([rng.choice(3, p=p) for p in softmax(eta, axis=1)])
    return {
        "gaussian": (svl.GaussianNoise(), rng.normal(eta)),
        "bernoulli": (svl.Bernoulli(), rng.binomial(1, expit(eta))),
        "binomial": (svl.Binomial(7), rng.binomial(7, expit(eta))),
        "poisson": (svl.Poisson(), rng.poisson(np.exp(eta))),
    }[name]


@pytest.mark.parametrize("name", ["gaussian", "bernoulli", "binomial", "poisson"])
def test_flat_priors_give_statsmodels_estimates(name):
    X, _, w = regression(200, 4)
    likelihood, y = simulate(name, X @ w / 3, np.random.default_rng(1))
    family = {"gaussian": sm.families.Gaussian, "poisson": sm.families.Poisson}.get(name, sm.families.Binomial)
    peer = sm.GLM((np.c_[y, 7 - y] if name == "binomial" else y)[1:], X[1:], family()).fit(tol=1e-12)
    post = svl.fit(svl.Linear(X), np.r_[np.nan, y[1:]], svl.GaussianPrior(4, scale=FLAT), likelihood=likelihood)
    assert_allclose(post.estimate, peer.params, atol=1e-7)
    assert_allclose(post.sd, peer.bse, rtol=1e-4)
    if name != "gaussian":
        occam = np.linalg.slogdet(peer.cov_params() / FLAT**2)[1] / 2
        assert_allclose(post.free_energy, peer.llf + occam, atol=1e-4)


def test_categorical_gives_statsmodels_estimates():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 3))
    _, y = simulate("categorical", X @ rng.standard_normal((3, 3)), rng)
    peer, prior = sm.MNLogit(y, X).fit(disp=False), svl.GaussianPrior((3, 3), scale=[0, FLAT, FLAT])
    for data in (y, np.eye(3)[y]):
        post = svl.fit(svl.Linear(X), data, prior, likelihood=svl.Categorical())
        assert_allclose(post.estimate[:, 1:], peer.params, atol=1e-6)
        assert_allclose(post.sd[:, 1:], peer.bse, rtol=1e-5)


def three_outputs(w, X):
    return {"counts": X @ w[2:], "precise": X @ w[:2], "rough": jnp.flip(X, 0) @ w[:2]}


@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])
def test_each_output_has_its_own_likelihood(method):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 2))
    eta = three_outputs(np.array([1, -1, 0.5, 0.2]), X)
    y = {
        "counts": rng.poisson(np.exp(eta["counts"])),
        "precise": rng.normal(eta["precise"], 0.1),
        "rough": rng.normal(eta["rough"], 2),
    }
    likelihood = {"counts": svl.Poisson(), "precise": svl.GaussianNoise(), "rough": svl.GaussianNoise()}
    post = svl.fit(three_outputs, y, svl.GaussianPrior(4, scale=10.0), args=(X,), likelihood=likelihood, method=method)
    assert post.noise_precision["counts"] is None
    sds = flat(post.noise_precision) ** -0.5
    assert_allclose(sds, [0.1, 2], rtol=0.1)
    mean, cov, _ = linear_gaussian(
        np.r_[X, X[::-1]], np.r_[y["precise"], y["rough"]], np.repeat(sds, 300), np.zeros(2), 100 * np.eye(2)
    )
    peer = sm.GLM(y["counts"], X, sm.families.Poisson()).fit()
    assert_allclose(post.estimate, np.r_[mean, peer.params], atol=2e-3)
    assert_allclose(post.sd, np.r_[np.diag(cov) ** 0.5, peer.bse], rtol=5e-3)


@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])
@pytest.mark.parametrize("prior", [svl.GaussianPrior, svl.SparsePrior, svl.PositivePrior])
@pytest.mark.parametrize("name", ["gaussian", "bernoulli", "binomial", "poisson", "categorical"])
def test_every_combination_fits(name, prior, method):
    rng, shape = np.random.default_rng(3), (6, 3) if name == "categorical" else (6,)
    X, w = rng.standard_normal((20, 6)), np.zeros(shape)
    w.flat[0] = 1.5
    likelihood, y = simulate(name, X @ w, rng)
    post = svl.fit(svl.Linear(X), y, prior(shape), likelihood=likelihood, method=method)
    assert post.status == svl.Status.CONVERGED
    assert np.isfinite(flat((post.estimate, post.sd, post.free_energy, post.prob_zero))).all()
    assert np.min(post.sd) > 0
    assert np.argmax(post.estimate) == 0


@pytest.mark.parametrize("width", [0.01, 0.3, 1.0, 1.8, 4.0])
@pytest.mark.parametrize("likelihood", [svl.Bernoulli(), svl.Poisson()], ids=["Bernoulli", "Poisson"])
def test_few_nodes_give_the_tilted_moments_of_many(likelihood, width, monkeypatch):
    rng = np.random.default_rng(0)
    y, mean, sd = rng.integers(0, 2, 80) * 1.0, rng.normal(-1, 1, 80), width * rng.uniform(0.5, 1, 80)

    def rows():
        return program(
            lambda y: likelihood.bound(y, y.shape, False).tilted_rows(y[:0], mean + 0 * y, sd + 0 * y, 0)[:4]
        )(y)

    quick = rows()
    monkeypatch.setattr(tilted, "_FEW_ROWS", 1000)
    assert_allclose(quick, rows(), atol=1e-8)
