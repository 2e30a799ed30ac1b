"""The logit-normal prior."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition, as_numbers, finite
from sparsevl_jax.numerics.special import between, logit_between
from sparsevl_jax.priors.base import Affine, Prior
from sparsevl_jax.priors.protocols.definition import Shape


class BoundedPrior(Prior, saved_as="bounded"):
    """A parameter between two bounds: the logit of (w - low) / (high - low) is Gaussian.

    Args:
        shape: that of the parameter; a scalar by default. The other settings may be arrays that broadcast to it.
        low, high: the bounds.
        median: by default the middle.
        logit_scale: the SD of that logit. The default is nearly uniform.

    Examples:
        >>> svl.BoundedPrior(high=10.0, median=2.0)
        BoundedPrior(shape=(), low=0, high=10, median=2, logit_scale=1.5)
    """

    low: Any
    high: Any
    median: Any = None
    logit_scale: Any
    origin: Any = None  # of EP's coordinate: the point of the range that is nearest to zero; None stands for `low`

    def __init__(
        self,
        shape: Shape = (),
        *,
        low: ArrayLike = 0.0,
        high: ArrayLike = 1.0,
        median: ArrayLike | None = None,
        logit_scale: ArrayLike = 1.5,
    ) -> None:
        given = {"low": low, "high": high, **({} if median is None else {"median": median}), "logit_scale": logit_scale}
        self._store_broadcastable(shape, **{name: as_numbers(value, name) for name, value in given.items()})

    def conditions(self) -> Iterator[Condition]:
        yield finite(self.low) & finite(self.high), "low and high must be finite; for one bound use PositivePrior"
        yield self.low < self.high, "low must be below high"
        if self.median is not None:
            yield (self.median > self.low) & (self.median < self.high), "median must lie between low and high"
        yield finite(self.logit_scale) & (self.logit_scale >= 0), "logit_scale must be finite and at least 0"

    def start_conditions(self, value: Any, name: str) -> Iterator[Condition]:
        yield (value > self.low) & (value < self.high), f"{name} must lie between low and high for a BoundedPrior"

    def flat(self, dtype: Any) -> Self:
        low, high, sd = (self._spread(value, dtype) for value in (self.low, self.high, self.logit_scale))
        origin = jnp.where(low >= 0, low, jnp.minimum(high, 0))
        flat = self._of(shape=self.shape, low=low, high=high, origin=origin, native_mean=0 * low, native_sd=sd)
        return (
            flat if self.median is None else flat._replace(native_mean=flat.to_native(self._spread(self.median, dtype)))
        )

    def to_params(self, theta: jax.Array) -> jax.Array:
        return between(theta, self.low, self.high)

    def to_native(self, w: jax.Array) -> jax.Array:
        return logit_between(w, self.low, self.high)

    def _holds_zero(self) -> jax.Array:
        return (self.low < 0) & (self.high > 0)

    def is_testable(self) -> jax.Array:
        return super().is_testable() & self._holds_zero()

    def standardised_zero(self) -> jax.Array:
        return self.standardise(jnp.where(self._holds_zero(), 0, (self.low + self.high) / 2))

    def site_coordinates(self) -> Prior:
        fixed = self.is_fixed()
        origin = jnp.where(fixed, self.to_params(self.native_mean), self._origin)
        return Affine.of(self.shape, origin, jnp.where(fixed, 0, self.high - self.low))

    @property
    def _origin(self) -> jax.Array:
        return self.low if self.origin is None else self.origin

    def to_site(self, z: jax.Array) -> jax.Array:
        gap = between(self.native_mean + self.colour(z), self.low - self._origin, self.high - self._origin)
        return jnp.where(self.is_fixed(), z, gap / (self.high - self.low))
