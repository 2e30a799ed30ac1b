"""The paper's prior, once flat: the sparsify transform as the map, with a spike or a learned omega."""

from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax import transform
from sparsevl_jax._core.batching import in_pieces, unbatched_on_cpu
from sparsevl_jax._core.execution import on_xla
from sparsevl_jax._core.platforms import by_platform
from sparsevl_jax.numerics import quadrature
from sparsevl_jax.priors import tilted
from sparsevl_jax.priors.base import Prior
from sparsevl_jax.priors.protocols.definition import Pair
from sparsevl_jax.priors.sparsified.ep import UnderEP
from sparsevl_jax.priors.sparsified.laplace import UnderLaplace
from sparsevl_jax.priors.tilted import Cavity, Moments

NODES = 64
_MANY = 2048  # weights, whose integrals repay their compilation within one fit
_CACHED = 256  # weights, whose nodes fit in a CPU's cache
# The priors that EP averages over to learn omega, each with the omega that it stands for.
_FAMILIES = {"gaussian": 1.0, "omega=2": 2.0, "omega=4": 4.0, "spike-and-slab, dense": 100.0, "spike-and-slab": 100.0}
_DENSE_SLAB, _SPARSE_SLAB = 0.6, 0.2


class Shrinking(UnderLaplace, UnderEP):
    """A new one defines `unit` and `unit_inverse`."""


class Sparsified(Shrinking):
    rho: Any
    omega: Any
    uniform: bool  # rho and omega are the same for every element

    def unit(self, theta: jax.Array) -> jax.Array:
        return transform.forward(theta, self.rho, self.omega)

    def unit_inverse(self, x: jax.Array) -> jax.Array:
        return transform.inverse(x, self.rho, self.omega)

    @property
    def has_spike(self) -> bool:
        return "omega" in self.learns

    def relaxed(self, where: Any = True) -> Prior:
        if where is True:
            return super().relaxed()
        return self._replace(rho=jnp.where(where, 0, self.rho), omega=jnp.where(where, 1, self.omega))

    def at_mode(self, h: jax.Array) -> Self:
        """h[1] is log(omega - 1) (Eq. 12)."""
        moved = super().at_mode(h)
        return moved._replace(omega=1 + (self.omega - 1) * jnp.exp(h[1])) if "omega" in self.learns else moved

    # EP.

    def families(self, observations: jax.Array) -> dict[str, Self]:
        if "omega" not in self.learns:
            return {}
        one = jnp.ones_like(self.omega)
        # n observations can single out about n / 4 weights.
        slabs: list[Any] = [1, _DENSE_SLAB, jnp.minimum(_SPARSE_SLAB, observations / (4 * len(one)))]
        gaussian, *spiked = (self._replace(rho=0 * one, omega=one, slab=slab * one) for slab in slabs)
        curved = [self._replace(omega=omega * one) for omega in (2, 4)]
        return dict(zip(_FAMILIES, [gaussian, *curved, *spiked], strict=True))

    def same_as(self, family: Self, h: jax.Array) -> tuple[jax.Array, Any]:
        """The two with a spike differ only in the slab that they expect."""
        if "omega" not in self.learns:
            return h, True
        own, other = self.slab[0], family.slab[0]
        return h.at[1].add(jax.scipy.special.logit(other) - jax.scipy.special.logit(own)), (own < 1) & (other < 1)

    def at_sites(self, h: jax.Array) -> Self:
        """The scale that is learned is the weights' root mean square, and h[1] moves the log odds of the slab."""
        if not self.learns:
            return self
        odds = self.slab * jnp.exp(h[1])
        moved = self._replace(slab=jnp.where(self.slab < 1, odds / (odds + (1 - self.slab)), 1))
        return moved._replace(gain=jnp.exp(h[0]) * jax.lax.rsqrt(moved._mean_square())) if self.learns_scale else moved

    def _scores(self, cavity: Cavity, moments: Moments) -> Pair:
        mean, variance = cavity.root * moments.mean, cavity.root**2 * moments.variance
        # The usual form cancels under a sharp cavity. A change of scale then only moves theta.
        sharp = jnp.abs(cavity.score) > jnp.finfo(mean.dtype).eps ** -0.25
        theta = jnp.where(sharp, jnp.abs(cast(jax.Array, moments.native)), 1)
        by_gain = jnp.where(sharp, moments.nonzero * self._by_gain(theta), mean * (cavity.score - mean) - variance)
        return by_gain, moments.nonzero - self.slab

    def _as_move(self, theta: jax.Array) -> jax.Array:
        return theta / transform.elasticity(theta, self.rho, self.omega)

    def averaged_hyperparameters(self, weights: jax.Array) -> dict[str, jax.Array]:
        averages = super().averaged_hyperparameters(weights)
        if "omega" in self.learns:
            averages["omega"] = 1 / (weights @ (1 / np.array(list(_FAMILIES.values()), weights.dtype)))
        return averages

    def _prior_moments(self, of: Any) -> Pair:
        at = slice(1 if self.uniform else None)
        rho, omega, zero = self.rho[at], self.omega[at], self.native_mean[at]
        return quadrature.gaussian_moments(lambda theta: of(transform.forward(theta, rho, omega)), zero, zero + 1)

    def _window(self, cavity: Cavity) -> Pair:
        """As `tilted.window`, with a bound in place of one inversion of the transform."""
        width = jnp.maximum(cavity.root * self.gain, jnp.finfo(self.gain.dtype).tiny ** 0.5)
        # tanh(x) ≥ 0.76 · min(x, 1) bounds the θ at the cavity's mean, whose cost bounds the peak's.
        size = jnp.log(jnp.abs(cavity.score) / (0.76 * width))
        centre = jnp.exp(jnp.maximum(size / self.omega, (size + jnp.log(2 * self.rho)) / (self.omega + 1)))
        peak_cost = jnp.minimum(centre**2, cavity.score**2)
        reach = jnp.sqrt(peak_cost + 2 * quadrature.DEPTH)
        edges = transform.inverse((cavity.score + jnp.stack([-reach, reach])) / width, self.rho, self.omega)
        low, high = jnp.maximum(edges[0], -reach), jnp.minimum(edges[1], reach)
        return tilted.narrowed(self.to_site, cavity, low, high, peak_cost, NODES)

    def tilted_moments(self, cavity: Cavity, *, differentiable: bool = False) -> Moments:
        """The shortcuts have no derivative in rho and omega, so `differentiable` avoids them."""
        if differentiable:
            return cavity.with_spike(self.slab, *self._of_slab(cavity))
        of_slab = unbatched_on_cpu(type(self)._of_slab_by_shortcuts, type(self)._of_slab)
        return cavity.with_spike(self.slab, *of_slab(self, cavity))

    def _of_slab(self, cavity: Cavity) -> tuple[jax.Array, ...]:
        return _slab_moments(*self._rule(cavity, NODES))

    def _of_slab_by_shortcuts(self, cavity: Cavity) -> tuple[jax.Array, ...]:
        """A Gaussian slab has a closed form."""
        integrate = _of_curved_slabs if len(cavity.root) < _MANY else on_xla(_of_many_curved_slabs)
        curved = jnp.any((self.rho > 0) | (self.omega > 1))
        return jax.lax.cond(
            curved,
            lambda: tuple(integrate(self.gain, self.rho, self.omega, *cavity, *self._window(cavity))),
            lambda: cavity.times_gaussian(self.gain),
        )


def _of_curved_slabs(
    gain: jax.Array,
    rho: jax.Array,
    omega: jax.Array,
    root: jax.Array,
    score: jax.Array,
    low: jax.Array,
    high: jax.Array,
) -> list[jax.Array]:
    """Under the cavities (root, score), within the windows (low, high). The usual omegas need no logarithm."""

    def to_site(z: jax.Array) -> jax.Array:
        is_even = jnp.all((omega == 2) | (omega == 4))
        return gain * jax.lax.cond(is_even, transform.of_two_or_four, transform.forward, z, rho, omega)

    return list(_slab_moments(*tilted.rule_within((low, high), to_site, Cavity(root, score), NODES)))


def _of_many_curved_slabs(*arrays: jax.Array) -> list[jax.Array]:
    """A CPU takes as many at a time as its cache holds."""

    def by_pieces(*arrays: jax.Array) -> list[jax.Array]:
        return in_pieces(lambda piece: _of_curved_slabs(*piece), arrays, _CACHED)

    return by_platform(by_pieces, _of_curved_slabs, *arrays)


def _slab_moments(rule: quadrature.Rule, x: jax.Array) -> tuple[jax.Array, ...]:
    return rule.log_integral, *rule.moments(x), rule.mean(rule.nodes)
