"""A distribution's log density. NumPyro's own `log_prob` may be finite where there is no mass, and loses the digits of
large counts and shapes in float32."""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods.families import parts
from sparsevl_jax.likelihoods.families.parts import family
from sparsevl_jax.numerics import densities


def log_density(distribution: Any, y: jax.Array) -> jax.Array:
    """-inf where y is outside the support or a parameter is not valid, and NaN where y holds NaN."""
    if not parts.is_numpyros(distribution):
        return distribution.log_prob(y)
    match family(distribution):
        case "Independent":
            axes = tuple(range(-distribution.reinterpreted_batch_ndims, 0))
            return log_density(distribution.base_dist, y).sum(axis=axes)
        case "ExpandedDistribution":
            return log_density(distribution.base_dist, y) + jnp.zeros(distribution.batch_shape, bool)
        case "MaskedDistribution":
            kept = jnp.reshape(mask := distribution._mask, jnp.shape(mask) + (1,) * len(distribution.event_shape))
            return jnp.where(mask, log_density(distribution.base_dist, _feasible(distribution, y, kept)), 0)
    terms = _of_parts(distribution, y)
    terms = jnp.where(parts.is_invalid(distribution), -jnp.inf, _of_one(distribution, y) if terms is None else terms)
    return jnp.where(jnp.all(y == y, axis=tuple(range(-len(distribution.event_shape), 0))), terms, jnp.nan)


def _feasible(distribution: Any, y: jax.Array, kept: Any) -> jax.Array:
    """y, with a value of the support wherever it is not `kept`, since a density that is not used has a gradient too."""
    try:
        return jnp.where(kept, y, jax.lax.stop_gradient(distribution.support.feasible_like(y + 0 * kept)))
    except NotImplementedError:
        return y


def _of_parts(distribution: Any, y: jax.Array) -> jax.Array | None:
    """Of a distribution that is made of others, each of which has a support of its own."""
    name = family(distribution)
    if name in parts.MIXTURES:
        if name == "MixtureGeneral":
            each = jnp.stack(jnp.broadcast_arrays(*(log_density(one, y) for one in parts.components(distribution))), -1)
        else:
            each = log_density(distribution.component_distribution, jnp.expand_dims(y, distribution.mixture_dim))
        return jax.nn.logsumexp(jax.nn.log_softmax(distribution.mixing_distribution.logits) + each, axis=-1)
    if name in parts.ZERO_INFLATED + parts.HURDLES:
        base, (of_gate, of_rest) = distribution.base_dist, _log_chances(distribution, "gate", "gate_logits")
        if name in parts.ZERO_INFLATED:
            rest = of_rest + log_density(base, y)
            return jnp.where(y == 0, jnp.logaddexp(of_gate, rest), rest)
        if base.support.is_discrete:
            of_rest -= jnp.log(-jnp.expm1(log_density(base, jnp.zeros((), y.dtype))))
        return jnp.where(y == 0, of_gate, of_rest + log_density(base, y))
    if parts.is_mapped_by_element(distribution) and not distribution.event_shape:
        is_inside = distribution.support(y)
        y, log_slope = _feasible(distribution, y, is_inside), 0
        for transform in distribution.transforms[::-1]:
            x = transform.inv(y)
            y, log_slope = x, log_slope + transform.log_abs_det_jacobian(x, y)
        return jnp.where(is_inside, log_density(distribution.base_dist, y) - log_slope, -jnp.inf)
    return None


def _of_one(distribution: Any, y: jax.Array) -> jax.Array:
    support = distribution.support
    if family(distribution) == "IntervalCensoredDistribution":  # y holds two bounds, of which one may be infinite
        has_both = distribution.left_censored == distribution.right_censored
        return jnp.where(has_both & (y[..., 0] > y[..., 1]), -jnp.inf, distribution.log_prob(y))
    if parts.is_circular(distribution):
        y = _wrapped(y)
    is_inside = parts.is_simplex(y) & jnp.all(y > 0, axis=-1) if family(distribution) == "Dirichlet" else support(y)
    if not distribution.event_shape:
        y = _feasible(distribution, y, is_inside)
    terms = _stable(distribution, y)
    if terms is None:
        terms = distribution.log_prob(y.astype(int) if support.is_discrete else y)
    return jnp.where(is_inside, terms, -jnp.inf)


def _wrapped(angle: jax.Array) -> jax.Array:
    return jnp.where(abs(angle) <= jnp.pi, angle, (angle + jnp.pi) % (2 * jnp.pi) - jnp.pi)


def _log_chances(distribution: Any, of_probability: str, of_logit: str) -> tuple[jax.Array, jax.Array]:
    """ln p and ln(1 - p). They stay finite where a probability has been rounded to 0 or 1."""
    if of_logit in type(distribution).arg_constraints:
        logit = getattr(distribution, of_logit)
        return -jax.nn.softplus(-logit), -jax.nn.softplus(logit)
    p = jnp.asarray(getattr(distribution, of_probability)) * 1.0
    return _log(p), jnp.log1p(-jnp.minimum(p, 1 - jnp.finfo(p.dtype).epsneg))


def _log(probability: jax.Array) -> jax.Array:
    return jnp.log(jnp.maximum(probability, jnp.finfo(probability.dtype).tiny ** 0.5))


def _stable(distribution: Any, y: jax.Array) -> jax.Array | None:
    """For the families whose density is a small difference of large logs of the gamma function."""

    def parameter(name: str) -> jax.Array:
        return jnp.asarray(getattr(distribution, name), jnp.result_type(y, float))

    def pair(first: jax.Array, second: jax.Array) -> jax.Array:
        return jnp.stack(jnp.broadcast_arrays(first, second), axis=-1)

    def log_beta(x: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
        logs = pair(jnp.log(x), jnp.log1p(-x))
        return densities.log_dirichlet_of_logs(logs, pair(a, b)) - logs.sum(axis=-1)

    y = y * 1.0
    match family(distribution):
        case "Poisson":
            rate = parameter("rate")
            return densities.log_poisson(y, jnp.where(rate == 0, -jnp.inf, jnp.log(jnp.where(rate == 0, 1, rate))))
        case "BinomialProbs" | "BinomialLogits":
            return densities.log_binomial(y, parameter("total_count"), *_log_chances(distribution, "probs", "logits"))
        case "MultinomialProbs":
            return densities.log_multinomial(y, _log(parameter("probs")))
        case "MultinomialLogits":
            return densities.log_multinomial(y, jax.nn.log_softmax(parameter("logits")))
        case name if name in parts.NEGATIVE_BINOMIALS:
            log_size = jnp.log(parameter("concentration"))
            log_odds = parameter("logits") if name == "NegativeBinomialLogits" else -jnp.log(parameter("rate"))
            return densities.log_negative_binomial(y, log_size + log_odds, log_size)
        case "BetaBinomial":
            shapes = pair(parameter("concentration1"), parameter("concentration0"))
            return densities.log_dirichlet_multinomial(pair(y, parameter("total_count") - y), shapes)
        case "DirichletMultinomial":
            return densities.log_dirichlet_multinomial(y, parameter("concentration"))
        case "BetaNegativeBinomial":  # the likelihood times the prior over the posterior, at any one probability
            a, b, size = map(parameter, ("concentration1", "concentration0", "n"))
            log_odds, q = jnp.log((a + y) / (b + size)), (b + size) / (a + y + b + size)
            given = densities.log_negative_binomial(y, jnp.log(size) + log_odds, jnp.log(size))
            return given + log_beta(q, b, a) - log_beta(q, b + size, a + y)
        case "Gamma" | "Chi2":
            return densities.log_gamma_of_log(jnp.log(y), parameter("concentration"), parameter("rate")) - jnp.log(y)
        case "InverseGamma":
            return densities.log_gamma_of_log(-jnp.log(y), parameter("concentration"), parameter("rate")) - jnp.log(y)
        case "Beta" | "BetaProportion":
            is_inside = (y > 0) & (y < 1)
            within = log_beta(jnp.where(is_inside, y, 0.5), parameter("concentration1"), parameter("concentration0"))
            return jnp.where(is_inside, within, jax.lax.stop_gradient(distribution.log_prob(y)))
        case "Dirichlet":
            return densities.log_dirichlet_of_logs(jnp.log(y), parameter("concentration")) - jnp.log(y).sum(axis=-1)
        case "StudentT":
            df, centre, scale = map(parameter, ("df", "loc", "scale"))
            log_spread = jnp.log1p(((y - centre) / scale) ** 2 / df)
            return densities.log_student_peak(df) - jnp.log(scale) - (df + 1) / 2 * log_spread
    return None
