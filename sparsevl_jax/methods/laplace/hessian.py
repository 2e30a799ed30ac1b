"""C of Eq. 8: what the energy's curvature has beyond the Gauss-Newton term AᵀA."""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.methods.laplace.equations import Expansion, Point
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.priors import Prior, Space
from sparsevl_jax.priors.protocols.definition import FLAT


def is_dense(problem: Problem) -> bool:
    """Whether C is a full matrix. For a likelihood that is not concave, it is only where that costs no more."""
    is_tall = problem.space.layout.size <= problem.data.layout.size
    ties_elements = problem.space.is_grouped or problem.space.is_joint
    return not problem.has_linear_predictor or ties_elements or (is_tall and not problem.data.is_concave)


def of_priors(space: Space, point: Point) -> jax.Array:
    """The diagonal C of Gauss-Newton: the curvature of the log prior in z."""
    if space.is_standard:
        return jnp.ones_like(point.z)
    return jnp.maximum(space.each(lambda prior, z: prior.curvature(z), point.z), FLAT)


def of_maps(space: Space, point: Point, local: Expansion) -> jax.Array:
    """The diagonal of C without g's own second derivatives: the prior's curvature, less gradient · d²w / dz²."""
    of_map = space.each(lambda prior, *its: prior.map_curvature(*its), space.native(point.z), local.gradient)
    return space.each(lambda prior, z: prior.curvature(z), point.z) - of_map * space.native_sd**2


def in_full(problem: Problem, point: Point, local: Expansion, diagonal: jax.Array) -> jax.Array:
    """As a matrix, with all that the `diagonal` from `of_maps` leaves out."""
    space, theta = problem.space, problem.space.native(point.z)
    C, rest = jnp.diag(diagonal), jnp.zeros((len(theta),) * 2, theta.dtype)
    for prior, at in space:
        if prior.grouping or prior.mixes:
            C = C.at[at, at].set(_of_mixing_map(prior, point.z[at], theta[at], local.gradient[at]))
        if prior.is_joint:
            rest = rest.at[at, at].add(-jax.hessian(prior.log_density)(point.z[at]))
    if terms := _of_likelihood(problem, point, local):
        half = space.by_z(sum(terms[1:], terms[0]), theta, local.slope)
        rest -= space.by_z(half.T, theta, local.slope)
    if len(added_rows := local.A[problem.data.layout.size :]):
        rest = _without_rows(rest, added_rows)
    return C + rest


def _of_mixing_map(prior: Prior, z: jax.Array, theta: jax.Array, gradient: jax.Array) -> jax.Array:
    """What `of_maps` gives, as a block, for a map in which each w depends on several θ."""
    in_theta = jax.hessian(lambda theta: gradient @ prior.to_params(theta))(theta)
    return jnp.diag(prior.curvature(z)) - prior.pull_back(prior.pull_back(in_theta).T)


def _of_likelihood(problem: Problem, point: Point, local: Expansion) -> list[jax.Array]:
    """The terms of the log likelihood's Hessian in w that Gauss-Newton leaves out.

    One is Σᵢ (∂ ln p / ∂etaᵢ) ∇²etaᵢ, from g. The other is what the rows miss of a likelihood that is not concave.
    """
    model: Any = problem.model
    data, terms = problem.data, []
    if not model.is_linear and not data.integral:
        score = jax.grad(data.log_likelihood)(local.eta, point.noise)
        terms.append(model.weighted_hessian(local.w, score, _finite_difference(problem.space, local)))
    if not data.is_concave:
        parts = data.each(lambda term, h, *its: term.excess(*its, h), point.noise, local.eta, local.jacobian)
        terms.append(local.jacobian.T @ jnp.concatenate(parts))
    return terms


def _without_rows(exact: jax.Array, rows: jax.Array) -> jax.Array:
    """`exact` − RᵀR, where A has rows R that approximate that curvature already.

    If they were exact, the difference is only rounding, and they have more digits than it. Then it counts as zero.
    """
    difference, sizes = exact - rows.T @ rows, jnp.linalg.norm(rows, axis=0)
    rounding = 100 * len(sizes) ** 0.5 * jnp.finfo(sizes.dtype).eps * jnp.outer(sizes, sizes)
    return jnp.where(jnp.all(jnp.abs(difference) <= rounding), 0, difference)


def _finite_difference(space: Space, local: Expansion) -> jax.Array:
    """A step in each w that is small against its posterior SD, but well above rounding."""
    prior_sd = jnp.abs(local.slope) * space.native_sd
    conditional_sd = prior_sd / jnp.sqrt(1 + local.information * prior_sd**2)
    step = jnp.maximum(0.01 * conditional_sd, 100 * jnp.finfo(local.w.dtype).eps * jnp.abs(local.w))
    return jnp.where(step > 0, step, jnp.finfo(local.w.dtype).eps)
