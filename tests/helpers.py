"""Data sets and closed forms that several test files share."""

import copy
import functools
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp, softmax

from sparsevl_jax._core.execution.compiler import CPU_OPTIONS
from sparsevl_jax.montecarlo import runner

REFERENCE = Path(__file__).parent / "reference"
# For large programs that run a few times, where optimising would only double the wait.
_LEFT_OUT = [CPU_OPTIONS.get("xla_disable_hlo_passes"), "while-loop-invariant-code-motion"]
QUICKLY = CPU_OPTIONS | {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": ",".join(filter(None, _LEFT_OUT)),
}


def reference(name):
    path = REFERENCE / name
    return pd.read_csv(path) if path.suffix == ".csv" else json.loads(path.read_text())


def assert_runs_in_a_fresh_interpreter(code, folder):
    (folder / "example.py").write_text(code, encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "example.py"], cwd=folder, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    assert "ConvergenceWarning" not in done.stderr
    return done.stdout


def seeded_dataset(seed, precision, sparsity, n=64, p=128):
    rng = np.random.RandomState(int(seed))
    X, w = rng.standard_normal((n, p)), rng.standard_normal(p)
    w[rng.permutation(p)[: round(sparsity * p)]] = 0
    return X, X @ w + rng.standard_normal(n) / np.sqrt(precision), w


def regression(n, p, seed=0, sd=0.3):
    """Three large weights among zeros."""
    rng = np.random.default_rng(seed)
    X, w = rng.standard_normal((n, p)), np.zeros(p)
    w[:3] = [2.0, -1.5, 1.0][:p]
    return X, X @ w + sd * rng.standard_normal(n), w


def block_design(rng, scans, conditions):
    """Standardised columns that switch on and off in blocks of 8 to 20 scans, blurred as by the blood's response."""
    kernel, columns = stats.gamma(6).pdf(1.89 * np.arange(16)), []
    for _ in range(conditions):
        blocks = np.repeat(np.arange(scans) % 2, rng.integers(8, 21, scans))[rng.integers(40) :]
        columns.append(np.convolve(blocks, kernel, "valid")[:scans])
    return stats.zscore(np.column_stack(columns))


def product(w, X):
    """`Linear(X)` without its structure."""
    return X @ w


def linear_gaussian(X, y, noise_sd, prior_mean, prior_cov):
    """Posterior mean, covariance and log evidence."""
    marginal = X @ prior_cov @ X.T + np.diag(np.broadcast_to(noise_sd, len(y)) ** 2)
    gain = prior_cov @ X.T @ np.linalg.inv(marginal)
    evidence = stats.multivariate_normal(X @ prior_mean, marginal).logpdf(y)
    return prior_mean + gain @ (y - X @ prior_mean), prior_cov - gain @ X @ prior_cov, evidence


def horseshoe_by_gibbs(X, y, scale, sd, draws):
    """The exact means and SDs of the weights, by the auxiliary variables of Makalic and Schmidt (2016)."""
    rng, (n, p), A = np.random.default_rng(0), X.shape, X / sd
    squares, sums = np.ones(p), np.zeros((2, p))
    for step in range(-draws // 10, draws):
        variances, free = scale**2 * squares, scale * squares**0.5 * rng.standard_normal(p)
        gain = np.linalg.solve((A * variances) @ A.T + np.eye(n), A * variances)
        mean, variance = y / sd @ gain, variances * (1 - np.sum(gain * A, axis=0))
        w = mean + free - (A @ free + rng.standard_normal(n)) @ gain
        squares = (rng.exponential(size=p) / (1 + 1 / squares) + (w / scale) ** 2 / 2) / rng.exponential(size=p)
        sums += (step >= 0) * np.array([mean, mean**2 + variance]) / draws
    return sums[0], (sums[1] - sums[0] ** 2) ** 0.5


def on_a_grid(log_joint, *axes):
    """The log evidence, means and SDs, by brute force over evenly spaced `axes`."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    heights = log_joint(points)
    weights, cell = softmax(heights), np.prod([axis[1] - axis[0] for axis in axes])
    mean = weights @ points
    return logsumexp(heights) + np.log(cell), mean, np.sqrt(weights @ (points - mean) ** 2)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def lane(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def assert_same_fit(a, b, tolerance=1e-8):
    for name in ("estimate", "sd", "prob_zero", "free_energy"):
        np.testing.assert_allclose(flat(getattr(a, name)), flat(getattr(b, name)), tolerance, tolerance, err_msg=name)


def run_grid(experiment, grid, *, settings=None, dtype=None, **options):
    """As `sweep` calls `monte_carlo`."""
    if settings is not None:
        experiment = (
            copy.copy(experiment) if isinstance(experiment, functools.partial) else functools.partial(experiment)
        )
        experiment.checkpoint_description = runner.Description(settings)
    with runner.in_precision(dtype):
        return runner.monte_carlo(experiment, grid, **options)


def fine_mapping(folder, seeds):
    """For each seed: real genotypes, a trait with three effects, and those effects."""
    lines = (folder / "signals" / "genotypes.txt").read_text().split()
    X = np.array([list(line[300:600]) for line in lines], float)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    for seed in seeds:
        rng, w = np.random.RandomState(seed), np.zeros(300)
        effects = rng.standard_normal(3)
        w[rng.choice(300, 3, replace=False)] = effects
        w /= 2 * (X @ w).std()
        y = X @ w + rng.standard_normal(574)
        yield X, y - y.mean(), w


def conditions_in_an_iteration(experiment):
    """The loops and branches of the busiest innermost loop that factorises, itself included, in a batch for CUDA."""
    keys = jax.random.split(jax.random.key(0), 1024)
    batch = jax.jit(jax.vmap(experiment)).trace(keys, np.ones(1024), np.full(1024, 0.5))
    module = batch.lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {one.attributes["sym_name"].value: one.operation for one in module.body}

    def within(operation):
        for inner in (op.operation for region in operation.regions for block in region for op in block):
            yield inner
            yield from within(functions[inner.attributes["callee"].value] if inner.name == "func.call" else inner)

    def factorises(operation):
        targets = (str(op.attributes["call_target_name"]) for op in within(operation) if "custom_call" in op.name)
        return any("potrf" in name for name in targets) or any("cholesky" in op.name for op in within(operation))

    def loops(operation):
        return [op for op in within(operation) if op.name == "stablehlo.while" and factorises(op)]

    branching = ("stablehlo.while", "stablehlo.case", "stablehlo.if")
    innermost = (loop for loop in loops(functions["main"]) if not loops(loop))
    return max(1 + sum(op.name in branching for op in within(loop)) for loop in innermost)
