"""Coordinates in which g is nearly linear. EP linearises in exp(k θ) for a positive parameter exp(θ), and chooses k."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.methods.laplace.equations import LaplacePosterior
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.posterior.stand_in import StandIn
from sparsevl_jax.priors import Space

_LARGEST_EXPONENT = 2.0  # where g overflows on one side, the measured one is infinite, and spoils the means
_GRAIN = 0.5  # to which an exponent is rounded, so that a small change of the data does not change it
_AT_ONCE = 64  # parameters, for which g is run side by side


def straightened(space: Space, exponents: jax.Array) -> Space:
    return space.mapped(lambda prior, at: prior.straightened(exponents[at]), space.layout.slices)


def exponents(problem: Problem, posterior: LaplacePosterior) -> jax.Array:
    """Each is measured along its own axis, around Laplace's mode. They are kept only if they help all together."""
    point = posterior.point
    stand_in = problem.stand_in(problem.space, point.z, partial(problem.data.least_squares, noise=point.noise))
    chosen = np.flatnonzero(problem.space.where(lambda prior: prior.straightens))
    each = jax.lax.map(
        lambda i: _along_axis(problem, posterior, stand_in, i), chosen, batch_size=min(len(chosen), _AT_ONCE)
    )
    measured = jnp.zeros_like(point.z).at[chosen].set(each)
    return jnp.where(_do_help(problem, posterior, stand_in, chosen, measured), measured, 0)


def _either_way(
    problem: Problem, posterior: LaplacePosterior, stand_in: StandIn, move: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """w on both sides of the mode, and how g changes there, in noise SDs."""
    w = problem.space.params(stand_in.centre + jnp.stack([move, -move]))
    change = jax.vmap(problem.model)(w) - stand_in.eta
    in_noise_sds, _ = problem.data.least_squares(stand_in.eta, change.T, posterior.point.noise)
    return w, in_noise_sds.T


def _along_axis(problem: Problem, posterior: LaplacePosterior, stand_in: StandIn, i: jax.Array) -> jax.Array:
    """If g is linear in exp(k θ), it changes exp(k s) times as much for a step s up as for the same step down."""
    prior_sd = jnp.where(problem.space.native_sd > 0, problem.space.native_sd, 1)
    strides = prior_sd * jnp.sqrt(posterior.covariance.variances())  # in θ
    _, changes = _either_way(problem, posterior, stand_in, (jnp.arange(len(strides)) == i) * strides / prior_sd)
    up, down = jnp.linalg.norm(changes, axis=1)
    exponent = jnp.log(up / down) / strides[i]
    rounded = jnp.where(jnp.isnan(exponent), 0, _GRAIN * jnp.round(exponent / _GRAIN))
    return rounded.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)


def _do_help(
    problem: Problem, posterior: LaplacePosterior, stand_in: StandIn, chosen: np.ndarray, measured: jax.Array
) -> jax.Array:
    """Whether a linearisation misses less with them, one SD away along the posterior's own directions.

    It may miss more, as when g multiplies two such parameters, and they would then bias the means.
    """
    space, z, covariance = problem.space, stand_in.centre, posterior.covariance
    rows, _ = problem.data.least_squares(stand_in.eta, stand_in.jacobian, posterior.point.noise)
    sds = covariance.variances() ** 0.5

    def log_misses(i: jax.Array) -> jax.Array:
        direction = covariance.times(jax.nn.one_hot(i, len(z), dtype=z.dtype)) / sds[i]
        w, changes = _either_way(problem, posterior, stand_in, direction)

        def miss(exponents: jax.Array) -> jax.Array:
            coordinates = straightened(space, exponents).site_coordinates()
            x = coordinates.each(lambda prior, w: prior.to_native(w), jnp.vstack([space.params(z), w]))
            return jnp.sum((changes - ((x[1:] - x[0]) * coordinates.slope(x[0])) @ rows.T) ** 2)

        return jnp.log1p(jax.vmap(miss)(jnp.stack([0 * measured, measured])))

    without, with_them = jnp.nansum(jax.lax.map(log_misses, chosen, batch_size=min(len(chosen), _AT_ONCE)), axis=0)
    return with_them <= without
