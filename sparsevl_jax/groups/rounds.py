"""Stand-ins for the subjects, and then the population under those, until neither changes the other.

g runs only for the stand-ins. The population's search then needs none of its derivatives.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from sparsevl_jax._core.execution import whole_pass
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import select, zeros_like_result
from sparsevl_jax.groups import cubature, stand_ins
from sparsevl_jax.groups.findings import Findings
from sparsevl_jax.groups.population import Population
from sparsevl_jax.groups.sparse.population import SparsePopulation
from sparsevl_jax.groups.stand_ins import Place, SubjectLikelihood, SubjectPrior
from sparsevl_jax.groups.start import first
from sparsevl_jax.groups.study import Cohort
from sparsevl_jax.methods.options import EP, Laplace
from sparsevl_jax.methods.problem import Start
from sparsevl_jax.methods.report import RUNNING, Report
from sparsevl_jax.methods.rounding import COARSEST
from sparsevl_jax.numerics.acceleration import Anderson
from sparsevl_jax.numerics.blocks import invert
from sparsevl_jax.numerics.special import LOG_2PI

# Nodes hold for a move that is short for each subject. So with more subjects than this, the next two limits grow as the
# population's SDs shrink.
_MANY = 40
_TOLERANCE_OF_NODES = 0.02  # in posterior SDs; new nodes would only trade one error of the cubature for another
_FAR = 3.0  # in posterior SDs; after so long a move, nothing that the last round has found still holds
# A subject with two modes moves their stand-in in a jump, so the rounds can circle within so many posterior SDs.
_CLOSE_ENOUGH = 0.1
# How the nodes' moves shrink with each setback. On a thin, curved ridge few carry weight, and they would never rest.
_SETTLING = 0.6
_CIRCLING, _PATIENCE, _PATIENCE_IF_SPARSE = 4, 12, 100  # rounds without progress
_SHARE_IF_CIRCLING = 0.5  # of a round without extrapolation. On a curved ridge whole ones swing between two points

Route = Population | SparsePopulation


class PopulationState(NamedTuple):
    beliefs: Any
    cavities: SubjectPrior
    noise: jax.Array
    places: Place  # of the modes
    moments: Place | None  # for a cubature; NaN while its nodes are to follow the modes


class PopulationRound(NamedTuple):
    state: PopulationState  # that gave the rest
    stand_ins: SubjectLikelihood
    noise_curvature: jax.Array  # of the subjects' log evidence
    findings: Findings
    changes: jax.Array  # in posterior SDs: a row for each coefficient, and then rows for the spreads
    mismatch: jax.Array  # those, and the changes of all else

    @property
    def error(self) -> jax.Array:
        return jnp.max(abs(self.mismatch))

    @property
    def growth(self) -> float:
        return max(1, len(self.stand_ins.value) / _MANY) ** 0.5

    @property
    def is_far(self) -> jax.Array:
        return self.error > _FAR * self.growth


class _Alternation(NamedTuple):
    state: PopulationState
    last: PopulationRound
    anderson: Anderson | None
    rounds: jax.Array
    best_error: jax.Array
    best_energy: jax.Array
    idle: jax.Array
    setbacks: jax.Array  # all the idle rounds since the last far one
    has_circled: jax.Array
    status: jax.Array


def _unknown(places: Place | None) -> Any:
    return jax.tree.map(lambda leaf: leaf * jnp.nan, places)


def _first_state(study: Cohort, route: Route, start: Start, has_nodes: bool) -> PopulationState:
    prior, place, noise = first(study, start)
    cavities, places = jax.vmap(lambda _: (prior, place))(study.trials)
    beliefs = route.first_beliefs(jnp.zeros_like(route.design[0]).at[0].set(prior.mean), prior.root.diagonal() ** -2)
    return PopulationState(beliefs, cavities, noise, places, _unknown(places) if has_nodes else None)


@whole_pass
def _stand_ins(study: Cohort, state: PopulationState) -> SubjectLikelihood:
    runs = cubature.points_for(study.size) if state.moments else study.size
    return study.each(partial(stand_ins.fit, noise=state.noise), state.cavities, state.places, state.moments, runs=runs)


def _noise_step(study: Cohort, noise: jax.Array, fitted: SubjectLikelihood) -> tuple[jax.Array, jax.Array, Any]:
    """A Newton step on what the likelihoods learn for all subjects; its curvature; and what its integral adds to F."""
    if not len(noise):
        return noise, jnp.outer(noise, noise), 0.0
    data = study.fullest.data

    def log_prior(h: jax.Array) -> jax.Array:
        return jnp.asarray(sum(data.each(lambda term, h: term.log_prior(h), h)))

    hessian, slope = jax.jacfwd(lambda h: (jax.jacfwd(log_prior)(h),) * 2, has_aux=True)(noise)
    slope, curvature = slope + fitted.noise_slope.sum(axis=0), -hessian - fitted.noise_hessian.sum(axis=0)
    rough = jnp.diag(jnp.abs(curvature.diagonal()) + jnp.abs(slope))
    curvature = jnp.where(jnp.isfinite(invert(curvature)[1]), curvature, rough)
    inverse, log_det = invert(curvature)
    step = inverse @ slope
    size = jnp.maximum(jnp.max(jnp.abs(step)), jnp.finfo(step.dtype).eps)
    # For a precision that is too low, this shortened step is exact.
    return step * jnp.log1p(size) / size, curvature, log_prior(noise) + (len(noise) * LOG_2PI - log_det) / 2


def _round(study: Cohort, route: Route, state: PopulationState) -> tuple[PopulationState, PopulationRound]:
    fitted = _stand_ins(study, state)
    beliefs, cavities, changes, findings = route.update(state.beliefs, fitted)
    step, curvature, gain = _noise_step(study, state.noise, fitted)
    of_cavities = jax.vmap(SubjectPrior.standardised)(cavities, state.cavities.mean) * study.present[:, None]
    of_noise = step * jnp.sqrt(curvature.diagonal())
    mismatch = jnp.concatenate([changes.ravel(), of_noise, of_cavities.ravel() / study.subjects.count**0.5])
    findings = findings._replace(free_energy=findings.free_energy + gain)
    moments = fitted.nodes and jax.vmap(stand_ins.moments)(fitted.nodes, cavities)
    following = PopulationState(beliefs, cavities, state.noise + step, fitted.place, moments)
    return following, PopulationRound(state, fitted, curvature, findings, changes, mismatch)


def _mixed(state: PopulationState) -> tuple[jax.Array, Any]:
    """All that extrapolation moves, as a vector; and the way back."""
    vector, unravel = ravel_pytree((state.beliefs._replace(sites=None), state.cavities, state.noise))

    def put_back(vector: jax.Array) -> PopulationState:
        beliefs, cavities, noise = unravel(vector)
        return state._replace(beliefs=beliefs._replace(sites=state.beliefs.sites), cavities=cavities, noise=noise)

    return vector, put_back


def _extrapolated(
    before: _Alternation, following: PopulationState, found: PopulationRound
) -> tuple[PopulationState, Any]:
    """Far from the solution a round is taken whole. Nearer, it would overshoot or crawl."""
    old, (new, put_back) = _mixed(before.state)[0], _mixed(following)
    if before.anderson is None:
        return put_back(jnp.where(before.has_circled, old + _SHARE_IF_CIRCLING * (new - old), new)), None
    anderson, damped, leap = before.anderson.advance(old, new - old, found.mismatch)
    is_far = found.is_far
    near = damped + jnp.where((found.error < 1) & jnp.isfinite(leap).all(), leap, 0)
    moments = following.moments
    if found.stand_ins.nodes:
        share = _SETTLING ** before.setbacks.astype(old.dtype)
        moments = jax.tree.map(lambda old, new: old + share * (new - old), found.stand_ins.nodes.place, moments)
        moments = select(is_far, _unknown(moments), moments)
    following = put_back(jnp.where(is_far, new, near))._replace(moments=moments)
    return following, anderson._replace(stored=jnp.where(is_far, 0, anderson.stored))


def _rounding(found: PopulationRound) -> jax.Array:
    """About how far it may move the posterior, in SDs. An inflation of NaN means that a factorisation has failed."""
    subjects, inflation = found.stand_ins, jnp.nan_to_num(found.findings.inflation, nan=jnp.inf)
    rounding = jnp.finfo(inflation.dtype).eps * jnp.maximum(subjects.size.max(), inflation)
    return jnp.where(jnp.isfinite(subjects.value + subjects.residual.sum(axis=1)).all(), rounding, 0)


def _status(
    method: Laplace | EP, route: Route, before: _Alternation, found: PopulationRound, idle: jax.Array
) -> jax.Array:
    is_circling, is_finite = idle >= _CIRCLING, jnp.isfinite(found.error + found.findings.free_energy)
    rounding = jnp.maximum(_rounding(found), jnp.where(is_finite, 0, _rounding(before.last)))
    tolerance = max(method.tolerance, float(jnp.finfo(rounding.dtype).eps) ** 0.5)
    if found.stand_ins.nodes:
        tolerance = max(tolerance, min(_TOLERANCE_OF_NODES * found.growth, _CLOSE_ENOUGH))
    has_arrived = found.error <= jnp.where(is_circling, jnp.maximum(rounding, _CLOSE_ENOUGH), tolerance)
    has_arrived &= found.findings.is_solved
    if found.stand_ins.nodes is None:  # nothing makes up for a mode that was missed
        has_arrived &= found.stand_ins.distance.max() < 1
    return Report.first_status(
        ((rounding > COARSEST) & (has_arrived | is_circling | ~is_finite), Status.ILL_CONDITIONED),
        (~is_finite, Status.NOT_FINITE),
        (has_arrived, Status.CONVERGED),
        (before.rounds + 1 >= method.max_iterations, Status.MAX_ITERATIONS),
        (idle >= (_PATIENCE_IF_SPARSE if route.is_sparse_route else _PATIENCE), Status.STALLED),
    )


def run(method: Laplace | EP, study: Cohort, route: Route, start: Start) -> tuple[PopulationRound, Report]:
    problem = study.fullest
    problem.require_curvature("fit_group")
    # A cubature could not resolve a weight that the spike holds at zero.
    has_nodes = not (stand_ins.is_gaussian(problem) or route.is_sparse_route) and cubature.points_for(study.size) > 0
    one_round = partial(jax.jit(_round), study, route)

    def advance(before: _Alternation) -> _Alternation:
        following, found = one_round(before.state)
        energy = found.findings.free_energy
        is_better = (found.error < 0.9 * before.best_error) | (energy > before.best_energy + 1)
        best_error, idle = select(is_better, (found.error, 0 * before.idle), (before.best_error, before.idle + 1))
        status = _status(method, route, before, found, idle)
        status = problem.status_unless_interrupted(status, before.rounds, energy)
        following, anderson = _extrapolated(before, following, found)
        best_energy = jnp.fmax(energy, before.best_energy)
        setbacks = jnp.where(found.is_far, 0, before.setbacks + ~is_better)
        has_circled = before.has_circled | (idle >= _CIRCLING)
        return _Alternation(
            following, found, anderson, before.rounds + 1, best_error, best_energy, idle, setbacks, has_circled, status
        )

    state, zero, anderson = _first_state(study, route, start, has_nodes), jnp.int32(0), None
    blank = zeros_like_result(one_round, state)[1]
    if not route.is_sparse_route:  # that damps its own updates
        anderson = Anderson.start(_mixed(state)[0])._replace(mismatches=Anderson.start(blank.mismatch).mismatches)
    infinity = jnp.full_like(blank.error, jnp.inf)
    initial = _Alternation(state, blank, anderson, zero, infinity, -infinity, zero, zero, zero > 0, zero + RUNNING)
    end = jax.lax.while_loop(lambda progress: progress.status == RUNNING, advance, initial)
    return end.last, Report(end.status, end.rounds, end.last.findings.free_energy[None])
