"""Leave each heuristic of the searches off in turn: `python benchmarks/run.py heuristics[:NAME...]`.

Each gets a fresh interpreter, and the figures that it changes are printed. Nothing is timed, so all cores are used.
"""

import importlib
import json
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from common import DATA, reference, seeded_dataset

import sparsevl_jax as svl

import hard_models  # isort: skip  (`common` has put the tests on the path)
import nist  # isort: skip

NEVER = 10**6
# What leaves each one off, by its name in `sparsevl_jax.methods`, or else in `sparsevl_jax`.
OFF = {
    "laplace": {
        "laplace.curvature._MOST_REVERSALS": NEVER,
        "laplace.iteration._START_ITERATIONS": NEVER,
        "laplace.iteration._WINDOW_TOLERANCE": 1e-8,
        "laplace.moving._TRACKING": np.inf,
        "laplace.moving._GRADUAL_LIMIT": 10.0,
        "laplace.moving.corrects_steps": lambda problem: False,
        "laplace.saddles.at_start": lambda local: 0 * local.w,
        "laplace.saddles.at_end": lambda problem, local, *_: 0 * local.w,
        "laplace.search._MARGIN": 0.0,
        "laplace.search._CONVERGENCE": 1e9,
        "laplace.start.FIRST_DAMPING": 0.0,
        "laplace.steps._EVEN_RANGE": 1.0,
        "laplace.steps._SHORTEST": 1e-9,
        "laplace.stopping._NEAR": 0.0,
        "laplace.stopping._PATIENCE": NEVER,
        "laplace.stopping.is_creeping": lambda *_: False,
        "laplace.thinning.thin": lambda problem, point, rough: point,
        "laplace.thinning._MOMENTUM": 0.0,
        "laplace.thinning._STEP_SIZE": 1.0,
        "laplace.thinning._NOISE_LIMIT": np.inf,
        "laplace.windows.NOISE_SHARE": 1.0,
        "laplace.windows._GROWTH": 1e3,
        "laplace.windows._SUSPECT": np.inf,
        "problem.LEAST_INITIAL_NOISE": 1e-12,
    },
    "ep": {
        "ep.gaussian._NEAR_ZERO": 1e-6,
        "ep.search._LARGEST_CHANGE": 0.99,
        "ep.search._HYPERPARAMETER_SD": 1.0,
        "ep.search._FIRST_FLOOR": 1e-6,
        "ep.search._FLOOR_PERIOD": NEVER,
        "ep.search._CIRCLING": NEVER,
        "ep.search._SKEW_PATIENCE": NEVER,
        "ep.search._LONGEST_STEP": np.inf,
        "ep.search._NEAR_PATIENCE": NEVER,
        "ep.search._ZERO_SITE_VARIANCE": 1.0,
        "ep.search.LEAST_INITIAL_NOISE": 1.0,
        "ep.update.NOISE_RESERVE": 0.0,
        "numerics.acceleration._MEMORY": 1,
        "numerics.acceleration._DAMPING_RANGE": (0.8, 0.8),
    },
}


def summary(name, fits, **scores):
    """The free energies are those of the fits that converged."""
    figures = {
        "failed": sum(not post.converged for post in fits),
        "iterations": np.mean([post.iterations for post in fits]),
        "F": np.mean([post.free_energy for post in fits if post.converged] or [np.nan]),
    }
    return {f"{name} {title}": float(np.mean(value)) for title, value in (figures | scores).items()}


def on_the_grid(name, prior, method, dtype=np.float64, correlation=0.0, step=1):
    fits, scores = [], []
    mixing = np.linalg.cholesky(correlation ** abs(np.arange(128) - np.arange(128)[:, None])).T
    for row in reference("grid.csv")[::step].itertuples():
        X, y, w = seeded_dataset(row.seed, row.precision, row.sparsity)
        X, y = X @ mixing, y + (X @ mixing - X) @ w
        fits.append(svl.fit(svl.Linear(X.astype(dtype)), y.astype(dtype), prior, method=method))
        scores.append(np.nan_to_num(np.corrcoef(fits[-1].estimate, w)[0, 1]))
    return summary(name, fits, r=scores)


def in_time(name, method, count, first=0):
    system = hard_models.SYSTEMS[name]
    fits = [system.fit(system.data(seed), method=method) for seed in range(first, first + count)]
    return summary(name, fits, found=list(map(system.is_at_the_mode, fits)))


def networks(name, prior, method):
    data, (new, truth) = [hard_models.friedman(300, seed) for seed in range(2)], hard_models.friedman(2000, 99)
    fits = [svl.fit(hard_models.network, y, prior, args=(x,), method=method) for x, y in data]
    return summary(name, fits, error=[jnp.std(hard_models.network(post.estimate, new) - truth) for post in fits])


def certified():
    """The harder of NIST's problems, from both starts."""
    fits, right = [], []
    for name in ("Bennett5", "BoxBOD", "Eckerle4", "Hahn1", "MGH09", "MGH10", "MGH17", "Nelson", "Rat43", "Thurber"):
        case = nist.read(DATA.parent, name)
        fits += [nist.fit(name, case, start) for start in case.starts]
        right += [np.allclose(post.estimate, case.certified, rtol=1e-4, atol=0) for post in fits[-2:]]
    return summary("NIST", fits, right=right)


def battery(search):
    sparse, learned = svl.SparsePrior(128), svl.SparsePrior(128, scale="learn", omega="learn")
    if search == "laplace":
        method = svl.Laplace()
        figures = on_the_grid("grid", sparse, method) | on_the_grid("float32", sparse, method, np.float32)
        figures |= on_the_grid("learned", learned, method, step=2) | (certified() if DATA.exists() else {})
        figures |= in_time("Lotka-Volterra", method, 10) | in_time("Lorenz", method, 6)
        figures |= in_time("Rössler", method, 6, first=8)  # one of these has a slow, right climb
        return figures | networks("network", hard_models.network_prior(scale=0.3), svl.Laplace("gauss-newton"))
    method, spike = svl.EP(), svl.SpikeSlabPrior(128)
    figures = on_the_grid("grid", learned, method, step=2) | on_the_grid("spike", spike, method)
    figures |= on_the_grid("correlated", spike, method, correlation=0.95) | in_time("Lotka-Volterra", method, 10)
    grouped = svl.SpikeSlabPrior((20, 8), groups=np.arange(20)[:, None])
    return figures | networks("network", hard_models.network_prior() | {"first": grouped}, method)


def measured(search, name):
    script = [sys.executable, __file__, "--one", search, name]
    done = subprocess.run(script, capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


if sys.argv[1:2] == ["--one"]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if name := sys.argv[3]:
        module, attribute = f"sparsevl_jax.{'methods.' * (not name.startswith('numerics'))}{name}".rsplit(".", 1)
        getattr(importlib.import_module(module), attribute)  # a name that has gone must not pass for one without effect
        setattr(importlib.import_module(module), attribute, OFF[sys.argv[2]][name])
    print(json.dumps(battery(sys.argv[2])))
else:
    for search, settings in OFF.items():
        names = [name for name in settings if name in sys.argv[1:] or len(sys.argv) == 1]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            results = pool.map(measured, [search] * (len(names) + 1), ["", *names] if names else [])
            for name, figures in zip([search, *names], results, strict=False):
                if name == search:
                    usual, shown = figures, figures
                else:
                    shown = {
                        k: v
                        for k, v in figures.items()
                        if not np.isclose(v, usual[k], 0 if k[-1] == "F" else 0.03, 0.05 if k[-1] == "F" else 0)
                    }
                print(f"{name}: " + "; ".join(f"{title} {value:.4g}" for title, value in shown.items()), flush=True)
