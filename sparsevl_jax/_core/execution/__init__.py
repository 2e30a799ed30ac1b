"""Running a JAX function without waiting for its compilation."""

from sparsevl_jax._core.context import is_tracing
from sparsevl_jax._core.execution.interpreter import on_xla
from sparsevl_jax._core.execution.programs import program

__all__ = ["is_tracing", "on_xla", "program"]
