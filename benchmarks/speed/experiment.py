"""Time per data set of the paper's experiment at 64 × 128, in float64, against peers in the same run."""

import itertools
import warnings
from functools import partial

import numpy as np
import numpy_peer
from common import fresh, seconds, seeded_dataset, show
from sklearn.linear_model import ARDRegression, LassoCV
from threadpoolctl import threadpool_limits

import sparsevl_jax as svl

PRECISIONS, SPARSITIES, N, P = [0.01, 0.1, 1.0, 10.0, 100.0], [0.0, 0.25, 0.5, 0.75, 0.9], 64, 128
ROUNDS = 3

cold, _, _ = fresh("import sparsevl_jax as svl; svl.sweep([1.0], [0.5], n_datasets=1)")
results = svl.sweep(PRECISIONS, SPARSITIES, dtype=np.float64)
datasets = [seeded_dataset(i, *cell)[:2] for i, cell in enumerate(2 * [*itertools.product(PRECISIONS, SPARSITIES)])]


def each(fit):
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return [seconds(partial(fit, X, y)) for X, y in datasets]


PEERS = {"ARDRegression": ARDRegression().fit, "LassoCV": LassoCV().fit, "NumPy/SciPy loop": numpy_peer.both}
# Taking turns keeps a machine whose speed drifts from favouring either side.
ours, theirs = [], {name: [] for name in PEERS}
for _ in range(ROUNDS):
    ours.append(seconds(lambda: svl.sweep(PRECISIONS, SPARSITIES, dtype=np.float64)) / results["failed"].size)
    for name, fit in PEERS.items():
        theirs[name] += each(fit)
times = {"svl.sweep": np.median(ours)} | {f"{name}, median": np.median(own) for name, own in theirs.items()}
show({"method": name, "ms per data set": 1e3 * t, "× svl.sweep": t / times["svl.sweep"]} for name, t in times.items())
print(f"converged: {float(results['converged'].mean()):.2%}, in {float(results['iterations'].mean()):.1f} iterations")
by_ep = {"method": svl.EP(), "prior": svl.SparsePrior(P, scale="learn", omega="learn"), "dtype": np.float64}
count = svl.sweep(PRECISIONS, SPARSITIES, n_datasets=8, **by_ep)["failed"].size
of_ep = seconds(partial(svl.sweep, PRECISIONS, SPARSITIES, n_datasets=8, **by_ep), ROUNDS) / count
print(f"under EP, with everything learned: {1e3 * of_ep:.1f} ms per data set")
by_paper = partial(svl.sweep, PRECISIONS, SPARSITIES, method=svl.Laplace(search="paper"), dtype=np.float64)
count = by_paper()["failed"].size
print(f"under the author's search: {1e3 * seconds(by_paper, ROUNDS) / count:.2f} ms per data set")
print(f"first result, from a cold interpreter: {cold:.1f} s")
