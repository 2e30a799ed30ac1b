"""A `Dynamic` model in closed loop: what it draws meets the environment, and then teaches it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import PyTree, flatten, select, take
from sparsevl_jax.models.arguments import Columns
from sparsevl_jax.models.dynamic import Dynamic, Stepper
from sparsevl_jax.models.steps import Row, checked_inputs, rows_of
from sparsevl_jax.simulation.outputs import Sampler

Feedback = Callable[[jax.Array, PyTree, PyTree], PyTree]


class Played(NamedTuple):
    y: list[jax.Array]
    inputs: PyTree
    states: PyTree
    is_defined: jax.Array
    least_sds: dict[str, jax.Array]


def play(
    model: Dynamic,
    params: PyTree,
    args: tuple[Any, ...],
    key: jax.Array,
    likelihood: PyTree,
    feedback: Feedback | None,
    data: PyTree,
    dtype: Any,
) -> tuple[Sampler, Played]:
    """Any `data` set the steps. Without `feedback`, it then learns from them, and not from its draws."""
    if len(args) > 1:
        raise TypeError("a Dynamic model takes one argument; put its inputs in a dict, as in args=({...},)")
    inputs = checked_inputs(args[0] if args else None, data)
    if not (arrays := jax.tree.leaves((inputs, data))):
        raise ValueError("a Dynamic model needs inputs to know its number of steps; args=(np.zeros(steps),) will do")
    steps, keys, u = len(arrays[0]), jax.random.split(key, 3), take(inputs, 0)
    output = model.observe(params, jax.tree.map(jnp.asarray, model.initial(params)), u)
    sampler = Sampler.of(output, likelihood, keys[0], dtype, (steps,))
    stepper = Stepper(model, params, sampler.whole)
    # For a reset, the feedback, the state noise and each leaf of y. Splitting inside the loop would be slow.
    by_step, taught = jax.random.split(keys[1], (steps, 3 + len(sampler.whole))), None
    if data is not None and feedback is None:
        taught = rows_of(inputs, data, jax.tree.map(lambda leaf: leaf == leaf, data))

    def respond(keys: jax.Array, output: PyTree, u: PyTree, givens: Any, row: Row | None) -> tuple[Any, ...]:
        y, is_defined = sampler._replace(givens=givens).draw(keys[3:], output, dtype)
        u = u if feedback is None else _answer(feedback(keys[1], _copy(u), sampler.as_given(y)), u)
        values, seen = ([f(leaf) for leaf in y] for f in (jnp.nan_to_num, lambda leaf: leaf == leaf))
        return y, is_defined, row or Row(u, u, *map(sampler.structure.unflatten, (values, seen)))

    first = stepper.initial(lambda: respond(by_step[0], output, u, *take((sampler.givens, taught), 0))[2])
    sds = {name: stepper.sd(name, first) for name in ("initial_sd", "state_sd") if getattr(model, name)}

    def step(state: PyTree, given: tuple[Any, ...]) -> tuple[PyTree, Any]:
        keys, u = given[:2]
        if model.reset:
            state = select(stepper.resets(u), _shaken(first, sds.get("initial_sd"), keys[0]), state)
        y, is_defined, row = respond(keys, model.observe(params, state, u), *given[1:])
        return _shaken(stepper.advance(state, row), sds.get("state_sd"), keys[2]), (y, row.u, state, is_defined)

    if model.reset and inputs is None:
        raise ValueError("reset needs inputs that say where a block begins, as in args=(inputs,)")
    given = by_step, inputs, sampler.givens, taught
    y, inputs, states, is_defined = jax.lax.scan(step, _shaken(first, sds.get("initial_sd"), keys[2]), given)[1]
    least = {name: jnp.min(jnp.stack([leaf.min() for leaf in jax.tree.leaves(sd)])) for name, sd in sds.items()}
    return sampler, Played(y, inputs, states, is_defined.all(), least)


def _copy(u: PyTree) -> PyTree:
    """So that `feedback` may assign to it."""
    return jax.tree.map(lambda leaf: leaf, u)


def _answer(new: PyTree, u: PyTree) -> PyTree:
    if new is None or (isinstance(u, dict) and not (isinstance(new, dict) and new.keys() >= u.keys())):
        raise ValueError('feedback must return all of u with its answer in it, as in {**u, "reward": reward}')
    new = Columns(new) if isinstance(u, Columns) else new
    # Rewards are often comparisons, and a learner does arithmetic with them.
    is_flag = {path for path, leaf in jax.tree.leaves_with_path(u) if leaf.dtype == bool}
    new = jax.tree.map(jnp.asarray, new)
    return jax.tree.map_with_path(lambda path, x: x * 1.0 if x.dtype == bool and path not in is_flag else x, new)


def _shaken(state: PyTree, sd: PyTree, key: jax.Array) -> PyTree:
    """A negative SD gives NaN."""
    if sd is None:
        return state
    leaves, structure = flatten(state)

    def of_leaf(x: jax.Array, sd: jax.Array, key: jax.Array) -> jax.Array:
        if x.dtype.kind != "f":
            return x
        return x + jnp.where(sd < 0, jnp.nan, sd).astype(x.dtype) * jax.random.normal(key, x.shape, x.dtype)

    return structure.unflatten(list(map(of_leaf, leaves, jax.tree.leaves(sd), jax.random.split(key, len(leaves)))))
