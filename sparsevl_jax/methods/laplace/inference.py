"""From a problem to its variational-Laplace posterior."""

from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp

from sparsevl_jax._core import memory
from sparsevl_jax._core.status import Status
from sparsevl_jax.methods import implicit, summaries
from sparsevl_jax.methods.laplace import energy, finish, paper
from sparsevl_jax.methods.laplace.energy import Point, Result, with_prior_at
from sparsevl_jax.methods.laplace.search import search
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics.linalg import factorise
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.posterior.approximation import Approximation, Marginals


def solve(method: Laplace, problem: Problem, starts: Start) -> implicit.Solution:
    if method.search == "paper":
        return implicit.solve(partial(paper.search, method), _refuse, problem, starts)
    return implicit.solve(partial(search, method), partial(_inspect, method), problem, starts)


def _refuse(*_: object) -> NoReturn:
    raise TypeError('the paper\'s search stops short of a fixed point, so it has no derivative; use search="converged"')


def _inspect(method: Laplace, problem: Problem, point: Point, report: Report) -> tuple[Point, Result]:
    problem = with_prior_at(problem, point)
    local = energy.expand(problem, point)
    C = jnp.ones_like(point.z)
    if finish.is_dense(problem, method.curvature == "hessian"):
        C = jnp.where(report.status == Status.CONVERGED, energy.full_curvature(problem, point, local), jnp.diag(C))
    elif method.curvature == "hessian":
        C = jnp.where(report.status == Status.CONVERGED, local.diagonal, C)
    return energy.assess(problem, point, local, factorise(local.A, C, differentiable=True), C)


def infer(method: Laplace, problem: Problem, starts: Start) -> Inference:
    problem.require_density("Laplace")
    n, p = problem.data.layout.size, problem.space.layout.size
    if finish.is_dense(problem, method.curvature == "hessian" and method.search != "paper") and p > n:
        advice = 'Use Laplace(curvature="gauss-newton") or Linear(X), which form no such matrix.'
        memory.require(12 * p * starts.nbytes, f"{problem.description}, with its {p:,} × {p:,} Hessian,", advice)
    problem.require_memory(6, starts)

    _, _, (point, covariance, free_energy, _), report = solve(method, problem, starts)
    space = with_prior_at(problem, point).space
    mean, variance = summaries.standardised_marginals(space, point.z, covariance, covariance.variances())
    native_mean, native_sd = space.native(point.z), space.native_sd * safe_sqrt(variance)
    log_odds = summaries.savage_dickey(mean, variance, space.each(lambda prior: prior.standardised_zero()))
    marginals = Marginals(
        native_mean=native_mean,
        native_sd=native_sd,
        estimate=space.params(point.z),
        sd=space.each(lambda prior, *native: prior.moments(*native)[1], native_mean, native_sd),
        prob_zero=summaries.unless_settled(space, jax.nn.sigmoid(log_odds)),
        testable=space.is_testable(),
    )
    approximation = Approximation(
        space=space,
        weights=jnp.ones(1, mean.dtype),
        centres=point.z[None],
        covariances=jax.tree.map(lambda leaf: leaf[None], covariance),
        tilted=(None,) * len(space.priors),
        marginals=marginals,
    )
    learned = [prior.hyperparameters() for prior in space.priors]
    return Inference(approximation, free_energy, point.noise[None], learned, {}, report)
