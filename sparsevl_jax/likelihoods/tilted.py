"""EP's marginal of one row: its exact likelihood times a Gaussian cavity."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics import quadrature
from sparsevl_jax.numerics.special import LOG_2PI, slope_and_bend


class Rows(NamedTuple):
    log_normaliser: jax.Array
    score: jax.Array  # its derivative in the cavity's mean
    bend: jax.Array  # its second derivative, negated
    shrinkage: jax.Array  # the tilted variance over the cavity's
    learning: tuple[jax.Array, Any]  # as `Likelihood.learn` gives it


def by_quadrature(term: Any, h: jax.Array, mean: jax.Array, sd: jax.Array) -> Rows:
    # Many rows mean narrow cavities, which need few nodes.
    count, eps = 128 if len(mean) <= 5000 else 32, jnp.finfo(mean.dtype).eps

    def log_integrand(x: jax.Array, term: Any, h: jax.Array, mean: jax.Array, sd: jax.Array) -> jax.Array:
        return jnp.where(term.observed, term.log_densities(mean + sd * x, h), 0) - x**2 / 2

    fixed = jax.lax.stop_gradient((term, h, mean, sd))
    peak = jnp.zeros_like(mean)
    if term.knows_typical_eta:
        peak = jnp.maximum(fixed[0].log_densities(fixed[0].typical_eta(), fixed[1]), 0)
    reach = jnp.sqrt(2 * (quadrature.DEPTH + jnp.abs(peak - log_integrand(jnp.zeros_like(peak), *fixed))))
    window = quadrature.zoom(lambda x: log_integrand(x, *fixed), -reach, reach, reach > 0, count)
    rule = quadrature.trapezoid(lambda x: log_integrand(x, term, h, mean, sd), *window, count)
    eta = jnp.where(rule.weights > 0, mean + sd * rule.nodes, mean)
    score, information = term.score_and_information(eta, h)
    deviation, surprise = rule.nodes - rule.mean(rule.nodes), score - rule.mean(score)
    # Stein's identity gives the site from the score alone, until a narrow cavity drowns its changes in rounding.
    bend = jnp.where(sd**2 > eps**0.75, -rule.mean(surprise * deviation) / sd, rule.mean(information - surprise**2))

    learning = h, 0.0
    if term.learned_size:
        first, second = slope_and_bend(lambda h: term.log_densities(eta, h), h)
        slope, spread = rule.moments(first)
        learning = term.newton_step(h, *(jnp.sum(x, where=term.observed) for x in (slope, rule.mean(second) + spread)))
    return Rows(rule.log_integral - LOG_2PI / 2, rule.mean(score), bend, rule.mean(deviation**2), learning)
