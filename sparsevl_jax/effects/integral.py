"""The likelihood of the other parameters, ℓ(x) = ln ∫ exp f(x, u) du, with its first two derivatives.

Laplace's approximation is f(x, û) − ½ ln|H|, at the mode û with its precision H. With one factor and few values to a
level, each level is integrated by Gauss-Hermite quadrature around its mode instead (Liu and Pierce 1994).
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.execution import whole_pass
from sparsevl_jax.effects import mode
from sparsevl_jax.effects.integrand import Integrand
from sparsevl_jax.models.traced import over_unit_vectors
from sparsevl_jax.numerics.blocks import times
from sparsevl_jax.numerics.bordered import BorderedRoot
from sparsevl_jax.numerics.linalg import small_inverse_cholesky

_NEGLIGIBLE = 60.0  # nats below the mode. At such a node g may overflow, and would turn the derivatives into NaN
_ELEMENTS_AT_ONCE = 2**21  # in the arrays of a batch of derivatives or of draws

_MOST_AT_ONCE = 128  # their searches for a mode all wait for the slowest


class Peak(NamedTuple):
    u: jax.Array
    squared_size: jax.Array  # of g there, in SDs of the noise


class Centre(NamedTuple):
    """Of u, given x."""

    mean: jax.Array
    log_sd: jax.Array  # of each value, given all the others


class Derivatives(NamedTuple):
    gradient: jax.Array
    # Along each column of a basis, on the first axis:
    of_gradient: jax.Array
    of_centre: Centre
    centre: Centre


@whole_pass
def at_mode(integrand: Integrand, x: jax.Array) -> Peak:
    integrand, x = jax.lax.stop_gradient((integrand, x))
    u = mode.find(integrand, x)
    return Peak(u, integrand.squared_size(x, u))


def _following(integrand: Integrand, x: jax.Array, u: jax.Array) -> jax.Array:
    """The mode u, as a function of x. Each step under the precision at u makes one more derivative right.

    Only Laplace's approximation needs the second, since ln|H| is not flat in u. That of a Gaussian integrand does not
    depend on u, and a quadrature hardly depends on where it is centred.
    """
    constant, at = jax.lax.stop_gradient((integrand, x))
    root = constant.precision(at, u).root()
    for _ in range(2 if integrand.plan.is_by_laplace else 1):
        u += root.solve(integrand.gradient(x, u))
    return u


def _nodes(integrand: Integrand, dtype: Any) -> tuple[Any, Any]:
    """Standard normal nodes for one level, and the logs of their weights over that density."""
    points, weights = np.polynomial.hermite_e.hermegauss(integrand.plan.nodes)
    logs = np.log(weights / weights.sum()) + points**2 / 2
    grid = np.array(list(itertools.product(range(len(points)), repeat=integrand.plan.largest.width)))
    return points[grid].astype(dtype), logs[grid].sum(axis=1).astype(dtype)


def _by_quadrature(integrand: Integrand, x: jax.Array, u: jax.Array, roots: jax.Array) -> tuple[jax.Array, jax.Array]:
    """By node and level: its move from the mode, and the log of its share of the integral over |root|."""
    standard, log_weights = _nodes(integrand, x.dtype)
    moves = times(roots, standard[:, None, :])

    def heights(integrand: Integrand, x: jax.Array, u: jax.Array, moves: jax.Array) -> jax.Array:
        return jax.vmap(lambda move: integrand.by_part(x, u + move.ravel()))(moves)

    trial = heights(*jax.lax.stop_gradient((integrand, x, u, moves)))
    counts = ~(trial < trial[len(trial) // 2] - _NEGLIGIBLE) & ~(jnp.isnan(trial) & ~jnp.isnan(trial[len(trial) // 2]))
    found = heights(integrand, x, u, jnp.where(counts[..., None], moves, 0))
    return moves, jnp.where(counts, found + log_weights[:, None], -jnp.inf)


def _integrated(integrand: Integrand, x: jax.Array, at: jax.Array) -> tuple[jax.Array, Centre]:
    u = _following(integrand, x, at)
    precision = integrand.precision(x, at if integrand.plan.is_gaussian else u)
    log_sd = -jnp.log(precision.diagonal()) / 2
    if integrand.plan.nodes == 1:
        return integrand(x, u) - precision.log_det() / 2 + integrand.beyond_laplace(x, u), Centre(u, log_sd)
    root = precision.root()
    moves, logs = _by_quadrature(integrand, x, u, root.blocks)
    mean = u + jnp.sum(jax.nn.softmax(logs, axis=0)[..., None] * moves, axis=0).ravel()
    return jax.nn.logsumexp(logs, axis=0).sum() + jnp.log(root.diagonal()).sum(), Centre(mean, log_sd)


@whole_pass
def log_likelihood(integrand: Integrand, x: jax.Array, u: jax.Array) -> jax.Array:
    """ℓ(x), where u is the mode."""
    return _integrated(integrand, x, u)[0]


@whole_pass
def derivatives(integrand: Integrand, x: jax.Array, u: jax.Array, basis: jax.Array) -> Derivatives:
    gradient = integrand.derivative(lambda x: _integrated(integrand, x, u), has_aux=True)
    (first, centre), along = jax.linearize(gradient, x)
    of_gradient, of_centre = over_unit_vectors(lambda unit: along(basis @ unit), len(x), x.dtype, at_once(integrand))
    return Derivatives(first, of_gradient, of_centre, centre)


@whole_pass
def gain_from_skew(integrand: Integrand, x: jax.Array, u: jax.Array) -> jax.Array:
    """⅛ tᵀH⁻¹t, with t = ∇ ln|H| at the mode u: what Laplace's integral misses because the mass lies to one side.

    It is one of the terms of the next order (Shun and McCullagh 1995). As a remedy it would overshoot.
    """
    skew = integrand.derivative(lambda u: integrand.precision(x, u).log_det())(u)
    return jnp.sum(integrand.precision(x, u).root().transposed_times(skew) ** 2) / 8


def at_once(integrand: Integrand) -> int:
    """How many integrals fit in a batch."""
    return min(max(1, _ELEMENTS_AT_ONCE // integrand.elements), _MOST_AT_ONCE)


def conditional(integrand: Integrand, x: jax.Array, u: jax.Array) -> tuple[jax.Array, BorderedRoot]:
    """The mean of the effects given x, and a root of their covariance: the quadrature's, or else Laplace's."""
    u = _following(integrand, x, u)
    root = integrand.precision(x, u).root()
    if integrand.plan.nodes == 1:
        return u, root
    moves, logs = _by_quadrature(integrand, x, u, root.blocks)
    weights = jax.nn.softmax(logs, axis=0)
    mean = jnp.sum(weights[..., None] * moves, axis=0)
    covariances = jnp.einsum("nl,nli,nlj->lij", weights, moves - mean, moves - mean)
    return u + mean.ravel(), root._replace(blocks=covariances @ jax.vmap(small_inverse_cholesky)(covariances))
