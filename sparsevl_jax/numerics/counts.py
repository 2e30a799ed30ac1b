"""Random counts, as floats. They are NaN where a parameter is not valid.

JAX's samplers accept a draw by a difference of large logs in float32, and so have the wrong spread for large counts.
Those are drawn here, by rejection under the densities of `numerics.densities`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import when
from sparsevl_jax.numerics.densities import log_binomial, log_poisson_at

_LARGE = 1e3  # a mean, or a number of trials, up to which JAX's probabilities are right to 0.1%


def poisson(key: jax.Array, mean: jax.Array) -> jax.Array:
    mean = jax.lax.stop_gradient(mean)
    is_valid = (mean >= 0) & (mean < jnp.inf)
    is_large = is_valid & (mean > _LARGE)
    drawn = jax.random.poisson(key, jnp.where(is_valid & ~is_large, mean, 0)).astype(mean.dtype)

    def with_large() -> jax.Array:
        own = jnp.where(is_large, mean, _LARGE)

        def log_probability(count: jax.Array) -> jax.Array:
            return log_poisson_at(count, jnp.log1p((own - count) / count))

        return jnp.where(is_large, _log_concave(key, log_probability, jnp.floor(own), jnp.inf), drawn)

    return jnp.where(is_valid, when(is_large.any(), with_large, drawn), jnp.nan)


def binomial(key: jax.Array, trials: jax.Array, success: jax.Array, failure: jax.Array) -> jax.Array:
    """`success` and `failure` are the two probabilities, of which only the smaller has all its digits."""
    trials, success, failure = jnp.broadcast_arrays(*jax.lax.stop_gradient((trials, success, failure)))
    is_valid = (trials >= 0) & (trials < jnp.inf) & (trials == trials.round()) & (success >= 0) & (failure >= 0)
    is_large = is_valid & (trials > _LARGE)
    few, chance = (jnp.where(is_valid & ~is_large, x, 0) for x in (trials, success))
    drawn = jax.random.binomial(key, few, chance, dtype=success.dtype)

    def with_large() -> jax.Array:
        n, p = jnp.where(is_large, trials, 1), jnp.where(is_large, jnp.minimum(success, failure), 0)
        rarer = _log_concave(key, lambda k: log_binomial(k, n, jnp.log(p), jnp.log1p(-p)), jnp.floor((n + 1) * p), n)
        return jnp.where(is_large, jnp.where(success <= failure, rarer, n - rarer), drawn)

    return jnp.where(is_valid, when(is_large.any(), with_large, drawn), jnp.nan)


def multinomial(key: jax.Array, total: jax.Array, probabilities: jax.Array) -> jax.Array:
    """Along the last axis, each class takes a binomial share of what those before it have left."""
    by_class = jnp.moveaxis(probabilities, -1, 0)
    from_here = jnp.cumsum(by_class[::-1], axis=0)[::-1]
    later = jnp.concatenate([from_here[1:], jnp.zeros_like(from_here[:1])])
    whole = jnp.where(from_here == 0, 1, from_here)

    def take(left: jax.Array, own: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        count = binomial(own[0], left, *own[1:])
        return left - count, count

    left = jnp.broadcast_to(total, by_class.shape[1:]).astype(by_class.dtype)
    _, counts = jax.lax.scan(take, left, (jax.random.split(key, len(by_class)), by_class / whole, later / whole))
    return jnp.moveaxis(counts, 0, -1)


def _log_concave(
    key: jax.Array, log_probability: Callable[[jax.Array], jax.Array], mode: jax.Array, most: jax.Array | float
) -> jax.Array:
    """Counts from 0 to `most`, by the rejection method of Devroye (1987). It accepts at least one proposal in five.

    With P the probability of the mode, that of mode + k is at most P · min(1, exp(1 - P |k|)).
    """
    log_peak = log_probability(mode)
    peak = jnp.exp(log_peak)
    flat = 1 + peak / 2  # the half-width of the bound's flat part, in units of 1 / P

    def propose(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        attempt, drawn = carry
        part, place, side, level = 1 - jax.random.uniform(
            jax.random.fold_in(key, attempt), (4, *mode.shape), mode.dtype
        )
        distance = jnp.where(part <= flat / (1 + flat), flat * place, flat - jnp.log(place))
        count = mode + jnp.where(side > 0.5, 1, -1) * jnp.round(distance / peak)
        is_below = jnp.log(level) + jnp.minimum(0, flat - distance) <= log_probability(count) - log_peak
        return attempt + 1, jnp.where(jnp.isnan(drawn) & is_below & (count >= 0) & (count <= most), count, drawn)

    def goes_on(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
        _, drawn = carry
        return jnp.any(jnp.isnan(drawn) & (peak > 0))

    return jax.lax.while_loop(goes_on, propose, (jnp.int32(1), jnp.full_like(mode, jnp.nan)))[1]
