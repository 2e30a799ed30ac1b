"""Whether a Gaussian approximation is far from the posterior, from a few of its draws.

Under the posterior itself, the gradient of its log has a mean of zero. So the mean under the Gaussian, times the
covariance, is a Newton step toward where the Gaussian should be. Mirrored draws cancel all that is Gaussian in it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import take
from sparsevl_jax.effects import integral
from sparsevl_jax.effects.term import Multilevel
from sparsevl_jax.methods.laplace.equations import energy_at
from sparsevl_jax.methods.options import EP, Laplace, Method
from sparsevl_jax.methods.problem import Inference, Problem
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.numerics.special import divide_or_zero

_PAIRS, _FEW_PAIRS = 32, 8  # the latter, where each gradient takes as long as an iteration of a slow fit
_FEW_PARAMETERS = 32  # up to which the Jacobian, which is compiled already, gives a gradient soonest
# In SDs. The step overshoots in a tail, and a lower limit would flag an SD that is merely skewed.
_LARGEST_STEP = 3.0
_LARGEST_STEP_OF_INTEGRAL = 1.0
_MOST_UNDEFINED = 0.05  # a share of the draws; fewer may only be a far tail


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


def of(problem: Problem, inference: Inference) -> Roughness:
    noise, (centre, scale, covariance) = (
        inference.mean_noise,
        _in_standard_coordinates(problem, inference.approximation),
    )
    sd = scale * jnp.sqrt(covariance.variances())
    half = scale * covariance.fixed_draws(_PAIRS)
    deviations = jnp.stack([half, -half], axis=1).reshape(2 * _PAIRS, -1)
    few, found = deviations[: 2 * _pair_count(problem)], []
    if len(few):
        is_defined = jnp.isfinite(jax.lax.map(partial(energy_at, problem, noise=noise), centre + deviations))
        gradients = jax.lax.map(partial(_gradient, problem, noise), centre + few)
        step = scale * covariance.times(scale * _mean_of_whole_pairs(gradients))
        where_undefined = divide_or_zero(abs(jnp.sum(deviations, axis=0, where=~is_defined[:, None])), sd)
        found.append(divide_or_zero(abs(step), sd) / _LARGEST_STEP)
        found.append(divide_or_zero(where_undefined, where_undefined.max()) * jnp.mean(~is_defined) / _MOST_UNDEFINED)
    if isinstance(term := problem.data.integral, Multilevel) and term.integrand.plan.is_by_laplace:
        found.append(_of_integral(problem, term, centre, deviations[: 2 * _FEW_PAIRS], sd))
    if not found:
        return unknown(inference)
    sizes = jnp.max(jnp.stack(found), axis=0).astype(centre.dtype)
    return Roughness(sizes.max(), jnp.argmax(sizes).astype(jnp.int32))


def _in_standard_coordinates(problem: Problem, found: Any) -> tuple[jax.Array, jax.Array, Covariance]:
    """The mean of z; and a covariance, with the factors that turn it into that of z.

    EP has its Gaussian in other coordinates. z then gets its correlations, and the moments of its own marginal.
    """
    space, centre, covariance = problem.space, found.centres[0], take(found.covariances, 0)
    is_tilted = np.repeat([own is not None for own in found.tilted], [at.stop - at.start for _, at in space])
    if not is_tilted.any():
        return centre, jnp.ones_like(centre), covariance
    mean, sd = found.marginals.native_mean - space.native(0 * centre), found.marginals.native_sd
    scale = divide_or_zero(sd, space.native_sd * jnp.sqrt(covariance.variances()))
    return (
        jnp.where(is_tilted, divide_or_zero(mean, space.native_sd), centre),
        jnp.where(is_tilted, scale, 1),
        covariance,
    )


def _pair_count(problem: Problem) -> int:
    """No gradient is taken of an integral that is too large for a batch."""
    model: Any = problem.model
    if isinstance(term := problem.data.integral, Multilevel):
        return _FEW_PAIRS if integral.at_once(term.integrand) > 1 else 0
    return _FEW_PAIRS if term or (not model.is_linear and model.program.has_loops) else _PAIRS


def _gradient(problem: Problem, noise: jax.Array, z: jax.Array) -> jax.Array:
    space, data = problem.space, problem.data
    if not data.integral and problem.model.allows_reverse and (problem.model.is_linear or len(z) > _FEW_PARAMETERS):
        return jax.grad(energy_at, 1)(problem, z, noise)
    eta, jacobian = problem.model.linearise(space.params(z))
    if data.integral:
        rows, score = data.least_squares(eta, jacobian, noise)
    else:
        score = jax.grad(data.log_likelihood)(eta, noise)
        rows = jnp.where(score[:, None] == 0, 0, jacobian)
    return space.by_z((score @ rows)[None], space.native(z))[0] + space.gradient(z)


def _mean_of_whole_pairs(values: jax.Array) -> jax.Array:
    pairs = values.reshape(len(values) // 2, 2, -1).mean(axis=1)
    return jnp.nan_to_num(jnp.mean(pairs, axis=0, where=jnp.isfinite(pairs).all(axis=1, keepdims=True)))


def _of_integral(problem: Problem, term: Multilevel, centre: jax.Array, deviations: jax.Array, sd: jax.Array) -> Any:
    """The step that a term K(z), which Laplace's integral over the effects leaves out, would cause: E[(z − mean) K]."""

    def left_out(z: jax.Array) -> jax.Array:
        x = problem.space.params(z)
        return integral.gain_from_skew(term.integrand, x, term.mode(x))

    step = _mean_of_whole_pairs(deviations * jax.lax.map(left_out, centre + deviations)[:, None])
    return divide_or_zero(abs(step), sd) / _LARGEST_STEP_OF_INTEGRAL
