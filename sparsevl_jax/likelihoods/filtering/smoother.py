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
from sparsevl_jax.likelihoods.filtering.kalman import Filter, Step, whole_pass
from sparsevl_jax.numerics.special import divide_or_zero, safe_sqrt


class _Turn(NamedTuple):
    """Of one step: its u before y has been seen, after that, and the u of the next step."""

    root: jax.Array  # L, before
    shift: jax.Array  # before = shift + shrinkage · after
    shrinkage: jax.Array
    carried: jax.Array  # after = carried · next + lost · v, with a standard normal v of which no later y tells
    lost: jax.Array


def smoothed(filter: Filter, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and the variance of each element of the state, with a row for each step."""
    steps = filter.run(x, lambda step: step)
    moves, roots = _given_all(filter, x, steps)
    return steps.before.mean + moves, jnp.sum(roots**2, axis=2)


@whole_pass
def error_of_sites(filter: Filter, x: jax.Array) -> jax.Array:
    """Roughly, by how many nats the log likelihood of counts and choices exceeds the filter's.

    The filter fits a Gaussian site to each from the steps before it. This holds each site against its likelihood, at
    the state that all the other steps give.
    """
    steps = filter.run(x, lambda step: step)

    def of_step(number: jax.Array, step: Step, move: jax.Array, root: jax.Array) -> jax.Array:
        moments = step.A @ move, jnp.sum((step.A @ root) ** 2, axis=1)
        return filter.sensors.at(number).error_of_sites(step.eta, filter.split(x)[1], step.sensed, *moments)

    return jax.vmap(of_step)(jnp.arange(filter.steps), steps, *_given_all(filter, x, steps)).sum()


def _given_all(filter: Filter, x: jax.Array, steps: Step) -> tuple[jax.Array, jax.Array]:
    """How far each state's mean lies from the filter's prediction, and a root of its covariance."""
    w, size = filter.split(x)[0], filter.system.size
    identity, ends = jnp.eye(size, dtype=w.dtype), jnp.append(filter.resets(x)[1:], True)
    first = jnp.diag(filter.system.beginning(w, take(filter.rows, 0))[1])

    def forward(root: jax.Array, at: tuple[Step, jax.Array, jax.Array]) -> tuple[jax.Array, _Turn]:
        step, state_sd, is_last = at
        basis = _orthonormal(jnp.vstack([identity, step.A @ root]))
        shrinkage, shift = basis[:size], basis[:size] @ (step.sensed.residual @ basis[size:])
        sources = jnp.where(is_last, 0, jnp.vstack([(step.slope @ root @ shrinkage).T, jnp.diag(state_sd)]))
        basis = _orthonormal(sources)
        lost = jnp.eye(size, 2 * size, dtype=w.dtype) - basis[:size] @ basis.T
        return jnp.where(is_last, first, sources.T @ basis), _Turn(root, shift, shrinkage, basis[:size], lost)

    def backward(following: tuple[jax.Array, jax.Array], turn: _Turn) -> tuple[Any, Any]:
        """`following` is the mean of the next step's u, and a root of its covariance."""
        mean = turn.shift + turn.shrinkage @ (turn.carried @ following[0])
        sources = (turn.shrinkage @ jnp.hstack([turn.carried @ following[1], turn.lost])).T
        root = sources.T @ _orthonormal(sources)
        return (mean, root), (turn.root @ mean, turn.root @ root)

    _, turns = jax.lax.scan(forward, first, (steps, filter.state_sds(w), ends))
    return jax.lax.scan(backward, (0 * identity[0], identity), turns, reverse=True)[1]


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
