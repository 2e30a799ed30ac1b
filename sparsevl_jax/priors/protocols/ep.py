"""What EP asks of a prior. It adds a fourth coordinate, x, in which its Gaussian sites live."""

from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics import quadrature
from sparsevl_jax.priors import tilted
from sparsevl_jax.priors.protocols.definition import Coordinates, LearningPrior, Pair
from sparsevl_jax.priors.tilted import Cavity, Moments, Table

if TYPE_CHECKING:
    from sparsevl_jax.priors.base import Prior


class SitedPrior(Coordinates):
    """Where the sites live."""

    straightens: ClassVar[bool] = False  # see `straightened`
    native_is_site: ClassVar[bool] = False  # report x as the native parameter

    def site_coordinates(self) -> "Prior":
        """A prior whose z is x."""
        raise NotImplementedError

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


class Matched(SitedPrior):
    """The prior times a cavity: its moments for an update, and its whole distribution for the posterior."""

    def tilted_rule(self, cavity: Cavity, count: int = tilted.NODES, shift: Any = 0.0) -> quadrature.Rule:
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

    def marginal(self, cavity: Cavity, moments: Any) -> "Prior":
        """What a posterior keeps to make tables and draws from. Each leaf has the elements on its last axis."""
        return cast("Prior", self)

    def tilted_draws(self, cavity: Cavity, levels: jax.Array, key: jax.Array) -> jax.Array:
        """Of x, from uniform `levels`."""
        return self.tilted_table(cavity).quantile(levels)

    def tilted_table(self, cavity: Cavity, count: int = tilted.TABLE_NODES) -> Table:
        rule = self.tilted_rule(cavity, count)
        return Table.of(rule, self.to_site(rule.nodes), jnp.ones_like(cavity.root))


class AtSites(LearningPrior):
    """For EP's start, and for what it learns."""

    def for_start(self) -> "Prior":
        """As Laplace fits it to find a start for EP."""
        return cast("Prior", self)

    def for_sites(self) -> Self:
        """With whatever EP needs that stays the same throughout a fit."""
        return self

    def families(self, observations: jax.Array) -> dict[str, Self]:
        """Priors of one structure that EP averages over in place of this one; none, to keep it."""
        return {}

    def same_as(self, family: Self, h: jax.Array) -> tuple[jax.Array, Any]:
        """The h at which this prior is what another of its `families` is at h; and whether there is one."""
        return h, True

    def at_sites(self, h: jax.Array) -> Self:
        """The prior that `h` gives under EP. Its site coordinates must not change."""
        return self

    def learn_at_sites(self, h: jax.Array, cavity: Cavity, moments: Moments, explained: jax.Array) -> Pair:
        raise NotImplementedError

    def averaged_hyperparameters(self, weights: jax.Array) -> dict[str, jax.Array]:
        """The same from `at_sites`, stacked over the families."""
        return {}
