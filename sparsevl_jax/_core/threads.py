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


def _limit(library: Any, threads: int) -> None:
    library.set_num_threads(threads)
    # From threadpoolctl 3.8, the first thread to set a limit locks all others out until it lets go.
    getattr(library, "clear_controlling_thread", lambda: None)()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit holds for the whole process, so it is lifted when the last thread that wants it is done."""
    global _holders
    with _lock:
        _holders += 1
        for library in _libraries("scipy.linalg" in sys.modules):
            if (threads := library.get_num_threads()) != 1:
                _before[library] = threads
                _limit(library, 1)
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            while _before and not _holders:
                _limit(*_before.popitem())
