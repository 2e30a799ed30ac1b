"""Sharing one program among linear models with nearly the same number of rows, by adding rows that are not observed."""

import threading
from collections import Counter, OrderedDict
from collections.abc import Hashable

_MOST_FAMILIES = 64
_MOST_PADDED_CALLS = 64  # a size that is used this often gets a program of its own

_sizes: OrderedDict[Hashable, tuple[set[int], Counter[int]]] = OrderedDict()
_lock = threading.Lock()


def shared_rows(family: Hashable, rows: int, columns: int) -> int:
    """A size that `family` has met, if one is a little larger. A second new size leaves room for more."""

    def serves(size: int) -> bool:
        # The search differs on either side of a square design.
        return rows <= size <= 1.3 * rows + 8 and (rows <= columns) == (size <= columns)

    with _lock:
        known, calls = _sizes[family] = _sizes.pop(family, (set(), Counter()))
        if len(_sizes) > _MOST_FAMILIES:
            _sizes.popitem(last=False)
        calls[rows] += 1
        size = min(filter(serves, known), default=None)
        if calls[rows] > _MOST_PADDED_CALLS:
            size = rows
        elif size is None:
            size = max(filter(serves, range(rows, int(1.12 * rows) + 5))) if known else rows
        known.add(size)
        return size
