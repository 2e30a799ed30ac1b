"""The horseshoe as a Gaussian and a map, which is its quantile function at Φ(θ). That is known only as a table."""

import functools
import math
from collections.abc import Iterator
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition, as_numbers, finite
from sparsevl_jax._core.execution import program
from sparsevl_jax.numerics.interpolation import Curve, cubic_weights
from sparsevl_jax.numerics.special import LOG_2PI, log_normal_cdf
from sparsevl_jax.priors.base import Prior
from sparsevl_jax.priors.protocols.definition import Pair, Shape, scale_conditions
from sparsevl_jax.priors.sparse import learnable
from sparsevl_jax.priors.sparsified import Shrinking
from sparsevl_jax.priors.tabulated import TabulatedMarginal
from sparsevl_jax.priors.tilted import Cavity

_KNOTS, _COMPONENTS = 128, 192
_MARGIN, _TOP = 12.0, 30.0  # in the logs of |w| / scale and of λ
_NO_SLAB = _TOP + 2 * _MARGIN
_SLAB_STEP = 0.25
_LOG_SLABS = np.arange(-_MARGIN - 1, _TOP + 1, _SLAB_STEP)


class HorseshoePrior(Prior, saved_as="stated horseshoe"):
    """w = scale · λ · ε, with λ half-Cauchy and ε standard normal (Carvalho, Polson and Scott 2010).

    Args:
        shape: that of the parameter; a scalar by default. The other settings may be arrays that broadcast to it.
        scale: in the units of the weights, or `"learn"` to learn one value for all.
        slab: if given, large weights have a Gaussian prior of this SD instead of the heavy tail (Piironen and Vehtari
            2017).

    Examples:
        >>> svl.HorseshoePrior(128, slab=2.0)
        HorseshoePrior(shape=(128,), scale='learn', slab=2)
    """

    scale: Any
    slab: Any = None

    def __init__(
        self, shape: Shape = (), *, scale: ArrayLike | Literal["learn"] = "learn", slab: ArrayLike | None = None
    ) -> None:
        given = {"scale": learnable(scale, "scale")} | ({} if slab is None else {"slab": as_numbers(slab, "slab")})
        if slab is not None and any(map(np.ndim, given.values())):
            raise ValueError("with a slab, scale and slab must each be one number; give a prior for each part")
        self._store_broadcastable(shape, **given)

    def conditions(self) -> Iterator[Condition]:
        yield from scale_conditions(self.scale)
        if self.slab is not None:
            yield finite(self.slab) & (self.slab > 0), "slab must be finite and above 0, or None"

    def flat(self, dtype: Any) -> Any:
        if self.slab is None:
            return _Horseshoe.at_scale(self.shape, self.scale, dtype)
        return _Regularised.at_scale(self.shape, self.scale, dtype, cap=jnp.asarray(self.slab, dtype)).rescaled()


def _log_sizes(log_slab: Any) -> jax.Array:
    """The knots of a table, in log |w| at scale 1. They move smoothly with the slab."""
    low, high = -jax.nn.softplus(-log_slab) - _MARGIN, _TOP - jax.nn.softplus(_TOP - 7 - log_slab)
    return jnp.linspace(low, high, _KNOTS)


def _log_thetas(log_slab: Any) -> jax.Array:
    """At those knots. The prior is a mixture of Gaussians over a grid in log λ."""
    log_sizes = _log_sizes(log_slab)
    log_lambdas = jnp.linspace(log_sizes[0] - _MARGIN, jnp.maximum(log_sizes[-1], 0) + _MARGIN, _COMPONENTS)[:, None]
    log_shares = jax.nn.log_softmax(-jnp.logaddexp(log_lambdas, -log_lambdas), axis=0)
    deviates = jnp.exp(jnp.minimum(log_sizes + jnp.logaddexp(-2 * log_lambdas, -2 * log_slab) / 2, 15))
    within = jnp.sum(jnp.exp(log_shares) * jax.lax.erf(deviates * 0.5**0.5), axis=0)
    log_beyond = jax.nn.logsumexp(log_shares + log_normal_cdf(-deviates), axis=0)

    def newton(_: int, theta: jax.Array) -> jax.Array:
        found = log_normal_cdf(-theta)
        hazard = jnp.where(
            theta < 8, jnp.exp(-(jnp.minimum(theta, 8) ** 2 + LOG_2PI) / 2 - jnp.maximum(found, -40)), theta
        )
        return theta + (found - log_beyond) / hazard

    far = jax.lax.fori_loop(0, 6, newton, jnp.sqrt(-2 * log_beyond))
    near = 2**0.5 * jax.lax.erf_inv(jnp.minimum(within, 0.9))
    return jnp.log(jnp.where(within < 0.9, near, far))


@functools.cache
def _plain_table() -> Curve:
    with jax.core.eval_context(), jax.enable_x64(True):
        tabulate = program(lambda log_slab: Curve.through(_log_sizes(log_slab), _log_thetas(log_slab)))
        return jax.device_get(tabulate(np.float64(_NO_SLAB)))


@functools.cache
def _log_thetas_by_slab() -> np.ndarray:
    with jax.core.eval_context(), jax.enable_x64(True):
        return np.asarray(program(lambda log_slabs: jax.lax.map(_log_thetas, log_slabs))(_LOG_SLABS))


def _table(log_slab: jax.Array) -> Curve:
    """Interpolated between slabs, since a sampler that learns the scale needs a table for each draw."""
    nearest = jnp.maximum(log_slab, -_MARGIN)  # under a narrower slab the prior is Gaussian, and only the knots move
    distances = (nearest - _LOG_SLABS.astype(log_slab.dtype)) / _SLAB_STEP
    return Curve.through(_log_sizes(log_slab), cubic_weights(distances) @ _log_thetas_by_slab().astype(log_slab.dtype))


def _on_log_axes(curve: Curve, x: jax.Array) -> jax.Array:
    """An odd function, which is straight below the first knot."""
    curve = jax.tree.map(lambda table: jnp.asarray(table, x.dtype), curve)
    log_size = jnp.log(jnp.maximum(jnp.abs(x), jnp.exp(curve.knots[0])))
    return x * jnp.exp(jnp.minimum(curve(log_size) - log_size, _TOP + 5))


class _Horseshoe(Shrinking, saved_as="horseshoe"):
    @property
    def _curve(self) -> Curve:
        return _plain_table()

    def unit(self, theta: jax.Array) -> jax.Array:
        return _on_log_axes(self._curve.inverse, theta)

    def unit_inverse(self, x: jax.Array) -> jax.Array:
        """The two tables differ by 1e-7, which a search that learns the scale would chase for ever."""
        theta = _on_log_axes(self._curve, x)
        found, slope = jax.jvp(self.unit, (theta,), (jnp.ones_like(theta),))
        return theta + jnp.where(jnp.isfinite(x), (x - found) / slope, 0)

    @property
    def width(self) -> Any:
        """It has no variance. The largest of p weights is about p, which makes this their root mean square."""
        return math.prod(self.shape) ** 0.5

    def _mean_square(self) -> jax.Array:
        return (self.gain * self.width) ** 2

    def with_reference_scale(self, scale: jax.Array) -> Self:
        return self.rescaled(scale=scale / math.prod(self.shape) ** 0.5)

    def moments(self, mean: jax.Array, sd: jax.Array) -> Pair:
        """Where the data say little, Laplace's w has no variance either. This is half its interval of 68%."""
        low, centre, high = self.to_params(jnp.stack([mean - sd, mean, mean + sd]))
        return centre, (high - low) / 2


class _Regularised(_Horseshoe, saved_as="regularised horseshoe"):
    cap: Any  # the slab's SD
    table: Any  # the four rows of its curve

    @property
    def _curve(self) -> Curve:
        return Curve(*self.table)

    def _log_slab(self) -> jax.Array:
        """In units of the scale."""
        scale = jnp.maximum(self.scale[0] * self.gain[0], self.cap * math.exp(-_TOP))
        return jnp.log(self.cap) - jnp.log(scale)

    def rescaled(self, *, scale: Any = 1, gain: Any = 1) -> Self:
        moved = super().rescaled(scale=scale, gain=gain)
        return moved._replace(table=jnp.stack(_table(moved._log_slab())))

    @property
    def width(self) -> Any:
        return jax.lax.rsqrt(1 / math.prod(self.shape) + jnp.exp(-2 * self._log_slab()))

    def marginal(self, cavity: Cavity, moments: Any) -> Prior:
        return TabulatedMarginal.of(self, cavity)
