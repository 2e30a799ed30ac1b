"""Everything in the paper, written to one folder."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
import xarray as xr

from sparsevl_jax._core.files import atomic_write
from sparsevl_jax.methods.options import Method
from sparsevl_jax.study import claims, examples, figures, results
from sparsevl_jax.study.experiment import sweep

PRECISIONS = np.logspace(-2, 2, 9)
SPARSITIES = np.arange(10) / 10


def run(
    folder: Path, *, method: Method, n_datasets: int, seed: int, checkpoint: Path | None, dtype: str | None
) -> list[claims.Claim]:
    if n_datasets < 2:
        raise ValueError("n_datasets must be at least 2, to give a Monte-Carlo error")
    for path in filter(None, (folder, checkpoint)):
        path.mkdir(parents=True, exist_ok=True)

    def part(name: str, compute: Callable[..., xr.Dataset], **size: int) -> xr.Dataset:
        print(f"running {name}", file=sys.stderr)
        resume = checkpoint and checkpoint / name
        dataset = compute(method=method, n_datasets=n_datasets, seed=seed, checkpoint=resume, dtype=dtype, **size)
        if jax.process_index() == 0:
            results.write(dataset, folder / f"{name}.nc")
        return dataset

    over_the_grid = partial(sweep, PRECISIONS, SPARSITIES, progress=True)
    study = results.Study(
        wide=part("sweep_64x128", over_the_grid, n_obs=64, n_params=128),
        square=part("sweep_32x32", over_the_grid, n_obs=32, n_params=32),
        examples=part("examples", examples.run),
        method=method,
    )
    found = claims.assess(study)
    if jax.process_index() == 0:
        print("drawing the figures", file=sys.stderr)
        names = figures.write_all(study, folder)
        with atomic_write(folder / "report.md") as path:
            path.write_text(claims.report(study, found, names), encoding="utf-8")
    return found
