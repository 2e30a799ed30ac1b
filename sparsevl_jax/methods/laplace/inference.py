"""From a problem to its variational-Laplace posterior."""

from functools import partial
from typing import Any, NoReturn, cast

import jax
import jax.numpy as jnp

from sparsevl_jax._core import memory
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import concatenate, take
from sparsevl_jax.methods import implicit, large, summaries
from sparsevl_jax.methods.laplace import equations, hessian, paper
from sparsevl_jax.methods.laplace.equations import Curvature, Expansion, Point, Result, with_prior_at
from sparsevl_jax.methods.laplace.search import search
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics import working_set
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.posterior.approximation import Approximation, Marginals
from sparsevl_jax.priors import Space


def solve(method: Laplace, problem: Problem, starts: Start) -> implicit.Solution:
    if method.search == "paper":
        return implicit.solve(partial(paper.search, method), _refuse, problem, starts)
    return implicit.solve(partial(search, method), partial(_inspect, method), problem, starts)


def _refuse(*_: object) -> NoReturn:
    raise TypeError('the paper\'s search stops short of a fixed point, so it has no derivative; use search="converged"')


def _inspect(method: Laplace, problem: Problem, point: Point, report: Report) -> tuple[Point, Result]:
    return _as_reported(method, problem, point, report)[2:]


def _as_reported(method: Laplace, problem: Problem, point: Point, report: Report) -> equations.Evaluation:
    problem = with_prior_at(problem, point)

    def curvature_of(local: Expansion) -> Curvature:
        C = hessian.of_priors(problem.space, point)
        if method.sees_g_bend:
            exact = hessian.of_maps(problem.space, point, local)
            if hessian.is_dense(problem):
                exact, C = hessian.in_full(problem, point, local, exact), jnp.diag(C)
            C = jnp.where(report.status == Status.CONVERGED, exact, C)
        return Curvature(working_set.factorise(local.A, C), C)

    return equations.evaluate(problem, point, curvature_of)


def infer(method: Laplace, problem: Problem, starts: Start) -> Inference:
    problem.require_density("Laplace")
    if not method.sees_g_bend:
        problem.require_bend("Gauss-Newton")
    n, p = problem.data.layout.size, problem.space.layout.size
    if method.sees_g_bend and hessian.is_dense(problem) and p > n:
        advice = 'Use Laplace(curvature="gauss-newton") or, without groups, Linear(X), which form no such matrix.'
        memory.require(12 * p * starts.nbytes, f"{problem.description}, with its {p:,} × {p:,} Hessian,", advice)
    problem.require_memory(6, starts)

    _, _, (point, covariance, free_energy), report = solve(method, problem, starts)
    space = with_prior_at(problem, point).space
    if problem.data.filtered and len(point.noise):
        covariance, gain = _over_noise(problem.data.filtered, space, point, covariance, method.sees_g_bend)
        free_energy, report = free_energy + gain, report._replace(trace=report.trace + jax.lax.stop_gradient(gain))
    approximation, log_copies = of_gaussian(space, point.z, covariance)
    report = report._replace(trace=report.trace + jax.lax.stop_gradient(log_copies))
    learned = [prior.hyperparameters() for prior in space.priors]
    inference = Inference(approximation, free_energy + log_copies, point.noise[None], learned, {}, report)
    if not problem.working_set:
        return inference
    last = _as_reported(method, problem, point, report)
    return large.judged(inference, working_set.errors(last.local.A, last.curvature.C))


def _over_noise(
    term: Any, space: Space, point: Point, covariance: Covariance, is_exact: bool
) -> tuple[Covariance, jax.Array]:
    """A filter's observation noise trades off against its parameters, so Eq. 8 would be too narrow at a fixed noise."""
    rows = term.shared_with_noise(space.params(point.z), point.noise, is_exact)
    shared = space.by_z(rows, space.native(point.z)) @ covariance.root
    widening = inverse_cholesky(jnp.eye(len(point.z), dtype=shared.dtype) - shared.T @ shared)
    # Without a joint mode, as where the noise is at its floor, there is nothing to integrate around.
    widening = jnp.where(jnp.isfinite(widening).all(), widening, jnp.eye(len(point.z), dtype=shared.dtype))
    return Covariance(covariance.root @ widening, None), jnp.log(widening.diagonal()).sum()


def of_gaussian(space: Space, z: jax.Array, covariance: Covariance) -> tuple[Approximation, Any]:
    """What is reported of N(z, covariance), and what the free energy gains from modes that mirror this one."""
    variances = covariance.variances(of_sparse_mode=space.is_sparse)
    mean, variance = summaries.standardised_marginals(space, z, covariance, variances)
    native_mean, native_sd = space.native(z), space.native_sd * safe_sqrt(variance)
    parts, log_copies = [], 0 * z[0]
    for prior, at in space:
        copies = prior.log_copies(mean[at], variance[at])
        log_copies += jnp.sum(copies)
        if prior.grouping:
            blocks = summaries.blocks_of(covariance, at)
            sd = cast(Any, prior).joint_sd(z[at], variance[at], blocks)
            parts.append((sd, summaries.joint_savage_dickey(prior.grouping, z[at], blocks)))
        else:
            log_odds = summaries.savage_dickey(mean[at], variance[at], prior)
            moments = summaries.moments(prior, at, z, covariance, (native_mean[at], native_sd[at]))
            parts.append((moments[1], log_odds - copies))
    sd, log_odds = concatenate(parts)
    prob_zero = summaries.unless_settled(space, jax.nn.sigmoid(log_odds))
    marginals = Marginals(native_mean, native_sd, space.params(z), sd, prob_zero, space.is_testable())
    weights, tilted = jnp.ones(1, z.dtype), (None,) * len(space.priors)
    return Approximation(space, weights, z[None], take(covariance, None), tilted, marginals), log_copies
