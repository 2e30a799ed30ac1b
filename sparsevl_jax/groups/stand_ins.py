"""One subject's likelihood as a Gaussian function, made where the rest of the population expects that subject."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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
        return cubature.rule(self.place.centre.shape[-1], self.heights.shape[-1], self.heights.dtype)

    @classmethod
    def at(cls, problem: Problem, place: Place, value: jax.Array, *, noise: jax.Array, count: int) -> "Nodes":
        standard, _ = cubature.rule(len(place.centre), count, noise.dtype)
        found = jax.vmap(partial(log_likelihood, problem, noise=noise))(place.at(standard))
        return cls(place, jnp.where(jnp.isnan(found), -jnp.inf, found - value))

    def log_weights(self, prior: SubjectPrior) -> jax.Array:
        """Of each node in the integral of the likelihood times this prior.

        The nodes stay where they are, and a prior only changes their weights (Geyer and Thompson 1992). So no
        derivative of this runs g. At a node ξ the log prior is −½ |a + B ξ|², which is linear in ξ and its products.
        """
        standard, of_rule = self.rule
        a, B = prior.standardised(self.place.centre), prior.root.T @ self.place.root
        i, j = (index.astype(np.int32) for index in np.triu_indices(len(a)))
        terms = np.hstack([standard, standard[:, i] * standard[:, j] / (1 + (i == j)).astype(standard.dtype)])
        log_volume = jnp.log(abs(self.place.root.diagonal() * prior.root.diagonal())).sum()
        return of_rule + self.heights - jnp.append(a @ B, (B.T @ B)[i, j]) @ terms.T + (log_volume - a @ a / 2)

    def log_integral(self, prior: SubjectPrior) -> jax.Array:
        return jax.nn.logsumexp(self.log_weights(prior))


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
class _OneSubject(Integrand):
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
    x = start.at(
        mode.search_from(_OneSubject(problem, prior, start), noise, jnp.zeros_like(start.centre), _MOST_STEPS).u
    )
    eta, jacobian, all_rows, all_residuals = linearised(problem, x, noise)
    triangle = triangle_of(jnp.column_stack([all_rows, all_residuals]))[:-1]
    rows, residual = triangle[:, :-1], triangle[:, -1]
    with_prior = jnp.vstack([rows, prior.root.T])
    place, value = Place(x, inverse_of_triangle(triangle_of(with_prior))), problem.data.log_likelihood(eta, noise)
    known = known and select(jnp.isfinite(known.root).all(), known, place)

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
        nodes=known and Nodes.at(problem, known, value, noise=noise, count=cubature.points_for(len(x))),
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


def moments(nodes: Nodes, prior: SubjectPrior) -> Place:
    """The mean of the subject's posterior, and a root of its covariance."""
    return weighted(nodes, jax.nn.softmax(nodes.log_weights(prior)))


def weighted(nodes: Nodes, weights: jax.Array) -> Place:
    (standard, _), unit = nodes.rule, jnp.eye(len(nodes.place.centre), dtype=weights.dtype)
    mean, doubt = weights @ standard, _doubt(weights, len(unit))
    inverse = inverse_cholesky((1 - doubt) * ((standard - mean).T * weights) @ (standard - mean) + doubt * unit)
    return Place(nodes.place.at(mean), nodes.place.root @ inverse_cholesky(inverse @ inverse.T))


def _doubt(weights: jax.Array, size: int) -> jax.Array:
    """The share that the nodes keep of their own covariance. They would else close in on the few that carry weight."""
    return jnp.clip(size * (weights @ weights) - 0.2, 0, 0.7)


def posterior(own: SubjectLikelihood) -> tuple[Place, jax.Array]:
    """The subject's mean with a root of the covariance, and their log evidence."""
    prior, (x, root) = own.prior, own.place
    if own.nodes:
        return moments(own.nodes, prior), own.value + own.nodes.log_integral(prior)
    log_volume = own.value + jnp.sum(jnp.log(abs(root.diagonal() * prior.root.diagonal())))
    move = own.residual @ (own.rows @ root) + own.skew @ root - prior.standardised(x) @ (prior.root.T @ root)
    return Place(x + root @ move, root), log_volume + prior.log_density(x) + move @ move / 2
