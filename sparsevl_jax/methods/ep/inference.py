"""From a problem to its EP posterior, averaged by evidence over priors if omega is learned."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from sparsevl_jax.approximation import Approximation
from sparsevl_jax.methods import implicit, summaries
from sparsevl_jax.methods.ep.search import search
from sparsevl_jax.methods.ep.update import Point, Result, update
from sparsevl_jax.methods.laplace import inference as laplace
from sparsevl_jax.methods.options import EP, Laplace
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.models import LinearModel
from sparsevl_jax.parameters import Space
from sparsevl_jax.quadrature import safe_sqrt

# The priors that omega="learn" averages over, each with the omega that it stands for.
FAMILIES = {"gaussian": 1.0, "omega=2": 2.0, "omega=4": 4.0, "spike-and-slab, dense": 100.0, "spike-and-slab": 100.0}
_DENSE_SLAB = 0.6
_SPARSE_SLAB = 0.2


def _families(problem: Problem) -> Space:
    """The priors to fit, stacked on a new first axis."""
    if not any(block.learns_omega for block in problem.space.blocks):
        return jax.tree.map(lambda leaf: leaf[None], problem.space)
    members = []
    for name, omega in FAMILIES.items():
        blocks = []
        for block in problem.space.blocks:
            one = jnp.ones_like(block.omega)
            if block.learns_omega and name.startswith("omega"):
                block = replace(block, omega=omega * one)
            elif block.learns_omega:
                # n observations can single out about n / 4 weights.
                sparse = jnp.minimum(_SPARSE_SLAB, problem.data.count / (4 * len(one)))
                slab = {"gaussian": one, "spike-and-slab": sparse}.get(name, _DENSE_SLAB)
                block = replace(block, rho=0 * one, omega=one, slab=slab * one)
            blocks.append(block)
        members.append(replace(problem.space, blocks=tuple(blocks)))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)


def _linearisation_point(problem: Problem, starts: Start) -> Start:
    """A nonlinear model is first fitted under Gaussian priors, since EP's steps are not safeguarded."""
    if isinstance(problem.model, LinearModel) and not problem.space.has("positive"):
        return starts if starts.params.ndim == 1 else jax.tree.map(lambda leaf: leaf[0], starts)
    gaussian, starts = jax.lax.stop_gradient((replace(problem, space=problem.space.over_weights("gaussian")), starts))
    mode = laplace.solve(Laplace("gauss-newton", tolerance=1e-2), gaussian, starts).point.z
    return Start(gaussian.space.params(mode), jnp.array(True))


def _inspect(problem: Problem, point: Point, _: Report) -> tuple[Point, Result]:
    target, result = update(problem, point, differentiable=True)
    return jax.tree.map(jnp.subtract, target._replace(floor=jnp.zeros_like(point.floor)), point), result


def infer(method: EP, problem: Problem, starts: Start) -> Inference:
    start, families = _linearisation_point(problem, starts), _families(problem)

    def fit_one(space: Space) -> tuple[Result, Report]:
        return implicit.solve(partial(search, method), _inspect, replace(problem, space=space), start)[2:]

    results, reports = jax.lax.map(fit_one, families)
    evidences = results.free_energy
    # A failed run carries no weight. If all failed, the first is kept to show what went wrong.
    counts = reports.converged | (~reports.converged.any() & (jnp.arange(len(evidences)) == 0))
    weights = jax.nn.softmax(jnp.where(counts, evidences, -jnp.inf))
    best = jnp.argmax(weights)
    results = jax.tree.map(lambda leaf: leaf[jnp.where(counts, jnp.arange(len(counts)), best)], results)
    free_energy = jax.nn.logsumexp(results.free_energy, where=counts) - jnp.log(counts.sum())
    report: Report = jax.tree.map(lambda leaf: leaf[best], reports)
    report = report._replace(trace=report.trace + jax.lax.stop_gradient(free_energy - evidences[best]))

    learned, table = [], {}
    omega = 1 / (weights @ (1 / jnp.array(list(FAMILIES.values()), weights.dtype)[: len(weights)]))
    for block, at in problem.space:
        learned.append((block.scale[0] * jnp.exp(weights @ jnp.log(results.tilted.scale[:, at.start])), omega))
    if len(weights) > 1:
        columns = {"weights": weights, "free_energies": evidences, "converged": reports.converged}
        table = {title: dict(zip(FAMILIES, column, strict=True)) for title, column in columns.items()}
    approximation = _average(problem.space.over_weights("sparse"), results, weights)
    return Inference(approximation, free_energy, weights @ jnp.exp(results.log_precision), learned, table, report)


def _average(space: Space, results: Result, weights: jax.Array) -> Approximation:
    sparse, zero, cavity = space.is_kind("sparse"), summaries.standardised_zero(space), results.tilted
    marginals = jax.vmap(partial(summaries.standardised_marginals, space))
    means, variances = marginals(results.mean, results.covariance, results.variance)

    # A Gaussian prior is its own exact site, so its cavity is the marginal over the prior.
    explained = 1 - variances
    informed = explained > 100 * jnp.finfo(zero.dtype).eps
    gaussian_scores = (means - explained * zero) / jnp.sqrt(jnp.where(informed, explained, 1) * variances)
    scores = jnp.where(sparse, cavity.score, jnp.where(informed, gaussian_scores, 0))
    from_cavity = -results.moments.log_normaliser - cavity.score**2 / 2
    log_ratios = jnp.where(sparse, from_cavity, summaries.savage_dickey(means, variances, zero))
    log_weights = jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1)), -jnp.inf)
    log_odds = jax.nn.logsumexp(log_ratios + log_weights[:, None], axis=0)

    means, variances = (
        jnp.where(sparse, results.moments.mean, means),
        jnp.where(sparse, results.moments.variance, variances),
    )
    mean, prior_sd = weights @ means, space.each(lambda block: block.sd)
    native_mean = space.each(lambda block: block.mean) + prior_sd * mean
    native_sd = prior_sd * safe_sqrt(weights @ (variances + (means - mean) ** 2))
    estimate, sd = space.moments(native_mean, native_sd)
    return Approximation(
        space=space,
        weights=weights,
        centres=results.mean,
        covariances=results.covariance,
        tilted=cavity if space.has("sparse") else None,
        native_mean=native_mean,
        native_sd=native_sd,
        estimate=estimate,
        sd=sd,
        prob_zero=summaries.unless_settled(space, jax.nn.sigmoid(log_odds)),
        p_value=summaries.unless_settled(space, 2 * ndtr(-jnp.abs(weights @ scores))),
    )
