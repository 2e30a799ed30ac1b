"""How a search ended, as arrays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import first_of

RUNNING = -1  # the status of a search that has not ended
CLOSE_ENOUGH = 0.02  # in posterior SDs; a search that can get no further counts as converged within it


class Report(NamedTuple):
    status: jax.Array
    iterations: jax.Array
    trace: jax.Array

    @classmethod
    def of(cls, status: jax.Array, steps: jax.Array, trace: jax.Array, free_energy: jax.Array) -> "Report":
        """The trace keeps its last value from the end of the search on."""
        iterations = jnp.maximum(steps, 1)
        return cls(status, iterations, jnp.where(jnp.arange(len(trace)) < iterations - 1, trace, free_energy))

    @staticmethod
    def first_status(*cases: tuple[jax.Array, ArrayLike]) -> jax.Array:
        return first_of(*((holds, jnp.int32(code)) for holds, code in cases), otherwise=jnp.int32(RUNNING))

    @property
    def converged(self) -> jax.Array:
        return Status.is_converged(self.status)
