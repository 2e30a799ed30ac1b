"""For each parameter in turn, with all else held: how far the subjects spread, and whether it is zero in all of them.

The spread has a half-Cauchy prior whose scale is the SD of the mean's prior, and is taken at the mode of its log.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.groups.correlations import log_sech_density
from sparsevl_jax.groups.hyperprior import LEAST_PRECISION, CoefficientSites
from sparsevl_jax.groups.sparse.linear import Solved
from sparsevl_jax.numerics.special import LOG_2PI, first_two_derivatives

_NEWTON_STEPS = 3  # with one the spreads lag behind, and some fits never settle


class Cavities(NamedTuple):
    """What the data say of each coefficient."""

    mean: jax.Array
    precision: jax.Array
    log_height: jax.Array  # for each parameter, the log evidence at the peak of its coefficients

    def log_evidence(self, prior_variance: jax.Array) -> jax.Array:
        growth = 1 + self.precision * prior_variance
        return self.log_height - jnp.sum(jnp.log(growth) + self.precision * self.mean**2 / growth, axis=0) / 2


class Profile(NamedTuple):
    """The evidence as a function of one parameter's variance, with its true value and slope at the `present` one."""

    solved: Solved
    design: jax.Array
    present: jax.Array
    sites: CoefficientSites  # under which it was solved

    def _given_the_others(self, variance: jax.Array) -> tuple[jax.Array, ...]:
        """With the coefficients held: the change of the log evidence, and its slope and curvature in them."""
        gradient, shape = self.solved.gradient, self.solved.information.diagonal(axis1=1, axis2=2)
        growth = self.solved.unexplained + variance * shape
        change = (variance - self.present) * gradient**2 / growth - jnp.log(growth)
        return (
            change.sum(axis=0) / 2,
            jnp.einsum("sai,si->ai", self.design, gradient / growth),
            jnp.einsum("sai,si->ai", self.design**2, shape / growth) + LEAST_PRECISION,
        )

    def at(self, variance: jax.Array) -> Cavities:
        _, slope_now, curvature_now = self._given_the_others(self.present)
        now = self.sites.without(self.solved.variances)
        # The uncertainty of other parameters moves all subjects alike, whatever the variance.
        shared = jnp.maximum(1 / now - 1 / curvature_now, 0)
        change, slope, curvature = self._given_the_others(variance)
        mean = self.solved.coefficients + slope_now * (1 / now - 1 / curvature_now) + slope / curvature
        height = change + jnp.sum(slope**2 / curvature - jnp.log1p(shared * curvature), axis=0) / 2
        return Cavities(mean, curvature / (1 + shared * curvature), height)

    def best(self, log_sd: jax.Array, prior_variance: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Steps from `log_sd` toward its mode, and what the evidence gains by integrating over it."""

        def log_prior(log_sd: jax.Array) -> jax.Array:
            return log_sech_density(log_sd - jnp.log(prior_variance) / 2, 1)

        def log_joint(log_sd: jax.Array) -> jax.Array:
            return self.at(jnp.exp(2 * log_sd)).log_evidence(prior_variance) + log_prior(log_sd)

        def step(_turn: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            here, _ = carry
            slope, hessian = first_two_derivatives(log_joint, here)
            return here + slope / jnp.maximum(jnp.maximum(-hessian, jnp.abs(slope)), 0.5), jnp.maximum(-hessian, 0.5)

        log_sd, curvature = jax.lax.fori_loop(0, _NEWTON_STEPS, step, (log_sd, log_sd))
        return log_sd, log_prior(log_sd) + (LOG_2PI - jnp.log(curvature)) / 2
