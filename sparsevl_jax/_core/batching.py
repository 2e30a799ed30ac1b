"""Control over what `vmap` does to a branch, and to a call to LAPACK."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from sparsevl_jax._core.tree import select

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def _in_any_lane(condition: jax.Array) -> jax.Array:
    return condition


@_in_any_lane.def_vmap
def _over_lanes(_size: int, _mapped: Any, condition: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_lane(condition.any()), False


def when(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition`, else `otherwise`. Unlike `lax.cond`, a batch skips it unless some lane needs it."""
    return jax.lax.cond(_in_any_lane(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise)


def unbatched_on_cpu(function: Callable[[jax.Array], T]) -> Callable[[jax.Array], T]:
    """Under `vmap`, loop over `function` on a CPU and batch it elsewhere. Not differentiable in reverse mode.

    Before jax 0.12.1, two batched LAPACK calls that run at once can wait for each other's threads for ever.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched(_size: int, _mapped: Any, x: jax.Array) -> tuple[T, Any]:
        result = jax.lax.platform_dependent(x, cpu=lambda x: jax.lax.map(wrapped, x), default=jax.vmap(function))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
