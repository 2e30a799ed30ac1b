"""The variational energy, its curvature and the free energy (Eq. 8 to 10), in standardised coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.covariance import Covariance
from sparsevl_jax.methods import noise
from sparsevl_jax.methods.laplace import learning
from sparsevl_jax.methods.linalg import Factor
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.models import TracedModel
from sparsevl_jax.parameters import Space, divide_or_zero


class Point(NamedTuple):
    z: jax.Array
    log_precision: jax.Array  # one for each output
    learned: jax.Array  # see `learning.apply`

    @property
    def hyperparameters(self) -> jax.Array:
        return jnp.concatenate([self.log_precision, self.learned.ravel()])


class Result(NamedTuple):
    point: Point
    covariance: Covariance
    free_energy: jax.Array


class Expansion(NamedTuple):
    """Near a point, I has gradient Aᵀr - z and curvature AᵀA + C; Gauss-Newton takes C = I."""

    w: jax.Array
    slope: jax.Array  # dw / dtheta
    eta: jax.Array
    energy: jax.Array
    A: jax.Array
    residual: jax.Array
    pull: jax.Array  # the log likelihood's gradient in w
    stiffness: jax.Array  # the diagonal of its Gauss-Newton curvature in w
    diagonal: jax.Array  # C with the second derivatives of the transform, but not of g
    information: jax.Array  # diag(AᵀA)


def variational_energy(problem: Problem, eta: jax.Array, z: jax.Array, log_precision: jax.Array) -> jax.Array:
    """Eq. 9, less the prior's normalisation, which Eq. 10 cancels."""
    return problem.data.log_likelihood(eta, log_precision) - z @ z / 2


def energy_at(problem: Problem, z: jax.Array, log_precision: jax.Array) -> jax.Array:
    return variational_energy(problem, problem.model(problem.space.params(z)), z, log_precision)


def gradient_function(problem: Problem, log_precision: jax.Array) -> Callable[[jax.Array], jax.Array]:
    forward_only = isinstance(problem.model, TracedModel) and not problem.model.program.allows_reverse
    return (jax.jacfwd if forward_only else jax.grad)(lambda z: energy_at(problem, z, log_precision))


def expand(problem: Problem, point: Point) -> Expansion:
    space = problem.space
    theta, w = space.native(point.z), space.params(point.z)
    eta, jacobian = problem.model.linearise(w)
    rows, residual = problem.data.least_squares(eta, jacobian, point.log_precision)
    pull = residual @ rows
    diagonal = 1 - pull * space.bend(theta) * space.each(lambda block: block.sd**2)
    energy = variational_energy(problem, eta, point.z, point.log_precision)
    slope = space.slope(theta)
    A = space.pull_back(rows * slope)
    return Expansion(
        w, slope, eta, energy, A, residual, pull, jnp.sum(rows**2, axis=0), diagonal, jnp.sum(A**2, axis=0)
    )


def full_curvature(problem: Problem, point: Point, local: Expansion) -> jax.Array:
    """C of Eq. 8's Hessian, with the second derivatives of g."""
    model, space = problem.model, problem.space
    assert isinstance(model, TracedModel)
    score = jax.grad(problem.data.log_likelihood)(local.eta, point.log_precision)
    hessian = model.weighted_hessian(local.w, score, _resolution(space, local))
    in_z = space.pull_back(space.pull_back(hessian * jnp.outer(local.slope, local.slope)).T)
    return jnp.diag(local.diagonal) - in_z


def _resolution(space: Space, local: Expansion) -> jax.Array:
    """A step in each w that is small against its posterior SD, but well above rounding."""
    prior_sd = jnp.abs(local.slope) * space.each(lambda block: block.sd)
    conditional_sd = prior_sd / jnp.sqrt(1 + local.stiffness * prior_sd**2)
    step = jnp.maximum(0.01 * conditional_sd, 100 * jnp.finfo(local.w.dtype).eps * jnp.abs(local.w))
    return jnp.where(step > 0, step, jnp.finfo(local.w.dtype).eps)


def free_energy(problem: Problem, point: Point, energy: jax.Array, log_det: jax.Array) -> jax.Array:
    """Eq. 10, with the cost of learning the noise."""
    return energy - log_det / 2 + noise.evidence_correction(problem.data, point.log_precision)


def assess(problem: Problem, point: Point, local: Expansion, factor: Factor, C: jax.Array) -> tuple[Point, Result]:
    """The update that this curvature calls for, zero at a solution, and the posterior that it gives."""
    step = factor.solve(local.residual, -point.z)
    # Near the mode, judge the hyperparameters after the step: their update then does not lag their last change.
    ahead = jnp.where(step_in_sds(point, local, jax.lax.stop_gradient(step)) < 1, step, 0)
    learned_shift, learning_cost = -point.learned, jnp.zeros_like(local.energy)
    if learning.is_needed(problem.space):
        explained = jnp.clip(factor.marginals(C if C.ndim == 1 else C.diagonal())[0], 0, 1)
        w = problem.space.params(point.z + ahead)
        learned_shift, learning_cost = learning.update(problem.space, point.learned, w, explained)
    noise_shift = noise.shifts(problem.data, point.log_precision, local.residual - local.A @ ahead, factor.leverage)
    update = Point(step, noise_shift, learned_shift)
    total = free_energy(problem, point, local.energy, factor.log_det) - learning_cost
    return update, Result(point, factor.covariance, total)


def step_in_sds(point: Point, local: Expansion, step: jax.Array) -> jax.Array:
    """The length of a Newton step in the metric of the posterior."""
    return jnp.sqrt(jnp.abs(local.residual @ (local.A @ step) - point.z @ step))


def rounding_in_sds(problem: Problem, point: Point, local: Expansion) -> jax.Array:
    """How far rounding in g and in the parameters moves the mode."""
    offset = problem.space.each(lambda block: divide_or_zero(block.mean, block.sd))
    of_parameters = local.information @ (point.z**2 + offset**2)
    of_data = problem.data.squared_size(local.eta, point.log_precision)
    return jnp.finfo(offset.dtype).eps * jnp.sqrt(of_data + of_parameters)
