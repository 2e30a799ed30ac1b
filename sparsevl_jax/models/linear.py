"""The linear model, whose structure the solvers use."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.checks import Condition, as_numbers, finite
from sparsevl_jax._core.labels import column_names
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.precision import precise_products
from sparsevl_jax._core.settings import Settings
from sparsevl_jax._core.tree import PyTree, record, static
from sparsevl_jax.numerics.matrices import Scaled, Sparse, dense, is_sparse
from sparsevl_jax.numerics.working_set import Large


class Linear(Settings):
    """The model `w -> X @ w`, whose structure makes fits quicker.

    `w` may also be a tuple or list of scalars and vectors, which are joined in order. That gives columns different
    priors.

    Args:
        X: an array, a DataFrame whose columns name the parameters, one of SciPy's sparse matrices, or JAX's `BCOO` or
            `BCSR`. It may hold NaN where y is not observed.

    Examples:
        >>> svl.Linear([[1.0, 2.0, 3.0]])((10.0, jnp.ones(2))).tolist()
        [15.0]
    """

    X: Any
    columns: tuple[str, ...] | None = None

    static = ("columns",)

    def __init__(self, X: Any) -> None:
        columns, X = column_names(X), X if is_sparse(X) else as_numbers(X, "X")
        if X.ndim != 2 or 0 in X.shape:
            raise ValueError(f"X must have shape (observations, parameters), not {X.shape}")
        self._store(X=Sparse.of(X) if is_sparse(X) else X, columns=columns)

    def conditions(self) -> Iterator[Condition]:
        values = self.X.by_row.values if isinstance(self.X, Sparse) else self.X
        yield (values != np.inf) & (values != -np.inf), "X must be finite, but holds inf"

    def __call__(self, w: Any) -> jax.Array:
        shape = self._weights_shape(w)
        weights = jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(w)]).reshape(shape)
        with precise_products():
            if isinstance(self.X, Sparse):
                return self.X @ weights.astype(jnp.result_type(self.X.dtype, weights))
            return jnp.matmul(self.X, weights)

    def _weights_shape(self, w: PyTree) -> tuple[int, ...]:
        if isinstance(w, list | tuple):
            shape: tuple[int, ...] = (sum(np.size(part) for part in jax.tree.leaves(w)),)
        elif hasattr(w, "shape") or isinstance(w, float | int):
            shape = np.shape(w) or (1,)
        else:
            raise TypeError(f"Linear takes one prior or a tuple of priors in column order, not a {type(w).__name__}")
        if len(shape) > 2 or shape[0] != self.X.shape[1]:
            raise ValueError(f"X has {self.X.shape[1]} columns, but the prior has shape {shape}")
        return shape

    def flat(self, layout: Layout) -> "LinearModel":
        shape = self._weights_shape(layout.unflatten(np.empty(layout.size, bool)))
        return LinearModel(self.X, Layout(jax.tree.structure(0), ((len(self.X), *shape[1:]),)))

    def names(self, layout: Layout) -> tuple[str, ...] | None:
        """A label for each weight."""
        if self.columns is None or layout.size == len(self.columns):
            return self.columns
        return tuple(f"{name}[{k}]" for name in self.columns for k in range(layout.size // len(self.columns)))


@record
class LinearModel:
    matrix: Any
    outputs: Layout = static()
    set_size: int = static(default=0)  # of the working set on which it is to be fitted, if any

    is_linear: ClassVar[bool] = True
    is_affine: ClassVar[bool] = True
    allows_reverse: ClassVar[bool] = True
    allows_reverse_twice: ClassVar[bool] = True
    allows_hessian: ClassVar[bool] = True

    def __call__(self, w: jax.Array) -> jax.Array:
        return self.matrix @ w

    def linearise(self, w: jax.Array) -> tuple[jax.Array, Any]:
        if isinstance(self.matrix, Sparse):
            return self(w), Scaled(self.matrix, jnp.ones(len(self.matrix), w.dtype), jnp.ones_like(w))
        return self(w), self.matrix

    def conditions(self) -> Iterator[Condition]:
        yield finite(self.matrix.sum(axis=0) if self.set_size else self.matrix), "X must be finite where y is observed"

    def reading(self, arrays: dict[int, Any]) -> "LinearModel":
        return self

    def given(self, y: list[Any], gap: Any = None) -> "LinearModel":
        return self

    def in_precision(self, dtype: Any) -> "LinearModel":
        """As one matrix over the flat weights and outputs."""
        matrix = self.matrix.astype(dtype) if isinstance(self.matrix, Sparse) else jnp.asarray(self.matrix, dtype)
        copies = self.outputs.size // len(matrix)
        return replace(self, matrix=matrix if copies == 1 else jnp.kron(dense(matrix), jnp.eye(copies, dtype=dtype)))

    def without_gaps(self, w: jax.Array, observed: jax.Array) -> "LinearModel":
        """As a solver takes it. NaN in a row that is not observed must not reach the derivatives."""
        matrix = self.matrix if self.set_size else dense(self.matrix)

        def zeroed() -> Any:
            if isinstance(matrix, Sparse):
                return matrix.without_rows(~observed)
            return jnp.where(observed[:, None], matrix, 0)

        if not self.set_size:
            return replace(self, matrix=zeroed())
        return replace(self, matrix=Large.of(when(~observed.all(), zeroed, matrix), observed, self.set_size))
