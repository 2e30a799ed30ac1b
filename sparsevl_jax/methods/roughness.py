"""Whether a Gaussian approximation is far from the posterior, from a few of its draws.

Under the posterior itself, the gradient of its log has a mean of zero. So the mean under the Gaussian, times the
covariance, is a Newton step toward where the Gaussian should be. Mirrored draws cancel all that is Gaussian in it.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.tree import take
from sparsevl_jax.effects import integral
from sparsevl_jax.effects.term import Multilevel
from sparsevl_jax.methods.laplace import equations
from sparsevl_jax.methods.options import EP, Laplace, Method
from sparsevl_jax.methods.problem import Inference, Problem
from sparsevl_jax.methods.sampled import moments
from sparsevl_jax.numerics.special import divide_or_zero
from sparsevl_jax.priors import Space

_PAIRS, _FEW_PAIRS = 32, 8  # the latter, where each gradient takes as long as an iteration of a slow fit
_FEW_PARAMETERS = 32  # up to which the Jacobian, which is compiled already, gives a gradient soonest
# In SDs. The step overshoots in a tail, and a lower limit would flag an SD that is merely skewed.
_LARGEST_STEP = 3.0
_LARGEST_STEP_OF_EP, _LARGEST_STEP_OF_INTEGRAL = 1.5, 0.5  # these do not overshoot
_NEARBY = 0.25
_REACH, _REACH_IN_PRIOR = 8.0, 3.0  # of a line through the centre, in SDs of the Gaussian and of the prior
_LARGEST_SHIFT = 0.55  # of the mean along that line, in its own SDs


class Roughness(NamedTuple):
    size: jax.Array  # above 1 it is rough; NaN if it has not been looked at
    worst: jax.Array  # the position of a parameter


def applies_to(method: Method, problem: Problem) -> bool:
    """Not to sparse weights, whose Gaussian is not meant to follow their posterior; nor where only the noise is not."""
    if not isinstance(method, Laplace | EP) or method.search != "converged" or problem.working_set:
        return False
    space = problem.space
    if space.is_sparse or space.learned_size or not all(prior.has_density for prior in space.priors):
        return False
    is_least_squares = all(term.is_least_squares for term in problem.data.terms)
    return not (is_least_squares and space.is_gaussian and problem.model.is_affine)


def unknown(inference: Inference) -> Roughness:
    return Roughness(jnp.full_like(inference.free_energy, jnp.nan), jnp.int32(0))


def of(method: Method, problem: Problem, inference: Inference) -> Roughness:
    found: Any = inference.approximation
    centre, covariance = found.centres[0], take(found.covariances, 0)
    deviations, sd = _mirrored_draws(covariance), jnp.sqrt(covariance.variances())
    at = replace(problem, space=found.space), inference.mean_noise

    sizes = []
    if pairs := _pair_count(problem):
        few, gradient = deviations[: 2 * pairs], partial(_gradient, *at)
        if isinstance(method, EP):
            mean = _beyond_stand_in(gradient, centre, few, found.stand_in.gradient)
            step, limit = covariance.times(mean), _LARGEST_STEP_OF_EP
        else:
            gradients = jax.lax.map(lambda z: gradient(z) + problem.space.gradient(z), centre + few)
            step, limit = _median_of_whole_pairs(covariance.times(gradients)), _LARGEST_STEP
        sizes.append(divide_or_zero(abs(step), sd) / limit)
        sizes.append(_of_breakdown(problem, found.space, inference.mean_noise, centre, covariance))
    if isinstance(term := problem.data.integral, Multilevel) and term.integrand.plan.is_by_laplace:
        sizes.append(_of_integral(found.space, term, centre, deviations[: 2 * _FEW_PAIRS], sd))
    if not sizes:
        return unknown(inference)
    largest = jnp.max(jnp.stack(sizes), axis=0).astype(centre.dtype)
    return Roughness(largest.max(), jnp.argmax(largest).astype(jnp.int32))


def _beyond_stand_in(gradient: Any, centre: jax.Array, deviations: jax.Array, of_stand_in: jax.Array) -> jax.Array:
    """For EP, which has matched the priors exactly: the likelihood's mean gradient, less that of its stand-in.

    It is taken to second order, from draws near the centre. EP's marginals can be right on a curved ridge, which whole
    draws of its Gaussian would miss by far.
    """
    found = jax.lax.map(gradient, centre + jnp.vstack([0 * centre, _NEARBY * deviations]))
    return found[0] - of_stand_in + _mean_of_whole_pairs(found[1:] - found[0]) / _NEARBY**2


def _log_likelihood(problem: Problem, noise: jax.Array, z: jax.Array) -> jax.Array:
    return problem.data.log_likelihood(problem.model(problem.space.params(z)), noise)


def _of_breakdown(stated: Problem, space: Space, noise: jax.Array, centre: jax.Array, covariance: Any) -> jax.Array:
    """If some draws have no density: how far the posterior's mean lies from the centre, along the axis toward them.

    The gradient cannot tell, since the density ends at a cliff. A cliff in a tail hardly moves that mean, but the mode
    is often a narrow peak at its edge. The Gaussian is in the coordinates of `space`, which are EP's own under EP.
    """

    def as_stated(z: jax.Array) -> jax.Array:
        return stated.space.standardise(space.params(z))

    def heights(points: jax.Array) -> jax.Array:
        return jax.lax.map(lambda z: equations.energy_at(stated, z, noise), points)

    deviations, sd = _mirrored_draws(covariance), jnp.sqrt(covariance.variances())
    draws = as_stated(centre + deviations)
    is_undefined = ~jnp.isfinite(heights(draws)) & jnp.isfinite(draws).all(axis=1)  # EP's may pass a prior's range

    def shift() -> jax.Array:
        direction = divide_or_zero(abs(jnp.sum(deviations, axis=0, where=is_undefined[:, None])), sd)
        is_worst = jnp.arange(len(sd)) == jnp.argmax(direction)
        step = (as_stated(centre + _NEARBY * is_worst * sd) - as_stated(centre)) / _NEARBY
        # The points are dense at the peak, and reach as far as the prior does.
        reach = jnp.maximum(_REACH, _REACH_IN_PRIOR / jnp.max(abs(step)))
        evenly = np.linspace(-1, 1, len(draws), dtype=sd.dtype) * jnp.arcsinh(reach / 2)
        steps = 2 * jnp.sinh(evenly)
        found = heights(as_stated(centre) + steps[:, None] * step) + jnp.log(jnp.cosh(evenly))
        mean, spread = moments(jax.nn.softmax(jnp.where(jnp.isnan(found), -jnp.inf, found)), steps)
        return is_worst * jnp.nan_to_num(divide_or_zero(abs(mean), spread)) / _LARGEST_SHIFT

    return when(is_undefined.any(), shift, jnp.zeros_like(sd))


def _mirrored_draws(covariance: Any) -> jax.Array:
    half = covariance.fixed_draws(_PAIRS)
    return jnp.stack([half, -half], axis=1).reshape(2 * _PAIRS, -1)


def _pair_count(problem: Problem) -> int:
    """No gradient is taken of an integral that is too large for a batch."""
    model: Any = problem.model
    if isinstance(term := problem.data.integral, Multilevel):
        return _FEW_PAIRS if integral.at_once(term.integrand) > 1 else 0
    return _FEW_PAIRS if term or (not model.is_linear and model.program.has_loops) else _PAIRS


def _gradient(problem: Problem, noise: jax.Array, z: jax.Array) -> jax.Array:
    """Of the log likelihood."""
    space, data = problem.space, problem.data
    if not data.integral and problem.model.allows_reverse and (problem.model.is_linear or len(z) > _FEW_PARAMETERS):
        return jax.grad(_log_likelihood, 2)(problem, noise, z)
    eta, jacobian = problem.model.linearise(space.params(z))
    if data.integral:
        rows, score = data.least_squares(eta, jacobian, noise)
    else:
        score = jax.grad(data.log_likelihood)(eta, noise)
        rows = jnp.where(score[:, None] == 0, 0, jacobian)
    return space.by_z((score @ rows)[None], space.native(z))[0]


def _mean_of_whole_pairs(values: jax.Array) -> jax.Array:
    pairs = values.reshape(len(values) // 2, 2, -1).mean(axis=1)
    return jnp.nan_to_num(jnp.mean(pairs, axis=0, where=jnp.isfinite(pairs).all(axis=1, keepdims=True)))


def _median_of_whole_pairs(values: jax.Array) -> jax.Array:
    """One draw beside a cliff has a gradient without bound, and would decide a mean. A funnel shows in most draws."""
    pairs = values.reshape(len(values) // 2, 2, -1).mean(axis=1)
    return jnp.nan_to_num(jnp.nanmedian(jnp.where(jnp.isfinite(pairs).all(axis=1, keepdims=True), pairs, jnp.nan), 0))


def _of_integral(space: Space, term: Multilevel, centre: jax.Array, deviations: jax.Array, sd: jax.Array) -> Any:
    """The step that a term K(z), which Laplace's integral over the effects leaves out, would cause: E[(z − mean) K]."""

    def left_out(z: jax.Array) -> jax.Array:
        x = space.params(z)
        return integral.gain_from_skew(term.integrand, x, term.mode(x))

    step = _mean_of_whole_pairs(deviations * jax.lax.map(left_out, centre + deviations)[:, None])
    return divide_or_zero(abs(step), sd) / _LARGEST_STEP_OF_INTEGRAL
