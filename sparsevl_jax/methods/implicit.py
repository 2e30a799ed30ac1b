"""Differentiating a fit at its fixed point, so that memory does not grow with the iterations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.tree import PyTree, flatten, take
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics.gmres import gmres


class Solution(NamedTuple):
    point: PyTree
    unit: PyTree  # a typical change of each element of `point`
    posterior: Any  # has a `free_energy`
    report: Report


Search = Callable[[Problem, Start], Solution]
# Gives the update that would follow `point`, which is zero at a solution, and the posterior there.
Inspect = Callable[[Problem, PyTree, Report], tuple[PyTree, Any]]


def solve(search: Search, inspect: Inspect, problem: Problem, starts: Start) -> Solution:
    """Search from each of `starts` (or the only one) and keep the best converged solution."""
    return _solve(jax.jit(search), inspect, problem, starts)  # its derivative then finds the search traced


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(search: Search, inspect: Inspect, problem: Problem, starts: Start) -> Solution:
    if starts.params.ndim == 1:
        return search(problem, starts)
    solutions = jax.vmap(search, in_axes=(None, 0))(problem, starts)
    score, converged = solutions.posterior.free_energy, solutions.report.converged
    best = jnp.argmax(jnp.where(jnp.isfinite(score) & (converged | ~converged.any()), score, -jnp.inf))
    return take(solutions, best)


@partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(search: Search, inspect: Inspect, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    with own_settings():
        return _differentiate(search, inspect, primals, tangents)


def _differentiate(search: Search, inspect: Inspect, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """By the implicit function theorem. The update u(point, inputs) stays zero, so ∂u/∂point · d point = −∂u/∂inputs.

    That is solved by GMRES, with the point measured in its `unit`.
    """
    (problem, starts), (of_problem, _) = primals, tangents
    if problem.working_set:
        raise TypeError("a fit to a large sparse X has no derivative; give Linear a dense X")
    if not problem.model.allows_hessian:
        raise TypeError(
            "differentiating a fit needs higher derivatives of g, which it does not allow; "
            "with diffrax, pass adjoint=diffrax.DirectAdjoint()"
        )
    solution = _solve(search, inspect, problem, starts)
    point, unflatten = ravel_pytree(solution.point)
    unit = jax.lax.stop_gradient(ravel_pytree(solution.unit)[0])
    leaves, structure = flatten(problem)
    moved = {i: t for i, t in enumerate(jax.tree.leaves(of_problem)) if not isinstance(t, SymbolicZero)}

    def update_and_posterior(changed: dict[int, jax.Array], offset: jax.Array) -> tuple[jax.Array, Any]:
        perturbed = structure.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        update, posterior = inspect(perturbed, unflatten(point + unit * offset), solution.report)
        return ravel_pytree(update)[0] / unit, posterior

    inputs, no_offset = {i: leaves[i] for i in moved}, jnp.zeros_like(point)
    (_, posterior), linear = jax.linearize(update_and_posterior, inputs, no_offset)
    # A search may work on fewer rows than `inspect` does, so a posterior must hold nothing by row.
    chex.assert_trees_all_equal_shapes_and_dtypes(posterior, solution.posterior)
    by_inputs, _ = linear(moved, _linear_zeros(no_offset, next(iter(moved.values()), no_offset)))

    def by_point(offset: jax.Array) -> jax.Array:
        update, _ = linear(_linear_zeros(inputs, offset), offset)
        return update

    if not problem.model.allows_reverse:
        offset = gmres(by_point, -by_inputs)  # a custom solve would insist on a transpose
    else:
        offset = jax.lax.custom_linear_solve(by_point, -by_inputs, gmres, gmres)
    _, of_posterior = linear(moved, offset)
    change = Solution(unflatten(unit * offset), _zeros(solution.unit), of_posterior, _zeros(solution.report))
    return solution._replace(posterior=posterior), change


def without_derivative(function: Callable[..., Any], message: str, *arguments: Any) -> Any:
    """A derivative that is silently zero would be a wrong number."""

    def refuse(*_: Any) -> Any:
        raise TypeError(message)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(refuse)
    return wrapped(*arguments)


def _linear_zeros(like: PyTree, source: jax.Array) -> PyTree:
    """Zeros that formally depend on `source`: jax 0.12 cannot transpose a linear map that is fed constants."""
    zero = jnp.sum(jnp.ravel(source)[:0])
    return jax.tree.map(lambda leaf: jnp.broadcast_to(zero, jnp.shape(leaf)).astype(jnp.result_type(leaf)), like)


def _zeros(tree: PyTree) -> PyTree:
    def zero(leaf: jax.Array) -> Any:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)

    return jax.tree.map(zero, tree)
