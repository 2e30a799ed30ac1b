"""A learner and a noisy network, with simulations in NumPy that owe nothing to the package."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, gammaln, logsumexp, softmax

import sparsevl_jax as svl

LEARNER = svl.Dynamic(
    observe=lambda p, values, u: p["beta"] * (values[1] - values[0]),
    initial=lambda p: jnp.zeros(2),
    learn=lambda p, values, u, y: values.at[y].add(p["alpha"] * (u["reward"] - values[y])),
    reset=lambda u: u["first"],
)
LEARNER_PRIOR = {"alpha": svl.BoundedPrior((), low=0, high=1), "beta": svl.PositivePrior((), median=3.0)}


def learner_by_scan(p, choice, reward, first):
    def step(values, trial):
        choice, reward, first = trial
        values, arm = jnp.where(first, 0, values), jnp.nan_to_num(choice).astype(int)
        change = jnp.where(jnp.isnan(choice), 0, p["alpha"] * (jnp.nan_to_num(reward) - values[arm]))
        return values.at[arm].add(change), p["beta"] * (values[1] - values[0])

    return jax.lax.scan(step, jnp.zeros(2), (choice, reward, first))[1]


def bandit(seed, trials=200, alpha=0.3, beta=4.0, missed=0.05):
    """A table of trials in blocks of 50, and the values before each."""
    rng, rows, values = np.random.default_rng(seed), [], np.zeros((trials + 1, 2))
    for t in range(trials):
        values[t] *= t % 50 != 0
        values[t + 1], choice, reward = values[t], np.nan, np.nan
        if rng.random() >= missed:
            choice = int(rng.random() < expit(beta * (values[t, 1] - values[t, 0])))
            reward = float(rng.random() < (0.2, 0.8)[(choice + t // 50) % 2])
            values[t + 1, choice] += alpha * (reward - values[t, choice])
        rows.append({"choice": choice, "reward": reward, "first": t % 50 == 0, "task": "bandit"})
    return pd.DataFrame(rows), values[:-1]


def network(nodes):
    """The model and its prior. `edges` holds the elements off the diagonal, row by row."""
    off_diagonal = np.nonzero(~np.eye(nodes, dtype=bool))
    model = svl.Dynamic(
        observe=lambda p, x, u: x,
        initial=lambda p: jnp.zeros(nodes),
        evolve=lambda p, x, u: p["self"] * x + jnp.zeros((nodes, nodes), x.dtype).at[off_diagonal].set(p["edges"]) @ x,
        state_sd=lambda p: p["sd"],
        initial_sd=lambda p: 1.5,
    )
    prior = {"edges": svl.SpikeSlabPrior(nodes * (nodes - 1)), "self": svl.GaussianPrior((), mean=0.5, scale=0.5)}
    return model, prior | {"sd": svl.PositivePrior(())}


def stable_network(rng, nodes):
    """One and a half edges for each node, of size 0.15 to 0.35, beside a weight of 0.7 on itself."""
    while True:
        edges, count = np.zeros(nodes * (nodes - 1)), 3 * nodes // 2
        edges[rng.choice(len(edges), count, replace=False)] = rng.uniform(0.15, 0.35, count) * rng.choice(
            [-1, 1], count
        )
        matrix = 0.7 * np.eye(nodes)
        matrix[~np.eye(nodes, dtype=bool)] = edges
        if np.abs(np.linalg.eigvals(matrix)).max() < 0.95:
            return matrix


def activity(rng, matrix, steps=400):
    x = np.zeros((steps, len(matrix)))
    x[0] = rng.normal(0, 1.5, len(matrix))
    for t in range(1, steps):
        x[t] = matrix @ x[t - 1] + rng.standard_normal(len(matrix))
    return x + 1.5 * rng.standard_normal(x.shape)


def edges_of(matrix):
    return matrix[~np.eye(len(matrix), dtype=bool)]


def noisy_pendulum(likelihood, seed=0, steps=150):
    """A nonlinear model, its likelihood, a log density of y for the particle filter, and data."""
    rng, x, states = np.random.default_rng(seed), np.array([1.0, 0.0]), []
    for _ in range(steps):
        states.append(x)
        x = np.asarray(swing(0.4, x, None)) + np.array([0, 0.25]) * rng.standard_normal(2)
    eta = np.array(states)[:, :1] * [1.0, -0.5] + [0.0, 1.0]
    stated, draw, density = {
        "Gaussian": (
            svl.GaussianNoise(0.5),
            lambda: rng.normal(eta, 0.5),
            lambda y, eta: stats.norm.logpdf(y, eta, 0.5),
        ),
        "Bernoulli": (
            svl.Bernoulli(),
            lambda: rng.binomial(1, expit(eta)),
            lambda y, eta: -np.logaddexp(0, eta * (1 - 2 * y)),
        ),
        "Poisson": (
            svl.Poisson(),
            lambda: rng.poisson(np.exp(eta)),
            lambda y, eta: y * eta - np.exp(eta) - gammaln(y + 1),
        ),
    }[likelihood]
    model = svl.Dynamic(
        observe=lambda p, x, u: x[0] * jnp.array([1.0, -0.5]) + jnp.array([0.0, 1.0]),
        initial=lambda p: jnp.array([1.0, 0.0]),
        evolve=swing,
        state_sd=lambda p: jnp.array([0, 0.25]),
    )
    return model, stated, density, draw() * 1.0


def swing(pull, x, u, xp=jnp):
    speed = 0.7 * x[1] - pull * xp.sin(x[0])
    return xp.stack([x[0] + speed, speed])


def by_particles(density, y, pull, count=20_000, seed=0):
    """For the pendulum: the log likelihood, and the mean and SD of each angle given the steps before."""
    rng, x, total, moments = np.random.default_rng(seed), np.repeat([[1.0], [0.0]], count, axis=1), 0.0, []
    for row in y:
        moments.append((x[0].mean(), x[0].std()))
        heights = density(row, x[0][:, None] * [1.0, -0.5] + [0.0, 1.0]).sum(axis=1)
        total += logsumexp(heights) - np.log(count)
        chosen = np.searchsorted(np.cumsum(softmax(heights)), (np.arange(count) + rng.random()) / count)
        x = swing(pull, x[:, chosen.clip(max=count - 1)], None, np)
        x[1] += 0.25 * rng.standard_normal(count)
    return total, *np.transpose(moments)


def fixed(value):
    return svl.GaussianPrior(np.shape(value), mean=value, scale=0.0)


SWITCHER = svl.Dynamic(
    observe=lambda p, lean, u: p * lean,
    initial=lambda p: 0.0,
    learn=lambda p, lean, u, y: (2 * y - 1) * (u["reward"] - 0.5),
    reset=lambda u: u["first"],
)


def task(trials=200):
    """The better arm changes with each block of 50."""
    return pd.DataFrame({"first": np.arange(trials) % 50 == 0, "better": np.arange(trials) // 50 % 2, "task": "bandit"})


def pay(key, u, choice):
    return {**u, "reward": jax.random.bernoulli(key, jnp.where(choice == u["better"], 0.8, 0.2))}
