"""The package's structure: imports run down the table in docs/architecture.md, and one name is one thing."""

import ast
import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MODULES = {path: ast.parse(path.read_bytes()) for path in (ROOT / "sparsevl_jax").rglob("*.py")}


def imported_parts(tree):
    """The package's own folders and modules, at its top level, from which a module imports."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and not node.level:
            package, *inner = node.module.split(".")
            if package == "sparsevl_jax":
                yield from inner[:1] or (alias.name for alias in node.names)


def test_imports_run_one_way():
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("\n## ")[0]
    rows = [re.findall(r"`(\w+)/?`", line.split("|")[1]) for line in table.splitlines() if line.startswith("| `")]
    depth = {name: level for level, names in enumerate(rows) for name in names}
    for path, tree in MODULES.items():
        own, used = Path(path.relative_to(ROOT / "sparsevl_jax").parts[0]).stem, {*imported_parts(tree)} & depth.keys()
        if not own.startswith("__"):
            assert all(depth[name] >= depth[own] for name in used), path
        if own == "montecarlo":
            assert used <= {"montecarlo", *rows[-1]}, path


def test_no_two_classes_share_a_name():
    names = (node.name.lstrip("_") for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    # Checkpoints of `sweep` and of `recover` have stored that name for their experiments.
    assert {name for name, count in Counter(names).items() if count > 1} == {"Experiment"}
