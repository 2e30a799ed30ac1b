"""Designs whose information nested Monte Carlo can give."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.special import logsumexp

import sparsevl_jax as svl


class Design(NamedTuple):
    g: Any
    prior: Any
    x: np.ndarray
    sd: float | None  # None for binary data

    @property
    def likelihood(self):
        return svl.Bernoulli() if self.sd is None else svl.GaussianNoise(self.sd)

    def ours(self):
        found = svl.expected_information({"g": (self.g, self.prior)}, args=(self.x,), likelihood=self.likelihood)
        return found.parameters["g"]

    def outputs(self, seed, count):
        return np.asarray(
            jax.vmap(self.g, (0, None))(svl.sample_prior(self.prior, jax.random.key(seed), count), self.x), float
        )

    def data(self, eta, seed=0):
        rng = np.random.default_rng(seed)
        return 1.0 * (rng.logistic(eta) > 0) if self.sd is None else rng.normal(eta, self.sd)

    def log_likelihoods(self, y, eta):
        """Of each row of y under each of eta, but for a constant."""
        if self.sd is None:
            return y @ eta.T - np.logaddexp(0, eta).sum(axis=1)
        return (y @ eta.T - np.sum(eta**2, axis=1) / 2) / self.sd**2

    def evidences(self, y, count=20_000):
        eta = self.outputs(1, count)
        return np.concatenate(
            [logsumexp(self.log_likelihoods(some, eta), axis=1, b=1 / count) for some in np.split(y, 20)]
        )

    def by_nested_monte_carlo(self):
        y = self.data(eta := self.outputs(2, 2000))
        return np.mean(self.log_likelihoods(y, eta).diagonal() - self.evidences(y))


def decay(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t)


def hyperbola(p, t):
    return p["height"] / (1 + p["rate"] * t)


CURVE = {"height": svl.PositivePrior(log_scale=0.3), "rate": svl.PositivePrior(log_scale=0.7)}
DOSES = np.linspace(-2, 2, 40)
DESIGNS = {
    "a decay curve": Design(decay, CURVE, np.linspace(0, 3, 8), 0.1),
    "the same, with five times the noise": Design(decay, CURVE, np.linspace(0, 3, 8), 0.5),
    "40 choices": Design(lambda w, x: w[0] + w[1] * x, svl.GaussianPrior(2), DOSES, None),
    "a slope under Student's t": Design(lambda w, x: w * x, dist.StudentT(4, 0, 1), DOSES, 2.0),
    "two sparse weights": Design(lambda w, x: w[0] + w[1] * x, svl.SparsePrior(2), DOSES, 2.0),
}
