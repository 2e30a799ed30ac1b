"""A population as random effects: the subjects are the levels of one factor, and their stand-ins are its data.

A subject's x is design · coefficients + L u, with a standard normal u and a root L of the population's covariance. The
other parameters are z, which standardises the coefficients; the log spreads; any partial correlations; and, for a
sampler, the noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import record, static
from sparsevl_jax.effects.integrand import Integrand
from sparsevl_jax.effects.plan import Plan
from sparsevl_jax.effects.term import Multilevel
from sparsevl_jax.groups import correlations
from sparsevl_jax.groups.hyperprior import Hyperprior
from sparsevl_jax.groups.stand_ins import Nodes, SubjectLikelihood, SubjectPrior
from sparsevl_jax.groups.study import Cohort
from sparsevl_jax.numerics.bordered import Bordered
from sparsevl_jax.numerics.linalg import inverse_cholesky, inverse_cholesky_of_block, inverse_of_triangle
from sparsevl_jax.numerics.special import LOG_2PI

PLACEHOLDER_SD = 2.0  # of the Gaussian that a solver takes for the prior of each spread and correlation; it cancels
_LIGHT = 2**18  # elements in the arrays of a Hessian


class Parts(NamedTuple):
    z: jax.Array
    log_sd: jax.Array
    partials: jax.Array
    noise: jax.Array


@record
class OfStandIns(Integrand):
    stand_ins: SubjectLikelihood
    data: Any  # one subject's, for the prior of the noise
    # The subjects' means are offset + loadings · z.
    offset: jax.Array
    loadings: jax.Array
    around: jax.Array  # the x for which the stand-ins were made
    # For a search, a basis in which the posterior of z is about standard normal. A sampler has none.
    basis: jax.Array | None = None
    # For a sampler, the noise's estimate and the curvature there.
    around_noise: tuple[jax.Array, jax.Array] | None = None
    is_correlated: bool = static(default=False)

    @property
    def plan(self) -> Plan:
        return Plan.of_one_factor(*self.offset.shape, is_gaussian=True)

    @property
    def elements(self) -> int:
        count, size = self.offset.shape
        nodes = self.stand_ins.nodes.heights.shape[1] if self.stand_ins.nodes else 0
        return count * (nodes + size * self.loadings.shape[2])

    @property
    def is_light(self) -> bool:
        return self.elements * len(self.around) <= _LIGHT

    def parts(self, x: jax.Array) -> Parts:
        size = self.offset.shape[1]
        sizes = self.loadings.shape[2], size, self.is_correlated * size * (size - 1) // 2
        return Parts(*jnp.split(x, np.cumsum(sizes), axis=-1))

    def noise(self, x: jax.Array) -> jax.Array:
        return self.parts(x).noise

    def means(self, x: jax.Array) -> jax.Array:
        return self.offset + self.loadings @ self.parts(x).z

    def root(self, x: jax.Array) -> jax.Array:
        """L."""
        _, log_sd, partials, _ = self.parts(x)
        return jnp.exp(log_sd)[:, None] * correlations.root(partials, len(log_sd))

    def deviations(self, x: jax.Array, u: jax.Array) -> jax.Array:
        return u.reshape(self.offset.shape) @ self.root(x).T

    def _moves(self, x: jax.Array, u: jax.Array) -> jax.Array:
        """Of each subject from the mode of their stand-in."""
        return self.means(x) - self.stand_ins.place.centre + self.deviations(x, u)

    def by_part(self, x: jax.Array, u: jax.Array) -> jax.Array:
        """Without the stand-ins' values, which would only cost digits."""
        return jax.vmap(SubjectLikelihood.gain)(self.stand_ins, self._moves(x, u)) - self.sum_by_part(u**2) / 2

    def precision(self, x: jax.Array, u: jax.Array) -> Bordered:
        rows = self.stand_ins.rows @ self.root(x)
        return Bordered.of_blocks(rows.mT @ rows).plus_diagonal(jnp.ones_like(u))

    def squared_size(self, x: jax.Array, u: jax.Array) -> jax.Array:
        return jnp.max(self.stand_ins.size) ** 2

    def beyond_laplace(self, x: jax.Array, u: jax.Array) -> jax.Array:
        if self.stand_ins.nodes is None:
            u += self.precision(x, u).root().solve(self.gradient(x, u))  # makes its second derivative right
            gain = jnp.sum(self.stand_ins.skew * self._moves(x, u))
        else:
            gain = self.gain_at_nodes(x)
        if self.around_noise is not None:
            change = self.noise(x) - self.around_noise[0]
            gain += self.stand_ins.value.sum() - change @ self.around_noise[1] @ change / 2
        return gain + self.restriction(x) + self.restraint(x)

    def gain_at_nodes(self, x: jax.Array) -> jax.Array:
        """The cubature of each true likelihood over that of its stand-in. Where those are alike, the errors cancel."""
        nodes: Any = self.stand_ins.nodes
        own, (standard, _), x = self.stand_ins, nodes.rule, self._within_reach(x)
        of_stand_ins = Nodes(own.place, jax.vmap(SubjectLikelihood.gain)(own, standard @ own.place.root.mT))
        priors = self._moved_priors(x)
        cubature = jax.vmap(Nodes.log_integral)
        return jnp.sum(cubature(nodes, priors) - cubature(of_stand_ins, priors))

    def _moved_priors(self, x: jax.Array) -> SubjectPrior:
        """Those for which the nodes were laid, changed as the population's mean and covariance have changed since.

        They also hold the uncertainty of the coefficients, as EP's cavities do. So they stay near the nodes even where
        a spread is next to zero.
        """
        (means, roots), unit = self.stand_ins.prior, jnp.eye(self.offset.shape[1], dtype=x.dtype)
        before, now = (roots.mT @ self.root(one) for one in (self.around, x))
        narrowing = jax.vmap(inverse_cholesky_of_block)(unit + now @ now.mT - before @ before.mT)
        return SubjectPrior(means + (self.means(x) - jax.lax.stop_gradient(self.means(self.around))), roots @ narrowing)

    def _within_reach(self, x: jax.Array) -> jax.Array:
        """A population far narrower than the nodes would rest on one of them, and seem to gain without end."""
        z, of_spreads, of_partials, _ = self.parts(x[: len(self.around)] - self.around)
        narrowing = jnp.concatenate([0 * z, jnp.minimum(of_spreads, 0), of_partials])
        return self.around + jnp.concatenate([z, of_spreads, of_partials]) / (1 + narrowing**4) ** 0.25

    def restraint(self, x: jax.Array) -> Any:
        """Far outside the subjects' modes a stand-in can promise gains that do not exist. This is 0 at the solution."""
        if self.stand_ins.nodes is None or self.basis is None:
            return 0
        widening = jnp.maximum(self.parts(x).log_sd - self.parts(self.around).log_sd, 0)
        return -len(self.offset) * jnp.sum(widening**4)

    def information(self, x: jax.Array) -> jax.Array:
        """For each subject, rows W such that WᵀW is the information that they give on their own mean."""
        rows = self.stand_ins.rows @ self.root(x)
        unit = jnp.eye(rows.shape[1], dtype=x.dtype)
        return jax.vmap(inverse_cholesky_of_block)(unit + rows @ rows.mT).mT @ self.stand_ins.rows

    def restriction(self, x: jax.Array) -> Any:
        """−½ ln|precision of z|, up to a constant. With it the spreads' mode is that with z integrated out (REML)."""
        if self.basis is None:
            return 0
        rows = (self.information(x) @ (self.loadings @ self.basis)).reshape(-1, len(self.basis))
        return jnp.log(inverse_cholesky(rows.T @ rows + self.basis.T @ self.basis).diagonal()).sum()


class OfPopulation(Multilevel):
    """The likelihood of the population. A sampler that draws u too gets that of the subjects themselves."""

    study: Cohort
    hyperprior: Hyperprior
    # The flat coefficients are centre + root · z.
    centre: jax.Array
    root: jax.Array
    fine_nodes: Nodes | None = None  # so many that a sampler can take their cubature for the likelihood

    draws_by_level = 16

    def coefficients(self, x: jax.Array) -> jax.Array:
        return (self.centre + self.root @ self.integrand.parts(x).z).reshape(-1, self.study.size)

    def _true_prior(self, x: jax.Array) -> jax.Array:
        """Over the Gaussians that the solver has."""
        z, log_sd, partials, noise = self.integrand.parts(x)
        placeholders = jnp.concatenate([log_sd, partials]) / PLACEHOLDER_SD
        gain = correlations.log_prior(log_sd, partials, self.study.space.native_sd > 0)
        gain += jnp.sum(placeholders**2 + LOG_2PI) / 2 + len(placeholders) * float(np.log(PLACEHOLDER_SD))
        if (
            self.given is not None or self.fine_nodes
        ) and self.hyperprior.distributions:  # until now their sites have stood in for them
            found = self.coefficients(x)
            gain += self.hyperprior.log_density(found) + self.hyperprior.gain_from_distributions(found[0])
            gain += z @ z / 2 + jnp.log(self.root.diagonal()).sum()
        return gain + (super()._true_prior(x) if len(noise) else 0)

    def subject_priors(self, x: jax.Array) -> SubjectPrior:
        means, root = self.integrand.means(x), self.integrand.root(x)
        return SubjectPrior(means, jnp.broadcast_to(inverse_of_triangle(root.T), (len(means), *root.shape)))

    def log_density(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        if self.fine_nodes is None:
            return super().log_density(eta, h)
        logs = jax.lax.map(lambda own: Nodes.log_integral(*own), (self.fine_nodes, self.subject_priors(eta)))
        return logs.sum() + self._true_prior(eta) + self.integrand.stand_ins.value.sum()

    def by_part(self, x: jax.Array, u: jax.Array) -> jax.Array:
        subjects = self.integrand.means(x) + self.integrand.deviations(x, u)
        return self.study.log_likelihoods(subjects, self.integrand.noise(x)) - self.integrand.sum_by_part(u**2) / 2
