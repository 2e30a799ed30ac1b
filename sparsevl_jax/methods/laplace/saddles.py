"""Leaving points that have no gradient and yet are no mode: saddles such as a = b = 0 in g = a·b·x, and plateaus."""

import jax
import jax.numpy as jnp

from sparsevl_jax.methods.laplace.equations import Expansion, Result
from sparsevl_jax.methods.plateaus import look_around
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.special import irregular


def _is_ignored(local: Expansion) -> jax.Array:
    return (local.stiffness == 0) & (local.slope != 0)


def at_start(local: Expansion) -> jax.Array:
    """A small move of the parameters that g ignores at the start, as a network does at zero, if there are several."""
    ignored = _is_ignored(local)
    return jnp.where(ignored & (ignored.sum() > 1), 0.1 * irregular(len(ignored), local.w.dtype), 0)


def at_end(problem: Problem, local: Expansion, conditional_sd: jax.Array, indefinite: jax.Array) -> jax.Array:
    """A small move, if the Hessian is `indefinite` or g seems to ignore a parameter."""
    may_be_saddle = indefinite | (_is_ignored(local).any() & (not problem.model.is_linear))
    return 0.01 * conditional_sd * irregular(len(local.w), local.w.dtype) * (may_be_saddle & (local.slope != 0))


def may_have_plateaus(problem: Problem) -> bool:
    return not problem.model.is_linear or not problem.data.knows_typical_eta


def off_plateau(problem: Problem, result: Result, eta: jax.Array, free: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The best other values of the `free` parameters of which it has learned nothing; and whether they are better."""
    data, (z, noise, _) = problem.data, result.point
    of_data = data.log_likelihood(eta, noise)

    def energy(z: jax.Array) -> jax.Array:
        gain = data.log_likelihood(problem.model(problem.space.params(z)), noise) - of_data
        # A better fit would also lower the noise. Without credit for that, a quarter of the escapes are missed.
        if all(term.learns_precision for term in data.terms):
            left = jnp.maximum(1 - 2 * gain / data.count, 1e-4)
            gain = jnp.where(gain > 0, -data.count / 2 * jnp.log(left), gain)
        return of_data + gain + problem.space.log_density(z)

    def spread(rows: jax.Array) -> jax.Array:
        return free * result.covariance.times(free * rows)

    # The curvature that stands in for a Custom density's hides its saddles.
    return look_around(energy, z, of_data + problem.space.log_density(z), spread, always=not data.knows_typical_eta)
