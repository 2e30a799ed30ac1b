"""A task for each model of the catalogue, and networks for `dcm_fmri`."""

from typing import Any, NamedTuple

import jax
import numpy as np

import sparsevl_jax as svl
from sparsevl_jax import catalogue


class Task(NamedTuple):
    model: Any
    table: Any
    truth: dict

    def simulate(self, key, params=None):
        g, _, likelihood, feedback = self.model
        return svl.simulate(g, params or self.truth, key, args=(self.table,), likelihood=likelihood, feedback=feedback)

    def fit(self, data, **options):
        g, prior, likelihood, _ = self.model
        return svl.fit(g, data.y, prior, args=data.args, likelihood=likelihood, **options)

    def recover(self, count, **options):
        g, prior, likelihood, feedback = self.model
        stated = {"args": (self.table,), "likelihood": likelihood, "feedback": feedback}
        return svl.recover({"model": (g, prior)}, n_datasets=count, **stated, **options)


def bandit(arms=3):
    odds = 0.2 + 0.6 * np.eye(arms)[np.arange(300) // 25 % arms]
    return Task(catalogue.q_learning(arms), {"odds": odds}, {"rate": 0.3, "sharpness": 4.0})


def two_step():
    odds = 0.5 + 0.3 * np.sin(np.arange(300)[:, None] / [9, 13, 17, 21] + np.arange(4)).reshape(-1, 2, 2)
    truth = {"rate": 0.5, "trace": 0.6, "sticking": 0.5, "planning": 4.0, "habit": 2.0, "sharpness": 4.0}
    return Task(catalogue.two_step(), {"odds": odds}, truth)


OUTCOMES = 1.0 * np.random.RandomState(0).binomial(1, np.repeat([0.8, 0.2, 0.8, 0.2, 0.8, 0.2, 0.8, 0.5], 40))


def hgf(levels=3):
    truth = {"omega_2": -2.0, "sharpness": 2.0} | ({"omega_3": -4.0} if levels == 3 else {})
    return Task(catalogue.hgf(levels), {"outcome": OUTCOMES}, truth)


def diffusion():
    truth = {"boundary": 1.6, "drift": 0.4, "drift_contrast": 1.5, "delay": 0.15, "bias": 0.4}
    table = {"contrast": np.tile([-1, -0.3, 0.3, 1], 75)}
    return Task(catalogue.drift_diffusion(bias=True, drift_by=["contrast"]), table, truth)


def survival():
    return Task(
        catalogue.cox(2), np.random.default_rng(0).standard_normal((150, 2)), {"weights": np.array([0.7, -0.3])}
    )


def network(seed=0, regions=4, scans=300):
    """Events drive the first region, a chain through all the others carries them, and blocks strengthen one edge.

    One more edge lies anywhere. There are four bins to a scan, and one slow drift.
    """
    rng, model = np.random.default_rng(seed), catalogue.dcm_fmri(regions, 2, confounds=1)
    events = np.repeat(rng.uniform(size=scans) < 0.4, 4) & (np.arange(4 * scans) % 4 < 3)
    inputs = 1.0 * np.column_stack([events, np.arange(4 * scans) // 80 % 2])
    connections, modulations, drives = (
        np.zeros((regions, regions)),
        np.zeros((2, regions, regions)),
        np.zeros((regions, 2)),
    )
    order = [0, *rng.permutation(np.arange(1, regions))]
    for k in range(1, regions):
        connections[order[k], order[rng.integers(k)]] = rng.uniform(0.4, 0.7)
    free = np.argwhere((connections == 0) & ~np.eye(regions, dtype=bool))
    connections[tuple(rng.permutation(free)[0])] = rng.choice([-1, 1]) * rng.uniform(0.25, 0.4)
    modulations[(1, *rng.permutation(np.argwhere(connections >= 0.4))[0])], drives[0, 0] = 0.3, 0.3
    truth = {"connections": connections, "modulations": modulations, "drives": drives, "ratio": 1.0}
    truth |= {
        name: own * rng.lognormal(0, 0.1, regions)
        for name, own in (("decay", 1), ("signal_decay", 0.65), ("transit", 1))
    }
    truth |= {"intercept": rng.standard_normal(regions), "confounds": rng.standard_normal((1, regions))}
    return Task(model, {"inputs": inputs.reshape(scans, 4, 2), "confounds": np.linspace(-1, 1, scans)[:, None]}, truth)


def scanned(task, seed):
    """With a noise SD from 0.1 to 0.3 percent in each region."""
    sds = np.random.default_rng(seed).uniform(0.1, 0.3, len(task.model.likelihood))
    noise = {name: svl.GaussianNoise(sd) for name, sd in zip(task.model.likelihood, sds, strict=True)}
    return task._replace(model=task.model._replace(likelihood=noise)).simulate(jax.random.key(seed))


TASKS = {
    "q_learning": bandit,
    "two_step": two_step,
    "hgf": hgf,
    "drift_diffusion": diffusion,
    "cox": survival,
    "dcm_fmri": lambda: network(regions=2, scans=100),
}
