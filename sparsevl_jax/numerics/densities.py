"""Log densities whose usual terms cancel for large counts or shapes. Each is measured from its peak (Loader 2000)."""

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics.special import LOG_2PI, log_gamma_excess


def log_poisson_at(count: jax.Array, gap: jax.Array) -> jax.Array:
    """Of a count above 0, whose mean is count · exp(gap)."""
    return -log_gamma_excess(count) - jnp.log(count) - count * (jnp.expm1(gap) - gap)


def log_poisson(count: jax.Array, log_mean: jax.Array) -> jax.Array:
    positive = jnp.where(count > 0, count, 1)
    gap = jnp.where(count > 0, log_mean, 0) - jnp.log(positive)
    return jnp.where(count > 0, log_poisson_at(positive, gap), -jnp.exp(log_mean))


def log_binomial(successes: jax.Array, trials: jax.Array, log_p: jax.Array, log_q: jax.Array) -> jax.Array:
    """Two Poisson counts, given their sum. p and q are the probabilities of a success and of a failure."""
    total = jnp.where(trials > 0, trials, 1)

    def of_side(count: jax.Array, other: jax.Array, log_chance: jax.Array) -> jax.Array:
        positive, is_most = jnp.where(count > 0, count, 1), count > other
        log_share = jnp.where(is_most, jnp.log1p(-jnp.where(is_most, other, 0) / total), jnp.log(positive / total))
        gap = jnp.where(count > 0, log_chance, log_share) - log_share
        return jnp.where(count > 0, log_poisson_at(positive, gap), -total * jnp.exp(log_chance))

    failures = trials - successes
    both = of_side(successes, failures, log_p) + of_side(failures, successes, log_q)
    return jnp.where(trials > 0, both - log_poisson_at(total, jnp.zeros_like(total)), 0)


def log_multinomial(counts: jax.Array, log_probabilities: jax.Array) -> jax.Array:
    """Poisson counts along the last axis, given their sum."""
    total = counts.sum(axis=-1)
    log_total = jnp.log(jnp.maximum(total, 1))
    return log_poisson(counts, log_probabilities + log_total[..., None]).sum(axis=-1) - log_poisson(total, log_total)


def log_negative_binomial(count: jax.Array, log_mean: jax.Array, log_size: jax.Array) -> jax.Array:
    """With variance mean + mean² / size: two Poisson counts, `count` and size, given their sum."""
    size = jnp.exp(log_size)
    gap = jnp.log1p(count / size) - jax.nn.softplus(log_mean - log_size)
    other = log_gamma_excess(size + count) - log_gamma_excess(size) - size * (jnp.expm1(gap) - gap)
    return log_poisson(count, log_mean + gap) + other


def log_dirichlet_multinomial(counts: jax.Array, concentrations: jax.Array) -> jax.Array:
    """Negative binomial counts along the last axis, given their sum."""
    total, log_sizes = counts.sum(axis=-1), jnp.log(concentrations)
    log_total, log_size = jnp.log(jnp.maximum(total, 1)), jnp.log(concentrations.sum(axis=-1))
    each = log_negative_binomial(counts, log_sizes + (log_total - log_size)[..., None], log_sizes)
    return each.sum(axis=-1) - log_negative_binomial(total, log_total, log_size)


def log_gamma_of_log(log_x: jax.Array, shape: jax.Array, rate: jax.Array) -> jax.Array:
    """The density of ln x, where x is Gamma(shape, rate)."""
    return log_poisson_at(shape, log_x + jnp.log(rate / shape)) + jnp.log(shape)


def log_dirichlet_of_logs(log_x: jax.Array, concentrations: jax.Array) -> jax.Array:
    """The Dirichlet density times the product of x: Gamma variables along the last axis, given that they sum to 1."""
    total = concentrations.sum(axis=-1)
    each = log_gamma_of_log(log_x, concentrations, total[..., None])
    return each.sum(axis=-1) - log_gamma_of_log(jnp.zeros_like(total), total, total)


def log_student_peak(df: jax.Array) -> jax.Array:
    """The density of Student's t at zero."""
    half = df / 2
    ratio = log_gamma_excess(half + 0.5) - log_gamma_excess(half) + (half + 0.5) * jnp.log1p(0.5 / half) - 0.5
    return ratio - LOG_2PI / 2
