"""Everything in the paper, written to one folder."""

import sys
from pathlib import Path

import jax
import numpy as np

from sparsevl_jax._files import atomic_write
from sparsevl_jax.methods.options import Method
from sparsevl_jax.study import claims, examples, figures, results
from sparsevl_jax.study.experiment import sweep

PRECISIONS = np.logspace(-2, 2, 9)
SPARSITIES = np.arange(10) / 10


def run(
    folder: Path, *, method: Method, n_datasets: int, seed: int, checkpoint: Path | None
) -> list[claims.Claim]:
    if n_datasets < 2:
        raise ValueError("n_datasets must be at least 2, to give a Monte-Carlo error")
    for path in filter(None, (folder, checkpoint)):
        path.mkdir(parents=True, exist_ok=True)
    parts = {}
    for name, size in (("sweep_64x128", (64, 128)), ("sweep_32x32", (32, 32)), ("examples", None)):
        print(f"running {name}", file=sys.stderr)
        resume = checkpoint and checkpoint / name
        if size is None:
            parts[name] = examples.run(method, n_datasets, seed, resume)
        else:
            options = {"n_obs": size[0], "n_params": size[1], "n_datasets": n_datasets, "seed": seed}
            parts[name] = sweep(
                PRECISIONS, SPARSITIES, method=method, checkpoint=resume, progress=True, **options
            )  # type: ignore[arg-type]
        if jax.process_index() == 0:
            results.write(parts[name], folder / f"{name}.nc")
    study = results.Study(*parts.values(), method=method)
    found = claims.assess(study)
    if jax.process_index() == 0:
        print("drawing the figures", file=sys.stderr)
        names = figures.write_all(study, folder)
        with atomic_write(folder / "report.md") as path:
            path.write_text(claims.report(study, found, names), encoding="utf-8")
    return found
