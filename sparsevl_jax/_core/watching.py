"""A line from a running search to its caller, for a progress bar and for Ctrl-C, which compiled loops do not notice."""

import itertools
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.tree import record

_numbers = itertools.count()


class _Caller(NamedTuple):
    bar: Any
    was_interrupted: Callable[[], bool]


_callers: dict[int, _Caller] = {}  # of the fits that are still wanted


def heartbeat(number: Any, free_energy: Any) -> np.ndarray:
    """Move the bar of the fit with that `number` on, and say whether the fit should stop."""
    caller = _callers.get(int(np.ravel(number)[0]))
    if caller and (bar := caller.bar) is not None:
        if not np.isnan(free_energy).any():
            bar.set_postfix_str(f"free energy {np.max(free_energy):.2f}", refresh=False)
        bar.update()
    return np.full(np.shape(free_energy), caller is None or caller.was_interrupted())


def _lowered(context: Any, *operands: Any) -> Any:
    def call(*arguments: Any) -> tuple[np.ndarray]:
        return (heartbeat(*arguments),)

    results, _, _ = mlir.emit_python_callback(
        context, call, None, operands, context.avals_in, context.avals_out, has_side_effect=False, returns_token=False
    )
    return results


def _batched(operands: Any, axes: Any) -> tuple[jax.Array, int | None]:
    """One call serves all lanes, which belong to one fit."""
    return _heartbeat.bind(*operands), axes[1]


# `jax.pure_callback` would put its arguments on a CPU device, and there is none under JAX_PLATFORMS=cuda.
_heartbeat = Primitive("heartbeat")
_heartbeat.def_impl(heartbeat)
_heartbeat.def_abstract_eval(lambda _, free_energy: jax.core.ShapedArray(free_energy.shape, np.dtype(bool)))
mlir.register_lowering(_heartbeat, _lowered, cacheable=False)
batching.primitive_batchers[_heartbeat] = _batched


@record
class Watch:
    number: Any
    period: Any  # in iterations

    def is_interrupted(self, iteration: jax.Array, free_energy: jax.Array) -> jax.Array:
        is_due = iteration % self.period == 0
        return when(is_due, lambda: _heartbeat.bind(self.number, free_energy), jnp.array(False))


@contextmanager
def _listening() -> Iterator[Callable[[], bool]]:
    """For Ctrl-C. Python handles it in the main thread, which XLA holds while it calls back from others."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield lambda: False
        return
    reader, writer = socket.socketpair()

    def received() -> bytes:
        with suppress(OSError):
            return reader.recv(4096, socket.MSG_PEEK)
        return b""

    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        before = signal.set_wakeup_fd(writer.fileno())
        try:
            yield lambda: signal.SIGINT in received()
        finally:
            signal.set_wakeup_fd(before)
            if before != -1:  # an event loop wants to hear of them too
                with suppress(OSError):
                    os.write(before, received())


@contextmanager
def watching(period: int, progress: bool) -> Iterator[Watch]:
    """A search that is still running when this ends, as after Ctrl-C, stops at its next heartbeat."""
    number, bar = next(_numbers) % 2**31, None
    if progress:
        from tqdm.auto import tqdm

        bar = tqdm(desc="fit", unit=" iterations")
    try:
        with _listening() as was_interrupted:
            _callers[number] = _Caller(bar, was_interrupted)
            yield Watch(np.int32(number), np.int32(1 if progress else period))
    except jax.errors.JaxRuntimeError as error:
        if "KeyboardInterrupt" in str(error):  # it arrived during a heartbeat
            raise KeyboardInterrupt from None
        raise
    finally:
        _callers.pop(number, None)
        if bar is not None:
            bar.close()


def is_interrupted(watch: Watch | None, piece: jax.Array) -> jax.Array:
    """For a sampler. `piece` is any number that differs from one piece of its work to the next.

    Without it, the question would be lifted out of the loop and asked once.
    """
    if watch is None:
        return jnp.array(False)
    return watch.is_interrupted(jnp.int32(0), piece.astype(jnp.float32) * jnp.nan)
