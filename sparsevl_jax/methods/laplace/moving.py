"""One move: the hyperparameters first, then the mode under the new ones."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.tree import select
from sparsevl_jax.methods.laplace import equations, steps
from sparsevl_jax.methods.laplace.equations import Evaluation, Point
from sparsevl_jax.methods.laplace.stopping import Outlook, Progress
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.acceleration import Secant
from sparsevl_jax.numerics.special import divide_or_zero

# In posterior SDs. Further from the mode the hyperparameters' updates are too rough to extrapolate, and doing so
# nearly doubles a network's iterations.
_TRACKING = 0.3
# Weights that reach zero mostly stay there, so a leap of a learned scale loses true ones for good.
_GRADUAL_LIMIT = 0.25


class Moved(NamedTuple):
    z: jax.Array
    move: steps.Move
    gained: jax.Array  # by more than rounding


def hyperparameters(
    point: Point, secant: Secant, outlook: Outlook, progress: Progress, *, finishing: jax.Array, sparse: Any
) -> tuple[Point, Secant]:
    gradual = sparse | (np.arange(len(outlook.shift)) >= len(point.noise))
    secant = secant.advance(
        # A nearly singular Hessian would have the noise leap up, and a fit of few points take long to return.
        jnp.where(finishing, jnp.maximum(outlook.shift, -1), outlook.shift),
        trusted=jnp.maximum(outlook.distance, progress.last_distance) < _TRACKING,
        limit=jnp.where(gradual, _GRADUAL_LIMIT, jnp.inf),
    )
    return Point(point.z, *jnp.split(point.hyperparameters + secant.move, [len(point.noise)])), secant


def mode(
    problem: Problem,
    noise: jax.Array,
    found: Evaluation,
    outlook: Outlook,
    optimizer: Any,
    sidestep: jax.Array | None,
    finishing: jax.Array,
) -> Moved:
    """A step up the energy of Eq. 9. `noise` is the next iteration's, and a `sidestep` may cost some energy."""
    point, local, pending = found.result.point, found.local, found.curvature.details.pending
    # A single precision only rescales the data against the prior, so the step can anticipate it. A step that lags
    # triples the iterations.
    noise = point.noise if problem.data.white_noise is None else noise
    ratio = jnp.exp(jnp.sum(noise - point.noise))
    step = pending.step + (1 - 1 / ratio) * pending.shrinkage
    promise = jnp.abs(ratio * local.residual @ (local.A @ step) + local.push @ step)
    slack = 4 * (outlook.rounding * jnp.linalg.norm(local.residual) + jnp.finfo(step.dtype).eps * abs(local.energy))
    # Far out in a straight tail the residual is huge, only because the curvature is tiny. It would excuse any loss.
    slack = jnp.minimum(slack, 1 + abs(local.energy) / 1000)

    here, allowance = equations.variational_energy(problem, local.eta, point.z, noise), slack
    if sidestep is not None:
        step, allowance = step + sidestep, slack + sidestep.any() * (1 + abs(here) / 10)

    path, bends = steps.Path.of(problem.space, point.z, step, local), corrects_steps(problem)
    move = steps.line_search(
        partial(_attempt, problem, noise, found, bends), path, here, promise, allowance, bends=bends
    )
    if optimizer is not None:
        objective = partial(equations.energy_at, problem, noise=noise)
        gradient = (jax.grad if problem.model.allows_reverse else jax.jacfwd)(objective)
        own = when(~finishing, partial(steps.run, optimizer, objective, gradient, point.z), move)
        move = select(own.gain > 0.1 * move.gain, own, move)
    z = move.z
    if problem.space.is_sparse:
        z = steps.release(problem.space, z, local.pull, local.stiffness, outlook.escaping)
    return Moved(z, move, move.gain > 2 * slack)


def corrects_steps(problem: Problem) -> bool:
    return (_corrects_g(problem) or bool(_curved_maps(problem).any())) and not problem.space.is_joint


def _corrects_g(problem: Problem) -> bool:
    return all(term.is_least_squares for term in problem.data.terms) and not problem.model.is_affine


def _curved_maps(problem: Problem) -> np.ndarray:
    """Beside a straight one they can bend a valley, as a year's weight does beside an intercept. A path straightens
    those of sparse weights itself."""
    space = problem.space
    is_curved = space.where(lambda prior: not (prior.is_affine or prior.sticks_at_zero or prior.mixes))
    return is_curved & (space.layout.size > 1)


def _attempt(problem: Problem, noise: jax.Array, found: Evaluation, bends: bool, z: jax.Array) -> tuple[jax.Array, Any]:
    """The energy at z; and the move that makes up for what g and the maps do there beyond their linearisation."""
    local, point, space, w = found.local, found.result.point, problem.space, problem.space.params(z)
    eta = problem.model(w)
    energy = equations.variational_energy(problem, eta, z, noise)
    if not bends:
        return energy, None
    missed = jnp.zeros_like(local.residual)
    if _corrects_g(problem):
        of_g = local.eta + local.jacobian @ (w - local.w) - eta
        missed += problem.data.least_squares(local.eta, of_g[:, None], point.noise)[0][:, 0]
    if (is_curved := _curved_maps(problem)).any():
        as_straight = divide_or_zero(w - local.w, local.slope * space.native_sd)
        missed += local.A @ jnp.where(is_curved, z - point.z - as_straight, 0)
    return energy, found.curvature.factor.solve(missed, jnp.zeros_like(z))
