"""Counts that vary more than Poisson's. h is the log of a learned dispersion."""

import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition, as_setting
from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.poisson import Poisson
from sparsevl_jax.likelihoods.protocols.definition import Pair, is_count, or_missing, positive_setting
from sparsevl_jax.numerics.densities import log_negative_binomial


class NegativeBinomial(Poisson, saved_as="negative binomial"):
    """y holds counts that vary more than Poisson's, and g returns the log of their mean μ.

    Args:
        dispersion: their variance is μ + dispersion · μ². It is learned if `None`.

    Examples:
        >>> model, prior = svl.Linear(np.ones((4, 1))), svl.GaussianPrior(1, scale=10.0)
        >>> post = svl.fit(model, [2, 15, 4, 9], prior, likelihood=svl.NegativeBinomial(0.5))
        >>> print(f"{post.estimate[0]:.1f}")
        2.0
    """

    dispersion: Any

    by_row = ("dispersion",)
    can_be_filtered = False  # the filter has no information on its dispersion

    def __init__(self, dispersion: ArrayLike | None = None) -> None:
        self._store(dispersion=None if dispersion is None else as_setting(dispersion, "dispersion"))

    def conditions(self) -> Iterator[Condition]:
        if self.dispersion is not None:
            yield positive_setting(self.dispersion, "dispersion")

    def data_conditions(self, y: Any) -> Iterator[Condition]:
        yield from Likelihood.data_conditions(self, y)
        yield or_missing(y, is_count(y)), "y must be whole numbers of at least 0 under NegativeBinomial"

    def _log_dispersion(self, h: jax.Array) -> jax.Array:
        return h[0] if self.dispersion is None else jnp.log(self.dispersion)

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return log_negative_binomial(self.y, eta, -self._log_dispersion(h))

    def score_and_information(self, eta: jax.Array, h: jax.Array) -> Pair:
        log_dispersion = self._log_dispersion(h)
        size, extra, plain = jnp.exp(-log_dispersion), *(jax.nn.sigmoid(s * (eta + log_dispersion)) for s in (1, -1))
        return self.y * plain - size * extra, (self.y + size) * extra * plain

    @property
    def learned_size(self) -> int:
        return int(self.dispersion is None)

    def log_prior(self, h: jax.Array) -> Any:
        """r / (1 + r) is uniform, with r the root of the dispersion: the rates' relative SD."""
        return math.log(0.5) - 2 * jnp.logaddexp(h[0] / 4, -h[0] / 4) if self.learned_size else 0.0

    def learned_variance(self) -> jax.Array:
        return super().learned_variance() + 0.3

    def draw(self, key: jax.Array, eta: jax.Array, givens: dict[str, jax.Array]) -> jax.Array:
        if "dispersion" not in givens:
            raise ValueError("a dispersion that is learned cannot be simulated; give NegativeBinomial(dispersion=...)")
        keys, dispersion = jax.random.split(key), givens["dispersion"]
        factor = jax.random.loggamma(keys[0], 1 / dispersion, dtype=eta.dtype) + jnp.log(dispersion)
        return super().draw(keys[1], eta + factor, {})

    def fitted(self, h: jax.Array, weights: jax.Array) -> Self:
        return self._replace(dispersion=weights @ jnp.exp(h[:, 0])) if self.learned_size else self

    def unfitted(self) -> tuple[Self, list[jax.Array]]:
        return self._replace(dispersion=None), [jnp.log(self.dispersion)]

    def hyperparameters(self) -> dict[str, jax.Array]:
        return {"dispersion": self.dispersion}
