"""EP's marginal of a group of parameters: what all else says of them together, and that times their prior."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics.blocks import Stack, invert, times
from sparsevl_jax.priors.tilted import Cavity

_NULL = 1e-3  # a direction with less of the members' own precision takes no part in a test

# From the log probability of each group's spike, the log evidence against it that the cavity lacks.
AgainstZero = Callable[[Stack, jax.Array], jax.Array]


class GroupMoments(NamedTuple):
    mean: jax.Array
    variance: jax.Array
    # The same for all of a group:
    nonzero: jax.Array
    log_odds: jax.Array  # Eq. 11's F₀ - F
    by_gain: jax.Array  # the derivative of the log normaliser by the log of the prior's scale
    unseen: jax.Array  # the log evidence against zero that the cavity lacks


class Statistic(NamedTuple):
    """For the test that a group is zero."""

    chi_squared: jax.Array
    rank: jax.Array
    misfit: jax.Array  # what a group without a prior would take off the fit's present misfit
    used: jax.Array  # the degrees of freedom that it has taken already


class JointCavity(NamedTuple):
    """exp(gradient · d - d · precision · d / 2) with d = x - mean, for each group of a stack."""

    mean: jax.Array
    gradient: jax.Array
    precision: jax.Array
    covariance: jax.Array  # of the posterior, which has that mean
    log_det: jax.Array  # of that

    @classmethod
    def of(cls, stack: Stack, covariance: jax.Array, mean: jax.Array, own: Cavity) -> "JointCavity":
        """From the posterior, and each member's `own` cavity."""
        covariance = stack.padded(covariance)
        inverse, log_det = invert(covariance)
        sites = 1 / covariance.diagonal(axis1=1, axis2=2) - own.root**2
        return cls(mean, own.root * (own.score - own.root * mean), inverse - stack.diagonal(sites), covariance, log_det)

    @property
    def gradient_at_zero(self) -> jax.Array:
        return self.gradient + times(self.precision, self.mean)

    def times_mixture(
        self, stack: Stack, variances: jax.Array, log_shares: jax.Array, against_zero: AgainstZero | None
    ) -> tuple[GroupMoments, jax.Array, jax.Array]:
        """Under isotropic Gaussians, (components, groups, 1), of which the first is the spike.

        Also the log normaliser, and the cavity's gradient at the tilted mean.
        """
        identity = stack.diagonal(jnp.ones_like(self.mean))
        shrinkage, log_det = invert(identity + variances[..., None] * self.precision)
        gradients, moves = (
            times(shrinkage, self.gradient_at_zero),
            times(shrinkage, variances * self.gradient - self.mean),
        )
        fits = (jnp.sum(moves * self.gradient - self.mean * gradients, axis=-1) - log_det)[..., None] / 2
        unseen = jnp.zeros_like(fits[0])
        if against_zero:
            unseen = against_zero(stack, jax.nn.log_softmax(fits + log_shares, axis=0)[0])
            fits = fits.at[0].add(-unseen)
        log_normaliser = jax.nn.logsumexp(fits + log_shares, axis=0)
        weights, left = jax.nn.softmax(fits + log_shares, axis=0), shrinkage.diagonal(axis1=-2, axis2=-1)
        mean = jnp.sum(weights * variances * gradients, axis=0)
        moments = GroupMoments(
            mean=mean,
            variance=jnp.sum(weights * (variances * left + (variances * gradients - mean) ** 2), axis=0),
            nonzero=jnp.minimum(weights[1:].sum(axis=0), 1),
            log_odds=fits[0] - log_normaliser,
            by_gain=jnp.sum(weights * (variances * gradients**2 - (1 - left)), axis=(0, 2))[:, None],
            unseen=unseen,
        )
        return moments, log_normaliser, jnp.sum(weights * gradients, axis=0)

    def statistic(self, stack: Stack, own: Cavity) -> Statistic:
        """Each with a last axis of length 1."""
        explained = own.root**2 * self.covariance.diagonal(axis1=1, axis2=2)
        informed = explained > 100 * jnp.finfo(explained.dtype).eps
        unit = jnp.where(informed, 1 / jnp.where(informed, own.root, 1), 0)
        inverse, _ = invert(self.precision * unit[:, None] * unit[..., None] + stack.diagonal(_NULL + 0 * unit))
        at_zero, at_mean = (
            unit * gradient * times(inverse, unit * gradient) for gradient in (self.gradient_at_zero, self.gradient)
        )
        rank, used = 1 - _NULL * inverse.diagonal(axis1=1, axis2=2), jnp.sum(self.precision * self.covariance, axis=2)
        return Statistic(*(x.sum(axis=1, keepdims=True) for x in (at_zero, rank, at_mean, used)))
