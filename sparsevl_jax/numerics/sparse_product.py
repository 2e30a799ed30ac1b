"""A sparse matrix times a dense one, in a form that suits each device, and with derivatives and batches.

JAX's own product has a kernel for a CPU. On a GPU it forms an array of entries × columns and adds that up by a scatter,
in no fixed order. Its route to cuSPARSE has no batches, and cannot be lowered without a device.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from sparsevl_jax._core.platforms import by_platform

_TERMS_AT_ONCE = 2**22  # bounds an accelerator's memory


class CompressedRows(NamedTuple):
    values: Any
    places: Any  # of each value, within its row
    starts: Any  # of each row, among the values

    @classmethod
    def of(cls, values: Any, rows: Any, places: Any, count: int) -> "CompressedRows":
        order = jnp.argsort(rows)
        starts = jnp.searchsorted(rows[order], jnp.arange(count + 1)).astype(rows.dtype)
        return cls(values[order], places[order], starts)

    @property
    def height(self) -> int:
        return self.starts.shape[0] - 1

    def owners(self) -> jax.Array:
        """The row of each value."""
        marks = jnp.zeros(len(self.values) + 1, self.starts.dtype).at[self.starts[1:]].add(1)
        return jnp.cumsum(marks[:-1])


def product(matrix: CompressedRows, transpose: CompressedRows, x: jax.Array) -> jax.Array:
    """`matrix @ x`, in the precision of x, a vector or a matrix. The `transpose` serves reverse-mode derivatives."""
    if len(matrix.values) == 0:
        return jnp.zeros((matrix.height, *x.shape[1:]), x.dtype)
    matrix, transpose = (one._replace(values=jnp.asarray(one.values, x.dtype)) for one in (matrix, transpose))
    return _product.bind(*map(jnp.asarray, (*matrix, *transpose)), x)


def _unpacked(operands: Any) -> tuple[CompressedRows, CompressedRows, Any]:
    return CompressedRows(*operands[:3]), CompressedRows(*operands[3:6]), operands[6]


def _result_type(*operands: Any) -> Any:
    matrix, _, x = _unpacked(operands)
    return jax.core.ShapedArray((matrix.height, *x.shape[1:]), x.dtype)


def _lowered(*operands: Any) -> jax.Array:
    matrix, _, x = _unpacked(operands)
    return by_platform(lambda *arrays: [_by_kernel(*arrays)], lambda *arrays: [by_tiles(*arrays)], *matrix, x)[0]


def _by_kernel(values: jax.Array, places: jax.Array, starts: jax.Array, x: jax.Array) -> jax.Array:
    from jax.experimental.sparse import BCSR

    return BCSR((values, places, starts), shape=(len(starts) - 1, len(x))) @ x


def by_tiles(values: jax.Array, places: jax.Array, starts: jax.Array, x: jax.Array) -> jax.Array:
    """Each row is cut into tiles of the mean row's length. The tiles are summed side by side, and then row by row.

    n rows make at most 2n tiles, however uneven they are. Nothing is scattered, so every run adds in the same order.
    """
    height, columns = len(starts) - 1, x.reshape(len(x), -1)
    width, tiles = -(-len(values) // height), jnp.arange(2 * height, dtype=starts.dtype)
    counts = jnp.maximum(-(-jnp.diff(starts) // width), 1)
    first_tiles = jnp.cumsum(counts, dtype=starts.dtype) - counts
    rows = jnp.searchsorted(first_tiles, tiles, side="right") - 1
    begins = starts[rows] + jnp.minimum(tiles - first_tiles[rows], counts[rows]) * width
    ends = jnp.minimum(begins + width, starts[rows + 1])
    at_once = min(width, max(1, _TERMS_AT_ONCE // (len(tiles) * max(1, columns.shape[1]))))

    def add_entries(step: jax.Array, sums: jax.Array) -> jax.Array:
        entries = begins[:, None] + step * at_once + jnp.arange(at_once, dtype=starts.dtype)
        terms = values[entries][..., None] * columns[places[entries]]
        return sums + jnp.sum(terms, axis=1, where=(entries < ends[:, None])[..., None])

    def add_later_tiles(doubling: jax.Array, sums: jax.Array) -> jax.Array:
        """After k of these, each tile holds the sum of the 2ᵏ tiles of its row that begin with it."""
        later = tiles + (1 << doubling)
        is_in_row = (later < len(tiles)) & (rows[later] == rows)
        return sums + jnp.where(is_in_row[:, None], sums[later], 0)

    sums = jax.lax.fori_loop(0, -(-width // at_once), add_entries, jnp.zeros((len(tiles), columns.shape[1]), x.dtype))
    sums = jax.lax.fori_loop(0, height.bit_length(), add_later_tiles, sums)
    return sums[first_tiles].reshape(height, *x.shape[1:])


def _by_values(change: jax.Array, *operands: Any) -> jax.Array:
    matrix, _, x = _unpacked(operands)
    terms = (change * jnp.asarray(x)[matrix.places].T).T
    return jax.ops.segment_sum(terms, matrix.owners(), matrix.height, indices_are_sorted=True)


def _by_x(change: jax.Array, *operands: Any) -> jax.Array:
    matrix, transpose, _ = _unpacked(operands)
    return product(matrix, transpose, change)


def _transposed(cotangent: Any, *operands: Any) -> list[jax.Array | None]:
    matrix, transpose, _ = _unpacked(operands)
    return [*[None] * 6, product(transpose, matrix, ad.instantiate_zeros(cotangent))]


def _batched(operands: Any, axes: Any) -> tuple[jax.Array, int]:
    """The lanes of x are further columns. Lanes with matrices of their own take turns."""
    if all(axis is None for axis in axes[:-1]):
        matrix, transpose, x = _unpacked(operands)
        x = jnp.moveaxis(x, axes[-1], 1)
        return product(matrix, transpose, x.reshape(len(x), -1)).reshape(matrix.height, *x.shape[1:]), 1

    def of_lane(own: dict[int, jax.Array]) -> jax.Array:
        return _product.bind(*(own.get(k, shared) for k, shared in enumerate(operands)))

    lanes = {k: jnp.moveaxis(operands[k], axis, 0) for k, axis in enumerate(axes) if axis is not None}
    return jax.lax.map(of_lane, lanes), 0


_product = Primitive("sparse_product")
_product.def_impl(jax.jit(_product.bind))
_product.def_abstract_eval(_result_type)
mlir.register_lowering(_product, mlir.lower_fun(_lowered, multiple_results=False))
ad.defjvp(_product, _by_values, *[None] * 5, _by_x)
ad.primitive_transposes[_product] = _transposed
batching.primitive_batchers[_product] = _batched
