"""Time and memory of `sparsevl paper`, and of a sweep as its data sets grow tenfold. Compilation is included."""

import tempfile

from common import fresh, show

with tempfile.TemporaryDirectory() as folder:
    wall, memory, _ = fresh(f"from sparsevl_jax.cli import main; assert main(['paper', '--out', {folder!r}]) == 0")
print(f"sparsevl paper: {wall:.0f} s, {memory:.2f} GB\n")

SWEEP = """
import time, sparsevl_jax as svl
grid = [0.01, 0.1, 1, 10, 100], [0, 0.25, 0.5, 0.75, 0.9]
svl.sweep(*grid, n_datasets=1)
start = time.perf_counter()
svl.sweep(*grid, n_datasets={count})
print(time.perf_counter() - start)
"""
runs = {count: fresh(SWEEP.format(count=count)) for count in (128, 1280)}
show(
    {"data sets": 25 * count, "total s": wall, "compiled s": float(lines[0]), "peak GB": memory}
    for count, (wall, memory, lines) in runs.items()
)
