"""The spreads and correlations of a population on unconstrained scales, and their prior.

A half-Cauchy spread has the density sech(t) / π in its log t. Under LKJ's uniform prior on correlation matrices, the
partial correlations of column j are independent, and each has a density in proportion to sech(t)^(size − j) in its
artanh t (Lewandowski, Kurowicka and Joe 2009).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import is_traced

_NEARLY_GAUSSIAN = 400  # a power, for a spread that nothing reads; Laplace's integral over it is then 1


def pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each correlation, below the diagonal."""
    rows, columns = np.tril_indices(size, -1)
    return rows.astype(np.int32), columns.astype(np.int32)


def as_matrix(below: Any, like: Any) -> Any:
    """From those of the `pairs`, along the last axis; or from none. `like` has an element for each parameter."""
    xp: Any = jnp if is_traced((below, like)) else np
    size, places = like.shape[-1], np.eye(like.shape[-1], dtype=np.int32)
    values = xp.broadcast_to(np.array([0, 1], like.dtype), (*like.shape[:-1], 2))
    if below is not None and below.shape[-1]:
        places[pairs(size)] = places[pairs(size)[::-1]] = 2 + np.arange(below.shape[-1])
        values = xp.concatenate([values, below], axis=-1)
    return values[..., places]


def _log_cosh(t: jax.Array) -> jax.Array:
    return jnp.logaddexp(t, -t) - math.log(2)


def log_sech_density(t: jax.Array, power: np.ndarray | int) -> jax.Array:
    """Of the density in proportion to sech(t) to that power."""
    log_gamma = np.vectorize(math.lgamma, otypes=[float])
    log_normaliser = log_gamma(power / 2) + math.lgamma(0.5) - log_gamma((power + 1) / 2)
    return -np.asarray(power, t.dtype) * _log_cosh(t) - log_normaliser.astype(t.dtype)


def log_prior(log_sd: jax.Array, partials: jax.Array, is_free: jax.Array) -> jax.Array:
    of_spreads = jnp.where(is_free, log_sech_density(log_sd, 1), log_sech_density(log_sd, _NEARLY_GAUSSIAN))
    return of_spreads.sum() + log_sech_density(partials, len(log_sd) - pairs(len(log_sd))[1][: len(partials)]).sum()


def root(partials: jax.Array, size: int) -> jax.Array:
    """Cholesky's factor of the correlations. In each row, a partial one takes its share of the length that is left."""
    unit = jnp.eye(size, dtype=partials.dtype)
    if not len(partials):
        return unit
    t = jnp.zeros_like(unit).at[pairs(size)].set(partials)
    left = jnp.exp(-_log_cosh(t) @ np.triu(np.ones((size, size), t.dtype), 1))
    return (jnp.tanh(t) + unit) * left
