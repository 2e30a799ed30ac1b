"""The JAX programs of a run: one data set, and a chunk of them as a loop or as a batch."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

from sparsevl_jax.montecarlo.experiment import Skeleton, is_key
from sparsevl_jax.montecarlo.grid import RESERVED_NAMES, Grid, Value, is_valid_name

Outputs = dict[str, Any]

# The older code generator compiles in about half the time, and runs as fast. jax 0.12 no longer has it.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


class Inputs(NamedTuple):
    """What tells data sets apart. In a chunk, each array has one row for each data set."""

    point_key: Any
    repeat: Any
    traced: dict[str, Any]


class Program:
    """An experiment at one value of each static axis.

    `loop(arrays, inputs, count)` and `batch(arrays, inputs, count)` are the jitted chunk functions.
    Only the first `count` rows of their outputs have a meaning.
    """

    def __init__(self, skeleton: Skeleton, static: Mapping[str, Value]) -> None:
        self.static = static
        self.static_integers: dict[tuple[str, ...], set[str]] = {}  # failed traces, which JAX does not cache
        self._skeleton = skeleton
        self.dataset = jax.jit(self._dataset)
        self.loop = jax.jit(self._loop, compiler_options=_CPU_OPTIONS)
        self.batch = jax.jit(self._batch)

    def _dataset(self, arrays: list[Any], inputs: Inputs) -> Outputs:
        point_key = jax.random.wrap_key_data(inputs.point_key, impl="threefry2x32")
        key = jax.random.fold_in(point_key, inputs.repeat)
        return _checked(self._skeleton.fill(arrays)(key, **self.static, **inputs.traced))

    def _loop(self, arrays: list[Any], inputs: Inputs, count: Any) -> Outputs:
        def row(i: Any) -> Inputs:
            return jax.tree.map(lambda column: column[i], inputs)

        def store(i: Any, outputs: Outputs) -> Outputs:
            return jax.tree.map(lambda rows, new: rows.at[i].set(new), outputs, self.dataset(arrays, row(i)))

        shapes = self.dataset.eval_shape(arrays, row(0))
        empty = jax.tree.map(lambda s: jnp.zeros((len(inputs.repeat), *s.shape), s.dtype), shapes)
        return jax.lax.fori_loop(0, count, store, empty)

    def _batch(self, arrays: list[Any], inputs: Inputs, count: Any) -> Outputs:
        return jax.vmap(self.dataset, in_axes=(None, 0))(arrays, inputs)

    def inputs(self, grid: Grid, positions: np.ndarray, capacity: int) -> Inputs:
        """The inputs of a chunk. Padding repeats the last row, so it never prolongs a batched loop."""
        positions = np.pad(positions, (0, capacity - len(positions)), mode="edge")
        traced = {
            name: values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
            for name, values in grid.values(positions).items()
            if name not in self.static
        }
        return Inputs(grid.point_keys(positions), (positions % grid.repeats).astype(np.uint32), traced)

    def trace(self, arrays: list[Any], grid: Grid) -> jax.stages.Traced:
        """The trace of one data set, which JAX keeps and reuses inside the chunk functions."""
        first = self.inputs(grid, np.zeros(1, int), capacity=1)
        return self.dataset.trace(arrays, jax.tree.map(lambda column: column[0], first))


def programs_for(skeleton: Skeleton, arrays: list[Any], grid: Grid) -> list[Program]:
    """One program for each combination of values of the axes that cannot be traced."""
    integers = tuple(sorted(name for name, values in grid.axes.items() if _are_traceable_integers(values)))
    choices = [name for name, values in grid.axes.items() if values.dtype.kind != "f" and name not in integers]
    return [
        _program(skeleton, **choice, **sizes)
        for choice in _combinations(grid, choices)
        for sizes in _combinations(grid, _static_integers(skeleton, arrays, grid, choice, integers))
    ]


def nested_jaxprs(jaxpr: Any) -> Iterator[Any]:
    """`jaxpr` and those of all its loops, branches and calls."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for inner in jaxprs_in_params(equation.params):
            yield from nested_jaxprs(inner)


@functools.lru_cache(maxsize=128, typed=True)
def _program(skeleton: Skeleton, /, **static: Value) -> Program:
    return Program(skeleton, static)


def _combinations(grid: Grid, names: Iterable[str]) -> Iterator[dict[str, Value]]:
    names = sorted(names)
    for values in itertools.product(*(grid.axes[name].tolist() for name in names)):
        yield dict(zip(names, values, strict=True))


def _static_integers(
    skeleton: Skeleton, arrays: list[Any], grid: Grid, choice: dict[str, Value], integers: tuple[str, ...]
) -> set[str]:
    """The integer axes that the experiment cannot take as tracers, found by trying."""

    def trace_with(static: set[str]) -> None:
        _program(skeleton, **choice, **next(_combinations(grid, static))).trace(arrays, grid)

    def traces_with(static: set[str]) -> bool:
        try:
            trace_with(static)
        except Exception:  # a tracer in a shape, a slice, a range or a dict lookup: each raises another type
            return False
        return True

    known = _program(skeleton, **choice).static_integers
    if integers not in known:
        needed = set() if integers and traces_with(set()) else set(integers)
        try:
            trace_with(needed)
        except TypeError as error:
            error.add_note(
                f"The experiment is called as experiment({', '.join(['key', *grid.axes])}), with the grid "
                "names as keywords. The key and float axes are traced: give sizes as ints."
            )
            raise
        for name in integers:
            if len(needed) > 1 and traces_with(needed - {name}):
                needed.remove(name)
        known[integers] = needed
    return known[integers]


def _are_traceable_integers(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iu":
        return False
    return np.array_equal(values, values.astype(jax.dtypes.canonicalize_dtype(values.dtype)))


def _checked(outputs: Any) -> Outputs:
    if not isinstance(outputs, Mapping) or not outputs:
        raise TypeError(f"experiment must return a non-empty dict of arrays, not {type(outputs).__name__}")
    return {name: _checked_output(name, value) for name, value in outputs.items()}


def _checked_output(name: str, value: Any) -> jax.Array:
    if not is_valid_name(name):
        raise ValueError(
            f"experiment's output names must be strings without '/', other than {RESERVED_NAMES}; got {name!r}"
        )
    if value is None or is_key(value):
        raise TypeError(f"experiment's output {name!r} must be an array of numbers, not {value!r}")
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"experiment's output {name!r} must be an array of numbers, not {value!r}") from error
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4:
        return array.astype(jnp.float32)  # netCDF has nothing narrower
    return array
