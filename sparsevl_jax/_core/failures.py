"""Failures inside a running program, in words that a user can act on."""

import contextlib
import re
from collections.abc import Iterator

import jax

_STEP_LIMIT = re.compile(r"maximum number of (solver )?steps|max_steps")


@contextlib.contextmanager
def explaining(what: str) -> Iterator[None]:
    """XLA passes on only the text of an error, whatever raised it."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" in str(error):
            raise MemoryError(
                f"{what} ran out of memory. Use fewer parameters, observations, starts or draws."
            ) from error
        if (found := _STEP_LIMIT.search(str(error))) is None:
            raise
        # An ODE solver that gives up returns inf, but a root-finder returns its last guess.
        remedy = "pass throw=False to diffeqsolve"
        if not found[1]:
            remedy = "raise its max_steps, or pass it throw=False and return NaN where its result is not successful"
        raise RuntimeError(
            f"g's solver ran out of steps at a trial point: {remedy}, so that {what} can step back"
        ) from None
