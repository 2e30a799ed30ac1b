"""The distribution behind a `Posterior` that a sampler made: weighted draws, on flat vectors."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import record
from sparsevl_jax.models import Model
from sparsevl_jax.numerics.special import weighted_mean
from sparsevl_jax.posterior.approximation import Marginals
from sparsevl_jax.priors import Space

CHAINS = 4  # of `Gibbs`, whose draws lie chain by chain
_BATCH = 256  # of draws through g, or of parameters through a sort


@record
class Draws:
    space: Space
    weights: jax.Array
    z: jax.Array  # a row of standardised parameters for each weight
    marginals: Marginals

    def _deviations(self, values: jax.Array) -> jax.Array:
        return (values - weighted_mean(self.weights, values)) * jnp.sqrt(self.weights)[:, None]

    def native_cov(self) -> jax.Array:
        deviations = self._deviations(self.space.native(self.z))
        return deviations.T @ deviations

    @property
    def params(self) -> jax.Array:
        """g may be undefined at a draw without weight."""
        return jnp.where(self.weights[:, None] > 0, self.space.params(self.z), self.marginals.estimate)

    def predict(self, model: Model) -> tuple[jax.Array, jax.Array]:
        """The mean and variance of g."""
        values = outputs_at(model, self.params)
        mean = model(self.marginals.estimate) if model.is_linear else weighted_mean(self.weights, values)
        return mean, jnp.sum(self._deviations(values) ** 2, axis=0)

    def interval(self, level: jax.Array, wanted: jax.Array | None = None) -> jax.Array:
        w = self.space.params(self.z)
        return quantiles(w if wanted is None else w[:, wanted], self.weights, level)

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        return self.space.params(jax.random.choice(key, self.z, (count,), p=self.weights))

    def voided(self, failed: jax.Array) -> "Draws":
        return replace(self, z=jnp.where(failed, jnp.nan, self.z), marginals=self.marginals.voided(failed))


def outputs_at(model: Model, draws: jax.Array) -> jax.Array:
    return jax.lax.map(model, draws, batch_size=min(getattr(model, "at_once", _BATCH), len(draws)))


def quantiles(draws: jax.Array, weights: jax.Array, level: jax.Array) -> jax.Array:
    """The two bounds of each column's central interval."""
    levels = jnp.stack([1 - level, 1 + level]) / 2

    def of_column(values: jax.Array) -> jax.Array:
        ordered, shares = jax.lax.sort((values, weights), num_keys=1)
        below = jnp.sum(jnp.cumsum(shares) < levels[:, None], axis=1)
        return ordered[jnp.minimum(below, len(ordered) - 1)]

    return jax.lax.map(of_column, draws.T, batch_size=min(_BATCH, draws.shape[1])).T
