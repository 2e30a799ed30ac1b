"""From a problem to its variational-Laplace posterior."""

from functools import partial

import jax
import jax.numpy as jnp

from sparsevl_jax.approximation import Approximation
from sparsevl_jax.methods import implicit, summaries
from sparsevl_jax.methods.laplace import curvature, energy
from sparsevl_jax.methods.laplace.energy import Point, Result
from sparsevl_jax.methods.laplace.search import search
from sparsevl_jax.methods.laplace.state import with_prior_at
from sparsevl_jax.methods.linalg import factorise
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.quadrature import safe_sqrt
from sparsevl_jax.status import Status


def solve(method: Laplace, problem: Problem, starts: Start) -> implicit.Solution:
    return implicit.solve(partial(search, method), partial(_inspect, method), problem, starts)


def _inspect(method: Laplace, problem: Problem, point: Point, report: Report) -> tuple[Point, Result]:
    problem = with_prior_at(problem, point)
    local = energy.expand(problem, point)
    C = jnp.ones_like(point.z)
    if curvature.is_dense(problem, method.curvature == "hessian"):
        C = jnp.where(report.status == Status.CONVERGED, energy.full_curvature(problem, point, local), jnp.diag(C))
    elif method.curvature == "hessian":
        C = jnp.where(report.status == Status.CONVERGED, local.diagonal, C)
    return energy.assess(problem, point, local, factorise(local.A, C, differentiable=True), C)


def infer(method: Laplace, problem: Problem, starts: Start) -> Inference:
    _, _, (point, covariance, free_energy), report = solve(method, problem, starts)
    space = with_prior_at(problem, point).space
    mean, variance = summaries.standardised_marginals(space, point.z, covariance, covariance.variances())
    native_mean, native_sd = space.native(point.z), space.each(lambda block: block.sd) * safe_sqrt(variance)
    log_odds = summaries.savage_dickey(mean, variance, summaries.standardised_zero(space))
    approximation = Approximation(
        space=space,
        weights=jnp.ones(1, mean.dtype),
        centres=point.z[None],
        covariances=jax.tree.map(lambda leaf: leaf[None], covariance),
        tilted=None,
        native_mean=native_mean,
        native_sd=native_sd,
        estimate=space.params(point.z),
        sd=space.moments(native_mean, native_sd)[1],
        prob_zero=summaries.unless_settled(space, jax.nn.sigmoid(log_odds)),
        p_value=None,
    )
    learned = [(block.scale[0], block.omega[0]) for block in space.blocks]
    return Inference(approximation, free_energy, jnp.exp(point.log_precision), learned, {}, report)
