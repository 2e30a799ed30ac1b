"""The JAX programs of a run: one data set, and a chunk of them as a loop or as a batch."""

import functools
import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from sparsevl_jax._core import keys
from sparsevl_jax._core.execution import compiler
from sparsevl_jax._core.execution.programs import without_collections
from sparsevl_jax._core.jaxprs import detached, is_key
from sparsevl_jax._core.platforms import default_platform
from sparsevl_jax._core.precision import precise_products
from sparsevl_jax._core.tree import take
from sparsevl_jax.montecarlo.experiment import Skeleton
from sparsevl_jax.montecarlo.grid import RESERVED_NAMES, Grid, Value, is_valid_name

Outputs = dict[str, Any]
_RECENT = 12  # compiled experiments that are kept; each may hold a thousand memory maps


class DatasetInputs(NamedTuple):
    """What tells data sets apart. In a chunk, each array has one row for each data set."""

    point_key: Any
    repeat: Any
    traced: dict[str, Any]


class _Chunks:
    """The jitted functions `(arrays, inputs, count)` of a chunk. Only `count` rows of their outputs have a meaning."""

    def __init__(self, trace: jax.stages.Traced, effort: str) -> None:
        closed, shapes, program = detached(trace.jaxpr), trace.out_info, trace.jaxpr.eqns

        def dataset(arrays: list[Any], inputs: DatasetInputs) -> Outputs:
            outputs = jaxpr_as_fun(closed)(*jax.tree.leaves((arrays, inputs)))
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

        def loop(arrays: list[Any], inputs: DatasetInputs, count: Any) -> Outputs:
            def store(i: Any, outputs: Outputs) -> Outputs:
                return jax.tree.map(lambda rows, new: rows.at[i].set(new), outputs, dataset(arrays, take(inputs, i)))

            empty = jax.tree.map(lambda s: jnp.zeros((len(inputs.repeat), *s.shape), s.dtype), shapes)
            return jax.lax.fori_loop(0, count, store, empty)

        def batch(arrays: list[Any], inputs: DatasetInputs, count: Any) -> Outputs:
            with precise_products():  # for the experiment's own rules for a batch
                return jax.vmap(dataset, in_axes=(None, 0))(arrays, inputs)

        self.loop = jax.jit(loop, compiler_options=compiler.suited_to(program, compiler.for_loop(effort), in_loop=True))
        on_cpu = compiler.suited_to(program, compiler.accepted(compiler.CPU_OPTIONS))
        self.batch = jax.jit(batch, compiler_options=on_cpu if default_platform() == "cpu" else None)


_chunks: OrderedDict[Hashable, _Chunks] = OrderedDict()
_lock = threading.Lock()


class TracedExperiment:
    """An experiment at one value of each static axis. It is traced anew, and compiled unless that trace is known."""

    def __init__(self, skeleton: Skeleton, arrays: list[Any], grid: Grid, static: Mapping[str, Value]) -> None:
        def dataset(arrays: list[Any], inputs: DatasetInputs) -> Outputs:
            point_key = jax.random.wrap_key_data(inputs.point_key, impl="threefry2x32")
            key = jax.random.fold_in(point_key, inputs.repeat)
            return _checked(skeleton.fill(arrays)(key, **static, **inputs.traced))

        self.static, self._effort = static, getattr(skeleton.fill(arrays), "compiler_effort", "full")
        with without_collections(), precise_products():
            self.trace = jax.jit(dataset).trace(arrays, take(self.inputs(grid, np.zeros(1, int), capacity=1), 0))

    @functools.cached_property
    def chunks(self) -> _Chunks:
        key = keys.of_closed_trace(self.trace.jaxpr), tuple(self.trace.out_info), self._effort, default_platform()
        with _lock:
            _chunks[key] = chunks = _chunks.pop(key, None) or _Chunks(self.trace, self._effort)
            if len(_chunks) > _RECENT:
                _chunks.popitem(last=False)
        return chunks

    def inputs(self, grid: Grid, positions: np.ndarray, capacity: int) -> DatasetInputs:
        """The inputs of a chunk. Padding repeats the last row, so it never prolongs a batched loop."""
        positions = np.pad(positions, (0, capacity - len(positions)), mode="edge")
        traced = {
            name: values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
            for name, values in grid.values(positions).items()
            if name not in self.static
        }
        return DatasetInputs(grid.point_keys(positions), (positions % grid.repeats).astype(np.uint32), traced)


def programs_for(skeleton: Skeleton, arrays: list[Any], grid: Grid) -> list[TracedExperiment]:
    """One program for each combination of values of the axes that cannot be traced."""
    integers = tuple(sorted(name for name, values in grid.axes.items() if _are_traceable_integers(values)))
    choices = [name for name, values in grid.axes.items() if values.dtype.kind != "f" and name not in integers]

    @functools.cache
    def program(**static: Value) -> TracedExperiment:
        return TracedExperiment(skeleton, arrays, grid, static)

    return [
        program(**choice, **sizes)
        for choice in _combinations(grid, choices)
        for sizes in _combinations(grid, _static_integers(functools.partial(program, **choice), grid, integers))
    ]


def _combinations(grid: Grid, names: Iterable[str]) -> Iterator[dict[str, Value]]:
    names = sorted(names)
    for values in itertools.product(*(grid.axes[name].tolist() for name in names)):
        yield dict(zip(names, values, strict=True))


def _static_integers(program: Callable[..., TracedExperiment], grid: Grid, integers: tuple[str, ...]) -> set[str]:
    """The integer axes that the experiment cannot take as tracers, found by trying."""

    def traces_with(static: set[str]) -> bool:
        try:
            program(**next(_combinations(grid, static)))
        except Exception:  # a tracer in a shape, a slice, a range or a dict lookup: each raises another type
            return False
        return True

    needed = set() if integers and traces_with(set()) else set(integers)
    try:
        program(**next(_combinations(grid, needed)))
    except TypeError as error:
        error.add_note(
            f"The experiment is called as experiment({', '.join(['key', *grid.axes])}), with the grid "
            "names as keywords. The key and float axes are traced: give sizes as ints."
        )
        raise
    for name in integers:
        if len(needed) > 1 and traces_with(needed - {name}):
            needed.remove(name)
    return needed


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
