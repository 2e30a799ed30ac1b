"""Keeping BLAS to one thread, where more would only compete with other work."""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_holders = 0
_before: dict[Any, int] = {}


@functools.cache
def _libraries(_scipy_is_loaded: bool) -> list[Any]:
    """NumPy has its own BLAS, and XLA calls SciPy's."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit holds for the whole process, so it is lifted when the last thread that wants it is done."""
    global _holders
    with _lock:
        _holders += 1
        for library in _libraries("scipy.linalg" in sys.modules):
            if (threads := library.get_num_threads()) != 1:
                _before[library] = threads
                library.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            while _before and not _holders:
                library, threads = _before.popitem()
                library.set_num_threads(threads)
