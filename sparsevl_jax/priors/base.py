"""What the solvers ask of a prior, with the answers that follow from its map alone.

Every prior is a Gaussian and then a map. Three coordinates appear throughout the package: the standardised
z ~ N(0, I), the native theta = native_mean + native_sd · z of Eq. 8, and the parameter w = to_params(theta) that g
receives. EP adds a fourth, x, in which its Gaussian sites live.

A new prior defines `to_params` and `to_native`, and overrides whatever else it knows better.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from sparsevl_jax._core.checks import Condition, check_broadcasts, check_count
from sparsevl_jax._core.settings import Settings
from sparsevl_jax.numerics import quadrature
from sparsevl_jax.numerics.blocks import Groups
from sparsevl_jax.numerics.special import divide_or_zero
from sparsevl_jax.priors import tilted
from sparsevl_jax.priors.tilted import Cavity, Moments, Table

Shape = int | Sequence[int]
Pair = tuple[jax.Array, jax.Array]


class Prior(Settings):
    """`shape` is that of the parameter that g receives. All methods but `flat` are for the result of `flat`."""

    shape: tuple[int, ...]
    native_mean: Any
    native_sd: Any
    correlation_root: Any = None

    is_gaussian: ClassVar[bool] = False  # the map is the identity
    can_be_zero: ClassVar[bool] = True
    sticks_at_zero: ClassVar[bool] = False  # the map is flat there, so that no gradient step leaves it
    one_sided: ClassVar[bool] = False  # zero is the lower end of its range
    has_density: ClassVar[bool] = True  # it is a Gaussian and a map, with no point mass
    straightens: ClassVar[bool] = False  # see `straightened`
    native_is_site: ClassVar[bool] = False  # under EP, report x as the native parameter

    def _store_broadcastable(self, shape: Shape, **fields: Any) -> None:
        shape = as_shape(shape)
        for name, value in fields.items():
            check_broadcasts(value, name, shape, "a parameter")
        self._store(shape=shape, **fields)

    def start_conditions(self, value: Any, name: str) -> Iterator[Condition]:
        yield from ()

    def flat(self, dtype: Any) -> Self:
        """This prior with every setting spread over the flattened parameter."""
        spread = jax.tree.map(lambda value: self._spread(value, dtype), self)
        return spread._replace(native_mean=self._spread(0, dtype), native_sd=self._spread(1, dtype))

    def _spread(self, value: Any, dtype: Any) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype), self.shape).ravel()

    # The map. Each function acts along the last axis.

    @property
    def grouping(self) -> Groups | None:
        """Which elements are zero together. The map of such a prior mixes those of a group."""
        return None

    def to_params(self, theta: jax.Array) -> jax.Array:
        """Increasing, and element by element, unless a prior overrides all that follows from that."""
        raise NotImplementedError

    def to_native(self, w: jax.Array) -> jax.Array:
        raise NotImplementedError

    def slope(self, theta: jax.Array) -> jax.Array:
        return jax.jvp(self.to_params, (theta,), (jnp.ones_like(theta),))[1]

    def chain(self, by_w: jax.Array, theta: jax.Array, slope: jax.Array) -> jax.Array:
        """Derivatives by w, as derivatives by theta."""
        return by_w * slope

    def bend(self, theta: jax.Array, pull: jax.Array) -> jax.Array:
        """The diagonal of the Hessian of pull · w in theta."""
        return pull * jax.jvp(self.slope, (theta,), (jnp.ones_like(theta),))[1]

    def local_power(self, z: jax.Array, slope: jax.Array, w: jax.Array) -> jax.Array:
        """The k of w ∝ zᵏ near here, for a step that should move w in a straight line; otherwise 1."""
        return jnp.ones_like(z)

    def colour(self, z: jax.Array) -> jax.Array:
        """theta - native_mean."""
        return self.native_sd * (z if self.correlation_root is None else z @ self.correlation_root.T)

    def pull_back(self, by_theta: jax.Array) -> jax.Array:
        """Derivatives by theta, as derivatives by z."""
        scaled = by_theta * self.native_sd
        return scaled if self.correlation_root is None else scaled @ self.correlation_root

    def params(self, z: jax.Array) -> jax.Array:
        return self.to_params(self.native_mean + self.colour(z))

    def standardise(self, w: jax.Array) -> jax.Array:
        return self.uncolour(self.to_native(w) - self.native_mean)

    def uncolour(self, deviation: jax.Array) -> jax.Array:
        """The least z that `colour` takes there."""
        z = divide_or_zero(deviation, self.native_sd)
        if self.correlation_root is None:
            return z
        return jnp.linalg.lstsq(self.correlation_root, z.T, rcond=jnp.finfo(z.dtype).eps ** 0.4)[0].T

    def moments(self, mean: jax.Array, sd: jax.Array) -> Pair:
        """Mean and SD of the parameter whose native one is N(mean, sd²)."""
        return quadrature.gaussian_moments(self.to_params, mean, sd)

    def bounds(self, native: Pair, moments: Pair, deviates: jax.Array) -> jax.Array:
        """Of an interval, from the mean and SD of a Gaussian native parameter, or else from the `moments` of w."""
        return self.to_params(native[0] + deviates[:, None] * native[1])

    def log_copies(self, z: jax.Array, variance: jax.Array) -> Any:
        """The posterior's mass over that of a Gaussian on one of its modes, if the map makes several."""
        return 0.0

    def for_sampling(self) -> "Prior":
        """The same distribution of w, from a map that makes only one."""
        return self

    # Zero.

    @property
    def has_spike(self) -> bool:
        """Whether it, or one of its families, has a point mass at zero."""
        return False

    def is_fixed(self) -> jax.Array:
        return self.native_sd == 0

    def is_testable(self) -> jax.Array:
        """False where the prior alone settles whether an element is zero."""
        return ~self.is_fixed() & self.can_be_zero

    def toward_zero(self, z: jax.Array) -> jax.Array:
        """Where a Gaussian posterior around z takes each element to be zero."""
        return self.standardised_zero()

    def standardised_zero(self) -> jax.Array:
        """Where each element is zero, in its own prior SDs."""
        zero = jnp.zeros_like(self.native_mean)
        return divide_or_zero(self.to_native(zero) - self.native_mean, self.native_sd) if self.can_be_zero else zero

    def relaxed(self, where: Any = True) -> "Prior":
        """A like prior that does not stick at zero, to find a start. With a traced `where` the structure must stay."""
        return self

    def as_slab(self) -> tuple["Prior", jax.Array | None]:
        """For a population: a prior without a spike, and the share of weights that have it; None if that is learned."""
        return self, jnp.ones_like(self.native_mean)

    def escaping(self, pull: jax.Array) -> jax.Array:
        """For an element at zero, whether the log likelihood's gradient `pull` makes that no optimum."""
        return jnp.zeros(pull.shape, bool)

    def released(self, pull: jax.Array, stiffness: jax.Array) -> jax.Array:
        """The z to which each element would move from zero alone, under a likelihood of curvature `stiffness`."""
        return jnp.zeros_like(pull)

    # What it learns: a vector h that starts at zero.

    @property
    def learned_size(self) -> int:
        return 0

    @property
    def learns_scale(self) -> bool:
        return False

    def with_reference_scale(self, scale: jax.Array) -> Self:
        """`scale` is that at which these parameters alone would explain the spread of y."""
        return self

    def at_mode(self, h: jax.Array) -> Self:
        """The prior that `h` gives under Laplace."""
        return self

    def log_prior(self, h: jax.Array) -> Any:
        """The density of that `h`."""
        return 0.0

    def learn_at_mode(self, h: jax.Array, w: jax.Array, explained: jax.Array) -> Pair:
        """A step of `h` up the free energy, and the Occam penalty. `explained` is the data's share in each."""
        raise NotImplementedError

    def for_start(self) -> "Prior":
        """As Laplace fits it to find a start for EP."""
        return self

    def for_sites(self) -> Self:
        """With whatever EP needs that stays the same throughout a fit."""
        return self

    def at_sites(self, h: jax.Array) -> Self:
        """The prior that `h` gives under EP. Its site coordinates must not change."""
        return self

    def learn_at_sites(self, h: jax.Array, cavity: Cavity, moments: Moments, explained: jax.Array) -> Pair:
        raise NotImplementedError

    def families(self, observations: jax.Array) -> dict[str, Self]:
        """Priors of one structure that EP averages over in place of this one; none, to keep it."""
        return {}

    def hyperparameters(self) -> dict[str, jax.Array]:
        """What `at_mode` has learned, by name."""
        return {}

    def averaged_hyperparameters(self, weights: jax.Array) -> dict[str, jax.Array]:
        """The same from `at_sites`, stacked over the families."""
        return {}

    # EP.

    def site_coordinates(self) -> "Prior":
        """A prior whose z is EP's x. Here that is w, moved and scaled to the prior's middle."""
        low, centre, high = self.params(jnp.array([[-1], [0], [1]], self.native_mean.dtype))
        return Affine.of(self.shape, centre, (high - low) / 2)

    def straightened(self, exponent: jax.Array) -> Self:
        """With site coordinates that suit a g which grows as exp(exponent · theta)."""
        return self

    def to_site(self, z: jax.Array) -> jax.Array:
        # A fixed element has no say in g, and keeps z as its coordinate.
        return jnp.where(self.is_fixed(), z, self.site_coordinates().standardise(self.params(z)))

    def from_site(self, x: jax.Array) -> jax.Array:
        """NaN outside the prior's range."""
        return jnp.where(self.is_fixed(), x, self.standardise(self.site_coordinates().params(x)))

    def typical_site(self) -> Pair:
        """A mean and a variance of x under the prior, for the first site and for the least precision of any."""
        low, centre, high = self.to_site(jnp.array([[-1], [0], [1]], self.native_mean.dtype))
        return centre, ((high - low) / 2) ** 2

    def tilted_rule(self, cavity: Cavity, count: int = 128, shift: Any = 0.0) -> quadrature.Rule:
        """Nodes in z for the prior, moved by `shift` SDs, times the cavity."""
        fixed, at, by = jax.lax.stop_gradient((self, cavity, shift))
        window = tilted.window(lambda z: fixed.to_site(z + by), lambda x: fixed.from_site(x) - by, at, count)
        return quadrature.trapezoid(lambda z: cavity.log_tilted(z, self.to_site(z + shift)), *window, count)

    def tilted_moments(self, cavity: Cavity, *, differentiable: bool = False) -> Moments:
        """Of x. Unless `differentiable`, a prior may take shortcuts that depend on its values."""
        rule = self.tilted_rule(cavity)
        return Moments(rule.log_integral, *rule.moments(self.to_site(rule.nodes)), jnp.ones_like(cavity.root))

    def tilted_summary(self, cavity: Cavity, moments: Moments) -> tuple[Pair, Pair]:
        """The mean and variance of w, and those of the native parameter."""
        rule = self.tilted_rule(cavity)
        return rule.moments(self.params(rule.nodes)), rule.moments(self.native_mean + self.colour(rule.nodes))

    def tilted_log_odds(self, moments: Any, score: jax.Array) -> jax.Array:
        """Eq. 11's F₀ - F, where `score` is the cavity's distance from zero in its SDs."""
        return -moments.log_normaliser - score**2 / 2

    def marginal(self, moments: Any) -> "Prior":
        """What a posterior keeps to make tables and draws from. Each of its leaves has a value for each element."""
        return self

    def tilted_draws(self, cavity: Cavity, levels: jax.Array, key: jax.Array) -> jax.Array:
        """Of x, from uniform `levels`."""
        return self.tilted_table(cavity).quantile(levels)

    def tilted_table(self, cavity: Cavity) -> Table:
        rule = self.tilted_rule(cavity, tilted.TABLE_NODES)
        return Table.of(rule, self.to_site(rule.nodes), jnp.ones_like(cavity.root))


class Affine(Prior, saved_as="affine"):
    """The identity map. Its site is the prior itself, so EP has nothing to match."""

    is_gaussian = native_is_site = True

    @classmethod
    def of(cls, shape: tuple[int, ...], mean: jax.Array, sd: jax.Array) -> Self:
        return cls._of(shape=shape, native_mean=mean, native_sd=sd)

    def to_params(self, theta: jax.Array) -> jax.Array:
        return theta

    def to_native(self, w: jax.Array) -> jax.Array:
        return w

    def moments(self, mean: jax.Array, sd: jax.Array) -> Pair:
        return mean, sd

    def site_coordinates(self) -> Self:
        return self

    def typical_site(self) -> Pair:
        return jnp.zeros_like(self.native_mean), jnp.ones_like(self.native_mean)


def as_shape(shape: Shape) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    for size in sizes:
        check_count(size, "each size in shape")
    return tuple(int(size) for size in sizes)
