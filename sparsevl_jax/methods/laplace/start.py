"""The start. The transform is flat at zero, so sparse weights begin where a fit under Gaussian priors puts them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import select
from sparsevl_jax.methods import ridge
from sparsevl_jax.methods.laplace import thinning
from sparsevl_jax.methods.laplace.equations import Point, carry_over, with_prior_at
from sparsevl_jax.methods.laplace.steps import FIRST_DAMPING
from sparsevl_jax.methods.problem import Problem, Start

# A start at which g is not finite would end the fit. One leap to the centre forgets what an earlier climb has found,
# and can lose Rössler's equations.
_RETREATS, _RETREAT = 40, 0.7
_ROUGH = 1e-3  # a tolerance, from which float32 will do for the first steps; a sweep takes a quarter longer without


class Opening(NamedTuple):
    point: Point  # under relaxed priors, unless the sparse weights were given; noise that is NaN is yet to be guessed
    solved: jax.Array  # it is the mode under those priors already
    damping: jax.Array


def opening(problem: Problem, start: Start) -> Opening:
    space, given = problem.space, start.given & problem.space.is_sparse
    z, learned = space.relaxed(~given).standardise(start.params), jnp.zeros(space.learned_size, start.params.dtype)
    if not problem.model.is_linear:
        point = Point(z, problem.data.at_noise_share(1.0) * jnp.nan, learned)
        return Opening(point, jnp.array(False), jnp.where(given, 0, FIRST_DAMPING).astype(z.dtype))
    point, solved = Point(z, problem.data.first_guess(problem.model(start.params)), learned), jnp.array(False)
    if ridge.applies_to(problem):
        closed_form = ridge.fit(problem)
        solved = closed_form.exact & ~start.given
        point = select(solved, Point(closed_form.z, closed_form.noise, learned), point)
    return Opening(point, solved, jnp.zeros((), z.dtype))


def made_finite(problem: Problem, point: Point) -> Point:
    """Drawn back toward the prior's centre until g is finite, if it ever is, and with its noise guessed."""
    data = problem.data

    def is_finite(eta: jax.Array) -> jax.Array:
        return jnp.isfinite(data.log_likelihood(eta, data.at_noise_share(1.0)))

    def retreat(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        z = jnp.where(carry[0] % _RETREATS == 0, point.z, _RETREAT * carry[1])
        return carry[0] + 1, z, problem.model(problem.space.params(z))

    initial: tuple[jax.Array, ...] = (jnp.int32(0), point.z, jnp.full(data.layout.size, jnp.nan, point.z.dtype))
    _, z, eta = jax.lax.while_loop(
        lambda carry: (carry[0] == 0) | (~is_finite(carry[2]) & (carry[0] <= _RETREATS)), retreat, initial
    )
    return Point(z, jnp.where(jnp.isnan(point.noise), data.first_guess(eta), point.noise), point.learned)


def from_relaxed(problem: Problem, mode: Point, tolerance: float) -> Point:
    """The mode under relaxed priors, as a point under the sparse ones."""
    sparse = with_prior_at(problem, mode)
    z = carry_over(with_prior_at(problem, mode, jnp.array(True)), sparse, mode.z)
    point = Point(z, problem.restrained(mode.noise), mode.learned)
    is_wide = len(z) >= problem.data.layout.size
    rough = problem.model.is_linear and tolerance >= _ROUGH and not any(p.runs_users_map for p in sparse.space.priors)
    return thinning.thin(sparse, point, rough=rough) if is_wide and not problem.space.is_grouped else point
