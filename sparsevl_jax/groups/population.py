"""The population under given stand-ins, fitted as any model with random effects is."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import in_batches
from sparsevl_jax._core.execution import whole_pass
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import record, static
from sparsevl_jax.effects import integral, term
from sparsevl_jax.groups import correlations
from sparsevl_jax.groups.findings import Findings, Update
from sparsevl_jax.groups.hyperprior import Coefficients, CoefficientSites, Hyperprior
from sparsevl_jax.groups.integrand import PLACEHOLDER_SD, OfPopulation, OfStandIns
from sparsevl_jax.groups.stand_ins import SubjectLikelihood, SubjectPrior
from sparsevl_jax.groups.study import Cohort
from sparsevl_jax.methods.laplace import inference as laplace
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.numerics.linalg import cholesky, inverse_cholesky, inverse_of_triangle, triangle_of
from sparsevl_jax.priors import Space
from sparsevl_jax.priors.base import Affine

# Each round takes it up where the last has left it.
_SEARCH = Laplace(max_iterations=30, tolerance=1e-5, search="plain")
_DAMPING = 0.6  # of the sites of distributions; at 1, those of copies of a column take turns without end


class _Untested(Affine):
    """The prior of the solver's own coordinates, whose zeros mean nothing."""

    can_be_zero = False


class Beliefs(NamedTuple):
    coefficients: jax.Array
    spread: jax.Array  # the log SDs, and then any partial correlations
    sites: CoefficientSites


@record
class Population:
    study: Cohort
    hyperprior: Hyperprior
    design: jax.Array  # by subject, row of the coefficients, and parameter
    is_correlated: bool = static()
    reports_means: bool = static()  # of the coefficients, and not their mode

    is_sparse_route = False

    def first_beliefs(self, coefficients: jax.Array, variance: jax.Array) -> Beliefs:
        partials = self.is_correlated * len(correlations.pairs(len(variance))[0])
        sites = CoefficientSites(jnp.ones_like(coefficients), jnp.zeros_like(coefficients))
        return Beliefs(coefficients, jnp.pad(jnp.log(variance) / 2, (0, partials)), sites)

    def problem(
        self, beliefs: Beliefs, stand_ins: SubjectLikelihood, around_noise: tuple[jax.Array, jax.Array] | None = None
    ) -> tuple[Problem, Start]:
        """For a search; or, with the noise as a further unknown, for a sampler."""
        precision, fullest = self.hyperprior.precision(beliefs.sites), self.study.fullest
        root = inverse_cholesky(precision)
        centre = root @ (beliefs.sites.shift.ravel() @ root)
        offset = jnp.sum(self.design * centre.reshape(self.design.shape[1:]), axis=1)
        loadings = jnp.einsum("sak,akp->skp", self.design, root.reshape(*self.design.shape[1:], -1))

        z = (beliefs.coefficients.ravel() - centre) @ cholesky(precision)
        x = jnp.concatenate([z, beliefs.spread])
        integrand = OfStandIns(stand_ins, fullest.data, offset, loadings, x, None, around_noise, self.is_correlated)
        priors: list[Any] = [
            _Untested.of(x.shape, jnp.zeros_like(x), jnp.ones_like(x).at[len(z) :].set(PLACEHOLDER_SD))
        ]
        if around_noise is None:
            integrand = replace(integrand, basis=_root_of_z(integrand, x))
        elif len(around_noise[0]):
            x, priors = jnp.append(x, around_noise[0]), [*priors, term.placeholder(fullest.data, 0)]

        fields = {"study": self.study, "hyperprior": self.hyperprior, "centre": centre, "root": root}
        model, data = OfPopulation.as_only_term(x, fullest.model.allows_reverse, integrand=integrand, **fields)
        space = Space(tuple(priors), Layout.of([prior.native_mean for prior in priors]))
        return Problem(model, data, space), Start(x, jnp.array(True))

    def update(self, beliefs: Beliefs, stand_ins: SubjectLikelihood) -> Update:
        problem, start = self.problem(beliefs, stand_ins)
        inference: Any = laplace.infer(_SEARCH, problem, start)
        own, x, count = problem.data.integral, inference.approximation.marginals.estimate, beliefs.coefficients.size
        root = problem.space.native_sd[:, None] * inference.approximation.covariances.root[0]
        estimate, slopes = jax.vmap(lambda column: jax.jvp(partial(reported, own), (x,), (column,)))(root.T)
        sd, root_of_z = jnp.linalg.norm(slopes, axis=0), _root_of_z(own.integrand, x)

        given_spreads = jnp.sum((own.root @ root_of_z) ** 2, axis=1).reshape(beliefs.coefficients.shape)
        at_mode = found = self._coefficients(beliefs.sites, own.coefficients(x), given_spreads)
        if stand_ins.nodes and self.reports_means:
            mean = own.coefficients(x + _toward_mean(own.integrand, x, root))
            found = self._coefficients(beliefs.sites, mean, given_spreads)
        widening = sd[:count].reshape(given_spreads.shape) ** 2 / given_spreads  # by the spreads' own uncertainty
        sites, gain = self.hyperprior.matched(beliefs.sites, at_mode)
        findings = Findings(
            coefficients=found._replace(variances=found.variances * widening, precision=found.precision / widening),
            between=jnp.exp(own.integrand.parts(x).log_sd),
            free_energy=inference.free_energy + gain + _beyond_search(own, x),
            inflation=jnp.where(inference.report.status == Status.ILL_CONDITIONED, jnp.inf, 0 * gain),
            gaussian=jnp.vstack([estimate[0], slopes]),
            is_solved=inference.report.converged,
        )

        moves = ((estimate[0] - reported(own, start.params)) / sd)[: count + self.study.size]
        changes = jnp.append(moves, jnp.log(sites.precision[0] / beliefs.sites.precision[0]) / 2)
        sites = jax.tree.map(lambda new, old: old + _DAMPING * (new - old), sites, beliefs.sites)
        following = Beliefs(at_mode.mean, x[count:], sites)
        return Update(following, _cavities(own, x, root_of_z), changes.reshape(-1, self.study.size), findings)

    def _coefficients(self, sites: CoefficientSites, mean: jax.Array, variances: jax.Array) -> Coefficients:
        """At the mode, the data's gradient balances the prior's."""
        gradient = (self.hyperprior.precision(sites) @ mean.ravel()).reshape(mean.shape) - sites.shift
        return Coefficients(mean, variances, mean + gradient / sites.without(variances), sites.without(variances))


def reported(own: OfPopulation, x: jax.Array) -> jax.Array:
    """As in `Findings.gaussian`."""
    _, log_sd, partials, _ = own.integrand.parts(x)
    root = correlations.root(partials, len(log_sd))
    below = (root @ root.T)[correlations.pairs(len(log_sd))][: len(partials)]
    return jnp.concatenate([own.coefficients(x).ravel(), log_sd, jnp.arctanh(below)])


def _beyond_search(own: OfPopulation, x: jax.Array) -> jax.Array:
    """What the evidence has over the search's free energy, which has the sites for a prior, and two more terms."""
    integrand, z = own.integrand, own.integrand.parts(x).z
    over_sites = own.hyperprior.log_density(own.coefficients(x)) + z @ z / 2 + jnp.log(own.root.diagonal()).sum()
    return integrand.stand_ins.value.sum() + over_sites - integrand.restriction(x) - integrand.restraint(x)


@whole_pass
def _toward_mean(integrand: OfStandIns, x: jax.Array, root: jax.Array) -> jax.Array:
    """How far the skew of the subjects' likelihoods moves the posterior's mean from its mode x; by one SD at most.

    The gradient of the log posterior has a mean of zero. So the move is Newton's step on its mean under the Gaussian,
    which is taken to second order, from a point on each side of x along each column of the covariance's root.
    """
    points = x + jnp.vstack([0 * x, root.T, -root.T])
    gradients = in_batches(jax.grad(integrand.gain_at_nodes), points, integral.at_once(integrand))
    step = jnp.nan_to_num(jnp.sum(gradients[1:] - gradients[0], axis=0) / 2 @ root)
    move = root @ step
    return move / jnp.maximum(1, jnp.max(abs(move) / jnp.linalg.norm(root, axis=1)))


def _root_of_z(integrand: OfStandIns, x: jax.Array) -> jax.Array:
    """Of its covariance, given the spreads."""
    rows = jnp.concatenate(integrand.information(x) @ integrand.loadings)
    return inverse_of_triangle(triangle_of(jnp.vstack([rows, jnp.eye(rows.shape[1], dtype=x.dtype)])))


def _cavities(own: OfPopulation, x: jax.Array, root_of_z: jax.Array) -> SubjectPrior:
    """Each subject's prior, without what that subject has told the coefficients."""
    integrand, u = own.integrand, own.mode(x)

    def log_likelihood(offset: jax.Array) -> jax.Array:
        return integral.log_likelihood(replace(integrand, offset=offset), x, u)

    def of_subject(mean: jax.Array, root: jax.Array, gradient: jax.Array, information: jax.Array) -> SubjectPrior:
        root = triangle_of(root.T).T
        shares = information @ root
        widening = inverse_cholesky(jnp.eye(len(mean), dtype=x.dtype) - shares.T @ shares)
        # A subject who alone settles a coefficient may leave no digits for the others' share.
        root = jnp.where(jnp.isfinite(widening).all(), root @ widening, root)
        precision_root = inverse_of_triangle(triangle_of(jnp.hstack([integrand.root(x), root]).T))
        return SubjectPrior(mean - root @ (gradient @ root), precision_root)

    roots, gradients = integrand.loadings @ root_of_z, jax.grad(log_likelihood)(integrand.offset)
    return jax.vmap(of_subject)(integrand.means(x), roots, gradients, integrand.information(x))
