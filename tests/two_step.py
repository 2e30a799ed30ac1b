"""The two-step task of Daw et al. (2011), on the choices of Nussenbaum et al. (2020)."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import sparsevl_jax as svl

TRANSITIONS = np.array([[0.7, 0.3], [0.3, 0.7]], np.float32)
WEIGHT = svl.PositivePrior(median=2.5, log_scale=0.8)
PRIOR = {"rate": svl.BoundedPrior(), "trace": svl.BoundedPrior(), "sticking": svl.GaussianPrior(scale=2.0)}
PRIOR |= dict.fromkeys(("planning", "habit", "sharpness"), WEIGHT)


def read(shared_data):
    """The long table, and NUTS's answer."""
    folder = shared_data / "multilevel"
    return pd.read_csv(folder / "two_step.csv"), json.loads((folder / "two_step.json").read_text())


def logits(p, trials):
    """Of the first and the second choice. A missed trial teaches nothing."""

    def step(state, trial):
        of_first, of_second, last = state
        first, place, second, reward = jnp.nan_to_num(trial).astype(int)
        worth = p["planning"] * (TRANSITIONS @ of_second.max(axis=1)) + p["habit"] * of_first + p["sticking"] * last
        found = jnp.stack([worth[1] - worth[0], p["sharpness"] * (of_second[place, 1] - of_second[place, 0])])
        value = of_second[place, second]
        learned = (
            of_first.at[first].add(p["rate"] * (value - of_first[first] + p["trace"] * (reward - value))),
            of_second.at[place, second].add(p["rate"] * (reward - value)),
            jax.nn.one_hot(first, 2),
        )
        return jax.tree.map(lambda old, new: jnp.where(jnp.isnan(trial).any(), old, new), state, learned), found

    columns = jnp.stack([trials[name] for name in ("first", "state", "second", "reward")], axis=1)
    return jax.lax.scan(step, (jnp.zeros(2), jnp.zeros((2, 2)), jnp.zeros(2)), columns)[1]


def fit(table, **options):
    y = table[["first", "second"]]
    return svl.fit_group(logits, y, PRIOR, args=(table,), likelihood=svl.Bernoulli(), subject="subject", **options)


def errors(group, reference):
    """The largest among the means and among the spreads, in NUTS's SDs."""
    return {
        member: max(abs(getattr(group, member)[name] - own["mean"][name]) / own["sd"][name] for name in PRIOR)
        for member, own in reference.items()
    }
