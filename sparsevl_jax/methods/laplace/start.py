"""The start. The transform is flat at zero, so sparse weights begin where a fit under Gaussian priors puts them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import select
from sparsevl_jax.methods import ridge
from sparsevl_jax.methods.laplace import thinning
from sparsevl_jax.methods.laplace.energy import Point, carry_over, with_prior_at
from sparsevl_jax.methods.laplace.steps import FIRST_DAMPING
from sparsevl_jax.methods.problem import Problem, Start


class Opening(NamedTuple):
    point: Point  # under relaxed priors, unless the sparse weights were given
    solved: jax.Array  # it is the mode under those priors already
    damping: jax.Array


def opening(problem: Problem, start: Start) -> Opening:
    space, given = problem.space, start.given & problem.space.is_sparse
    z, learned = space.relaxed(~given).standardise(start.params), jnp.zeros(space.learned_size, start.params.dtype)
    point, solved = Point(z, problem.data.first_guess(problem.model(start.params)), learned), jnp.array(False)
    if ridge.applies_to(problem):
        closed_form = ridge.fit(problem)
        solved = closed_form.exact & ~start.given
        point = select(solved, Point(closed_form.z, closed_form.noise, learned), point)
    cautious = ~given & (not problem.model.is_linear)
    return Opening(point, solved, jnp.where(cautious, FIRST_DAMPING, 0).astype(z.dtype))


def from_relaxed(problem: Problem, mode: Point) -> Point:
    """The mode under relaxed priors, as a point under the sparse ones."""
    sparse = with_prior_at(problem, mode)
    z = carry_over(with_prior_at(problem, mode, jnp.array(True)), sparse, mode.z)
    point = Point(z, problem.restrained(mode.noise), mode.learned)
    return thinning.thin(sparse, point) if len(z) >= problem.data.layout.size else point
