"""What variational Laplace asks of a prior."""

from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics import quadrature
from sparsevl_jax.priors.protocols.definition import Coordinates, LearningPrior, Pair

if TYPE_CHECKING:
    from sparsevl_jax.priors.base import Prior


class Searched(Coordinates):
    """For the search for the mode."""

    sticks_at_zero: ClassVar[bool] = False  # the map is flat there, so that no gradient step leaves it

    def map_curvature(self, theta: jax.Array, gradient: jax.Array) -> jax.Array:
        """The diagonal of the Hessian of gradient · w in theta."""
        return gradient * jax.jvp(self.slope, (theta,), (jnp.ones_like(theta),))[1]

    def local_power(self, z: jax.Array, slope: jax.Array, w: jax.Array) -> jax.Array:
        """The k of w ∝ zᵏ near here, for a step that should move w in a straight line; otherwise 1."""
        return jnp.ones_like(z)

    def relaxed(self, where: Any = True) -> "Prior":
        """A like prior that does not stick at zero, to find a start. With a traced `where` the structure must stay."""
        return cast("Prior", self)

    def escaping(self, gradient: jax.Array) -> jax.Array:
        """For an element at zero, whether the log likelihood's `gradient` makes that no optimum."""
        return jnp.zeros(gradient.shape, bool)

    def released(self, gradient: jax.Array, information: jax.Array) -> jax.Array:
        """The z to which each element would move from zero alone, under this gradient and curvature."""
        return jnp.zeros_like(gradient)


class AtMode(LearningPrior):
    """For what is learned there, and for what is reported of a Gaussian around it."""

    def at_mode(self, h: jax.Array) -> Self:
        """The prior that `h` gives under Laplace."""
        return self

    def learn_at_mode(self, h: jax.Array, w: jax.Array, explained: jax.Array) -> Pair:
        """A step of `h` up the free energy, and the Occam penalty. `explained` is the data's share in each."""
        raise NotImplementedError

    def hyperparameters(self) -> dict[str, jax.Array]:
        """What `at_mode` has learned, by name."""
        return {}

    def moments(self, mean: jax.Array, sd: jax.Array) -> Pair:
        """Mean and SD of the parameter whose native one is N(mean, sd²)."""
        return quadrature.gaussian_moments(self.to_params, mean, sd)

    def bounds(self, native: Pair, moments: Pair, deviates: jax.Array) -> jax.Array:
        """Of an interval, from the mean and SD of a Gaussian native parameter, or else from the `moments` of w."""
        return self.to_params(native[0] + deviates[:, None] * native[1])

    def log_copies(self, z: jax.Array, variance: jax.Array) -> Any:
        """The posterior's mass over that of a Gaussian on one of its modes, if the map makes several."""
        return 0.0
