"""Gaussian noise, bound to its data, that is independent from row to row."""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods.noise import Noise
from sparsevl_jax.likelihoods.protocols.definition import Pair
from sparsevl_jax.likelihoods.protocols.least_squares import Fit, scale_rows
from sparsevl_jax.numerics.special import LOG_2PI

_OUTLIER_LEVEL = 0.003


class WhiteNoise(Noise):
    has_row_sites, is_least_squares = False, True

    def log_density(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        normaliser = self.count * (jnp.sum(h[: self.learns_precision]) - LOG_2PI) + self.log_weight_sum
        return (normaliser - jnp.sum(self._residual(eta, h) ** 2)) / 2

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> Pair:
        return scale_rows(self._root(h), jacobian), self._residual(eta, h)

    def squared_size(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        in_sds = self._root(h) * self.where_observed(eta)
        return in_sds @ in_sds + len(eta)

    def diagnostics(self, eta: jax.Array, h: jax.Array) -> dict[str, jax.Array]:
        """An outlier is judged against the other residuals, at a level that allows for their number."""
        squares, freedom = self._residual(eta, h) ** 2, jnp.maximum(self.count - 2, 1)
        ratio = squares / jnp.maximum(squares.sum() - squares, jnp.finfo(eta.dtype).tiny)
        deviate = jnp.sqrt((freedom - 0.5) * jnp.log1p(ratio))  # Student's t as a normal deviate
        outlying = (jax.lax.erfc(deviate * 0.5**0.5) * self.count < _OUTLIER_LEVEL) & (squares > 4)
        return super().diagnostics(eta, h) | {"outliers": jnp.sum(outlying, dtype=jnp.int32)}

    @property
    def is_white_noise(self) -> bool:
        return True

    def with_rows(self, y: jax.Array) -> "WhiteNoise":
        """The same likelihood over a rotation of its weighted rows."""
        return self._replace(
            y=y, weights=jnp.ones_like(y), root_weights=jnp.ones_like(y), observed=jnp.ones(y.shape, bool)
        )

    def learn(self, h: jax.Array, fit: Fit, reserve: float, plain: bool) -> tuple[jax.Array, Any]:
        if not self.learns_precision:
            return h, 0.0
        return self._updated(h, jnp.sum(fit.residual**2), jnp.sum(fit.leverage), reserve, plain), 0.0

    @property
    def noise_conjugate(self) -> jax.Array | None:
        """Given the parameters, a learned λ is Gamma(shape, rate + ½‖r‖²): that shape and rate."""
        return self.precision_prior + jnp.stack([self.count / 2, 0]) if self.learned_size else None
