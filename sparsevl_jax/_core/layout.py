"""How a pytree of arrays maps to a flat vector."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from sparsevl_jax._core.tree import PyTree


def consecutive(sizes: Iterable[int]) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """Leaves in pytree order, each row by row."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def slices(self) -> list[slice]:
        return consecutive(map(math.prod, self.shapes))

    def unflatten(self, flat: Any) -> PyTree:
        """Leading axes of `flat` stay in front of each leaf."""
        if self.shapes == (flat.shape[-1:],):
            return self.structure.unflatten([flat])
        pairs = zip(self.slices, self.shapes, strict=True)
        return self.structure.unflatten([flat[..., at].reshape(flat.shape[:-1] + shape) for at, shape in pairs])

    def leaf_names(self, root: str = "params") -> list[str]:
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [_leaf_name(path, root) for path, _ in paths]

    def names(self, root: str = "params") -> list[str]:
        """A label for each element, such as `w[3]`."""
        return [
            f"{stem}[{', '.join(map(str, at))}]" if at else stem
            for stem, shape in zip(self.leaf_names(root), self.shapes, strict=True)
            for at in np.ndindex(shape)
        ]


def _leaf_name(path: tuple[Any, ...], root: str) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return name if path and not isinstance(path[0], jax.tree_util.SequenceKey) else f"{root}.{name}".rstrip(".")
