"""The start. The transform is flat at zero, so sparse weights begin where a fit under Gaussian priors puts them."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.tree import select
from sparsevl_jax.methods import ridge
from sparsevl_jax.methods.laplace import thinning
from sparsevl_jax.methods.laplace.energy import Point, carry_over, with_prior_at
from sparsevl_jax.methods.laplace.steps import FIRST_DAMPING
from sparsevl_jax.methods.problem import Problem, Start, irregular

_RETREATS = 40
_OFF_SADDLE = 0.1  # in prior SDs


class Opening(NamedTuple):
    point: Point  # under relaxed priors, unless the sparse weights were given
    solved: jax.Array  # it is the mode under those priors already
    damping: jax.Array


def opening(problem: Problem, start: Start) -> Opening:
    space, given = problem.space, start.given & problem.space.is_sparse
    relaxed = replace(problem, space=space.relaxed(~given))
    z, learned = relaxed.space.standardise(start.params), jnp.zeros(space.learned_size, start.params.dtype)
    if not problem.model.is_linear:
        z = _unsymmetric(relaxed, drawn_back(relaxed, z))
    noise, solved = problem.data.first_guess(problem.model(relaxed.space.params(z))), jnp.array(False)
    point = Point(z, noise, learned)
    if ridge.applies_to(problem):
        closed_form = ridge.fit(problem)
        solved = closed_form.exact & ~start.given
        point = select(solved, Point(closed_form.z, closed_form.noise, learned), point)
    cautious = ~given & (not problem.model.is_linear)
    return Opening(point, solved, jnp.where(cautious, FIRST_DAMPING, 0).astype(z.dtype))


def _retreat(problem: Problem, z: jax.Array, toward: jax.Array, least: jax.Array, factor: float) -> jax.Array:
    """The first point on the way from `z` whose log likelihood is above `least`; `z` if there is none."""
    noise, shares = problem.data.at_noise_share(1.0), factor ** np.arange(_RETREATS, dtype=z.dtype)

    def trial(k: jax.Array) -> jax.Array:
        return jnp.where(k % _RETREATS == 0, z, toward + jnp.asarray(shares)[k % _RETREATS] * (z - toward))

    def fails(k: jax.Array) -> jax.Array:
        fit = problem.data.log_likelihood(problem.model(problem.space.params(trial(k))), noise)
        return ~(fit > least) & (k < _RETREATS)

    return trial(jax.lax.while_loop(fails, lambda k: k + 1, jnp.int32(0)))


def drawn_back(problem: Problem, z: jax.Array) -> jax.Array:
    """Toward the prior's centre, until g is finite."""
    return _retreat(problem, z, jnp.zeros_like(z), jnp.array(-jnp.inf), 0.7)


def _unsymmetric(problem: Problem, z: jax.Array) -> jax.Array:
    """Where g ignores a parameter only here, as a network does at zero, that one is moved a little."""
    space, noise = problem.space, problem.data.at_noise_share(1.0)
    eta, jacobian = problem.linearise(space.params(z))
    ignored = ~problem.data.least_squares(eta, jacobian, noise)[0].any(axis=0) & (space.slope(space.native(z)) != 0)
    here = problem.data.log_likelihood(eta, noise)
    moved = z + _OFF_SADDLE * ignored * irregular(len(z), z.dtype)

    def unless_idle() -> jax.Array:
        there = problem.data.log_likelihood(problem.model(space.params(moved)), noise)
        return jnp.where(there == here, z, _retreat(problem, moved, z, here - 0.1 * abs(here) - 1, 0.3))

    return when(ignored.any(), unless_idle, z)


def from_relaxed(problem: Problem, mode: Point) -> Point:
    """The mode under relaxed priors, as a point under the sparse ones."""
    sparse = with_prior_at(problem, mode)
    z = carry_over(with_prior_at(problem, mode, jnp.array(True)), sparse, mode.z)
    point = Point(z, problem.restrained(mode.noise), mode.learned)
    return thinning.thin(sparse, point) if len(z) >= problem.data.layout.size else point
