"""Variational Laplace as the paper states it (Eq. 8 to 10), in coordinates z in which the prior is N(0, I)."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.likelihoods.protocols.least_squares import Fit
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.covariance import Covariance, diagonal_of
from sparsevl_jax.numerics.linalg import Factor, inverse_cholesky
from sparsevl_jax.priors import Space

_FEW = 64  # parameters, whose factorisation costs next to nothing


class Point(NamedTuple):
    z: jax.Array
    noise: jax.Array  # what the likelihoods learn
    learned: jax.Array  # what the priors learn

    @property
    def hyperparameters(self) -> jax.Array:
        return jnp.concatenate([self.noise, self.learned])


class Result(NamedTuple):
    point: Point
    covariance: Covariance
    free_energy: jax.Array


class Expansion(NamedTuple):
    """Near a point, the energy has gradient Aᵀr + push and curvature AᵀA + C. Gauss-Newton takes the prior's own C."""

    w: jax.Array
    slope: jax.Array  # dw / dtheta
    eta: jax.Array
    jacobian: jax.Array  # of eta, in w
    energy: jax.Array
    A: jax.Array
    residual: jax.Array
    push: jax.Array  # the log prior's gradient, which is -z unless it has a density of its own
    pull: jax.Array  # the log likelihood's gradient in w
    stiffness: jax.Array  # the diagonal of its Gauss-Newton curvature in w

    @property
    def information(self) -> jax.Array:
        return (self.A**2).sum(axis=0)


class Curvature(NamedTuple):
    factor: Factor  # of AᵀA + C
    C: jax.Array
    details: Any = None  # whatever else its maker has found


class Evaluation(NamedTuple):
    local: Expansion
    curvature: Curvature
    update: Point  # the change that this point calls for; zero at a solution
    result: Result


def evaluate(problem: Problem, point: Point, curvature_of: Callable[[Expansion], Curvature]) -> Evaluation:
    """Eq. 8 to 10 at one point. `curvature_of` chooses C, and factorises AᵀA + C."""
    space, z = problem.space, point.z
    theta = space.native(z)
    w, slope = _once((space.to_params(theta), space.slope(theta)))  # Eq. 7
    eta, jacobian = problem.linearise(w)  # Eq. 1
    energy = variational_energy(problem, eta, z, point.noise)  # Eq. 9

    rows, residual = problem.least_squares(w, eta, jacobian, point.noise)
    pull, stiffness = residual @ rows, (rows**2).sum(axis=0)
    A, residual = space.with_joint_rows(_once(space.by_z(rows, theta, slope)), residual, z)
    pull = _settled(space, z, rows, A, residual, pull)
    local = Expansion(w, slope, eta, jacobian, energy, A, residual, space.push(z), pull, stiffness)
    curvature = curvature_of(local)  # Eq. 8: Σ is the inverse of the energy's curvature,
    step = curvature.factor.solve(residual, local.push)  # and Newton's step leads to μ

    update, penalty = _learn(problem, point, local, curvature, step)
    total = free_energy(problem, point.noise, energy, curvature.factor.log_det) - penalty  # Eq. 10
    return Evaluation(local, curvature, update, Result(point, curvature.factor.covariance, total))


def variational_energy(problem: Problem, eta: jax.Array, z: jax.Array, noise: jax.Array) -> jax.Array:
    """Eq. 9, less the prior's normalisation, which Eq. 10 cancels."""
    return problem.data.log_likelihood(eta, noise) + problem.space.log_density(z)


def free_energy(problem: Problem, noise: jax.Array, energy: jax.Array, log_det: jax.Array) -> jax.Array:
    """Eq. 10, with the cost of learning the noise. `log_det` is that of Σ's inverse."""
    return energy - log_det / 2 + problem.data.learning_gain(noise)


def energy_at(problem: Problem, z: jax.Array, noise: jax.Array) -> jax.Array:
    return variational_energy(problem, problem.model(problem.space.params(z)), z, noise)


def step_in_sds(local: Expansion, step: jax.Array) -> jax.Array:
    """The length of a Newton step in the metric of the posterior."""
    return jnp.sqrt(jnp.abs(local.residual @ (local.A @ step) + local.push @ step))


def with_prior_at(problem: Problem, point: Point, relaxed: jax.Array | None = None) -> Problem:
    """Under what `point` has learned and, where `relaxed` holds, without sparsity."""
    space = problem.space.mapped(lambda prior, h: prior.at_mode(h), problem.space.split(point.learned))
    if relaxed is None:
        return replace(problem, space=space)
    return replace(problem, space=space.relaxed(relaxed)).for_start(relaxed)


def carry_over(old: Problem, new: Problem, z: jax.Array) -> jax.Array:
    """Keep the weights while their prior changes."""

    def part(prior: Any, other: Any, at: slice) -> jax.Array:
        return other.standardise(prior.params(z[at])) if prior.sticks_at_zero or prior.learned_size else z[at]

    return jnp.concatenate(list(map(part, old.space.priors, new.space.priors, old.space.layout.slices)))


def _settled(space: Space, z: jax.Array, rows: Any, A: Any, residual: jax.Array, pull: jax.Array) -> jax.Array:
    """The gradient in w, once the parameters that are not sparse have taken what is left of their step.

    At the mode that step is zero. But an intercept that is off by a hundredth of its SD, as float32 leaves it, pulls
    hard on the weight of a year, and Eq. 8 multiplies that pull by the bend of the weight's map.
    """
    places = np.flatnonzero(~space.sparse)
    if all(prior.is_affine for prior in space.priors) or not 0 < len(places) <= _FEW or len(z) == 1:
        return pull
    columns = A.take(places, axis=1)
    stiffness = jnp.abs(space.each(lambda prior, z: prior.stiffness(z), z)[places])
    root = inverse_cholesky(columns.T @ columns + jnp.diag(stiffness))
    change = columns @ (root @ ((residual @ columns + space.push(z)[places]) @ root))
    return jnp.where(change @ change < 1, (residual - change)[: len(rows)] @ rows, pull)


def _once(value: Any) -> Any:
    """Keeps XLA from working it out again for each element of each product."""
    return jax.lax.optimization_barrier(value)


def _learn(
    problem: Problem, point: Point, local: Expansion, curvature: Curvature, step: jax.Array
) -> tuple[Point, Any]:
    """`step` with those of the hyperparameters, and their Occam penalty."""
    space, (factor, C, _) = problem.space, curvature
    # Near the mode, judge the hyperparameters after the step. A lag behind their last change costs 5% more iterations.
    ahead = jnp.where(step_in_sds(local, jax.lax.stop_gradient(step)) < 1, step, 0)

    @functools.cache
    def linearised() -> tuple[Any, ...]:
        jacobian = space.by_z(local.jacobian, space.native(point.z), local.slope)
        return local.eta + jacobian @ ahead, jacobian, factor.covariance.gain(local.A)

    fit = Fit(local.residual - local.A @ ahead, factor.leverage, linearised)
    noise_shift, penalty = problem.data.learn(point.noise, fit)
    shifts = space.split(point.learned)
    if space.learned_size:
        explained = jnp.clip(factor.marginals(C if C.ndim == 1 else diagonal_of(C))[0], 0, 1)
        w = space.params(point.z + ahead)
        for k, (prior, at) in enumerate(space):
            if prior.learned_size:
                shifts[k], own = prior.learn_at_mode(shifts[k], w[at], explained[at])
                penalty += own
    return Point(step, noise_shift, jnp.concatenate(shifts)), penalty
