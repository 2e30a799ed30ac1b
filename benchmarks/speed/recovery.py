"""`recover` on two learners, beside a loop of `scipy.optimize.minimize` on a NumPy likelihood."""

import jax
import numpy as np
from common import seconds, show
from dynamic_models import LEARNER, LEARNER_PRIOR, bandit, pay, task
from scipy.optimize import minimize
from scipy.special import expit

import sparsevl_jax as svl

DATASETS, PEER_DATASETS = 1000, 20


def with_two_rates(p, values, u, y):
    error = u["reward"] - values[y]
    return values.at[y].add(jax.numpy.where(error > 0, p["alpha"][0], p["alpha"][1]) * error)


MODELS = {
    "one rate": (LEARNER, LEARNER_PRIOR),
    "two rates": (
        svl.Dynamic(LEARNER.observe, LEARNER.initial, learn=with_two_rates, reset=LEARNER.reset),
        LEARNER_PRIOR | {"alpha": svl.BoundedPrior(2)},
    ),
}


def misfit(x, trials):
    """x holds the log of beta, and the logit of each rate."""
    beta, rates, total, values = np.exp(x[0]), expit(x[1:]), x @ x / 2, np.zeros(2)
    for choice, reward, first in trials:
        if first:
            values = np.zeros(2)
        total += np.logaddexp(0, beta * (values[1 - choice] - values[choice]))
        error = reward - values[choice]
        values[choice] += rates[0 if error > 0 else -1] * error
    return total


def by_scipy():
    """One start for each fit, where papers take several; and no uncertainty or evidence."""
    for seed in range(PEER_DATASETS):
        table = bandit(seed, missed=0)[0]
        trials = list(zip(table.choice.astype(int), table.reward, table["first"], strict=True))
        for size in (2, 3):
            minimize(misfit, np.zeros(size), (trials,), method="L-BFGS-B")


def ours(seed):
    options = {"args": (task(),), "likelihood": svl.Bernoulli(), "feedback": pay}
    print(svl.recover(MODELS, n_datasets=DATASETS, seed=seed, **options).failed.to_numpy().sum(), "fits failed")


first, again = seconds(lambda: ours(0)), seconds(lambda: ours(1))
peer = seconds(by_scipy) * 2 * DATASETS / PEER_DATASETS
show([{"first": first, "again": again, "scipy": peer, "over first": peer / first, "over again": peer / again}])
