"""What a posterior remembers of the arguments that g was fitted with, so that new ones are read in the same way."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sparsevl_jax._core import labels
from sparsevl_jax._core.checks import as_array
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.settings import Settings
from sparsevl_jax._core.tree import flatten, is_traced
from sparsevl_jax.models.flattening import Flattened, Reader, flatten_model
from sparsevl_jax.models.linear import Linear


class Signature(NamedTuple):
    columns: tuple[labels.Names, ...] = ()  # of each table with named ones
    ranks: tuple[int, ...] | None = None  # of each leaf of `args`; None if the release that saved it did not say

    @classmethod
    def of(cls, g: Any, args: Any) -> "Signature":
        names = [g.columns] if isinstance(g, Linear) else map(labels.column_names, _frames(args))
        return cls(tuple(filter(None, names)), tuple(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(args)))

    @classmethod
    def restored(cls, saved: list[Any] | None, names: list[str] | None) -> "Signature":
        if saved is None:
            return cls((tuple(names),) if names else ())
        return cls(tuple(map(tuple, saved[0])), None if saved[1] is None else tuple(saved[1]))

    def model(
        self,
        g: Any,
        args: Any,
        layout: Layout,
        like: Any,
        read: Reader,
        batch: tuple[int, ...],
        beside: list[labels.Axis],
    ) -> tuple[Flattened, dict[int, Any]]:
        """g on new arguments, in the precision of `like`; and each lane's own arrays, as `Model.reading` takes them."""
        labels.check_order([*beside, *rows_of(g, args)])
        g, args = self.aligned(g, args)
        (leaves, structure), errors = flatten(args), []
        for is_own in self._by_lane(args, batch):
            own: dict[int, Any] = {
                k: leaf if is_traced(leaf) else as_array(leaf, "args") for k, leaf in enumerate(leaves) if is_own[k]
            }
            first = {k: array[(*[0] * len(batch), ...)] for k, array in own.items()}
            given = structure.unflatten([first.get(k, leaf) for k, leaf in enumerate(leaves)])
            try:
                flattened = flatten_model(g, given, layout, [like], read, exactly=True)
            except (TypeError, ValueError) as error:
                errors.append(error)
                continue
            if flattened.by_position:
                self._check_matrices(args)
            constants = enumerate(getattr(flattened.model, "constants", ()))
            return flattened, {at: own[k] for at, constant in constants for k in own if constant is first[k]}
        raise errors[0]

    def steps(self, args: Any, batch: tuple[int, ...]) -> int | None:
        """How many rows one lane's first argument has."""
        shapes = zip(map(np.shape, jax.tree.leaves(args)), self._by_lane(args, batch)[0], strict=True)
        return next((shape[len(batch) * own] for shape, own in shapes if shape), None)

    def aligned(self, g: Any, args: Any) -> tuple[Any, Any]:
        """With the columns of each table in the order that they had in the fit."""
        if isinstance(g, Linear) and g.columns and (order := self._order("X", g.columns, strict=True)):
            names = tuple(g.columns[k] for k in order)
            g = g if names == g.columns else g._replace(X=g.X[..., np.array(order)], columns=names)

        def of_leaf(leaf: Any) -> Any:
            names = labels.column_names(leaf) if labels.is_frame(leaf) else None
            order = names and self._order("args", names, strict=False)
            return leaf.iloc[:, order] if order else leaf

        return g, jax.tree.map(of_leaf, args)

    def _check_matrices(self, args: Any) -> None:
        """For a g that reads its tables by position."""
        for names in filter(None, map(labels.column_names, _frames(args))):
            self._order("a table in args", names, strict=True)

    def _order(self, owner: str, names: labels.Names, *, strict: bool) -> list[int] | None:
        order = labels.order_like(names, self.columns)
        if order is None and strict and (alike := [known for known in self.columns if len(known) == len(names)]):
            raise labels.mismatch(owner, names, "the fit", alike[0])
        return order

    def _by_lane(self, args: Any, batch: tuple[int, ...]) -> list[list[bool]]:
        """Which leaves of `args` may have a value for each lane of a batch: the ways to try, in order.

        Such a leaf has the batch's axes in front of those that it had in the fit.
        """
        leaves = jax.tree.leaves(args)
        leading = [bool(batch) and getattr(leaf, "shape", ())[: len(batch)] == batch for leaf in leaves]
        if self.ranks is None or len(self.ranks) != len(leaves):
            return [[False] * len(leaves), leading] if any(leading) else [[False] * len(leaves)]
        pairs = zip(leading, leaves, self.ranks, strict=True)
        return [[own and leaf.ndim == rank + len(batch) for own, leaf, rank in pairs]]


def rows_of(g: Any, args: Any) -> list[labels.Axis]:
    return [*Settings.axes(g)[:1], *labels.axes_of(args, "args", columns=False)]


def _frames(args: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(args) if labels.is_frame(leaf)]
