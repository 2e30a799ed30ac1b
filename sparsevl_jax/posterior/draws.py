"""The distribution behind a `Posterior` that a sampler made: weighted draws, on flat vectors."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import record
from sparsevl_jax.models import Model
from sparsevl_jax.posterior.approximation import Marginals
from sparsevl_jax.priors import Space

_BATCH = 256  # of draws through g, or of parameters through a sort


@record
class Draws:
    space: Space
    weights: jax.Array
    z: jax.Array  # a row of standardised parameters for each weight
    marginals: Marginals

    def _deviations(self, values: jax.Array) -> jax.Array:
        return (values - self.weights @ values) * jnp.sqrt(self.weights)[:, None]

    def native_cov(self) -> jax.Array:
        deviations = self._deviations(self.space.native(self.z))
        return deviations.T @ deviations

    def predict(self, model: Model) -> tuple[jax.Array, jax.Array]:
        """The mean and variance of g."""
        w = jnp.where(self.weights[:, None] > 0, self.space.params(self.z), self.marginals.estimate)
        values = jax.lax.map(model, w, batch_size=min(_BATCH, len(w)))
        mean = model(self.marginals.estimate) if model.is_linear else self.weights @ values
        return mean, jnp.sum(self._deviations(values) ** 2, axis=0)

    def interval(self, level: jax.Array, wanted: jax.Array | None = None) -> jax.Array:
        levels, w = jnp.stack([1 - level, 1 + level]) / 2, self.space.params(self.z).T

        def quantiles(values: jax.Array) -> jax.Array:
            ordered, weights = jax.lax.sort((values, self.weights), num_keys=1)
            below = jnp.sum(jnp.cumsum(weights) < levels[:, None], axis=1)
            return ordered[jnp.minimum(below, len(ordered) - 1)]

        w = w if wanted is None else w[wanted]
        return jax.lax.map(quantiles, w, batch_size=min(_BATCH, len(w))).T

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        return self.space.params(jax.random.choice(key, self.z, (count,), p=self.weights))

    def voided(self, failed: jax.Array) -> "Draws":
        return replace(self, z=jnp.where(failed, jnp.nan, self.z), marginals=self.marginals.voided(failed))
