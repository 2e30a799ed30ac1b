"""The paper's prior: a standard normal passed through the sparsify transform."""

from collections.abc import Iterator
from typing import Any, Literal, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sparsevl_jax import transform
from sparsevl_jax._core.batching import when
from sparsevl_jax._core.checks import Condition, as_numbers, finite
from sparsevl_jax.numerics import quadrature
from sparsevl_jax.priors import hyperpriors, tilted
from sparsevl_jax.priors.base import Affine, Pair, Prior, Shape
from sparsevl_jax.priors.tilted import Cavity, Moments, Table

_NODES = 64
_PROBE = 1e-3  # zero counts as a local optimum if it holds against a push of this size in theta
# The priors that EP averages over to learn omega, each with the omega that it stands for.
_FAMILIES = {"gaussian": 1.0, "omega=2": 2.0, "omega=4": 4.0, "spike-and-slab, dense": 100.0, "spike-and-slab": 100.0}
_DENSE_SLAB, _SPARSE_SLAB = 0.6, 0.2


class SparsePrior(Prior, saved_as="sparse"):
    """w = scale · sparsify(θ, rho, omega) with θ ~ N(0, I): the paper's prior.

    `scale` and `omega` may be `"learn"`; one value is then learned for the whole parameter.

    >>> SparsePrior(128, scale="learn")
    SparsePrior(shape=(128,), scale='learn', rho=1, omega=2)
    """

    scale: Any
    rho: Any
    omega: Any
    # Once flat:
    learns: tuple[str, ...]
    uniform: bool  # rho and omega are the same for every element
    slab: Any  # the probability that a weight is not exactly zero; below 1 only in EP's families
    gain: Any  # EP's coordinate is x = w / scale = gain · sparsify(θ)

    static = ("shape", "learns", "uniform")
    sticks_at_zero = native_is_site = True

    def __init__(
        self,
        shape: Shape = (),
        *,
        scale: ArrayLike | Literal["learn"] = 1.0,
        rho: ArrayLike = 1.0,
        omega: ArrayLike | Literal["learn"] = 2.0,
    ) -> None:
        self._store_broadcastable(
            shape, scale=learnable(scale, "scale"), rho=as_numbers(rho, "rho"), omega=learnable(omega, "omega")
        )

    def conditions(self) -> Iterator[Condition]:
        if not isinstance(self.scale, str):
            yield finite(self.scale) & (self.scale >= 0), "scale must be finite and at least 0"
        yield from transform.conditions(self.rho, 2.0 if isinstance(self.omega, str) else self.omega)

    def flat(self, dtype: Any) -> Self:
        first = {name: value for name, value in {"scale": 1, "omega": 2}.items() if isinstance(vars(self)[name], str)}
        uniform = np.ndim(self.rho) == np.ndim(self.omega) == 0
        return Prior.flat(self._replace(**first, learns=tuple(first), uniform=uniform, slab=1, gain=1), dtype)

    def to_params(self, theta: jax.Array) -> jax.Array:
        return self.scale * transform.forward(theta, self.rho, self.omega)

    def to_native(self, w: jax.Array) -> jax.Array:
        fixed = self.is_fixed()
        return transform.inverse(jnp.where(fixed, 0, w / jnp.where(fixed, 1, self.scale)), self.rho, self.omega)

    # Zero.

    @property
    def has_spike(self) -> bool:
        return "omega" in self.learns

    def is_fixed(self) -> jax.Array:
        return self.scale == 0

    def standardised_zero(self) -> jax.Array:
        return self.native_mean

    def relaxed(self, where: Any = True) -> Prior:
        if where is True:
            return Affine.of(self.shape, self.native_mean, self.scale)
        return self._replace(rho=jnp.where(where, 0, self.rho), omega=jnp.where(where, 1, self.omega))

    def escaping(self, pull: jax.Array) -> jax.Array:
        """At rho = 0 this is the lasso's optimality condition."""
        return jnp.abs(pull) * self.to_params(jnp.full_like(pull, _PROBE)) > _PROBE**2 / 2

    def released(self, pull: jax.Array, stiffness: jax.Array) -> jax.Array:
        candidates = pull / stiffness * 0.5 ** np.arange(40, dtype=pull.dtype)[:, None]
        native = self.to_native(candidates)
        gain = candidates * (pull - stiffness * candidates / 2) - native**2 / 2
        return jnp.take_along_axis(native, jnp.argmax(gain, axis=0)[None], axis=0)[0]

    # Learning. h[0] is the log of the scale over its reference.

    @property
    def learned_size(self) -> int:
        return 2 * bool(self.learns)

    @property
    def learns_scale(self) -> bool:
        return "scale" in self.learns

    def with_reference_scale(self, scale: jax.Array) -> Self:
        return self._replace(scale=self.scale * scale)

    def at_mode(self, h: jax.Array) -> Self:
        """h[1] is log(omega - 1) (Eq. 12)."""
        return self._replace(
            scale=self.scale * jnp.exp(h[0]) if self.learns_scale else self.scale,
            omega=1 + (self.omega - 1) * jnp.exp(h[1]) if "omega" in self.learns else self.omega,
        )

    def log_prior(self, h: jax.Array) -> Any:
        return hyperpriors.log_density(h) if self.learns else 0.0

    def learn_at_mode(self, h: jax.Array, w: jax.Array, explained: jax.Array) -> Pair:
        """The joint mode of theta and h would inflate the scale to shrink every theta; F's log determinant does not."""

        def loss(change: jax.Array) -> jax.Array:
            """The part of -F that h changes while the weights stay put."""
            moved = self.at_mode(change)
            slope = moved.slope(theta := moved.to_native(w))
            return jnp.sum(theta**2 / 2 + explained * jnp.log(jnp.where(slope > 0, slope, 1)))

        hessian, slope = jax.jacfwd(lambda c: (jax.jacfwd(loss)(c),) * 2, has_aux=True)(jnp.zeros_like(h))
        convex = (hessian[0, 0] >= 0) & (hessian[1, 1] >= 0) & (hessian[0, 0] * hessian[1, 1] >= hessian[0, 1] ** 2)
        return hyperpriors.newton_step(h, -slope, jnp.where(convex, hessian, jnp.diag(jnp.abs(hessian.diagonal()))))

    def hyperparameters(self) -> dict[str, jax.Array]:
        return {name: vars(self)[name][0] for name in self.learns}

    def for_start(self) -> Prior:
        return self._replace(learns=("scale",) * self.learns_scale)

    def families(self, observations: jax.Array) -> dict[str, Self]:
        if "omega" not in self.learns:
            return {}
        one = jnp.ones_like(self.omega)
        # n observations can single out about n / 4 weights.
        slabs: list[Any] = [1, _DENSE_SLAB, jnp.minimum(_SPARSE_SLAB, observations / (4 * len(one)))]
        gaussian, *spiked = (self._replace(rho=0 * one, omega=one, slab=slab * one) for slab in slabs)
        curved = [self._replace(omega=omega * one) for omega in (2, 4)]
        return dict(zip(_FAMILIES, [gaussian, *curved, *spiked], strict=True))

    def at_sites(self, h: jax.Array) -> Self:
        """The scale that is learned is the weights' root mean square, and h[1] moves the log odds of the slab."""
        if not self.learns:
            return self
        odds = self.slab * jnp.exp(h[1])
        moved = self._replace(slab=jnp.where(self.slab < 1, odds / (odds + (1 - self.slab)), 1))
        return moved._replace(gain=jnp.exp(h[0]) * moved.typical_site()[1] ** -0.5) if self.learns_scale else moved

    def learn_at_sites(self, h: jax.Array, cavity: Cavity, moments: Moments, explained: jax.Array) -> Pair:
        """A scoring step."""
        mean, variance = cavity.root * moments.mean, cavity.root**2 * moments.variance
        # The usual form cancels under a sharp cavity. A change of scale then only moves theta.
        sharp = jnp.abs(cavity.score) > jnp.finfo(mean.dtype).eps ** -0.25
        theta = jnp.where(sharp, jnp.abs(cast(jax.Array, moments.native)), 1)
        move, stretch = jax.jvp(lambda t: t / transform.elasticity(t, self.rho, self.omega), (theta,), (1 + 0 * theta,))
        by_log_scale = (
            jnp.where(sharp, theta * move - stretch, mean * (cavity.score - mean) - variance) * self.learns_scale
        )
        by_log_odds = moments.nonzero - self.slab - (1 - self.slab) * by_log_scale / 2
        scores = jnp.stack([by_log_scale, jnp.where(self.slab < 1, by_log_odds, 0)])
        # Weights that the data cannot tell apart have correlated scores, which the outer products miss.
        shared = 2 * jnp.sum(explained * (1 - explained)) * self.learns_scale
        return hyperpriors.newton_step(
            h, scores.sum(axis=1), scores @ scores.T + jnp.diag(jnp.stack([shared, 0 * shared]))
        )

    def averaged_hyperparameters(self, weights: jax.Array) -> dict[str, jax.Array]:
        averages = {"scale": jnp.exp(weights @ jnp.log((self.scale * self.gain)[:, 0]))} if self.learns_scale else {}
        if "omega" in self.learns:
            averages["omega"] = 1 / (weights @ (1 / np.array(list(_FAMILIES.values()), weights.dtype)))
        return averages

    # EP.

    def site_coordinates(self) -> Prior:
        return self.relaxed()

    def to_site(self, z: jax.Array) -> jax.Array:
        return self.gain * transform.forward(z, self.rho, self.omega)

    def typical_site(self) -> Pair:
        at, zero = slice(1 if self.uniform else None), self.native_mean
        _, spread = quadrature.gaussian_moments(
            lambda theta: transform.forward(theta, self.rho[at], self.omega[at]), zero[at], zero[at] + 1
        )
        return zero, (self.gain * spread) ** 2 * self.slab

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
        # The bound is loose only where prior and data conflict.
        loose = peak_cost > 2 * quadrature.DEPTH
        return quadrature.zoom(lambda z: cavity.log_tilted(z, self.to_site(z)), low, high, loose, _NODES)

    def _rule(self, cavity: Cavity, count: int) -> quadrature.Rule:
        window = type(self)._window(*jax.lax.stop_gradient((self, cavity)))
        return quadrature.trapezoid(lambda z: cavity.log_tilted(z, self.to_site(z)), *window, count)

    def tilted_moments(self, cavity: Cavity, *, differentiable: bool = False) -> Moments:
        """The closed form for a Gaussian slab has no derivative in rho and omega, so `differentiable` avoids it."""

        def by_quadrature() -> tuple[jax.Array, ...]:
            rule = self._rule(cavity, _NODES)
            return rule.log_integral, *rule.moments(self.to_site(rule.nodes)), rule.mean(rule.nodes)

        curved = jnp.any((self.rho > 0) | (self.omega > 1))
        slab = by_quadrature() if differentiable else when(curved, by_quadrature, cavity.times_gaussian(self.gain))
        return cavity.with_spike(self.slab, *slab)

    def tilted_summary(self, cavity: Cavity, moments: Moments) -> tuple[Pair, Pair]:
        weight = self.scale * moments.mean, self.scale**2 * moments.variance
        return weight, weight

    def tilted_table(self, cavity: Cavity) -> Table:
        rule = self._rule(cavity, tilted.TABLE_NODES)
        return Table.of(rule, self.to_site(rule.nodes), cavity.slab_share(self.slab, rule.log_integral)[1])


def learnable(value: Any, name: str) -> Any:
    if not isinstance(value, str):
        return as_numbers(value, name)
    if value != "learn":
        raise ValueError(f'{name} must be a number or "learn", not {value!r}')
    return value
