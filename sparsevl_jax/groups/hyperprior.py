"""The population's coefficients and their prior. Their first row is the mean, and each other is a covariate's effect.

Gaussian sites stand in, as in EP, for a distribution that is the prior of a mean.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import record, static
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.priors import Space
from sparsevl_jax.priors.tilted import Cavity

_WIDEST_SITE = 10.0  # its variance, beyond the mean's square; with wider ones, fits on copies of a column never settle
LEAST_PRECISION = 1e-6  # in the prior's; stands for no information
_EXPECTED_COUNT = 3  # of non-zero weights under a learned share, as in `SpikeSlabPrior`


class CoefficientSites(NamedTuple):
    """Of each coefficient."""

    precision: jax.Array
    shift: jax.Array

    def without(self, variances: jax.Array) -> jax.Array:
        """The precision that the data give to coefficients with these posterior variances."""
        total = 1 / variances
        return jnp.maximum(total - self.precision, LEAST_PRECISION + 100 * jnp.finfo(total.dtype).eps * total)


class Coefficients(NamedTuple):
    mean: jax.Array
    variances: jax.Array
    # What the data say of each, without its own prior:
    centre: jax.Array
    precision: jax.Array


@record
class Hyperprior:
    space: Space  # from x to the parameters
    correlation: jax.Array  # the precision of the mean in x, less the identity
    log_det: jax.Array  # of that precision
    share: jax.Array
    densities: tuple[Any, ...]  # for each prior, itself if it is a distribution
    learns: tuple[tuple[bool, bool], ...] = static()  # for each prior: its scale, and its share
    is_sparse: tuple[bool, ...] = static()

    @classmethod
    def of(cls, space: Space) -> "Hyperprior":
        if any(prior.grouping or prior.one_sided for prior in space.priors):
            raise ValueError("fit_group cannot take groups or nonnegative; use a plain sparse prior, or PositivePrior")
        if any(prior.is_joint or not prior.is_proper for prior in space.priors):
            raise ValueError(
                "fit_group scales the subjects' spread by each element's own prior, which a joint or an improper "
                "distribution lacks; use one such as Normal or Gamma, or GaussianPrior(cov=...)"
            )
        slabs, shares = zip(*(prior.as_slab() for prior in space.priors), strict=True)
        dtype = space.native_sd.dtype
        correlation, log_det = jnp.zeros((space.layout.size,) * 2, dtype), jnp.zeros((), dtype)
        for prior, at in space:
            if (lower := prior.correlation_root) is not None:
                root = inverse_cholesky(lower @ lower.T)
                correlation = correlation.at[at, at].set(root @ root.T - jnp.eye(len(root), dtype=dtype))
                log_det += 2 * jnp.sum(jnp.log(root.diagonal()))
        first = [
            1 / (1 + odds_against(at)) + 0 * prior.native_sd if share is None else share
            for (prior, at), share in zip(space, shares, strict=True)
        ]
        return cls(
            replace(space, priors=tuple(slab._replace(correlation_root=None) for slab in slabs)),
            correlation,
            log_det,
            jnp.concatenate(first),
            tuple(None if prior.is_standard else prior for prior in space.priors),
            tuple((prior.learns_scale, share is None) for prior, share in zip(space.priors, shares, strict=True)),
            tuple(prior.sticks_at_zero for prior in space.priors),
        )

    @property
    def sparse(self) -> np.ndarray:
        return np.repeat(self.is_sparse, [at.stop - at.start for at in self.space.layout.slices])

    @property
    def distributions(self) -> list[tuple[Any, slice]]:
        return [(one, at) for one, at in zip(self.densities, self.space.layout.slices, strict=True) if one is not None]

    def precision(self, sites: CoefficientSites) -> jax.Array:
        """Of the flat coefficients, under these sites."""
        size = len(self.correlation)
        return jnp.diag(sites.precision.ravel()).at[:size, :size].add(self.correlation)

    def log_density(self, coefficients: jax.Array) -> jax.Array:
        """Without its 2π, and as if each distribution were standard normal."""
        return (self.log_det - coefficients[0] @ self.correlation @ coefficients[0] - jnp.sum(coefficients**2)) / 2

    def gain_from_distributions(self, mean: jax.Array) -> Any:
        """What the true log density has over that."""
        return sum(prior.log_density(mean[at]) + mean[at] @ mean[at] / 2 for prior, at in self.distributions)

    def matched(self, sites: CoefficientSites, found: Coefficients) -> tuple[CoefficientSites, Any]:
        """New sites for the means under a distribution, and what the evidence gains over a standard normal."""
        (precision, shift), gain = sites, jnp.zeros_like(self.log_det)
        for prior, at in self.distributions:
            mean, variance, centre, of_data = (part[0, at] for part in found)
            root = jnp.sqrt(of_data)
            tilted = prior.moments_of_z(Cavity(root, root * centre))
            own = jnp.maximum(1 / tilted.variance - of_data, 1 / (_WIDEST_SITE + tilted.mean**2))
            precision = precision.at[0, at].set(own)
            shift = shift.at[0, at].set(own * tilted.mean + of_data * (tilted.mean - centre))
            gain += jnp.sum(tilted.log_normaliser + ((root * (mean - centre)) ** 2 + mean**2 - jnp.log(variance)) / 2)
        return CoefficientSites(precision, shift), gain


def odds_against(at: slice) -> float:
    """b of the Beta(1, b) on a learned share."""
    return max(1.0, (at.stop - at.start) / _EXPECTED_COUNT)
