"""Control over what `vmap` does to a branch, to a loop, and to work that a CPU does better lane by lane."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.platforms import by_platform
from sparsevl_jax._core.tree import flatten, select, take

T = TypeVar("T")

SMALL = 512  # elements of a lane's matrix, below which even a CPU is better off with a batch
# A pool is a second copy of the loop. That is worth compiling for many lanes, or for fewer that are large.
_FEW_LANES, _MANY_LANES, _MANY_ELEMENTS = 64, 256, 2**20
_STRAGGLERS, _POOL = 1 / 3, 1 / 48  # as shares of the lanes


@jax.custom_batching.custom_vmap
def _in_any_lane(condition: jax.Array) -> jax.Array:
    return condition


@_in_any_lane.def_vmap
def _over_lanes(_size: int, _mapped: Any, condition: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_lane(condition.any()), False


def when(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition`, else `otherwise`. Unlike `lax.cond`, a batch skips it unless some lane needs it."""
    return jax.lax.cond(_in_any_lane(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise)


def loop(goes_on: Callable[[T], jax.Array], advance: Callable[[Any, T], T], fixed: Any, carry: T) -> T:
    """`lax.while_loop` over `advance(fixed, carry)`, in which a batch does not wait for its slowest lanes.

    All lanes advance until a third are left, and those finish in a small pool that is refilled at every turn. Neither
    function may close over a tracer.
    """
    leaves, structure = flatten(fixed)

    def turn(leaves: list[Any], carry: T) -> T:
        with own_settings():
            return advance(structure.unflatten(leaves), carry)

    @jax.custom_batching.custom_vmap
    def run(leaves: list[Any], carry: T) -> T:
        return jax.lax.while_loop(goes_on, lambda carry: turn(leaves, carry), carry)

    @run.def_vmap
    def batched(size: int, mapped: Any, leaves: list[Any], carry: T) -> tuple[T, Any]:
        carry = jax.tree.map(lambda x, has: x if has else jnp.broadcast_to(x, (size, *jnp.shape(x))), carry, mapped[1])
        running, axes = jax.vmap(goes_on), [0 if has else None for has in mapped[0]]
        in_step = jax.vmap(lambda leaves, carry: select(goes_on(carry), turn(leaves, carry), carry), (axes, 0))

        def in_pool(leaves: list[Any], carry: T) -> T:
            lanes = jax.lax.top_k(running(carry).astype(jnp.float32), math.ceil(_POOL * size))[1]
            own = [leaf[lanes] if has else leaf for leaf, has in zip(leaves, mapped[0], strict=True)]
            moved = in_step(own, take(carry, lanes))
            return jax.tree.map(lambda old, new: old.at[lanes].set(new, unique_indices=True), carry, moved)

        elements = sum(jnp.size(leaf) * (1 if has else size) for leaf, has in zip(leaves, mapped[0], strict=True))
        has_pool = size >= _MANY_LANES or (size >= _FEW_LANES and elements >= _MANY_ELEMENTS)
        left = int(_STRAGGLERS * size) if has_pool else 0
        carry = loop(lambda carry: running(carry).sum() > left, in_step, leaves, carry)
        if left:
            carry = loop(lambda carry: running(carry).any(), in_pool, leaves, carry)
        return carry, jax.tree.map(lambda _: True, carry)

    return run(leaves, carry)


def in_batches(function: Callable[[Any], T], rows: Any, most: int) -> T:
    """`function` of each row of a tree. Unlike those of `lax.map`, all batches have one size, and so one program."""
    return in_pieces(jax.vmap(function), rows, most)


def in_pieces(function: Callable[[Any], T], rows: Any, most: int) -> T:
    """The same for a `function` that takes many rows at once."""
    count = len(jax.tree.leaves(rows)[0])
    batches = -(-count // most)
    index = np.resize(np.arange(count, dtype=np.int32), (batches, -(-count // batches)))
    found = jax.lax.map(function, take(rows, index))
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], found)


def unbatched_on_cpu(function: Callable[..., T], in_step: Callable[..., T] | None = None) -> Callable[..., T]:
    """Under `vmap`, loop over `function` on a CPU, and elsewhere batch it or its equivalent `in_step`.

    A CPU then keeps each lane's matrices in its cache, and takes each lane's own branches. Also, before jax 0.12.1, two
    batched LAPACK calls that run at once can wait for each other's threads for ever. Neither function may close over a
    tracer, and a batch has no derivative.
    """

    def call(*arguments: Any) -> T:
        leaves, structure = flatten(arguments)
        structures = []

        def flat(function: Callable[..., T]) -> Callable[..., list[Any]]:
            def of_leaves(*leaves: Any) -> list[Any]:
                with own_settings():
                    results, own = flatten(function(*structure.unflatten(leaves)))
                structures.append(own)
                return results

            return of_leaves

        results = _lane_by_lane(flat(function), flat(in_step or function))(*leaves)
        return structures[0].unflatten(results)

    return call


def _lane_by_lane(function: Callable[..., list[Any]], in_step: Callable[..., list[Any]]) -> Any:
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched(_size: int, mapped: Any, *leaves: Any) -> tuple[list[Any], list[bool]]:
        def looped(*leaves: Any) -> list[Any]:
            def lane(own: list[Any]) -> list[Any]:
                return wrapped(*(whole if part is None else part for whole, part in zip(leaves, own, strict=True)))

            return jax.lax.map(lane, [leaf if has else None for leaf, has in zip(leaves, mapped, strict=True)])

        results = by_platform(looped, jax.vmap(in_step, tuple(0 if has else None for has in mapped)), *leaves)
        return results, [True] * len(results)

    return wrapped
