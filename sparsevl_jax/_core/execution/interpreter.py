"""Running a jaxpr on NumPy, which starts at once where XLA would first compile for seconds.

XLA still gets the user's functions, so that a model means the same on every call. It also gets any equation that has
no rule, and any loop that has wasted more time than compiling it would take.
Both times are estimated from counts, not read off a clock, so that a script takes the same path in every run.
"""

import functools
import math
import operator
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

from sparsevl_jax._core.execution import compiler, indexing  # noqa: F401  (the latter adds its rules)
from sparsevl_jax._core.execution.rules import ELEMENTWISE, IRRELEVANT, RULES, Function
from sparsevl_jax._core.jaxprs import equations
from sparsevl_jax._core.keys import Same
from sparsevl_jax._core.watching import heartbeat

# Seconds, measured on one machine. Only their ratios matter.
_STEP, _ELEMENT, _CALL = 1.5e-6, 2e-10, 1e-4  # what NumPy loses to compiled code; a call from one to the other
_COMPILATION, _COMPILED_EQUATION = 0.04, 1.5e-3

_LARGEST_ARRAY = 2**21  # elements; beyond this, NumPy's temporary arrays cost too much memory
_LARGEST_OF_DRAWS = 2**25  # a sampler's draws are touched seldom, and its whole program takes a minute to compile
# Once it has freed a block of this size, glibc keeps smaller ones for reuse. Until then it returns each temporary array
# to the system, and must fault the next one in.
_KEPT_BYTES = 31 * 2**20
_LONG_PROGRAM = 1000  # equations, which take seconds to compile
_LARGE_PRODUCT = 2**18  # elements of a factor, from which BLAS loses nothing to XLA
_MOST_UNKNOWN = 40  # equations without a rule, each of which compiles alone
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "checkpoint", "remat2"}
# The names of functions that XLA runs, each with its options.
_OPAQUE = {
    "users_function": compiler.CPU_OPTIONS,
    "light_work": compiler.LIGHT_WORK,
    "chains": compiler.CHAINS,
    "kept_draws": compiler.CHAINS,
    "large_batch": compiler.LARGE_BATCH,
}
_IDENTITIES = {"stop_gradient", "optimization_barrier", "copy"}
_STRUCTURAL = {"while", "scan", "cond", "platform_index", "by_platform", "broadcast_in_dim", *_CALLS, *_IDENTITIES}
_DTYPES = {np.dtype(code) for code in ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]}


class _Meter(threading.local):
    """The time that this thread's present run has wasted, in all and by loop."""

    def __init__(self) -> None:
        self.total, self.loops = 0.0, defaultdict[object, float](float)


_meter = _Meter()


def compilation_time(count: int) -> float:
    return _COMPILATION + _COMPILED_EQUATION * count


def on_xla(function: Callable[..., Any], name: str = "users_function") -> Callable[..., Any]:
    """`jax.jit`, under a name that its derivatives and batches inherit, and that the interpreter does not enter."""

    def named(*arguments: Any) -> Any:
        return function(*arguments)

    named.__name__ = name
    return jax.jit(named)


def _is_opaque(equation: Any) -> bool:
    return equation.params.get("name") in _OPAQUE


def _interpreted(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in () if _is_opaque(equation) else jaxprs_in_params(equation.params):
            yield from _interpreted(inner)


def can_run(closed: Any) -> bool:
    unknown, types = 0, {*closed.in_avals, *(variable.aval for variable in closed.jaxpr.constvars)}
    largest_argument, steps = max((getattr(one, "size", 0) for one in types), default=0), [*_interpreted(closed.jaxpr)]
    for equation in steps:
        name = equation.primitive.name
        unknown += name not in RULES and name not in _STRUCTURAL
        types.update(variable.aval for variable in equation.outvars)
        if "callback" in name:  # it may expect JAX's arrays and errors
            return False
    if unknown > _MOST_UNKNOWN or closed.effects or any(getattr(one, "dtype", None) not in _DTYPES for one in types):
        return False
    keeps_draws = any(one.params.get("name") == "kept_draws" for one in steps)
    if all(one.size <= (_LARGEST_OF_DRAWS if keeps_draws else _LARGEST_ARRAY) for one in types):
        return True
    # A long program may still prepare a large argument once, and then only multiply by it.
    loops = (one for one in steps if one.primitive.name in ("while", "scan"))
    repeated = (inner for one in loops for body in jaxprs_in_params(one.params) for inner in _interpreted(body))
    sizes = (v.aval.size for one in repeated if one.primitive.name not in _STRUCTURAL for v in one.outvars)
    return len(steps) >= _LONG_PROGRAM and max(sizes, default=0) <= max(_LARGEST_ARRAY, largest_argument // 4)


def run(routine: "Routine", arguments: Sequence[Any]) -> tuple[Sequence[Any], float]:
    """The outputs, and the time that compiled code would have saved."""
    _meter.__init__()  # type: ignore[misc]
    np.empty(_KEPT_BYTES, np.uint8)
    with np.errstate(all="ignore"):
        return routine.given()(*arguments), _meter.total


class _Value(NamedTuple):
    slot: int
    shape: tuple[int, ...]  # of what the slot holds, which broadcasts to the variable's own


class _Instruction(NamedTuple):
    function: Function
    inputs: tuple[int, ...]
    outputs: int | slice  # a slice if the function returns a list
    size: int


class Routine:
    """A jaxpr as a flat list of NumPy calls, without those that are constant, repeated or unused.

    The first `fixed` arguments are the same in every turn of a loop, so what depends on them alone is done once.
    """

    def __init__(self, closed: Any, fixed: int = 0) -> None:
        self._closed, self._fixed, self._arity = closed, fixed, len(closed.in_avals)

    def given(self, *fixed: Any) -> Callable[..., Sequence[Any]]:
        """The function of the other arguments."""
        blank, once, always, results, cost = self._plan
        start = [*fixed, *blank[len(fixed) :]]
        _execute(once, start)

        def call(*arguments: Any) -> Sequence[Any]:
            slots = start.copy()
            slots[self._fixed : self._arity] = arguments
            _execute(always, slots)
            _meter.total += cost
            return [slots[result] for result in results]

        return call

    @functools.cached_property
    def _plan(self) -> tuple[list[Any], list[Any], list[Any], list[int], float]:
        writer = _Writer(self._arity)
        arguments = [_Value(slot, one.shape) for slot, one in enumerate(self._closed.in_avals)]
        outputs = zip(writer.inline(self._closed, arguments), self._closed.out_avals, strict=True)
        results = [writer.written_out(value, one.shape).slot for value, one in outputs]

        varying, steps = set(range(self._fixed, self._arity)), []
        for step in writer.steps:
            steps.append((step, varies := not varying.isdisjoint(step.inputs)))
            varying.update(_slots(step.outputs) if varies else ())
        once: list[Any] = []
        always: list[Any] = []
        needed, cost = set(results), 0.0
        for step, varies in reversed(steps):
            if not needed.isdisjoint(_slots(step.outputs)):
                # Arrays that are freed at their last use are reused while still in the cache.
                spent = [slot for slot in {*step.inputs} - needed if step.size > 1024 and slot in varying]
                needed.update(step.inputs)
                (always if varies else once).append((step.function, _getter(step.inputs), step.outputs, spent))
                cost += varies * (_STEP + _ELEMENT * step.size)
        blank = [value if slot in needed else None for slot, value in enumerate(writer.slots)]
        return blank, once[::-1], always[::-1], results, cost


def _execute(steps: list[Any], slots: list[Any]) -> None:
    for function, get, outputs, spent in steps:
        slots[outputs] = function(*get(slots))
        for slot in spent:
            slots[slot] = None


def _slots(outputs: int | slice) -> Sequence[int]:
    return range(outputs.start, outputs.stop) if isinstance(outputs, slice) else [outputs]


def _getter(inputs: tuple[int, ...]) -> Callable[[list[Any]], Any]:
    return operator.itemgetter(*inputs) if len(inputs) > 1 else operator.itemgetter(slice(inputs[0], inputs[0] + 1))


class _Writer:
    """Turns equations into steps. A slot holds its value if that is a constant, and otherwise None."""

    def __init__(self, arity: int) -> None:
        self.slots: list[Any] = [None] * arity
        self.steps: list[_Instruction] = []
        self._known: dict[Any, Any] = {}

    def inline(self, closed: Any, arguments: list[_Value]) -> list[_Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            values[variable] = self._constant(np.asarray(constant, variable.aval.dtype))

        def read(atom: Any) -> _Value:
            return self._constant(np.asarray(atom.val, atom.aval.dtype)) if hasattr(atom, "val") else values[atom]

        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self._write(equation, list(map(read, equation.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def written_out(self, value: _Value, shape: tuple[int, ...]) -> _Value:
        def broadcast(x: Any) -> Any:
            result = np.empty(shape, x.dtype)
            result[...] = x
            return result

        return value if value.shape == shape else self._step(("broadcast", shape), broadcast, [value], shape)[0]

    def _write(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        name, parameters = equation.primitive.name, equation.params
        if name in _IDENTITIES:
            return inputs
        if name in _CALLS and not _is_opaque(equation):
            return self.inline(next(value for value in parameters.values() if hasattr(value, "eqns")), inputs)
        if name == "by_platform":
            return self.inline(parameters["cpu"], inputs)
        if name == "platform_index":
            index = next(i for i, names in enumerate(parameters["platforms"]) if names is None or "cpu" in names)
            return [self._constant(np.asarray(index, np.int32))]
        if name == "cond" and (index := self.slots[inputs[0].slot]) is not None:
            return self.inline(parameters["branches"][index], inputs[1:])
        if name == "broadcast_in_dim":
            return [self._aligned(inputs[0], parameters["broadcast_dimensions"], len(parameters["shape"]))]

        shapes = [variable.aval.shape for variable in equation.outvars]
        function, key = _by_rule(equation)
        if key and name in ELEMENTWISE:
            shapes = [np.broadcast_shapes(*(value.shape for value in inputs))]
        else:
            inputs = [
                self.written_out(value, atom.aval.shape) for value, atom in zip(inputs, equation.invars, strict=True)
            ]
        return self._step(key, function, inputs, shapes if equation.primitive.multiple_results else shapes[0])

    def _aligned(self, value: _Value, axes: Sequence[int], rank: int) -> _Value:
        """`value` with its axes where NumPy's broadcasting needs them."""
        sizes = dict(zip(axes[::-1], value.shape[::-1], strict=False))
        shape = tuple(sizes.get(axis, 1) for axis in range(min(sizes, default=rank), rank))
        reshape = operator.methodcaller("reshape", shape)
        return value if shape == value.shape else self._step(("align", shape), reshape, [value], shape)[0]

    def _constant(self, array: Any) -> _Value:
        key = (array.dtype, array.tobytes()) if array.ndim == 0 else object()
        if key not in self._known:
            self._known[key] = _Value(len(self.slots), array.shape)
            self.slots.append(array[()])
        return self._known[key]

    def _step(self, key: Any, function: Function, inputs: list[_Value], shapes: Any) -> list[_Value]:
        """Steps of equal `key` and inputs are the same step. `shapes` is a list if `function` returns one."""
        slots, several = tuple(value.slot for value in inputs), isinstance(shapes, list)
        key = (key or object(), slots)
        if key in self._known:
            return self._known[key]
        if all(self.slots[slot] is not None for slot in slots):
            results = function(*(self.slots[slot] for slot in slots))
            values = [self._constant(result) for result in (results if several else [results])]
        else:
            first = len(self.slots)
            values = [_Value(first + i, shape) for i, shape in enumerate(shapes if several else [shapes])]
            self.slots += [None] * len(values)
            size = max((math.prod(value.shape) for value in (*inputs, *values)), default=0)
            if size > _LARGE_PRODUCT and isinstance(key[0], tuple) and "dot_general" in key[0][0]:
                size = math.prod(values[0].shape)
            self.steps.append(_Instruction(function, slots, slice(first, len(self.slots)) if several else first, size))
        self._known[key] = values
        return values


def _by_rule(equation: Any) -> tuple[Function, Any]:
    """The equation as a function, and a key that says what that computes, if a rule gave it."""
    name = equation.primitive.name
    if name in _CONTROL:
        return _CONTROL[name](equation), None
    if _is_opaque(equation):
        return _compiled(equation), Same(equation.params["jaxpr"])
    if name == "heartbeat":
        return heartbeat, None
    parameters = {key: value for key, value in equation.params.items() if key not in IRRELEVANT}
    try:
        output = equation.outvars[0].aval
        function = RULES[name]([atom.aval for atom in equation.invars], output, **parameters)
    except (LookupError, TypeError, NotImplementedError):
        return _compiled(equation), None
    return function, (name, output.dtype, repr(parameters))


# By trace, which JAX shares among the calls of one function.
_executables: weakref.WeakKeyDictionary[Any, Function] = weakref.WeakKeyDictionary()


def _compiled(equation: Any) -> Function:
    primitive, parameters = equation.primitive, equation.params
    if not _is_opaque(equation):
        options = compiler.suited_to([equation], compiler.CPU_OPTIONS)
        executable = compiler.jit(lambda *arguments: primitive.bind(*arguments, **parameters), options)
    elif (known := _executables.get(parameters["jaxpr"])) is not None:
        executable = known
    else:
        trace, options = weakref.ref(parameters["jaxpr"]), compiler.suited_to([equation], _OPAQUE[parameters["name"]])
        executable = compiler.jit(lambda *arguments: jaxpr_as_fun(trace())(*arguments), options)
        executable = _executables.setdefault(trace(), executable)

    def call(*arguments: Any) -> Any:
        _meter.total += _CALL
        results = executable(*arguments)
        return [np.asarray(one)[()] for one in results] if primitive.multiple_results else np.asarray(results)[()]

    return call


def _certain_cost(equation: Any) -> float:
    """The least time that NumPy would lose on it."""
    if _is_opaque(equation):
        return _CALL
    inner = () if equation.primitive.name in ("cond", "while") else jaxprs_in_params(equation.params)
    return _STEP / 2 + equation.params.get("length", 1) * sum(_certain_cost(one) for body in inner for one in body.eqns)


def _branches(equation: Any) -> Function:
    branches = [Routine(branch) for branch in equation.params["branches"]]
    return lambda index, *arguments: branches[index].given()(*arguments)


class _Loop:
    def __init__(self, equation: Any) -> None:
        self._equation, self._compiled = equation, None
        self._budget = compilation_time(sum(1 for body in jaxprs_in_params(equation.params) for _ in equations(body)))

    def _hands_over(self, expected: float) -> bool:
        if self._compiled is None and _meter.loops[self] + expected > self._budget:
            self._compiled = _compiled(self._equation)  # type: ignore[assignment]
        return self._compiled is not None


class _While(_Loop):
    def __init__(self, equation: Any) -> None:
        super().__init__(equation)
        parameters = equation.params
        self._edges = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]
        self._test = Routine(parameters["cond_jaxpr"], parameters["cond_nconsts"])
        self._body = Routine(parameters["body_jaxpr"], parameters["body_nconsts"])

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        (first, second), before, body = self._edges, _meter.total, None
        test = self._test.given(*arguments[:first])
        carry: Sequence[Any] = arguments[second:]
        while (going := test(*carry)[0]).any():
            if self._hands_over(_meter.total - before) and self._compiled:
                return self._compiled(*arguments[:second], *carry)
            body = body or self._body.given(*arguments[first:second])
            following = body(*carry)
            if going.ndim:  # under vmap, lanes that have ended keep their values
                following = [np.where(going.T, new.T, old.T).T for new, old in zip(following, carry, strict=True)]
            carry = following
        _meter.loops[self] += _meter.total - before
        return carry


class _Scan(_Loop):
    def __init__(self, equation: Any) -> None:
        super().__init__(equation)
        body = equation.params["jaxpr"]
        # JAX's versions name these counts differently, but what is scanned over always has one more axis.
        whole = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(equation.invars, body.in_avals, strict=True))
        carried = sum(
            outer.aval.ndim == inner.ndim for outer, inner in zip(equation.outvars, body.out_avals, strict=True)
        )
        self._edges, self._body = (whole - carried, whole), Routine(body, whole - carried)
        self._stacked = [variable.aval for variable in equation.outvars[carried:]]
        self._cost = _certain_cost(equation)
        self._order = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        if self._hands_over(self._cost) and self._compiled:
            return self._compiled(*arguments)
        (first, second), before = self._edges, _meter.total
        body, stacks = self._body.given(*arguments[:first]), [np.empty(one.shape, one.dtype) for one in self._stacked]
        carry: Sequence[Any] = arguments[first:second]
        for i in self._order:
            outputs = body(*carry, *[sequence[i] for sequence in arguments[second:]])
            carry = outputs[: second - first]
            for stack, output in zip(stacks, outputs[second - first :], strict=True):
                stack[i] = output
        _meter.loops[self] += _meter.total - before
        return [*carry, *stacks]


_CONTROL: dict[str, Callable[[Any], Function]] = {"cond": _branches, "while": _While, "scan": _Scan}
