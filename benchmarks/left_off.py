"""The package's heuristics, and its source without each, from `benchmarks/heuristics.toml`."""

import tomllib
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Heuristic(NamedTuple):
    module: str
    title: str  # a name in that module
    trials: list
    instead: str  # an expression for its value

    @property
    def name(self):
        return f"{self.module}.{self.title}"

    @property
    def import_path(self):
        is_of_methods = not self.module.startswith(("groups", "likelihoods", "numerics"))
        return f"sparsevl_jax.methods.{self.module}" if is_of_methods else f"sparsevl_jax.{self.module}"

    @property
    def file(self):
        return Path(*self.import_path.split(".")).with_suffix(".py")

    def changed_source(self):
        """The name is bound again at the module's end, and so before any other module imports it."""
        return f"{(ROOT / self.file).read_text(encoding='utf-8')}\n{self.title} = {self.instead}\n"


HEURISTICS = [
    Heuristic(module, title, entry.pop("on").split(), **entry)
    for module, entries in tomllib.loads((ROOT / "benchmarks" / "heuristics.toml").read_text(encoding="utf-8")).items()
    for title, entry in entries.items()
]
