"""Gaussian sites that stand in for Bernoulli, Binomial and Poisson observations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax import quadrature
from sparsevl_jax._tree import select
from sparsevl_jax.observations import CountTerm, scale_rows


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


def local_sites(term: CountTerm) -> Sites:
    """The likelihood's expansion around a smoothed link of the data, as generalised linear models start."""
    eta = jnp.log(term.y + 0.5) - (0 if term.poisson else jnp.log(term.trials - term.y + 0.5))
    score, information = term.score_and_information(eta)
    return Sites(_floored(information), score + information * eta)


def least_squares(term: CountTerm, sites: Sites, eta: jax.Array, jacobian: jax.Array) -> tuple[jax.Array, jax.Array]:
    root, observed = jnp.sqrt(sites.precision), term.trials > 0
    return scale_rows(root * observed, jacobian), jnp.where(observed, sites.shift / root - root * eta, 0)


def match(term: CountTerm, sites: Sites, residual: jax.Array, leverage: jax.Array) -> tuple[Sites, Gaussian, jax.Array]:
    """The sites that match each row's tilted moments, the present marginals, and the rows' part of the log evidence."""
    eps, root = jnp.finfo(residual.dtype).eps, jnp.sqrt(sites.precision)
    others = jnp.maximum(1 - leverage, eps)
    sd = jnp.sqrt(jnp.maximum(leverage / (others * sites.precision), eps**0.75))
    mean = (sites.shift / root - residual / others) / root
    # Many rows mean narrow cavities, which need few nodes.
    count = 128 if len(residual) <= 5000 else 32

    def log_integrand(x: jax.Array, inputs: tuple[CountTerm, jax.Array, jax.Array] = (term, mean, sd)) -> jax.Array:
        return inputs[0].log_densities(inputs[1] + inputs[2] * x) - x**2 / 2

    fixed = jax.lax.stop_gradient((term, mean, sd))
    reach = jnp.sqrt(2 * (quadrature.DEPTH - log_integrand(jnp.zeros_like(fixed[1]), fixed)))
    window = quadrature.zoom(lambda x: log_integrand(x, fixed), -reach, reach, reach > 0, count)
    rule = quadrature.trapezoid(log_integrand, *window, count)
    centre = rule.mean(rule.nodes)
    # Stein's identity gives the site from the score, which stays accurate as the cavity narrows.
    score, _ = term.score_and_information(jnp.where(rule.weights > 0, mean + sd * rule.nodes, 0))
    deviation = rule.nodes - centre
    precision = _floored(-rule.mean((score - rule.mean(score)) * deviation) / (sd * rule.mean(deviation**2)))
    matched = Sites(precision, rule.mean(score) + precision * (mean + sd * centre))
    evidence = rule.log_integral + ((sd * root * residual) ** 2 - jnp.log(2 * jnp.pi * others)) / 2
    observed = term.trials > 0
    marginal = Gaussian((sites.shift / root - residual) / root, sd**2 * others)
    return select(observed, matched, local_sites(term)), marginal, jnp.sum(evidence, where=observed)
