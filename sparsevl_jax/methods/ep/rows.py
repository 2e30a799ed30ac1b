"""Gaussian sites that stand in for observations whose likelihood is not Gaussian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.protocols.least_squares import Fit, scale_rows


class Sites(NamedTuple):
    """exp(shift · x - precision · x² / 2), element by element."""

    precision: jax.Array
    shift: jax.Array

    def gradient(self, x: jax.Array) -> jax.Array:
        """Of their log."""
        return self.shift - self.precision * x


class Restraint(NamedTuple):
    """On the precisions of the sites, through which collinear weights take turns to claim the same signal."""

    floor: jax.Array  # relative to one over the weight's typical square
    pace: jax.Array  # the share of each update that is taken; at 0 only the means are still matched

    def apply(self, old: jax.Array, wanted: jax.Array, typical_square: jax.Array) -> jax.Array:
        """The precision that is `wanted`, raised to the floor, and approached from `old` on a log scale."""
        wanted = jnp.maximum(wanted, self.floor / typical_square)
        return wanted * (self.held(old) / wanted) ** (1 - self.pace)

    def held(self, old: jax.Array) -> jax.Array:
        """A frozen precision is a constant to derivatives too."""
        return jnp.where(self.pace > 0, old, jax.lax.stop_gradient(old))


class Gaussian(NamedTuple):
    mean: jax.Array
    variance: jax.Array


def local_sites(term: Likelihood, h: jax.Array, fitted: jax.Array) -> Sites:
    """The likelihood's expansion around a smoothed link of the data, as generalised linear models start."""
    eta = term.first_expansion(fitted)
    score, information = term.score_and_information(eta, h)
    information = term.positive_information(score, information)
    least = jnp.finfo(eta.dtype).eps ** 0.5 * (1 if term.is_concave else jnp.mean(information, where=term.observed))
    return _where_observed(term, Sites(jnp.maximum(information, least), score + information * eta))


def _where_observed(term: Likelihood, sites: Sites) -> Sites:
    return Sites(jnp.where(term.observed, sites.precision, 1), jnp.where(term.observed, sites.shift, 0))


def least_squares(term: Likelihood, sites: Sites, eta: jax.Array, jacobian: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A site is an observation shift / precision of eta, with that precision."""
    root, observed = jnp.sqrt(sites.precision), term.observed
    return scale_rows(root * observed, jacobian), jnp.where(observed, sites.shift / root - root * eta, 0)


class MatchedRows(NamedTuple):
    sites: Sites | None  # that match each row's tilted moments
    marginals: Gaussian | None  # at present
    evidence: jax.Array  # the rows' part of its log
    change: jax.Array  # of what the likelihood learns


def exact(term: Likelihood, h: jax.Array, eta: jax.Array, before: jax.Array, fit: Fit, reserve: float) -> MatchedRows:
    """For an output without sites. `before` is its residual at `eta`."""
    change, penalty = term.learn(h, fit, reserve, False)
    return MatchedRows(
        None, None, term.log_density(eta, h) + jnp.sum(before**2 - fit.residual**2) / 2 - penalty, change
    )


def match(term: Likelihood, h: jax.Array, sites: Sites, fit: Fit, reserve: float) -> MatchedRows:
    """New sites, from each row's cavity: the distribution of its eta given all the other rows.

    With leverage ℓ, that has the variance ℓ / ((1 − ℓ) precision), and the leave-one-out residual r / (1 − ℓ).
    The new site has the curvature of the tilted normaliser, over the share of the variance that tilting leaves.
    """
    residual, leverage, root = fit.residual, fit.leverage, jnp.sqrt(sites.precision)
    eps = jnp.finfo(residual.dtype).eps
    others = jnp.maximum(1 - leverage, eps)
    sd = jnp.sqrt(jnp.maximum(leverage / others, eps**3)) / root
    mean = (sites.shift / root - residual / others) / root
    log_normaliser, score, curvature, shrinkage, (change, penalty) = term.tilted_rows(h, mean, sd, reserve)
    precision = jnp.maximum(curvature / shrinkage, term.least_site_precision(score, sd))
    matched = Sites(precision, score + precision * (mean + sd**2 * score))
    evidence = log_normaliser + ((sd * root * residual) ** 2 - jnp.log(others)) / 2
    marginals = Gaussian((sites.shift / root - residual) / root, sd**2 * others)
    return MatchedRows(
        _where_observed(term, matched), marginals, jnp.sum(evidence, where=term.observed) - penalty, change
    )
