"""Weighing draws that were made under EP's stand-in by the true likelihood, to see whether that changes them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.methods.gibbs.by_ep import ByEP
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.methods.sampled import moments
from sparsevl_jax.numerics.blocks import invert
from sparsevl_jax.numerics.bridge import Evidence
from sparsevl_jax.numerics.special import LOG_2PI, divide_or_zero

_NEWTON_STEPS = 4  # on the noise; one alone stops short of its mode, which adds error to the evidence
_BATCH = 64
_LEAST_EFFECTIVE = 0.2  # the share of the draws' effective number that the correction must leave
# Beyond two Monte-Carlo errors: of an inclusion; of a mean in SDs, and of an SD as a share.
_INCLUSION_CHANGE, _MOMENT_CHANGE = 0.1, 0.15


class Correction(NamedTuple):
    evidence: Evidence  # what it adds to that of the stand-in
    effective_draws: jax.Array
    agrees: jax.Array


def _log_likelihood(problem: Problem, noise: jax.Array, w: jax.Array) -> jax.Array:
    """What the likelihoods learn is integrated out by Laplace's method, from `noise`."""
    eta, data = problem.model(w), problem.data
    if not len(noise):
        return data.log_likelihood(eta, noise)

    def log_joint(h: jax.Array) -> jax.Array:
        return data.log_likelihood(eta, h) + sum(data.each(lambda term, h: term.log_prior(h), h))

    def step(h: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        hessian, slope = jax.jacfwd(lambda h: (jax.jacfwd(log_joint)(h),) * 2, has_aux=True)(h)
        inverse, log_det = invert(-hessian)
        return h + jnp.clip(inverse @ slope, -1, 1), log_joint(h) + (len(h) * LOG_2PI - log_det) / 2

    return jax.lax.scan(step, noise, length=_NEWTON_STEPS)[1][-1]


def _of_sites(by_ep: ByEP) -> jax.Array:
    """The log evidence that priors with a density have beyond their sites. NaN if such a prior learns anything."""
    (precision, shift), posterior = by_ep.sites, by_ep.posterior
    root, score = posterior.cavity
    of_site = (
        -((score - root * shift / precision) ** 2 / (1 + root**2 / precision) + jnp.log1p(root**2 / precision)) / 2
    )
    total = jnp.zeros_like(root[0])
    for (prior, at), tilted in zip(posterior.space, posterior.moments, strict=True):
        if prior.has_density and tilted is not None:
            total += jnp.nan if prior.learned_size else jnp.sum(tilted.log_normaliser - of_site[at])
    return total


def of(problem: Problem, by_ep: ByEP, weights: jax.Array, x: jax.Array) -> Correction:
    """x has a row of site coordinates for each of the normalised weights."""

    def log_ratio(x: jax.Array) -> jax.Array:
        true = _log_likelihood(problem, by_ep.posterior.noise, by_ep.coordinates.params(x))
        return true + jnp.sum(by_ep.stand_in.residual_at(x) ** 2) / 2

    logs = (
        jnp.log(weights)
        + jax.lax.map(log_ratio, jnp.resize(x, (len(x) + -len(x) % _BATCH, x.shape[1])), batch_size=_BATCH)[: len(x)]
    )
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
    corrected, (mean, sd) = jax.nn.softmax(logs), moments(weights, x)
    change, standardised = corrected - weights, divide_or_zero(x - mean, sd)

    def stays(values: jax.Array, allowed: float) -> jax.Array:
        error = jnp.sqrt(change**2 @ (values - corrected @ values) ** 2)
        return jnp.all(jnp.abs(change @ values) <= allowed + 2 * error)

    agrees = (weights @ weights >= _LEAST_EFFECTIVE * corrected @ corrected) & stays(
        (x != 0).astype(x.dtype), _INCLUSION_CHANGE
    )
    agrees &= stays(standardised, _MOMENT_CHANGE) & stays(standardised**2 / 2, _MOMENT_CHANGE)
    evidence = Evidence(jax.nn.logsumexp(logs) + _of_sites(by_ep), jnp.linalg.norm(change))
    return Correction(evidence, 1 / (corrected @ corrected), agrees)
