"""The log-normal prior."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition, as_numbers, finite
from sparsevl_jax._core.tree import take
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.priors.base import Affine, Prior
from sparsevl_jax.priors.protocols.definition import Pair, Shape
from sparsevl_jax.priors.tilted import Cavity, Moments


class PositivePrior(Prior, saved_as="positive"):
    """A log-normal parameter: log w ~ N(log median, log_scale²).

    Args:
        shape: that of the parameter; a scalar by default. The other settings may be arrays that broadcast to it.
        median: that of w.
        log_scale: the SD of its log. At 1, w is within a factor of 7 of the median with probability 0.95.

    Examples:
        >>> svl.PositivePrior(median=3.0)
        PositivePrior(shape=(), median=3, log_scale=1)
    """

    median: Any
    log_scale: Any
    power: Any = None  # EP's coordinate is this power of w, and its log at 0; None stands for 1

    can_be_zero, straightens = False, True

    def __init__(self, shape: Shape = (), *, median: ArrayLike = 1.0, log_scale: ArrayLike = 1.0) -> None:
        self._store_broadcastable(
            shape, median=as_numbers(median, "median"), log_scale=as_numbers(log_scale, "log_scale")
        )

    def conditions(self) -> Iterator[Condition]:
        yield finite(self.median) & (self.median > 0), "median must be finite and above 0"
        yield finite(self.log_scale) & (self.log_scale >= 0), "log_scale must be finite and at least 0"

    def start_conditions(self, value: Any, name: str) -> Iterator[Condition]:
        yield value > 0, f"{name} must be above 0 for a PositivePrior"

    def flat(self, dtype: Any) -> Self:
        mean, sd = jnp.log(self._spread(self.median, dtype)), self._spread(self.log_scale, dtype)
        return self._of(shape=self.shape, native_mean=mean, native_sd=sd)

    def to_params(self, theta: jax.Array) -> jax.Array:
        return jnp.exp(theta)

    def to_native(self, w: jax.Array) -> jax.Array:
        return jnp.log(w)

    def moments(self, mean: jax.Array, sd: jax.Array) -> Pair:
        centre = jnp.exp(mean + sd**2 / 2)
        return centre, centre * safe_sqrt(jnp.expm1(sd**2))

    def straightened(self, exponent: jax.Array) -> Self:
        return self._replace(power=jnp.where(self.is_fixed(), 0, exponent))

    def site_coordinates(self) -> Prior:
        if self.power is not None:
            zero = jnp.zeros_like(self.power)
            fields = {"log_median": self.native_mean, "log_scale": self.native_sd, "power": self.power}
            return _Power._of(shape=self.shape, native_mean=zero, native_sd=zero + 1, **fields)
        median = jnp.exp(self.native_mean)
        return Affine.of(self.shape, median * self.is_fixed(), median * ~self.is_fixed())

    def to_site(self, z: jax.Array) -> jax.Array:
        power = self._power(z)
        return jnp.where(power == 0, z, jnp.sign(power) * jnp.exp(power * self.native_sd * z))

    def from_site(self, x: jax.Array) -> jax.Array:
        power = self._power(x)
        exponent = jnp.where(power == 0, 1, power * self.native_sd)
        return jnp.where(power == 0, x, jnp.log(jnp.sign(exponent) * x) / exponent)

    def _power(self, like: jax.Array) -> jax.Array:
        return (~self.is_fixed()).astype(like.dtype) if self.power is None else self.power

    def tilted_summary(self, cavity: Cavity, moments: Moments) -> tuple[Pair, Pair]:
        """A wide marginal has its moments far out in the tail. Those of wᵏ are the evidence of a prior moved by k."""

        def moved_by(k: jax.Array) -> tuple[jax.Array, Pair, Pair]:
            rule = self.tilted_rule(cavity, shift=k * self.native_sd)
            theta = self.native_mean + self.colour(rule.nodes)
            return rule.log_integral + (k * self.native_sd) ** 2 / 2, rule.moments(jnp.exp(theta)), rule.moments(theta)

        logs, *summaries = jax.lax.map(moved_by, jnp.arange(3, dtype=cavity.root.dtype))
        (mean, variance), native = take(summaries, 0)
        first, second = logs[1:] - moments.log_normaliser
        wide, far_mean = native[1] > 0.25, jnp.exp(self.native_mean + first)
        far_variance = far_mean**2 * jnp.expm1(second - 2 * first)
        return (jnp.where(wide, far_mean, mean), jnp.where(wide, far_variance, variance)), native


class _Power(Prior, saved_as="power"):
    """Site coordinates x = ±(w / median)^power, increasing in w; at power 0, the standardised log."""

    log_median: Any
    log_scale: Any
    power: Any

    can_be_zero = False

    def to_params(self, theta: jax.Array) -> jax.Array:
        is_log = self.power == 0
        power, x = jnp.where(is_log, 1, self.power), jnp.where(is_log, 1, theta)
        return jnp.exp(
            self.log_median + jnp.where(is_log, self.log_scale * theta, jnp.log(jnp.sign(power) * x) / power)
        )

    def to_native(self, w: jax.Array) -> jax.Array:
        log_ratio = jnp.log(w) - self.log_median
        standardised = log_ratio / jnp.where(self.log_scale == 0, 1, self.log_scale)
        return jnp.where(self.power == 0, standardised, jnp.sign(self.power) * jnp.exp(self.power * log_ratio))
