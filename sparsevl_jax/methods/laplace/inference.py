"""From a problem to its variational-Laplace posterior."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, cast

import jax
import jax.numpy as jnp

from sparsevl_jax._core import memory
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import concatenate, take
from sparsevl_jax.methods import attempts, implicit, large, summaries
from sparsevl_jax.methods.attempts import Attempt, Proposal, SecondAttempt, with_second_attempts
from sparsevl_jax.methods.laplace import equations, hessian, paper, saddles, start, windows
from sparsevl_jax.methods.laplace.equations import Curvature, Expansion, LaplacePosterior, Point, with_prior_at
from sparsevl_jax.methods.laplace.search import search
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics import working_set
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.posterior.approximation import Approximation, Marginals
from sparsevl_jax.posterior.stand_in import FoldedStandIn
from sparsevl_jax.priors import Space

SECOND_ATTEMPTS = (saddles.OFF_PLATEAU, saddles.OFF_SADDLE, windows.GROWING_WINDOWS)


def as_a_start(method: Laplace, problem: Problem, starts: Start) -> LaplacePosterior:
    """For another method to set out from."""
    return _solve(method, problem, starts, () if method.is_plain else SECOND_ATTEMPTS).posterior


def _solve(
    method: Laplace, problem: Problem, starts: Start, second_attempts: Sequence[SecondAttempt]
) -> implicit.Solution:
    """The best mode that is found from `starts`, with the derivative of a fixed point."""
    if method.search == "paper":
        return implicit.solve(partial(paper.search, method), _refuse, problem, starts)

    def from_one_start(problem: Problem, given: Start) -> implicit.Solution:
        problem = problem.compressed()
        find = problem.in_turn(partial(_find_mode, method, second_attempts))
        return find(problem, start.first(problem, given), given.given)

    return implicit.solve(from_one_start, partial(_inspect, method), problem, starts)


def _find_mode(
    method: Laplace,
    second_attempts: Sequence[SecondAttempt],
    problem: Problem,
    first: start.LaplaceStart,
    was_given: jax.Array,
) -> implicit.Solution:
    """The search and its second attempts. With sparse priors they run twice, the first time under relaxed ones."""
    choose = attempts.latest
    if windows.GROWING_WINDOWS in second_attempts and windows.GROWING_WINDOWS.applies_to(problem):
        first, choose = (
            first._replace(window=windows.whole(problem, first, was_given)),
            partial(windows.choose, problem),
        )

    def search_from(proposal: Proposal) -> Attempt:
        if problem.space.is_sparse:
            proposal = start.in_sparse_coordinates(problem, proposal, method.tolerance)
        return search(method, problem, proposal)

    then = start.after_relaxed_search if problem.space.is_sparse else None
    return with_second_attempts(search_from, second_attempts, choose, problem, attempts.at(first), then).solution


def _refuse(*_: object) -> NoReturn:
    raise TypeError('the paper\'s search stops short of a fixed point, so it has no derivative; use search="converged"')


def _inspect(method: Laplace, problem: Problem, point: Point, report: Report) -> tuple[Point, LaplacePosterior]:
    evaluation = _as_reported(method, problem, point, report)
    return evaluation.update, evaluation.posterior


def _as_reported(method: Laplace, problem: Problem, point: Point, report: Report) -> equations.Evaluation:
    """Eq. 8 to 10 under the curvature with which the search has ended."""
    problem = with_prior_at(problem, point)

    def curvature_of(local: Expansion) -> Curvature:
        C = hessian.of_priors(problem.space, point)
        if method.has_full_hessian:
            exact = hessian.of_maps(problem.space, point, local)
            if hessian.is_dense(problem):
                exact, C = hessian.in_full(problem, point, local, exact), jnp.diag(C)
            C = jnp.where(report.status == Status.CONVERGED, exact, C)
        return Curvature(working_set.factorise(local.A, C), C)

    return equations.evaluate(problem, point, curvature_of)


def infer(method: Laplace, problem: Problem, starts: Start, *second_attempts: SecondAttempt) -> Inference:
    """The Gaussian at the best mode that is found, and what is reported of it."""
    _check(method, problem, starts)
    solution = _solve(method, problem, starts, second_attempts)
    posterior, report = solution.posterior, solution.report
    point, space = posterior.point, with_prior_at(problem, posterior.point).space
    if problem.data.integral and len(point.noise):
        posterior = _over_noise(problem.data.integral, space, posterior, method.has_full_hessian)
    approximation, log_copies = of_gaussian(space, point.z, posterior.covariance)
    free_energy = posterior.free_energy + log_copies
    if not space.is_sparse and not space.learned_size:  # no other fit can be reduced to a prior of another kind
        stand_in = FoldedStandIn.under_standard_prior(point.z, posterior.free_energy, posterior.log_det)
        approximation = replace(approximation, stand_in=stand_in)

    added = jax.lax.stop_gradient(posterior.free_energy - solution.posterior.free_energy + log_copies)
    report = report._replace(trace=report.trace + jnp.nan_to_num(added))
    learned = [prior.hyperparameters() for prior in space.priors]
    inference = Inference(approximation, free_energy, point.noise[None], learned, {}, report)
    if not problem.working_set:
        return inference
    last = _as_reported(method, problem, point, report)
    return large.judged(inference, working_set.errors(last.local.A, last.curvature.C))


def _check(method: Laplace, problem: Problem, starts: Start) -> None:
    problem.require_density("Laplace")
    if not method.has_full_hessian:
        problem.require_curvature("Gauss-Newton")
    n, p = problem.data.layout.size, problem.space.layout.size
    if method.has_full_hessian and hessian.is_dense(problem) and p > n:
        advice = 'Use Laplace(curvature="gauss-newton") or, without groups, Linear(X), which form no such matrix.'
        memory.require(12 * p * starts.nbytes, f"{problem.description}, with its {p:,} × {p:,} Hessian,", advice)
    problem.require_memory(6, starts)


def _over_noise(term: Any, space: Space, posterior: LaplacePosterior, is_exact: bool) -> LaplacePosterior:
    """A filter's observation noise trades off against its parameters, so Eq. 8 would be too narrow at a fixed noise.

    With the noise integrated out, the precision is the Schur complement Σ⁻¹ − SᵀS, where the rows S are shared with it.
    """
    point, root = posterior.point, posterior.covariance.root
    rows = term.shared_with_noise(space.params(point.z), point.noise, is_exact)
    shared, identity = space.by_z(rows, space.native(point.z)) @ root, jnp.eye(len(root), dtype=root.dtype)
    widening = inverse_cholesky(identity - shared.T @ shared)
    # Without a joint mode, as where the noise is at its floor, there is nothing to integrate around.
    widening = jnp.where(jnp.isfinite(widening).all(), widening, identity)
    gain = jnp.log(widening.diagonal()).sum()
    covariance = Covariance(root @ widening, None)
    return LaplacePosterior(point, covariance, posterior.free_energy + gain, posterior.log_det - 2 * gain)


def of_gaussian(space: Space, z: jax.Array, covariance: Covariance) -> tuple[Approximation, Any]:
    """What is reported of N(z, covariance), and what the free energy gains from modes that mirror this one."""
    variances = covariance.variances(of_sparse_mode=space.is_sparse)
    mean, variance = summaries.standardised_marginals(space, z, covariance, variances)
    native_mean, native_sd = space.native(z), space.native_sd * safe_sqrt(variance)
    parts, log_copies = [], 0 * z[0]
    for prior, at in space:
        copies = prior.log_copies(mean[at], variance[at])
        log_copies += jnp.sum(copies, dtype=z.dtype)
        if prior.grouping:
            blocks = summaries.blocks_of(covariance, at)
            sd = cast(Any, prior).joint_sd(z[at], variance[at], blocks)
            parts.append((sd, summaries.joint_savage_dickey(prior.grouping, z[at], blocks)))
        else:
            log_odds = summaries.savage_dickey(mean[at], variance[at], prior)
            _, sd = summaries.moments(prior, at, z, covariance, (native_mean[at], native_sd[at]))
            parts.append((sd, log_odds - copies))
    sd, log_odds = concatenate(parts)
    prob_zero = summaries.unless_settled(space, jax.nn.sigmoid(log_odds))
    marginals = Marginals(native_mean, native_sd, space.params(z), sd, prob_zero, space.is_testable())
    weights, tilted = jnp.ones(1, z.dtype), (None,) * len(space.priors)
    return Approximation(space, weights, z[None], take(covariance, None), tilted, marginals), log_copies
