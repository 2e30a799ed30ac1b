"""`simulate`: data from the same g and likelihood that `fit` takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.execution import by_trace
from sparsevl_jax._core.labels import is_frame
from sparsevl_jax._core.precision import precise_products
from sparsevl_jax._core.status import warn
from sparsevl_jax._core.tree import PyTree, is_traced
from sparsevl_jax.likelihoods.observations import as_data
from sparsevl_jax.models import Dynamic
from sparsevl_jax.models.arguments import Call, Columns, readings
from sparsevl_jax.models.flattening import in_any_reading, precision_of
from sparsevl_jax.simulation.loop import STAGES, Feedback, Played, play
from sparsevl_jax.simulation.outputs import Sampler, largest_count


class Simulation(NamedTuple):
    y: PyTree
    args: tuple[Any, ...]  # as `feedback` has left them
    states: PyTree  # of a `Dynamic` model, as `observe` got them; otherwise None


def simulate(
    g: Callable[..., PyTree],
    params: PyTree,
    key: jax.Array,
    *,
    args: tuple[Any, ...] = (),
    likelihood: PyTree = None,
    feedback: Feedback | None = None,
) -> Simulation:
    """Draw y from a model. It works under `jit` and `vmap`.

    Args:
        g, args: as for `fit`. The inputs of a `Dynamic` model set its number of steps.
        params: as g receives them.
        key: a JAX random key.
        likelihood: with its noise level given. It is left out if g returns distributions.
        feedback: for a `Dynamic` model, `feedback(key, u, y)` gives a step's inputs once its y has been drawn.

    Returns:
        `.y`, in which counts and choices are integers; `.args`, ready for `fit`; and `.states`.

    Examples:
        >>> svl.simulate(svl.Linear([[-1.0], [1.0]]), [50.0], jax.random.key(0), likelihood=svl.Bernoulli()).y.tolist()
        [0, 1]
    """
    y, played = drawn(g, params, key, args, likelihood, feedback, as_floats=False)
    if not is_traced(played):
        _check(y, played)
    return Simulation(y, tuple(args) if feedback is None else (_like(played.inputs, args[0]),), played.states)


def drawn(
    g: Any,
    params: PyTree,
    key: jax.Array,
    args: Any,
    likelihood: PyTree,
    feedback: Feedback | None,
    *,
    data: PyTree = None,
    as_floats: bool = True,
) -> tuple[PyTree, Played]:
    """y, and what else has come of drawing it. `data` are those that it replicates, as for `play`."""
    if not callable(g):
        raise TypeError(f"g must be callable, not a {type(g).__name__}; for a design matrix use Linear(X)")
    if feedback is not None and not isinstance(g, Dynamic):
        raise TypeError("feedback answers a model step by step, so g must be a Dynamic model")
    params, calls = as_data(params), list(readings(g, args))

    def attempt(call: Call, _: bool) -> tuple[PyTree, Played]:
        def run(params: PyTree, key: jax.Array, arrays: list[Any]) -> tuple[PyTree, Played]:
            (g, args), dtype = call.given(arrays), precision_of([*jax.tree.leaves(params), *arrays])
            with precise_products():
                params = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), params)
                if isinstance(g, Dynamic):
                    sampler, played = play(g, params, args, key, likelihood, feedback, data, dtype)
                else:
                    keys, output = jax.random.split(key), g(params, *args)
                    sampler = Sampler.of(output, likelihood, keys[0], dtype)
                    y, is_defined = sampler.draw(jax.random.split(keys[1], len(sampler.whole)), output, dtype)
                    played = Played(y, None, None, is_defined, {})
            return sampler.structure.unflatten(played.y) if as_floats else sampler.as_given(played.y), played

        return by_trace(run, params, key, call.arrays)

    # What `feedback` adds to a table needs the columns' names.
    return in_any_reading(attempt, calls[1:2] if feedback and len(calls) > 1 else calls)


def _check(y: PyTree, played: Played) -> None:
    for name, least in played.least_sds.items():
        if not least >= 0:
            raise ValueError(f"{name} must return SDs of at least 0, but gives {float(least):g}")
    if played.reads_its_answer:
        raise ValueError(
            "observe reads an input that feedback changes within the same step, so y was drawn before it was known; "
            f"{STAGES}"
        )
    counts = [x for x, own in zip(played.y, jax.tree.leaves(y), strict=True) if own.dtype.kind == "i"]
    if any(np.isnan(x).any() for x in counts):
        raise ValueError(
            "g or the likelihood holds NaN at these parameters and args, or a value outside its range such as a "
            "negative or infinite rate, so no count or choice can be drawn"
        )
    if (largest := max((float(np.max(np.abs(x), initial=0)) for x in counts), default=0)) >= largest_count():
        remedy = "" if jax.enable_x64.value else ", or set jax_enable_x64"
        raise ValueError(f"a count of {largest:.3g} is too large for JAX's integers; check g's units{remedy}")
    if not played.is_defined:
        warn(
            "simulate: g is NaN or overflows at these parameters and args, or its distribution is not valid, so y "
            "holds NaN or inf",
            UserWarning,
        )


def _like(inputs: PyTree, given: PyTree) -> PyTree:
    """Outside a trace, a DataFrame stays one, with its text and its index."""

    def of_node(new: Any, old: Any) -> Any:
        if not (isinstance(new, Columns) and is_frame(old)):
            return new
        table = old.copy()
        for name, column in new.items():
            if name not in old or not np.array_equal(np.asarray(old[name]).astype(column.dtype), column):
                table[name] = np.asarray(column) if column.ndim == 1 else list(np.asarray(column))
        return table

    if is_traced(inputs):
        return inputs
    if isinstance(inputs, dict) and isinstance(given, dict) and not isinstance(inputs, Columns):
        return {name: of_node(new, given.get(name)) for name, new in inputs.items()}
    return of_node(inputs, given)
