"""EP's marginal of one row: its exact likelihood times a Gaussian cavity."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import when
from sparsevl_jax.numerics import quadrature
from sparsevl_jax.numerics.special import LOG_2PI, first_two_derivatives

_FEW_ROWS, _FEW_NODES, _REACH = 50, 32, 8.0


class TiltedRows(NamedTuple):
    log_normaliser: jax.Array
    score: jax.Array  # its derivative in the cavity's mean
    curvature: jax.Array  # its second derivative, negated
    shrinkage: jax.Array  # the tilted variance over the cavity's
    learning: tuple[jax.Array, Any]  # as `Likelihood.learn` gives it


def by_quadrature(term: Any, h: jax.Array, mean: jax.Array, sd: jax.Array) -> TiltedRows:
    def log_integrand(x: jax.Array, term: Any, h: jax.Array, mean: jax.Array, sd: jax.Array) -> jax.Array:
        return jnp.where(term.observed, term.log_densities(mean + sd * x, h), 0) - x**2 / 2

    def rule_within(low: jax.Array, high: jax.Array, count: int) -> quadrature.Rule:
        return quadrature.trapezoid(lambda x: log_integrand(x, term, h, mean, sd), low, high, count)

    def searched() -> TiltedRows:
        # Many rows mean narrow cavities, which need few nodes.
        count, fixed = 128 if len(mean) <= 5000 else 32, jax.lax.stop_gradient((term, h, mean, sd))
        peak = jnp.zeros_like(mean)
        if term.knows_typical_eta:
            peak = jnp.maximum(fixed[0].log_densities(fixed[0].typical_eta(), fixed[1]), 0)
        reach = jnp.sqrt(2 * (quadrature.DEPTH + jnp.abs(peak - log_integrand(jnp.zeros_like(peak), *fixed))))
        window = quadrature.zoom(lambda x: log_integrand(x, *fixed), -reach, reach, reach > 0, count)
        return _of_rule(term, h, mean, sd, rule_within(*window, count))

    if not term.is_concave or len(mean) < _FEW_ROWS:
        return searched()
    # Where no row says much beside all the others, a few nodes across each cavity give the same to 1e-8.
    rule = rule_within(0 * mean - _REACH, 0 * mean + _REACH, _FEW_NODES)
    quick = _of_rule(term, h, mean, sd, rule)
    return when(~jnp.all(rule.is_resolved() & (quick.shrinkage > 0.25)), searched, quick)


def _of_rule(term: Any, h: jax.Array, mean: jax.Array, sd: jax.Array, rule: quadrature.Rule) -> TiltedRows:
    eps = jnp.finfo(mean.dtype).eps
    eta = jnp.where(rule.weights > 0, mean + sd * rule.nodes, mean)
    score, information = term.score_and_information(eta, h)
    deviation, surprise = rule.nodes - rule.mean(rule.nodes), score - rule.mean(score)
    # Stein's identity gives the site from the score alone, until a narrow cavity drowns its changes in rounding.
    is_wide = sd**2 * (1 if term.is_discrete else rule.mean(score**2 + abs(information))) > eps**0.75
    curvature = jnp.where(is_wide, -rule.mean(surprise * deviation) / sd, rule.mean(information - surprise**2))

    learning = h, 0.0
    if term.learned_size:
        first, second = first_two_derivatives(lambda h: term.log_densities(eta, h), h)
        slope, spread = rule.moments(first)
        learning = term.newton_step(h, *(jnp.sum(x, where=term.observed) for x in (slope, rule.mean(second) + spread)))
    return TiltedRows(rule.log_integral - LOG_2PI / 2, rule.mean(score), curvature, rule.mean(deviation**2), learning)
