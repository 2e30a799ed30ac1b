"""The paper's claims under each search, side by side, and the experiments that test why some do not hold."""

import tempfile
import time
from pathlib import Path

import jax
from common import show

import sparsevl_jax as svl
from sparsevl_jax.methods.options import BY_NAME
from sparsevl_jax.study import experiment, paper

jax.config.update("jax_enable_x64", True)
MARKS = {"holds": "yes", "does not hold": "**no**", "undecided": "undecided"}

columns = {}
for name in ("paper", "laplace", "ep"):
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        columns[name] = paper.run(
            Path(folder), method=BY_NAME[name], n_datasets=128, seed=0, checkpoint=None, dtype=None
        )
        print(
            f"{name}: {time.perf_counter() - start:.0f} s;",
            (Path(folder) / "report.md").read_text("utf-8").splitlines()[2],
        )
for claims in zip(*columns.values(), strict=True):
    print("|", " | ".join([claims[0].statement, *(f"{MARKS[one.verdict]}: {one.figure}" for one in claims)]), "|")


def causes(key, precision, sparsity):
    """Each search as in the study; told the true noise; and against EP's evidence under that noise."""
    X, w, y = experiment.simulate(key, 64, 128, precision, sparsity)
    known, outputs = svl.GaussianNoise(precision**-0.5), {}

    def fit(method, likelihood):
        return svl.fit(svl.Linear(X), y, svl.SparsePrior(128), likelihood=likelihood, method=method)

    evidence = fit(svl.EP(), known).free_energy
    for name in ("paper", "laplace"):
        learned, told = (fit(BY_NAME[name], one) for one in (experiment.noise_model(BY_NAME[name]), known))
        outputs |= {
            f"{name}: weights kept, of 64": learned.support().sum(),
            f"{name}: false positives": learned.support().mean(where=w == 0),
            f"{name}: the same, told the noise": told.support().mean(where=w == 0),
            f"{name}: F less the log evidence, told the noise": told.free_energy - evidence,
        }
    return outputs


results = svl.monte_carlo(
    causes, {"precision": [0.01, 0.1, 1, 10, 100], "sparsity": [0.25, 0.5, 0.75, 0.9]}, repeats=32
)
print()
show(results.drop_vars("failed").mean(["dataset", "sparsity"]).to_dataframe().T.reset_index())
