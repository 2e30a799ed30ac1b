"""Iterating EP's update to its fixed point: one loop, from one start."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from sparsevl_jax._core.batching import loop
from sparsevl_jax._core.tree import select, zeros_like_result
from sparsevl_jax.methods.attempts import Attempt, Proposal
from sparsevl_jax.methods.ep import stopping
from sparsevl_jax.methods.ep.iterate import Iterate, Skew, is_linear
from sparsevl_jax.methods.ep.rows import Gaussian, Restraint, Sites
from sparsevl_jax.methods.ep.start import EPStart
from sparsevl_jax.methods.ep.stopping import EPProgress
from sparsevl_jax.methods.ep.update import EPPosterior, update
from sparsevl_jax.methods.implicit import Solution
from sparsevl_jax.methods.options import EP
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.methods.report import CLOSE_ENOUGH, RUNNING, Report
from sparsevl_jax.numerics.acceleration import Anderson

_LARGEST_CHANGE = 0.5  # of a log hyperparameter, or the relative fall of a precision; a longer extrapolation overshoots
_HYPERPARAMETER_SD = 1 / 3  # puts a log hyperparameter on the scale of the sites, which would otherwise drown it
_FAR_OUT = 100.0  # in a prior's scale; in short steps a first run would never reach data so far out in a heavy tail
_FLOOR_PERIOD = 60  # a run that still wanders gets a higher floor this often, or fits on correlated columns fail
_CIRCLING = 12  # idle iterations, after which the precisions are slowed down, or look-alike columns take turns for ever
# Of a nonlinear model, before which they are not. Its linearisation may have far to travel, and they would fall behind.
_TRAVEL = 120
_FROZEN = 0.02  # a pace below which they stop; one that only dwindled would drag the run on

GivesUp = Callable[[EPStart, EPProgress], jax.Array]  # whether to stop early, in favour of a second attempt


class _EPState(NamedTuple):
    iterate: Iterate
    mixer: Anderson
    progress: EPProgress
    status: jax.Array


class _EPLoop(NamedTuple):
    state: _EPState
    posterior: EPPosterior
    trace: jax.Array  # the free energy after each update


def search(method: EP, gives_up: GivesUp | None, problem: Problem, proposal: Proposal) -> Attempt:
    """Update until the status says to stop. The posterior may lack its covariance."""
    start: EPStart = proposal.start
    step = jax.jit(partial(_advance, method, gives_up))

    def advance(fixed: tuple[Problem, EPStart], before: _EPLoop) -> _EPLoop:
        (problem, start), count = fixed, before.state.progress.iteration
        state, posterior = step(problem, start, before.state)
        status = problem.status_unless_interrupted(state.status, count, posterior.free_energy)
        return _EPLoop(state._replace(status=status), posterior, before.trace.at[count].set(posterior.free_energy))

    progress = EPProgress.start(start.iterations_spent, start.iterate.z.dtype)
    state = _EPState(
        start.iterate, Anderson.start(_flat(start.iterate)), progress, jnp.int32(RUNNING) * proposal.exists
    )
    _, blank = zeros_like_result(step, problem, start, state)
    first = _EPLoop(state, blank, jnp.zeros(method.max_iterations, start.iterate.z.dtype))
    state, posterior, trace = loop(lambda one: one.state.status == RUNNING, advance, (problem, start), first)

    report = Report.of(state.status, state.progress.iteration, trace, posterior.free_energy)
    return Attempt(start, Solution(state.iterate, _units(state.iterate, posterior), posterior, report), state.progress)


def _advance(
    method: EP, gives_up: GivesUp | None, problem: Problem, start: EPStart, state: _EPState
) -> tuple[_EPState, EPPosterior]:
    """One update, the decision to stop, and the move to the next iterate."""
    iterate = state.iterate
    target, posterior = update(problem, iterate)
    change = jax.tree.map(jnp.subtract, target, iterate)
    mismatch = _in_sds(problem, change, posterior)

    progress = state.progress.after(jnp.max(jnp.abs(mismatch)))
    has_given_up = False if gives_up is None else gives_up(start, progress)
    status = stopping.status(method, posterior, progress, state.progress.idle, start.rival, has_given_up)

    if start.learning_lag is not None:
        change = _learning_slowly(change, posterior, start.learning_lag)
    mixer, following = _extrapolated(problem, state.mixer, iterate, change, mismatch, posterior)
    if start.longest_step is not None:
        is_free = start.is_first & _is_far_out(problem, following.z)
        following = _within(jnp.where(is_free, jnp.inf, start.longest_step), iterate, following, posterior)
    following = _with_settings(following, iterate, _tightened(iterate, progress, state.progress.idle))
    return _EPState(select(status == RUNNING, following, iterate), mixer, progress, status), posterior


def _flat(iterate: Iterate) -> jax.Array:
    return ravel_pytree(iterate)[0]


def _extrapolated(
    problem: Problem, mixer: Anderson, iterate: Iterate, change: Iterate, mismatch: jax.Array, posterior: EPPosterior
) -> tuple[Anderson, Iterate]:
    """The damped update, and as much of Anderson's (1965) extrapolation as is safe."""
    here, unflatten = ravel_pytree(iterate)
    mixer, damped, leap = mixer.advance(here, _flat(change), mismatch)
    is_forward = _is_forward(_in_sds(problem, unflatten(damped + leap - here), posterior), mismatch)
    return mixer, unflatten(damped + jnp.where(is_forward, _safe_share(unflatten(damped), unflatten(leap)) * leap, 0))


def _is_forward(move: jax.Array, mismatch: jax.Array) -> jax.Array:
    """Against the update's own direction lie only unstable fixed points."""
    return move @ mismatch > 0


def _safe_share(damped: Iterate, leap: Iterate) -> jax.Array:
    """The share of an extrapolation that keeps precisions positive and hyperparameters in reach."""
    pairs = zip((damped.sites, *damped.row_sites), (leap.sites, *leap.row_sites), strict=True)
    changes = [-moved.precision / sites.precision for sites, moved in pairs if sites and moved]
    changes += [jnp.abs(leap.noise), jnp.abs(leap.learned)]
    return _LARGEST_CHANGE / jnp.max(jnp.stack([jnp.max(one, initial=_LARGEST_CHANGE) for one in changes]))


def _learning_slowly(change: Iterate, posterior: EPPosterior, lag: jax.Array) -> Iterate:
    """The priors learn at full pace only while no site is to change by more than `lag` of its marginal's precision."""
    pace = jnp.minimum(1, lag / jnp.max(jnp.abs(change.sites.precision) * posterior.variance))
    return change._replace(learned=pace * change.learned)


def _is_far_out(problem: Problem, z: jax.Array) -> jax.Array:
    """In a tail that may be heavy. A positive parameter far below its centre has only overshot."""
    distance = jnp.where(problem.space.where(lambda prior: prior.can_be_zero), jnp.abs(z), z)
    return jnp.any((distance > _FAR_OUT) & problem.space.where(lambda prior: not prior.is_gaussian))


def _within(longest: jax.Array, old: Iterate, new: Iterate, posterior: EPPosterior) -> Iterate:
    """The move, shortened so that no z goes further than `longest` SDs of the prior, or of a wider posterior."""
    reach = jnp.max(jnp.abs(new.z - old.z) * jax.lax.rsqrt(jnp.maximum(posterior.variance, 1)))
    return jax.tree.map(lambda a, b: jnp.where(reach > longest, a + longest / reach * (b - a), b), old, new)


def _with_settings(following: Iterate, old: Iterate, restraint: Restraint) -> Iterate:
    """What the search itself chooses is not for an extrapolation to change."""
    following = following._replace(restraint=restraint)
    if old.skew is None or following.skew is None:
        return following
    precision = jnp.maximum(following.skew.precision, 0) * old.skew.is_precision
    return following._replace(skew=Skew(old.skew.is_precision, precision))


def _tightened(iterate: Iterate, progress: EPProgress, idle: jax.Array) -> Restraint:
    """A higher floor for a run that wanders, and a slower pace for one that circles."""
    wanders = (progress.iteration % _FLOOR_PERIOD == 0) & (progress.error > 0.1)
    circles = (idle >= _CIRCLING) & (progress.error > CLOSE_ENOUGH)
    if iterate.skew is not None:
        circles &= progress.iteration >= _TRAVEL
    floor = iterate.restraint.floor * jnp.where(wanders, 3, 1)
    pace = iterate.restraint.pace * jnp.where(circles, 0.9, 1)
    return Restraint(jnp.minimum(floor, 1), jnp.where(pace < _FROZEN, 0, pace))


def _in_sds(problem: Problem, change: Iterate, posterior: EPPosterior) -> jax.Array:
    """What `change` would do to each marginal: to its precision as a share, and to its mean in SDs."""

    def of_sites(change: Sites | None, marginal: Gaussian | None) -> Sites | None:
        if change is None or marginal is None:
            return None
        precision = 1 / marginal.variance + jnp.maximum(change.precision, 0)
        return Sites(change.precision / precision, change.gradient(marginal.mean) / jnp.sqrt(precision))

    # On a working set the mean is found by iterating too, and Gaussian priors have no sites to show that.
    z_matters = not is_linear(problem) or (problem.working_set > 0 and problem.space.is_gaussian)
    parts = (
        change.z * z_matters / jnp.sqrt(posterior.variance),
        of_sites(change.sites, Gaussian(posterior.mean, posterior.variance)),
        list(map(of_sites, change.row_sites, posterior.row_marginals)),
        change.noise / _HYPERPARAMETER_SD,
        change.learned / _HYPERPARAMETER_SD,
        change.restraint,
        change.skew and (change.skew.is_precision, change.skew.precision * posterior.variance),
    )
    return ravel_pytree(parts)[0]


def _units(iterate: Iterate, posterior: EPPosterior) -> Iterate:
    """A change of each element that would matter by about one SD."""

    def of_sites(marginal: Gaussian) -> Sites:
        return Sites(1 / marginal.variance, marginal.variance**-0.5)

    return jax.tree.map(jnp.ones_like, iterate)._replace(
        z=jnp.sqrt(posterior.variance),
        sites=of_sites(Gaussian(posterior.mean, posterior.variance)),
        skew=iterate.skew and Skew(jnp.ones_like(iterate.skew.is_precision), 1 / posterior.variance),
        row_sites=tuple(marginal and of_sites(marginal) for marginal in posterior.row_marginals),
    )
