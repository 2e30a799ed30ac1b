"""Second attempts from points that have no gradient and yet are no mode: saddles, and plateaus."""

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import when
from sparsevl_jax.methods.attempts import Attempt, Proposal, SecondAttempt
from sparsevl_jax.methods.laplace import windows
from sparsevl_jax.methods.laplace.equations import LaplacePosterior, with_prior_at
from sparsevl_jax.methods.laplace.start import LaplaceStart
from sparsevl_jax.methods.plateaus import look_around
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.special import irregular

_NUDGE = 0.01  # in conditional SDs; at a saddle itself there is no gradient to follow
_MOST_JUMPS = 4  # off plateaus; with one, a fit of several rates often stays on a second


def _has_several_modes(problem: Problem) -> bool:
    return not (problem.model.is_linear and problem.space.is_gaussian and problem.data.is_concave)


def _beside_saddle(problem: Problem, attempt: Attempt) -> Proposal:
    """A start just beside the end, if the Hessian is indefinite there or g ignores a parameter; not twice in a row."""
    start, solution, ending = attempt
    may_be_saddle = ending.is_indefinite | (ending.ignores_some & (not problem.model.is_linear))
    nudge = (
        _NUDGE * ending.conditional_sd * irregular(len(solution.point.z), solution.point.z.dtype) * ending.is_movable
    )
    exists = solution.report.converged & may_be_saddle & nudge.any() & ~start.is_beside_saddle
    return Proposal(exists, _moved_to(attempt, solution.point.z + nudge)._replace(is_beside_saddle=jnp.array(True)))


OFF_SADDLE = SecondAttempt(_has_several_modes, _beside_saddle)


def _may_have_plateaus(problem: Problem) -> bool:
    return _has_several_modes(problem) and not (problem.model.is_linear and problem.data.knows_typical_eta)


def _off_plateau(problem: Problem, attempt: Attempt) -> Proposal:
    """A better point, if there is one in the directions of which the search has learned nothing."""
    start, solution, ending = attempt
    # Zeroed weights have learned nothing either, but that is their mode.
    is_free = ~(problem.space.sparse & (False if start.is_relaxed is None else ~start.is_relaxed))
    looks = solution.report.converged & ~windows.is_partial(problem, start.window) & (start.jumps < _MOST_JUMPS)

    def look() -> tuple[jax.Array, jax.Array]:
        under_its_prior = with_prior_at(problem, solution.point, start.is_relaxed)
        return _best_nearby(under_its_prior, solution.posterior, ending.eta, is_free)

    z, is_better = when(looks, look, (solution.point.z, jnp.array(False)))
    return Proposal(is_better, _moved_to(attempt, z)._replace(jumps=start.jumps + 1))


OFF_PLATEAU = SecondAttempt(_may_have_plateaus, _off_plateau)


def _moved_to(attempt: Attempt, z: jax.Array) -> LaplaceStart:
    """The same search again, with the hyperparameters that it has learned."""
    return attempt.start._replace(point=attempt.solution.point._replace(z=z), is_beside_saddle=jnp.array(False))


def _best_nearby(
    problem: Problem, posterior: LaplacePosterior, eta: jax.Array, is_free: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The best of some other values of the free parameters, and whether their energy is higher."""
    data, z, noise = problem.data, posterior.point.z, posterior.point.noise
    log_likelihood = data.log_likelihood(eta, noise)

    def energy(z: jax.Array) -> jax.Array:
        gain = data.log_likelihood(problem.model(problem.space.params(z)), noise) - log_likelihood
        if all(term.learns_precision for term in data.terms):
            gain = _with_noise_learned_again(gain, data.count)
        return log_likelihood + gain + problem.space.log_density(z)

    def spread(rows: jax.Array) -> jax.Array:
        return is_free * posterior.covariance.times(is_free * rows)

    # The curvature that stands in for a Custom density's hides its saddles.
    here = log_likelihood + problem.space.log_density(z)
    return look_around(energy, z, here, spread, always=not data.knows_typical_eta)


def _with_noise_learned_again(gain: jax.Array, count: jax.Array) -> jax.Array:
    """A gain at the old noise leaves a share 1 − 2 · gain / n of the misfit, and is then worth −(n / 2) ln of that.

    Without this credit, a point that would fit far better can seem not worth its cost under the prior.
    """
    left = jnp.maximum(1 - 2 * gain / count, 1e-4)
    return jnp.where(gain > 0, -count / 2 * jnp.log(left), gain)
