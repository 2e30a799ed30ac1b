"""Matrices that are too large to copy, and are known through their products: sparse ones, and scaled ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import memory
from sparsevl_jax._core.tree import is_traced, record, static
from sparsevl_jax.numerics.sparse_product import CompressedRows, product

_Lines = CompressedRows  # as older pickles of a sparse `Linear` name it


def is_sparse(matrix: Any) -> bool:
    return isinstance(matrix, Sparse) or hasattr(type(matrix), "tocsr") or hasattr(type(matrix), "nse")


@record
class Sparse:
    """A sparse matrix, with an `offset` added to each column."""

    by_row: CompressedRows
    by_column: CompressedRows
    offset: Any
    shape: tuple[int, int] = static()

    ndim: ClassVar[int] = 2
    __array_ufunc__: ClassVar[None] = None  # so that `array @ self` comes here

    @classmethod
    def of(cls, matrix: Any, offset: Any = None) -> "Sparse":
        """From SciPy's or JAX's."""
        if isinstance(matrix, Sparse):
            return matrix
        if matrix.dtype.kind == "c":
            raise TypeError("X must hold real numbers")
        dtype = np.result_type(matrix.dtype, np.float32) if jnp.issubdtype(matrix.dtype, jnp.floating) else float
        lines = _traced_lines(matrix, dtype) if is_traced(matrix) else _lines(matrix, dtype)
        offset = np.zeros(matrix.shape[1], lines[0].values.dtype) if offset is None else offset
        return cls(*lines, offset, tuple(matrix.shape))

    @property
    def dtype(self) -> Any:
        return self.by_row.values.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<sparse {self.shape}>"

    def astype(self, dtype: Any) -> "Sparse":
        return jax.tree.map(lambda x: jnp.asarray(x, dtype if x.dtype.kind == "f" else None), self)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return product(self.by_row, self.by_column, x) + self.offset.astype(x.dtype) @ x

    def __rmatmul__(self, x: jax.Array) -> jax.Array:
        return product(self.by_column, self.by_row, x.T).T + x.sum(axis=-1, keepdims=True) * self.offset

    def __pow__(self, power: int) -> "Sparse":
        """Element by element."""
        return self._mapped(lambda values, _, offset: (values + offset) ** power - offset**power, self.offset**power)

    def without_rows(self, dropped: jax.Array) -> "Sparse":
        """Their values become 0, and their offsets stay."""
        return self._mapped(lambda values, rows, _: jnp.where(dropped[rows], 0, values), self.offset)

    def _mapped(self, function: Callable[..., jax.Array], offset: Any) -> "Sparse":
        """`function(values, their rows, their offsets)`."""
        across, down = self.by_row, self.by_column
        across = across._replace(values=function(across.values, across.owners(), self.offset[across.places]))
        down = down._replace(values=function(down.values, down.places, self.offset[down.owners()]))
        return replace(self, by_row=across, by_column=down, offset=offset)

    def take(self, columns: jax.Array, axis: int) -> jax.Array:
        chosen = jnp.arange(self.shape[1])[:, None] == columns
        return self @ chosen.astype(self.dtype)

    def dense(self) -> jax.Array:
        what = f"X, a sparse matrix of shape {self.shape}, as a dense one"
        memory.require(np.prod(self.shape, dtype=float) * self.dtype.itemsize, what, "Use fewer rows or columns.")
        lines = self.by_row
        return jnp.zeros(self.shape, self.dtype).at[lines.owners(), lines.places].add(lines.values) + self.offset


def as_scipy(matrix: Any) -> Any:
    """SciPy's or JAX's, in compressed rows and with each place stored once."""
    import scipy.sparse

    if not scipy.sparse.issparse(matrix):
        with jax.core.eval_context():
            values, rows, columns = map(np.asarray, _entries(matrix))
        matrix = scipy.sparse.coo_array((values, (rows, columns)), matrix.shape)
    matrix = scipy.sparse.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _lines(matrix: Any, dtype: Any) -> tuple[CompressedRows, CompressedRows]:
    across = as_scipy(matrix).astype(dtype)
    first, second = (
        CompressedRows(one.data, one.indices.astype(np.int32, copy=False), one.indptr.astype(np.int32, copy=False))
        for one in (across, across.tocsc())
    )
    return first, second


def _traced_lines(matrix: Any, dtype: Any) -> tuple[CompressedRows, CompressedRows]:
    values, rows, columns = _entries(matrix)
    values = values.astype(jax.dtypes.canonicalize_dtype(dtype))
    height, width = matrix.shape
    return CompressedRows.of(values, rows, columns, height), CompressedRows.of(values, columns, rows, width)


def _entries(matrix: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Of one of JAX's sparse matrices, which pads them with places outside it. A negative one counts from the end."""
    if not hasattr(matrix, "n_batch"):
        raise TypeError(f"X must be a BCOO or a BCSR among JAX's sparse matrices, not a {type(matrix).__name__}")
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    shape = np.array(matrix.shape, np.int32)
    places = jnp.where(matrix.indices < 0, matrix.indices + shape, matrix.indices)
    places = jnp.where(places < 0, shape, places)
    matrix = type(matrix)((matrix.data, places), shape=matrix.shape, unique_indices=matrix.unique_indices)
    if is_traced(matrix) and not matrix.unique_indices:
        matrix = matrix.sum_duplicates(nse=matrix.nse)
    inside = (matrix.indices < np.array(matrix.shape)).all(axis=1)
    rows, columns = jnp.where(inside[:, None], matrix.indices, 0).astype(jnp.int32).T
    return jnp.where(inside, matrix.data, 0), rows, columns


def dense(matrix: Any) -> Any:
    return matrix.dense() if isinstance(matrix, Sparse) else matrix


def scale_columns(matrix: Any, factor: Any) -> Any:
    return matrix.scaled(columns=factor) if isinstance(matrix, Scaled) else matrix * factor


@record
class Scaled:
    """diag(rows) · entries · diag(columns), which is never formed."""

    entries: Any  # an array, or `Sparse`
    rows: jax.Array
    columns: jax.Array

    __array_ufunc__: ClassVar[None] = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape

    @property
    def dtype(self) -> Any:
        return self.entries.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Any:
        assert rows.indices(len(self)) == (0, len(self), 1), "it serves models of one output"
        return self

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return ((self.entries @ (x.T * self.columns).T).T * self.rows).T

    def __rmatmul__(self, x: jax.Array) -> jax.Array:
        return ((x * self.rows) @ self.entries) * self.columns

    def take(self, columns: jax.Array, axis: int) -> jax.Array:
        """As an array's, along the second axis."""
        return self.rows[:, None] * self.entries.take(columns, axis=1) * self.columns[columns]

    def __pow__(self, power: int) -> "Scaled":
        """Element by element."""
        return Scaled(self.entries**power, self.rows**power, self.columns**power)

    def scaled(self, rows: Any = 1, columns: Any = 1) -> Any:
        return replace(self, rows=self.rows * rows, columns=self.columns * columns)

    def sum(self, axis: int) -> jax.Array:
        return self @ jnp.ones_like(self.columns) if axis else jnp.ones_like(self.rows) @ self
