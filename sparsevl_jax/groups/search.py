"""Alternating between the subjects and the population, until neither changes the other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import select, zeros_like_result
from sparsevl_jax.groups import population as populations
from sparsevl_jax.groups import stand_ins
from sparsevl_jax.groups.hyperprior import Beliefs, Findings, Hyperprior
from sparsevl_jax.groups.population import Population
from sparsevl_jax.groups.stand_ins import SubjectLikelihood, SubjectPrior
from sparsevl_jax.methods.options import EP, Laplace
from sparsevl_jax.methods.plateaus import look_around
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.methods.report import CLOSE_ENOUGH, RUNNING, Report
from sparsevl_jax.methods.rounding import COARSEST
from sparsevl_jax.numerics.blocks import invert
from sparsevl_jax.numerics.special import LOG_2PI

_MOST_AT_ONCE, _MOST_VALUES = 64, 2**21  # of subjects, and of outputs of g among them
_HYPERPARAMETER_SD = 1 / 3  # the unit in which a log hyperparameter meets the tolerance, as in EP
_ROUNDING_PATIENCE, _PATIENCE = 15, 100  # iterations without progress; without the first, some float32 fits stall

ProblemOf = Callable[[jax.Array], Problem]  # of a subject, by number


class PopulationState(NamedTuple):
    beliefs: Beliefs
    coefficients: jax.Array
    noise: jax.Array
    cavities: SubjectPrior
    modes: jax.Array


class Outcome(NamedTuple):
    state: PopulationState  # that gave the rest
    stand_ins: SubjectLikelihood
    population: Population
    findings: Findings
    error: jax.Array


def each_subject(function: Callable[[jax.Array], Any], count: int, values: int) -> Any:
    """As `vmap` over their numbers, but for some at a time, each of which holds so many `values`."""
    batches = -(-count // int(np.clip(_MOST_VALUES // values, 1, _MOST_AT_ONCE)))
    index = np.minimum(np.arange(batches * -(-count // batches), dtype=np.int32), count - 1).reshape(batches, -1)
    results = jax.lax.map(jax.vmap(function), index)
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], results)


def mean_over(present: jax.Array, values: jax.Array) -> jax.Array:
    """Over the first axis, which is that of the subjects."""
    return jnp.mean(values, axis=0, where=(present & ~jnp.isnan(values.T)).T)


def _first_state(
    problem_of: ProblemOf, hyperprior: Hyperprior, design: jax.Array, values: int, present: jax.Array
) -> PopulationState:
    origin, count = jnp.zeros_like(hyperprior.share), len(design)

    def at_origin(subject: jax.Array) -> tuple[jax.Array, jax.Array]:
        problem = problem_of(subject)
        noise = problem.data.at_noise_share(1.0)
        return noise, jnp.sum(stand_ins.linearised(problem, origin, noise)[2] ** 2, axis=0)

    noise, information = (mean_over(present, part) for part in each_subject(at_origin, count, values))
    # As wide as the prior, unless a subject's precision could then not be factorised.
    variance = 1 / (1 + jnp.finfo(origin.dtype).eps ** 0.5 * information)
    centre = origin
    if not problem_of(jnp.int32(0)).model.is_linear:

        def pooled(x: jax.Array) -> jax.Array:
            def of_subject(subject: jax.Array) -> jax.Array:
                problem = problem_of(subject)
                return problem.data.log_likelihood(problem.model(problem.space.params(x)), noise)

            return each_subject(of_subject, count, values).sum() - x @ x / 2

        # A population that starts on a plateau would fail, or stay there.
        better, is_better = look_around(pooled, origin, pooled(origin), lambda rows: rows / (1 + count * information))
        centre = jnp.where(is_better, better, origin)
    cavities = jax.vmap(lambda _: SubjectPrior(centre, jnp.diag(variance**-0.5)))(design)
    beliefs = hyperprior.first_beliefs(variance / 2, design.shape[1])
    return PopulationState(beliefs, beliefs.shift.at[0].set(centre), noise, cavities, cavities.mean)


def _noise_step(problem: Problem, noise: jax.Array, fitted: SubjectLikelihood) -> tuple[jax.Array, Any]:
    """A Newton step on what the likelihoods learn for all subjects, and what its integral adds to the evidence."""
    if not len(noise):
        return noise, 0.0

    def log_prior(h: jax.Array) -> jax.Array:
        return jnp.asarray(sum(problem.data.each(lambda term, h: term.log_prior(h), h)))

    hessian, slope = jax.jacfwd(lambda h: (jax.jacfwd(log_prior)(h),) * 2, has_aux=True)(noise)
    slope, curvature = slope + fitted.noise_slope.sum(axis=0), -hessian - fitted.noise_hessian.sum(axis=0)
    rough = jnp.diag(jnp.abs(curvature.diagonal()) + jnp.abs(slope))
    inverse, log_det = invert(jnp.where(jnp.isfinite(invert(curvature)[1]), curvature, rough))
    step = inverse @ slope
    size = jnp.maximum(jnp.max(jnp.abs(step)), jnp.finfo(step.dtype).eps)
    # For a precision that is too low, this shortened step is exact.
    return step * jnp.log1p(size) / size, log_prior(noise) + (len(noise) * LOG_2PI - log_det) / 2


def _rounding(outcome: Outcome) -> jax.Array:
    """About how far it may move the posterior, in SDs. An inflation of NaN means that a factorisation has failed."""
    subjects = outcome.stand_ins
    inflation = jnp.nan_to_num(jnp.maximum(subjects.inflation.max(), outcome.population.inflation), nan=jnp.inf)
    rounding = jnp.finfo(inflation.dtype).eps * jnp.maximum(subjects.size.max(), inflation)
    return jnp.where(jnp.isfinite(subjects.value + subjects.slope.sum(axis=1)).all(), rounding, 0)


def search(
    method: Laplace | EP, problem_of: ProblemOf, hyperprior: Hyperprior, design: jax.Array, trials: jax.Array
) -> tuple[Outcome, Report]:
    # The default prior of the noise is that of the subject with the most `trials`.
    first, size = problem_of(jnp.argmax(trials).astype(jnp.int32)), len(hyperprior.share)
    first.require_curvature("fit_group")
    is_exact = first.model.is_linear and first.space.is_gaussian and all(t.is_least_squares for t in first.data.terms)
    # A cubature could not resolve a weight that the spike holds at zero.
    points = stand_ins.points_for(size) * (isinstance(method, EP) and not is_exact and not any(hyperprior.is_sparse))
    values = first.data.layout.size * max(points, size)

    @jax.jit
    def iterate(state: PopulationState) -> tuple[PopulationState, Outcome]:
        def of_subject(subject: jax.Array) -> SubjectLikelihood:
            cavity = SubjectPrior(state.cavities.mean[subject], state.cavities.root[subject])
            return stand_ins.fit(problem_of(subject), cavity, state.modes[subject], state.noise, points)

        fitted, old = each_subject(of_subject, len(design), values), state.beliefs
        population = populations.solve(fitted, design, old.variance, hyperprior.gaussian(old), state.coefficients)
        new, findings = hyperprior.update(old, population, design)
        step, gain = _noise_step(first, state.noise, fitted)
        logs = [step, new.log_sd - old.log_sd, jnp.log(new.slab / old.slab), new.inclusion - old.inclusion]
        moved = (population.coefficients - state.coefficients) * jax.lax.rsqrt(population.variances)
        changes = jnp.concatenate([jnp.concatenate(logs) / _HYPERPARAMETER_SD, moved.ravel(), fitted.distance])
        findings = findings._replace(free_energy=findings.free_energy + gain)
        cavities = populations.cavities(population, new.variance)
        following = PopulationState(new, population.coefficients, state.noise + step, cavities, fitted.mode)
        return following, Outcome(state, fitted, population, findings, jnp.max(jnp.abs(changes)))

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, last, count, best, idle, _ = carry
        state, outcome = iterate(state)
        best, idle = select(outcome.error < 0.9 * best, (outcome.error, 0 * idle), (best, idle + 1))
        is_idle, is_finite = idle >= _ROUNDING_PATIENCE, jnp.isfinite(outcome.error + outcome.findings.free_energy)
        rounding = jnp.maximum(_rounding(outcome), jnp.where(is_finite, 0, _rounding(last)))
        tolerance = max(method.tolerance, float(jnp.finfo(best.dtype).eps) ** 0.5)
        has_arrived = outcome.error <= jnp.where(is_idle, jnp.maximum(rounding, CLOSE_ENOUGH), tolerance)
        status = Report.first_status(
            ((rounding > COARSEST) & (has_arrived | is_idle | ~is_finite), Status.ILL_CONDITIONED),
            (~is_finite, Status.NOT_FINITE),
            (has_arrived, Status.CONVERGED),
            (count + 1 >= method.max_iterations, Status.MAX_ITERATIONS),
            (idle >= _PATIENCE, Status.STALLED),
        )
        status = first.status_unless_interrupted(status, count, outcome.findings.free_energy)
        return state, outcome, count + 1, best, idle, status

    state, zero = _first_state(problem_of, hyperprior, design, values, trials > 0), jnp.int32(0)
    initial = (
        state,
        zeros_like_result(iterate, state)[1],
        zero,
        jnp.array(jnp.inf, design.dtype),
        zero,
        zero + RUNNING,
    )
    _, outcome, count, _, _, status = jax.lax.while_loop(lambda carry: carry[-1] == RUNNING, advance, initial)
    return outcome, Report(status, count, outcome.findings.free_energy[None])
