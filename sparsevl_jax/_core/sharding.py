"""Arrays that are spread over devices. One fit runs on one device, or under XLA's own partitioning."""

from typing import Any

import jax
import numpy as np


def check_unsharded(tree: Any) -> None:
    """The solvers' loops do not keep track of shardings that are part of a traced array's type."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            kind = jax.typeof(leaf)
            if getattr(getattr(kind, "manual_axis_type", None), "varying", None) or getattr(kind, "vma", None):
                raise TypeError("a fit inside shard_map needs shard_map(..., check_vma=False)")
            if kind.sharding.mesh.explicit_axes:
                raise TypeError(
                    "a traced fit cannot take arrays on a mesh with explicit axes; make the mesh with "
                    "axis_types=(jax.sharding.AxisType.Auto, ...), or call fit outside jit"
                )


def gathered(array: Any) -> Any:
    """On the host, if it is concrete and lies on such a mesh."""
    is_concrete = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    return np.asarray(array) if is_concrete and jax.typeof(array).sharding.mesh.explicit_axes else array
