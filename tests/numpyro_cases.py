"""The small data that the tests of NumPyro models share."""

import jax
import numpy as np

import sparsevl_jax as svl

KEY, LAPLACE = jax.random.key(0), svl.Laplace()
RNG = np.random.default_rng(0)
Y = RNG.normal(0.6, 1, 8)
GROUP = np.repeat(np.arange(6), 4)
GROUPED = RNG.normal(1, 1.2, 6)[GROUP] + RNG.normal(0, 0.5, 24)
X = RNG.standard_normal((40, 6))
SPARSE = X[:, :2] @ [2.0, -1.5] + 0.5 * RNG.standard_normal(40)


def grid(low, high, count=400):
    return low + (np.arange(count) + 0.5) * (high - low) / count
