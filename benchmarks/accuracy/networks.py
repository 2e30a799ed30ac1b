"""State noise: the edges that a fit finds, in one subject and in a group; the filter against particles; and fMRI."""

import sys

import jax
import numpy as np
import pandas as pd
from common import DATA, seconds, show
from dynamic_models import (
    activity,
    by_particles,
    edges_of,
    fixed,
    network,
    noisy_pendulum,
    stable_network,
)
from scipy import stats
from sklearn.linear_model import LassoCV

import sparsevl_jax as svl

jax.config.update("jax_enable_x64", True)


def autoregression(y):
    fits = [LassoCV().fit(y[:-1], column) for column in y[1:].T]
    return np.array([one.coef_ for one in fits]), np.array([one.intercept_ for one in fits])


def edges():
    (model, prior), rows = network(8), []
    for rng in map(np.random.default_rng, range(20)):
        y = activity(rng, matrix := stable_network(rng, 8))
        post, truth = svl.fit(model, y, prior, method=svl.EP()), edges_of(matrix)
        chosen = np.asarray(post.support(0.1, fdr=True)["edges"])
        rows.append(
            {
                "error": float(np.sum((post.estimate["edges"] - truth) ** 2)),
                "LassoCV's": np.sum((edges_of(autoregression(y)[0]) - truth) ** 2),
                "true of 12": chosen[truth != 0].sum(),
                "false discoveries at 0.1": chosen[truth == 0].sum() / max(chosen.sum(), 1),
                "converged": float(post.converged),
            }
        )
    show([pd.DataFrame(rows).mean()])


def group():
    rng, (model, prior) = np.random.default_rng(0), network(8)
    matrix, found = stable_network(rng, 8), []
    y = np.array([activity(rng, np.where(np.eye(8), matrix, matrix * rng.normal(1, 0.1, (8, 8)))) for _ in range(20)])
    time = seconds(lambda: found.append(svl.fit_group(model, y, prior)))
    chosen, is_edge = np.asarray(found[0].inclusion["edges"]) > 0.5, edges_of(matrix) != 0
    counts = {"true of 12": chosen[is_edge].sum(), "false": chosen[~is_edge].sum()}
    show([{"20 subjects": found[0].status.name, "seconds": time} | counts])


def particles():
    rows = []
    for name in ("Gaussian", "Bernoulli", "Poisson"):
        for seed in range(4):
            model, likelihood, density, y = noisy_pendulum(name, seed)
            expected, mean, sd = by_particles(density, y, 0.4, 50_000)
            post = svl.fit(model, y, fixed(0.4), likelihood=likelihood, method=svl.Laplace("gauss-newton"))
            found = post.predict(model)
            off = (found.mean[3:, 0] - mean[3:]) / sd[3:], found.sd[3:, 0] / sd[3:] - 1
            errors = abs(post.free_energy - expected), *(np.sqrt(np.mean(one**2)) for one in off)
            rows.append({"pendulum": name} | dict(zip(("nats", "means", "SDs"), map(float, errors), strict=True)))
    show(pd.DataFrame(rows).groupby("pendulum").agg(["median", "max"]).reset_index())


def fmri():
    """Each model is fitted to the first 200 scans, and predicts each of the last 50 from all before it."""
    if not (path := DATA.parent / "signals" / "fmri_timeseries.csv").exists():
        print("skipped fMRI: put fmri_timeseries.csv in $SPARSEVL_DATA/signals")
        return
    table, rows = pd.read_csv(path).iloc[:, 3:], []
    for side, y in (("left", table.iloc[:, :14].to_numpy()), ("right", table.iloc[:, 14:].to_numpy())):
        y, (model, prior) = (y - y[:200].mean(axis=0)) / y[:200].std(axis=0), network(14)
        prior |= {"self": svl.GaussianPrior(14, mean=0.5, scale=0.5), "sd": svl.PositivePrior(14)}
        post = svl.fit(model, y[:200], prior, method=svl.EP())
        mean, sd = (part[200:] for part in post.predict(model, y=y, noise=True))
        matrix, intercept = autoregression(y[:200])
        left = y[1:] - y[:-1] @ matrix.T - intercept
        scores = stats.norm.logpdf(y[200:], mean, sd).mean(), stats.norm.logpdf(left[199:], 0, left[:199].std(0)).mean()
        rows.append({"regions": side, "status": post.status.name, "filter": scores[0], "LassoCV": scores[1]})
    show(rows)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("edges", "group", "particles", "fmri"):
        globals()[name]()
