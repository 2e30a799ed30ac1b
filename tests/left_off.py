"""The package's heuristics, and its source without each, from `benchmarks/heuristics.toml`."""

import re
import tomllib
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Heuristic(NamedTuple):
    module: str
    title: str
    trials: list
    instead: str
    text: str = ""  # to be replaced; without it, `title` is a name of the module, and `instead` its value

    @property
    def name(self):
        return f"{self.module}.{self.title}"

    @property
    def file(self):
        folder = "" if self.module.startswith(("groups", "likelihoods", "numerics")) else "methods"
        return Path("sparsevl_jax", folder, *self.module.split(".")).with_suffix(".py")

    def changed_source(self):
        """Code that has gone must not pass for code without effect."""
        source = (ROOT / self.file).read_text(encoding="utf-8")
        if not self.text and re.search(rf"\b{self.title}\b", source):
            return f"{source}\n{self.title} = {self.instead}\n"
        if self.text and source.count(self.text) == 1:
            return source.replace(self.text, self.instead)
        raise LookupError(f"{self.name} does not name one place in {self.file}")


HEURISTICS = [
    Heuristic(module, title, entry.pop("on").split(), **entry)
    for module, entries in tomllib.loads((ROOT / "benchmarks" / "heuristics.toml").read_text(encoding="utf-8")).items()
    for title, entry in entries.items()
]
