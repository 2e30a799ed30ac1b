"""Accuracy and calibration of EP and Laplace: on the reference grid, by cell, and on correlated designs."""

import jax
import numpy as np
import pandas as pd
from common import reference, seeded_dataset, show

import sparsevl_jax as svl

jax.config.update("jax_enable_x64", True)
METHODS = {
    "EP": (svl.SparsePrior(128, scale="learn", omega="learn"), {"method": svl.EP()}),
    "horseshoe": (svl.HorseshoePrior(128), {"method": svl.EP()}),
    "Laplace": (
        svl.SparsePrior(128),
        {"method": svl.Laplace("gauss-newton"), "likelihood": svl.GaussianNoise(precision_prior=(1, 1))},
    ),
}


def scores(method, X, y, w):
    prior, options = METHODS[method]
    post = svl.fit(svl.Linear(X), y, prior, **options)
    (low, high), selected = np.array(post.interval()), np.array(post.support())
    covered, found = (low <= w) & (w <= high), np.array(post.support(0.1, fdr=method != "Laplace"))
    return {
        "r": np.corrcoef(post.estimate, w)[0, 1],
        "F": float(post.free_energy),
        "coverage": covered.mean(),
        "coverage of non-zeros": covered[w != 0].mean(),
        "FDR at 0.1": np.sum(found & (w == 0)) / max(found.sum(), 1) if method != "Laplace" else np.nan,
        "converged": bool(post.converged),
        "false": selected[w == 0].sum(),
        "zeros": np.sum(w == 0),
    }


def summarise(rows, by):
    means = pd.DataFrame(rows).groupby(by).mean()
    show(means.assign(**{"false positives": means.pop("false") / means.pop("zeros")}).reset_index())


grid = reference("grid.csv")
rows = pd.DataFrame(
    {"method": method, "precision": row.precision, "sparsity": row.sparsity, "oracle r": row.r_oracle}
    | scores(method, *seeded_dataset(row.seed, row.precision, row.sparsity))
    for method in METHODS
    for row in grid.itertuples()
)
summarise(rows.drop(columns=["precision", "sparsity"]), "method")
print(grid[["r_lasso_cv", "r_sparse", "r_ard", "r_oracle", "f_sparse"]].mean().round(3).to_dict(), end="\n\n")
summarise(rows[rows["method"] == "EP"].drop(columns=["method", "F", "converged"]), ["precision", "sparsity"])

rows, rng = [], np.random.default_rng(0)
for correlation in (0.0, 0.5, 0.8, 0.9, 0.95, 0.99):
    root = np.linalg.cholesky(correlation ** abs(np.subtract.outer(np.arange(128), np.arange(128))))
    for seed in range(60):
        X, _, w = seeded_dataset(seed, 1.0, 0.9)
        rows.append(
            {"neighbour correlation": correlation}
            | scores("EP", X @ root.T, X @ root.T @ w + rng.standard_normal(64), w)
        )
summarise(rows, "neighbour correlation")

errors = []
for case in reference("exact_posteriors.json"):
    X, y, _ = seeded_dataset(case["seed"], case["precision"], case["sparsity"])
    for method in (svl.EP(), svl.Laplace()):
        post = svl.fit(
            svl.Linear(X),
            y,
            svl.SparsePrior(128),
            likelihood=svl.GaussianNoise(case["precision"] ** -0.5),
            method=method,
        )
        errors.append(
            {
                "method": type(method).__name__,
                "F - log evidence": float(post.free_energy) - case["log_evidence"],
                "error of estimates, SD (RMS)": np.sqrt(
                    np.mean(((post.estimate - np.array(case["mean"])) / np.array(case["sd"])) ** 2)
                ).item(),
                "mean SD ratio": np.mean(post.sd / np.array(case["sd"])).item(),
            }
        )
show(errors)
