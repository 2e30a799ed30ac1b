"""C of Eq. 8: what the energy's curvature has beyond the Gauss-Newton term AᵀA."""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.methods.laplace.equations import Expansion, Point
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.priors import Space
from sparsevl_jax.priors.protocols.definition import FLAT


def is_dense(problem: Problem) -> bool:
    """Whether C is a full matrix. For a likelihood that is not concave, it is only where that costs no more."""
    is_tall = problem.space.layout.size <= problem.data.layout.size
    ties_elements = problem.space.is_grouped or problem.space.is_joint
    return not problem.model.is_linear or ties_elements or (is_tall and not problem.data.is_concave)


def of_priors(space: Space, point: Point) -> jax.Array:
    """The diagonal C of Gauss-Newton."""
    if space.is_standard:
        return jnp.ones_like(point.z)
    return jnp.maximum(space.each(lambda prior, z: prior.stiffness(z), point.z), FLAT)


def of_maps(space: Space, point: Point, local: Expansion) -> jax.Array:
    """The diagonal of C with the second derivatives of the priors' maps, but not those of g."""
    bend = space.each(lambda prior, theta, pull: prior.bend(theta, pull), space.native(point.z), local.pull)
    return space.each(lambda prior, z: prior.stiffness(z), point.z) - bend * space.native_sd**2


def in_full(problem: Problem, point: Point, local: Expansion, diagonal: jax.Array) -> jax.Array:
    """As a matrix, with all that the `diagonal` from `of_maps` leaves out."""
    model: Any = problem.model
    space, data, theta = problem.space, problem.data, problem.space.native(point.z)
    C, rest, in_w = jnp.diag(diagonal), jnp.zeros((len(theta),) * 2, theta.dtype), []
    for prior, at in space:
        if prior.grouping or prior.mixes:
            bend = jax.hessian(lambda theta, prior=prior, at=at: local.pull[at] @ prior.to_params(theta))(theta[at])
            C = C.at[at, at].set(jnp.diag(prior.stiffness(point.z[at])) - prior.pull_back(prior.pull_back(bend).T))
        if prior.is_joint:
            rest = rest.at[at, at].add(-jax.hessian(prior.log_density)(point.z[at]))
    if not model.is_linear:
        score = jax.grad(data.log_likelihood)(local.eta, point.noise)
        in_w.append(model.weighted_hessian(local.w, score, _resolution(space, local)))
    if not data.is_concave:
        parts = data.each(lambda term, h, *its: term.excess(*its, h), point.noise, local.eta, local.jacobian)
        in_w.append(local.jacobian.T @ jnp.concatenate(parts))
    if in_w:
        half = space.by_z(sum(in_w[1:], in_w[0]), theta, local.slope)
        rest -= space.by_z(half.T, theta, local.slope)
    if len(stand_ins := local.A[data.layout.size :]):  # for the curvature that is now exact
        rest -= stand_ins.T @ stand_ins
        # Where they were exact already, the difference is only rounding, and they have more digits than it.
        sizes = jnp.linalg.norm(stand_ins, axis=0)
        rounding = 100 * len(sizes) ** 0.5 * jnp.finfo(sizes.dtype).eps * jnp.outer(sizes, sizes)
        rest = jnp.where(jnp.all(jnp.abs(rest) <= rounding), 0, rest)
    return C + rest


def _resolution(space: Space, local: Expansion) -> jax.Array:
    """A step in each w that is small against its posterior SD, but well above rounding."""
    prior_sd = jnp.abs(local.slope) * space.native_sd
    conditional_sd = prior_sd / jnp.sqrt(1 + local.stiffness * prior_sd**2)
    step = jnp.maximum(0.01 * conditional_sd, 100 * jnp.finfo(local.w.dtype).eps * jnp.abs(local.w))
    return jnp.where(step > 0, step, jnp.finfo(local.w.dtype).eps)
