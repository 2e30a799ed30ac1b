"""A sparse prior under EP, and in a population."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics import quadrature
from sparsevl_jax.numerics.special import divide_or_zero
from sparsevl_jax.priors import hyperpriors, tilted
from sparsevl_jax.priors.base import Affine, Prior
from sparsevl_jax.priors.protocols.definition import Pair
from sparsevl_jax.priors.sparsified.definition import SparseMap
from sparsevl_jax.priors.tilted import Cavity, Moments, Table


class UnderEP(SparseMap):
    def as_slab(self) -> tuple[Prior, jax.Array | None]:
        slab = Affine.of(self.shape, self.native_mean, self.scale * jnp.sqrt(self._mean_square() / self.slab))
        return slab, None if self.has_density or "share" in self.learns else self.slab

    def for_start(self) -> Prior:
        return self._replace(learns=("scale",) * self.learns_scale)

    def at_sites(self, h: jax.Array) -> Self:
        return self.rescaled(gain=jnp.exp(h[0])) if self.learns_scale else self

    def _scores(self, cavity: Cavity, moments: Any) -> Pair:
        """What each weight adds to the log evidence's derivative by the log of the gain, and by the slab's log odds."""
        return moments.by_gain, moments.nonzero - self.slab

    def learn_at_sites(self, h: jax.Array, cavity: Cavity, moments: Moments, explained: jax.Array) -> Pair:
        """A scoring step."""
        by_gain, by_odds = self._scores(cavity, moments)
        by_log_scale = by_gain * self.learns_scale
        by_log_odds = by_odds - (1 - self.slab) * by_log_scale / 2
        scores = jnp.stack([by_log_scale, jnp.where(self.slab < 1, by_log_odds, 0)])
        # Weights that the data cannot tell apart have correlated scores, which the outer products miss.
        shared = 2 * jnp.sum(explained * (1 - explained)) * self.learns_scale
        return hyperpriors.newton_step(
            h, scores.sum(axis=1), scores @ scores.T + jnp.diag(jnp.stack([shared, 0 * shared]))
        )

    def averaged_hyperparameters(self, weights: jax.Array) -> dict[str, jax.Array]:
        return {"scale": jnp.exp(weights @ jnp.log((self.scale * self.gain)[:, 0]))} if self.learns_scale else {}

    def site_coordinates(self) -> Prior:
        return Affine.of(self.shape, self.native_mean, self.scale)

    def to_site(self, z: jax.Array) -> jax.Array:
        return self.gain * self.unit(z)

    def from_site(self, x: jax.Array) -> jax.Array:
        return self.unit_inverse(x / self.gain)

    def _prior_moments(self, of: Any) -> Pair:
        """The mean and SD of `of(unit(θ))`."""
        return quadrature.gaussian_moments(lambda theta: of(self.unit(theta)), self.native_mean, self.native_sd)

    def _mean_square(self) -> jax.Array:
        """Of x."""
        return (self.gain * self._prior_moments(lambda x: x)[1]) ** 2 * self.slab

    def typical_site(self) -> Pair:
        return self.native_mean, self._mean_square()

    def _window(self, cavity: Cavity) -> Pair:
        return tilted.window(self.to_site, self.from_site, cavity, tilted.NODES)

    def _rule(self, cavity: Cavity, count: int) -> tuple[quadrature.Rule, jax.Array]:
        """As `tilted_rule`, and x at its nodes."""
        window = type(self)._window(*jax.lax.stop_gradient((self, cavity)))
        return tilted.rule_within(window, self.to_site, cavity, count)

    def tilted_moments(self, cavity: Cavity, *, differentiable: bool = False) -> Moments:
        rule, x = self._rule(cavity, tilted.NODES)
        by_gain = rule.mean(self._by_gain(rule.nodes)) if self.learns_scale else None
        return Moments(rule.log_integral, *rule.moments(x), jnp.ones_like(cavity.root), by_gain=by_gain)

    def _by_gain(self, theta: jax.Array) -> jax.Array:
        """The derivative of the prior's log density by the log of the gain, at the x that `theta` gives."""
        move, stretch = jax.jvp(self._as_move, (theta,), (jnp.ones_like(theta),))
        return theta * move - stretch

    def _as_move(self, theta: jax.Array) -> jax.Array:
        """The change of theta that does to x what a unit change of the log of the gain does."""
        one = jnp.ones((), theta.dtype)
        by_gain = jax.jvp(lambda gain: self.rescaled(gain=gain).to_site(theta), (one,), (one,))[1]
        return divide_or_zero(by_gain, jax.jvp(self.to_site, (theta,), (jnp.ones_like(theta),))[1])

    def tilted_summary(self, cavity: Cavity, moments: Moments) -> tuple[Pair, Pair]:
        weight = self.scale * moments.mean, self.scale**2 * moments.variance
        return weight, weight

    def tilted_table(self, cavity: Cavity, count: int = tilted.TABLE_NODES) -> Table:
        rule, x = self._rule(cavity, count)
        return Table.of(rule, x, cavity.slab_share(self.slab, rule.log_integral)[1])
