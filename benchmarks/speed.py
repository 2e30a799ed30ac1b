"""Time per data set of the paper's experiment at 64 × 128, in float64, against peers in the same run."""

import itertools
import warnings
from functools import partial

import jax
import numpy as np
import numpy_peer
from common import fresh, seconds, seeded_dataset, show
from sklearn.linear_model import ARDRegression, LassoCV
from threadpoolctl import threadpool_limits

import sparsevl_jax as svl
from sparsevl_jax.study.experiment import Experiment

PRECISIONS, SPARSITIES, N, P = [0.01, 0.1, 1.0, 10.0, 100.0], [0.0, 0.25, 0.5, 0.75, 0.9], 64, 128
ROUNDS = 3

cold, _, _ = fresh("import sparsevl_jax as svl; svl.sweep([1.0], [0.5], n_datasets=1)")
results = svl.sweep(PRECISIONS, SPARSITIES, dtype=np.float64)
datasets = [seeded_dataset(i, *cell)[:2] for i, cell in enumerate(2 * [*itertools.product(PRECISIONS, SPARSITIES)])]


def peer(fit):
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return seconds(lambda: [fit(X, y) for X, y in datasets]) / len(datasets)


def ours():
    return seconds(lambda: svl.sweep(PRECISIONS, SPARSITIES, dtype=np.float64)) / results["failed"].size


# Alternating keeps a machine whose speed drifts from favouring either side.
pairs = np.array([(ours(), peer(ARDRegression().fit)) for _ in range(ROUNDS)])
times = dict(zip(["svl.sweep", "ARDRegression"], np.median(pairs, axis=0), strict=True))
times |= {"NumPy/SciPy loop": peer(numpy_peer.both), "LassoCV": peer(LassoCV().fit)}
with jax.enable_x64(True):
    naive = jax.jit(jax.vmap(Experiment(svl.SparsePrior(P), svl.Laplace(), N)))
    inputs = (
        jax.random.split(jax.random.key(0), 128),
        np.resize(PRECISIONS, 128),
        np.resize(np.repeat(SPARSITIES, 5), 128),
    )
    jax.block_until_ready(naive(*inputs))
    times["one vmap over 128"] = seconds(lambda: jax.block_until_ready(naive(*inputs))) / 128
    square, multiply = jax.numpy.ones((2048, 2048)), jax.jit(jax.numpy.matmul)
    peak = 2 * 2048**3 / seconds(lambda: multiply(square, square).block_until_ready(), 7)

show({"method": name, "ms per data set": 1e3 * t, "× svl.sweep": t / times["svl.sweep"]} for name, t in times.items())
# Gram matrix and eigenvectors, thinning, one factorisation an iteration, and the marginal variances.
iterations = float(results["iterations"].mean())
flops = (2 * N * N * P + 9 * N**3) + 150 * 4 * N * P + (iterations + 1) * 5.33 * N**3 + (2 * N * N * P + 6 * N**3)
print("ARDRegression / svl.sweep in each round:", np.round(pairs[:, 1] / pairs[:, 0], 1))
with threadpool_limits(1):
    each = [seconds(partial(ARDRegression().fit, X, y)) for X, y in datasets]
print(f"one ARDRegression fit: fastest {1e3 * min(each):.0f} ms, median {1e3 * np.median(each):.0f} ms")
print(f"converged: {float(results['converged'].mean()):.2%}, in {iterations:.1f} Newton iterations on average")
print(f"first result, from a cold interpreter: {cold:.1f} s")
print(f"{flops / times['svl.sweep'] / peak:.0%} of the matrix-multiply rate of {peak / 1e9:.0f} GFLOP/s")
