"""Sites for parameters that are zero or not in groups.

A group's cavity keeps its correlations. Its site is isotropic, as its prior is, so the precision stays diagonal.
"""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.methods.ep.rows import Restraint, Sites
from sparsevl_jax.methods.ep.trust import Linearisation
from sparsevl_jax.numerics.blocks import Stack
from sparsevl_jax.priors.joint import GroupMoments, JointCavity
from sparsevl_jax.priors.tilted import Cavity


def match(
    prior: Any, sites: Sites, cavity: Cavity, mean: jax.Array, linearisation: Linearisation, restraint: Restraint
) -> tuple[Sites, GroupMoments, jax.Array]:
    """Sites that give each group its tilted mean and total variance; those moments; and their part of the evidence."""
    against_zero = _second_look(prior, linearisation)

    def of_stack(stack: Stack, old: jax.Array, own: Cavity, mean: jax.Array, spread: jax.Array, mixture: Any) -> Any:
        """The groups of one stack, side by side."""

        def average(x: jax.Array) -> jax.Array:
            return jnp.mean(x, axis=1, keepdims=True, where=stack.mask)

        joint = JointCavity.of(stack, linearisation.blocks(stack), mean, own)
        variances, log_shares = (x[..., :1] for x in mixture)
        moments, log_normaliser, gradient = joint.times_mixture(stack, variances, log_shares, against_zero)
        least = jnp.finfo(mean.dtype).eps ** 0.35 * jnp.minimum(average(spread), 1 / average(own.root**2))
        wanted, present = jnp.maximum(average(moments.variance), least), average(joint.covariance.diagonal(0, 1, 2))
        # A Newton step on one over the mean variance, which is exact for a group of one.
        step = (1 / wanted - 1 / present) / average(jnp.sum((joint.covariance / present[..., None]) ** 2, axis=2))
        precision = restraint.apply(average(old), average(old) + step, average(spread + moments.mean**2))
        evidence = log_normaliser - joint.log_det[:, None] / 2
        return Sites(precision, precision * moments.mean - gradient), moments, evidence

    groups = prior.grouping
    matched, moments, evidence = groups.each(
        of_stack, sites.precision, cavity, mean, prior.typical_site()[1], prior.mixture()
    )
    return matched, moments, jnp.sum(evidence, where=groups.is_lead)


def _second_look(prior: Any, linearisation: Linearisation) -> Any:
    """Under a nonlinear g, a group's spike is also tried on g itself."""
    return linearisation.against_zero if prior.has_spike and linearisation.changes else None
