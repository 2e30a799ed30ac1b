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
STAGES = "give each stage of a trial a row of its own, and let learn carry the first stage's outcome in the state"


class Played(NamedTuple):
    y: list[jax.Array]
    inputs: PyTree
    states: PyTree
    is_defined: jax.Array
    least_sds: dict[str, jax.Array]
    reads_its_answer: Any = False  # `observe` would have given another y had it known what `feedback` made of that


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
    try:
        output = model.observe(params, jax.tree.map(jnp.asarray, model.initial(params)), u)
    except KeyError as error:
        if feedback is None:
            raise
        raise ValueError(
            f"observe reads {error}, which is not there yet: feedback answers only once a step's whole y has been "
            f"drawn; {STAGES}"
        ) from error
    sampler = Sampler.of(output, likelihood, keys[0], dtype, (steps,))
    stepper = Stepper(model, params, sampler.whole)
    # For a reset, the feedback, the state noise and each leaf of y. Splitting inside the loop would be slow.
    by_step, taught = jax.random.split(keys[1], (steps, 3 + len(sampler.whole))), None
    if data is not None and feedback is None:
        taught = rows_of(inputs, data, jax.tree.map(lambda leaf: leaf == leaf, data))

    def respond(keys: jax.Array, output: PyTree, u: PyTree, givens: Any, row: Row | None) -> tuple[Any, ...]:
        y, is_defined = sampler._replace(givens=givens).draw(keys[3:], output, dtype)
        u = u if feedback is None else _answer(feedback(keys[1], _copy(u), sampler.as_given(y)), u)
        values, observed = ([f(leaf) for leaf in y] for f in (jnp.nan_to_num, lambda leaf: leaf == leaf))
        return y, is_defined, row or Row(u, u, *map(sampler.structure.unflatten, (values, observed)))

    first = stepper.initial(lambda: respond(by_step[0], output, u, *take((sampler.givens, taught), 0))[2])
    initial_sd = stepper.sd("initial_sd", first) if model.initial_sd else None

    def step(state: PyTree, given: tuple[Any, ...]) -> tuple[PyTree, Any]:
        keys, u = given[:2]
        if model.reset:
            state = select(stepper.resets(u), _shaken(first, initial_sd, keys[0]), state)
        output = model.observe(params, state, u)
        y, is_defined, row = respond(keys, output, *given[1:])
        reads_answer = feedback is not None and _differ(output, model.observe(params, state, row.u))
        state_sd = stepper.sd("state_sd", first, row.u) if model.state_sd else None
        following = _shaken(stepper.advance(state, row), state_sd, keys[2])
        return following, (y, row.u, state, is_defined, reads_answer, state_sd)

    if model.reset and inputs is None:
        raise ValueError("reset needs inputs that say where a block begins, as in args=(inputs,)")
    given = by_step, inputs, sampler.givens, taught
    _, (y, inputs, states, is_defined, reads_answer, state_sd) = jax.lax.scan(
        step, _shaken(first, initial_sd, keys[2]), given
    )
    sds = {"initial_sd": initial_sd, "state_sd": take(state_sd, slice(-1))}  # the last step's noise reaches no y
    least = {name: _least(sd) for name, sd in sds.items() if sd is not None}
    return sampler, Played(y, inputs, states, is_defined.all() & ~reads_answer.any(), least, reads_answer.any())


def _least(tree: PyTree) -> jax.Array:
    return jnp.min(jnp.stack([leaf.min(initial=jnp.inf) for leaf in jax.tree.leaves(tree)]))


def _differ(first: PyTree, second: PyTree) -> jax.Array:
    """Whether two outputs of `observe` hold other numbers."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    numbers = [(a, b) for a, b in pairs if isinstance(a, jax.Array)]
    return ~jnp.all(jnp.array([jnp.allclose(a, b, atol=0, equal_nan=True) for a, b in numbers], bool))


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
