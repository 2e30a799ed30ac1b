"""One move: the hyperparameters first, then the mode under the new ones."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.tree import select
from sparsevl_jax.methods.laplace import equations, steps
from sparsevl_jax.methods.laplace.equations import Evaluation, Expansion, Point
from sparsevl_jax.methods.laplace.stopping import Progress, Remaining
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.acceleration import Secant
from sparsevl_jax.numerics.special import divide_or_zero

_TRACKING = 0.3  # in posterior SDs; further from the mode, the hyperparameters' updates are too rough to extrapolate
# Weights that reach zero mostly stay there, so a leap of a learned scale loses true ones for good.
_GRADUAL_LIMIT = 0.25
# Of a log hyperparameter. A nearly singular Hessian would have the noise leap up, and a fit take long to return.
_LARGEST_FALL = 1.0


class Moved(NamedTuple):
    z: jax.Array
    move: steps.Move
    has_gained: jax.Array  # by more than rounding


def hyperparameters(
    point: Point, secant: Secant, remaining: Remaining, progress: Progress, *, is_near: jax.Array, is_sparse: Any
) -> tuple[Point, Secant]:
    """A step of Broyden's method toward the root of their update, or the update itself while the mode lags."""
    is_gradual = is_sparse | (np.arange(len(remaining.update)) >= len(point.noise))
    secant = secant.advance(
        jnp.where(is_near, jnp.maximum(remaining.update, -_LARGEST_FALL), remaining.update),
        trusted=jnp.maximum(remaining.distance, progress.last_distance) < _TRACKING,
        limit=jnp.where(is_gradual, _GRADUAL_LIMIT, jnp.inf),
    )
    noise, learned = jnp.split(point.hyperparameters + secant.move, [len(point.noise)])
    return Point(point.z, noise, learned), secant


def mode(
    problem: Problem,
    next_noise: jax.Array,
    evaluation: Evaluation,
    remaining: Remaining,
    optimizer: Any,
    sidestep: jax.Array | None,
    is_near: jax.Array,
) -> Moved:
    """A Levenberg-Marquardt step up the energy of Eq. 9, with a line search. A `sidestep` may cost some energy.

    If the likelihood's precision rises by a ratio ρ, the prior's part of the step is divided by about ρ.
    """
    point, local, pending = evaluation.posterior.point, evaluation.local, evaluation.curvature.details.pending
    noise = _noise_to_step_under(problem, point.noise, next_noise)
    step = pending.step
    ratio: Any = 1.0
    if len(noise):
        ratio = jnp.exp(jnp.sum(noise - point.noise))
        step += (1 - 1 / ratio) * pending.shrinkage
    promise = jnp.abs(ratio * local.residual @ (local.A @ step) + local.prior_gradient @ step)

    energy = equations.variational_energy(problem, local.eta, point.z, noise)
    allowance = slack = _rounding_of_energy(local, remaining)
    if sidestep is not None:
        step, allowance = step + sidestep, slack + sidestep.any() * (1 + abs(energy) / 10)

    path, is_corrected = steps.Path.of(problem.space, point.z, step, local), corrects_steps(problem)
    probe = partial(_probe, problem, noise, evaluation, is_corrected)
    move = steps.line_search(probe, path, energy, promise, allowance, is_corrected=is_corrected)
    if optimizer is not None:
        move = _by_optimizer_if_it_gains(optimizer, problem, point.z, noise, move, is_near)
    z = steps.release(problem.space, move.z, local, remaining.escaping) if problem.space.is_sparse else move.z
    return Moved(z, move, move.gain > 2 * slack)


def _noise_to_step_under(problem: Problem, noise: jax.Array, next_noise: jax.Array) -> jax.Array:
    """A single precision only rescales the data against the prior, so the step can anticipate it, and need not lag."""
    return noise if problem.data.white_noise is None else next_noise


def _rounding_of_energy(local: Expansion, remaining: Remaining) -> jax.Array:
    eps = jnp.finfo(local.energy.dtype).eps
    rounding = 4 * (remaining.rounding * jnp.sqrt(local.residual @ local.residual) + eps * abs(local.energy))
    # Far out in a straight tail the residual is huge, only because the curvature is tiny. It would excuse any loss.
    return jnp.minimum(rounding, 1 + abs(local.energy) / 1000)


def _by_optimizer_if_it_gains(
    optimizer: Any, problem: Problem, z: jax.Array, noise: jax.Array, move: steps.Move, is_near: jax.Array
) -> steps.Move:
    """The user's optimiser leads until the mode is near, as long as it gains a tenth of what `move` does."""
    energy = partial(equations.energy_at, problem, noise=noise)
    gradient = (jax.grad if problem.model.allows_reverse else jax.jacfwd)(energy)
    own = when(~is_near, partial(steps.by_optimizer, optimizer, energy, gradient, z), move)
    return select(own.gain > 0.1 * move.gain, own, move)


def corrects_steps(problem: Problem) -> bool:
    return (_corrects_g(problem) or bool(_curved_maps(problem).any())) and not problem.space.is_joint


def _corrects_g(problem: Problem) -> bool:
    return all(term.is_least_squares for term in problem.data.terms) and not problem.model.is_affine


def _curved_maps(problem: Problem) -> np.ndarray:
    """Beside a straight one they can curve a valley, as a year's weight does beside an intercept.

    A path straightens those of sparse weights itself.
    """
    space = problem.space
    is_curved = space.where(lambda prior: not (prior.is_affine or prior.sticks_at_zero or prior.mixes))
    return is_curved & (space.layout.size > 1)


def _probe(
    problem: Problem, noise: jax.Array, evaluation: Evaluation, is_corrected: bool, z: jax.Array
) -> tuple[jax.Array, Any]:
    """The energy at z; and the move Σ Aᵀ m that makes up for m, what the linearised g and maps have missed there."""
    local, point, space = evaluation.local, evaluation.posterior.point, problem.space
    eta = problem.model(w := space.params(z))
    energy = equations.variational_energy(problem, eta, z, noise)
    if not is_corrected:
        return energy, None
    missed = jnp.zeros_like(local.residual)
    if _corrects_g(problem):
        of_g = local.eta + local.jacobian @ (w - local.w) - eta
        in_noise_sds, _ = problem.data.least_squares(local.eta, of_g[:, None], point.noise)
        missed += in_noise_sds[:, 0]
    if (is_curved := _curved_maps(problem)).any():
        as_straight = divide_or_zero(w - local.w, local.slope * space.native_sd)
        missed += local.A @ jnp.where(is_curved, z - point.z - as_straight, 0)
    return energy, evaluation.curvature.factor.solve(missed, jnp.zeros_like(z))
