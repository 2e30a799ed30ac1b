"""The linear model under Gaussian priors: one eigendecomposition, then scalar iterations on the noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.acceleration import Secant
from sparsevl_jax.numerics.eigen import eigh
from sparsevl_jax.numerics.linalg import gram_of

_MAX_ITERATIONS = 200


class Ridge(NamedTuple):
    z: jax.Array
    noise: jax.Array
    free_energy: jax.Array
    exact: jax.Array  # the noise settled, and at least half the digits are left
    converged: jax.Array  # the noise settled, and three digits are left


def applies_to(problem: Problem) -> bool:
    return (
        problem.model.is_linear
        and not problem.working_set
        and problem.data.white_noise is not None
        and problem.space.relaxed().is_gaussian
        and not any(prior.learns_scale for prior in problem.space.priors)
    )


def fit(problem: Problem) -> Ridge:
    """Sparse priors are relaxed to Gaussian ones of the same scale."""
    return problem.in_turn(_fit)(problem)


class Spectrum(NamedTuple):
    """The relaxed problem at unit noise precision, in the eigenvectors of A Aᵀ or, if that is the smaller, of AᵀA."""

    A: jax.Array
    residual: jax.Array  # at the prior mean
    values: jax.Array
    vectors: jax.Array
    projected: jax.Array

    @classmethod
    def of(cls, problem: Problem) -> "Spectrum":
        space, term = problem.space.relaxed(), problem.data.white_noise
        origin, noise = jnp.zeros(space.layout.size, term.y.dtype), jnp.zeros(term.learned_size, term.y.dtype)
        rows, residual = problem.at(space.params(origin), noise)
        A = space.pull_back(rows)
        wide = A.shape[1] >= len(A)
        values, vectors = eigh(gram_of(A.T))  # transposed, so that a square A counts as wide
        return cls(A, residual, jnp.maximum(values, 0), vectors, (residual if wide else residual @ A) @ vectors)

    @property
    def _is_wide(self) -> bool:
        return self.A.shape[1] >= len(self.A)

    def mean(self, precision: jax.Array) -> jax.Array:
        combined = self.vectors @ (precision * self.projected / (1 + precision * self.values))
        return combined @ self.A if self._is_wide else combined

    def misfit(self, precision: jax.Array) -> jax.Array:
        wide = self._is_wide
        left = self.projected / (1 + precision * self.values) if wide else self.residual - self.A @ self.mean(precision)
        return precision * jnp.sum(left**2)

    def log_det(self, precision: jax.Array) -> jax.Array:
        return jnp.sum(jnp.log1p(precision * self.values))

    def condition(self, precision: jax.Array) -> jax.Array:
        return (1 + precision * self.values[-1]) / (1 + precision * self.values[0])

    def keeps_three_digits(self, precision: jax.Array) -> jax.Array:
        return self.condition(precision) * jnp.finfo(self.A.dtype).eps < 1e-3


def _fit(problem: Problem) -> Ridge:
    """With eigenvalues d and noise precision λ, the fit uses Σ λd / (1 + λd) degrees of freedom.

    λ is the fixed point of MacKay's (1992) update, found by the secant method.
    """
    space, data, term, spectrum = problem.space.relaxed(), problem.data, problem.data.white_noise, Spectrum.of(problem)
    eta, eps = problem.model(space.params(jnp.zeros_like(spectrum.A[0]))), float(jnp.finfo(term.y.dtype).eps)

    def shift(noise: jax.Array) -> jax.Array:
        precision, values = jnp.exp(noise), spectrum.values
        unused = (term.count - len(values)) + jnp.sum(1 / (1 + precision * values))  # this way, nothing cancels
        return term.precision_shift(noise, spectrum.misfit(precision), unused)

    def unsettled(state: tuple[jax.Array, Secant, jax.Array]) -> jax.Array:
        _, secant, count = state
        return (count == 0) | (jnp.abs(secant.shift[0]) > max(eps**0.7, 300 * eps)) & (count < _MAX_ITERATIONS)

    def iterate(state: tuple[jax.Array, Secant, jax.Array]) -> tuple[jax.Array, Secant, jax.Array]:
        noise, secant, count = state
        secant = secant.advance(shift(noise), trusted=True)
        return noise + secant.move, secant, count + 1

    noise, count = eta[: term.learned_size], jnp.array(0)
    if term.learned_size:
        noise, _, count = jax.lax.while_loop(unsettled, iterate, (data.first_guess(eta), Secant.start(noise), count))
    precision = jnp.exp(noise.sum())
    z = spectrum.mean(precision)
    energy = data.log_likelihood(problem.model(space.params(z)), noise) - z @ z / 2
    free_energy = energy - spectrum.log_det(precision) / 2 + data.learning_gain(noise)
    settled = (count < _MAX_ITERATIONS) & jnp.isfinite(free_energy)
    exact = settled & (spectrum.condition(precision) < eps**-0.5)
    return Ridge(z, noise, free_energy, exact, settled & spectrum.keeps_three_digits(precision))
