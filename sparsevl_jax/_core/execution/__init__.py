"""Running a JAX function without waiting for its compilation."""

from sparsevl_jax._core.context import is_tracing
from sparsevl_jax._core.execution.interpreter import on_xla
from sparsevl_jax._core.execution.programs import by_trace, program, whole_pass

__all__ = ["by_trace", "is_tracing", "on_xla", "program", "whole_pass"]
