"""The prior of the population's coefficients. Any sparse prior acts as a spike and a Gaussian slab.

A weight's mean, effects and spread are then zero together. Gaussian sites stand in for that, as in EP, and for a
distribution that is the prior of a mean.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import record, static
from sparsevl_jax.groups.population import Population
from sparsevl_jax.groups.spread import Cavities, Profile
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.numerics.special import LOG_2PI
from sparsevl_jax.priors import Space
from sparsevl_jax.priors.tilted import Cavity

_DAMPING = 0.6  # the share of each update that a sparse weight takes; at 1, fits on near copies fail
_LEAST_SITE = 0.1  # times the inverse of the mean's square; with negative sites, fits on copies of a column diverge
_EXPECTED_COUNT = 3  # of non-zero weights under a learned share, as in `SpikeSlabPrior`


class Beliefs(NamedTuple):
    """For each parameter, or each of its coefficients."""

    log_sd: jax.Array  # of the subjects, if it is not zero
    variance: jax.Array  # what stands in for that
    precision: jax.Array  # of the sites
    shift: jax.Array
    slab: jax.Array  # the slab's variance
    share: jax.Array
    inclusion: jax.Array


class Findings(NamedTuple):
    variances: jax.Array  # of the coefficients
    scores: jax.Array  # their distance from zero in SDs, without their prior
    roots: jax.Array  # one over those SDs
    free_energy: jax.Array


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
            1 / (1 + _odds_against(at)) + 0 * prior.native_sd if share is None else share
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

    def first_beliefs(self, variance: jax.Array, rows: int) -> Beliefs:
        one = jnp.ones((rows, len(variance)), variance.dtype)
        return Beliefs(jnp.log(variance) / 2, variance, one, 0 * one, one[0], self.share, one[0])

    def gaussian(self, beliefs: Beliefs) -> tuple[jax.Array, jax.Array]:
        """The precision and shift of the flat coefficients."""
        size = len(self.correlation)
        return jnp.diag(beliefs.precision.ravel()).at[:size, :size].add(self.correlation), beliefs.shift.ravel()

    def update(self, beliefs: Beliefs, population: Population, design: jax.Array) -> tuple[Beliefs, Findings]:
        profile, means = Profile(population, design, beliefs.variance, beliefs.precision), population.coefficients
        log_sd, occam = profile.best(beliefs.log_sd, beliefs.slab)
        now, free = profile.at(beliefs.variance), self.space.native_sd > 0
        of_dense = jnp.where(free, occam, 0) - jnp.sum(means**2, axis=0) / 2
        beliefs, gain = self._with_densities(beliefs, population, now)
        total = population.log_evidence + gain + (self.log_det - means[0] @ self.correlation @ means[0]) / 2
        found = Findings(
            population.variances, now.mean * now.precision**0.5, now.precision**0.5, total + of_dense.sum()
        )
        dense = beliefs._replace(log_sd=log_sd, variance=jnp.exp(2 * log_sd))
        if not any(self.is_sparse):
            return dense, found

        sparse, on, eps = self.sparse & free, profile.at(dense.variance), jnp.finfo(means.dtype).eps
        on_slab = jnp.log(beliefs.share) + on.log_evidence(beliefs.slab) + occam
        on_spike = jnp.log1p(-beliefs.share) + profile.at(0 * log_sd).log_evidence(0 * log_sd)
        inclusion = jnp.where(sparse, jax.nn.sigmoid(on_slab - on_spike), 1)
        spread = beliefs.slab / (1 + on.precision * beliefs.slab)
        centre = spread * on.precision * on.mean
        mean, variances = inclusion * centre, inclusion * (spread + (1 - inclusion) * centre**2)
        precision = 1 / jnp.maximum(variances, eps**0.5 * spread) - now.precision
        precision = jnp.maximum(precision, _LEAST_SITE / (beliefs.slab + mean**2))
        wanted = {
            "precision": precision,
            "shift": precision * mean + now.precision * (mean - now.mean),
            "variance": jnp.maximum(inclusion, eps**0.5) * dense.variance,
        }
        damped = {
            name: jnp.where(sparse, _DAMPING * new + (1 - _DAMPING) * getattr(beliefs, name), getattr(dense, name))
            for name, new in wanted.items()
        }
        following, gain = self._learned(
            dense._replace(**damped, inclusion=inclusion), spread[0] + centre[0] ** 2, sparse
        )
        as_site = (
            now.log_height + jnp.sum(jnp.log(population.variances) - now.precision * (means - now.mean) ** 2, 0) / 2
        )
        total += gain + jnp.sum(jnp.where(sparse, jnp.logaddexp(on_slab, on_spike) - as_site, of_dense))
        return following, found._replace(variances=jnp.where(sparse, variances, found.variances), free_energy=total)

    def _with_densities(self, beliefs: Beliefs, population: Population, now: Cavities) -> tuple[Beliefs, Any]:
        """The sites of the means under a distribution, and what the evidence gains over a standard normal."""
        precision, shift, gain = beliefs.precision, beliefs.shift, jnp.zeros_like(population.log_evidence)
        for prior, at in zip(self.densities, self.space.layout.slices, strict=True):
            if prior is None:
                continue
            mean, variance = population.coefficients[0, at], population.variances[0, at]
            centre, root = now.mean[0, at], jnp.sqrt(now.precision[0, at])
            tilted = prior.moments_of_z(Cavity(root, root * centre))
            own = jnp.maximum(1 / tilted.variance - root**2, _LEAST_SITE / (1 + tilted.mean**2))
            precision = precision.at[0, at].set(own)
            shift = shift.at[0, at].set(own * tilted.mean + root**2 * (tilted.mean - centre))
            gain += jnp.sum(tilted.log_normaliser + ((root * (mean - centre)) ** 2 + mean**2 - jnp.log(variance)) / 2)
        return beliefs._replace(precision=precision, shift=shift), gain

    def _learned(self, beliefs: Beliefs, squares: jax.Array, counted: jax.Array) -> tuple[Beliefs, Any]:
        """Expectation maximisation on slabs and shares, and what the evidence gains by integrating over them."""
        slab, share, gain = beliefs.slab, beliefs.share, jnp.zeros_like(squares[0])
        for (learns_scale, learns_share), at in zip(self.learns, self.space.layout.slices, strict=True):
            included = beliefs.inclusion[at] * counted[at]
            if learns_scale:  # 1 / slab is a standard exponential variable
                shape = 1 + included.sum() / 2
                slab = slab.at[at].set(value := (1 + included @ squares[at] / 2) / shape)
                gain += (LOG_2PI - jnp.log(shape)) / 2 - jnp.log(value) - 1 / value
            if learns_share:
                total = 1 + (b := _odds_against(at)) + counted[at].sum(dtype=slab.dtype)
                share = share.at[at].set(value := (1 + included.sum()) / total)
                gain += (
                    (LOG_2PI - jnp.log(total * value * (1 - value))) / 2 + jnp.log(b * value) + b * jnp.log1p(-value)
                )
        return beliefs._replace(slab=slab, share=share), gain


def _odds_against(at: slice) -> float:
    """b of the Beta(1, b) on a learned share."""
    return max(1.0, (at.stop - at.start) / _EXPECTED_COUNT)
