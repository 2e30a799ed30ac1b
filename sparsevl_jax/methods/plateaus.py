"""Looking around before a search ends. On a plateau, or where g is symmetric, the gradient shows no way up."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when

_TRIALS = 48  # a few would mostly miss the narrow way off a plateau
_NEAREST, _FARTHEST = 0.05, 8.0  # in prior SDs; the way off may be close by, or far out in the prior's tail
_UNINFORMED = 0.25  # of the prior's variance, left by the data; it saves a well-determined fit all those calls of g


def look_around(
    energy: Callable[[jax.Array], jax.Array],
    z: jax.Array,
    here: jax.Array,
    spread: Callable[[jax.Array], jax.Array],
    *,
    always: bool = False,
) -> tuple[jax.Array, jax.Array]:
    """The best of some points in the directions of which the data say little, and whether it is better than `z`.

    `here` is the energy at `z`, and `spread` multiplies rows by the posterior covariance, which keeps those directions.
    Where it shows none, nothing is tried, unless `always`.
    """
    trials = np.random.default_rng(0).uniform(-1, 1, (_TRIALS // 2, len(z)))
    directions = spread(jnp.asarray(trials / np.abs(trials).max(axis=1, keepdims=True), z.dtype))
    sizes = jnp.max(jnp.abs(directions), axis=1, keepdims=True)

    def best() -> tuple[jax.Array, jax.Array]:
        moves = directions / sizes * np.geomspace(_NEAREST, _FARTHEST, _TRIALS // 2, dtype=z.dtype)[:, None]
        points = z + jnp.vstack([moves, -moves])
        gains = jnp.nan_to_num(jax.lax.map(energy, points) - here, nan=0, posinf=0)
        return points[jnp.argmax(gains)], gains.max() > 100 * jnp.finfo(z.dtype).eps * jnp.abs(here)

    return when(sizes.max() > (0 if always else _UNINFORMED), best, (z, jnp.array(False)))
