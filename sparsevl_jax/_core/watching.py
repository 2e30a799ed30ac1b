"""A line from a running search to its caller, for a progress bar and for Ctrl-C, which compiled loops do not notice."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.tree import record

_numbers = itertools.count()
_bars: dict[int, Any] = {}  # of the fits that are still wanted; None for no bar


def _heartbeat(number: Any, free_energy: Any) -> np.ndarray:
    key = int(np.ravel(number)[0])
    if (bar := _bars.get(key)) is not None:
        if not np.isnan(free_energy).any():
            bar.set_postfix_str(f"free energy {np.max(free_energy):.2f}", refresh=False)
        bar.update()
    return np.full(np.shape(free_energy), key not in _bars)


_heartbeat.runs_on_numpy = True  # type: ignore[attr-defined]


@record
class Watch:
    number: Any
    period: Any  # in iterations

    def is_called_off(self, iteration: jax.Array, free_energy: jax.Array) -> jax.Array:
        def ask() -> jax.Array:
            answer = jax.ShapeDtypeStruct((), bool)
            return jax.pure_callback(_heartbeat, answer, self.number, free_energy, vmap_method="broadcast_all")

        return when(iteration % self.period == 0, ask, jnp.array(False))


@contextmanager
def watching(period: int, progress: bool) -> Iterator[Watch]:
    """A search that is still running when this ends, as after Ctrl-C, stops at its next heartbeat."""
    number, bar = next(_numbers) % 2**31, None
    if progress:
        from tqdm.auto import tqdm

        bar = tqdm(desc="fit", unit=" iterations")
    _bars[number] = bar
    try:
        yield Watch(np.int32(number), np.int32(1 if progress else period))
    except jax.errors.JaxRuntimeError as error:
        if "KeyboardInterrupt" in str(error):  # it arrived during a heartbeat
            raise KeyboardInterrupt from None
        raise
    finally:
        del _bars[number]
        if bar is not None:
            bar.close()
