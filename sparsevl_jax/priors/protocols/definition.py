"""What a prior is: a Gaussian and then a map.

Three coordinates appear throughout the package: the standardised z ~ N(0, I), the native
theta = native_mean + native_sd · z of Eq. 8, and the parameter w = to_params(theta) that g receives.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import Condition, check_broadcasts, check_count
from sparsevl_jax._core.settings import Settings
from sparsevl_jax.numerics.blocks import Groups
from sparsevl_jax.numerics.special import divide_or_zero

Shape = int | Sequence[int]
Pair = tuple[jax.Array, jax.Array]

FLAT = 1e-20  # the precision of z that stands in for none


class Definition(Settings):
    """`shape` is that of the parameter that g receives. The maps are for the result of `flat`, along its last axis."""

    shape: tuple[int, ...]
    native_mean: Any
    native_sd: Any
    correlation_root: Any = None

    is_gaussian: ClassVar[bool] = False  # the map is the identity
    mixes: ClassVar[bool] = False  # an element of w depends on others of theta, and not by way of a `grouping`
    has_density: ClassVar[bool] = True  # it has no point mass
    runs_users_map: ClassVar[bool] = False  # which has been traced in one precision
    is_integrated: ClassVar[bool] = False  # it holds the place of random effects
    is_circular: bool = False  # its elements are angles
    is_a_record: bool = False  # it is only what a posterior has kept of a prior

    def to_params(self, theta: jax.Array) -> jax.Array:
        """Increasing, and element by element, unless a prior overrides all that follows from that."""
        raise NotImplementedError

    def to_native(self, w: jax.Array) -> jax.Array:
        raise NotImplementedError

    @property
    def is_affine(self) -> bool:
        """Whether the map is a straight line, whatever the density."""
        return self.is_gaussian

    @property
    def grouping(self) -> Groups | None:
        """Which elements are zero together. The map of such a prior mixes those of a group."""
        return None

    def start_conditions(self, value: Any, name: str) -> Iterator[Condition]:
        yield from ()

    def prepared(self, dtype: Any) -> Any:
        """With the user's functions traced, if it has any."""
        return self

    def flat(self, dtype: Any) -> Self:
        """This prior with every setting spread over the flattened parameter."""
        spread = jax.tree.map(lambda value: self._spread(value, dtype), self)
        return spread._replace(native_mean=self._spread(0, dtype), native_sd=self._spread(1, dtype))

    def _spread(self, value: Any, dtype: Any) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype), self.shape).ravel()

    def _store_broadcastable(self, shape: Shape, **fields: Any) -> None:
        shape = as_shape(shape)
        for name, value in fields.items():
            check_broadcasts(value, name, shape, "a parameter")
        self._store(shape=shape, **fields)


class Coordinates(Definition):
    """Moving values and derivatives between z, theta and w."""

    def colour(self, z: jax.Array) -> jax.Array:
        """theta - native_mean."""
        return self.native_sd * (z if self.correlation_root is None else z @ self.correlation_root.T)

    def uncolour(self, deviation: jax.Array) -> jax.Array:
        """The least z that `colour` takes there."""
        z = divide_or_zero(deviation, self.native_sd)
        if self.correlation_root is None:
            return z
        return jnp.linalg.lstsq(self.correlation_root, z.T, rcond=jnp.finfo(z.dtype).eps ** 0.4)[0].T

    def params(self, z: jax.Array) -> jax.Array:
        return self.to_params(self.native_mean + self.colour(z))

    def standardise(self, w: jax.Array) -> jax.Array:
        return self.uncolour(self.to_native(w) - self.native_mean)

    def slope(self, theta: jax.Array) -> jax.Array:
        return jax.jvp(self.to_params, (theta,), (jnp.ones_like(theta),))[1]

    def chain(self, by_w: jax.Array, theta: jax.Array, slope: jax.Array) -> jax.Array:
        """Derivatives by w, as derivatives by theta."""
        return by_w * slope

    def pull_back(self, by_theta: jax.Array) -> jax.Array:
        """Derivatives by theta, as derivatives by z."""
        scaled = by_theta * self.native_sd
        return scaled if self.correlation_root is None else scaled @ self.correlation_root

    def is_fixed(self) -> jax.Array:
        return self.native_sd == 0

    def around(self, centres: jax.Array) -> Any:
        """If it is circular, with ranges of one turn around these."""
        return self

    def kept(self, mean: jax.Array, sd: jax.Array) -> Any:
        """What a posterior keeps of the map, which holds no function of the user's. Its theta has these moments."""
        return self


class PriorDensity(Coordinates):
    """Of z. It is standard normal, unless the prior is a distribution with a density of its own."""

    is_standard: ClassVar[bool] = True
    is_joint: ClassVar[bool] = False  # the density is not a product over the elements
    is_proper: bool = True

    def log_density(self, z: jax.Array) -> jax.Array:
        """With ½ ln 2π added for each element, which Eq. 10 would cancel."""
        return -z @ z / 2

    def gradient(self, z: jax.Array) -> jax.Array:
        """Of that."""
        return -z

    def curvature(self, z: jax.Array) -> Any:
        """Its second derivatives, negated. Those of a joint density are left to `rows`."""
        return jnp.ones_like(z)

    def rows(self, z: jax.Array) -> jax.Array:
        """For a joint density: R, such that RᵀR stands in for its curvature."""
        raise NotImplementedError


class LearningPrior(PriorDensity):
    """What a prior learns is a vector h that starts at zero. Each solver has its own way to it."""

    @property
    def learned_size(self) -> int:
        return 0

    @property
    def learns_scale(self) -> bool:
        return False

    def with_reference_scale(self, scale: jax.Array) -> Self:
        """`scale` is that at which these parameters alone would explain the spread of y."""
        return self


def as_shape(shape: Shape) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    for size in sizes:
        check_count(size, "each size in shape")
    return tuple(int(size) for size in sizes)


def scale_conditions(scale: Any) -> Iterator[Condition]:
    if not isinstance(scale, str):
        yield scale != np.inf, "scale must be finite; for a flat prior, use numpyro.distributions.ImproperUniform"
        yield scale >= 0, "scale must be finite and at least 0"
