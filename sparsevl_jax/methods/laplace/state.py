"""The state of the Laplace search, and where it begins."""

import enum
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._tree import select
from sparsevl_jax.methods import noise, ridge
from sparsevl_jax.methods.acceleration import Secant
from sparsevl_jax.methods.laplace import learning, thinning
from sparsevl_jax.methods.laplace.energy import Point
from sparsevl_jax.methods.laplace.steps import FIRST_DAMPING
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.report import RUNNING
from sparsevl_jax.models import TracedModel


class Phase(enum.IntEnum):
    GAUSSIAN_START = 0  # sparse priors are replaced by Gaussian ones, to find a start for them
    SPARSE_START = 1  # that fit is done, and is about to be carried over
    APPROACH = 2  # one safe curvature serves both the step and the hyperparameters
    FINISH = 3  # Newton steps, and the curvature that will be reported


class State(NamedTuple):
    point: Point
    phase: jax.Array
    damping: jax.Array
    secant: Secant
    heading: jax.Array  # the sign of each hyperparameter's last sizeable shift
    reversals: jax.Array
    last_distance: jax.Array
    best_error: jax.Array
    idle: jax.Array  # iterations without progress
    nudged: jax.Array
    iteration: jax.Array
    status: jax.Array

    @classmethod
    def at(cls, point: Point, phase: jax.Array | Phase, damping: jax.Array | float = 0.0) -> "State":
        still, far, zero = (jnp.zeros_like(point.hyperparameters), jnp.full_like(point.z[0], jnp.inf), jnp.int32(0))
        return cls(
            point=point,
            phase=jnp.int32(phase),
            damping=jnp.asarray(damping, far.dtype),
            secant=Secant.start(still),
            heading=still,
            reversals=zero,
            last_distance=far,
            best_error=far,
            idle=zero,
            nudged=jnp.array(False),
            iteration=zero,
            status=jnp.int32(RUNNING),
        )


def with_prior_at(problem: Problem, point: Point, gaussian: jax.Array | bool = False) -> Problem:
    return replace(problem, space=learning.apply(problem.space, point.learned).without_sparsity(gaussian))


def carry_over(old: Problem, new: Problem, z: jax.Array) -> jax.Array:
    """Keep the weights while their sparse prior changes."""
    return jnp.where(old.space.is_kind("sparse"), new.space.standardise(old.space.params(z)), z)


def initial_state(problem: Problem, start: Start) -> State:
    sparse, learned = (problem.space.has("sparse"), jnp.zeros((len(problem.space.blocks), 2), start.params.dtype))
    gaussian = ~start.given & sparse
    z = problem.space.without_sparsity(gaussian).standardise(start.params)
    point = Point(z, noise.first_guess(problem.data, problem.model(start.params)), learned)
    phase = jnp.where(gaussian, Phase.GAUSSIAN_START, Phase.APPROACH)
    if ridge.applies_to(problem):
        closed_form = ridge.fit(problem)
        solved, usable = (Point(closed_form.z, closed_form.log_precision, learned), closed_form.exact & ~start.given)
        point = select(usable, solved, point)
        phase = jnp.where(usable, Phase.SPARSE_START if sparse else Phase.FINISH, phase)
    cautious = isinstance(problem.model, TracedModel) & ~(start.given & sparse)
    return State.at(point, phase, jnp.where(cautious, FIRST_DAMPING, 0))


def sparse_start(problem: Problem, gaussian: Point) -> Point:
    """The weights of a fit under Gaussian priors, as a point under the sparse ones."""
    z = carry_over(with_prior_at(problem, gaussian, True), with_prior_at(problem, gaussian), gaussian.z)
    point = Point(z, problem.restrained(gaussian.log_precision), gaussian.learned)
    return thinning.thin(with_prior_at(problem, point), point) if len(z) >= problem.data.layout.size else point
