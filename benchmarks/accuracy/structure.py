"""Calibration and power of groups, non-negative weights, correlated noise, heavy tails and overdispersion, under EP."""

import jax
import numpy as np
import pandas as pd
from common import DATA, seconds, show
from hard_models import friedman, network, network_prior
from helpers import block_design
from scipy import optimize, signal, special, stats

import sparsevl_jax as svl

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)


def fit(X, y, prior, likelihood=None):
    return svl.fit(svl.Linear(X), y, prior, likelihood=likelihood or svl.GaussianNoise(), method=svl.EP())


def selections(datasets, prior, likelihood=None):
    return np.array([fit(X, y, prior, likelihood).support() for X, y in datasets])


def factor():
    level = np.arange(200) % 20
    X, rows = np.c_[np.ones(200), np.eye(20)[level][:, 1:]], []
    prior = svl.GaussianPrior(scale=100.0), svl.SpikeSlabPrior(19, groups=0)
    for effect in (0.0, 0.3):
        ys = effect * rng.standard_normal((500, 20))[:, level] + rng.standard_normal((500, 200))
        peer = stats.f_oneway(*(ys[:, level == k] for k in range(20)), axis=1).pvalue < 0.05
        ours = [fit(X, y, prior).support()[1][0] for y in ys]
        rows.append({"SD of 20 levels' effects": effect, "flagged": np.mean(ours), "by the F-test": peer.mean()})
    show(rows)


def inputs():
    prior, rows = network_prior() | {"first": svl.SpikeSlabPrior((20, 8), groups=np.arange(20)[:, None])}, []
    for seed in range(6):
        x, y = friedman(300, seed)
        post = svl.fit(network, y, prior, args=(x,), method=svl.EP())
        found = np.asarray(post.inclusion["first"])[:, 0] > 0.5
        rows.append({"network": seed, "converged": post.converged, "true": found[:5].sum(), "false": found[5:].sum()})
    show(rows)


def spectra():
    X, rows = np.exp(-(((np.linspace(0, 1, 120)[:, None] - np.linspace(0.05, 0.95, 24)) / 0.04) ** 2) / 2), []
    for _ in range(200):
        w = np.zeros(24)
        w[rng.choice(24, 3, replace=False)] = rng.uniform(0.5, 2, 3)
        y = X @ w + 0.1 * rng.standard_normal(120)
        post = fit(X, y, svl.SpikeSlabPrior(24, nonnegative=True))
        errors = {"squared error": post.estimate, "of NNLS": optimize.nnls(X, y)[0]}
        rows.append({name: float(np.sum((found - w) ** 2)) for name, found in errors.items()})
        rows[-1] |= {"false positives": np.asarray(post.support())[w == 0].mean(), "converged": float(post.converged)}
    show([pd.DataFrame(rows).mean()])


def autoregression():
    noises = {"AR(1) at 0.6": signal.lfilter([1], [1, -0.6], rng.standard_normal((280, 350)))[:, 100:]}
    if (path := DATA.parent / "signals" / "fmri_timeseries.csv").exists():
        noises["resting fMRI"] = np.tile(pd.read_csv(path).to_numpy().T[3:], (10, 1))
    rows = []
    for name, series in noises.items():
        datasets = [(block_design(rng, 250, 10), stats.zscore(y)) for y in series]
        found = {f"ar={k}": selections(datasets, svl.SparsePrior(10), svl.GaussianNoise(ar=k)) for k in (0, 1, 2)}
        rows.append({"false positives under": name} | {title: flags.mean() for title, flags in found.items()})
    show(rows)
    times = []
    for n in (10_000, 100_000):
        X, y = rng.standard_normal((n, 10)), signal.lfilter([1], [1, -0.6], rng.standard_normal(n))
        compiled = jax.jit(lambda X, y: fit(X, y, svl.SparsePrior(10), svl.GaussianNoise(ar=2)).estimate)
        times.append(seconds(lambda: compiled(X, y).block_until_ready(), 5))  # noqa: B023
    show([{"seconds at 10,000 rows": times[0], "at 100,000, over that": times[1] / times[0]}])


def likelihoods():
    w, Xs = np.r_[np.full(5, 0.25), np.zeros(15)], rng.standard_normal((200, 250, 20))
    clean = Xs @ w + rng.standard_normal((200, 250))
    spoiled = clean + 20 * (np.arange(250) < 5) * rng.choice([-1, 1], clean.shape)
    counts = rng.negative_binomial(1, special.expit(-(Xs @ w) - 1.5))
    cases = {
        "clean, GaussianNoise": (clean, svl.GaussianNoise()),
        "5 outliers, GaussianNoise": (spoiled, svl.GaussianNoise()),
        "5 outliers, StudentT": (spoiled, svl.StudentT()),
        "overdispersed, Poisson": (counts, svl.Poisson()),
        "overdispersed, NegativeBinomial": (counts, svl.NegativeBinomial()),
    }
    rows, prior = [], (svl.GaussianPrior(scale=10.0), svl.SparsePrior(20))
    for name, (ys, noise) in cases.items():
        flags = np.array(
            [fit(np.c_[np.ones(250), X], y, prior, noise).support()[1] for X, y in zip(Xs, ys, strict=True)]
        )
        rows.append({"data, likelihood": name, "power": flags[:, :5].mean(), "false positives": flags[:, 5:].mean()})
    show(rows)


if __name__ == "__main__":
    for part in (factor, spectra, autoregression, likelihoods, inputs):
        part()
