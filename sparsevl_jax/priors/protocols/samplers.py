"""What the samplers and a population ask of a prior."""

from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics.special import divide_or_zero
from sparsevl_jax.priors.protocols.definition import Coordinates, Pair
from sparsevl_jax.priors.protocols.laplace import AtMode
from sparsevl_jax.priors.protocols.zero import AtZero

if TYPE_CHECKING:
    from sparsevl_jax.priors.base import Prior


class Sampled(AtZero, AtMode):
    def for_sampling(self) -> "Prior":
        """The same distribution of w, from a map that makes only one."""
        return cast("Prior", self)

    def draw(self, key: jax.Array, dtype: Any) -> jax.Array:
        """One value of the parameter, from the prior as the user has stated it."""
        flat, keys = self.prepared(dtype).flat(dtype), jax.random.split(key)
        if flat.learns_scale:
            raise ValueError(
                f'{type(self).__name__} has scale="learn", whose prior follows the data, so nothing can be drawn '
                "before them; give a number as its scale"
            )
        z = jax.random.normal(keys[0], flat.native_mean.shape, dtype)
        return flat.at_random(keys[1]).params(z).reshape(self.shape)

    def at_random(self, key: jax.Array) -> Any:
        """Once flat: with all that it would learn, but a scale, drawn from its own prior."""
        return self.at_mode(jax.random.normal(key, (self.learned_size,), self.native_mean.dtype))

    def log_prior(self, h: jax.Array) -> Any:
        """The density of the h that `at_mode` takes."""
        return 0.0

    def at_scale_of(self, hyperparameters: dict[str, jax.Array]) -> jax.Array:
        """The h at which `at_mode` gives the scale that another method has reported."""
        return self.native_mean[:0]

    def from_zero(self, z: jax.Array) -> Pair:
        """Rows of draws, measured from where each element is zero; and `log_density_at_zero` in those units."""
        gaps = divide_or_zero(self.colour(z), self.native_sd) - self.standardised_zero()
        return gaps, self.log_density_at_zero()


class InPopulation(Coordinates):
    def as_slab(self) -> tuple["Prior", jax.Array | None]:
        """A prior without a spike, and the share of weights that have it; None if that is learned."""
        return cast("Prior", self), jnp.ones_like(self.native_mean)
