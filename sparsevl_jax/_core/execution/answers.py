"""Keeping a repeated call's answer once it is compiled.

NumPy and XLA round differently, and in float32 that can tip a search into another of its many modes.
"""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

_CAPACITY = 2**24  # bytes, for each program


class Sameness(NamedTuple):
    question: Callable[..., Any]  # the part of a call's arguments that decides its result
    agree: Callable[[Any, Any], bool]  # whether two results are the same answer


class Answers:
    """What one program has returned before it was compiled."""

    def __init__(self, sameness: Sameness, structure: Any) -> None:
        self._sameness, self._structure = sameness, structure
        self._given: dict[bytes, list[np.ndarray]] = {}
        self._size = 0

    def consistent(self, arguments: tuple[Any, ...], result: Any, *, compiled: bool) -> Any:
        """`result`, unless these arguments have had another answer."""
        if compiled and not self._given:
            return result
        key = _digest(self._sameness.question(*arguments))
        if (earlier := self._given.get(key)) is None:
            if not compiled and self._size < _CAPACITY:
                self._given[key] = [np.array(leaf) for leaf in jax.tree.leaves(result)]
                self._size += sum(leaf.nbytes for leaf in self._given[key])
            return result
        if not self._sameness.agree(self._structure.unflatten(earlier), result):
            return self._structure.unflatten(jax.device_put(earlier))
        if compiled:  # it will agree from now on
            self._given.pop(key, None)
        return result


def _digest(tree: Any) -> bytes:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.asarray(leaf).tobytes())
    return digest.digest()
