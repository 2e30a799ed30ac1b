"""How heavy the tail of a set of importance weights is."""

import math

import jax
import jax.numpy as jnp
import numpy as np


def tail_index(log_weights: jax.Array) -> jax.Array:
    """Pareto's k of the largest weights (Vehtari et al. 2024), by the estimator of Zhang and Stephens (2009)."""
    count = math.ceil(min(len(log_weights) / 5, 3 * len(log_weights) ** 0.5))
    largest = jax.lax.top_k((log_weights - log_weights.max()).astype(jnp.float32), count + 1)[0]
    largest = jnp.exp(largest.astype(log_weights.dtype))
    excess, points = (largest[:-1] - largest[-1])[::-1], 30 + math.isqrt(count)
    # The posterior mean of k / sigma over a grid, with k profiled out.
    grid = (np.sqrt(points / (np.arange(points) + 0.5)) - 1).astype(excess.dtype)
    ratios = grid / (3 * excess[int(count / 4 + 0.5) - 1]) - 1 / excess[-1]
    indices = jnp.mean(jnp.log1p(ratios[:, None] * excess), axis=1)
    ratio = jax.nn.softmax(count * (jnp.log(ratios / indices) - indices)) @ ratios
    k = (count * jnp.mean(jnp.log1p(ratio * excess)) + 5) / (count + 10)
    return jnp.where(jnp.isnan(k), jnp.inf, k)
