"""The labels of pandas and xarray objects. Arrays meet by position, so labels that say otherwise must not pass."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

Names = tuple[str, ...]


class Axis(NamedTuple):
    owner: str
    labels: Any  # a pandas index


class MismatchError(ValueError):
    """Of the names of two tables' columns."""


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "items")


def axes_of(tree: Any, owner: str, *, rows: bool = True, columns: bool = True) -> list[Axis]:
    """Of each labelled leaf. `rows` and `columns` choose among those of a table."""
    axes = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = owner + jax.tree_util.keystr(path)
        if is_frame(leaf):
            axes += [Axis(f"the rows of {name}", leaf.index)] * rows
            if columns and column_names(leaf):
                axes.append(Axis(f"the columns of {name}", leaf.columns))
        elif rows and hasattr(leaf, "iloc"):
            axes.append(Axis(name, leaf.index))
        elif rows and hasattr(leaf, "indexes"):
            axes += [Axis(f"{dimension} of {name}", index) for dimension, index in leaf.indexes.items()]
    return axes


def column_names(frame: Any) -> Names | None:
    """None if they are only numbered."""
    columns = list(getattr(frame, "columns", ()))
    return None if columns == list(range(len(columns))) else tuple(map(str, columns))


def check_order(axes: Iterable[Axis], of_any_length: Iterable[Axis] = ()) -> None:
    """Refuse axes of one length that share labels in different orders.

    Matching them by label instead would silently shuffle data whose index was reset on one side alone.
    """
    axes = list(axes)
    alike = ((a, b) for a, b in itertools.combinations(axes, 2) if len(a.labels) == len(b.labels))
    for first, second in itertools.chain(alike, itertools.product(axes, of_any_length)):
        if conflict := _conflict(first.labels, second.labels):
            raise ValueError(
                f"{first.owner} and {second.owner} have their labels in different orders ({conflict[0]!r} against "
                f"{conflict[1]!r}); align them, as with .loc, or pass .to_numpy() to match by position"
            )


def _conflict(first: Any, second: Any) -> tuple[Any, Any] | None:
    if first.equals(second) or first.nlevels != second.nlevels:
        return None
    one, two = first[first.isin(second)], second[second.isin(first)]
    # Row numbers from unrelated tables overlap by chance, so they count only if all are shared.
    by_chance = first.dtype.kind in "iu" and len(one) < max(len(first), len(second))
    if by_chance or len(one) != len(two):
        return None
    return next(((a, b) for a, b in zip(one.tolist(), two.tolist(), strict=True) if a != b and a == a), None)


def check_same(axes: Iterable[Axis]) -> None:
    """For axes of subjects, which must also hold the same labels, unless they are only numbered."""
    check_order(axes := list(axes))
    named = [axis for axis in axes if not np.array_equal(axis.labels, np.arange(len(axis.labels)))]
    for first, second in itertools.pairwise(named):
        if len(lone := first.labels[~first.labels.isin(second.labels)]):
            raise ValueError(
                f"{first.owner} and {second.owner} are of different subjects: only the former has {lone.tolist()[0]!r}"
            )


def order_like(names: Names, known: Sequence[Names]) -> list[int] | None:
    """The positions that put columns of these `names` in the order of those that were `known`, if any are the same."""
    if names in known:
        return list(range(len(names)))
    same = (other for other in known if sorted(other) == sorted(names) and len({*names}) == len(names))
    return next(([names.index(name) for name in other] for other in same), None)


def mismatch(owner: str, names: Names, other: str, expected: Names) -> MismatchError:
    new, lacking = ([name for name in one if name not in two] for one, two in ((names, expected), (expected, names)))
    what = f"has the columns {new[:5] or names[:5]} in place of {lacking[:5] or expected[:5]}"
    return MismatchError(f"{owner} {what} of {other}; rename them, or pass .to_numpy() to match by position")
