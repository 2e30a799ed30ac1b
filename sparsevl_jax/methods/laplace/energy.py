"""The variational energy, its curvature and the free energy (Eq. 8 to 10), in standardised coordinates."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods.base import Fit
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.covariance import Covariance, diagonal_of
from sparsevl_jax.numerics.linalg import Factor
from sparsevl_jax.numerics.special import divide_or_zero
from sparsevl_jax.priors import Space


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
    """Near a point, I has gradient Aᵀr - z and curvature AᵀA + C; Gauss-Newton takes C = I."""

    w: jax.Array
    slope: jax.Array  # dw / dtheta
    eta: jax.Array
    jacobian: jax.Array  # of eta, in w
    energy: jax.Array
    A: jax.Array
    residual: jax.Array
    pull: jax.Array  # the log likelihood's gradient in w
    stiffness: jax.Array  # the diagonal of its Gauss-Newton curvature in w
    diagonal: jax.Array  # C with the second derivatives of the transform, but not of g
    information: jax.Array  # diag(AᵀA)


def with_prior_at(problem: Problem, point: Point, relaxed: jax.Array | None = None) -> Problem:
    """Under what `point` has learned and, where `relaxed` holds, without sparsity."""
    space = problem.space.mapped(lambda prior, h: prior.at_mode(h), problem.space.split(point.learned))
    return replace(problem, space=space if relaxed is None else space.relaxed(relaxed))


def carry_over(old: Problem, new: Problem, z: jax.Array) -> jax.Array:
    """Keep the weights while their prior changes."""

    def part(prior: Any, other: Any, at: slice) -> jax.Array:
        return other.standardise(prior.params(z[at])) if prior.sticks_at_zero or prior.learned_size else z[at]

    return jnp.concatenate(list(map(part, old.space.priors, new.space.priors, old.space.layout.slices)))


def variational_energy(problem: Problem, eta: jax.Array, z: jax.Array, noise: jax.Array) -> jax.Array:
    """Eq. 9, less the prior's normalisation, which Eq. 10 cancels."""
    return problem.data.log_likelihood(eta, noise) - z @ z / 2


def energy_at(problem: Problem, z: jax.Array, noise: jax.Array) -> jax.Array:
    return variational_energy(problem, problem.model(problem.space.params(z)), z, noise)


def expand(problem: Problem, point: Point) -> Expansion:
    space = problem.space
    theta = space.native(point.z)
    # The barriers keep XLA from working these out again for each element of each product.
    w, slope = jax.lax.optimization_barrier((space.to_params(theta), space.slope(theta)))
    eta, jacobian = problem.linearise(w)
    rows, residual = problem.data.least_squares(eta, jacobian, point.noise)
    pull, A = residual @ rows, jax.lax.optimization_barrier(space.by_z(rows, theta, slope))
    return Expansion(
        w=w,
        slope=slope,
        eta=eta,
        jacobian=jacobian,
        energy=variational_energy(problem, eta, point.z, point.noise),
        A=A,
        residual=residual,
        pull=pull,
        stiffness=jnp.sum(rows**2, axis=0),
        diagonal=1 - space.each(lambda prior, *parts: prior.bend(*parts), theta, pull) * space.native_sd**2,
        information=jnp.sum(A**2, axis=0),
    )


def full_curvature(problem: Problem, point: Point, local: Expansion) -> jax.Array:
    """C of Eq. 8's Hessian as a matrix, with all that its diagonal leaves out."""
    model: Any = problem.model
    space, data, theta = problem.space, problem.data, problem.space.native(point.z)
    C, in_w = jnp.diag(local.diagonal), []
    for prior, at in space:
        if prior.grouping:
            bend = jax.hessian(lambda theta, prior=prior, at=at: local.pull[at] @ prior.to_params(theta))(theta[at])
            C = C.at[at, at].set(jnp.eye(len(bend), dtype=C.dtype) - bend)
    if not model.is_linear:
        score = jax.grad(data.log_likelihood)(local.eta, point.noise)
        in_w.append(model.weighted_hessian(local.w, score, _resolution(space, local)))
    if not data.is_concave:
        excess = jnp.concatenate(data.each(lambda term, h, eta: term.excess(eta, h), point.noise, local.eta))
        in_w.append(local.jacobian.T @ (excess[:, None] * local.jacobian))
    return C - space.by_z(space.by_z(sum(in_w[1:], in_w[0]), theta, local.slope).T, theta, local.slope) if in_w else C


def _resolution(space: Space, local: Expansion) -> jax.Array:
    """A step in each w that is small against its posterior SD, but well above rounding."""
    prior_sd = jnp.abs(local.slope) * space.native_sd
    conditional_sd = prior_sd / jnp.sqrt(1 + local.stiffness * prior_sd**2)
    step = jnp.maximum(0.01 * conditional_sd, 100 * jnp.finfo(local.w.dtype).eps * jnp.abs(local.w))
    return jnp.where(step > 0, step, jnp.finfo(local.w.dtype).eps)


def free_energy(problem: Problem, point: Point, energy: jax.Array, log_det: jax.Array) -> jax.Array:
    """Eq. 10, with the cost of learning the noise."""
    return energy - log_det / 2 + problem.data.learning_gain(point.noise)


def assess(problem: Problem, point: Point, local: Expansion, factor: Factor, C: jax.Array) -> tuple[Point, Result]:
    """The update that this curvature calls for, zero at a solution, and the posterior that it gives."""
    space, step = problem.space, factor.solve(local.residual, -point.z)
    # Near the mode, judge the hyperparameters after the step: their update then does not lag their last change.
    ahead = jnp.where(step_in_sds(point, local, jax.lax.stop_gradient(step)) < 1, step, 0)

    @functools.cache
    def linearised() -> tuple[jax.Array, ...]:
        jacobian = space.by_z(local.jacobian, space.native(point.z), local.slope)
        return local.eta + jacobian @ ahead, jacobian, factor.covariance.times(local.A)

    noise_shift, cost = problem.data.learn(
        point.noise, Fit(local.residual - local.A @ ahead, factor.leverage, linearised)
    )
    total, shifts = free_energy(problem, point, local.energy, factor.log_det) - cost, space.split(point.learned)
    if space.learned_size:
        explained = jnp.clip(factor.marginals(C if C.ndim == 1 else diagonal_of(C))[0], 0, 1)
        w = space.params(point.z + ahead)
        for k, (prior, at) in enumerate(space):
            if prior.learned_size:
                shifts[k], penalty = prior.learn_at_mode(shifts[k], w[at], explained[at])
                total -= penalty
    return Point(step, noise_shift, jnp.concatenate(shifts)), Result(point, factor.covariance, total)


def step_in_sds(point: Point, local: Expansion, step: jax.Array) -> jax.Array:
    """The length of a Newton step in the metric of the posterior."""
    return jnp.sqrt(jnp.abs(local.residual @ (local.A @ step) - point.z @ step))


def rounding_in_sds(problem: Problem, point: Point, local: Expansion) -> jax.Array:
    """How far rounding in g and in the parameters moves the mode."""
    offset = problem.space.each(lambda prior: divide_or_zero(prior.native_mean, prior.native_sd))
    of_parameters = local.information @ (point.z**2 + offset**2)
    of_data = problem.data.squared_size(local.eta, point.noise)
    return jnp.finfo(offset.dtype).eps * jnp.sqrt(of_data + of_parameters)
