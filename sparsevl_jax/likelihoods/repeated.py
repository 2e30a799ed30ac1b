"""Rows that count as several observations, or as part of one: scikit-learn's `sample_weight`."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods.binomial import Bernoulli
from sparsevl_jax.likelihoods.gaussian import GaussianNoise
from sparsevl_jax.likelihoods.noise import Noise
from sparsevl_jax.likelihoods.protocols.definition import Pair
from sparsevl_jax.likelihoods.student import StudentT


class _RepeatedRows(Noise):
    """`weights` are the numbers of repeats."""

    def copies(self, y: Any) -> Any:
        return self.is_observed(y) * self.weights

    @property
    def row_copies(self) -> Any:
        return jnp.where(self.observed, self.weights, 1)

    def bound(self, y: jax.Array, shape: tuple[int, ...], interpolating: Any) -> Self:
        flat = super().bound(y, shape, interpolating)
        return flat._replace(log_weight_sum=jnp.zeros_like(flat.rows))


class RepeatedNoise(_RepeatedRows, GaussianNoise):
    def fitted(self, h: jax.Array, weights: jax.Array) -> Any:
        return GaussianNoise().fitted(h, weights)


class SummarisedNoise(GaussianNoise):
    """Learned noise on a few rows that stand for more: so many degrees of `freedom`, and the misfit `left_out`."""

    freedom: Any

    def __init__(self, freedom: jax.Array, left_out: jax.Array) -> None:
        least = jnp.finfo(freedom.dtype).eps
        prior = jnp.stack([least, jnp.maximum(left_out / 2, least)])
        self._store(sd=None, weights=None, precision_prior=prior, freedom=freedom)

    def copies(self, y: Any) -> Any:
        return self.is_observed(y) * self.freedom / y.size

    def fitted(self, h: jax.Array, weights: jax.Array) -> Any:
        return GaussianNoise().fitted(h, weights)


class RepeatedStudentT(_RepeatedRows, StudentT):
    def __init__(self, weights: Any) -> None:
        self._store(**vars(StudentT()), weights=weights)

    def fitted(self, h: jax.Array, weights: jax.Array) -> Any:
        return StudentT().fitted(h, weights)


class RepeatedBernoulli(Bernoulli):
    repeats: Any

    by_row = ("repeats",)

    def __init__(self, repeats: Any) -> None:
        self._store(repeats=repeats)

    def copies(self, y: Any) -> Any:
        return self.is_observed(y) * self.repeats

    @property
    def count(self) -> jax.Array:
        return jnp.sum(self.repeats, where=self.observed)

    @property
    def row_copies(self) -> Any:
        return self.repeats

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return self.repeats * super().log_densities(eta, h)

    def score_and_information(self, eta: jax.Array, h: jax.Array) -> Pair:
        score, information = super().score_and_information(eta, h)
        return self.repeats * score, self.repeats * information

    def fitted(self, h: jax.Array, weights: jax.Array) -> Any:
        return Bernoulli()
