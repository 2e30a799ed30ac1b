"""Each subject's own `Posterior`, under the prior that the other subjects give."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import take
from sparsevl_jax.groups import stand_ins
from sparsevl_jax.groups.hyperprior import Hyperprior
from sparsevl_jax.groups.rounds import PopulationRound
from sparsevl_jax.groups.sampled import PopulationDraws
from sparsevl_jax.groups.stand_ins import Place, SubjectPrior
from sparsevl_jax.groups.study import Cohort, each_subject
from sparsevl_jax.methods import verdicts
from sparsevl_jax.methods.dispatch import as_posterior
from sparsevl_jax.methods.laplace.inference import of_gaussian
from sparsevl_jax.methods.problem import Inference
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.numerics.linalg import inverse_of_triangle
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.posterior.approximation import Approximation


def of(
    study: Cohort,
    hyperprior: Hyperprior,
    last: PopulationRound,
    report: Report,
    sampled: PopulationDraws | None,
    is_valid: jax.Array,
) -> Posterior:
    """As one batch. Any draws give each subject's mean and covariance."""
    noise = last.state.noise if sampled is None else sampled.noise

    def of_subject(subject: jax.Array) -> Posterior:
        inputs, problem = study.subjects.at(subject), study.problem(subject)
        own = take(last.stand_ins, subject)
        place, free_energy = stand_ins.posterior(own)
        approximation = _under(own.prior, hyperprior, place if sampled is None else take(sampled.subjects, subject))
        if last.findings.inclusion is not None:
            approximation = _with_inclusion(approximation, hyperprior, last.findings.inclusion)
        learned: list[Any] = [{}] * len(study.space.priors)
        its_report = report._replace(trace=free_energy[None])
        inference = Inference(approximation, free_energy, noise[None], learned, {}, its_report)
        verdict = verdicts.of(None, problem, inference, is_valid & inputs.problem()[2])
        return as_posterior(inputs, problem, inference, verdict, "hierarchical")

    return each_subject(of_subject, study.subjects, study.size)


def _under(cavity: SubjectPrior, hyperprior: Hyperprior, place: Place) -> Approximation:
    sd = jnp.linalg.norm(inverse_of_triangle(cavity.root), axis=0)

    def moved(prior: Any, at: slice) -> Any:
        return prior._replace(
            native_mean=prior.native_mean + prior.native_sd * cavity.mean[at], native_sd=prior.native_sd * sd[at]
        )

    space = hyperprior.space.mapped(moved, hyperprior.space.layout.slices)
    return of_gaussian(space, (place.centre - cavity.mean) / sd, Covariance(place.root / sd[:, None], None))[0]


def _with_inclusion(approximation: Approximation, hyperprior: Hyperprior, inclusion: jax.Array) -> Approximation:
    sparse, marginals = jnp.asarray(hyperprior.sparse), approximation.marginals
    inclusion = jnp.where(sparse & (approximation.space.native_sd == 0), 0, inclusion)
    prob_zero = jnp.where(sparse, 1 - inclusion, marginals.prob_zero)
    return replace(approximation, marginals=marginals._replace(inclusion=inclusion, spiked=sparse, prob_zero=prob_zero))
