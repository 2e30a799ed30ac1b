"""The likelihoods of one step, as Gaussian observations of its eta."""

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.layout import consecutive
from sparsevl_jax._core.tree import concatenate, record, static
from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.protocols.filters import Sensed
from sparsevl_jax.numerics.linalg import small_inverse_cholesky

_SWEEPS = 4  # of EP among the values of one step; after one, the evidence of counts is off
_LEAST_PRECISION = 1e-3  # of a site, over its squared score; a lower one would put its mean beyond float32's reach


@record
class Sensors:
    terms: tuple[Likelihood, ...]  # bound
    steps: int = static()

    @property
    def learned_size(self) -> int:
        return sum(term.learned_size for term in self.terms)

    def at(self, step: jax.Array) -> "Sensors":
        return Sensors(tuple(term.at_step(step, self.steps) for term in self.terms), 1)

    def means(self, eta: jax.Array) -> jax.Array:
        """The rows that the state may move; zero where y is not observed, since `observe` may give NaN there."""
        parts = zip(self.terms, self._parts(eta), strict=True)
        return jnp.concatenate([jnp.where(t.observed, part.T, 0).T[:: t.etas_per_value] for t, part in parts])

    def _parts(self, eta: jax.Array) -> list[jax.Array]:
        return [eta[at] for at in consecutive(term.y.size for term in self.terms)]

    @property
    def is_gaussian(self) -> np.ndarray:
        """For each value of a step."""
        sizes = [term.y.size // self.steps // term.etas_per_value for term in self.terms]
        return np.repeat([not term.is_discrete for term in self.terms], sizes)

    def _by_term(self, eta: jax.Array, h: jax.Array) -> list[tuple[Likelihood, jax.Array, jax.Array]]:
        noises = (h[at] for at in consecutive(term.learned_size for term in self.terms))
        parts = zip(self.terms, self._parts(eta), noises, strict=True)
        return [(term, term.where_observed(own), noise) for term, own, noise in parts]

    def error_of_sites(
        self, eta: jax.Array, h: jax.Array, sites: Sensed, mean: jax.Array, variance: jax.Array
    ) -> jax.Array:
        """Σ ln E[likelihood / site] over the counts, where each one's root · d has this mean and variance."""
        eps, root = jnp.finfo(eta.dtype).eps, jnp.where(sites.root > 0, sites.root, 1)
        others = jnp.maximum(1 - variance, eps**0.5)
        shift, sd = (mean - variance * sites.residual) / others, jnp.sqrt(variance / others)  # of the cavity
        of_sites = sites.offset - ((sites.residual - shift) ** 2 / (1 + sd**2) + jnp.log1p(sd**2)) / 2
        places = consecutive(term.y.size // term.etas_per_value for term in self.terms)
        total = jnp.zeros((), eta.dtype)
        for (term, own, noise), at in zip(self._by_term(eta, h), places, strict=True):
            if term.is_discrete:
                rows = term.tilted_rows(noise, own + (shift / root)[at], jnp.maximum(sd / root, eps)[at], 0)
                total += jnp.sum(rows.log_normaliser - of_sites[at], where=term.observed)
        return total

    def sensed(self, eta: jax.Array, h: jax.Array, spread: jax.Array) -> Sensed:
        """`spread` is the covariance of the means. A count gets the site that gives its mean the right moments."""
        parts = self._by_term(eta, h)
        known = [term.sensed(own, noise) for term, own, noise in parts]
        first = [found or Sensed(*[0 * own] * 3) for found, (_, own, _) in zip(known, parts, strict=True)]
        if self.is_gaussian.all():
            return concatenate(first)

        def sweep(sites: Sensed, _: None) -> tuple[Sensed, None]:
            shift, variance = _cavities(sites, spread)
            places = zip(parts, known, consecutive(len(one.root) for one in first), strict=True)
            return concatenate([found or _matched(*part, shift[at], variance[at]) for part, found, at in places]), None

        return jax.lax.scan(sweep, concatenate(first), length=_SWEEPS if len(spread) > 1 else 1)[0]


def _cavities(sites: Sensed, spread: jax.Array) -> tuple[jax.Array, jax.Array]:
    """By how much all the other values move each mean, and the variance that they leave it."""
    if len(spread) == 1:
        return 0 * sites.root, spread[0]
    root = sites.root
    whitener = small_inverse_cholesky(jnp.eye(len(root), dtype=root.dtype) + root[:, None] * spread * root)
    left = spread.diagonal() - jnp.sum(((spread * root) @ whitener) ** 2, axis=1)
    variance, gradient = left / jnp.sum(whitener**2, axis=1), root * (whitener @ (sites.residual @ whitener))
    return spread @ gradient - variance * gradient, variance


def _matched(term: Likelihood, eta: jax.Array, h: jax.Array, shift: jax.Array, variance: jax.Array) -> Sensed:
    eps = jnp.finfo(eta.dtype).eps
    variance = jnp.maximum(variance, eps**2)
    log_normaliser, score, curvature, shrinkage, _ = term.tilted_rows(h, eta + shift, jnp.sqrt(variance), 0)
    precision = jnp.maximum(curvature / shrinkage, _LEAST_PRECISION * score**2 + eps**2)
    root, widened = jnp.sqrt(precision), 1 + precision * variance
    offset = log_normaliser + (jnp.log(widened) + widened * score**2 / precision) / 2
    return Sensed(*map(term.where_observed, (root, root * shift + widened * score / root, offset)))
