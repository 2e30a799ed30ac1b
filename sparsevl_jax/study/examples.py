"""The paper's two single examples, repeated so that its values of ΔF can be placed among other draws."""

from pathlib import Path
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import record, static
from sparsevl_jax.fitting import fit
from sparsevl_jax.methods.options import Method
from sparsevl_jax.models import Linear
from sparsevl_jax.montecarlo import run_grid
from sparsevl_jax.priors import SparsePrior
from sparsevl_jax.study.experiment import correlation, gaussian_fit, noise_model, simulate
from sparsevl_jax.transform import sparsify

if TYPE_CHECKING:
    import xarray as xr

N_OBS, N_PARAMS = 64, 128


@record
class Example:
    method: Method = static()

    def __call__(self, key: jax.Array, sparse_truth: jax.Array) -> dict[str, jax.Array]:
        """Weights are sparsify(N(0, 1)) if `sparse_truth` is 1, and N(0, 1) if it is 0; the precision is 1."""
        dense, likelihood = simulate(key, N_OBS, N_PARAMS, 1.0, 0.0), noise_model(self.method)
        w = jnp.where(sparse_truth == 1, sparsify(dense.w), dense.w)
        X, _, y = data = dense._replace(w=w, y=dense.y + dense.X @ (w - dense.w))
        sparse = fit(Linear(X), y, SparsePrior(N_PARAMS), likelihood=likelihood, method=self.method)
        gaussian = gaussian_fit(data, likelihood)
        kernel = X @ X.T + jnp.exp(-gaussian.noise) * jnp.eye(N_OBS)
        return {
            "w": w,
            "y": y,
            "estimate_sparse": sparse.estimate,
            "estimate_gaussian": gaussian.z,
            "sd_sparse": sparse.sd,
            "sd_gaussian": jnp.sqrt(1 - jnp.sum(X * jnp.linalg.solve(kernel, X), axis=0)),
            "fitted_sparse": X @ sparse.estimate,
            "fitted_gaussian": X @ gaussian.z,
            "f_sparse": sparse.free_energy,
            "f_gaussian": gaussian.free_energy,
            "delta_f": sparse.free_energy - gaussian.free_energy,
            "r_sparse": correlation(sparse.estimate, w),
            "r_gaussian": correlation(gaussian.z, w),
            "converged": sparse.converged & gaussian.converged,
        }


def run(method: Method, n_datasets: int, seed: int, checkpoint: Path | None, dtype: str | None) -> "xr.Dataset":
    settings = {"n_obs": N_OBS, "n_params": N_PARAMS, "method": repr(method)}
    grid = {"sparse_truth": [1, 0]}
    return run_grid(
        Example(method),
        grid,
        repeats=n_datasets,
        seed=seed,
        checkpoint=checkpoint,
        progress=True,
        dtype=dtype,
        settings=settings,
        settings_suffice=True,
    )
