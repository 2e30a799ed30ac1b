"""From a problem to its EP posterior, averaged by evidence if a prior stands for several."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import concatenate, stack, take
from sparsevl_jax.methods import implicit, large, summaries
from sparsevl_jax.methods.ep import start
from sparsevl_jax.methods.ep.linearised import Linearised, Point
from sparsevl_jax.methods.ep.rows import Sites
from sparsevl_jax.methods.ep.search import search
from sparsevl_jax.methods.ep.update import Result, update
from sparsevl_jax.methods.options import EP
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics import working_set
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.posterior import joint_tests
from sparsevl_jax.posterior.approximation import Approximation, Marginals, Tilted
from sparsevl_jax.priors import Prior, Space
from sparsevl_jax.priors.tilted import Cavity, Moments


def _families(problem: Problem) -> dict[str, Space]:
    """The spaces to fit. Priors that stand for several all take the same one of them."""
    own = [prior.families(problem.data.count) for prior in problem.space.priors]
    names = dict.fromkeys(name for families in own for name in families) or [""]
    return {n: problem.space.mapped(lambda prior, its, n=n: its.get(n, prior).for_sites(), own) for n in names}


def _inspect(problem: Problem, point: Point, _: Report) -> tuple[Point, Result]:
    target, result = update(problem, point, differentiable=True)
    # What the search has chosen stays as it is.
    skew = target.skew and target.skew._replace(is_precision=0 * target.skew.is_precision)
    return jax.tree.map(
        jnp.subtract, target._replace(restraint=jax.tree.map(jnp.zeros_like, point.restraint), skew=skew), point
    ), result


def infer(method: EP, problem: Problem, starts: Start) -> Inference:
    problem.require_bend("EP")
    problem.require_memory(6 if len(_families(problem)) == 1 else 16, starts)
    problem, first = start.prepare(problem, starts)
    families = _families(problem)

    def fit_one(space: Space, rival: jax.Array | None = None) -> tuple[Result, Report, Any]:
        own = replace(problem, space=space)
        point, _, result, report = implicit.solve(partial(search, method), _inspect, own, replace(first, rival=rival))
        if not problem.working_set:
            return result, report, None
        return result, report, working_set.errors(Linearised.at(own, point).A, point.sites.precision)

    def fit_next(best: jax.Array, space: Space) -> tuple[jax.Array, Any]:
        result, report, _ = found = fit_one(space, best)
        return jnp.where(report.converged, jnp.maximum(best, jax.lax.stop_gradient(result.free_energy)), best), found

    if len(families) == 1:
        result, report, errors = fit_one(next(iter(families.values())))
        average = _Average(take(result, None), jnp.ones(1, result.mean.dtype), None, result.free_energy, report, {})
    else:
        # The sparsest come first: they mostly win, and inclusion is averaged over them alone.
        none = jnp.array(-jnp.inf, first.params.dtype)
        _, (results, reports, errors) = jax.lax.scan(fit_next, none, stack(list(families.values())), reverse=True)
        average = _by_evidence(list(families), results, reports)
        errors = errors and large.of_families(errors, results.free_energy, reports.converged)
    results, weights, counts, free_energy, report, table = average

    learned = [prior.averaged_hyperparameters(weights) for prior in results.space.priors]
    approximation = _average(problem.space, results, weights)
    if problem.space.is_grouped:
        approximation = _with_group_tests(approximation, problem, results.moments)
    if any(prior.has_spike for prior in problem.space.priors):
        approximation = replace(
            approximation, marginals=_with_inclusion(approximation.marginals, results, counts, problem.space)
        )
    return large.judged(Inference(approximation, free_energy, results.noise, learned, table, report), errors)


class _Average(NamedTuple):
    results: Result  # with a row for each family
    weights: jax.Array
    counts: jax.Array | None  # which of them take part, if not all
    free_energy: jax.Array
    report: Report
    table: dict[str, dict[str, jax.Array]]


def _by_evidence(names: list[str], results: Result, reports: Report) -> _Average:
    evidences, numbers = results.free_energy, jnp.arange(len(names))
    # A failed run carries no weight. If all failed, the first is kept to show what went wrong.
    counts = reports.converged | (~reports.converged.any() & (numbers == 0))
    weights = jnp.where(counts.sum() == 1, counts, jax.nn.softmax(jnp.where(counts, evidences, -jnp.inf)))
    best = jnp.argmax(weights)
    results = take(results, jnp.where(counts, numbers, best))
    free_energy = jax.nn.logsumexp(results.free_energy, where=counts) - jnp.log(counts.sum())
    report: Report = take(reports, best)
    report = report._replace(trace=report.trace + jax.lax.stop_gradient(free_energy - evidences[best]))
    columns = {"weights": weights, "free_energies": evidences, "converged": reports.converged}
    table = {title: dict(zip(names, column, strict=True)) for title, column in columns.items()}
    return _Average(results, weights, counts, free_energy, report, table)


def _average(space: Space, results: Result, weights: jax.Array) -> Approximation:
    coordinates = space.site_coordinates()
    members, log_weights = _of_each(partial(_member, coordinates), results), jnp.log(jnp.where(weights > 0, weights, 1))
    (estimate, sd), (native_mean, native_sd) = (_mixed(weights, *pair) for pair in members[:2])
    log_odds = members[2][0]
    if len(weights) > 1:
        log_odds = jax.nn.logsumexp(members[2] + log_weights[:, None], axis=0, where=weights[:, None] > 0)
    marginals = Marginals(
        native_mean=native_mean,
        native_sd=native_sd,
        estimate=estimate,
        sd=sd,
        prob_zero=summaries.unless_settled(space, jax.nn.sigmoid(log_odds)),
        testable=space.is_testable(),
        score=weights @ members[3],
        p_value=summaries.unless_settled(space, _p_values(space, weights @ members[3])),
    )
    return Approximation(coordinates, weights, results.mean, results.covariance, _of_each(_kept, results), marginals)


def _of_each(function: Callable[[Result], Any], results: Result) -> Any:
    """A single family keeps the shapes of its search, so XLA has some of the kernels already."""
    return jax.vmap(function)(results) if len(results.mean) > 1 else take(function(take(results, 0)), None)


def _kept(result: Result) -> tuple[Tilted | None, ...]:
    cavities = (take(result.cavity, at) for at in result.space.layout.slices)
    return tuple(
        moments and Tilted(prior.marginal(cavity, moments), cavity)
        for prior, cavity, moments in zip(result.space.priors, cavities, result.moments, strict=True)
    )


def of_gaussian(space: Space, z: jax.Array, covariance: Covariance) -> Approximation:
    """What is reported of N(z, covariance), where every prior is Gaussian."""
    fields: Any = dict.fromkeys(Result._fields) | {"mean": z, "covariance": covariance, "space": space}
    result = Result(**fields | {"variance": covariance.variances(), "moments": (None,) * len(space.priors)})
    return _average(space, take(result, None), jnp.ones(1, z.dtype))


def _p_values(space: Space, score: jax.Array) -> jax.Array:
    one_sided = space.where(lambda prior: prior.one_sided)
    return jax.lax.erfc(jnp.where(one_sided, score, jnp.abs(score)) * 0.5**0.5) / (1 + one_sided).astype(score.dtype)


def _with_group_tests(approximation: Approximation, problem: Problem, moments: Any) -> Approximation:
    p_value: Any = approximation.marginals.p_value
    learns_noise = all(term.is_least_squares and term.learns_precision for term in problem.data.terms)
    observations = problem.data.count if learns_noise else None
    for k, (prior, at) in enumerate(problem.space):
        if prior.grouping:
            unseen = approximation.weights @ moments[k].unseen
            joint = joint_tests.p_values(approximation, k, prior.grouping, observations, unseen)
            p_value = p_value.at[at].set(jnp.where(prior.is_testable(), joint, p_value[at]))
    return replace(approximation, marginals=approximation.marginals._replace(p_value=p_value))


def _with_inclusion(marginals: Marginals, results: Result, counts: jax.Array | None, space: Space) -> Marginals:
    """Averaged over the families that have a spike, since under the others no weight is zero."""
    priors: Any = results.space.priors
    one = jnp.ones_like(results.mean)
    parts = [
        (p.slab < 1, m.nonzero) if p.has_spike and m else (one[:, at] < 1, one[:, at])
        for p, m, at in zip(priors, results.moments, space.layout.slices, strict=True)
    ]
    spiked, nonzero = concatenate(parts, axis=1)
    weights = one[:, 0]
    if counts is not None:
        counts &= spiked.any(axis=1) | ~spiked.any()
        weights = jax.nn.softmax(jnp.where(counts, results.free_energy, -jnp.inf))
    zero = summaries.unless_settled(space, weights @ (1 - nonzero))
    inclusion = jnp.where(space.is_testable(), weights @ nonzero, 1 - zero)
    return marginals._replace(inclusion=jnp.minimum(inclusion, 1), spiked=spiked.any(axis=0))


class StandIn(NamedTuple):
    """EP's linear Gaussian model in place of g and the likelihood."""

    A: jax.Array
    data: jax.Array
    sites: Sites
    coordinates: Space
    result: Result
    report: Report

    def restore_tilted(
        self, marginals: Marginals, x: jax.Array, mean: jax.Array, variance: jax.Array
    ) -> tuple[Marginals, jax.Array]:
        """Where only a site has stood in for a prior, EP's own marginal replaces that of the draws `x`."""
        own = _average(self.result.space, take(self.result, None), jnp.ones(1, x.dtype)).marginals
        levels = jax.lax.erfc((mean - x) * jax.lax.rsqrt(2 * variance)) / 2
        for prior, at in self.result.space:
            if prior.has_density and not prior.is_gaussian:
                x = x.at[:, at].set(prior.tilted_table(take(self.result.cavity, at)).quantile(levels[:, at]))
        sited = self.result.space.where(lambda prior: prior.has_density and not prior.is_gaussian)
        names = ("native_mean", "native_sd", "estimate", "sd", "prob_zero")
        return marginals._replace(**{n: jnp.where(sited, getattr(own, n), getattr(marginals, n)) for n in names}), x


def stand_in(method: EP, problem: Problem, starts: Start) -> StandIn:
    problem, first = start.prepare(problem, starts)
    problem = problem.compressed()
    point, _, result, report = search(method, problem, first)
    *_, A, residual = Linearised.at(problem, point)
    return StandIn(A, residual + A @ point.z, point.sites, problem.space.site_coordinates(), result, report)


def _mixed(weights: jax.Array, means: jax.Array, variances: jax.Array) -> tuple[jax.Array, jax.Array]:
    mean = weights @ means
    return mean, safe_sqrt(weights @ (variances + (means - mean) ** 2))


def _member(coordinates: Space, result: Result) -> tuple:
    """For each parameter: its mean and variance, its native one's, the log odds of zero, and the score of that test."""
    means, variances = summaries.standardised_marginals(coordinates, result.mean, result.covariance, result.variance)
    zero = coordinates.each(lambda prior: prior.standardised_zero())
    parts = []
    for (prior, at), moments in zip(result.space, result.moments, strict=True):
        if moments is not None:
            parts.append(_tilted(prior, take(result.cavity, at), moments, zero[at]))
            continue
        native = prior.native_mean + prior.native_sd * means[at], prior.native_sd**2 * variances[at]
        mean, sd = summaries.moments(prior, at, result.mean, result.covariance, (native[0], safe_sqrt(native[1])))
        parts.append(((mean, sd**2), native, *_gaussian(prior, means[at], variances[at], zero[at])))
    return concatenate(parts)


def _gaussian(prior: Prior, mean: jax.Array, variance: jax.Array, zero: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log odds of zero, and the score. The prior is its own exact site, so its cavity is the marginal over it."""
    if prior.is_joint:
        return 0 * mean, 0 * mean
    explained = 1 - variance
    informed = explained > 100 * jnp.finfo(zero.dtype).eps
    score = jnp.where(informed, (mean - explained * zero) / jnp.sqrt(jnp.where(informed, explained, 1) * variance), 0)
    return summaries.savage_dickey(mean, variance, prior), score


def _tilted(prior: Prior, cavity: Cavity, moments: Moments, zero: jax.Array) -> tuple:
    score = cavity.score - cavity.root * zero
    return *prior.tilted_summary(cavity, moments), prior.tilted_log_odds(moments, score), score
