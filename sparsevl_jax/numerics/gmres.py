"""Solving a linear system that is known only through its products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import unbatched_on_cpu

_KRYLOV_SIZE = 200


def gmres(apply: Callable[[jax.Array], jax.Array], target: jax.Array) -> jax.Array:
    """Solve apply(x) = target; NaN, not a wrong gradient, if that fails.

    JAX's own GMRES compiles `apply` several times over, and here `apply` is most of the program.
    """
    eps, size, limit = (float(jnp.finfo(target.dtype).eps), jnp.linalg.norm(target), min(len(target), _KRYLOV_SIZE))

    def extend(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        k, basis, hessenberg, null = state
        vector, column = apply(basis[k]), jnp.zeros_like(null)
        for _ in range(2):
            overlap = basis @ vector
            vector, column = vector - overlap @ basis, column + overlap
        length = jnp.maximum(jnp.linalg.norm(vector), eps**2)
        # The residual is one over the length of the Hessenberg matrix's left null vector.
        null = null.at[k + 1].set(-(null @ column) / length)
        return (
            k + 1,
            basis.at[k + 1].set(vector / length),
            hessenberg.at[:, k].set(column.at[k + 1].set(length)),
            null,
        )

    def goes_on(state: tuple[jax.Array, ...]) -> jax.Array:
        k, _, _, null = state
        return (size > 0) & (k < limit) & (jnp.linalg.norm(null) < eps**-0.7)

    first = jax.nn.one_hot(0, limit + 1, dtype=target.dtype)
    initial: tuple[jax.Array, ...] = (
        jnp.array(0),
        jnp.outer(first, target / size),
        jnp.eye(limit + 1, limit, -1, dtype=target.dtype),
        first,
    )
    _, basis, hessenberg, null = jax.lax.while_loop(goes_on, extend, initial)
    solution = size * _fit_first_unit_vector(hessenberg) @ basis[:-1]
    return jnp.where(size == 0, 0, jnp.where(jnp.linalg.norm(null) > eps**-0.35, solution, jnp.nan))


@unbatched_on_cpu
def _fit_first_unit_vector(matrix: jax.Array) -> jax.Array:
    rotation, triangle = jnp.linalg.qr(matrix)
    return jax.scipy.linalg.solve_triangular(triangle, rotation[0])
