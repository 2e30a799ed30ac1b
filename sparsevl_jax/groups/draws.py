"""Draws from a fitted population, given the numbers that its result keeps."""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax._core.execution import program
from sparsevl_jax._core.tree import Static, select
from sparsevl_jax.groups import correlations
from sparsevl_jax.numerics.linalg import cholesky
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.priors import Space

Numbers = dict[str, jax.Array]


def _of_population(numbers: Numbers, key: jax.Array, n: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Coefficients, spreads and correlations: from the sampler, from a Gaussian, or else each apart."""
    coefficients, between = numbers["coefficients"], numbers["between"]
    if "root" not in numbers:
        return _each_apart(numbers, key, n)
    places = [coefficients.size, coefficients.size + between.size]
    if (kept := numbers.get("draws")) is not None:
        order = jnp.resize(jax.random.permutation(key, len(kept)), (n,))
        flat, spreads, below = jnp.split(kept[order], places, axis=1)
        return flat.reshape(n, *coefficients.shape), spreads, below
    moves = jax.random.normal(key, (n, len(numbers["root"])), between.dtype) @ numbers["root"]
    flat, of_logs, of_artanhs = jnp.split(moves, places, axis=1)
    below = jnp.tanh(jnp.arctanh(numbers["correlations"]) + of_artanhs)
    return coefficients + flat.reshape(n, *coefficients.shape), between * jnp.exp(of_logs), below


def _each_apart(numbers: Numbers, key: jax.Array, n: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The reported moments are those of a mixture with zero. The spreads stay at their estimates."""
    mean, keys = numbers["coefficients"], jax.random.split(key)
    share = jnp.maximum(numbers.get("inclusion", 1.0), jnp.finfo(mean.dtype).eps ** 0.5)
    variances = numbers["sds"] ** 2 / share - (1 - share) * (mean / share) ** 2
    is_included = jax.random.uniform(keys[1], (n, mean.shape[1])) < share
    found = mean / share + safe_sqrt(variances) * jax.random.normal(keys[0], (n, *mean.shape), mean.dtype)
    spreads = jnp.where(is_included, numbers["between"] / jnp.sqrt(share), 0)
    return jnp.where(is_included[:, None], found, 0), spreads, spreads[:, :0]


@program
def of_population(numbers: Numbers, key: jax.Array, n: Static) -> tuple[jax.Array, jax.Array, jax.Array]:
    return _of_population(numbers, key, n.value)


@program
def new_subjects(numbers: Numbers, spaces: Space, marginals: Any, key: jax.Array, n: Static) -> jax.Array:
    keys = jax.random.split(key)
    coefficients, spreads, _ = _of_population(numbers, keys[0], n.value)
    spreads = numbers["between"] if "root" in numbers else spreads
    root = cholesky(correlations.as_matrix(numbers.get("correlations"), numbers["between"]))
    theta = coefficients[:, 0] + spreads * (jax.random.normal(keys[1], (n.value, len(root)), root.dtype) @ root.T)

    def nearer(best: tuple[jax.Array, jax.Array], subject: tuple[Space, jax.Array]) -> tuple[Any, None]:
        """A subject may hold only a table of the map, around their own estimate."""
        distance = jnp.abs(theta - subject[1])
        return select(distance < best[0], (distance, subject[0].to_params(theta)), best), None

    return jax.lax.scan(nearer, (theta * 0 + jnp.inf, theta * jnp.nan), (spaces, marginals.native_mean))[0][1]
