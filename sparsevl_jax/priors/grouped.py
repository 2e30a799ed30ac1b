"""Sparse weights that are zero or not in groups: the transform acts on the length of each group's θ."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax import transform
from sparsevl_jax.numerics.blocks import Groups, Stack, groups_of, times
from sparsevl_jax.numerics.special import divide_or_zero, safe_sqrt
from sparsevl_jax.priors import tilted
from sparsevl_jax.priors.base import Prior
from sparsevl_jax.priors.joint import GroupMoments
from sparsevl_jax.priors.protocols.definition import Pair
from sparsevl_jax.priors.sparsified import PROBE, Sparsified
from sparsevl_jax.priors.tilted import Cavity, Table

_COMPONENTS, _MIXING_STEPS = 48, 60


class Grouped(Sparsified, saved_as="grouped sparse"):
    groups: tuple[int, ...]
    # Under EP, a group's slab is a mixture of isotropic Gaussians. Each has a row here.
    variances: Any
    log_shares: Any

    @property
    def grouping(self) -> Groups:
        return groups_of(self.groups)

    def _length(self, x: jax.Array, extra: Any = 0) -> Pair:
        """Of each element's group, or 1 where it is zero; and where it is."""
        square = self.grouping.total(x**2 + extra)
        zero = square < jnp.finfo(x.dtype).tiny ** 0.6
        return jnp.sqrt(jnp.where(zero, 1, square)), zero

    def _stretch(self, length: jax.Array, zero: jax.Array) -> jax.Array:
        is_linear = (self.rho == 0) & (self.omega == 1)
        return jnp.where(zero, is_linear, transform.forward(length, self.rho, self.omega) / length)

    def _outward(self, length: jax.Array, zero: jax.Array) -> jax.Array:
        """dw / dtheta is `slope` · (I + this · θθᵀ) on each group."""
        return jnp.where(zero, 0, (transform.elasticity(length, self.rho, self.omega) - 1) / length**2)

    def to_params(self, theta: jax.Array) -> jax.Array:
        return self.slope(theta) * theta

    def to_native(self, w: jax.Array) -> jax.Array:
        length, zero = self._length(x := divide_or_zero(w, self.scale))
        return jnp.where(zero, 0, x * transform.inverse(length, self.rho, self.omega) / length)

    def slope(self, theta: jax.Array) -> jax.Array:
        """Across the direction of the group's θ."""
        return self.scale * self._stretch(*self._length(theta))

    def chain(self, by_w: jax.Array, theta: jax.Array, slope: jax.Array) -> jax.Array:
        return by_w * slope + self.grouping.total(by_w * slope * theta) * self._outward(*self._length(theta)) * theta

    def map_curvature(self, theta: jax.Array, gradient: jax.Array) -> jax.Array:
        """Across the direction of θ, too."""
        return self.grouping.total(gradient * self.to_params(theta)) * self._outward(*self._length(theta))

    def local_power(self, z: jax.Array, slope: jax.Array, w: jax.Array) -> jax.Array:
        length, zero = self._length(z)
        power = transform.elasticity(length, self.rho, self.omega)
        return jnp.where(~zero & (power > 1.001), power, 1)

    def _log_slope(self, theta: jax.Array) -> jax.Array:
        slope = self.slope(theta)
        along = jnp.log(self.local_power(theta, slope, theta)) / self.grouping.sizes.astype(theta.dtype)
        return jnp.log(jnp.where(slope > 0, slope, 1)) + along

    def joint_sd(self, mean: jax.Array, variance: jax.Array, covariance: Callable[[Stack], jax.Array]) -> jax.Array:
        """Of w, with the map linearised at each group's root mean square length."""
        length = self._length(mean, variance)
        with_mean = self.grouping.each(lambda stack, mean: times(covariance(stack), mean), mean)
        lever = self._outward(*length) * mean
        spread = variance + lever * (2 * with_mean + lever * self.grouping.total(with_mean * mean))
        return self.scale * self._stretch(*length) * safe_sqrt(spread)

    def bounds(self, native: Pair, moments: Pair, deviates: jax.Array) -> jax.Array:
        return moments[0] + deviates[:, None] * moments[1]

    def escaping(self, gradient: jax.Array) -> jax.Array:
        """At rho = 0 this is the group lasso's optimality condition."""
        steepness = safe_sqrt(self.grouping.total((self.scale * gradient) ** 2))
        return steepness * transform.forward(jnp.full_like(gradient, PROBE), self.rho, self.omega) > PROBE**2 / 2

    def released(self, gradient: jax.Array, information: jax.Array) -> jax.Array:
        steepness, _ = self._length(self.scale * gradient)
        direction = self.scale * gradient / steepness
        most = self.grouping.total(jnp.abs(direction) * self.scale * jnp.sqrt(information)) ** 2
        alone = Sparsified._of(**vars(self) | {"scale": jnp.ones_like(gradient)})
        return direction * alone.released(steepness, jnp.where(most > 0, most, 1))

    # EP.

    def for_sites(self) -> Self:
        sizes, which = np.unique(self.grouping.sizes, return_inverse=True)
        mixtures = jax.vmap(_as_mixture, (0, None, None), 1)(
            jnp.asarray(sizes, self.rho.dtype), self.rho[0], self.omega[0]
        )
        return self._replace(variances=mixtures[0][:, which], log_shares=mixtures[1][:, which])

    def mixture(self) -> Pair:
        """The variances and log shares of x's components, of which the first is the spike."""
        spiked = self.slab < 1
        of_spike = jnp.where(spiked, jnp.log1p(-jnp.where(spiked, self.slab, 0)), -jnp.inf)
        variances = jnp.vstack([0 * self.gain, self.gain**2 * self.variances])
        return variances, jnp.vstack([of_spike, jnp.log(self.slab) + self.log_shares])

    def _mean_square(self) -> jax.Array:
        return self.gain**2 * self.slab * jnp.sum(jnp.exp(self.log_shares) * self.variances, axis=0)

    def _scores(self, cavity: Cavity, moments: Any) -> Pair:
        is_lead = self.grouping.is_lead
        return jnp.where(is_lead, moments.by_gain, 0), jnp.where(is_lead, moments.nonzero - self.slab, 0)

    def tilted_log_odds(self, moments: GroupMoments, score: jax.Array) -> jax.Array:
        return moments.log_odds

    def marginal(self, cavity: Cavity, moments: GroupMoments) -> Prior:
        nonzero = jnp.maximum(moments.nonzero, jnp.finfo(moments.mean.dtype).tiny ** 0.5)
        centre = moments.mean / nonzero
        spread = safe_sqrt(moments.variance / nonzero - (1 - nonzero) * centre**2)
        lead = jnp.broadcast_to(self.grouping.lead.astype(np.int32), centre.shape)
        return _Marginal._of(shape=self.shape, nonzero=moments.nonzero, centre=centre, spread=spread, lead=lead)


def _as_mixture(size: jax.Array, rho: jax.Array, omega: jax.Array) -> Pair:
    """Isotropic Gaussians whose mixture gives a group's length its prior, by expectation-maximisation."""
    low, high = jnp.maximum(size**0.5 - 5, 0) ** (1 / 3), (size**0.5 + 9) ** (1 / 3)

    def lengths(count: int) -> Pair:
        native = (low + (high - low) * (np.arange(count, dtype=size.dtype) + 0.5) / count) ** 3
        log_shares = jax.nn.log_softmax((size - 1 / 3) * jnp.log(native) - native**2 / 2)
        return 2 * jnp.log(transform.forward(native, rho, omega)) - jnp.log(size), log_shares

    (log_variances, first), (log_squares, wanted) = lengths(_COMPONENTS), lengths(2 * _COMPONENTS)
    gap = jnp.minimum(log_squares - log_variances[:, None], 30)
    kernel = size * (gap - jnp.exp(gap)) / 2

    def improve(_: int, log_shares: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(wanted + jax.nn.log_softmax(log_shares[:, None] + kernel, axis=0), axis=1)

    variances = jnp.where((rho == 0) & (omega == 1), 1, jnp.exp(log_variances))
    return variances, jax.lax.fori_loop(0, _MIXING_STEPS, improve, first)


class _Marginal(Prior, saved_as="group marginal"):
    """Zero with the rest of its group, or else Gaussian."""

    nonzero: Any
    centre: Any
    spread: Any
    lead: Any

    native_is_site = True

    def tilted_table(self, cavity: Cavity, count: int = tilted.TABLE_NODES) -> Table:
        deviates = np.linspace(-7, 7, count, dtype=self.centre.dtype)
        values = (self.centre + 0 * cavity.root)[:, None] + self.spread[:, None] * deviates  # NaN if the fit failed
        return Table(values, jnp.broadcast_to(jax.lax.erfc(-deviates * 0.5**0.5) / 2, values.shape), self.nonzero)

    def tilted_draws(self, cavity: Cavity, levels: jax.Array, key: jax.Array) -> jax.Array:
        slab = self.tilted_table(cavity)._replace(nonzero=jnp.ones_like(self.nonzero)).quantile(levels)
        return jnp.where(jax.random.uniform(key, levels.shape)[:, self.lead] < self.nonzero, slab, 0 * slab)
