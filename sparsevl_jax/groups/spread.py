"""For each parameter in turn, with all else held: how far the subjects spread, and whether it is zero in all of them.

The spread has a half-Cauchy prior whose scale is the SD of the mean's prior, and is taken at the mode of its log.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.groups.population import Population
from sparsevl_jax.numerics.special import LOG_2PI, first_two_derivatives

_NEWTON_STEPS = 3  # with one the spreads lag behind, and some fits never settle
_LEAST_PRECISION = 1e-6  # in the prior's; stands for no information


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

    population: Population
    design: jax.Array
    present: jax.Array
    prior_precision: jax.Array  # of each coefficient, in `population`

    def _given_the_others(self, variance: jax.Array) -> tuple[jax.Array, ...]:
        """With the coefficients held: the change of the log evidence, and its slope and curvature in them."""
        gradient, true = self.population.gradient, self.population.information.diagonal(axis1=1, axis2=2)
        shape = jnp.maximum(true, jnp.minimum(-true, 0.5 / self.present))  # a convex stand-in would rise without end
        growth = jnp.where(shape == true, self.population.unexplained, 1 - self.present * shape) + variance * shape
        change = (variance - self.present) * (gradient**2 + (shape - true)) / growth - jnp.log(growth)
        return (
            change.sum(axis=0) / 2,
            self.design.T @ (gradient / growth),
            self.design.T**2 @ (shape / growth) + _LEAST_PRECISION,
        )

    def at(self, variance: jax.Array) -> Cavities:
        _, slope_now, curvature_now = self._given_the_others(self.present)
        total = 1 / self.population.variances
        now = jnp.maximum(total - self.prior_precision, _LEAST_PRECISION + 100 * jnp.finfo(total.dtype).eps * total)
        # The uncertainty of other parameters moves all subjects alike, whatever the variance.
        shared = jnp.maximum(1 / now - 1 / curvature_now, 0)
        change, slope, curvature = self._given_the_others(variance)
        mean = self.population.coefficients + slope_now * (1 / now - 1 / curvature_now) + slope / curvature
        height = change + jnp.sum(slope**2 / curvature - jnp.log1p(shared * curvature), axis=0) / 2
        return Cavities(mean, curvature / (1 + shared * curvature), height)

    def best(self, log_sd: jax.Array, prior_variance: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Steps from `log_sd` toward its mode, and what the evidence gains by integrating over it."""

        def log_prior(log_sd: jax.Array) -> jax.Array:
            relative = log_sd - jnp.log(prior_variance) / 2
            return math.log(2 / math.pi) - jnp.logaddexp(relative, -relative)

        def log_joint(log_sd: jax.Array) -> jax.Array:
            return self.at(jnp.exp(2 * log_sd)).log_evidence(prior_variance) + log_prior(log_sd)

        def step(_turn: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            here, _ = carry
            slope, hessian = first_two_derivatives(log_joint, here)
            return here + slope / jnp.maximum(jnp.maximum(-hessian, jnp.abs(slope)), 0.5), jnp.maximum(-hessian, 0.5)

        log_sd, curvature = jax.lax.fori_loop(0, _NEWTON_STEPS, step, (log_sd, log_sd))
        return log_sd, log_prior(log_sd) + (LOG_2PI - jnp.log(curvature)) / 2
