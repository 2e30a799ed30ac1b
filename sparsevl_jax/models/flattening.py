"""From a user's g to a flat model. Programs are shared by what g computes, whichever object it is."""

import functools
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

from sparsevl_jax._core import keys
from sparsevl_jax._core.checks import check_survives_jax
from sparsevl_jax._core.jaxprs import equations
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import PyTree, is_traced
from sparsevl_jax.models.arguments import Call, readings
from sparsevl_jax.models.linear import Linear, LinearModel
from sparsevl_jax.models.traced import Program, TracedModel

Model = LinearModel | TracedModel
Links = tuple[Callable[[jax.Array], jax.Array] | None, ...]  # for each output of g; empty for none

_RECENT = 32
_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()
_by_source: OrderedDict[Hashable, TracedModel] = OrderedDict()  # these hold g's own constants, without `args`
_lock = threading.Lock()


class Flattened(NamedTuple):
    model: Model
    dtype: Any
    by_position: bool  # g reads tables as matrices, and not by the names of their columns


def flatten_model(
    g: Callable[..., PyTree], args: Any, layout: Layout, data: list[Any], links: Links = (), *, exactly: bool = False
) -> Flattened:
    """In the precision that g's arrays and those in `data` call for; `exactly`, in that of `data` alone."""
    if isinstance(g, Linear) and not any(links):
        if not isinstance(args, tuple | list) or args:
            raise ValueError("args must be empty with Linear, which holds X itself")
        if isinstance(g.X, np.ndarray):
            check_survives_jax(g.X, "X")
        return Flattened(g.flat(layout), _precision([*data, g.X]), True)
    errors: list[Exception] = []
    for call in readings(g, args):
        try:
            dtype = _precision(data if exactly else [*data, *call.arrays])
            return Flattened(_traced_model(call, layout, dtype, links), dtype, not errors)
        except Exception as error:  # whatever g raises may mean that it expects another reading
            errors.append(error)
    likeliest = errors[len(errors) // 2]
    if isinstance(likeliest, jax.errors.TracerArrayConversionError):
        raise TypeError(
            "g passes a traced array to NumPy or SciPy: use jax.numpy, as in jnp.exp for np.exp"
        ) from likeliest
    raise likeliest


def _precision(arrays: list[Any]) -> Any:
    types = {array.dtype for array in arrays if hasattr(array, "dtype") and not getattr(array, "weak_type", False)}
    floats = [dtype for dtype in types if jnp.issubdtype(dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float32 if floats and all(t.itemsize < 8 for t in floats) else np.float64)


def _traced_model(call: Call, layout: Layout, dtype: Any, links: Links) -> TracedModel:
    """g is traced again unless nothing that it can read has changed."""
    types = tuple((np.shape(a), getattr(a, "dtype", None), getattr(a, "weak_type", False)) for a in call.arrays)

    def source() -> Hashable | None:
        read = keys.of_source(call.given([None] * len(types)))
        return read and (read, call.structure, types, layout, dtype, links, jax.enable_x64.value)

    if (model := _by_source.get(source())) is None:
        model = _trace(call, layout, dtype, links)
        if (key := source()) is not None and not is_traced(model):
            own = [np.array(c) if isinstance(c, np.ndarray) else c for c in model.constants]
            with _lock:
                _by_source[key] = TracedModel(own, model.program, model.outputs)
                if len(_by_source) > _RECENT:
                    _by_source.popitem(last=False)
    constants = [*model.constants, *call.arrays]
    floats = (np.asarray(c) for c in constants if jnp.issubdtype(getattr(c, "dtype", float), jnp.floating))
    gaps = is_traced(constants) or any(np.isnan(array).any() for array in floats)
    return TracedModel(constants, model.program, model.outputs, gaps)


def _trace(call: Call, layout: Layout, dtype: Any, links: Links) -> TracedModel:
    layouts = []

    def flat(w: jax.Array, *arrays: Any) -> jax.Array:
        g, args = call.given(arrays)
        output = g(layout.unflatten(w), *args)
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(output)]
        if not leaves or any(jnp.iscomplexobj(leaf) for leaf in leaves):
            raise TypeError("g must return real arrays; split a complex output into its two parts")
        layouts.append(Layout.of(output))
        parts = [leaf.ravel().astype(dtype) for leaf in leaves]
        if len(links) == len(parts):
            parts = [part if link is None else link(part) for part, link in zip(parts, links, strict=True)]
        return jnp.concatenate(parts)

    # Tracing turns all that g closes over into explicit inputs, which can be differentiated.
    w = jax.ShapeDtypeStruct((layout.size,), dtype)
    with jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(flat)(w, *call.arrays)
    constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in traced.consts]
    _check_closed_over(call, constants)
    program = Program(traced.jaxpr)
    key: Hashable = keys.of_trace(traced.jaxpr)
    if any(map(_has_own_derivative, equations(traced.jaxpr))):
        key = key, program.derivative_key()
    with _lock:
        return TracedModel(constants, _programs.setdefault(key, program), layouts[0])


def _check_closed_over(call: Call, constants: list[Any]) -> None:
    """By now JAX has narrowed the arrays that g reads, so they are looked for among its variables."""
    used = [c for c in constants if isinstance(c, np.ndarray) and c.dtype.itemsize == 4]
    for name, array in keys.variables(call.given(call.arrays)[0]) if used else ():
        if isinstance(array, np.ndarray) and array.dtype.kind in "iuf":
            with np.errstate(all="ignore"):
                if any(np.array_equal(np.asarray(array).astype(c.dtype), c) for c in used):
                    check_survives_jax(array, f"{name}, which g reads,")


def _has_own_derivative(equation: Any) -> bool:
    """Whether a custom rule may read something that can change: it is the user's, or its function has a closure."""
    if not equation.primitive.name.startswith("custom_"):
        return False
    places = [str(inner.debug_info.func_src_info) for inner in jaxprs_in_params(equation.params)]
    return bool(equation.params.get("num_consts")) or not all(_installed() in place for place in places)


@functools.cache
def _installed() -> str:
    return jax.__path__[0].removesuffix("jax")
