"""Q-learning with a softmax choice (Watkins and Dayan 1992), as Daw (2011) fits it to a bandit task."""

from typing import Any

import jax
import jax.numpy as jnp

import sparsevl_jax as svl
from sparsevl_jax.catalogue.entry import Entry, require_count


def q_learning(arms: int = 2) -> Entry:
    """Each arm has a value Q, which starts at 0. The chosen one gains `rate` · (reward − Q).

    An arm is chosen with a probability in proportion to exp(`sharpness` · Q). y holds the choices, numbered from 0, and
    the argument is a table with each trial's `reward`. For `feedback` it holds `odds` instead: a row for each trial,
    with the probability that each arm pays 1.

    Args:
        arms: their number.

    Examples:
        >>> model, trials = svl.catalogue.q_learning(), {"reward": np.array([1.0, 1.0, 0.0])}
        >>> model.g({"rate": 0.5, "sharpness": 4.0}, trials, y=np.array([1, 1, 0])).tolist()
        [0.0, 2.0, 3.0]
    """
    require_count(arms, "arms", 2)

    def observe(params: Any, values: jax.Array, trial: Any) -> jax.Array:
        return params["sharpness"] * (values[1] - values[0] if arms == 2 else values)

    def learn(params: Any, values: jax.Array, trial: Any, choice: jax.Array) -> jax.Array:
        return values + params["rate"] * (jnp.arange(arms) == choice) * (trial["reward"] - values)

    def feedback(key: jax.Array, trial: Any, choice: jax.Array) -> Any:
        if jnp.shape(trial["odds"]) != (arms,):
            raise ValueError(f"odds must have a column for each of the {arms} arms")
        return {**trial, "reward": jax.random.bernoulli(key, trial["odds"][choice])}

    prior = {"rate": svl.BoundedPrior(), "sharpness": svl.PositivePrior(median=3.0, log_scale=0.8)}
    g = svl.Dynamic(observe, lambda params: jnp.zeros(arms), learn=learn)
    return Entry(g, prior, svl.Bernoulli() if arms == 2 else svl.Categorical(), feedback)
