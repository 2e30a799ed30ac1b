"""A posterior covariance that needs no p × p array when there are fewer observations than parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.tree import once, record


def inner(a: jax.Array, b: jax.Array) -> jax.Array:
    """a · bᵀ. The barriers keep XLA from folding in transposes and sums, which slows small CPU products manyfold."""
    a, b = once((a, b.T))
    return once(a @ b)


def diagonal_of(square: jax.Array) -> jax.Array:
    """`jnp.diagonal` would put a gather, and a branch on the platform, into every iteration."""
    return jax.lax.slice(square.ravel(), (0,), (square.size,), (len(square) + 1,))


def upper_inverse(triangle: jax.Array) -> jax.Array:
    return jax.lax.linalg.triangular_solve(triangle, jnp.eye(len(triangle), dtype=triangle.dtype))


@record
class Remainder:
    """The coordinates outside the core, held through n × n matrices (Woodbury's identity).

    Given the core, their covariance is D (I - VᵀV) D, with D = diag(spread) and V = whitener · basis.
    """

    core: jax.Array  # (n,) positions of the core coordinates
    spread: jax.Array  # (p,) 0 on the core
    basis: jax.Array  # (n, p)
    whitener: jax.Array  # (n, n)
    coupling: jax.Array  # (n, n) how the core's draws move the rest

    def project(self, x: jax.Array) -> jax.Array:
        """V x, along the last axis."""
        return jnp.inner(jnp.inner(x, self.basis), self.whitener)

    def lift(self, x: jax.Array) -> jax.Array:
        """Vᵀ x, along the last axis."""
        return (x @ self.whitener) @ self.basis

    def explained(self) -> jax.Array:
        """The share of each variance that the data remove; 0 on the core."""
        # As sums of squares: XLA takes several times as long over the sum of one product times another.
        whitened = inner(self.whitener, self.basis.T)
        return jnp.sum(whitened**2, axis=0) - jnp.sum(inner(self.coupling.T, whitened.T) ** 2, axis=0)


@record
class Covariance:
    """`root · rootᵀ` on a core of at most n coordinates, and a `remainder` if there are more."""

    root: jax.Array
    remainder: Remainder | None

    def times(self, x: jax.Array) -> jax.Array:
        """Σ x, along the last axis."""
        rest = self.remainder
        if rest is None:
            return (x @ self.root) @ self.root.T
        scaled = x * rest.spread
        projected = rest.project(scaled)
        return self._assemble(x[..., rest.core] @ self.root - projected @ rest.coupling, scaled, projected)

    def gain(self, A: Any) -> jax.Array | None:
        """A Σ, unless A is too large to be formed."""
        return self.times(A) if isinstance(A, jax.Array) else None

    def of_rows(self, A: Any) -> jax.Array:
        """The diagonal of A Σ Aᵀ. It needs only products with A."""
        rest = self.remainder
        if rest is None:
            return jnp.sum((A @ self.root) ** 2, axis=1)
        projected = (A @ (rest.basis * rest.spread).T) @ rest.whitener.T
        on_core = A.take(rest.core, axis=1) @ self.root - projected @ rest.coupling
        return A**2 @ rest.spread**2 + jnp.sum(on_core**2 - projected**2, axis=1)

    def _assemble(self, on_core: jax.Array, free: jax.Array, removed: jax.Array) -> jax.Array:
        rest = self.remainder
        assert rest is not None
        outside = rest.spread * (free - rest.lift(removed + on_core @ rest.coupling.T))
        return outside.at[..., rest.core].set(on_core @ self.root.T, unique_indices=True)

    def variances(self, *, of_sparse_mode: bool = False) -> jax.Array:
        """At a sparse mode the data mostly explain nothing outside the core, which is then worth a look."""
        on_core, rest = jnp.sum(self.root**2, axis=1), self.remainder
        if rest is None:
            return on_core
        explained = when(rest.basis.any(), rest.explained, 0 * rest.spread) if of_sparse_mode else rest.explained()
        unexplained = jnp.maximum(1 - explained, jnp.finfo(on_core.dtype).eps)
        return (rest.spread**2 * unexplained).at[rest.core].set(on_core)

    def blocks(self, index: Any) -> jax.Array:
        """For each row of `index`, the covariance of those coordinates."""

        def products(columns: jax.Array) -> jax.Array:
            return jnp.einsum("gin,gjn->gij", columns[index], columns[index])

        rest = self.remainder
        if rest is None:
            return products(self.root)
        whitened = rest.whitener @ rest.basis * rest.spread
        by_core = (-whitened.T @ rest.coupling).at[rest.core].set(self.root, unique_indices=True)
        own = jnp.where(np.eye(index.shape[1], dtype=bool), rest.spread[index, None] ** 2, 0)
        return products(by_core) + own - products(whitened.T)

    def precision(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """A and c such that the inverse is AᵀA + diag(c), and its log determinant."""
        inverse, rest = upper_inverse(self.root), self.remainder
        log_det = 2 * jnp.sum(jnp.log(inverse.diagonal()))
        if rest is None:
            return inverse, jnp.zeros_like(inverse[0]), log_det
        spread, reduced = rest.spread.at[rest.core].set(1), rest.coupling @ inverse
        A = (rest.basis / spread).at[:, rest.core].set(upper_inverse(rest.whitener.T).T @ reduced)
        c = (spread**-2).at[rest.core].set(jnp.sum(inverse**2, axis=0) - jnp.sum(reduced**2, axis=0))
        return A, c, log_det - 2 * jnp.sum(jnp.log(rest.whitener.diagonal())) - 2 * jnp.sum(jnp.log(spread))

    def draw(self, key: jax.Array, count: int) -> jax.Array:
        """`count` rows from N(0, Σ)."""
        keys = jax.random.split(key, 3)
        return self._coloured(lambda k, size: jax.random.normal(keys[k], (count, size), self.root.dtype))

    def fixed_draws(self, count: int) -> jax.Array:
        """The same ones in every call. They need no key, which only XLA could use."""
        generator = np.random.default_rng(0)
        return self._coloured(lambda _, size: generator.standard_normal((count, size)).astype(self.root.dtype))

    def _coloured(self, standard: Callable[[int, int], Any]) -> jax.Array:
        """`standard(k, size)` gives the k-th set of standard normal rows."""
        rest, on_core = self.remainder, standard(0, len(self.root))
        if rest is None:
            return on_core @ self.root.T
        # Draw from the prior, then correct by the data that such a draw would have produced.
        free, noise = standard(1, len(rest.spread)), standard(2, len(self.root)) @ rest.whitener.T
        return self._assemble(on_core, free, rest.project(free) + noise)
