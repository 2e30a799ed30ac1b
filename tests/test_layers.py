"""Imports run down the table in docs/architecture.md."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_imports_run_one_way():
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("\n## ")[0]
    rows = [re.findall(r"`(\w+)/?`", line.split("|")[1]) for line in table.splitlines() if line.startswith("| `")]
    depth = {name: level for level, names in enumerate(rows) for name in names}
    for path in (ROOT / "sparsevl_jax").rglob("*.py"):
        own, source = (
            Path(path.relative_to(ROOT / "sparsevl_jax").parts[0]).stem,
            path.read_text(encoding="utf-8"),
        )
        if own.startswith("__"):
            continue
        listed = re.findall(r"from sparsevl_jax import (.*)", source)
        used = {
            *re.findall(r"from sparsevl_jax\.(\w+)", source),
            *re.findall(r"\w+", " ".join(listed)),
        } & depth.keys()
        assert all(depth[name] >= depth[own] for name in used), path
        if own == "montecarlo":
            assert used <= {"montecarlo", *rows[-1]}, path
