"""What the samplers and a population ask of a prior."""

from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp

from sparsevl_jax.priors.protocols.definition import Coordinates, Learning

if TYPE_CHECKING:
    from sparsevl_jax.priors.base import Prior


class Sampled(Learning):
    def for_sampling(self) -> "Prior":
        """The same distribution of w, from a map that makes only one."""
        return cast("Prior", self)

    def log_prior(self, h: jax.Array) -> Any:
        """The density of the h that `at_mode` takes."""
        return 0.0


class InPopulation(Coordinates):
    def as_slab(self) -> tuple["Prior", jax.Array | None]:
        """A prior without a spike, and the share of weights that have it; None if that is learned."""
        return cast("Prior", self), jnp.ones_like(self.native_mean)
