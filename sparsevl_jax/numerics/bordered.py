"""A precision with small blocks on most of its diagonal, and a dense border: H = [[A, C], [Cᵀ, D]].

The blocks are eliminated all at once, and only the Schur complement S = D − Cᵀ A⁻¹ C is factorised as a whole
(Bates et al. 2015). So the cost is linear in the number of blocks. A vector holds the blocks' coordinates first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.tree import record
from sparsevl_jax.numerics.blocks import times
from sparsevl_jax.numerics.covariance import diagonal_of
from sparsevl_jax.numerics.linalg import inverse_cholesky, inverse_cholesky_of_block

_COST_OF_A_PAIR = 200  # in multiplications of a dense product


class Pattern(NamedTuple):
    """Where a sparse border is not zero, and all pairs of those cells that share a block."""

    block: np.ndarray  # of each cell
    column: np.ndarray
    first: np.ndarray  # cell of each pair; its column is at most the other's
    second: np.ndarray
    target: np.ndarray  # where the pair's product goes in CᵀC, flattened

    @classmethod
    def if_it_pays(cls, blocks: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> "Pattern | None":
        """Of the cells at these places, which may repeat, in a border of so many blocks and columns."""
        block, column = np.divmod(np.unique(blocks.astype(np.int64) * shape[1] + columns), shape[1])
        partners = np.searchsorted(block, block, side="right") - np.arange(len(block))
        if _COST_OF_A_PAIR * partners.sum() > shape[0] * shape[1] ** 2:
            return None
        first = np.repeat(np.arange(len(block)), partners)
        second = first + np.arange(len(first)) - (np.cumsum(partners) - partners)[first]
        members = block, column, first, second, column[first] * shape[1] + column[second]
        return cls(*(member.astype(np.int32) for member in members))


class Bordered(NamedTuple):
    blocks: jax.Array  # A, of shape (blocks, k, k)
    border: jax.Array  # C, of shape (blocks, k, m)
    corner: jax.Array  # D
    pattern: Pattern | None

    @classmethod
    def of_blocks(cls, blocks: jax.Array) -> "Bordered":
        return cls(blocks, blocks[..., :0], jnp.zeros((0, 0), blocks.dtype), None)

    def diagonal(self) -> jax.Array:
        return jnp.concatenate([_diagonals(self.blocks).ravel(), diagonal_of(self.corner)])

    def times(self, x: jax.Array) -> jax.Array:
        on_blocks, on_border = _split(self.blocks, x)
        of_blocks = times(self.blocks, on_blocks) + self.border @ on_border
        return jnp.concatenate([of_blocks.ravel(), jnp.tensordot(on_blocks, self.border, 2) + self.corner @ on_border])

    def plus_diagonal(self, added: jax.Array) -> "Bordered":
        on_blocks, on_border = _split(self.blocks, added)
        blocks = self.blocks + on_blocks[..., None] * jnp.eye(on_blocks.shape[1], dtype=added.dtype)
        return self._replace(blocks=blocks, corner=self.corner + jnp.diag(on_border))

    def _eliminated(self) -> tuple[jax.Array, jax.Array]:
        """U, with U Uᵀ = A⁻¹; and S."""
        roots = jax.vmap(inverse_cholesky_of_block)(self.blocks) if self.blocks.size else self.blocks
        if (pattern := self.pattern) is None:
            whitened = jnp.einsum("bij,bim->bjm", roots, self.border)
            return roots, self.corner - jnp.einsum("bjm,bjn->mn", whitened, whitened)
        cells = times(roots.swapaxes(1, 2)[pattern.block], self.border[pattern.block, :, pattern.column])
        products = jnp.sum(cells[pattern.first] * cells[pattern.second], axis=1)
        upper = jax.ops.segment_sum(products, pattern.target, self.corner.size).reshape(self.corner.shape)
        return roots, self.corner - jnp.where(jnp.eye(len(upper), dtype=bool), upper, upper + upper.T)

    def log_det(self) -> jax.Array:
        roots, schur = self._eliminated()
        return -2 * jnp.sum(jnp.log(_diagonals(roots))) + (_log_det(schur) if schur.size else 0)

    def root(self) -> "BorderedRoot":
        """NaN in a block, or in the whole border, that is not definite."""
        roots, schur = self._eliminated()
        return BorderedRoot(roots, self.border, inverse_cholesky(schur) if schur.size else schur)


class BorderedRoot(NamedTuple):
    """R = [[U, −U Uᵀ C W], [0, W]], with W Wᵀ = S⁻¹. Then R Rᵀ = H⁻¹."""

    blocks: jax.Array  # U
    border: jax.Array  # C
    corner: jax.Array  # W

    def times(self, x: jax.Array) -> jax.Array:
        """R x, which makes a draw of N(0, H⁻¹) from a standard one."""
        on_blocks, on_border = _split(self.blocks, x)
        on_border = self.corner @ on_border
        on_blocks -= times(self.blocks.swapaxes(1, 2), self.border @ on_border)
        return jnp.concatenate([times(self.blocks, on_blocks).ravel(), on_border])

    def transposed_times(self, x: jax.Array) -> jax.Array:
        on_blocks, on_border = _split(self.blocks, x)
        on_blocks = times(self.blocks.swapaxes(1, 2), on_blocks)
        on_border -= jnp.tensordot(times(self.blocks, on_blocks), self.border, 2)
        return jnp.concatenate([on_blocks.ravel(), on_border @ self.corner])

    def solve(self, x: jax.Array) -> jax.Array:
        """H⁻¹ x."""
        return self.times(self.transposed_times(x))

    def diagonal(self) -> jax.Array:
        """Of R, which is triangular."""
        return jnp.concatenate([_diagonals(self.blocks).ravel(), diagonal_of(self.corner)])


@record
class BorderedCovariance:
    """Of x = root · a + (loadings · b[block]), where a, and each block's b, are standard normal.

    It stands where a `Covariance` would, for a posterior with random effects.
    """

    root: jax.Array
    loadings: jax.Array  # with a row for each coordinate
    block: jax.Array  # of each coordinate

    def _on_blocks(self, x: jax.Array) -> jax.Array:
        """How x · (the variable) depends on each b. There cannot be more blocks than coordinates."""
        return jax.ops.segment_sum(x[:, None] * self.loadings, self.block, len(self.block))

    def times(self, x: jax.Array) -> jax.Array:
        """Σ x, for each row."""
        of_blocks = jax.vmap(lambda x: jnp.sum(self.loadings * self._on_blocks(x)[self.block], axis=1))(x)
        return (x @ self.root) @ self.root.T + of_blocks

    def variances(self) -> jax.Array:
        return jnp.sum(self.root**2, axis=1) + jnp.sum(self.loadings**2, axis=1)

    def column(self, index: jax.Array) -> jax.Array:
        """Of the whole root: first those of a, and then those of each b; beyond them, zero."""
        (_, shared), (_, k) = self.root.shape, self.loadings.shape
        own = self.root[:, index % shared]
        if not k:
            return own * (index < shared)
        block, value = jnp.divmod(index - shared, k)
        return jnp.where(index < shared, own, jnp.where(self.block == block, self.loadings[:, value], 0))

    def draw(self, key: jax.Array, count: int) -> jax.Array:
        """`count` rows from N(0, Σ)."""
        keys, dtype = jax.random.split(key), self.root.dtype
        shared = jax.random.normal(keys[0], (count, self.root.shape[1]), dtype)
        of_blocks = jax.random.normal(keys[1], (count, *self.loadings.shape), dtype)
        return shared @ self.root.T + jnp.sum(self.loadings * of_blocks[:, self.block], axis=2)


def _split(blocks: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    count, k, _ = blocks.shape
    return x[: count * k].reshape(count, k), x[count * k :]


def _diagonals(blocks: jax.Array) -> jax.Array:
    return jnp.sum(blocks, axis=2, where=np.eye(blocks.shape[1], dtype=bool))


# The derivatives of a Cholesky factor would cost several times as much as these.


@jax.custom_jvp
def _log_det(matrix: jax.Array) -> jax.Array:
    return -2 * jnp.sum(jnp.log(diagonal_of(inverse_cholesky(matrix))))


@_log_det.defjvp
def _log_det_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    with own_settings():
        return _log_det(*primals), jnp.sum(_inverse(*primals) * tangents[0])


@jax.custom_jvp
def _inverse(matrix: jax.Array) -> jax.Array:
    root = inverse_cholesky(matrix)
    return root @ root.T


@_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    with own_settings():
        inverse = _inverse(*primals)
        return inverse, -inverse @ tangents[0] @ inverse
