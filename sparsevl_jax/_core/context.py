"""JAX's settings: those that the package's own code needs, and telling the caller's apart."""

import contextlib
import functools
from collections.abc import Hashable, Iterator

import jax
from jax.extend.core import get_opaque_trace_state

from sparsevl_jax._core.tree import Static


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Also a decorator. A rule for a derivative or a batch needs its own, as it is traced after its caller has ended.

    A GPU would otherwise multiply float32 matrices with fewer digits, and a caller's strict promotion refuse this code.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        # JAX sets this to the same effect inside its rules, and would then trace all over again.
        jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()),
    ):
        yield


@jax.jit
def _token() -> Static:
    return Static(object())


def settings_key() -> Hashable:
    """The same for as long as JAX itself would reuse a trace: until a setting that bears on one changes."""
    return _token.trace().out_tree


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or `grad`, whatever its own arguments are."""
    return get_opaque_trace_state() != _outside_traces()


@functools.cache
def _outside_traces() -> object:
    with jax.core.eval_context():
        return get_opaque_trace_state()
