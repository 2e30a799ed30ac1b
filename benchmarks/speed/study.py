"""Time and memory of `sparsevl paper`, and of a sweep as it grows. Compilation is included."""

import tempfile

from common import fresh, show

PAPER = "from sparsevl_jax.cli import main; assert main({!r}) == 0"
rows = []
with tempfile.TemporaryDirectory() as out:
    for method in ("laplace", "paper"):
        wall, memory, _ = fresh(PAPER.format(["paper", "--method", method, "--out", out]))
        rows.append({"--method": method, "seconds": wall, "peak GB": memory})
show(rows)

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
