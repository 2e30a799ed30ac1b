"""A prior and a likelihood that the package has never seen fit under both methods, and equal quadrature."""

import ast
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sparsevl_jax as svl
from sparsevl_jax.likelihoods import Likelihood
from sparsevl_jax.priors import Prior


class HeavyTailed(Prior):
    """w = scale · sinh(θ)."""

    def __init__(self, shape, scale):
        self._store_broadcastable(shape, scale=np.asarray(scale, float))

    def to_params(self, theta):
        return self.scale * jnp.sinh(theta)

    def to_native(self, w):
        return jnp.arcsinh(w / self.scale)


class Exponential(Likelihood):
    """Waiting times, whose log rate is eta."""

    def log_densities(self, eta, h):
        return eta - self.y * jnp.exp(eta)


rng = np.random.default_rng(0)
X = rng.standard_normal((25, 2))
y = rng.exponential(np.exp(-X @ [1.2, 0.0]))
MODELS = pytest.mark.parametrize("g", [svl.Linear(X), lambda w: X @ w], ids=["Linear", "function"])


def log_joint(theta):
    rate = np.exp(0.5 * np.sinh(theta) @ X.T)
    return stats.expon.logpdf(y, scale=1 / rate).sum(axis=-1) + stats.norm.logpdf(theta).sum(axis=-1)


@MODELS
def test_laplace_finds_the_mode_and_its_curvature(g):
    post = svl.fit(g, y, HeavyTailed(2, 0.5), likelihood=Exponential())
    mode = optimize.minimize(lambda theta: -log_joint(theta), np.zeros(2), tol=1e-12, method="Nelder-Mead").x
    steps = 1e-4 * np.eye(2)
    hessian = [
        [sum(a * b * log_joint(mode + a * u + b * v) for a in (1, -1) for b in (1, -1)) for u in steps] for v in steps
    ]
    cov = np.linalg.inv(-np.array(hessian) / 4e-8)
    assert_allclose(post.estimate, 0.5 * np.sinh(mode), atol=1e-6)
    assert_allclose(post.native_cov(), cov, atol=1e-6)
    assert_allclose(post.free_energy, log_joint(mode) + np.linalg.slogdet(2 * np.pi * cov)[1] / 2, atol=1e-5)


@pytest.mark.slow
@MODELS
def test_ep_gives_the_moments_and_the_evidence(g, tmp_path):
    axis = np.linspace(-3, 3, 601)
    theta = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    mass, w = np.exp(log_joint(theta)) * 0.01**2, 0.5 * np.sinh(theta)
    mean = mass @ w / mass.sum()
    svl.fit(g, y, HeavyTailed(2, 0.5), likelihood=Exponential(), method=svl.EP()).save(tmp_path / "fit")
    post = svl.load(tmp_path / "fit")
    assert_allclose(post.free_energy, np.log(mass.sum()), atol=0.02)
    assert_allclose(post.estimate, mean, atol=0.005)
    assert_allclose(post.sd, (mass @ (w - mean) ** 2 / mass.sum()) ** 0.5, rtol=0.03)
    # A Gaussian cavity leaves out the skew of the likelihood, which moves about 1% of the mass.
    assert_allclose(mass @ (w < np.asarray(post.interval(0.9)[1])) / mass.sum(), 0.95, atol=0.015)
    assert post.support().tolist() == [True, False]


@pytest.mark.slow
def test_the_new_prior_has_gradients():
    def evidence(scale):
        prior, method = HeavyTailed(2, 0.5)._replace(scale=scale), svl.EP(tolerance=1e-9)
        return svl.fit(svl.Linear(X), y, prior, likelihood=Exponential(), method=method).free_energy

    assert_allclose(jax.jit(jax.grad(evidence))(0.5), (evidence(0.5001) - evidence(0.4999)) / 2e-4, rtol=1e-4)


def test_no_solver_asks_which_prior_or_likelihood_it_has():
    named = [
        name
        for name in svl.__all__
        if isinstance(cls := getattr(svl, name), type) and issubclass(cls, Prior | Likelihood)
    ]
    for path in (Path(svl.__file__).parent / "methods").rglob("*.py"):
        nodes = [*ast.walk(ast.parse(path.read_bytes()))]
        # A docstring or a message may name one, but no code may.
        assert {getattr(node, field, None) for node in nodes for field in ("id", "attr", "name")}.isdisjoint(named), (
            path
        )
        asked = [node.args[0] for node in nodes if getattr(getattr(node, "func", None), "id", None) == "isinstance"]
        assert {getattr(node, "id", None) for node in asked}.isdisjoint({"prior", "term"}), path
