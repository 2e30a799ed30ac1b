"""Angles. A prior's range cuts the circle somewhere, and that must not be where the posterior has its mass."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.methods.laplace import inference as laplace
from sparsevl_jax.methods.laplace.equations import energy_at, with_prior_at
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem, Start

_GRID = (np.arange(128) + 0.5) * (2 * np.pi / 128) - np.pi


def recentred(problem: Problem, starts: Start, *, is_plain: bool) -> tuple[Problem, Start]:
    """Each angle gets the range of a turn around its circular mean, given the other parameters at their mode.

    One in which g is not periodic keeps the range from -π to π.
    """
    angles = np.flatnonzero(problem.space.where(lambda prior: prior.is_circular))
    if not len(angles):
        return problem, starts
    rough = replace(problem, space=problem.space.mapped(lambda prior: prior.for_start())).for_start()
    rough, first = jax.lax.stop_gradient((rough, starts))
    curvature: Any = "hessian" if problem.curves_in_g_alone else "gauss-newton"
    mode = laplace.as_a_start(
        Laplace(curvature, 100, 1e-2, search="plain" if is_plain else "converged"), rough, first
    ).point
    rough = with_prior_at(rough, mode)
    space, grid = rough.space, _GRID.astype(mode.z.dtype)
    w = space.params(mode.z)

    def centre_of(position: jax.Array) -> tuple[jax.Array, jax.Array]:
        def log_density(angle: jax.Array) -> jax.Array:
            z = mode.z.at[position].set(space.standardise(w.at[position].set(angle))[position])
            return energy_at(rough, z, mode.noise) - jnp.log(space.slope(space.native(z))[position])

        def output(angle: Any) -> jax.Array:
            return rough.data.where_observed(rough.model(w.at[position].set(angle)))

        weights = jax.nn.softmax(jnp.nan_to_num(jax.lax.map(log_density, grid), nan=-jnp.inf))
        mean = jnp.arctan2(weights @ jnp.sin(grid), weights @ jnp.cos(grid))
        here, turned, across = jax.lax.map(output, mean - jnp.sign(mean) * jnp.array([0, 2 * np.pi, 2], w.dtype))
        is_periodic = jnp.linalg.norm(turned - here) <= 1e-3 * jnp.linalg.norm(across - here)
        return jnp.where(is_periodic, mean, 0), is_periodic

    found, is_periodic = jax.lax.map(centre_of, angles)
    centres = jnp.zeros_like(w).at[angles].set(found)
    turned = problem.space.mapped(lambda prior, at: prior.around(centres[at]), space.layout.slices)
    params = starts.params.at[..., angles].set(jnp.where(is_periodic, found, starts.params[..., angles]))
    return replace(problem, space=turned), replace(starts, params=params)
