"""From a user's g to a flat model. Programs are shared by what g computes, whichever object it is."""

import threading
import weakref
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sparsevl_jax._core import keys, precision
from sparsevl_jax._core.checks import check_survives_jax
from sparsevl_jax._core.context import is_tracing, settings_key
from sparsevl_jax._core.jaxprs import equations, without_constants
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.sharding import check_unsharded
from sparsevl_jax._core.tree import PyTree, is_traced
from sparsevl_jax.models.arguments import Call, readings
from sparsevl_jax.models.dynamic import Dynamic
from sparsevl_jax.models.linear import Linear, LinearModel
from sparsevl_jax.models.traced import TracedFunction, TracedModel
from sparsevl_jax.numerics.matrices import Sparse

T = TypeVar("T")
Model = LinearModel | TracedModel
Reader = Callable[[PyTree, Any], PyTree] | None  # turns the output of g into arrays of that precision; a pytree itself

_programs: weakref.WeakValueDictionary[Hashable, TracedFunction] = weakref.WeakValueDictionary()
_lock = threading.Lock()


class Flattened(NamedTuple):
    model: Model
    dtype: Any
    by_position: bool  # g reads tables as matrices, and not by the names of their columns


def flatten_model(
    g: Callable[..., PyTree], args: Any, layout: Layout, data: list[Any], read: Reader = None, *, exactly: bool = False
) -> Flattened:
    """In the precision that g's arrays and those in `data` call for; `exactly`, in that of `data` alone."""
    if isinstance(g, Linear) and read is None:
        if not isinstance(args, tuple | list) or args:
            raise ValueError("args must be empty with Linear, which holds X itself")
        if isinstance(g.X, np.ndarray):
            check_survives_jax(g.X, "X")
        elif isinstance(g.X, Sparse) and isinstance(values := g.X.by_row.values, np.ndarray):
            check_survives_jax(np.append(values, values.dtype.type(0)), "X")
        return Flattened(g.flat(layout), precision_of([*data, g.X]), True)

    def flattened(call: Call, by_position: bool) -> Flattened:
        dtype = precision_of(data if exactly else [*data, *call.arrays])
        return Flattened(_trace(call, layout, dtype), dtype, by_position)

    if isinstance(g, Linear) and _may_curve_through_eta(g, args, layout):
        offset = np.zeros(len(g.X), precision_of([*data, g.X]))
        found = flattened(Call.of(((read, Partial(_with_offset, g, offset)), ())), True)
        return found._replace(model=replace(found.model, design=jax.tree.structure(g)))  # type: ignore[call-arg]
    return in_any_reading(flattened, readings((read, g), args))


def _may_curve_through_eta(model: Linear, args: Any, layout: Layout) -> bool:
    """Only outside a trace can a fit be made again, if that turns out not to serve."""
    is_wide = len(model.X) < model.X.shape[1] == layout.size
    return is_wide and isinstance(args, tuple | list) and not args and not is_tracing()


def _with_offset(model: Linear, offset: jax.Array, w: PyTree) -> jax.Array:
    """A derivative in the offset is one in eta."""
    eta = model(w)
    return eta + offset.reshape(eta.shape)


def in_any_reading(attempt: Callable[[Call, bool], T], calls: Iterable[Call]) -> T:
    """`attempt(call, it is the first)` on the first of these that g can take."""
    errors: list[Exception] = []
    for call in calls:
        try:
            return attempt(call, not errors)
        except Exception as error:  # whatever g raises may mean that it expects another reading
            errors.append(error)
    likeliest = errors[len(errors) // 2]
    if isinstance(likeliest, jax.errors.TracerArrayConversionError):
        raise TypeError(
            "g passes a traced array to NumPy or SciPy: use jax.numpy, as in jnp.exp for np.exp"
        ) from likeliest
    raise likeliest


def precision_of(arrays: list[Any]) -> Any:
    types = {array.dtype for array in arrays if hasattr(array, "dtype") and not getattr(array, "weak_type", False)}
    floats = [dtype for dtype in types if jnp.issubdtype(dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float32 if floats and all(t.itemsize < 8 for t in floats) else np.float64)


def _trace(call: Call, layout: Layout, dtype: Any) -> TracedModel:
    layouts = []

    def flat(parts: list[jax.Array], *arrays: Any) -> jax.Array:
        ((read, g), args), params = call.given(arrays), layout.structure.unflatten(parts)
        # A dynamic model needs y, so its reader runs it.
        output = (params, *args) if isinstance(g, Dynamic) else g(params, *args)
        output = output if read is None else read(output, dtype)
        leaves = [leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf) for leaf in jax.tree.leaves(output)]
        if not leaves or any(jnp.iscomplexobj(leaf) for leaf in leaves):
            raise TypeError("g must return real arrays; split a complex output into its two parts")
        layouts.append(Layout.of(output))
        # Every call of a fit pays for this trace, and `lax` is quicker to see that it has nothing to do.
        return jax.lax.concatenate(
            [jax.lax.convert_element_type(jax.lax.reshape(x, (x.size,)), dtype) for x in leaves], 0
        )

    # Tracing turns all that g closes over into explicit inputs, which can be differentiated.
    like = [jax.ShapeDtypeStruct(shape, dtype) for shape in layout.shapes]
    with precision.precise_products():
        traced = jax.make_jaxpr(flat)(like, *call.arrays)
    precision.extend_to_rules(traced.jaxpr, precision.chosen())
    if traced.effects and any(
        one.primitive.name == "check" and not one.params.get("debug") for one in equations(traced.jaxpr)
    ):
        raise TypeError(
            "g holds a checkify check, which a search's trial points may fail; let g return NaN there instead"
        )
    check_unsharded(traced.consts)
    constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in traced.consts]
    _check_closed_over(call, constants)
    constants += call.arrays
    floats = (np.asarray(c) for c in constants if jnp.issubdtype(getattr(c, "dtype", float), jnp.floating))
    gaps = is_traced(constants) or any(np.isnan(array).any() for array in floats)
    return TracedModel(constants, _program_of(traced, len(like)), layouts[0], gaps)


def _program_of(closed: Any, leaf_count: int) -> TracedFunction:
    """A trace does not show its rules for custom derivatives, so those are traced too: one by one, or all at once."""
    operations, ruled = (keys.of_trace(closed.jaxpr), leaf_count, settings_key()), keys.of_rules(closed.jaxpr)
    if (known := _programs.get((operations, *ruled))) is not None:
        return known
    program = TracedFunction(without_constants(closed), leaf_count)
    key = (operations, program.derivative_key()) if ruled else (operations,)
    with _lock:
        program = _programs.setdefault(key, program)
        _programs.pop(program.last_key, None)
        program.last_key = (operations, *ruled)
        return _programs.setdefault(program.last_key, program)


def _check_closed_over(call: Call, constants: list[Any]) -> None:
    g = call.given(call.arrays)[0][1]
    functions = vars(g).values() if isinstance(g, Dynamic) else [g]
    check_narrowed((found for function in functions for found in keys.variables(function)), constants, "g")


def check_narrowed(variables: Iterable[tuple[str, Any]], constants: list[Any], reader: str) -> None:
    """JAX has narrowed the `constants` of a trace already, so they are looked for among the reader's variables."""
    used = [np.asarray(c) for c in constants if not isinstance(c, jax.Array) and c.dtype.itemsize == 4]
    for name, array in variables if used else ():
        if isinstance(array, np.ndarray) and array.dtype.kind in "iuf":
            with np.errstate(all="ignore"):
                if any(np.array_equal(np.asarray(array).astype(c.dtype), c) for c in used):
                    check_survives_jax(array, f"{name}, which {reader} reads,")
