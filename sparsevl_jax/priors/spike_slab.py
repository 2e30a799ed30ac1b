"""The spike-and-slab prior: the omega → ∞ end of Eq. 12."""

import math
from collections.abc import Iterator
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition
from sparsevl_jax.numerics.special import LOG_2PI
from sparsevl_jax.priors.base import Prior
from sparsevl_jax.priors.grouped import Grouped
from sparsevl_jax.priors.nonnegative import NonNegative
from sparsevl_jax.priors.protocols.definition import Pair, Shape, scale_conditions
from sparsevl_jax.priors.sparse import SparsePrior, form_of, in_form, learnable
from sparsevl_jax.priors.sparsified import Sparsified
from sparsevl_jax.priors.tilted import Cavity, Moments

# A learned scale² is inverse-gamma of shape 1. This is its mean precision's inverse, as a share of the square at which
# one weight alone would explain the variance of y.
_TYPICAL_SHARE_OF_VARIANCE = 0.02
_EXPECTED_COUNT = 3  # of non-zero weights, under a learned share: that is Beta(1, size / 3)


class _Slab(Sparsified):
    """Once flat, whatever its form."""

    has_density = False

    @property
    def has_spike(self) -> bool:
        return True

    @property
    def _units(self) -> int:
        """How many things may each be zero or not."""
        return int(self.grouping.is_lead.sum()) if self.grouping else math.prod(self.shape)

    @property
    def share_prior(self) -> float:
        """b of the Beta(1, b) on a learned share."""
        return max(1.0, self._units / _EXPECTED_COUNT)

    def with_reference_scale(self, scale: jax.Array) -> Self:
        """In site coordinates, 1 / gain² is then a standard exponential variable."""
        return super().with_reference_scale(scale * math.sqrt(_TYPICAL_SHARE_OF_VARIANCE * self._units))

    def at_random(self, key: jax.Array) -> Self:
        keys, dtype = jax.random.split(key), self.slab.dtype
        share = jax.random.beta(keys[0], 1, self.share_prior, dtype=dtype) if "share" in self.learns else self.slab
        is_kept = jax.random.uniform(keys[1], self.slab.shape, dtype) < share
        return self._replace(scale=self.scale * (is_kept[self.grouping.lead] if self.grouping else is_kept))

    def for_start(self) -> Prior:
        return in_form(vars(super().for_start()) | {"rho": self.rho + 1, "omega": self.omega + 1, "slab": self.gain})

    def at_sites(self, h: jax.Array) -> Self:
        """h moves the log of the slab's SD, and the log odds of the share."""
        slab = jax.nn.sigmoid(h[1] - math.log(self.share_prior)) * self.gain if "share" in self.learns else self.slab
        return self._replace(gain=self.gain * jnp.exp(h[0]) if self.learns_scale else self.gain, slab=slab)

    def learn_at_sites(self, h: jax.Array, cavity: Cavity, moments: Moments, explained: jax.Array) -> Pair:
        """A scoring step for each of the two, which the data tell apart."""
        included, share, b = moments.nonzero, self.slab[0], self.share_prior
        informed = 1 - 1 / (1 + (cavity.root * self.gain) ** 2)
        (by_scale, by_odds), precision = self._scores(cavity, moments), jnp.exp(-2 * h[0])
        shared = 2 * jnp.sum(explained * (1 - explained))  # by weights that the data cannot tell apart
        # For each: the evidence's gradient and curvature, and those of the log prior, with its value.
        parts = {
            "scale": (
                by_scale.sum(),
                2 * included @ informed**2 + 2 * jnp.maximum(by_scale.sum(), 0) + shared,
                2 * precision - 2,
                4 * precision,
                math.log(2) - 2 * h[0] - precision,
            ),
            "share": (
                by_odds.sum(),
                by_odds @ by_odds,
                1 - (1 + b) * share,
                (1 + b) * share * (1 - share),
                jnp.log(b * share) + b * jnp.log1p(-share),
            ),
        }
        steps, penalty = [], 0 * share
        for k, (name, (slope, curvature, prior_slope, prior_curvature, log_prior)) in enumerate(parts.items()):
            steps.append((slope + prior_slope) / (curvature + prior_curvature) if name in self.learns else -h[k])
            if name in self.learns:
                penalty -= log_prior + (LOG_2PI - jnp.log(curvature + prior_curvature)) / 2
        return jnp.stack(steps), penalty

    def averaged_hyperparameters(self, weights: jax.Array) -> dict[str, jax.Array]:
        share = {"share": weights @ self.slab[:, 0]} if "share" in self.learns else {}
        return super().averaged_hyperparameters(weights) | share

    def _mean_square(self) -> jax.Array:
        return self.gain**2 * self.slab


class _NonNegativeSlab(_Slab, NonNegative, saved_as="non-negative spike and slab"):
    pass


class _GroupedSlab(_Slab, Grouped, saved_as="grouped spike and slab"):
    def for_sites(self) -> Self:
        return self._replace(variances=jnp.ones_like(self.gain)[None], log_shares=jnp.zeros_like(self.gain)[None])


class SpikeSlabPrior(_Slab, SparsePrior, saved_as="spike and slab"):
    """Each weight is Gaussian with some probability, and otherwise exactly zero. For `EP` and `Gibbs`.

    Args:
        shape: that of the parameter; a scalar by default. The other settings may be arrays that broadcast to it.
        scale: the SD of a weight that is not zero, or `"learn"`.
        share: the probability that it is not zero, or `"learn"`.
        nonnegative: whether the weights must be at least zero; for `EP` alone.
        groups: integer labels that broadcast to `shape`. A group is zero or not as a whole; for `EP` alone.

    Examples:
        >>> svl.SpikeSlabPrior(300, share=0.01)
        SpikeSlabPrior(shape=(300,), scale='learn', share=0.01)
    """

    share: Any

    def __init__(
        self,
        shape: Shape = (),
        *,
        scale: ArrayLike | Literal["learn"] = "learn",
        share: ArrayLike | Literal["learn"] = "learn",
        nonnegative: bool = False,
        groups: ArrayLike | None = None,
    ) -> None:
        self._store_broadcastable(shape, scale=learnable(scale, "scale"), share=learnable(share, "share"))
        self._store(**form_of(shape, nonnegative, groups))

    def conditions(self) -> Iterator[Condition]:
        yield from scale_conditions(self.scale)
        if not isinstance(self.share, str):
            yield (self.share > 0) & (self.share <= 1), "share must be above 0 and at most 1"

    def flat(self, dtype: Any) -> Any:
        learns = tuple(name for name in ("scale", "share") if isinstance(vars(self)[name], str))
        settings = {
            "scale": 1 if "scale" in learns else self.scale,
            "slab": 1 / (1 + self.share_prior) if "share" in learns else self.share,
        }
        settings |= {"native_mean": 0, "native_sd": 1, "rho": 0, "omega": 1, "gain": 1}
        spread = {name: self._spread(value, dtype) for name, value in settings.items()}
        fixed = {name: value for name, value in vars(self).items() if name in self.static}
        fields = fixed | {"learns": learns, "uniform": True} | spread
        return in_form(fields, (SpikeSlabPrior, _NonNegativeSlab, _GroupedSlab))

    def _scores(self, cavity: Cavity, moments: Moments) -> Pair:
        assert moments.native is not None
        informed = 1 - 1 / (1 + (cavity.root * self.gain) ** 2)
        return moments.nonzero * (moments.native**2 - informed), moments.nonzero - self.slab

    def tilted_moments(self, cavity: Cavity, *, differentiable: bool = False) -> Moments:
        return cavity.with_spike(self.slab, *cavity.times_gaussian(self.gain))
