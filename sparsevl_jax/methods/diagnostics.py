"""What a fit's residuals and design say about whether to trust it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.numerics.matrices import scale_columns
from sparsevl_jax.numerics.special import divide_or_zero, irregular
from sparsevl_jax.posterior.approximation import Marginals

_LEADS = 64  # the strongest weights, whose look-alikes are recorded
_MOST_COVARIATES = 32
_SHORT = 0.05  # in posterior SDs


def of_residuals(problem: Problem, eta: jax.Array, noise: jax.Array) -> dict[str, list[Any]]:
    """Each with an entry for every output."""
    data = problem.data
    outputs = zip(data, data.split(noise), data.layout.shapes, strict=True)
    found = [term.diagnosed(eta[at], h, shape) for (term, at), h, shape in outputs]
    if problem.model.is_linear:
        found[0].pop("logits_look_like_probabilities", None)
    return {name: [one.get(name) for one in found] for name in dict.fromkeys(name for one in found for name in one)}


def of_design(problem: Problem, marginals: Marginals, rows: Any) -> dict[str, jax.Array]:
    """How the strongest sparse weights' columns correlate with all others, given a few plain covariates."""
    sparse, eps = problem.space.sparse, jnp.finfo(rows.dtype).eps
    rows = scale_columns(rows, divide_or_zero(1 + 0 * marginals.sd, (rows**2).sum(axis=0) ** 0.5))
    strength: Any = marginals.inclusion if marginals.score is None else jnp.abs(marginals.score)
    leads = jax.lax.top_k(jnp.where(sparse, strength, -1).astype(jnp.float32), min(_LEADS, int(sparse.sum())))[1]
    columns, left = rows.take(leads, axis=1), jnp.ones_like(marginals.sd)
    if 0 < len(plain := np.flatnonzero(~sparse)) <= _MOST_COVARIATES:
        covariates = rows.take(plain, axis=1) * (problem.space.native_sd[plain] > 0)
        gram = covariates.T @ covariates + 100 * eps * jnp.eye(len(plain), dtype=rows.dtype)
        basis = covariates @ inverse_cholesky(gram)
        columns, left = columns - basis @ (basis.T @ columns), 1 - jnp.sum((basis.T @ rows) ** 2, axis=0)
    # A column that the covariates explain, as far as rounding lets one tell, is like no other.
    inverse = jnp.where(sparse & (left > 1000 * eps), jax.lax.rsqrt(jnp.maximum(left, eps)), 0)
    likeness = inverse[leads, None] * (columns.T @ rows) * inverse
    return {"leads": leads, "likeness": likeness.clip(-1, 1).astype(jnp.float32)}


def has_learned_nothing(problem: Problem, marginals: Marginals) -> jax.Array:
    prior_sd = problem.space.native_sd
    return jnp.all(jnp.abs(marginals.native_sd - prior_sd) <= 0.01 * prior_sd) & (not problem.space.is_sparse)


def misses_curvature(
    problem: Problem, marginals: Marginals, eta: jax.Array, jacobian: jax.Array, noise: jax.Array
) -> jax.Array:
    """Whether g's own bend would halve the SDs, as when it returns a probability of which the likelihood is the log."""
    data, w = problem.data, marginals.estimate
    move = _SHORT * marginals.sd * jnp.sign(irregular(len(w), w.dtype))
    bend = data.where_observed(jax.vmap(problem.model)(w + jnp.stack([move, -move])).sum(axis=0) - 2 * eta)
    rows, residual = data.least_squares(eta, jnp.column_stack([jacobian @ move, bend]), noise)
    return -residual @ rows[:, 1] > 3 * (rows[:, 0] @ rows[:, 0] + _SHORT**2 * len(w))


def check_independent(found: dict[str, Any]) -> None:
    if np.any(found.get("coupled", False)):
        raise ValueError(
            "Custom's log_density makes one element depend on the eta of another, which only Importance() takes; "
            "for correlated noise use GaussianNoise(correlation=...), or decorrelate inside g"
        )
