"""A distribution's own density, on the coordinates z in which other priors are standard normal."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.numerics import quadrature
from sparsevl_jax.numerics.curvature import as_least_squares
from sparsevl_jax.numerics.special import LOG_2PI, divide_or_zero, first_two_derivatives
from sparsevl_jax.priors import tilted
from sparsevl_jax.priors.base import Affine, Prior
from sparsevl_jax.priors.distributions.edges import Edge
from sparsevl_jax.priors.distributions.supports import Manifold, Range, RangeSites
from sparsevl_jax.priors.protocols.definition import FLAT, Pair
from sparsevl_jax.priors.tabulated import TabulatedMarginal
from sparsevl_jax.priors.tilted import Cavity

_FARTHEST = 28.0  # the inverse sinh of the largest z that is tried, unless the data point further
# From the mode of a log or a logit to the end of its bulk. A vague gamma prior would else start a fit at w = 0.
_WIDEST = 8.0


class _Own(Prior):
    program: Any

    is_standard = False

    def _stated(self, x: jax.Array) -> jax.Array:
        found = jnp.vectorize(self.program, signature="(n)->(m)")(x)
        return jnp.where(jnp.isfinite(found), found, -jnp.inf)

    def _log_prob(self, theta: jax.Array) -> jax.Array:
        """Of each element of theta, or of all together if the density is joint."""
        raise NotImplementedError

    def gradient(self, z: jax.Array) -> jax.Array:
        return jax.grad(self.log_density)(z)

    def kept(self, mean: jax.Array, sd: jax.Array) -> Prior:
        fields = {name: value for name, value in vars(self).items() if name not in ("program", "is_straight", "edges")}
        return (Manifold if self.mixes else Range)._of(**fields, is_a_record=True)

    def as_slab(self) -> tuple[Prior, jax.Array]:
        return self.kept(self.native_mean, self.native_sd), jnp.ones_like(self.native_mean)


class Separate(_Own, Range, saved_as="distribution"):
    """A product over the elements. z is centred on the mode of theta, and the density falls by ½ at about ±1."""

    edges: Any = (None, None)  # at the lower and at the upper bound

    @classmethod
    def of(cls, support: Range, program: Any, *, is_proper: bool) -> Self:
        prior = cls._of(**vars(support), program=program, is_proper=is_proper)
        return prior._with_edges()._standardised() if is_proper else prior

    def _with_edges(self) -> Self:
        width = jnp.inf if self.low is None or self.high is None else self.high - self.low
        sides = ((self.low, 1), (self.high, -1))
        edges = (None if bound is None else Edge.of(self._stated, bound, inward, width) for bound, inward in sides)
        return self._replace(edges=tuple(edges))

    def _standardised(self) -> Self:
        constant = jax.lax.stop_gradient(self)
        ends = jnp.full_like(self.native_mean, _FARTHEST if self._is_bounded else _half_range(self.native_mean))
        window = quadrature.zoom(lambda u: constant._log_prob(jnp.sinh(u)), -ends, ends, ends > 0, 64, depth=0.5)
        theta = jnp.sinh(quadrature.grid(*window, 256))  # the window may be twice too wide
        heights = constant._log_prob(theta)
        mode = jnp.take_along_axis(theta, jnp.argmax(heights, axis=0)[None], axis=0)[0]
        is_near = heights >= jnp.max(heights, axis=0) - 0.5
        low, high = jnp.min(jnp.where(is_near, theta, mode), axis=0), jnp.max(jnp.where(is_near, theta, mode), axis=0)
        if self._is_bounded:
            low, high = jnp.maximum(low, mode - _WIDEST), jnp.minimum(high, mode + _WIDEST)
        high = jnp.maximum(high, low + jnp.abs(low) * jnp.finfo(low.dtype).eps)
        centre, spread = (low + high) / 2, (high - low) / 2
        centre = jnp.where(abs(centre) < spread / 20, 0, centre)  # floats are finest there
        has_mass = jnp.isfinite(constant._log_prob(centre))  # a mixture may have a gap
        return self._replace(native_mean=jnp.where(has_mass, centre, mode), native_sd=spread)

    def around(self, centres: jax.Array) -> Prior:
        if not self.is_circular:
            return self
        turned = self._replace(low=centres - jnp.pi, high=centres + jnp.pi)
        return turned._with_edges()._standardised() if self.is_proper else turned

    def _log_prob(self, theta: jax.Array) -> jax.Array:
        w = jnp.clip(self.to_params(theta), *(edge and edge.last for edge in self.edges))
        total = self._stated(w) + self.log_slope(theta)
        for edge, bound, log_distance in zip(self.edges, (self.low, self.high), self.log_distances(theta), strict=True):
            if edge is not None:
                total += edge.correction(log_distance, abs(w - bound))
        return total

    def log_densities(self, z: jax.Array) -> jax.Array:
        return self._log_prob(self.native_mean + self.native_sd * z) + jnp.log(self.native_sd) + LOG_2PI / 2

    def log_density(self, z: jax.Array) -> jax.Array:
        return self.log_densities(z).sum()

    def gradient(self, z: jax.Array) -> jax.Array:
        return first_two_derivatives(self.log_densities, z)[0]

    def curvature(self, z: jax.Array) -> jax.Array:
        return -first_two_derivatives(self.log_densities, z)[1]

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
        return RangeSites.of(self) if self._is_bounded else Affine.of(self.shape, self.native_mean, self.native_sd)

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

        def log_integrand(z: jax.Array, prior: Self, cavity: Cavity) -> jax.Array:
            misfit = (cavity.root * prior.to_site(z) - cavity.score) ** 2
            return prior.log_densities(z) + (jnp.log1p(z**2) - misfit - LOG_2PI) / 2

        fixed = jax.lax.stop_gradient((self, cavity))
        low, high = jnp.arcsinh(jnp.stack(fixed[0]._range_of_z(fixed[1])))
        low, high = quadrature.zoom(lambda u: log_integrand(jnp.sinh(u), *fixed), low, high, high > low, count)
        middle = jnp.where(high - low < 1, (low + high) / 2, 0)

        def at(offset: jax.Array) -> jax.Array:
            """sinh(middle + offset), without the rounding of that sum."""
            return jnp.sinh(middle) * jnp.cosh(offset) + jnp.cosh(middle) * jnp.sinh(offset)

        rule = quadrature.trapezoid(lambda u: log_integrand(at(u), self, cavity), low - middle, high - middle, count)
        return rule._replace(nodes=at(rule.nodes))

    def _range_of_z(self, cavity: Cavity) -> Pair:
        """It covers where the cavity points, and stops before the square of the site coordinate overflows."""
        mean, sd, most = self.native_mean, self.native_sd, _half_range(self.native_mean)
        aim = self.from_site(divide_or_zero(cavity.score, cavity.root))
        aim = jnp.where((abs(cavity.score) > 5) & jnp.isfinite(aim), abs(aim), 0)
        reach = jnp.clip(100 * aim, np.sinh(_FARTHEST).item(), np.exp(most).item())
        if not self.straightens:
            return -reach, reach
        growing = jnp.minimum(jnp.clip(sd * aim + 5, 2 * most / 3, most), 2 * most - 1 - abs(mean)) / sd
        return (-reach, growing) if self.high is None else (-growing, reach)

    def marginal(self, cavity: Cavity, moments: Any) -> Prior:
        return TabulatedMarginal.of(self, cavity)


def _half_range(like: jax.Array) -> float:
    """The log of a number whose square is nearly the largest float."""
    return np.log(np.finfo(like.dtype).max).item() / 2 - 1


class _JointDensity(_Own):
    """EP expands such a density around its mean, as Laplace does around the mode."""

    is_joint = native_is_site = True

    def log_density(self, z: jax.Array) -> jax.Array:
        is_free = self.native_sd > 0
        of_free = self._log_prob(self.native_mean + self.native_sd * z) + is_free.sum(dtype=z.dtype) * LOG_2PI / 2
        return of_free - jnp.sum(z**2, where=~is_free) / 2

    def curvature(self, z: jax.Array) -> jax.Array:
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


class _JointInRange(_JointDensity, Range, saved_as="joint distribution"):
    def _log_prob(self, theta: jax.Array) -> jax.Array:
        return self._stated(self.to_params(theta))[0] + self.log_slope(theta).sum()

    def around(self, centres: jax.Array) -> Prior:
        if not self.is_circular:
            return self
        return self._replace(low=centres - jnp.pi, high=centres + jnp.pi, native_mean=jnp.zeros_like(centres))


class _JointOnManifold(_JointDensity, Manifold, saved_as="distribution on a manifold"):
    def _log_prob(self, theta: jax.Array) -> jax.Array:
        return self._stated(theta)[0]


def joint(support: Any, program: Any, centre: Any, *, is_proper: bool) -> Prior:
    centre = jax.lax.stop_gradient(support.native_mean + jnp.where(jnp.isfinite(centre), centre, 0))
    fields = vars(support) | {"program": program, "is_proper": is_proper, "native_mean": centre}
    if not support.mixes:
        return _JointInRange._of(**fields)
    return _JointOnManifold._of(**fields | {"native_sd": support.native_sd * support.is_free})
