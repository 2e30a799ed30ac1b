"""Variational Laplace as the paper states it (Eq. 8 to 10), in coordinates z in which the prior is N(0, I)."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import once
from sparsevl_jax.likelihoods.protocols.least_squares import Fit
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.covariance import Covariance, diagonal_of
from sparsevl_jax.numerics.linalg import Factor, inverse_cholesky
from sparsevl_jax.priors import Space

_FEW = 64  # parameters, whose factorisation costs next to nothing
# In posterior SDs. Within it the hyperparameters are judged after the step, or they would lag an iteration behind it.
_LOOK_AHEAD = 1.0


class Point(NamedTuple):
    """All that is unknown."""

    z: jax.Array
    noise: jax.Array  # what the likelihoods learn
    learned: jax.Array  # what the priors learn

    @property
    def hyperparameters(self) -> jax.Array:
        return jnp.concatenate([self.noise, self.learned])


class LaplacePosterior(NamedTuple):
    """N(point.z, covariance)."""

    point: Point
    covariance: Covariance
    free_energy: jax.Array
    log_det: jax.Array  # of the covariance's inverse


class Expansion(NamedTuple):
    """The energy near a point: its gradient in z is Aᵀ · residual + prior_gradient, and its curvature AᵀA + C."""

    w: jax.Array
    slope: jax.Array  # dw / dθ
    eta: jax.Array
    jacobian: jax.Array  # of eta, in w
    energy: jax.Array
    A: jax.Array
    residual: jax.Array
    prior_gradient: jax.Array  # of the log prior in z; −z, unless the prior has a density of its own
    gradient: jax.Array  # of the log likelihood in w
    information: jax.Array  # the diagonal of the likelihood's Gauss-Newton curvature in w

    @property
    def information_in_z(self) -> jax.Array:
        return (self.A**2).sum(axis=0)


class Curvature(NamedTuple):
    factor: Factor  # of AᵀA + C
    C: jax.Array
    details: Any = None  # whatever else its maker has found


class Evaluation(NamedTuple):
    local: Expansion
    curvature: Curvature
    update: Point  # the change that this point calls for; zero at a solution
    posterior: LaplacePosterior


def evaluate(problem: Problem, point: Point, curvature_of: Callable[[Expansion], Curvature]) -> Evaluation:
    """Eq. 8 to 10 at one point. `curvature_of` chooses C, and factorises AᵀA + C."""
    local = expand(problem, point)
    curvature = curvature_of(local)  # Eq. 8: Σ is the inverse of the energy's curvature,
    step = curvature.factor.solve(local.residual, local.prior_gradient)  # and Newton's step leads to μ

    update, penalty = _learn(problem, point, local, curvature, step)
    log_det = curvature.factor.log_det
    total = free_energy(problem, point.noise, local.energy, log_det) - penalty  # Eq. 10
    return Evaluation(local, curvature, update, LaplacePosterior(point, curvature.factor.covariance, total, log_det))


def expand(problem: Problem, point: Point) -> Expansion:
    """Linearise g, and write the log likelihood near there as a sum of squares."""
    space, z = problem.space, point.z
    theta = space.native(z)
    w, slope = once((space.to_params(theta), space.slope(theta)))  # Eq. 7
    eta, jacobian = problem.linearise(w)  # Eq. 1
    energy = variational_energy(problem, eta, z, point.noise)  # Eq. 9

    rows, residual = problem.least_squares(w, eta, jacobian, point.noise)
    gradient, information = residual @ rows, (rows**2).sum(axis=0)
    A, residual = space.with_joint_rows(once(space.by_z(rows, theta, slope)), residual, z)
    gradient = _profile_gradient(space, z, rows, A, residual, gradient)
    return Expansion(w, slope, eta, jacobian, energy, A, residual, space.gradient(z), gradient, information)


def variational_energy(problem: Problem, eta: jax.Array, z: jax.Array, noise: jax.Array) -> jax.Array:
    """Eq. 9, less the prior's normalisation, which Eq. 10 cancels."""
    return problem.data.log_likelihood(eta, noise) + problem.space.log_density(z)


def free_energy(problem: Problem, noise: jax.Array, energy: jax.Array, log_det: jax.Array) -> jax.Array:
    """Eq. 10, with the cost of learning the noise. `log_det` is that of Σ's inverse."""
    return energy - log_det / 2 + problem.data.learning_gain(noise)


def energy_at(problem: Problem, z: jax.Array, noise: jax.Array) -> jax.Array:
    return variational_energy(problem, problem.model(problem.space.params(z)), z, noise)


def step_in_sds(local: Expansion, step: jax.Array) -> jax.Array:
    """Newton's decrement √(gradient · step), which is the length of his step in the metric of the posterior."""
    return jnp.sqrt(jnp.abs(local.residual @ (local.A @ step) + local.prior_gradient @ step))


def with_prior_at(problem: Problem, point: Point, is_relaxed: jax.Array | None = None) -> Problem:
    """Under what `point` has learned and, if it `is_relaxed`, without sparsity."""
    space = problem.space.mapped(lambda prior, h: prior.at_mode(h), problem.space.split(point.learned))
    if is_relaxed is None:
        return replace(problem, space=space)
    return replace(problem, space=space.relaxed(is_relaxed)).for_start(is_relaxed)


def carry_over(old: Problem, new: Problem, z: jax.Array) -> jax.Array:
    """The z that gives the same weights under the `new` prior."""

    def part(prior: Any, other: Any, at: slice) -> jax.Array:
        return other.standardise(prior.params(z[at])) if prior.sticks_at_zero or prior.learned_size else z[at]

    return jnp.concatenate(list(map(part, old.space.priors, new.space.priors, old.space.layout.slices)))


def _profile_gradient(
    space: Space, z: jax.Array, rows: Any, A: Any, residual: jax.Array, gradient: jax.Array
) -> jax.Array:
    """The likelihood's gradient in w, once the parameters that are not sparse have taken their own Newton step.

    At the mode that step is zero. But an intercept that is off by a hundredth of its SD, as float32 leaves it, gives
    the weight of a year a large gradient, and Eq. 8 multiplies that by the second derivative of the weight's map.
    """
    places = np.flatnonzero(~space.sparse)
    if all(prior.is_affine for prior in space.priors) or not 0 < len(places) <= _FEW or len(z) == 1:
        return gradient
    columns = A.take(places, axis=1)
    prior_curvature = jnp.abs(space.each(lambda prior, z: prior.curvature(z), z)[places])
    root = inverse_cholesky(columns.T @ columns + jnp.diag(prior_curvature))
    step = root @ ((residual @ columns + space.gradient(z)[places]) @ root)
    change = columns @ step
    return jnp.where(change @ change < 1, (residual - change)[: len(rows)] @ rows, gradient)


def _learn(
    problem: Problem, point: Point, local: Expansion, curvature: Curvature, step: jax.Array
) -> tuple[Point, Any]:
    """`step` with those of the hyperparameters, and their Occam penalty.

    The likelihoods learn from the residuals and the leverages diag(A Σ Aᵀ). The priors learn from the weights, and
    from the share 1 − Cᵢᵢ Σᵢᵢ of each one's precision that the data give (MacKay 1992).
    """
    space, factor = problem.space, curvature.factor
    ahead = jnp.where(step_in_sds(local, jax.lax.stop_gradient(step)) < _LOOK_AHEAD, step, 0)

    @functools.cache
    def linearised() -> tuple[Any, ...]:
        jacobian = space.by_z(local.jacobian, space.native(point.z), local.slope)
        return local.eta + jacobian @ ahead, jacobian, factor.covariance.gain(local.A)

    fit = Fit(local.residual - local.A @ ahead, factor.leverage, linearised)
    noise_update, penalty = problem.data.learn(point.noise, fit)
    updates = space.split(point.learned)
    if space.learned_size:
        explained, _ = factor.marginals(curvature.C if curvature.C.ndim == 1 else diagonal_of(curvature.C))
        explained, w = jnp.clip(explained, 0, 1), space.params(point.z + ahead)
        for k, (prior, at) in enumerate(space):
            if prior.learned_size:
                updates[k], own_penalty = prior.learn_at_mode(updates[k], w[at], explained[at])
                penalty += own_penalty
    return Point(step, noise_update, jnp.concatenate(updates)), penalty
