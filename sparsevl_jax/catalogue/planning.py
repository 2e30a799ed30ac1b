"""The two-step task, and the learner that both plans and forms habits (Daw et al. 2011)."""

from typing import Any

import jax
import jax.numpy as jnp

import sparsevl_jax as svl
from sparsevl_jax.catalogue.entry import Entry

COMMON = 0.7  # the probability that a first choice leads to the state of the same number


def two_step() -> Entry:
    """A first choice leads to one of two states, where a second choice may earn a reward.

    The learner holds values Q₁ of the first choices and Q₂ of the second ones, all 0 at the start. A first option is
    worth `planning` · (the expected best Q₂ after it) + `habit` · Q₁, and `sticking` more if it was chosen last. A
    second one is worth `sharpness` · Q₂. What was chosen then learns:

        Q₁ += rate · (Q₂ − Q₁ + trace · (reward − Q₂))
        Q₂ += rate · (reward − Q₂)

    The paper's weight w is `planning` / (`planning` + `habit`). y has three columns, each of 0 or 1: the first choice,
    the state, and the second choice. The argument is a table with each trial's `reward`. For `feedback` it holds `odds`
    instead, of shape (trials, 2, 2): the probability that each second choice pays 1, by state.

    Examples:
        >>> sorted(svl.catalogue.two_step().prior)
        ['habit', 'planning', 'rate', 'sharpness', 'sticking', 'trace']
    """
    prior = {"rate": svl.BoundedPrior(), "trace": svl.BoundedPrior(), "sticking": svl.GaussianPrior(scale=2.0)}
    weights = {name: svl.PositivePrior(median=2.5, log_scale=0.8) for name in ("planning", "habit", "sharpness")}
    g = svl.Dynamic(_observe, _initial, learn=_learn)
    return Entry(g, prior | weights, svl.LogLikelihood(_log_probabilities, _sample), _feedback)


def _initial(params: Any) -> dict[str, jax.Array]:
    return {"first": jnp.zeros(2), "second": jnp.zeros((2, 2)), "last": jnp.zeros(2)}


def _observe(params: Any, values: Any, trial: Any) -> jax.Array:
    """The logits of the first choice, and of the second one in each state."""
    best = values["second"].max(axis=1)
    expected = COMMON * best + (1 - COMMON) * best[::-1]
    worth = params["planning"] * expected + params["habit"] * values["first"] + params["sticking"] * values["last"]
    return jnp.concatenate([jnp.diff(worth), params["sharpness"] * jnp.diff(values["second"])[:, 0]])


def _learn(params: Any, values: Any, trial: Any, y: jax.Array) -> dict[str, jax.Array]:
    if y.shape != (3,):
        raise ValueError("y must have three columns: the first choice, the state and the second choice")
    first, state, second = jax.nn.one_hot(y.astype(int), 2)
    taken = jnp.outer(state, second)
    reached = jnp.sum(taken * values["second"])
    surprise = trial["reward"] - reached
    return {
        "first": values["first"] + params["rate"] * first * (reached - values["first"] + params["trace"] * surprise),
        "second": values["second"] + params["rate"] * taken * surprise,
        "last": first,
    }


def _log_probabilities(logits: jax.Array, y: jax.Array) -> jax.Array:
    """Of each column of y, given those before it."""
    first, state, second = y.T
    of_first = jax.nn.log_sigmoid((2 * first - 1) * logits[:, 0])
    of_state = jnp.log(jnp.where(state == first, COMMON, 1 - COMMON))
    of_second = jax.nn.log_sigmoid((2 * second - 1) * ((1 - state) * logits[:, 1] + state * logits[:, 2]))
    return jnp.where((y == 0) | (y == 1), jnp.column_stack([of_first, of_state, of_second]), jnp.nan)


def _sample(key: jax.Array, logits: jax.Array) -> jax.Array:
    chances = jnp.append(jax.nn.sigmoid(logits), 1 - COMMON)
    first, in_first_state, in_second_state, is_rare = jax.random.bernoulli(key, chances)
    state = first ^ is_rare
    return jnp.stack([first, state, jnp.where(state, in_second_state, in_first_state)]).astype(int)


def _feedback(key: jax.Array, trial: Any, y: jax.Array) -> Any:
    if jnp.shape(trial["odds"]) != (2, 2):
        raise ValueError("odds must have the shape (trials, 2, 2), by state and then by second choice")
    return {**trial, "reward": jax.random.bernoulli(key, trial["odds"][y[1], y[2]])}
