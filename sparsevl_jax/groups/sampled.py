"""Checking a population: `NUTS` draws it with all its subjects, from their true likelihoods."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.groups.population import Population, reported
from sparsevl_jax.groups.rounds import Round
from sparsevl_jax.groups.stand_ins import Place
from sparsevl_jax.methods.nuts import inference as nuts
from sparsevl_jax.methods.options import NUTS
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics.linalg import triangle_of


class Sampled(NamedTuple):
    draws: jax.Array  # each as the first row of `Findings.gaussian`
    subjects: Place  # the mean of each, and a root of their covariance
    noise: jax.Array
    free_energy: jax.Array
    report: Report
    diagnostics: dict[str, Any]


def sample(seed: int, route: Population, last: Round) -> Sampled:
    """The last round's stand-ins start and scale the chains."""
    problem, start = route.problem(last.state.beliefs, last.stand_ins, (last.state.noise, last.noise_curvature))
    problem = replace(problem, watch=route.study.subjects.first.watch)
    found: Any = nuts.infer(NUTS(seed=seed), problem, start, looks_wide=True)
    own, x = problem.data.integral, found.approximation.params

    def of_draw(x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        return reported(own, x), own.integrand.means(x) + own.integrand.deviations(x, u)

    def of_subject(draws: jax.Array) -> Place:
        mean = draws[0] + jnp.mean(draws - draws[0], axis=0)
        return Place(mean, triangle_of(draws - mean).T / len(draws) ** 0.5)

    draws, subjects = jax.vmap(of_draw)(x, found.effects)
    noise = own.integrand.noise(x).mean(axis=0)
    return Sampled(draws, jax.vmap(of_subject, 1)(subjects), noise, found.free_energy, found.report, found.diagnostics)
