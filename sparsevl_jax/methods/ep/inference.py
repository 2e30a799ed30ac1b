"""From a problem to its EP posterior, averaged by evidence if a prior stands for several."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import stack, take, zeros_like_result
from sparsevl_jax.methods import attempts, implicit, large
from sparsevl_jax.methods.attempts import Proposal, SecondAttempt, with_second_attempts
from sparsevl_jax.methods.ep import marginals, restarts, start
from sparsevl_jax.methods.ep.gaussian import covariance_at
from sparsevl_jax.methods.ep.iterate import Iterate, stand_in_at
from sparsevl_jax.methods.ep.search import search
from sparsevl_jax.methods.ep.update import EPPosterior, update
from sparsevl_jax.methods.options import EP
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics import working_set
from sparsevl_jax.posterior.stand_in import FoldedStandIn, StandIn
from sparsevl_jax.priors import Space

SECOND_ATTEMPTS = (restarts.AFTER_CIRCLING, restarts.AFTER_EXPLOSION)


def _fixed_point(
    method: EP, second_attempts: Sequence[SecondAttempt], problem: Problem, given: Start
) -> implicit.Solution:
    """The search and its second attempts."""

    def find(problem: Problem, given: Start) -> implicit.Solution:
        first, gives_up = restarts.prepared_for(second_attempts, problem, start.first(problem, given))
        run = partial(search, method, gives_up, problem)
        solution = with_second_attempts(run, second_attempts, restarts.joined, problem, attempts.at(first)).solution
        if solution.posterior.covariance is not None:
            return solution
        return solution._replace(
            posterior=solution.posterior._replace(covariance=covariance_at(problem, solution.point))
        )

    problem = problem.compressed()
    return problem.in_turn(find)(problem, given)


def _families(problem: Problem) -> dict[str, Space]:
    """The spaces to fit. Priors that stand for several all take the same one of them."""
    own = [prior.families(problem.data.count) for prior in problem.space.priors]
    names = dict.fromkeys(name for families in own for name in families) or [""]
    return {n: problem.space.mapped(lambda prior, its, n=n: its.get(n, prior).for_sites(), own) for n in names}


def _inspect(problem: Problem, iterate: Iterate, _: Report) -> tuple[Iterate, EPPosterior]:
    """What one more update would change. What the search has chosen stays as it is."""
    problem = replace(problem, is_differentiated_twice=True)  # its correction for skew is a derivative already
    target, posterior = update(problem, iterate, differentiable=True)
    skew = target.skew and target.skew._replace(is_precision=0 * target.skew.is_precision)
    target = target._replace(restraint=jax.tree.map(jnp.zeros_like, iterate.restraint), skew=skew)
    return jax.tree.map(jnp.subtract, target, iterate), posterior


class _FamilyFit(NamedTuple):
    posterior: EPPosterior
    report: Report
    iterate: Iterate
    errors: working_set.Errors | None


class _Average(NamedTuple):
    posteriors: EPPosterior  # with a row for each family
    weights: jax.Array
    counts: jax.Array | None  # which of them take part, if not all
    free_energy: jax.Array
    report: Report
    table: dict[str, dict[str, jax.Array]]
    errors: working_set.Errors | None


def infer(method: EP, problem: Problem, starts: Start, *second_attempts: SecondAttempt) -> Inference:
    """Fit each family of the priors from one start, and average them by their evidence."""
    problem.require_curvature("EP")
    problem.require_memory(6 if len(_families(problem)) == 1 else 16, starts)
    problem, first = start.from_mode(method, problem, starts)
    fit_family, families = partial(_fit_family, method, second_attempts, problem), _families(problem)
    stand_in = None
    if len(families) == 1:
        posterior, report, iterate, errors = fit_family(next(iter(families.values())), first)
        weights = jnp.ones(1, posterior.mean.dtype)
        average = _Average(take(posterior, None), weights, None, posterior.free_energy, report, {}, errors)
        if not problem.space.learned_size:  # no other fit can be reduced
            sites = iterate.sites
            stand_in = FoldedStandIn(posterior.log_likelihood, -sites.gradient(posterior.mean), sites.precision)
    else:
        average = _by_evidence(list(families), _fit_all(fit_family, list(families.values()), problem, first))

    approximation = marginals.approximation(problem, average.posteriors, average.weights, average.counts)
    approximation = replace(approximation, stand_in=stand_in)
    learned = [prior.averaged_hyperparameters(average.weights) for prior in average.posteriors.space.priors]
    noise = average.posteriors.noise
    inference = Inference(approximation, average.free_energy, noise, learned, average.table, average.report)
    return large.judged(inference, average.errors)


def _fit_family(
    method: EP, second_attempts: Sequence[SecondAttempt], problem: Problem, space: Space, first: Start
) -> _FamilyFit:
    """The fixed point under one family, with its derivative."""
    problem = replace(problem, space=space)
    solution = implicit.solve(partial(_fixed_point, method, second_attempts), _inspect, problem, first)
    errors = None
    if problem.working_set:
        errors = working_set.errors(stand_in_at(problem, solution.point).A, solution.point.sites.precision)
    return _FamilyFit(solution.posterior, solution.report, solution.point, errors)


def _fit_all(
    fit_family: Callable[[Space, Start], _FamilyFit], spaces: list[Space], problem: Problem, first: Start
) -> _FamilyFit:
    """In turn, each with the best free energy so far as its rival.

    The sparsest come first: they mostly win, and inclusion is averaged over them alone.

    Each has a start of its own, which can lead to a mode that the others miss. But on a working set, a family that can
    be the same prior as the one before starts where that has ended, or its slab would take a hundred updates to shrink
    that far. It may then miss a dense mode. Where one could matter, so does the Gaussian family, and no set serves.
    """

    def fit_next(given: Start, own_and_next: tuple[Space, Space]) -> tuple[Start, _FamilyFit]:
        space, following = own_and_next
        fit = fit_family(space, given)
        free_energy, ended = jax.lax.stop_gradient((fit.posterior.free_energy, fit.iterate))
        best: Any = given.rival
        given = replace(given, rival=jnp.where(fit.report.converged, jnp.maximum(best, free_energy), best))
        if given.neighbour is not None:
            given = replace(given, neighbour=_handed_on(Proposal(fit.report.converged, ended), space, following))
        return given, fit

    first = replace(first, rival=jnp.array(-jnp.inf, first.params.dtype))
    if problem.working_set:
        blank = zeros_like_result(lambda problem, first: start.first(problem, first).iterate, problem, first)
        first = replace(first, neighbour=Proposal(jnp.array(False), blank))
    return jax.lax.scan(fit_next, first, (stack(spaces), stack(spaces[:1] + spaces[:-1])), reverse=True)[1]


def _handed_on(ended: Proposal, space: Space, following: Space) -> Proposal:
    """Where one family has ended, as a start for the `following` one."""
    parts = zip(following.priors, space.priors, space.split(ended.start.learned), strict=True)
    learned, are_same = zip(*(prior.same_as(family, h) for prior, family, h in parts), strict=True)
    return Proposal(ended.exists & jnp.array(are_same).all(), ended.start._replace(learned=jnp.concatenate(learned)))


def _by_evidence(names: list[str], fits: _FamilyFit) -> _Average:
    """Bayesian model averaging, from even prior odds. A failed run carries no weight."""
    evidences, converged, numbers = fits.posterior.free_energy, fits.report.converged, jnp.arange(len(names))
    counts = converged | (~converged.any() & (numbers == 0))  # if all failed, the first shows what went wrong
    weights = jnp.where(counts.sum() == 1, counts, jax.nn.softmax(jnp.where(counts, evidences, -jnp.inf)))
    best = jnp.argmax(weights)
    posteriors = take(fits.posterior, jnp.where(counts, numbers, best))
    free_energy = jax.nn.logsumexp(posteriors.free_energy, where=counts) - jnp.log(counts.sum())

    report: Report = take(fits.report, best)
    report = report._replace(trace=report.trace + jax.lax.stop_gradient(free_energy - evidences[best]))
    columns = {"weights": weights, "free_energies": evidences, "converged": converged}
    table = {title: dict(zip(names, column, strict=True)) for title, column in columns.items()}
    errors = fits.errors and large.of_families(fits.errors, evidences, converged)
    return _Average(posteriors, weights, counts, free_energy, report, table, errors)


def with_stand_in(method: EP, problem: Problem, starts: Start) -> tuple[implicit.Solution, StandIn, Space]:
    """A fit for a sampler to build on; the stand-in at its fixed point; and the coordinates that both are in."""
    problem, first = start.from_mode(method, problem, starts)
    problem = problem.compressed()
    solution = _fixed_point(method, SECOND_ATTEMPTS, problem, first)
    return solution, stand_in_at(problem, solution.point), problem.space.site_coordinates()
