"""Any sparse prior acts as a spike and a Gaussian slab. A weight's mean, effects and spread are then zero together.

Gaussian sites stand in for that, as in EP.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import record
from sparsevl_jax.groups.findings import Findings, Update
from sparsevl_jax.groups.hyperprior import Coefficients, CoefficientSites, Hyperprior, odds_against
from sparsevl_jax.groups.sparse import linear
from sparsevl_jax.groups.sparse.spread import Profile
from sparsevl_jax.groups.stand_ins import SubjectLikelihood
from sparsevl_jax.numerics.special import LOG_2PI

_DAMPING = 0.6  # the share of each update that a sparse weight takes; at 1, fits on near copies fail
_LEAST_SITE = 0.1  # times the inverse of the mean's square; with negative sites, fits on copies of a column diverge
_HYPERPARAMETER_SD = 1 / 3  # the unit in which a log hyperparameter meets the tolerance, as in EP


class SparseBeliefs(NamedTuple):
    """For each parameter, or each of its coefficients."""

    coefficients: jax.Array
    log_sd: jax.Array  # of the subjects, if it is not zero
    variance: jax.Array  # what stands in for that
    sites: CoefficientSites
    slab: jax.Array  # the slab's variance
    share: jax.Array
    inclusion: jax.Array


@record
class SparsePopulation:
    hyperprior: Hyperprior
    design: jax.Array  # by subject, row of the coefficients, and parameter

    is_sparse_route = True

    def first_beliefs(self, coefficients: jax.Array, variance: jax.Array) -> SparseBeliefs:
        one, variance = jnp.ones_like(coefficients), variance / 2
        sites = CoefficientSites(one, 0 * one)
        return SparseBeliefs(
            coefficients, jnp.log(variance) / 2, variance, sites, one[0], self.hyperprior.share, one[0]
        )

    def update(self, old: SparseBeliefs, stand_ins: SubjectLikelihood) -> Update:
        prior = self.hyperprior.precision(old.sites), old.sites.shift.ravel()
        solved = linear.solve(stand_ins, self.design, old.variance, prior, old.coefficients)
        new, coefficients, free_energy = self._following(old._replace(coefficients=solved.coefficients), solved)
        logs = jnp.stack([new.log_sd - old.log_sd, jnp.log(new.slab / old.slab), new.inclusion - old.inclusion])
        moved = (new.coefficients - old.coefficients) * jax.lax.rsqrt(solved.variances)
        inflation = jnp.maximum(solved.inflation, stand_ins.inflation.max())
        inclusion = old.inclusion if any(self.hyperprior.is_sparse) else None
        findings = Findings(coefficients, jnp.sqrt(old.variance), free_energy, inflation, inclusion)
        changes = jnp.vstack([moved, logs / _HYPERPARAMETER_SD])
        return Update(new, linear.cavities(solved, new.variance), changes, findings)

    def _following(
        self, beliefs: SparseBeliefs, solved: linear.Solved
    ) -> tuple[SparseBeliefs, Coefficients, jax.Array]:
        """With the free energy."""
        hyperprior, means = self.hyperprior, solved.coefficients
        profile = Profile(solved, self.design, beliefs.variance, beliefs.sites)
        log_sd, occam = profile.best(beliefs.log_sd, beliefs.slab)
        now, free = profile.at(beliefs.variance), hyperprior.space.native_sd > 0
        found = Coefficients(means, solved.variances, now.mean, now.precision)
        sites, gain = hyperprior.matched(beliefs.sites, found)
        total = solved.log_evidence + gain + hyperprior.log_density(means) + jnp.sum(occam, where=free)
        dense = beliefs._replace(log_sd=log_sd, variance=jnp.exp(2 * log_sd), sites=sites)
        if not any(hyperprior.is_sparse):
            return dense, found, total

        sparse, on, eps = hyperprior.sparse & free, profile.at(dense.variance), jnp.finfo(means.dtype).eps
        on_slab = jnp.log(beliefs.share) + on.log_evidence(beliefs.slab) + occam
        on_spike = jnp.log1p(-beliefs.share) + profile.at(0 * log_sd).log_evidence(0 * log_sd)
        inclusion = jnp.where(sparse, jax.nn.sigmoid(on_slab - on_spike), 1)
        spread = beliefs.slab / (1 + on.precision * beliefs.slab)
        centre = spread * on.precision * on.mean
        mean, variances = inclusion * centre, inclusion * (spread + (1 - inclusion) * centre**2)
        precision = 1 / jnp.maximum(variances, eps**0.5 * spread) - now.precision
        precision = jnp.maximum(precision, _LEAST_SITE / (beliefs.slab + mean**2))
        wanted = CoefficientSites(precision, precision * mean + now.precision * (mean - now.mean))

        sites, variance = jax.tree.map(
            lambda new, old, if_dense: jnp.where(sparse, _DAMPING * new + (1 - _DAMPING) * old, if_dense),
            (wanted, jnp.maximum(inclusion, eps**0.5) * dense.variance),
            (beliefs.sites, beliefs.variance),
            (dense.sites, dense.variance),
        )
        damped = dense._replace(sites=sites, variance=variance, inclusion=inclusion)
        following, gain = self._learned(damped, spread[0] + centre[0] ** 2, sparse)
        as_site = now.log_height + jnp.sum(jnp.log(solved.variances) - now.precision * (means - now.mean) ** 2, 0) / 2
        as_dense = occam - jnp.sum(means**2, axis=0) / 2
        total += gain + jnp.sum(jnp.logaddexp(on_slab, on_spike) - as_site - as_dense, where=sparse)
        return following, found._replace(variances=jnp.where(sparse, variances, found.variances)), total

    def _learned(self, beliefs: SparseBeliefs, squares: jax.Array, counted: jax.Array) -> tuple[SparseBeliefs, Any]:
        """Expectation maximisation on slabs and shares, and what the evidence gains by integrating over them."""
        slab, share, gain = beliefs.slab, beliefs.share, jnp.zeros_like(squares[0])
        places = zip(self.hyperprior.learns, self.hyperprior.space.layout.slices, strict=True)
        for (learns_scale, learns_share), at in places:
            included = beliefs.inclusion[at] * counted[at]
            if learns_scale:  # 1 / slab is a standard exponential variable
                shape = 1 + included.sum() / 2
                slab = slab.at[at].set(value := (1 + included @ squares[at] / 2) / shape)
                gain += (LOG_2PI - jnp.log(shape)) / 2 - jnp.log(value) - 1 / value
            if learns_share:
                total = 1 + (b := odds_against(at)) + counted[at].sum(dtype=slab.dtype)
                share = share.at[at].set(value := (1 + included.sum()) / total)
                gain += (
                    (LOG_2PI - jnp.log(total * value * (1 - value))) / 2 + jnp.log(b * value) + b * jnp.log1p(-value)
                )
        return beliefs._replace(slab=slab, share=share), gain
