"""Running a JAX function without waiting for its compilation."""

from sparsevl_jax._core.execution.answers import Sameness
from sparsevl_jax._core.execution.programs import is_tracing, program

__all__ = ["Sameness", "is_tracing", "program"]
