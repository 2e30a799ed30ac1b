"""Which random effects go together, and where each lies in the vector u."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.layout import Layout, consecutive

# For one factor, by the values of a level: Gauss-Hermite nodes along each. With more values they would be too many.
_NODES = {1: 15, 2: 7, 3: 5, 4: 3}


class GroupingFactor(NamedTuple):
    """Leaves with the same levels, of which each row reads one."""

    leaves: tuple[int, ...]
    levels: int
    width: int  # the values of one level, in all those leaves

    @property
    def size(self) -> int:
        return self.levels * self.width


@dataclass(frozen=True)
class Plan:
    """u holds each factor level by level, the largest first; and then the dense leaves."""

    layout: Layout  # of all the parameters
    factors: tuple[GroupingFactor, ...]
    dense: tuple[int, ...]  # the leaves of which some row reads several levels
    is_gaussian: bool  # the integrand is, so that Laplace's approximation is exact

    @classmethod
    def of_one_factor(cls, levels: int, width: int, *, is_gaussian: bool) -> "Plan":
        layout = Layout(jax.tree.structure(0), ((levels, width),))
        return cls(layout, (GroupingFactor((0,), levels, width),), (), is_gaussian)

    @property
    def effects(self) -> list[int]:
        return sorted([*self.dense, *(leaf for factor in self.factors for leaf in factor.leaves)])

    @property
    def others(self) -> list[int]:
        return [leaf for leaf in range(len(self.layout.shapes)) if leaf not in self.effects]

    def size_of(self, leaves: Any) -> int:
        return sum(math.prod(self.layout.shapes[leaf]) for leaf in leaves)

    @property
    def size(self) -> int:
        return self.size_of(self.effects)

    @property
    def largest(self) -> GroupingFactor:
        """The factor that is eliminated level by level. It is empty if all leaves are dense."""
        return self.factors[0] if self.factors else GroupingFactor((), 1, 0)

    @property
    def border_size(self) -> int:
        return self.size - self.largest.size

    @property
    def nodes(self) -> int:
        """Along each value of a level. One node is Laplace's approximation."""
        return 1 if self.is_gaussian or self.border_size else _NODES.get(self.largest.width, 1)

    @property
    def is_by_laplace(self) -> bool:
        """Whether the integral is neither exact nor by quadrature."""
        return self.nodes == 1 and not self.is_gaussian

    def split(self, flat: jax.Array, leaves: Any) -> dict[int, jax.Array]:
        """A vector that begins with these leaves, one after the other."""
        shapes = [self.layout.shapes[leaf] for leaf in leaves]
        places = zip(leaves, consecutive(map(math.prod, shapes)), shapes, strict=True)
        return {leaf: flat[at].reshape(shape) for leaf, at, shape in places}

    def by_factor(self, u: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        """A matrix for each factor, with a row for each level; and the dense leaves."""
        *places, rest = consecutive([*(factor.size for factor in self.factors), self.size_of(self.dense)])
        return [u[at].reshape(factor.levels, -1) for factor, at in zip(self.factors, places, strict=True)], u[rest]

    def by_leaf(self, u: jax.Array) -> dict[int, jax.Array]:
        matrices, dense = self.by_factor(u)
        found = self.split(dense, self.dense)
        for factor, matrix in zip(self.factors, matrices, strict=True):
            shapes = [self.layout.shapes[leaf] for leaf in factor.leaves]
            columns = consecutive(math.prod(shape[1:]) for shape in shapes)
            places = zip(factor.leaves, columns, shapes, strict=True)
            found |= {leaf: matrix[:, at].reshape(shape) for leaf, at, shape in places}
        return found

    def shifted(self, u: jax.Array, shift: jax.Array) -> jax.Array:
        """All levels move alike. `shift` has an element for each value of each factor."""
        matrices, dense = self.by_factor(u)
        moves = (shift[at] for at in self.value_slices)
        return jnp.concatenate(
            [*((matrix + move).ravel() for matrix, move in zip(matrices, moves, strict=True)), dense]
        )

    @property
    def value_slices(self) -> list[slice]:
        return consecutive(factor.width for factor in self.factors)

    def interleaved(self, of_others: Any, of_effects: Any, axis: int = -1) -> jax.Array:
        """In the order of all the parameters. Each array begins with its own leaves along that axis."""
        parts: dict[int, jax.Array] = {}
        for leaves, array in ((self.others, of_others), (self.effects, of_effects)):
            places = zip(leaves, consecutive(self.size_of([leaf]) for leaf in leaves), strict=True)
            parts |= {leaf: jax.lax.slice_in_dim(array, at.start, at.stop, axis=axis) for leaf, at in places}
        return jnp.concatenate([parts[leaf] for leaf in sorted(parts)], axis)

    @property
    def positions_of_others(self) -> np.ndarray:
        sizes = [math.prod(shape) for shape in self.layout.shapes]
        return np.flatnonzero(np.repeat(np.isin(np.arange(len(sizes)), self.others), sizes)).astype(np.int32)
