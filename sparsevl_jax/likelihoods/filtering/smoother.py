"""Each state given all of y, at the filter's linearisations.

The usual smoothers take the later data's share off the filter's covariance. After a vague start that leaves no digit.
Here a state is mean + L u, with L a root of the filter's covariance and u standard normal. Every step turns u by an
orthogonal matrix, so going back only adds squares, and no covariance is inverted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import take
from sparsevl_jax.likelihoods.filtering.kalman import Filter, Step
from sparsevl_jax.numerics.special import divide_or_zero, safe_sqrt


class _Turn(NamedTuple):
    """Of one step: its u before y has been seen, after that, and the u of the next step."""

    root: jax.Array  # L, before
    shift: jax.Array  # before = shift + shrinkage · after
    shrinkage: jax.Array
    carried: jax.Array  # after = carried · next + lost · v, with a standard normal v of which no later y tells
    lost: jax.Array


def smoothed(filter: Filter, w: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and the variance of each element of the state, with a row for each step."""
    steps, size = filter.run(w, lambda step: step), filter.system.size
    identity, ends = jnp.eye(size, dtype=w.dtype), jnp.append(filter.resets(w)[1:], True)
    first = jnp.diag(filter.system.beginning(w, take(filter.rows, 0))[1])

    def forward(root: jax.Array, at: tuple[Step, jax.Array, jax.Array]) -> tuple[jax.Array, _Turn]:
        step, state_sd, is_last = at
        basis = _orthonormal(jnp.vstack([identity, step.A @ root]))
        shrinkage, shift = basis[:size], basis[:size] @ (step.residual @ basis[size:])
        sources = jnp.where(is_last, 0, jnp.vstack([(step.slope @ root @ shrinkage).T, jnp.diag(state_sd)]))
        basis = _orthonormal(sources)
        lost = jnp.eye(size, 2 * size, dtype=w.dtype) - basis[:size] @ basis.T
        return jnp.where(is_last, first, sources.T @ basis), _Turn(root, shift, shrinkage, basis[:size], lost)

    def backward(following: tuple[jax.Array, jax.Array], turn: _Turn) -> tuple[Any, Any]:
        """`following` is the mean of the next step's u, and a root of its covariance."""
        mean = turn.shift + turn.shrinkage @ (turn.carried @ following[0])
        sources = (turn.shrinkage @ jnp.hstack([turn.carried @ following[1], turn.lost])).T
        variance = jnp.sum((turn.root @ sources.T) ** 2, axis=1)
        return (mean, sources.T @ _orthonormal(sources)), (turn.root @ mean, variance)

    _, turns = jax.lax.scan(forward, first, (steps, filter.state_sds(w), ends))
    _, (moves, variances) = jax.lax.scan(backward, (0 * identity[0], identity), turns, reverse=True)
    return steps.before.mean + moves, variances


def _orthonormal(matrix: jax.Array) -> jax.Array:
    """Q of a QR factorisation, by Gram and Schmidt's method with two passes. A dependent column gives zeros.

    LAPACK's has no derivative there, and a state without noise makes such columns.
    """
    eps = jnp.finfo(matrix.dtype).eps

    def add(basis: jax.Array, at: tuple[Any, jax.Array]) -> tuple[jax.Array, None]:
        place, whole = at
        column = whole - basis @ (whole @ basis)
        column -= basis @ (column @ basis)
        square = jnp.where(column @ column <= eps**2 * whole @ whole, 0, column @ column)
        return basis.at[:, place].set(divide_or_zero(column, safe_sqrt(square))), None

    return jax.lax.scan(add, jnp.zeros_like(matrix), (np.arange(matrix.shape[1], dtype=np.int32), matrix.T))[0]
