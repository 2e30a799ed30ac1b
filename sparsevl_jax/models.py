"""The observation mapping g of Eq. 1, on flat vectors, with whatever derivatives it allows."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sparsevl_jax._checks import Condition, Settings, as_numbers, finite
from sparsevl_jax._tree import Packed, PyTree, record, static
from sparsevl_jax.parameters import Layout

# Rows or columns of a Jacobian taken at once; bounds the memory of g's intermediate values.
_JACOBIAN_BATCH = 256


class Linear(Settings):
    """The model `w -> X @ w`. Fits use its structure and work in the smaller dimension of X.

    `w` may also be a tuple or list of scalars and vectors, which are joined in order; this gives
    columns different priors.

    >>> Linear([[1.0, 2.0, 3.0]])((10.0, jnp.ones(2))).tolist()
    [15.0]
    """

    X: Any

    def __init__(self, X: ArrayLike) -> None:
        X = as_numbers(X, "X")
        if X.ndim != 2 or 0 in X.shape:
            raise ValueError(f"X must have shape (observations, parameters), not {X.shape}")
        self._store(X=X)

    def _conditions(self) -> Iterator[Condition]:
        yield finite(self.X), "X must be finite, but holds NaN or inf"

    def __call__(self, w: Any) -> jax.Array:
        if isinstance(w, list | tuple):
            w = jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(w)])
        elif not hasattr(w, "shape") and not isinstance(w, float | int):
            raise TypeError(f"Linear takes one prior or a tuple of priors in column order, not a {type(w).__name__}")
        w = jnp.atleast_1d(w)
        if w.ndim > 2 or len(w) != self.X.shape[1]:
            raise ValueError(f"X has {self.X.shape[1]} columns, but the prior has shape {w.shape}")
        return jnp.matmul(self.X, w)


@record
class LinearModel:
    matrix: jax.Array
    outputs: Layout = static()

    def __call__(self, w: jax.Array) -> jax.Array:
        return self.matrix @ w

    def linearise(self, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self(w), self.matrix


class Program:
    """g traced once, as a function of the flat parameters and of every array that it reads."""

    def __init__(self, jaxpr: Any, w: jax.ShapeDtypeStruct, constants: list[Any]) -> None:
        self.run = jax.jit(lambda w, constants: jax.core.eval_jaxpr(jaxpr, constants, w)[0])
        self._example = (w, jax.eval_shape(lambda c: c, constants))

    def _allows(self, derivative: Callable[..., Any]) -> bool:
        try:
            jax.eval_shape(derivative, *self._example)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def _total(self, w: jax.Array, constants: list[Any]) -> jax.Array:
        return jnp.sum(self.run(w, constants) ** 2)

    @cached_property
    def allows_forward(self) -> bool:
        """False with a `custom_vjp`."""
        return self._allows(jax.jacfwd(self.run))

    @cached_property
    def allows_reverse(self) -> bool:
        """False with a `while_loop`."""
        return self._allows(jax.grad(self._total))

    @cached_property
    def allows_reverse_twice(self) -> bool:
        return self._allows(jax.grad(lambda w, constants: jnp.sum(jax.grad(self._total)(w, constants) ** 2)))

    @cached_property
    def hessian(self) -> Callable[..., Any] | None:
        """`jax.hessian`, or another order of the two modes that g allows."""
        ways = (jax.hessian, lambda f: jax.jacfwd(jax.jacfwd(f)), lambda f: jax.jacrev(jax.grad(f)))
        return next((way for way in ways if self._allows(way(self._total))), None)


@record
class TracedModel:
    constants: list[Any]
    program: Program = static()
    outputs: Layout = static()

    def __call__(self, w: jax.Array) -> jax.Array:
        return self.program.run(w, self.constants)

    def linearise(self, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        """g(w) and its Jacobian, by the cheaper mode that g allows."""
        n, p = self.outputs.size, len(w)
        if self.program.allows_forward and (p <= n or not self.program.allows_reverse):
            return self(w), _over_unit_vectors(lambda v: jax.jvp(self, (w,), (v,))[1], p, w.dtype).T
        eta, pull_back = jax.vjp(self, w)
        return eta, _over_unit_vectors(lambda v: pull_back(v)[0], n, w.dtype)

    def weighted_hessian(self, w: jax.Array, weights: jax.Array, resolution: jax.Array) -> jax.Array:
        """The Hessian of `weights · g(w)`.

        A g with first derivatives only (diffrax's default adjoint) gets central differences of its
        gradient, with steps `resolution`.
        """

        def weighted(w: jax.Array) -> jax.Array:
            return jnp.sum(jnp.where(weights == 0, 0, weights * self(w)))

        if self.program.hessian is not None:
            return self.program.hessian(weighted)(w)
        points = w + jnp.concatenate([jnp.diag(resolution), -jnp.diag(resolution)])
        above, below = jnp.split(jax.vmap(jax.grad(weighted))(points), 2)
        hessian = (above - below) / (2 * resolution[:, None])
        return (hessian + hessian.T) / 2


Model = LinearModel | TracedModel


def _over_unit_vectors(function: Callable[[jax.Array], jax.Array], size: int, dtype: Any) -> jax.Array:
    batches = -(-size // _JACOBIAN_BATCH)
    index = jnp.arange(batches * -(-size // batches)).reshape(batches, -1)
    batched = jax.vmap(lambda i: function(jax.nn.one_hot(i, size, dtype=dtype)))
    if batches == 1:
        return batched(index[0])
    return jax.lax.map(batched, index).reshape(index.size, -1)[:size]


def pack_model(g: Callable[..., PyTree], args: Any) -> Packed:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as args=(x,), not a {type(args).__name__}")
    return Packed.of((g, tuple(args)))


def flatten_model(packed: Packed, layout: Layout, dtype: Any) -> Model:
    g, args = packed.unpack()
    w = jax.ShapeDtypeStruct((layout.size,), dtype)
    if isinstance(g, Linear):
        if args:
            raise ValueError("args must be empty with Linear, which holds X itself")
        outputs = Layout.of(jax.eval_shape(lambda w: g(layout.unflatten(w)), w))
        X, columns = jnp.asarray(g.X, dtype), outputs.size // len(g.X)
        return LinearModel(X if columns == 1 else jnp.kron(X, jnp.eye(columns, dtype=dtype)), outputs)
    layouts = []

    def flat(w: jax.Array) -> jax.Array:
        output = g(layout.unflatten(w), *args)
        leaves = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(output)]
        if not leaves or any(jnp.iscomplexobj(leaf) for leaf in leaves):
            raise TypeError("g must return real arrays; split a complex output into its two parts")
        layouts.append(Layout.of(output))
        return jnp.concatenate(leaves).astype(dtype)

    # Tracing turns `args` and all that g closes over into explicit inputs, which can be differentiated.
    traced = jax.make_jaxpr(flat)(w)
    constants = list(traced.consts)
    return TracedModel(constants, Program(traced.jaxpr, w, constants), layouts[0])
