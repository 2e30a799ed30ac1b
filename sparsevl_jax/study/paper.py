"""Everything in the paper, written to one folder."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np
import xarray as xr

from sparsevl_jax._core.files import atomic_write
from sparsevl_jax.methods.options import Method
from sparsevl_jax.montecarlo.devices import on_cpu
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

    over_the_grid = partial(sweep, PRECISIONS, SPARSITIES)
    parts: dict[str, Callable[..., xr.Dataset]] = {
        "sweep_64x128": partial(over_the_grid, n_obs=64, n_params=128),
        "sweep_32x32": partial(over_the_grid, n_obs=32, n_params=32),
        "examples": examples.run,
    }
    options = {"method": method, "seed": seed, "dtype": dtype}

    def part(name: str) -> xr.Dataset:
        print(f"running {name}", file=sys.stderr)
        dataset = parts[name](
            n_datasets=n_datasets, checkpoint=checkpoint and checkpoint / name, progress=sys.stderr.isatty(), **options
        )
        if jax.process_index() == 0:
            results.write(dataset, folder / f"{name}.nc")
        return dataset

    first, *later = parts
    writes = jax.process_index() == 0
    # Compiling and drawing leave cores idle, so they go on beside a sweep.
    aside = ThreadPoolExecutor(1)
    try:
        if on_cpu() and jax.process_count() == 1 and not (checkpoint and (checkpoint / first).exists()):
            for name in later:  # a few data sets, which compile the part
                aside.submit(parts[name], n_datasets=1, checkpoint=None, progress=False, **options)
        wide = part(first)
        study = results.Study(wide, xr.Dataset(), part("examples"), method)
        *most, of_square = figures.FIGURES
        drawing = aside.submit(figures.write, study, folder, most if writes else [])
        study = study._replace(square=part("sweep_32x32"))
        drawing.result()
    finally:
        aside.shutdown(cancel_futures=True)
    found = claims.assess(study)
    if writes:
        figures.write(study, folder, [of_square])
        with atomic_write(folder / "report.md") as path:
            path.write_text(claims.report(study, found, [f"{name}.png" for name in figures.FIGURES]), encoding="utf-8")
    return found
