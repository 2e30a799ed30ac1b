"""`fit_group`: check the inputs, search, and report the population and each subject."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import memory
from sparsevl_jax._core.execution import is_tracing, program
from sparsevl_jax._core.status import Status, warn
from sparsevl_jax._core.tree import PyTree, take
from sparsevl_jax.groups import lists
from sparsevl_jax.groups.covariates import as_covariates
from sparsevl_jax.groups.hyperprior import Hyperprior
from sparsevl_jax.groups.result import GroupPosterior
from sparsevl_jax.groups.search import Outcome, each_subject, mean_over, search
from sparsevl_jax.groups.subjects import Subjects
from sparsevl_jax.likelihoods import GaussianNoise
from sparsevl_jax.methods import diagnostics, verdicts
from sparsevl_jax.methods.dispatch import as_posterior
from sparsevl_jax.methods.implicit import without_derivative
from sparsevl_jax.methods.laplace.inference import of_gaussian
from sparsevl_jax.methods.options import EP, Laplace, Method, check_method
from sparsevl_jax.methods.problem import Inference, Problem
from sparsevl_jax.methods.running import running
from sparsevl_jax.models import Linear
from sparsevl_jax.models.signature import Signature
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.posterior.approximation import Approximation
from sparsevl_jax.priors.space import Space, layout_of


def fit_group(
    g: Callable[..., PyTree],
    y: PyTree,
    prior: PyTree,
    *,
    args: tuple[Any, ...] = (),
    likelihood: PyTree = GaussianNoise(),
    method: Method = EP(),
    covariates: Any = None,
) -> GroupPosterior:
    """Fit many subjects, whose native parameters come from one Gaussian population. It works under `jit` and `vmap`.

    Args:
        g: the model of one subject, as for `fit`.
        y, args: with the subjects on the first axis of each array, and NaN in y for trials that a subject lacks. A list
            with an entry for each subject may stand in for any array; shorter entries are padded at their ends.
        prior: that of the population mean. Under a sparse one, a weight is zero in all subjects or in none.
        likelihood: what it learns, such as the noise, is the same for all subjects.
        method: `EP()` integrates over each subject's parameters; `Laplace()` expands around their mode.
        covariates: a dict or DataFrame with a value for each subject. Each column shifts the mean of every parameter.

    Examples:
        >>> y = np.linspace(1, 3, 8)[:, None] + np.array([-0.1, 0.0, 0.1])  # eight subjects
        >>> group = svl.fit_group(svl.Linear(np.ones((3, 1))), y, svl.GaussianPrior(1, scale=10.0))
        >>> print(f"{group.mean[0]:.1f}")
        2.0
    """
    check_method(method)
    if not isinstance(method, EP | Laplace) or method.search != "converged":
        raise ValueError(f"fit_group takes method=EP() or Laplace(), not {method!r}")
    subjects = Subjects.of(g, y, prior, args, likelihood)
    columns, size = as_covariates(covariates, subjects.count), layout_of(prior).size
    lists.check_labels(subjects.count, y=y, args=tuple(args), covariates=covariates)
    needed = 8 * size**2 * (12 * subjects.count + 4 * (len(columns) + 1) ** 2)
    memory.require(needed, f"a fit of {size:,} parameters in {subjects.count:,} subjects", "Use fewer parameters.")
    if is_tracing():
        result = _fit(subjects, list(columns.values()), method)[0]
    else:
        with running("fit_group", subjects.first.work, True, False) as watch:
            watched = replace(subjects, first=replace(subjects.first, watch=watch))
            result, undefined = _fit(watched, list(columns.values()), method)
            where = np.flatnonzero(undefined)
        diagnostics.check_independent(result.subjects._diagnostics)
        if not result.status.is_converged():
            warn(f"fit_group: {result.status}" + (f" (for {lists.listing(where)})" if len(where) else ""))
    names = g.names(layout_of(prior)) if isinstance(g, Linear) else None
    first = jax.tree.map(
        lambda node: node[0] if lists.is_list(node) else np.empty(np.shape(node)[1:], bool),
        tuple(args),
        is_leaf=lists.is_list,
    )
    return replace(
        result,
        subjects=replace(result.subjects, _names=names, _signature=Signature.of(g, first)),
        _covariates=tuple(columns),
    )


@program
def _fit(subjects: Subjects, covariates: list[jax.Array], method: Any) -> tuple[GroupPosterior, jax.Array]:
    """Also the subjects for whom g is not finite."""
    message = "fit_group has no derivative; differentiate fit, under a prior made of the population that it has found"
    return without_derivative(partial(_infer, method=method), message, subjects, covariates)


def _infer(subjects: Subjects, covariates: list[jax.Array], method: Any) -> tuple[GroupPosterior, jax.Array]:
    count, dtype = subjects.count, subjects.first.dtype
    values = subjects.first.model.outputs.size * layout_of(subjects.first.prior).size

    def stated(subject: jax.Array) -> tuple[Space, jax.Array]:
        problem = subjects.at(subject).problem()[0]
        return problem.space, problem.data.count

    spaces, trials = each_subject(stated, count, values)
    present = trials > 0  # a subject without data changes nothing for the others
    # Only the reference of a learned scale differs between subjects.
    hyperprior = Hyperprior.of(jax.tree.map(lambda leaf: leaf[0] + mean_over(present, leaf - leaf[0]), spaces))
    table = jnp.stack([jnp.ones(count, dtype), *(column.astype(dtype) for column in covariates)], axis=1)
    centred = table - mean_over(present, table)
    units = jnp.sqrt(mean_over(present, centred**2)).at[0].set(1)
    design = (centred / units).at[:, 0].set(1)
    valid = jnp.isfinite(design).all()

    def problem_of(subject: jax.Array) -> Problem:
        return replace(subjects.at(subject).problem()[0], space=hyperprior.space)

    outcome, report = search(method, problem_of, hyperprior, design, trials)

    def posterior_of(subject: jax.Array) -> Posterior:
        inputs = subjects.at(subject)
        approximation, free_energy = _of_subject(hyperprior, outcome, subject)
        learned: list[Any] = [{}] * len(hyperprior.space.priors)
        own = report._replace(trace=free_energy[None])
        inference = Inference(approximation, free_energy, outcome.state.noise[None], learned, {}, own)
        problem, (_, _, is_valid) = problem_of(subject), inputs.problem()
        verdict = verdicts.of(None, problem, inference, valid & is_valid)
        return as_posterior(inputs, problem, inference, verdict, "hierarchical")

    posteriors = each_subject(posterior_of, count, values)
    is_own = (posteriors._status == Status.INVALID_INPUT) | (posteriors._status == Status.UNVERIFIED)
    status = jnp.where(is_own, posteriors._status, report.status).max()
    failed, space, found = (
        (status == Status.NOT_FINITE) | (status == Status.INVALID_INPUT),
        hyperprior.space,
        outcome.findings,
    )
    scale, centre = space.native_sd / units[:, None], space.native(jnp.zeros_like(hyperprior.share))
    coefficients = (scale * outcome.population.coefficients).at[0].add(centre)
    zero = space.each(lambda prior: prior.standardised_zero())
    means, freedom = outcome.population.coefficients, present.sum(dtype=dtype) - design.shape[1]
    scores = found.scores.at[0].add(-zero * found.roots[0])
    p_values = jax.lax.betainc(jnp.full_like(means, freedom / 2), 0.5 + 0 * means, freedom / (freedom + scores**2))
    testable = jnp.broadcast_to(space.native_sd > 0, means.shape).at[0].set(space.is_testable())
    numbers = {
        "coefficients": coefficients,
        "sds": scale * jnp.sqrt(found.variances),
        "p_values": jnp.where(testable, p_values, jnp.nan),
        "freedom": freedom,
        "typical": space.to_params(coefficients[0]),
        "between": space.native_sd * jnp.sqrt(outcome.state.beliefs.variance),
    }
    if any(hyperprior.is_sparse):
        numbers["inclusion"] = posteriors._marginals.inclusion[0]
    numbers, free_energy = jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), (numbers, found.free_energy))
    result = GroupPosterior(free_energy, report.iterations, posteriors, status, numbers, type(method).__name__)
    return result, ~jnp.isfinite(outcome.stand_ins.value)


def _of_subject(hyperprior: Hyperprior, outcome: Outcome, subject: jax.Array) -> tuple[Approximation, jax.Array]:
    """The subject's posterior and evidence, under the prior that the other subjects give."""
    cavity, own, x = take((outcome.state.cavities, outcome.stand_ins, outcome.population.x), subject)
    precision = cavity.root @ cavity.root.T
    root, sd = inverse_cholesky(own.precision + precision), jnp.linalg.norm(inverse_cholesky(precision), axis=1)
    gap = x - own.mode
    log_joint = own.value + gap @ (own.slope - own.precision @ gap / 2) + cavity.log_density(x)
    free_energy = log_joint + jnp.sum(jnp.log(root.diagonal() * cavity.root.diagonal()))

    def moved(prior: Any, at: slice) -> Any:
        return prior._replace(
            native_mean=prior.native_mean + prior.native_sd * cavity.mean[at], native_sd=prior.native_sd * sd[at]
        )

    space = hyperprior.space.mapped(moved, hyperprior.space.layout.slices)
    approximation = of_gaussian(space, (x - cavity.mean) / sd, Covariance(root / sd[:, None], None))[0]
    if any(hyperprior.is_sparse):
        sparse, marginals = jnp.asarray(hyperprior.sparse), approximation.marginals
        inclusion = jnp.where(sparse & (space.native_sd == 0), 0, outcome.state.beliefs.inclusion)
        prob_zero = jnp.where(sparse, 1 - inclusion, marginals.prob_zero)
        marginals = marginals._replace(inclusion=inclusion, spiked=sparse, prob_zero=prob_zero)
        approximation = replace(approximation, marginals=marginals)
    return approximation, free_energy
