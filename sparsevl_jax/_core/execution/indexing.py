"""Rules for the primitives that read or write parts of an array. Like XLA, they never fail on an index."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from sparsevl_jax._core.execution.rules import RULES, Function, Rule, require, rule


@rule("slice")
def _slice(inputs: Any, output: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Function:
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, strides or [1] * output.ndim)))


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    clamped = [min(max(int(start), 0), whole - size) for whole, start, size in zip(shape, starts, sizes, strict=True)]
    return tuple(slice(start, start + size) for start, size in zip(clamped, sizes, strict=True))


@rule("dynamic_slice")
def _dynamic_slice(inputs: Any, output: Any, slice_sizes: Any) -> Function:
    return lambda x, *starts: x[_window(x.shape, starts, slice_sizes)]


@rule("dynamic_update_slice")
def _dynamic_update_slice(inputs: Any, output: Any) -> Function:
    def update(x: Any, part: Any, *starts: Any) -> Any:
        result = np.array(x)
        result[_window(x.shape, starts, part.shape)] = part
        return result

    return update


@rule("pad")
def _pad(inputs: Any, output: Any, padding_config: Any) -> Function:
    require(all(low >= 0 and high >= 0 for low, high, _ in padding_config))
    sizes = zip(output.shape, padding_config, strict=True)
    inside = tuple(slice(low, size - high, gap + 1) for size, (low, high, gap) in sizes)

    def pad(x: Any, value: Any) -> Any:
        result = np.full(output.shape, value, output.dtype)
        result[inside] = x
        return result

    return pad


def _addresses(operand: Any, parts: Any, sizes: Sequence[int], numbers: Sequence[Sequence[int]]) -> Function:
    """For a gather or a scatter: from its indices, where each element of `parts` lies, and whether that is in bounds.

    `sizes` is the window's in each axis of the operand, and `numbers` are XLA's dimension numbers in their own order.
    """
    window_axes, dropped, indexed, operand_batch, indices_batch = numbers
    batch_axes = [axis for axis in range(parts.ndim) if axis not in window_axes]
    kept = [axis for axis in range(operand.ndim) if axis not in (*dropped, *operand_batch)]
    counters = np.indices(parts.shape, sparse=True)
    offsets: list[Any] = [0] * operand.ndim
    for axis, own in (
        *zip(kept, window_axes, strict=True),
        *zip(operand_batch, np.take(batch_axes, indices_batch) if indices_batch else (), strict=True),
    ):
        offsets[axis] = counters[own]
    spread = [size if axis in batch_axes else 1 for axis, size in enumerate(parts.shape)]
    require(operand.size and parts.size)

    def addresses(starts: Any) -> tuple[tuple[Any, ...], Any]:
        index, inside = list(offsets), np.True_
        for column, axis in enumerate(indexed):
            start = starts[..., column].reshape(spread)
            clamped = np.minimum(np.maximum(start, 0), operand.shape[axis] - sizes[axis]).astype(np.intp)
            index[axis], inside = clamped + offsets[axis], inside & (clamped == start)
        return tuple(index), inside

    return addresses


@rule("gather")
def _gather(inputs: Any, output: Any, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any) -> Function:
    require(dimension_numbers.start_index_map)
    if inputs[0].ndim == 1 and dimension_numbers.collapsed_slice_dims and mode != GatherScatterMode.FILL_OR_DROP:
        return lambda x, starts: x.take(starts[..., 0], mode="clip")
    addresses = _addresses(inputs[0], output, slice_sizes, dimension_numbers)

    def gather(x: Any, starts: Any) -> Any:
        index, inside = addresses(starts)
        if mode == GatherScatterMode.FILL_OR_DROP:
            return np.where(inside, x[index], np.array(fill_value, x.dtype))
        return x[index]

    return gather


def _scatter(combine: Function) -> Rule:
    def build(
        inputs: Any, output: Any, dimension_numbers: Any, mode: Any, update_jaxpr: Any, update_consts: Any
    ) -> Any:
        operand, _, parts = inputs
        window_axes, dropped, _, batch, _ = dimension_numbers
        require(combine is not operator.setitem or update_jaxpr is None)
        own = (parts.shape[axis] for axis in window_axes)
        sizes = [1 if axis in (*dropped, *batch) else next(own) for axis in range(operand.ndim)]
        addresses = _addresses(operand, parts, sizes, dimension_numbers)

        def scatter(x: Any, starts: Any, values: Any) -> Any:
            result, (index, inside) = np.array(x), addresses(starts)
            if mode != GatherScatterMode.CLIP and not inside.all():
                inside = np.broadcast_to(inside, values.shape)
                index, values = tuple(np.broadcast_to(at, values.shape)[inside] for at in index), values[inside]
            combine(result, index, values)
            return result

        require(dimension_numbers.scatter_dims_to_operand_dims)
        return scatter

    return build


RULES.update({"scatter": _scatter(operator.setitem), "scatter-add": _scatter(np.add.at)})
