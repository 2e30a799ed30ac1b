"""A distribution's own density, on the coordinates z in which other priors are standard normal."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics import quadrature
from sparsevl_jax.numerics.curvature import as_least_squares
from sparsevl_jax.numerics.special import LOG_2PI, slope_and_bend
from sparsevl_jax.priors import tilted
from sparsevl_jax.priors.base import Affine, Prior
from sparsevl_jax.priors.distributions.supports import Manifold, Range, RangeSites
from sparsevl_jax.priors.protocols.definition import FLAT, Pair
from sparsevl_jax.priors.tabulated import TabulatedMarginal
from sparsevl_jax.priors.tilted import Cavity

_FARTHEST = 28.0  # the inverse sinh of the largest theta or z that is tried


class _Own(Prior):
    program: Any

    is_standard = False

    def _log_prob(self, theta: jax.Array) -> jax.Array:
        """Where rounding has taken w to a bound, nothing is left of the density."""
        found = jnp.vectorize(self.program, signature="(n)->(m)")(theta)
        return jnp.where(jnp.isfinite(found), found, -jnp.inf)

    def push(self, z: jax.Array) -> jax.Array:
        return jax.grad(self.log_density)(z)

    def kept(self, mean: jax.Array, sd: jax.Array) -> Prior:
        fields = {name: value for name, value in vars(self).items() if name not in ("program", "is_straight")}
        return (Manifold if self.mixes else Range)._of(**fields, is_a_record=True)

    def as_slab(self) -> tuple[Prior, jax.Array]:
        return self.kept(self.native_mean, self.native_sd), jnp.ones_like(self.native_mean)


class Separate(_Own, Range, saved_as="distribution"):
    """A product over the elements. z is centred on the mode of theta, and the density falls by ½ at about ±1."""

    @classmethod
    def of(cls, support: Range, program: Any, *, is_proper: bool) -> Self:
        prior = cls._of(**vars(support), program=program, is_proper=is_proper)
        if not is_proper:
            return prior
        still, ends = jax.lax.stop_gradient(prior), _FARTHEST + support.native_mean
        window = quadrature.zoom(lambda u: still._log_prob(jnp.sinh(u)), -ends, ends, ends > 0, 64, depth=0.5)
        theta = jnp.sinh(quadrature.grid(*window, 256))  # the window may be twice too wide
        heights = still._log_prob(theta)
        is_near = heights >= jnp.max(heights, axis=0) - 0.5
        low, high = (
            jnp.min(jnp.where(is_near, theta, theta[-1]), axis=0),
            jnp.max(jnp.where(is_near, theta, theta[0]), axis=0),
        )
        high = jnp.maximum(high, low + jnp.abs(low) * jnp.finfo(low.dtype).eps)
        return prior._replace(native_mean=(low + high) / 2, native_sd=(high - low) / 2)

    def log_densities(self, z: jax.Array) -> jax.Array:
        return self._log_prob(self.native_mean + self.native_sd * z) + jnp.log(self.native_sd) + LOG_2PI / 2

    def log_density(self, z: jax.Array) -> jax.Array:
        return self.log_densities(z).sum()

    def push(self, z: jax.Array) -> jax.Array:
        return slope_and_bend(self.log_densities, z)[0]

    def stiffness(self, z: jax.Array) -> jax.Array:
        return -slope_and_bend(self.log_densities, z)[1]

    def log_density_at_zero(self) -> jax.Array:
        return self.log_densities(self.standardised_zero())

    # EP.

    @property
    def _is_bounded(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def straightens(self) -> bool:  # type: ignore[override]
        return (self.low is None) != (self.high is None)

    def straightened(self, exponent: jax.Array) -> Self:
        growth = exponent if self.high is None else -exponent
        return self._replace(is_straight=(growth > 0.6).astype(exponent.dtype)) if self.straightens else self

    def moments_of_z(self, cavity: Cavity) -> tilted.Moments:
        return self._replace(is_straight=0 * self.native_mean).tilted_moments(cavity)

    def site_coordinates(self) -> Prior:
        if not self._is_bounded:
            return Affine.of(self.shape, self.native_mean, self.native_sd)
        fields = {name: getattr(self, name) for name in ("shape", "low", "high", "native_mean", "native_sd")}
        coordinates = RangeSites._of(**fields, is_straight=self.is_straight, is_a_record=True)
        return coordinates.line() if self.is_straight is None else coordinates

    def to_site(self, z: jax.Array) -> jax.Array:
        if not self._is_bounded:
            return z + jnp.zeros_like(self.native_mean)
        if self.is_straight is None:
            return self.site_coordinates().standardise(self.params(z))
        straight = self._replace(is_straight=None).to_site(jnp.where(self.is_straight, z, 0))
        return jnp.where(self.is_straight, straight, z)

    def typical_site(self) -> Pair:
        centre, variance = super().typical_site()
        return centre, variance if self.is_proper else variance + 1 / FLAT

    def tilted_rule(self, cavity: Cavity, count: int = tilted.NODES, shift: Any = 0.0) -> quadrature.Rule:
        """Evenly spaced in the inverse sinh of z, which resolves the centre and still reaches any tail."""

        def log_integrand(u: jax.Array, prior: Self, cavity: Cavity) -> jax.Array:
            z = jnp.sinh(u)
            misfit = (cavity.root * prior.to_site(z) - cavity.score) ** 2
            return prior.log_densities(z) + jnp.logaddexp(u, -u) - jnp.log(2) - (misfit + LOG_2PI) / 2

        fixed, ends = jax.lax.stop_gradient((self, cavity)), _FARTHEST + 0 * cavity.root
        low, high = jnp.arcsinh(jnp.stack(fixed[0]._range_of_z()))
        window = jnp.maximum(-ends, low), jnp.minimum(ends, high)
        window = quadrature.zoom(lambda u: log_integrand(u, *fixed), *window, ends > 0, count)
        rule = quadrature.trapezoid(lambda u: log_integrand(u, self, cavity), *window, count)
        return rule._replace(nodes=jnp.sinh(rule.nodes))

    def _range_of_z(self) -> Pair:
        """Beyond it the exponential in a bounded map would overflow."""
        most = jnp.log(jnp.finfo(self.native_sd.dtype).max) / 3 if self._is_bounded else jnp.inf
        return jax.lax.stop_gradient(
            ((-most - self.native_mean) / self.native_sd, (most - self.native_mean) / self.native_sd)
        )

    def marginal(self, cavity: Cavity, moments: Any) -> Prior:
        return TabulatedMarginal.of(self, cavity)


class _Joint(_Own):
    """EP expands such a density around its mean, as Laplace does around the mode."""

    is_joint = native_is_site = True

    def log_density(self, z: jax.Array) -> jax.Array:
        is_free = self.native_sd > 0
        of_free = self._log_prob(self.native_mean + self.native_sd * z)[0] + is_free.sum(dtype=z.dtype) * LOG_2PI / 2
        return of_free - jnp.sum(z**2, where=~is_free) / 2

    def stiffness(self, z: jax.Array) -> jax.Array:
        return jnp.zeros_like(z)

    def log_density_at_zero(self) -> jax.Array:
        return jnp.zeros_like(self.native_mean)

    def rows(self, z: jax.Array) -> jax.Array:
        return as_least_squares(-jax.hessian(self.log_density)(z), 0 * z)[0]

    def site_coordinates(self) -> Prior:
        return self.kept(self.native_mean, self.native_sd)

    def to_site(self, z: jax.Array) -> jax.Array:
        return z

    def typical_site(self) -> Pair:
        return jnp.zeros_like(self.native_mean), jnp.full_like(self.native_mean, 1 / FLAT)


class _JointInRange(_Joint, Range, saved_as="joint distribution"):
    pass


class _JointOnManifold(_Joint, Manifold, saved_as="distribution on a manifold"):
    pass


def joint(support: Any, program: Any, centre: Any, *, is_proper: bool) -> Prior:
    centre = jax.lax.stop_gradient(support.native_mean + jnp.where(jnp.isfinite(centre), centre, 0))
    fields = vars(support) | {"program": program, "is_proper": is_proper, "native_mean": centre}
    if not support.mixes:
        return _JointInRange._of(**fields)
    return _JointOnManifold._of(**fields | {"native_sd": support.native_sd * support.is_free})
