"""One subject's likelihood as a Gaussian function, made where the rest of the population expects that subject."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import record, select
from sparsevl_jax.effects import mode
from sparsevl_jax.effects.integrand import Integrand
from sparsevl_jax.effects.plan import Plan
from sparsevl_jax.groups import cubature
from sparsevl_jax.groups.study import linearised, log_likelihood
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.bordered import Bordered
from sparsevl_jax.numerics.linalg import MOST_IN_BLOCK, inverse_cholesky, inverse_of_triangle, triangle_of
from sparsevl_jax.numerics.special import safe_sqrt

_MOST_STEPS = 20  # toward a mode, in one round. At a kink they would never end; with two, the subjects would lag


class SubjectPrior(NamedTuple):
    """The subject's prior, given all the others."""

    mean: jax.Array
    root: jax.Array  # triangular; root · rootᵀ is the precision

    def standardised(self, x: jax.Array) -> jax.Array:
        return (x - self.mean) @ self.root

    def log_density(self, x: jax.Array) -> jax.Array:
        """Without its normaliser."""
        return -jnp.sum(self.standardised(x) ** 2, axis=-1) / 2


class Place(NamedTuple):
    """x = centre + root · ξ, for a ξ that is about standard normal under the subject's posterior."""

    centre: jax.Array
    root: jax.Array

    def at(self, standard: Any) -> jax.Array:
        return self.centre + standard @ self.root.T


class Nodes(NamedTuple):
    """Of the cubature."""

    place: Place
    heights: jax.Array  # the log likelihood at each, less that at the mode

    @property
    def rule(self) -> tuple[Any, Any]:
        return cubature.rule(self.place.centre.shape[-1], self.heights.dtype)


class SubjectLikelihood(NamedTuple):
    """The log likelihood is about value + residual · e − ½ e · e, with e = rows · (x − place.centre)."""

    prior: SubjectPrior  # under which it was made
    place: Place  # its centre is the mode
    value: jax.Array
    rows: jax.Array
    residual: jax.Array
    # What that misses. One of the two is None:
    skew: Any  # the gradient of ½ ln|Σ|, which moves the posterior's mean off its mode
    nodes: Nodes | None

    distance: jax.Array  # from the true mode, in posterior SDs
    # The first two derivatives of the subject's log evidence, by what the likelihoods learn.
    noise_slope: jax.Array
    noise_hessian: jax.Array
    size: jax.Array  # of the predictions, in noise SDs
    inflation: jax.Array  # the largest variance inflation factor of the posterior

    def gain(self, moves: jax.Array) -> jax.Array:
        """Of the stand-in over its value, after these moves from the mode."""
        e = moves @ self.rows.T
        return jnp.sum(e * (self.residual - e / 2), axis=-1)


@record
class _Subject(Integrand):
    """A subject as one level of random effects, whose u is the ξ of a place. The other parameters are the noise."""

    problem: Problem
    prior: SubjectPrior
    place: Place

    @property
    def plan(self) -> Plan:
        return Plan.of_one_factor(1, len(self.prior.mean), is_gaussian=False)

    def by_part(self, x: jax.Array, u: jax.Array) -> jax.Array:
        return (log_likelihood(self.problem, self.place.at(u), x) + self.prior.log_density(self.place.at(u)))[None]

    def gradient_and_precision(self, x: jax.Array, u: jax.Array) -> tuple[jax.Array, Bordered]:
        gradient, H = self._by_newton(x, u) if self._has_hessian else self._by_gauss_newton(x, u)
        of_prior = self.prior.root.T @ self.place.root
        gradient -= self.prior.standardised(self.place.at(u)) @ of_prior
        return gradient, Bordered.of_blocks((H + of_prior.T @ of_prior)[None])

    @property
    def _has_hessian(self) -> bool:
        """That is cheap, and needed: Gauss-Newton's steps overshoot for a subject whom the model fits badly."""
        model, space, data = self.problem.model, self.problem.space, self.problem.data
        is_needed = not (_is_affine(self.problem) and data.is_concave)
        return is_needed and space.layout.size <= MOST_IN_BLOCK and not data.integral and _allows_both(model)

    def _by_newton(self, noise: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        slope = jax.grad(lambda u: log_likelihood(self.problem, self.place.at(u), noise))
        derivatives = jax.jacfwd(lambda u: (slope(u),) * 2, has_aux=True)(u)
        hessian, gradient = (jnp.where(jnp.isfinite(one), one, 0) for one in derivatives)
        return gradient, -(hessian + hessian.T) / 2

    def _by_gauss_newton(self, noise: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        *_, rows, residual = linearised(self.problem, self.place.at(u), noise)
        rows = rows @ self.place.root
        return residual @ rows, rows.T @ rows


def _allows_both(model: Any) -> bool:
    """Modes of differentiation."""
    return model.is_linear or (model.allows_reverse and model.program.allows_forward)


def fit(
    problem: Problem, prior: SubjectPrior, start: Place, known: Place | None, *, noise: jax.Array
) -> SubjectLikelihood:
    """Nodes go where the posterior's mass is `known` to be, which can be far from its mode. NaN stands for the mode."""
    x = start.at(mode.search_from(_Subject(problem, prior, start), noise, jnp.zeros_like(start.centre), _MOST_STEPS).u)
    eta, jacobian, all_rows, all_residuals = linearised(problem, x, noise)
    triangle = triangle_of(jnp.column_stack([all_rows, all_residuals]))[:-1]
    rows, residual = triangle[:, :-1], triangle[:, -1]
    with_prior = jnp.vstack([rows, prior.root.T])
    place, value = Place(x, inverse_of_triangle(triangle_of(with_prior))), problem.data.log_likelihood(eta, noise)

    def expected(h: jax.Array) -> jax.Array:
        if problem.data.integral:  # its rows would have to be differentiated twice
            return problem.data.log_likelihood(eta, h)
        rows, _ = problem.data.least_squares(eta, jacobian @ place.root, h)
        return problem.data.log_likelihood(eta, h) - jnp.sum(rows**2) / 2

    noise_hessian, noise_slope = jnp.outer(noise, noise), noise
    if len(noise):
        noise_hessian, noise_slope = jax.jacfwd(lambda h: (jax.jacfwd(expected)(h),) * 2, has_aux=True)(noise)
    return SubjectLikelihood(
        prior=prior,
        place=place,
        value=value,
        rows=rows,
        residual=residual,
        skew=None if known else _skew(problem, place, noise),
        nodes=known and _nodes(problem, select(jnp.isfinite(known.root).all(), known, place), noise, value),
        distance=jnp.linalg.norm(jnp.append(residual, -prior.standardised(x)) @ (with_prior @ place.root)),
        noise_slope=noise_slope,
        noise_hessian=noise_hessian,
        size=jnp.sqrt(problem.data.squared_size(eta, noise)),
        inflation=jnp.max(jnp.sum(with_prior**2, axis=0) * jnp.sum(place.root**2, axis=1)),
    )


def is_gaussian(problem: Problem) -> bool:
    """Whether the stand-in is the likelihood itself."""
    return _is_affine(problem) and all(term.is_least_squares for term in problem.data.terms)


def _is_affine(problem: Problem) -> bool:
    return problem.model.is_affine and all(prior.is_affine for prior in problem.space.priors)


def _skew(problem: Problem, place: Place, noise: jax.Array) -> jax.Array:
    """It moves the mean by one SD at most."""
    if is_gaussian(problem) or not problem.model.allows_reverse_twice:
        return jnp.zeros_like(place.centre)
    gradient = -jax.grad(lambda x: jnp.sum((linearised(problem, x, noise)[2] @ place.root) ** 2) / 2)(place.centre)
    gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
    return gradient / jnp.maximum(safe_sqrt(jnp.sum((gradient @ place.root) ** 2)), 1)


def _nodes(problem: Problem, place: Place, noise: jax.Array, value: jax.Array) -> Nodes:
    standard, _ = cubature.rule(len(place.centre), noise.dtype)
    found = jax.vmap(partial(log_likelihood, problem, noise=noise))(place.at(standard))
    return Nodes(place, jnp.where(jnp.isnan(found), -jnp.inf, found - value))


def _log_weights(nodes: Nodes, prior: SubjectPrior) -> jax.Array:
    standard, log_weights = nodes.rule
    return log_weights + nodes.heights + prior.log_density(nodes.place.at(standard))


def moments(nodes: Nodes, prior: SubjectPrior) -> Place:
    """The mean of the subject's posterior, and a root of its covariance."""
    standard, _ = nodes.rule
    weights, unit = jax.nn.softmax(_log_weights(nodes, prior)), jnp.eye(len(prior.mean), dtype=prior.mean.dtype)
    mean, doubt = weights @ standard, _doubt(weights, len(unit))
    inverse = inverse_cholesky((1 - doubt) * ((standard - mean).T * weights) @ (standard - mean) + doubt * unit)
    return Place(nodes.place.at(mean), nodes.place.root @ inverse_cholesky(inverse @ inverse.T))


def _doubt(weights: jax.Array, size: int) -> jax.Array:
    """The share that the nodes keep of their own covariance. They would else close in on the few that carry weight."""
    return jnp.clip(size * (weights @ weights) - 0.2, 0, 0.7)


def posterior(own: SubjectLikelihood) -> tuple[Place, jax.Array]:
    """The subject's mean with a root of the covariance, and their log evidence."""
    prior, (x, root) = own.prior, own.nodes.place if own.nodes else own.place
    log_volume = own.value + jnp.sum(jnp.log(abs(root.diagonal() * prior.root.diagonal())))
    if own.nodes:
        return moments(own.nodes, prior), log_volume + jax.nn.logsumexp(_log_weights(own.nodes, prior))
    move = own.residual @ (own.rows @ root) + own.skew @ root - prior.standardised(x) @ (prior.root.T @ root)
    return Place(x + root @ move, root), log_volume + prior.log_density(x) + move @ move / 2
