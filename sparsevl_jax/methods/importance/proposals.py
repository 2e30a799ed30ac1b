"""The proposal: a Student t with the posterior's moments, and three more where that one has fallen short."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from sparsevl_jax._core.execution import on_xla
from sparsevl_jax._core.tree import concatenate, stack, take
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.numerics.special import weighted_mean

_DEGREES = 4  # of freedom, as lighter tails underrate SDs; `standard_draws` relies on it
# Without these, a thin tail gets a draw so seldom that the SDs come out too small.
_HELPERS = 3
_FLATTENING = 0.7  # each try takes this power of the weights; unflattened, a few draws would decide the next proposal


def standard_draws(seed: int, number: Any, like: jax.Array) -> jax.Array:
    """Of a spherical t, in the shape of `like`. Each `number` gives others."""
    return _standard_draws(np.uint32(seed % 2**32), jnp.int32(number), like)


@on_xla
def _standard_draws(seed: jax.Array, number: jax.Array, like: jax.Array) -> jax.Array:
    key, (count, size) = jax.random.fold_in(jax.random.key(seed), number), like.shape
    normal = jax.random.normal(key, (count, size + _DEGREES), like.dtype)
    return normal[:, :size] * jax.lax.rsqrt(jnp.mean(normal[:, size:] ** 2, axis=1, keepdims=True))


def log_student(squared_distance: jax.Array, size: Any) -> jax.Array:
    half = (_DEGREES + jnp.asarray(size, squared_distance.dtype)) / 2
    constant = gammaln(half) - math.lgamma(_DEGREES / 2) - (half - _DEGREES / 2) * math.log(_DEGREES * math.pi)
    return constant - half * jnp.log1p(squared_distance / _DEGREES)


class Student(NamedTuple):
    centre: jax.Array
    root: jax.Array  # of the scale matrix, lower triangular
    whitener: jax.Array  # its inverse, transposed

    @classmethod
    def of(cls, centre: jax.Array, scale: jax.Array) -> "Student":
        whitener = inverse_cholesky(scale)
        return cls(centre, jnp.tril(scale @ whitener), whitener)

    @property
    def log_det(self) -> jax.Array:
        return jnp.sum(jnp.log(self.root.diagonal()))

    def placed(self, standard: jax.Array) -> jax.Array:
        return self.centre + standard @ self.root.T

    def standardised(self, x: jax.Array) -> jax.Array:
        return (x - self.centre) @ self.whitener

    def log_density(self, x: jax.Array) -> jax.Array:
        return log_student(jnp.sum(self.standardised(x) ** 2, axis=1), x.shape[1]) - self.log_det

    def adapted(self, x: jax.Array, log_weights: jax.Array, per_dimension: int = 10) -> "Student":
        """The weighted moments. While few draws carry the weight, it is flattened, and this one keeps a say."""
        size, powers = x.shape[1], _FLATTENING ** jnp.arange(12, dtype=x.dtype)[:, None]
        candidates = jax.nn.softmax(powers * log_weights, axis=1)
        enough = 1 / jnp.sum(candidates**2, axis=1) >= min(per_dimension * size + 20, len(x) / 5)
        weights = candidates[jnp.argmax(enough | (np.arange(12) == 11))]
        centre, kept = weighted_mean(weights, x), size / (size + 1 / (weights @ weights))
        spread = (weights * (x - centre).T) @ (x - centre)
        return Student.of(centre, (1 - kept) * spread + kept * self.root @ self.root.T)


def _helper(main: Student, x: jax.Array, log_shortfall: jax.Array) -> Student:
    """It serves a small part of the posterior, and so may rest on fewer draws."""
    return main.adapted(x, log_shortfall, per_dimension=5)


class Mixture(NamedTuple):
    main: Student  # makes half the draws
    helpers: Student  # stacked, the newest first

    @classmethod
    def of(cls, main: Student) -> "Mixture":
        return cls(main, stack([main] * _HELPERS))

    def _members(self, pairs: int) -> list[tuple[Student, slice]]:
        """Each with its part of so many pairs of draws."""
        members = [self.main, *(take(self.helpers, k) for k in range(_HELPERS))]
        edges = [0, *(pairs * (_HELPERS + k) // (2 * _HELPERS) for k in range(_HELPERS + 1))]
        return list(zip(members, map(slice, edges, edges[1:]), strict=True))

    def draws(self, standard: jax.Array) -> jax.Array:
        """A mirrored pair for each row, which cancels much of the error of a mean."""
        parts = ((member, standard[at]) for member, at in self._members(len(standard)))
        return jnp.vstack([member.placed(jnp.vstack([own, -own])) for member, own in parts])

    def log_density(self, x: jax.Array) -> jax.Array:
        """Of the mixture that makes as many draws as x has rows."""
        pairs = len(x) // 2
        logs = [member.log_density(x) + math.log((at.stop - at.start) / pairs) for member, at in self._members(pairs)]
        return jax.nn.logsumexp(jnp.stack(logs), axis=0)

    def adapted(self, x: jax.Array, log_weights: jax.Array) -> "Mixture":
        """A new helper goes to the draws that add most to the error of a variance, in place of the oldest."""
        main = self.main.adapted(x, log_weights)
        shortfall = 2 * log_weights + jnp.log1p(jnp.max(main.standardised(x) ** 2, axis=1))
        newest = take(_helper(main, x, shortfall), None)
        return Mixture(main, concatenate([newest, take(self.helpers, slice(-1))]))
