"""The linear model under Gaussian priors: one eigendecomposition, then scalar iterations on the noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._batching import unbatched_on_cpu
from sparsevl_jax.covariance import inner
from sparsevl_jax.methods import noise
from sparsevl_jax.methods.acceleration import Secant
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.models import LinearModel
from sparsevl_jax.observations import learns_noise

_MAX_ITERATIONS = 200


class Ridge(NamedTuple):
    z: jax.Array
    log_precision: jax.Array
    free_energy: jax.Array
    exact: jax.Array  # the noise settled, and at least half the digits are left
    converged: jax.Array  # the noise settled, and three digits are left


def applies_to(problem: Problem) -> bool:
    return (
        isinstance(problem.model, LinearModel)
        and problem.data.only_gaussian_term() is not None
        and not any(block.kind == "positive" or block.learns_scale for block in problem.space.blocks)
    )


def fit(problem: Problem) -> Ridge:
    """Sparse blocks are taken as Gaussian with the same scale."""
    space, data, term = problem.space.without_sparsity(), problem.data, problem.data.only_gaussian_term()
    assert term is not None
    origin, zero = jnp.zeros(space.layout.size, term.y.dtype), jnp.zeros(1, term.y.dtype)
    eta, jacobian = problem.model.linearise(space.params(origin))
    rows, residual = data.least_squares(eta, jacobian, zero)
    A = space.pull_back(rows * space.slope(origin))
    wide = A.shape[1] >= len(A)
    spectrum, vectors = unbatched_on_cpu(lambda gram: jnp.linalg.eigh(gram))(inner(A, A) if wide else inner(A.T, A.T))
    spectrum, eps = jnp.maximum(spectrum, 0), float(jnp.finfo(A.dtype).eps)
    projected = (residual if wide else residual @ A) @ vectors

    def mean(precision: jax.Array) -> jax.Array:
        combined = vectors @ (precision * projected / (1 + precision * spectrum))
        return combined @ A if wide else combined

    def shift(u: jax.Array) -> jax.Array:
        precision = jnp.exp(u)
        left = projected / (1 + precision * spectrum) if wide else residual - A @ mean(precision)
        used = jnp.sum(precision * spectrum / (1 + precision * spectrum))
        return noise.log_precision_shift(term, u, precision * jnp.sum(left**2), used)

    def unsettled(state: tuple[jax.Array, Secant, jax.Array]) -> jax.Array:
        _, secant, count = state
        return (count == 0) | (jnp.abs(secant.shift[0]) > max(eps**0.7, 300 * eps)) & (count < _MAX_ITERATIONS)

    def iterate(state: tuple[jax.Array, Secant, jax.Array]) -> tuple[jax.Array, Secant, jax.Array]:
        u, secant, count = state
        secant = secant.advance(shift(u)[None], trusted=True, limit=noise.WIDE_LIMIT)
        return u + secant.move[0], secant, count + 1

    u, count = zero[0], jnp.array(0)
    if learns_noise(term):
        u, _, count = jax.lax.while_loop(
            unsettled, iterate, (noise.first_guess(data, eta)[0], Secant.start(zero), count)
        )
    z, precision = mean(jnp.exp(u)), jnp.exp(u)
    energy = data.log_likelihood(problem.model(space.params(z)), u[None]) - z @ z / 2
    free_energy = energy - jnp.sum(jnp.log1p(precision * spectrum)) / 2 + noise.evidence_correction(data, u[None])
    condition = (1 + precision * spectrum[-1]) / (1 + precision * spectrum[0])
    settled = (count < _MAX_ITERATIONS) & jnp.isfinite(free_energy)
    return Ridge(z, u[None], free_energy, settled & (condition < eps**-0.5), settled & (condition * eps < 1e-3))
