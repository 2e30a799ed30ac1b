"""From the subjects and their covariates to the population, in native units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.execution import program
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import record, static
from sparsevl_jax.groups import cubature, rounds, sampled, subject_posteriors
from sparsevl_jax.groups.findings import Findings
from sparsevl_jax.groups.hyperprior import Hyperprior
from sparsevl_jax.groups.population import Population
from sparsevl_jax.groups.result import GroupPosterior
from sparsevl_jax.groups.sparse.population import SparsePopulation
from sparsevl_jax.groups.study import Cohort, each_subject, mean_over
from sparsevl_jax.groups.subjects import Subjects
from sparsevl_jax.methods import starts
from sparsevl_jax.methods.implicit import without_derivative
from sparsevl_jax.methods.options import EP, Auto
from sparsevl_jax.numerics.linalg import triangle_of
from sparsevl_jax.priors import Space

_AS_A_START = EP(max_iterations=20, tolerance=0.05)
_FEW_DRAWS = 10  # in a tail, below which they cannot give its probability


@record
class GroupRequest:
    subjects: Subjects
    covariates: list[jax.Array]
    is_shifted: Any  # by covariate and parameter
    method: Any
    is_correlated: bool = static()


class _Scales(NamedTuple):
    """From x to native units."""

    of_coefficients: jax.Array
    offset: jax.Array
    of_spreads: jax.Array

    def applied(self, rows: jax.Array) -> jax.Array:
        """To rows as in `Findings.gaussian`, with the spreads and the correlations on their own scales."""
        coefficients, log_sd, rest = jnp.split(rows, [self.offset.size, self.offset.size + len(self.of_spreads)], 1)
        native = self.offset.ravel() + self.of_coefficients.ravel() * coefficients
        return jnp.hstack([native, self.of_spreads * jnp.exp(log_sd), jnp.tanh(rest)])


@program
def infer(request: GroupRequest) -> tuple[GroupPosterior, jax.Array]:
    """Also the subjects for whom g is not finite."""
    message = "fit_group has no derivative; differentiate fit, under a prior made of the population that it has found"
    return without_derivative(_infer, message, request)


def _infer(request: GroupRequest) -> tuple[GroupPosterior, jax.Array]:
    study, hyperprior = _study(request.subjects)
    design, units = _design(request, study)
    route, method = _route(request, study, hyperprior, design), request.method
    start = starts.single(study.space, request.subjects.first.init)
    last, report = rounds.run(_AS_A_START if isinstance(method, Auto) else method, study, route, start)

    draws, free_energy = None, last.findings.free_energy
    if isinstance(method, Auto) and isinstance(route, Population):
        draws = sampled.sample(method.seed, route, last)
        is_lost = (report.status == Status.NOT_FINITE) | (report.status == Status.ILL_CONDITIONED)
        report = draws.report._replace(status=jnp.where(is_lost, report.status, draws.report.status))
        free_energy = draws.free_energy

    posteriors = subject_posteriors.of(study, hyperprior, last, report, draws, jnp.isfinite(design).all())
    is_own = (posteriors._status == Status.INVALID_INPUT) | (posteriors._status == Status.UNVERIFIED)
    status = jnp.where(is_own, posteriors._status, report.status).max()
    space = study.space
    offset = jnp.zeros_like(design[0]).at[0].set(space.native(jnp.zeros_like(space.native_sd)))
    scales = _Scales(space.native_sd / units[:, None] * design.any(axis=0), offset, space.native_sd)
    freedom = study.present.sum(dtype=design.dtype) - design.any(axis=0).sum(axis=0, dtype=design.dtype)
    numbers = _of_rounds(space, scales, last.findings, freedom) if draws is None else _of_draws(space, scales, draws)
    testable = (scales.of_coefficients > 0).at[0].set(space.is_testable())
    numbers["p_values"] = jnp.where(testable, numbers["p_values"], jnp.nan)
    numbers |= {"freedom": freedom, "typical": space.to_params(numbers["coefficients"][0])}
    if last.findings.inclusion is not None:
        numbers["inclusion"] = posteriors._marginals.inclusion[0]  # type: ignore[index]

    has_failed = (status == Status.NOT_FINITE) | (status == Status.INVALID_INPUT)
    numbers, free_energy = jax.tree.map(lambda x: jnp.where(has_failed, jnp.nan, x), (numbers, free_energy))
    least_settled = jnp.argmax(abs(last.changes).max(axis=0)).astype(jnp.int32)
    numbers |= {"is_shifted": request.is_shifted, "least_settled": least_settled}
    numbers |= {} if draws is None else draws.diagnostics
    result = GroupPosterior(free_energy, report.iterations, posteriors, status, numbers, method.name)
    return result, ~jnp.isfinite(last.stand_ins.value)


def _study(subjects: Subjects) -> tuple[Cohort, Hyperprior]:
    def stated(subject: jax.Array) -> tuple[Space, jax.Array]:
        problem = subjects.at(subject).problem()[0]
        return problem.space, problem.data.count

    spaces, trials = each_subject(stated, subjects, subjects.first.layout.size)
    # Only the reference of a learned scale differs between subjects.
    hyperprior = Hyperprior.of(jax.tree.map(lambda leaf: leaf[0] + mean_over(trials > 0, leaf - leaf[0]), spaces))
    return Cohort(subjects, hyperprior.space, trials), hyperprior


def _design(request: GroupRequest, study: Cohort) -> tuple[jax.Array, jax.Array]:
    """By subject, row of the coefficients, and parameter; and the SD by which each covariate has been divided."""
    ones = jnp.ones(study.subjects.count, study.subjects.first.dtype)
    table = jnp.stack([ones, *(column.astype(ones.dtype) for column in request.covariates)], axis=1)
    centred = table - mean_over(study.present, table)
    units = jnp.sqrt(mean_over(study.present, centred**2)).at[0].set(1)
    is_read = jnp.pad(request.is_shifted, ((1, 0), (0, 0)), constant_values=True)
    return jnp.where(is_read, (centred / units).at[:, 0].set(1)[..., None], 0), units


def _route(request: GroupRequest, study: Cohort, hyperprior: Hyperprior, design: jax.Array) -> rounds.Route:
    is_checked, is_sparse = isinstance(request.method, Auto), any(hyperprior.is_sparse)
    if is_sparse and is_checked:
        raise ValueError("Auto cannot check a sparse population; use EP(), and then check the weights that it keeps")
    if is_sparse and request.is_correlated:
        raise ValueError("a sparse population cannot be correlated; use GaussianPrior for the weights that it keeps")
    if is_sparse or (study.size > cubature.MOST_PARAMETERS and not (is_checked or request.is_correlated)):
        return SparsePopulation(hyperprior, design)
    return Population(study, hyperprior, design, request.is_correlated, isinstance(request.method, EP))


def _two_sided(scores: jax.Array, freedom: jax.Array) -> jax.Array:
    """Student's p."""
    return jax.lax.betainc(freedom / 2 + 0 * scores, 0.5 + 0 * scores, freedom / (freedom + scores**2))


def _root_in_native_units(scales: _Scales, rows: jax.Array) -> jax.Array:
    return rows * jnp.pad(scales.of_coefficients.ravel(), (0, rows.shape[1] - scales.offset.size), constant_values=1)


def _of_rounds(space: Space, scales: _Scales, findings: Findings, freedom: jax.Array) -> dict[str, jax.Array]:
    found = findings.coefficients
    distances = found.centre.at[0].add(-space.each(lambda prior: prior.standardised_zero()))
    numbers = {
        "coefficients": scales.offset + scales.of_coefficients * found.mean,
        "sds": scales.of_coefficients * jnp.sqrt(found.variances),
        "p_values": _two_sided(distances * jnp.sqrt(found.precision), freedom),
        "between": scales.of_spreads * findings.between,
    }
    if findings.gaussian is None:
        return numbers
    correlations = jnp.tanh(findings.gaussian[0, scales.offset.size + len(freedom) :])
    return numbers | {"root": _root_in_native_units(scales, findings.gaussian[1:]), "correlations": correlations}


def _of_draws(space: Space, scales: _Scales, found: sampled.PopulationDraws) -> dict[str, jax.Array]:
    draws, shape, count = scales.applied(found.draws), scales.offset.shape, len(found.draws)
    mean = draws[0] + jnp.mean(draws - draws[0], axis=0)
    coefficients, between, correlations = jnp.split(mean, [scales.offset.size, scales.offset.size + shape[1]])
    root = _root_in_native_units(scales, triangle_of(found.draws - found.draws.mean(axis=0)) / count**0.5)

    zero = jnp.zeros_like(scales.offset).at[0].set(space.each(lambda prior: prior.standardised_zero()))
    distances = found.draws[:, : zero.size].reshape(-1, *shape) - zero
    in_tail = jnp.minimum(*(side.mean(axis=0, dtype=mean.dtype) for side in (distances < 0, distances > 0)))
    as_gaussian = jnp.minimum(jax.scipy.special.ndtr(-abs(distances.mean(0)) / distances.std(0)), _FEW_DRAWS / count)
    return {
        "coefficients": coefficients.reshape(shape),
        "sds": jnp.linalg.norm(root[:, : zero.size], axis=0).reshape(shape),
        "p_values": 2 * jnp.where(in_tail * count < _FEW_DRAWS, as_gaussian, in_tail),
        "between": between,
        "correlations": correlations,
        "root": root,
        "draws": draws,
    }
