"""Exchanges between the processes of `jax.distributed`.

They go through the coordinator's key-value store. A collective would compile for each shape, round
float64 to the current precision, and time out when one host finishes long before another.
"""

import ctypes
import itertools
import json
import os
import signal
from collections.abc import Iterator
from typing import Any

import jax

_PIECE_BYTES = 2**21  # below gRPC's default message limit
_POLL_MILLISECONDS = 1000  # Ctrl-C is noticed between polls
_run_numbers = itertools.count()


class Hosts:
    """The processes of one run. As a context manager, it makes an error in one an error in all."""

    def __init__(self) -> None:
        self.count, self.index = jax.process_count(), jax.process_index()
        self._run = next(_run_numbers)
        self._step = 0
        self._handler: int | None = None

    def __enter__(self) -> "Hosts":
        # jax.distributed catches SIGTERM, unknown to Python, and would let a cancelled job run on.
        if (
            os.name == "posix"
            and jax.distributed.is_initialized()
            and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        ):
            self._handler = _set_sigterm_handler(None)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            if self.count > 1 and error is None:
                list(self.exchange(b""))  # frees the store of the last real message
            elif self.count > 1:
                self._post("header", json.dumps({"error": repr(error)}).encode())
        finally:
            if self._handler is not None:
                _set_sigterm_handler(self._handler)

    def exchange(self, message: bytes) -> Iterator[bytes]:
        """Yield every process's message in order of process. All must call this, and exhaust it."""
        starts = range(0, len(message), _PIECE_BYTES)
        for piece, start in enumerate(starts):
            self._post(piece, message[start : start + _PIECE_BYTES])
        self._post("header", json.dumps({"pieces": len(starts)}).encode())
        step = self._step
        self._step += 1
        for process in range(self.count):
            folder = self._folder(step, process)
            header = json.loads(_wait_for(f"{folder}header"))
            if "error" in header:
                raise RuntimeError(f"monte_carlo failed in process {process}: {header['error']}")
            yield b"".join(_wait_for(f"{folder}{piece}") for piece in range(header["pieces"]))
        if step > 0:  # every process has reached this step, so all have read the one before
            _store().key_value_delete(self._folder(step - 1, self.index))

    def _post(self, name: str | int, content: bytes) -> None:
        _store().key_value_set_bytes(f"{self._folder(self._step, self.index)}{name}", content)

    def _folder(self, step: int, process: int) -> str:
        return f"sparsevl_jax/{self._run}/{step}/{process}/"


def _set_sigterm_handler(address: int | None) -> int | None:
    """Returns the one before. None is the default, which ends the process."""
    install = ctypes.CDLL(None).signal
    install.argtypes, install.restype = [ctypes.c_int, ctypes.c_void_p], ctypes.c_void_p
    return install(signal.SIGTERM, address)


def _store() -> Any:
    from jax._src.distributed import global_state  # JAX has no public name for it

    return global_state.client


def _wait_for(key: str) -> bytes:
    """Wait without a limit: if a process dies, `jax.distributed` ends the others."""
    while True:
        try:
            return _store().blocking_key_value_get_bytes(key, _POLL_MILLISECONDS)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise
