"""Gaussian sites that stand in for observations whose likelihood is not Gaussian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import select
from sparsevl_jax.likelihoods.base import Likelihood, scale_rows
from sparsevl_jax.numerics import quadrature


class Sites(NamedTuple):
    """exp(shift · x - precision · x² / 2), element by element."""

    precision: jax.Array
    shift: jax.Array


class Gaussian(NamedTuple):
    mean: jax.Array
    variance: jax.Array


def _floored(precision: jax.Array) -> jax.Array:
    # A row's variance is read off its leverage, which a vanishing site would drown in rounding.
    return jnp.maximum(precision, jnp.finfo(precision.dtype).eps ** 0.5)


def local_sites(term: Likelihood, h: jax.Array) -> Sites:
    """The likelihood's expansion around a smoothed link of the data, as generalised linear models start."""
    eta = term.typical_eta()
    score, information = term.score_and_information(eta, h)
    return Sites(_floored(information), score + information * eta)


def least_squares(term: Likelihood, sites: Sites, eta: jax.Array, jacobian: jax.Array) -> tuple[jax.Array, jax.Array]:
    root, observed = jnp.sqrt(sites.precision), term.observed
    return scale_rows(root * observed, jacobian), jnp.where(observed, sites.shift / root - root * eta, 0)


def match(
    term: Likelihood, h: jax.Array, sites: Sites, residual: jax.Array, leverage: jax.Array
) -> tuple[Sites, Gaussian, jax.Array]:
    """The sites that match each row's tilted moments, the present marginals, and the rows' part of the log evidence."""
    eps, root = jnp.finfo(residual.dtype).eps, jnp.sqrt(sites.precision)
    others = jnp.maximum(1 - leverage, eps)
    sd = jnp.sqrt(jnp.maximum(leverage / (others * sites.precision), eps**3))
    mean = (sites.shift / root - residual / others) / root
    # Many rows mean narrow cavities, which need few nodes.
    count = 128 if len(residual) <= 5000 else 32

    def log_integrand(x: jax.Array, term: Likelihood, h: jax.Array, mean: jax.Array, sd: jax.Array) -> jax.Array:
        return jnp.where(term.observed, term.log_densities(mean + sd * x, h), 0) - x**2 / 2

    fixed = jax.lax.stop_gradient((term, h, mean, sd))
    peak = jnp.maximum(fixed[0].log_densities(fixed[0].typical_eta(), fixed[1]), 0)
    reach = jnp.sqrt(2 * (quadrature.DEPTH + jnp.abs(peak - log_integrand(jnp.zeros_like(peak), *fixed))))
    window = quadrature.zoom(lambda x: log_integrand(x, *fixed), -reach, reach, reach > 0, count)
    rule = quadrature.trapezoid(lambda x: log_integrand(x, term, h, mean, sd), *window, count)
    centre = rule.mean(rule.nodes)
    score, information = term.score_and_information(jnp.where(rule.weights > 0, mean + sd * rule.nodes, mean), h)
    deviation, surprise = rule.nodes - centre, score - rule.mean(score)
    # Stein's identity gives the site from the score alone, until a narrow cavity drowns its changes in rounding.
    bend = jnp.where(sd**2 > eps**0.75, -rule.mean(surprise * deviation) / sd, rule.mean(information - surprise**2))
    precision = _floored(bend / rule.mean(deviation**2))
    matched = Sites(precision, rule.mean(score) + precision * (mean + sd * centre))
    evidence = rule.log_integral + ((sd * root * residual) ** 2 - jnp.log(2 * jnp.pi * others)) / 2
    observed = term.observed
    marginal = Gaussian((sites.shift / root - residual) / root, sd**2 * others)
    return select(observed, matched, local_sites(term, h)), marginal, jnp.sum(evidence, where=observed)
