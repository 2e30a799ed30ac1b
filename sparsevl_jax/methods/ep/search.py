"""Iterating EP's update to its fixed point."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from sparsevl_jax._core.batching import loop
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import select, zeros_like_result
from sparsevl_jax.methods.ep import rows
from sparsevl_jax.methods.ep.gaussian import covariance_at
from sparsevl_jax.methods.ep.linearised import Point, Skew, is_linear
from sparsevl_jax.methods.ep.rows import Gaussian, Restraint, Sites
from sparsevl_jax.methods.ep.update import Result, priors_at, update
from sparsevl_jax.methods.implicit import Solution
from sparsevl_jax.methods.options import EP
from sparsevl_jax.methods.problem import LEAST_INITIAL_NOISE, Problem, Start
from sparsevl_jax.methods.report import CLOSE_ENOUGH, RUNNING, Report
from sparsevl_jax.numerics.acceleration import Anderson

# Of a log hyperparameter, or the relative fall of a precision, in one extrapolation. Longer leaps cost iterations.
_LARGEST_CHANGE = 0.5
_HYPERPARAMETER_SD = 1 / 3  # puts a log hyperparameter on the scale of the sites; at 1, a tenth more iterations
# A run that still wanders gets a higher floor once a period. Without that, fits on correlated columns fail.
_FIRST_FLOOR, _FLOOR_PERIOD = 0.1, 60
# Iterations without progress, after which ...
_ROUNDING_PATIENCE = 20  # an error at the level of rounding is accepted, or exact data in float32 take twice as long
_CIRCLING = 12  # the sites' precisions are slowed down, or look-alike columns would take turns for ever
_SKEW_PATIENCE = 25  # the run starts again with the drift as a precision, without which networks do not converge
_NEAR_PATIENCE = 60  # an error that is close enough is accepted, as a network's never falls further
_PATIENCE = 150  # it is going nowhere, and would hold up the other starts until it ran out of time
# Of z in that second run, in SDs of the prior or, if that is wider, of the posterior. Longer steps leave the range of
# the linearisation, and one network in ten then loses a true input for good.
_LONGEST_STEP = 0.5
# Of the prior's, for a weight that the start has at zero. At 1, nonlinear fits take a sixth more iterations.
_ZERO_SITE_VARIANCE = 0.01
# Look-alike columns can all claim one signal, and a prior that learns from them lets ever more do so. Once the error
# has grown so many times, the run starts again, and learns only as fast as its sites keep up.
_EXPLOSION, _KEEPING_UP = 1e3, 0.1


class _State(NamedTuple):
    point: Point
    mixer: Anderson
    best_error: jax.Array
    recent_error: jax.Array  # the largest of late, which one lucky iteration does not lower
    idle: jax.Array
    iteration: jax.Array
    status: jax.Array
    has_failed: jax.Array | None  # the first run has, so this is the second; None if that would be no different

    @classmethod
    def at(cls, point: Point, iteration: jax.Array, *, is_second_run: bool) -> "_State":
        zero, mixer = 0 * point.restraint.floor, Anderson.start(_flat(point))
        if is_second_run and point.skew is not None:
            point = point._replace(skew=point.skew._replace(is_precision=zero + 1))
        has_failed = jnp.array(is_second_run) if point.skew is not None or len(point.learned) else None
        return cls(point, mixer, zero + jnp.inf, zero, 0 * iteration, iteration, jnp.int32(RUNNING), has_failed)


_Carry = tuple[_State, Result, jax.Array]  # the last is the trace


def search(method: EP, problem: Problem, start: Start) -> Solution:
    problem = problem.compressed()
    return problem.in_turn(partial(_search, method))(problem, start)


def _search(method: EP, problem: Problem, start: Start) -> Solution:
    iterate, first = jax.jit(partial(_iterate, method)), _initial_point(problem, start)

    def advance(fixed: tuple[Problem, Point, jax.Array | None], carry: _Carry) -> _Carry:
        (problem, first, rival), (before, _, trace) = fixed, carry
        state, result = iterate(problem, rival, before)
        if state.has_failed is not None and before.has_failed is not None:
            begins_again = state.has_failed & ~before.has_failed & (state.status == RUNNING)
            state = select(begins_again, _State.at(first, state.iteration, is_second_run=True), state)
        state = state._replace(status=problem.unless_called_off(state.status, before.iteration, result.free_energy))
        return state, result, trace.at[before.iteration].set(result.free_energy)

    state = _State.at(first, jnp.int32(0), is_second_run=False)
    blank = zeros_like_result(iterate, problem, start.rival, state)[1]
    fixed, initial = (problem, first, start.rival), (state, blank, jnp.zeros(method.max_iterations, first.z.dtype))
    state, result, trace = loop(lambda carry: carry[0].status == RUNNING, advance, fixed, initial)
    if result.covariance is None:
        result = result._replace(covariance=covariance_at(problem, state.point))
    report = Report.of(state.status, state.iteration, trace, result.free_energy)
    return Solution(state.point, _units(state.point, result), result, report)


def _flat(point: Point) -> jax.Array:
    return ravel_pytree(point)[0]


def _initial_point(problem: Problem, start: Start) -> Point:
    data, z = problem.data, problem.space.site_coordinates().standardise(start.params)
    learned = jnp.zeros(problem.space.learned_size, z.dtype)
    mean, variance = priors_at(problem, learned).each(lambda prior: prior.typical_site())
    eta = problem.model(start.params)
    noise = problem.restrained(data.first_guess(eta))
    if problem.model.is_linear and problem.space.is_sparse:
        # From low noise the iteration finds a very sparse solution if there is one, and backs off if not.
        noise = data.at_noise_share(LEAST_INITIAL_NOISE)
    row_sites = data.each(
        lambda term, h, eta: rows.local_sites(term, h, eta) if term.has_row_sites else None, noise, eta
    )
    floor = jnp.asarray(_FIRST_FLOOR, z.dtype)
    if not problem.model.is_linear:  # the first mean must stay near the mode that Laplace has found
        variance = jnp.where(problem.space.sparse, z**2 + _ZERO_SITE_VARIANCE * variance, variance)
        mean = jnp.where(problem.space.sparse, 0, mean)
        if not problem.space.is_standard:
            variance += problem.space.where(lambda prior: not prior.is_standard) * (z - mean) ** 2
    skew = None if is_linear(problem) else Skew(0 * floor, jnp.zeros_like(z))
    return Point(
        z, Sites(1 / variance, mean / variance), tuple(row_sites), noise, learned, Restraint(floor, floor**0), skew
    )


def _iterate(method: EP, problem: Problem, rival: jax.Array | None, state: _State) -> tuple[_State, Result]:
    point, count = state.point, state.iteration + 1
    here, unflatten = ravel_pytree(point)
    target, result = update(problem, point)
    change = jax.tree.map(jnp.subtract, target, point)
    mismatch = _in_sds(problem, change, result)
    error = jnp.max(jnp.abs(mismatch))

    if state.has_failed is not None and point.skew is None:
        pace = jnp.minimum(1, _KEEPING_UP / jnp.max(jnp.abs(change.sites.precision) * result.variance))
        change = change._replace(learned=jnp.where(state.has_failed, pace, 1) * change.learned)
    mixer, plain, leap = state.mixer.advance(here, _flat(change), mismatch)
    # Against the update's own direction lie only unstable fixed points. Leaps there make 3% of fits fail.
    forward = _in_sds(problem, unflatten(plain + leap - here), result) @ mismatch > 0
    there = plain + jnp.where(forward, _safe_share(unflatten(plain), unflatten(leap)) * leap, 0)
    if state.has_failed is not None and point.skew is not None:
        reach = jnp.max(jnp.abs(unflatten(there).z - point.z) * jax.lax.rsqrt(jnp.maximum(result.variance, 1)))
        there = jnp.where(
            state.has_failed & (reach > _LONGEST_STEP), here + _LONGEST_STEP / reach * (there - here), there
        )
    following = unflatten(there)._replace(restraint=_tightened(point, count, state.idle, error))

    if point.skew is not None and following.skew is not None:
        skew = Skew(point.skew.is_precision, jnp.maximum(following.skew.precision, 0) * point.skew.is_precision)
        following = following._replace(skew=skew)

    progress, eps = error < 0.9 * state.best_error, float(jnp.finfo(here.dtype).eps)
    at_rounding_level = (state.idle >= _ROUNDING_PATIENCE) & (error < eps**0.25)
    recent = jnp.fmax(jnp.minimum(error, 1), 0.8 * state.recent_error)
    as_near_as_it_gets = (state.idle >= _NEAR_PATIENCE) & (recent < CLOSE_ENOUGH)
    tolerance = max(method.tolerance, eps**0.5)
    arrived = (error <= tolerance) | at_rounding_level | as_near_as_it_gets
    if rival is not None:  # its error reaches their average only in proportion to its weight
        arrived |= (error <= CLOSE_ENOUGH) & (error * jnp.exp(result.free_energy - rival) <= tolerance)
    out_of_time, stuck = count >= method.max_iterations, state.idle >= _PATIENCE
    hopeless = result.ill_conditioned & (state.idle >= _ROUNDING_PATIENCE)
    status = Report.first_status(
        (~jnp.isfinite(result.free_energy + error), Status.NOT_FINITE),
        ((arrived | out_of_time | hopeless) & result.ill_conditioned, Status.ILL_CONDITIONED),
        (arrived, Status.CONVERGED),
        (out_of_time, Status.MAX_ITERATIONS),
        (stuck, Status.STALLED),
    )
    best, idle = jnp.where(progress, error, state.best_error), jnp.where(progress, 0, state.idle + 1)
    following = select(status == RUNNING, following, point)
    after = _State(following, mixer, best, recent, idle, count, status, state.has_failed)
    return after._replace(has_failed=_has_failed(after, error)), result


def _has_failed(state: _State, error: jax.Array) -> jax.Array | None:
    if state.has_failed is None:
        return None
    if state.point.skew is None:
        return state.has_failed | (error > _EXPLOSION * jnp.maximum(state.best_error, 1))
    return state.has_failed | ((state.idle >= _SKEW_PATIENCE) & (state.best_error > 0.01))


def _tightened(point: Point, count: jax.Array, idle: jax.Array, error: jax.Array) -> Restraint:
    wandering, circling = (count % _FLOOR_PERIOD == 0) & (error > 0.1), (idle >= _CIRCLING) & (error > CLOSE_ENOUGH)
    if point.skew is not None:  # the linearisation may have far to travel, and slowed sites would end short of it
        circling &= count >= 2 * _FLOOR_PERIOD
    floor, pace = point.restraint.floor * jnp.where(wandering, 3, 1), point.restraint.pace * jnp.where(circling, 0.9, 1)
    # A pace that only dwindled would cost half as many iterations again on real tables.
    return Restraint(jnp.minimum(floor, 1), jnp.where(pace < 0.02, 0, pace))


def _in_sds(problem: Problem, change: Point, result: Result) -> jax.Array:
    """What `change` would do to each marginal, in its SDs."""

    def of_sites(change: Sites | None, marginal: Gaussian | None) -> Sites | None:
        if change is None or marginal is None:
            return None
        precision = 1 / marginal.variance + jnp.maximum(change.precision, 0)
        return Sites(change.precision / precision, (change.shift - change.precision * marginal.mean) / precision**0.5)

    # On a working set the mean is found by iterating too, and Gaussian priors have no sites to show that.
    z_matters = not is_linear(problem) or (problem.working_set > 0 and problem.space.is_gaussian)
    parts = (
        change.z * z_matters / jnp.sqrt(result.variance),
        of_sites(change.sites, Gaussian(result.mean, result.variance)),
        list(map(of_sites, change.row_sites, result.row_marginals)),
        change.noise / _HYPERPARAMETER_SD,
        change.learned / _HYPERPARAMETER_SD,
        change.restraint,
        change.skew and (change.skew.is_precision, change.skew.precision * result.variance),
    )
    return ravel_pytree(parts)[0]


def _safe_share(plain: Point, leap: Point) -> jax.Array:
    """The share of an extrapolation that keeps precisions positive and hyperparameters in reach."""
    pairs = zip((plain.sites, *plain.row_sites), (leap.sites, *leap.row_sites), strict=True)
    changes = [-moved.precision / sites.precision for sites, moved in pairs if sites and moved]
    changes += [jnp.abs(leap.noise), jnp.abs(leap.learned)]
    return _LARGEST_CHANGE / jnp.max(jnp.stack([jnp.max(c, initial=_LARGEST_CHANGE) for c in changes]))


def _units(point: Point, result: Result) -> Point:
    def of_sites(marginal: Gaussian) -> Sites:
        return Sites(1 / marginal.variance, marginal.variance**-0.5)

    return jax.tree.map(jnp.ones_like, point)._replace(
        z=jnp.sqrt(result.variance),
        sites=of_sites(Gaussian(result.mean, result.variance)),
        skew=point.skew and Skew(jnp.ones_like(point.skew.is_precision), 1 / result.variance),
        row_sites=tuple(marginal and of_sites(marginal) for marginal in result.row_marginals),
    )
