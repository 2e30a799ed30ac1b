"""Checking a population against its subjects' true likelihoods, by a sampler.

`NUTS` draws it with all its subjects. Each of its steps runs g, though, and a loop over trials takes nearly as long for
one point as for many. Such a g is first run at a great many nodes, and `Importance` draws the population alone.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.execution import whole_pass
from sparsevl_jax._core.status import Status
from sparsevl_jax.groups import cubature, stand_ins
from sparsevl_jax.groups.integrand import OfPopulation
from sparsevl_jax.groups.population import Population, reported
from sparsevl_jax.groups.rounds import PopulationRound
from sparsevl_jax.groups.stand_ins import Nodes, Place, SubjectLikelihood, SubjectPrior
from sparsevl_jax.groups.study import Cohort
from sparsevl_jax.methods.importance import inference as importance
from sparsevl_jax.methods.nuts import inference as nuts
from sparsevl_jax.methods.options import NUTS, Importance
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics.linalg import triangle_of

_FINER, _FEWEST_NODES = 4, 4096  # times the nodes of the search, but no fewer than these
_LEAST_EFFECTIVE = 400  # nodes of a subject, on average; their integral is then good to 5%
_PROBES = 100  # draws of the population, under which the nodes are weighed
_OF_ANY_SAMPLER = ("effective_draws", "free_energy_error", "pareto_k", "r_hat", "divergent")


class PopulationDraws(NamedTuple):
    draws: jax.Array  # of equal weight, each as the first row of `Findings.gaussian`
    subjects: Place  # the mean of each, and a root of their covariance
    noise: jax.Array
    free_energy: jax.Array
    report: Report
    diagnostics: dict[str, Any]


def sample(seed: int, route: Population, last: PopulationRound) -> PopulationDraws:
    """The last round's stand-ins start and scale the sampler."""
    problem, start = route.problem(last.state.beliefs, last.stand_ins, (last.state.noise, last.noise_curvature))
    first, by_chains = route.study.subjects.first, partial(_by_chains, seed)
    problem, model = replace(problem, watch=first.watch), getattr(first.model, "program", None)
    # Nodes hold for one level of the noise alone.
    if not (last.stand_ins.nodes and model and model.has_loops) or len(last.state.noise):
        return by_chains(problem, start)
    found = _by_nodes(seed, problem, start, last)
    return when(found.report.status != Status.CONVERGED, partial(by_chains, problem, start), found)


def _alike(draws: jax.Array, subjects: Place, noise: jax.Array, found: Any) -> PopulationDraws:
    """In one structure, whichever sampler has found it."""
    unknown = jnp.full_like(found.free_energy, jnp.nan)
    diagnostics = {name: found.diagnostics.get(name, unknown).astype(unknown.dtype) for name in _OF_ANY_SAMPLER}
    diagnostics["another_mode"] = found.diagnostics.get("another_mode", jnp.array(False))
    report = found.report._replace(trace=found.free_energy[None])
    return PopulationDraws(draws, subjects, noise, found.free_energy, report, diagnostics)


def _by_chains(seed: int, problem: Problem, start: Start) -> PopulationDraws:
    found: Any = nuts.infer(NUTS(seed=seed), problem, start, looks_wide=True)
    own, x = problem.data.integral, found.approximation.params

    def of_draw(x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        return reported(own, x), own.integrand.means(x) + own.integrand.deviations(x, u)

    def of_subject(draws: jax.Array) -> Place:
        mean = draws[0] + jnp.mean(draws - draws[0], axis=0)
        return Place(mean, triangle_of(draws - mean).T / len(draws) ** 0.5)

    draws, subjects = jax.vmap(of_draw)(x, found.effects)
    return _alike(draws, jax.vmap(of_subject, 1)(subjects), own.integrand.noise(x).mean(axis=0), found)


@whole_pass
def _fine_nodes(study: Cohort, fitted: SubjectLikelihood, noise: jax.Array) -> Nodes:
    count = max(_FINER * cubature.points_for(study.size), _FEWEST_NODES)
    places = jax.vmap(stand_ins.moments)(fitted.nodes, fitted.prior)  # type: ignore[arg-type]
    return study.each(partial(Nodes.at, noise=noise, count=count), places, fitted.value, runs=count)


@whole_pass
def _weighed(own: OfPopulation, x: jax.Array) -> tuple[Place, jax.Array]:
    """Over these draws: each subject's posterior, and the variance that random nodes would give their log integral."""

    def of_subject(its: tuple[Nodes, SubjectPrior]) -> tuple[Place, jax.Array]:
        weights = jax.nn.softmax(jax.vmap(its[0].log_weights)(its[1]), axis=1)
        return stand_ins.weighted(its[0], weights.mean(axis=0)), jnp.sum(weights**2, axis=1).mean()

    return jax.lax.map(of_subject, (own.fine_nodes, jax.vmap(own.subject_priors, out_axes=1)(x)))


def _by_nodes(seed: int, problem: Problem, start: Start, last: PopulationRound) -> PopulationDraws:
    own = problem.data.integral
    own = own._replace(fine_nodes=_fine_nodes(own.study, last.stand_ins, last.state.noise))
    problem = replace(problem, data=replace(problem.data, terms=(own,)))

    def as_reported(x: jax.Array) -> jax.Array:
        z, log_sd, partials, _ = own.integrand.parts(x)
        return jnp.concatenate([z, jnp.exp(log_sd), jnp.tanh(partials)])

    found: Any = importance.infer(Importance(seed=seed), problem, start, as_reported=as_reported)

    def resampled(count: int) -> jax.Array:
        weights = found.approximation.weights
        levels = (jnp.arange(count, dtype=weights.dtype) + 0.5) / count
        return found.approximation.params[jnp.searchsorted(jnp.cumsum(weights), levels * weights.sum())]

    subjects, variances = _weighed(own, resampled(_PROBES))
    is_fine = variances.mean() <= 1 / _LEAST_EFFECTIVE
    error = jnp.sqrt(found.diagnostics["free_energy_error"] ** 2 + variances.sum())
    found = found._replace(
        report=found.report._replace(status=jnp.where(is_fine, found.report.status, int(Status.UNVERIFIED))),
        diagnostics=found.diagnostics | {"free_energy_error": error},
    )
    return _alike(jax.vmap(partial(reported, own))(resampled(nuts.DRAWS)), subjects, last.state.noise, found)
