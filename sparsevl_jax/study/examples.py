"""The paper's two single examples, repeated so that its values of ΔF can be placed among other draws."""

from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp

from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.tree import record, static
from sparsevl_jax.methods.options import Method
from sparsevl_jax.montecarlo.runner import Description, in_precision, monte_carlo
from sparsevl_jax.priors import SparsePrior
from sparsevl_jax.study.experiment import correlation, fit_both, simulate, to_suit_a_mean
from sparsevl_jax.transform import sparsify

if TYPE_CHECKING:
    import xarray as xr

N_OBS, N_PARAMS = 64, 128


@record
class Example:
    method: Method = static()

    compiler_effort: ClassVar[str] = "least"

    @property
    def checkpoint_description(self) -> Description:
        return Description({"n_obs": N_OBS, "n_params": N_PARAMS, "method": repr(self.method)}, complete=True)

    @own_settings()
    def __call__(self, key: jax.Array, sparse_truth: jax.Array) -> dict[str, jax.Array]:
        """Weights are sparsify(N(0, 1)) if `sparse_truth` is 1, and N(0, 1) if it is 0; the precision is 1."""
        dense = simulate(key, N_OBS, N_PARAMS, 1.0, 0.0)
        w = jnp.where(sparse_truth == 1, sparsify(dense.w), dense.w)
        X, _, y = data = dense._replace(w=w, y=dense.y + dense.X @ (w - dense.w))
        sparse, gaussian = fit_both(data, SparsePrior(N_PARAMS), to_suit_a_mean(self.method))
        outputs = {"w": w, "y": y, "delta_f": sparse.free_energy - gaussian.free_energy}
        for name, one in {"sparse": sparse, "gaussian": gaussian}.items():
            outputs |= {
                f"estimate_{name}": one.estimate,
                f"sd_{name}": one.sd,
                f"fitted_{name}": X @ one.estimate,
                f"f_{name}": one.free_energy,
                f"r_{name}": correlation(one.estimate, w),
            }
        return outputs | {"converged": sparse.converged & gaussian.converged}


def run(
    method: Method, n_datasets: int, seed: int, checkpoint: Path | None, dtype: str | None, progress: bool = True
) -> "xr.Dataset":
    with in_precision(dtype, checkpoint):
        grid = {"sparse_truth": [1, 0]}
        return monte_carlo(
            Example(method), grid, repeats=n_datasets, seed=seed, checkpoint=checkpoint, progress=progress
        )
