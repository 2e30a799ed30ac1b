"""What the tests against zero (Eq. 11) ask of a prior."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics.special import divide_or_zero
from sparsevl_jax.priors.protocols.definition import PriorDensity


class AtZero(PriorDensity):
    can_be_zero: bool = True
    one_sided: ClassVar[bool] = False  # zero is the lower end of its range

    @property
    def has_spike(self) -> bool:
        """Whether it, or one of its families, has a point mass at zero."""
        return False

    @property
    def has_odds_of_zero(self) -> bool:
        """Eq. 11 needs the prior density of each element alone."""
        return self.is_proper and not self.is_joint

    def is_testable(self) -> jax.Array:
        """False where the prior alone settles whether an element is zero."""
        return ~self.is_fixed() & self.can_be_zero

    def standardised_zero(self) -> jax.Array:
        """Where each element is zero, in its own prior SDs."""
        zero = jnp.zeros_like(self.native_mean)
        return divide_or_zero(self.to_native(zero) - self.native_mean, self.native_sd) if self.can_be_zero else zero

    def log_density_at_zero(self) -> jax.Array:
        """Of each element's z, with ½ ln 2π added."""
        return -(self.standardised_zero() ** 2) / 2

    def toward_zero(self, z: jax.Array) -> jax.Array:
        """Where a Gaussian posterior around z takes each element to be zero."""
        return self.standardised_zero()
