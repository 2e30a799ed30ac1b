"""What a likelihood is: a density of y for each eta, the flattened output of g. h is the vector of what it learns."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import Condition, check_broadcasts, finite
from sparsevl_jax._core.settings import Settings

Pair = tuple[jax.Array, jax.Array]
_SLACK = 1e-6  # by which rounding may take a probability out of its range


class StatedLikelihood(Settings):
    """As the user gives it: which data it takes, and binding it to them. NaN in y always means not observed."""

    by_row: ClassVar[tuple[str, ...]] = ()  # the settings that broadcast to y

    def data_conditions(self, y: Any) -> Iterator[Condition]:
        for name in self.by_row:
            if (value := getattr(self, name)) is not None:
                check_broadcasts(value, name, y.shape, "y")
                yield or_missing(y, value == value), f"{name} must not be NaN where y is observed"
        yield or_missing(y, finite(y)), "y must be finite, or NaN where not observed"

    def output_conditions(self, y: Any, shape: tuple[int, ...]) -> Iterator[Condition]:
        if y.shape != shape:
            raise ValueError(f"y has shape {y.shape}, but g returns shape {shape}")
        yield from ()

    def is_observed(self, y: Any) -> Any:
        return y == y

    def copies(self, y: Any) -> Any:
        """How many observations each element of y counts as."""
        return self.is_observed(y)

    @property
    def link(self) -> Callable[[jax.Array], jax.Array] | None:
        """What turns g's output into eta, if anything must."""
        return None

    def prepared(self, y: Any, dtype: Any) -> Self:
        """With whatever must be known of y before the fit is traced."""
        return self

    def bound(self, y: jax.Array, shape: tuple[int, ...], interpolating: Any) -> Self:
        """With its data. `shape` is that of g's output, and `interpolating` says that g could fit every observation."""
        settings, observed = jax.tree.map(lambda value: jnp.asarray(value, y.dtype), self), self.is_observed(y)
        given = (name for name in self.by_row if getattr(self, name) is not None)
        spread = {name: jnp.where(y == y, getattr(settings, name), 1).ravel() for name in given}
        return settings._replace(y=jnp.where(observed, y, 0).ravel(), observed=observed.ravel(), **spread)


class LikelihoodDensity(StatedLikelihood):
    """Once bound."""

    # With one element for each of eta:
    y: Any  # 0 where not observed
    observed: Any

    has_curvature: bool = True  # its log density is not linear in eta
    is_discrete: ClassVar[bool] = False  # y holds whole numbers
    is_log_density: ClassVar[bool] = False  # eta is the log density itself, and the model reads y
    is_users: ClassVar[bool] = False  # the formula is not ours, and may lose its digits

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        """One for each row, along the last axis."""
        raise NotImplementedError

    def log_density(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        """The data part of Eq. 9."""
        return jnp.sum(self.log_densities(self.where_observed(eta), h), where=self.observed)

    @property
    def learned_size(self) -> int:
        return 0

    def log_prior(self, h: jax.Array) -> Any:
        return 0.0

    def where_observed(self, eta: jax.Array) -> jax.Array:
        """g may return NaN where nothing was observed."""
        return jnp.where(self.observed, eta, 0)

    @property
    def count(self) -> jax.Array:
        return jnp.sum(self.observed, dtype=self.y.dtype)

    @property
    def row_copies(self) -> Any:
        return 1

    def couples_rows(self, eta: jax.Array) -> jax.Array | None:
        """Whether the density of one row depends on the eta of another; None if that cannot be."""
        return None


def or_missing(y: Any, acceptable: Any) -> Any:
    return acceptable | (y != y)


def or_unknown(setting: Any, acceptable: Any) -> Any:
    """An array of settings may hold NaN, for the rows that are not observed."""
    return or_missing(setting, acceptable) if np.ndim(setting) else acceptable


def positive_setting(setting: Any, name: str) -> Condition:
    return or_unknown(setting, finite(setting) & (setting > 0)), f"{name} must be finite and above 0"


def is_count(value: Any) -> Any:
    return finite(value) & (value >= 0) & (value == value.round())


def safe_log(probability: jax.Array) -> jax.Array:
    """NaN for what is no probability, and finite at 0, where a saturated g has lost its digits."""
    valid = (probability >= -_SLACK) & (probability <= 1 + _SLACK)
    return jnp.where(valid, jnp.log(jnp.maximum(probability, jnp.finfo(probability.dtype).tiny ** 0.25)), jnp.nan)
