"""The reference scale s₀, on which the prior of a learned scale is centred."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import concatenate
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.projection import Residuals
from sparsevl_jax.numerics.special import divide_or_zero

# Of a column's square, over the median column's. One in larger units would else set a scale that zeroes all the rest.
_MOST_POWER = 100.0


def with_reference_scales(problem: Problem, w: jax.Array) -> Problem:
    """Weights of SD s₀ would alone explain the spread of y near `w`: s₀² Σⱼ ‖aⱼ‖² = n.

    The columns aⱼ of the Jacobian are in SDs of y, and apart from what the parameters without a learned scale explain.
    So an intercept centres them.
    """
    space, data = problem.space, problem.data
    learns = space.where(lambda prior: prior.learns_scale)
    if not learns.any():
        return problem
    eta, jacobian = problem.linearise(w)
    rows = concatenate([term.relative_rows(eta[at], jacobian[at]) for term, at in data])
    copies = jnp.concatenate([term.row_copies + jnp.zeros_like(eta[at]) for term, at in data])
    if data.has_log_densities:
        rows += _score_rows(problem, w, jacobian)
    covariates = np.flatnonzero(~learns & (data.integral is None))  # a filter's rows only hold the columns' lengths
    is_free = space.each(lambda prior: ~prior.is_fixed())
    squares, shares = rows**2, Residuals.of(rows, covariates, is_free).shares
    powers = squares.sum(axis=0)

    def centred(prior: Any, at: slice) -> Any:
        if not prior.learns_scale:
            return prior
        total = _total(powers[at] * jnp.where(shares[at].any(), shares[at], 1))
        count = jnp.sum(copies, where=squares @ jnp.zeros_like(w).at[at].set(1) > 0)
        return prior.with_reference_scale(jnp.sqrt(jnp.where(total > 0, count, 1) / jnp.where(total > 0, total, 1)))

    return replace(problem, space=space.mapped(centred, space.layout.slices))


def _total(powers: jax.Array) -> jax.Array:
    """Their sum, in which none counts for much more than the median of those above zero."""
    median = jnp.sort(powers)[len(powers) - 1 - jnp.sum(powers > 0) // 2]
    return jnp.minimum(powers, _MOST_POWER * median).sum()


def _score_rows(problem: Problem, w: jax.Array, jacobian: jax.Array) -> jax.Array:
    """For outputs that are log densities: their gradients, times each prior's curvature over their squares.

    That product is free of where the noise has started.
    """
    curvatures, scores = problem.densities.diagonal(w), problem.densities.scores(jacobian)

    def of_prior(_: Any, diagonal: jax.Array, own: jax.Array) -> jax.Array:
        return own * divide_or_zero(diagonal.sum(), jnp.sum(own**2))

    return problem.space.each(of_prior, curvatures, scores)
