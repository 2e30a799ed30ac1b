"""What the samplers report of weighted draws of a `Joint`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from sparsevl_jax.methods import summaries
from sparsevl_jax.methods.joint import Joint
from sparsevl_jax.methods.laplace.equations import with_prior_at
from sparsevl_jax.methods.problem import Inference
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics.blocks import Stack, invert, times
from sparsevl_jax.numerics.special import divide_or_zero, safe_sqrt, weighted_mean
from sparsevl_jax.posterior.approximation import Marginals
from sparsevl_jax.posterior.draws import Draws
from sparsevl_jax.priors import Prior

_BANDWIDTH = 0.66  # in SDs of the distance from zero, which is 0.4 SDs of a Gaussian around it
_SEEN = 2.5  # in SDs; draws beyond it are too few for so narrow a kernel


def moments(weights: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and SD of each column."""
    mean = weighted_mean(weights, values)
    return mean, safe_sqrt(weights @ jnp.where(weights > 0, (values - mean).T, 0).T ** 2)


def inference(
    joint: Joint,
    x: jax.Array,
    weights: jax.Array,
    free_energy: jax.Array,
    report: Report,
    diagnostics: dict[str, jax.Array],
    better_odds: Callable[[jax.Array], jax.Array] = lambda log_odds: log_odds,
) -> Inference:
    """`better_odds` may improve on the log odds of zero that the draws' density gives."""
    space, points, w = joint.problem.space, jax.vmap(joint.point)(x), jax.vmap(joint.params)(x)
    final = with_prior_at(joint.problem, jax.tree.map(lambda values: weights @ values, points)).space
    z = jax.vmap(final.standardise)(w) if space.learned_size else points.z
    log_odds = better_odds(space.each(lambda prior, z: _log_odds_of_zero(prior, z, weights), points.z))
    prob_zero = summaries.unless_settled(space, jax.nn.sigmoid(log_odds))
    marginals = Marginals(*moments(weights, final.native(z)), *moments(weights, w), prob_zero, space.is_testable())
    learned = [prior.hyperparameters() for prior in final.priors]
    return Inference(Draws(final, weights, z, marginals), free_energy, points.noise, learned, {}, report, diagnostics)


def _log_odds_of_zero(prior: Prior, z: jax.Array, weights: jax.Array) -> jax.Array:
    """Eq. 11, from a Gaussian fitted to the draws near zero (Hjort and Jones 1996). It is exact for a Gaussian."""
    if not (prior.can_be_zero and prior.has_odds_of_zero):
        return jnp.zeros_like(z[0])
    gaps, log_prior = prior.from_zero(z)
    gaps = jnp.where(prior.is_testable(), gaps, z)
    mean, sd = moments(weights, gaps)
    width = _BANDWIDTH * moments(weights, jnp.abs(gaps))[1] + jnp.maximum(jnp.abs(mean) - _SEEN * sd, 0)

    def near_zero(distances: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The draws' weights under the kernel, and the log of its mean."""
        logs = jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1)) - distances.T / 2, -jnp.inf).T
        return jax.nn.softmax(logs, axis=0), jax.nn.logsumexp(logs, axis=0)

    def of_stack(stack: Stack, gaps: jax.Array, width: jax.Array) -> jax.Array:
        scaled = divide_or_zero(gaps, width * jnp.sqrt(stack.mask.sum(axis=1, keepdims=True, dtype=gaps.dtype)))
        near, log_mass = near_zero(jnp.sum(scaled**2, axis=2))
        mean = jnp.einsum("ng,ngi->gi", near, gaps)
        precision, log_det = invert(stack.padded(jnp.einsum("ng,ngi,ngj->gij", near, gaps - mean, gaps - mean)))
        return (log_mass - (jnp.sum(mean * times(precision, mean), axis=1) + log_det) / 2)[:, None]

    if prior.grouping:
        return prior.grouping.each(of_stack, gaps, width)
    near, log_mass = near_zero(divide_or_zero(gaps, width) ** 2)
    mean = jnp.sum(near * gaps, axis=0)
    variance = jnp.sum(near * (gaps - mean) ** 2, axis=0) + (width / 100) ** 2
    return log_mass - (mean**2 / variance + jnp.log(variance)) / 2 - log_prior
