"""What a fit's residuals and design say about whether to trust it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.likelihoods import Likelihood
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.numerics.special import divide_or_zero
from sparsevl_jax.posterior.approximation import Marginals

_LEADS = 64  # the strongest weights, whose look-alikes are recorded
_MOST_COVARIATES = 32


def of_residuals(problem: Problem, eta: jax.Array, noise: jax.Array) -> dict[str, list[Any]]:
    """Each with an entry for every output."""
    data = problem.data
    outputs = zip(data, data.split(noise), data.layout.shapes, strict=True)
    found = [_of_output(term, eta[at], h, shape, problem.model.is_linear) for (term, at), h, shape in outputs]
    return {name: [one.get(name) for one in found] for name in dict.fromkeys(name for one in found for name in one)}


def _of_output(term: Likelihood, eta: jax.Array, h: jax.Array, shape: tuple[int, ...], linear: bool) -> dict[str, Any]:
    residual = term.residuals(eta, h)
    series = residual.reshape(shape[0] if shape else 1, -1)
    products = series[1:] * series[:-1]
    found = {
        "r_squared": term.r_squared(eta),
        "residual_autocorrelation": divide_or_zero(products.sum(), residual @ residual),
        # In its own standard errors, which allow for rows of unequal spread.
        "autocorrelation_score": divide_or_zero(products.sum(), jnp.linalg.norm(products.sum(axis=1))),
        **term.diagnostics(eta, h),
    }
    if linear:
        found.pop("logits_look_like_probabilities", None)
    return found


def of_design(problem: Problem, marginals: Marginals, rows: jax.Array) -> dict[str, jax.Array]:
    """How the strongest sparse weights' columns correlate with all others, given a few plain covariates."""
    sparse = problem.space.sparse
    rows = divide_or_zero(rows, jnp.linalg.norm(rows, axis=0))
    if 0 < len(plain := np.flatnonzero(~sparse)) <= _MOST_COVARIATES:
        covariates = rows[:, plain] * (problem.space.native_sd[plain] > 0)
        basis = covariates @ inverse_cholesky(covariates.T @ covariates + 1e-5 * jnp.eye(len(plain), dtype=rows.dtype))
        rows -= basis @ (basis.T @ rows)
    rows = divide_or_zero(rows, jnp.linalg.norm(rows, axis=0)) * sparse
    strength: Any = marginals.inclusion if marginals.score is None else jnp.abs(marginals.score)
    leads = jax.lax.top_k(jnp.where(sparse, strength, -1).astype(jnp.float32), min(_LEADS, int(sparse.sum())))[1]
    return {"leads": leads, "likeness": (rows[:, leads].T @ rows).astype(jnp.float32)}
