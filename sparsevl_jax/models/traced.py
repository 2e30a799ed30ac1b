"""A general g as a traced program, and its derivatives."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import keys
from sparsevl_jax._core.batching import when
from sparsevl_jax._core.checks import Condition
from sparsevl_jax._core.execution import on_xla
from sparsevl_jax._core.jaxprs import depends, equations, with_own_rules
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import record, static
from sparsevl_jax.numerics.special import agree

# Rows or columns of a Jacobian taken at once; bounds the memory of g's intermediate values.
_JACOBIAN_BATCH = 256
_SMALL_RESULT = 4  # elements for each parameter, up to which an array that g makes counts as small
_REFUSALS = (TypeError, ValueError, NotImplementedError)  # of a mode of differentiation


class TracedFunction:
    """g traced once, as a function of the parameters and of every array that it reads."""

    def __init__(self, jaxpr: Any, leaf_count: int) -> None:
        """`jaxpr` takes the parameters' leaves, and then the arrays in `args`. `constants` are its own and those."""
        self.own = own = len(jaxpr.constvars)
        self.example_leaves, self.example_constants = (
            [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in variables]
            for variables in (jaxpr.invars[:leaf_count], (*jaxpr.constvars, *jaxpr.invars[leaf_count:]))
        )
        layout = Layout(jax.tree.structure([0] * leaf_count), tuple(leaf.shape for leaf in self.example_leaves))

        def on_leaves(leaves: list[jax.Array], constants: list[Any]) -> jax.Array:
            return jax.core.eval_jaxpr(jaxpr, constants[:own], *leaves, *constants[own:])[0]

        self.run = on_xla(lambda w, constants: on_leaves(layout.unflatten(w), constants))
        self.on_leaves, self._jaxpr = on_xla(on_leaves), jaxpr
        self.linearise, self.weighted_hessian = on_xla(self._linearise), on_xla(self._weighted_hessian)
        self.hessian_in_basis = on_xla(self._hessian_in_basis)
        self.by_offset, self.lightly_by_offset = on_xla(self._by_offset), on_xla(self._by_offset, "light_work")
        self.last_key: Hashable = None  # under which it was last looked up
        self.has_loops = any(equation.primitive.name in ("while", "scan") for equation in equations(jaxpr))
        self.elements = sum(getattr(v.aval, "size", 0) for one in equations(jaxpr) for v in (*one.invars, *one.outvars))
        results = (getattr(v.aval, "size", 0) for one in equations(jaxpr) for v in one.outvars)
        self.largest_result = max(results, default=0)
        self.dtype = self.example_leaves[0].dtype
        self._example = jax.ShapeDtypeStruct((layout.size,), self.dtype), self.example_constants

    def _allows(self, derivative: Callable[..., Any]) -> bool:
        try:
            jax.eval_shape(derivative, *self._example)
        except _REFUSALS:
            return False
        return True

    def _total(self, w: jax.Array, constants: list[Any]) -> jax.Array:
        return jnp.sum(self.run(w, constants) ** 2)

    def derivative_key(self) -> Hashable:
        """What g's custom rules compute; and theirs, if they call other functions that have some."""

        def ruled(jaxpr: Any) -> set[Hashable]:
            return set(map(keys.of_function, with_own_rules(jaxpr)))

        for derivative in (jax.grad(self._total), jax.jacfwd(self.run)):
            with contextlib.suppress(*_REFUSALS):
                traces = [jax.make_jaxpr(derivative)(*self._example)]
                if ruled(traces[0].jaxpr) - ruled(self._jaxpr):
                    with contextlib.suppress(*_REFUSALS):
                        traces.append(jax.make_jaxpr(jax.jacfwd(derivative))(*self._example))
                return tuple(map(keys.of_closed_trace, traces))
        return None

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
    def is_affine(self) -> bool:
        """Whether its derivative is computed without w."""
        w, constants = self._example
        traced = jax.make_jaxpr(lambda w, v, constants: jax.jvp(lambda w: self.run(w, constants), (w,), (v,))[1])
        return not depends(traced(w, w, constants).jaxpr, [0])[0]

    @cached_property
    def hessian(self) -> Callable[..., Any] | None:
        """`jax.hessian`, or another order of the two modes that g allows."""
        ways = (jax.hessian, lambda f: jax.jacfwd(jax.jacfwd(f)), lambda f: jax.jacrev(jax.grad(f)))
        return next((way for way in ways if self._allows(way(self._total))), None)

    def _linearise(self, w: jax.Array, constants: list[Any]) -> tuple[jax.Array, jax.Array]:
        """By the cheaper mode that g allows."""
        n, p = self._jaxpr.outvars[0].aval.size, len(w)

        def g(w: jax.Array) -> jax.Array:
            return self.run(w, constants)

        if self.allows_forward and (p <= n or not self.allows_reverse):
            eta, columns = over_unit_vectors(lambda v: jax.jvp(g, (w,), (v,)), p, w.dtype)
            return eta[0], columns.T
        eta, pull_back = jax.vjp(g, w)
        return eta, over_unit_vectors(lambda v: pull_back(v)[0], n, w.dtype)

    def _weighted(self, w: jax.Array, constants: list[Any], weights: jax.Array) -> jax.Array:
        return jnp.sum(jnp.where(weights == 0, 0, weights * self.run(w, constants)))

    def _hessian_in_basis(self, w: jax.Array, constants: list[Any], weights: jax.Array, basis: jax.Array) -> jax.Array:
        assert self.hessian is not None
        return self.hessian(lambda u: self._weighted(w + basis @ u, constants, weights))(jnp.zeros_like(w))

    def _by_offset(self, w: jax.Array, constants: list[Any], weights: jax.Array, basis: jax.Array) -> Any:
        """The gradient and the Hessian of `weights · g(w)` in its last constant, along the columns of `basis`."""

        def gradient(offset: jax.Array) -> jax.Array:
            return jax.grad(lambda offset: self._weighted(w, [*constants[:-1], offset], weights))(offset)

        slope, curvature = jax.linearize(gradient, constants[-1])
        return slope @ basis, jax.vmap(curvature)(basis.T) @ basis

    def _weighted_hessian(self, w: jax.Array, constants: list[Any], weights: jax.Array, steps: jax.Array) -> jax.Array:
        weighted = partial(self._weighted, constants=constants, weights=weights)
        if self.hessian is not None:
            return self.hessian(weighted)(w)
        points = w + jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
        above, below = jnp.split(jax.vmap(jax.grad(weighted))(points), 2)
        hessian = (above - below) / (2 * steps[:, None])
        return (hessian + hessian.T) / 2


@record
class TracedModel:
    constants: list[Any]
    program: TracedFunction = static()
    outputs: Layout = static()
    may_have_gaps: bool = static(default=True)  # see `without_gaps`
    reads_y: bool = static(default=False)  # see `given`
    # If it is a function of eta = X w + offset, for a wide X: the structure of that `Linear`. The last constants are
    # then its leaves, and an offset of zero.
    design: Any = static(default=None)
    curves_through_eta: bool = static(default=False)  # solvers are to take its second derivatives in eta, and not in w

    is_linear: ClassVar[bool] = False

    @property
    def allows_reverse(self) -> bool:
        return self.program.allows_reverse

    @property
    def allows_reverse_twice(self) -> bool:
        return self.program.allows_reverse_twice

    @property
    def allows_hessian(self) -> bool:
        return self.program.hessian is not None

    @property
    def is_affine(self) -> bool:
        return self.program.is_affine

    def __call__(self, w: jax.Array) -> jax.Array:
        return self.program.run(w, self.constants)

    def at_leaves(self, leaves: list[jax.Array]) -> jax.Array:
        """The same. A derivative in some of the leaves then spends nothing on the others."""
        return self.program.on_leaves(leaves, self.constants)

    def linearise(self, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        """g(w) and its Jacobian."""
        return self.program.linearise(w, self.constants)

    def weighted_hessian(self, w: jax.Array, weights: jax.Array, resolution: jax.Array) -> jax.Array:
        """The Hessian of `weights · g(w)`.

        A g with first derivatives only (diffrax's default adjoint) gets central differences of its
        gradient, with steps `resolution`.
        """
        return self.program.weighted_hessian(w, self.constants, weights, resolution)

    def hessian_in_basis(self, w: jax.Array, weights: jax.Array, basis: jax.Array) -> jax.Array:
        """BᵀHB of that Hessian, by derivatives along the columns of B. g must allow second derivatives."""
        return self.program.hessian_in_basis(w, self.constants, weights, basis)

    def by_eta(
        self, w: jax.Array, weights: jax.Array, basis: jax.Array | None, *, is_rare: bool
    ) -> tuple[jax.Array, jax.Array]:
        """Bᵀ of the gradient of `weights · g(w)` in eta, and BᵀHB of its Hessian. It must have a `design`.

        A derivative of this takes seconds to optimise. That is spared if it `is_rare`, and g makes no large array.
        """
        basis = jnp.eye(len(self.X), dtype=w.dtype) if basis is None else basis  # so that one program serves
        is_light = is_rare and self.program.largest_result <= _SMALL_RESULT * len(w)
        by_offset = self.program.lightly_by_offset if is_light else self.program.by_offset
        return by_offset(w, self.constants, weights, basis)

    @property
    def X(self) -> Any:
        """Of its `design`."""
        return self.design.unflatten(self.constants[-1 - self.design.num_leaves : -1]).X

    def conditions(self) -> Iterator[Condition]:
        yield from ()

    def reading(self, arrays: dict[int, Any]) -> "TracedModel":
        """With other arrays at these positions of `constants`."""
        return replace(self, constants=[arrays.get(k, own) for k, own in enumerate(self.constants)])

    def given(self, y: list[Any], gap: Any = None) -> "TracedModel":
        """With the leaves of y, if it computes a log density. They are the first constants after the trace's own."""
        y = y if gap is None else [jnp.where(leaf == leaf, leaf, gap) for leaf in y]
        return self.reading(dict(enumerate(y, self.program.own))) if self.reads_y else self

    def in_precision(self, dtype: Any) -> "TracedModel":
        return self

    def without_gaps(self, w: jax.Array, observed: jax.Array) -> "TracedModel":
        """With each NaN that g reads replaced by a number, if the observed rows at `w` do not change by it.

        Reverse-mode derivatives multiply the rows that are not observed by zero, which keeps a NaN.
        """
        gaps = [i for i, c in enumerate(self.constants) if np.ndim(c) and jnp.issubdtype(c.dtype, jnp.floating)]
        if not gaps or not self.may_have_gaps:
            return self
        filled = replace(self, constants=[_filled(c) if i in gaps else c for i, c in enumerate(self.constants)])

        def is_harmless() -> jax.Array:
            at, before, after = jax.lax.stop_gradient((w, self, filled))
            return jnp.all(agree(before(at), after(at)), where=observed)

        found = jnp.any(jnp.stack([jnp.isnan(self.constants[i]).any() for i in gaps]))
        harmless = when(found, is_harmless, jnp.array(False))
        constants = [
            jnp.where(harmless, filled.constants[i], c) if i in gaps else c for i, c in enumerate(self.constants)
        ]
        return replace(self, constants=constants)


def _filled(array: jax.Array) -> jax.Array:
    """A gap takes a value from its column, or else from anywhere, so that g can make sense of it."""
    known, values = ~jnp.isnan(array), jax.lax.stop_gradient(array)
    by_column, overall = (jnp.max(values, axis, where=known, initial=-jnp.inf) for axis in (0, None))
    return jnp.where(known, array, jnp.where(known.any(axis=0), by_column, overall))


def over_unit_vectors(
    function: Callable[[jax.Array], Any], size: int, dtype: Any, at_once: int = _JACOBIAN_BATCH
) -> Any:
    batches = -(-size // at_once)
    index = jnp.arange(batches * -(-size // batches)).reshape(batches, -1)
    batched = jax.vmap(lambda i: function(jax.nn.one_hot(i, size, dtype=dtype)))
    if batches == 1:
        return batched(index[0])
    return jax.tree.map(lambda rows: rows.reshape(index.size, -1)[:size], jax.lax.map(batched, index))
