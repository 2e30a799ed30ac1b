"""Simulation-based calibration (Talts et al. 2018): a truth from the prior has a uniform rank in its posterior."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from helpers import flat
from scipy import stats

import sparsevl_jax as svl

TIMES, BASIS = np.linspace(0, 2, 12), np.random.default_rng(0).standard_normal((12, 4))
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

# g, the prior, and a draw from that prior that does not use the package's.
MODELS = {
    "sparse nonlinear": (
        lambda p: dist.Normal(BASIS @ p["w"] * jnp.exp(-p["rate"] * TIMES), 0.3),
        {"rate": svl.PositivePrior(log_scale=0.7), "w": svl.SparsePrior(4, rho=0)},
        lambda rng: {"rate": rng.lognormal(0, 0.7), "w": (z := rng.standard_normal(4)) * np.abs(z)},
    ),
    "eight schools": (
        lambda p: dist.Normal(p["mu"] + p["tau"] * p["z"], ERRORS),
        {"mu": dist.Normal(0, 5), "tau": dist.HalfNormal(10), "z": svl.GaussianPrior(8)},
        lambda rng: {"mu": rng.normal(0, 5), "tau": abs(rng.normal(0, 10)), "z": rng.standard_normal(8)},
    ),
    "saturation": (
        lambda p: dist.Normal(p["top"] * TIMES / (p["half"] + TIMES), p["sigma"]),
        {"half": svl.PositivePrior(), "sigma": dist.Gamma(2, 10), "top": svl.PositivePrior()},
        lambda rng: {"half": rng.lognormal(), "sigma": rng.gamma(2, 0.1), "top": rng.lognormal()},
    ),
}


def calibration(name, method, count):
    """For each parameter, the p-value of its ranks under Kolmogorov's test; and the share of fits that converged."""
    (g, prior, draw), rng, ranks, converged = MODELS[name], np.random.default_rng(0), [], []
    for number in range(count):
        truth = draw(rng)
        with warnings.catch_warnings(action="ignore", category=svl.ConvergenceWarning):
            post = svl.fit(g, rng.normal(g(truth).loc, g(truth).scale), prior, method=method)
        draws = jax.device_get(post.sample(jax.random.key(number), 1000))
        ranks.append(flat({key: np.mean(draws[key] < truth[key], axis=0) for key in truth}))
        converged.append(post.converged)
    return stats.kstest(ranks, "uniform").pvalue, np.mean(converged)
