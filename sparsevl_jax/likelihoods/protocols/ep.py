"""What EP asks of a likelihood."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods import tilted
from sparsevl_jax.likelihoods.protocols.least_squares import LeastSquares


class SitedLikelihood(LeastSquares):
    # Whether a Gaussian site stands in for each row. If not, EP uses the least-squares form at its mean.
    has_row_sites: ClassVar[bool] = True
    knows_typical_eta: ClassVar[bool] = True  # if not, EP starts from Laplace's fit

    def typical_eta(self) -> jax.Array:
        """Near where each row's density peaks, and finite."""
        return jnp.zeros_like(self.y)

    def first_expansion(self, fitted: jax.Array) -> jax.Array:
        """The eta around which the first sites expand the density."""
        return self.typical_eta() if self.knows_typical_eta else self.where_observed(fitted)

    def tilted_rows(self, h: jax.Array, mean: jax.Array, sd: jax.Array, reserve: float) -> tilted.TiltedRows:
        """Each row's density times the cavity N(mean, sd²)."""
        return tilted.by_quadrature(self, h, mean, sd)

    def least_site_precision(self, score: jax.Array, sd: jax.Array) -> Any:
        """A row's variance is read off its leverage, which a vanishing site would drown in rounding."""
        least = jnp.finfo(score.dtype).eps ** 0.5
        # A density that is not concave calls for negative sites, and has units of its own.
        return least if self.is_concave else jnp.clip((score * sd / 10) ** 2, least, 0.01) / sd**2
