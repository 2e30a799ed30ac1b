"""A standard normal passed through the user's own map."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import Condition, raise_on_failure
from sparsevl_jax._core.execution import program
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import is_traced
from sparsevl_jax.models import flatten_model
from sparsevl_jax.models.traced import TracedModel
from sparsevl_jax.numerics.special import divide_or_zero, irregular
from sparsevl_jax.priors.base import Prior
from sparsevl_jax.priors.protocols.definition import Shape, as_shape
from sparsevl_jax.priors.sparsified import Shrinking
from sparsevl_jax.priors.tabulated import TabulatedMap, TabulatedMarginal
from sparsevl_jax.priors.tilted import Cavity

_CHECKED = np.linspace(-5, 5, 201)
_FLAT = 1e-6  # a slope at zero, relative to that between -1 and 1
_FARTHEST = 14.0  # the inverse sinh of the largest theta that is sought


class MappedPrior(Prior, saved_as="stated map"):
    """w = to_params(θ) with θ ~ N(0, 1). A posterior keeps a table in place of the function.

    Args:
        shape: that of the parameter.
        to_params: any JAX function of an array of that shape that is increasing, element by element. If it is flat at
            zero, as θ³ is, weights are sparse as under `SparsePrior`.

    Examples:
        >>> svl.MappedPrior(5, jnp.sinh)
        MappedPrior(shape=(5,), to_params=<function sinh>)
    """

    function: Any
    # Once prepared:
    program: Any = None
    is_sparse: bool

    static = ("shape", "function", "is_sparse")

    def __init__(self, shape: Shape, to_params: Callable[[jax.Array], jax.Array]) -> None:
        if not callable(to_params):
            raise TypeError(f"to_params must be a function of theta, not a {type(to_params).__name__}")
        self._store(shape=as_shape(shape), function=to_params)

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"MappedPrior(shape={self.shape}, to_params=<function {name}>)"

    def prepared(self, dtype: Any) -> Self:
        like = np.zeros(self.shape, dtype)
        try:
            traced: Any = flatten_model(self.function, (), Layout.of(like), [like], exactly=True).model
        except TypeError as error:
            raise TypeError(f"MappedPrior's to_params(theta) failed: {error}") from error
        if traced.outputs != Layout.of(like):
            raise ValueError(f"to_params must return one array of shape {self.shape}, not {traced.outputs.shapes}")
        if not traced.program.allows_forward:
            raise TypeError("to_params must allow forward-mode derivatives, which a custom_vjp does not")
        # Whether it is flat at zero shapes the search, so ones stand in for any traced values that it reads.
        known = [np.ones(c.shape, c.dtype) if is_traced(c) else c for c in traced.constants]
        with jax.core.eval_context():
            holds, is_sparse = jax.device_get(_inspected(replace(traced, constants=known), like.ravel()))
        if not is_traced(traced):
            raise_on_failure(zip(holds, _COMPLAINTS, strict=True))
        return self._of(shape=self.shape, program=traced, is_sparse=bool(is_sparse))

    def conditions(self) -> Iterator[Condition]:
        if self.program is not None:
            zero = jnp.zeros(self.program.outputs.size, self.program.program.dtype)
            holds, is_sparse = _inspected(jax.lax.stop_gradient(self.program), zero)
            yield holds.all() & (self.is_sparse | ~is_sparse), "to_params is not a valid map"

    def flat(self, dtype: Any) -> Any:
        if not self.is_sparse:
            return _Mapped._of(
                shape=self.shape,
                program=self.program,
                native_mean=self._spread(0, dtype),
                native_sd=self._spread(1, dtype),
            )
        ends = _apply(self.program, self._spread(1, dtype) * jnp.array([[-1], [1]], dtype))
        return _SparseMapped.at_scale(
            self.shape, ((ends[1] - ends[0]) / 2).reshape(self.shape), dtype, program=self.program
        )


def _apply(traced: TracedModel, theta: jax.Array) -> jax.Array:
    theta = jnp.broadcast_to(theta, (*theta.shape[:-1], traced.outputs.size))
    return jnp.vectorize(traced, signature="(n)->(n)")(theta)


_COMPLAINTS = (
    "MappedPrior's to_params must be finite, with a finite slope, but is not somewhere between -5 and 5",
    "MappedPrior's to_params must act element by element, but one output depends on another's theta",
    "MappedPrior's to_params must be increasing, but falls or stays level somewhere between -5 and 5",
    "MappedPrior's to_params is flat at 0, so it must be 0 there; add the constant in g instead",
)


@program
def _inspected(traced: TracedModel, zero: Any) -> tuple[jax.Array, jax.Array]:
    """Whether each of the `_COMPLAINTS` is groundless, and whether the map is flat at zero."""
    grid, uneven = zero + _CHECKED.astype(zero.dtype)[:, None], irregular(len(zero), zero.dtype)
    points, moves = jnp.vstack([grid, uneven, uneven]), jnp.vstack([jnp.ones_like(grid), zero + 1, uneven[::-1]])
    values, slopes = jax.jvp(lambda theta: _apply(traced, theta), (points,), (moves,))
    is_finite = jnp.isfinite(values + slopes).all()
    is_separate = jnp.all(jnp.abs(slopes[-1] - slopes[-2] * moves[-1]) <= 1e-3 * jnp.abs(slopes[-2]))

    w, middle, per_unit = values[:-2], len(_CHECKED) // 2, len(_CHECKED) // 10
    rounding, spread = 8 * jnp.finfo(w.dtype).eps * jnp.abs(w[1:]), (w[middle + per_unit] - w[middle - per_unit]) / 2
    # Far out, a bounded map is level to within rounding.
    core = w[middle - per_unit : middle + per_unit + 1 : per_unit // 5]
    is_increasing = jnp.all(w[1:] - w[:-1] >= -rounding) & jnp.all(core[1:] > core[:-1])
    is_flat = jnp.any(slopes[middle] <= _FLAT * spread)
    return jnp.stack([is_finite, is_separate, is_increasing, ~is_flat | jnp.all(w[middle] == 0)]), is_flat


class _Mapped(Prior, saved_as="mapped"):
    program: Any

    runs_users_map = True

    def to_params(self, theta: jax.Array) -> jax.Array:
        return _apply(self.program, theta)

    def to_native(self, w: jax.Array) -> jax.Array:
        """By bisection. Outside the map's range, theta is very large."""
        constant, target = jax.lax.stop_gradient((self.program, w))

        def halve(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            at, step = carry
            gap = _apply(constant, jnp.sinh(at)) - target
            return at - step * jnp.sign(jnp.where(jnp.isnan(gap), at, gap)), step / 2

        first = jnp.zeros_like(target + self.native_mean), jnp.asarray(_FARTHEST / 2, w.dtype)
        theta = jnp.sinh(jax.lax.fori_loop(0, jnp.finfo(w.dtype).nmant + 6, halve, first)[0])
        # A Newton step of no length carries the derivative.
        near = jnp.clip(theta, -40, 40)
        value, slope = jax.jvp(lambda theta: _apply(self.program, theta), (near,), (jnp.ones_like(near),))
        step = divide_or_zero(w - value, jax.lax.stop_gradient(slope))
        return theta + jnp.where(jnp.isfinite(step), step - jax.lax.stop_gradient(step), 0)

    def _holds_zero(self) -> jax.Array:
        low, high = self.to_params(jnp.array([[-5], [5]], self.native_mean.dtype))
        return (low < 0) & (high > 0)

    def is_testable(self) -> jax.Array:
        return self._holds_zero()

    def standardised_zero(self) -> jax.Array:
        return self.to_native(jnp.where(self._holds_zero(), 0, self.to_params(self.native_mean)))

    def kept(self, mean: jax.Array, sd: jax.Array) -> Prior:
        return TabulatedMap.of(self, mean, sd)

    def marginal(self, cavity: Cavity, moments: Any) -> Prior:
        return TabulatedMarginal.of(self, cavity)


class _SparseMapped(Shrinking, saved_as="sparse mapped"):
    program: Any

    runs_users_map = True

    def unit(self, theta: jax.Array) -> jax.Array:
        return _apply(self.program, theta) / self.scale

    def unit_inverse(self, x: jax.Array) -> jax.Array:
        return _Mapped._of(**vars(self)).to_native(x * self.scale)

    def _mean_square(self) -> jax.Array:
        """A map that is steep enough has no variance, so its far tails are left out."""
        theta = jnp.linspace(-3, 3, 25, dtype=self.scale.dtype)
        return jax.nn.softmax(-(theta**2) / 2) @ self.unit(theta[:, None]) ** 2

    kept, marginal = _Mapped.kept, _Mapped.marginal  # type: ignore[assignment]
