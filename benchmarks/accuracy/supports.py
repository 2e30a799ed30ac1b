"""Which weights are non-zero when predictors are correlated: Gibbs against susieR, and its false-discovery rate."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import DATA, fine_mapping, reference, seconds, seeded_dataset, show

import sparsevl_jax as svl

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", svl.ConvergenceWarning)
SUSIE = """
X <- as.matrix(read.table("X")); Y <- as.matrix(read.table("Y")); invisible(susieR::susie(X, Y[, 1]))
cat(system.time(for (k in seq_len(ncol(Y))) susieR::susie(X, Y[, k]))[["elapsed"]] / ncol(Y))
"""


def gibbs(X, y):
    return svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(X.shape[1]), method=svl.Gibbs())


if (DATA.parent / "signals").is_dir():
    susie = reference("fine_mapping.csv")
    traits, rows, sure, sets = list(fine_mapping(DATA.parent, susie.seed)), [], [], []
    for X, y, w in traits:
        post = gibbs(X, y)
        inclusion, error = np.asarray(post.inclusion), np.mean((X @ (np.asarray(post.estimate) - w)) ** 2)
        rows.append({"error": error, "Brier": np.sum((inclusion - (w != 0)) ** 2), "converged": bool(post.converged)})
        sure, sets = [*sure, *(w[inclusion > 0.9] != 0)], sets + [w[members].any() for members in post.credible_sets()]
    ours = pd.DataFrame(rows).mean().to_dict() | {
        "seconds": seconds(lambda: [gibbs(X, y) for X, y, _ in traits]) / len(traits)
    }
    theirs = {"error": susie.error_susie.mean(), "Brier": susie.brier_susie.mean()}
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(Path(folder, "X"), traits[0][0])
            np.savetxt(Path(folder, "Y"), np.transpose([y for _, y, _ in traits]))
            done = subprocess.run(
                ["Rscript", "-e", SUSIE.strip().replace("\n", ";")], cwd=folder, capture_output=True, text=True
            )
        theirs["seconds"] = float(done.stdout) if done.returncode == 0 else np.nan
    show([{"method": "Gibbs"} | ours, {"method": "susieR"} | theirs])
    print(f"true: {sum(sure)} of {len(sure)} inclusions above 0.9, and {sum(sets)} of {len(sets)} sets\n", flush=True)

rows, rng = [], np.random.default_rng(0)
for correlation in (0.0, 0.5, 0.8, 0.9, 0.95, 0.99):
    root = np.linalg.cholesky(correlation ** abs(np.subtract.outer(np.arange(128), np.arange(128))))
    for seed in range(30):
        X, _, w = seeded_dataset(seed, 1.0, 0.9)
        post = gibbs(X @ root.T, X @ root.T @ w + rng.standard_normal(64))
        found = np.asarray(post.support(0.1, fdr=True))
        scores = {"FDR at 0.1": np.sum(found & (w == 0)) / max(found.sum(), 1), "found": found.sum()}
        rows.append({"neighbour correlation": correlation, **scores, "converged": bool(post.converged)})
show(pd.DataFrame(rows).groupby("neighbour correlation").mean().reset_index())
