"""The posterior of the models' frequencies: here a variational Dirichlet, and in `particles` the posterior itself.

`energies` has a row for each subject, whose largest is 0; a subject who is not `kept` has only zeros. `prior` holds the
Dirichlet's counts. `tied` says which models are in one group, whose total frequency is held at its prior mean: all in
one, to hold nothing. `units` has a column for each model or family to report, which marks its members, and `rivals`
says which of those compete.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln

from sparsevl_jax._core.context import own_settings
from sparsevl_jax.numerics import blocks
from sparsevl_jax.numerics.special import log_gamma_excess

_MAX_ITERATIONS, _NODES = 100_000, 400


class Answer(NamedTuple):
    """For each of the `units`."""

    frequency: jax.Array
    frequency_sd: jax.Array
    exceedance: jax.Array
    attribution: jax.Array  # of each subject


def _log_frequency(counts: jax.Array, prior: jax.Array, tied: jax.Array) -> jax.Array:
    return digamma(counts) - digamma(tied @ counts) + jnp.log(tied @ prior / prior.sum())


def _updated(counts: jax.Array, energies: jax.Array, kept: jax.Array, prior: jax.Array, tied: jax.Array) -> jax.Array:
    """The prior's counts, plus each subject's probabilities of the models (Stephan et al. 2009)."""
    return prior + kept @ jax.nn.softmax(energies + _log_frequency(counts, prior, tied))


class _Counts(NamedTuple):
    counts: jax.Array
    change: jax.Array
    iterations: jax.Array


@jax.custom_jvp
def _settled(energies: jax.Array, kept: jax.Array, prior: jax.Array, tied: jax.Array) -> jax.Array:
    """The fixed point of `_updated`."""

    def update(last: _Counts) -> _Counts:
        counts = _updated(last.counts, energies, kept, prior, tied)
        return _Counts(counts, jnp.max(jnp.abs(counts - last.counts)), last.iterations + 1)

    def goes_on(last: _Counts) -> jax.Array:
        return (last.change > tolerance) & (last.iterations < _MAX_ITERATIONS)

    tolerance = len(kept) * max(1e-12, 4 * float(jnp.finfo(prior.dtype).eps))
    return jax.lax.while_loop(goes_on, update, _Counts(prior, jnp.array(jnp.inf, prior.dtype), jnp.int32(0))).counts


@_settled.defjvp
def _settled_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    with own_settings():
        counts = _settled(*primals)
        response = jax.jacfwd(lambda counts: counts - _updated(counts, *primals))(counts)
        by_inputs = jax.jvp(functools.partial(_updated, counts), primals, tangents)[1]
        return counts, blocks.invert(response.T @ response)[0] @ (by_inputs @ response)


def variational_counts(
    energies: jax.Array, kept: jax.Array, prior: jax.Array, tied: jax.Array
) -> tuple[jax.Array, ...]:
    """The posterior counts, each subject's attribution, and the free energy."""
    counts = _settled(energies, kept.astype(prior.dtype), prior, tied)

    def log_beta(x: jax.Array) -> jax.Array:
        return jnp.sum(gammaln(x) - gammaln(tied @ x) / tied.sum(axis=1))

    divergence = log_beta(prior) - log_beta(counts) + (counts - prior) @ (digamma(counts) - digamma(tied @ counts))
    joint = energies + _log_frequency(counts, prior, tied)
    return counts, jax.nn.softmax(joint), jnp.sum(jax.nn.logsumexp(joint, axis=1), where=kept) - divergence


def of_dirichlet(counts: jax.Array, attribution: jax.Array, units: jax.Array, rivals: jax.Array) -> Answer:
    own, total = counts @ units, counts.sum()
    frequency = own / total
    sd = jnp.sqrt(frequency * (1 - frequency) / (total + 1))
    return Answer(frequency, sd, _exceedance(own, rivals), (attribution @ units).T)


def _exceedance(counts: jax.Array, rivals: jax.Array) -> jax.Array:
    """The probability that each Gamma variable is the largest of its rivals, by quadrature over the log of that."""
    most = jnp.max(rivals * counts, axis=1)
    low = jnp.maximum(jnp.log(most) - 7 / jnp.sqrt(most) - 20 / most, -15)
    high = jnp.log(most + 8 * jnp.sqrt(most) + 25)
    level = low + (high - low) * np.linspace(0, 1, _NODES, dtype=counts.dtype)[:, None]
    gap = level - jnp.log(counts)
    log_density = -log_gamma_excess(counts) - counts * (jnp.expm1(gap) - gap)
    below = jax.lax.igamma(*jnp.broadcast_arrays(counts, jnp.exp(level)))
    log_below = jnp.log(jnp.maximum(below, jnp.finfo(counts.dtype).tiny))
    shares = jnp.sum(jnp.exp(log_density + log_below @ rivals - log_below), axis=0)
    return shares / (rivals @ shares)
