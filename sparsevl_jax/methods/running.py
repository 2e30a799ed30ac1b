"""What surrounds a fit that runs outside a trace: BLAS's threads, Ctrl-C, and the wording of failures."""

import contextlib
from collections.abc import Iterator

from sparsevl_jax._core import failures
from sparsevl_jax._core.threads import single_threaded_blas
from sparsevl_jax._core.watching import Watch, watching
from sparsevl_jax.methods.inputs import Work

# Products in one factorisation, from which ...
_THREADED_WORK = 1e8  # BLAS threads save more than they cost
_WATCHED_WORK = 1e7  # each iteration may take long enough to be interrupted


@contextlib.contextmanager
def running(name: str, work: Work, long_steps: bool, progress: bool) -> Iterator[Watch | None]:
    """The caller must wait for its results within this. `long_steps` are those of samplers, and of many subjects."""
    with contextlib.ExitStack() as context:
        context.enter_context(failures.explaining(name))
        if work.products < _THREADED_WORK:
            context.enter_context(single_threaded_blas())
        long_steps |= work.products >= _WATCHED_WORK
        is_watched = progress or long_steps or work.has_slow_g
        yield context.enter_context(watching(1 if long_steps else 16, progress)) if is_watched else None
