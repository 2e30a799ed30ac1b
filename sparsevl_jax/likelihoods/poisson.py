"""Counts."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax._core.checks import Condition
from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.protocols.definition import Pair, is_count, or_missing
from sparsevl_jax.likelihoods.protocols.least_squares import by_row_with_score
from sparsevl_jax.numerics.counts import poisson
from sparsevl_jax.numerics.densities import log_poisson


class Poisson(Likelihood, saved_as="poisson"):
    """y holds counts, and g returns log rates.

    Examples:
        >>> model, prior = svl.Linear(np.ones((4, 1))), svl.GaussianPrior(1, scale=10.0)
        >>> post = svl.fit(model, [6, 9, 7, 8], prior, likelihood=svl.Poisson())
        >>> print(f"{post.estimate[0]:.1f}")
        2.0
    """

    is_discrete = can_be_filtered = True

    def data_conditions(self, y: Any) -> Iterator[Condition]:
        yield or_missing(y, is_count(y)), "y must be whole numbers of at least 0 under Poisson"

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return log_poisson(self.y, eta)

    def score_and_information(self, eta: jax.Array, h: jax.Array) -> Pair:
        rate = jnp.exp(eta)
        return self.y - rate, rate

    def log_density_by_row(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return super().log_density_by_row(eta, h) if self.learned_size else by_row_with_score(self, eta)

    def expected(self, eta: jax.Array) -> jax.Array:
        return jnp.exp(eta)

    def typical_eta(self) -> jax.Array:
        return jnp.log(self.y + 0.5)

    def draw(self, key: jax.Array, eta: jax.Array, givens: dict[str, jax.Array]) -> jax.Array:
        return poisson(key, jnp.exp(eta))

    def response(self, eta: jax.Array) -> jax.Array:
        return jnp.exp(eta)

    def mean_response(self, mean: jax.Array, sd: jax.Array) -> jax.Array:
        return jnp.exp(mean + sd**2 / 2)
