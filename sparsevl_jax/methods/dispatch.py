"""From inputs to a `Posterior`, by the method that was asked for."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.execution import program
from sparsevl_jax._core.status import Status
from sparsevl_jax.likelihoods import observations
from sparsevl_jax.likelihoods.unrolling import Unrolled
from sparsevl_jax.methods import angles, auto, roughness, verdicts
from sparsevl_jax.methods.attempts import SecondAttempt
from sparsevl_jax.methods.ep import inference as ep
from sparsevl_jax.methods.gibbs import inference as gibbs
from sparsevl_jax.methods.implicit import without_derivative
from sparsevl_jax.methods.importance import inference as importance
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.methods.laplace import inference as laplace
from sparsevl_jax.methods.multilevel.result import with_effects
from sparsevl_jax.methods.nuts import inference as nuts
from sparsevl_jax.methods.options import EP, NUTS, SMC, Auto, Gibbs, Importance, Laplace, Method
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.smc import inference as smc
from sparsevl_jax.methods.verdicts import Verdict
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.posterior.approximation import Approximation, Marginals
from sparsevl_jax.posterior.draws import Draws
from sparsevl_jax.priors import Space


class _Solver(NamedTuple):
    search: Callable[..., Inference]  # of (method, problem, starts, *second attempts)
    second_attempts: tuple[SecondAttempt, ...] = ()


_SOLVERS: dict[type, _Solver] = {
    Laplace: _Solver(laplace.infer, laplace.SECOND_ATTEMPTS),
    EP: _Solver(ep.infer, ep.SECOND_ATTEMPTS),
    Gibbs: _Solver(gibbs.infer),
    Importance: _Solver(importance.infer),
    NUTS: _Solver(nuts.infer),
    SMC: _Solver(smc.infer),
    Auto: _Solver(auto.infer),
    auto.AutoStep: _Solver(auto.infer),
}


@program
def sparsevl_fit(inputs: Inputs, method: Method) -> Posterior:
    """Checkpoints look for this function's name in a trace."""
    if not inputs.effects:
        return _in_stages(inputs, method)
    message = "a fit with RandomEffects has no derivative; differentiate log_density, which has them integrated out"
    return without_derivative(_in_stages, message, inputs, method)


def _in_stages(inputs: Inputs, method: Method) -> Posterior:
    """Start, search, second attempts, checks, result."""
    solver = _SOLVERS[type(method)]
    problem, starts, is_valid = _start(inputs, method)
    second_attempts = () if method.is_plain else solver.second_attempts
    inference = solver.search(method, problem, starts, *second_attempts)
    verdict = verdicts.of(method, problem, inference, is_valid)
    if roughness.applies_to(method, problem):
        size, worst = roughness.of(method, problem, inference) if inputs.is_eager else roughness.unknown(inference)
        verdict = verdict._replace(diagnostics=verdict.diagnostics | {"roughness": size, "roughest": worst})
    if inputs.effects:
        space, inference, verdict = with_effects(problem, inference, verdict, getattr(method, "seed", 0))
        problem = replace(problem, space=space)
    return as_posterior(inputs, problem, inference, verdict, method.name)


def _start(inputs: Inputs, method: Method) -> tuple[Problem, Start, jax.Array]:
    """The problem, where its searches begin, and whether the inputs are valid."""
    problem, starts, is_valid = inputs.problem()
    problem, starts = angles.recentred(problem, starts, is_plain=method.is_plain)
    return problem, starts, is_valid


def as_posterior(inputs: Inputs, problem: Problem, inference: Inference, verdict: Verdict, method: str) -> Posterior:
    """A fit that has failed keeps no number that could pass for a result."""
    is_invalid = verdict.status == Status.INVALID_INPUT
    has_failed = is_invalid | (verdict.status == Status.NOT_FINITE)
    data = problem.data.integral.stated if problem.data.integral else problem.data
    noises = zip(inputs.pairs, data.split(inference.noise), strict=True)
    likelihoods = [one.fitted(h, inference.noise_weights) for (_, one), h in noises]
    names = dict.fromkeys(name for learned in inference.learned for name in learned)
    return Posterior(
        free_energy=jnp.where(has_failed, jnp.nan, inference.free_energy),
        iterations=inference.report.iterations,
        trace=inference.report.trace,
        _status=verdict.status,
        _approximation=_to_keep(inference.approximation, problem.space, is_invalid).voided(has_failed),
        _likelihoods=data.layout.structure.unflatten(likelihoods),
        _learned={name: [learned.get(name) for learned in inference.learned] for name in names},
        _families=inference.families,
        _diagnostics=verdict.diagnostics,
        _data=observations.fingerprint(inputs.pairs),
        _method=method,
        _history=model.history() if isinstance(model := inputs.with_y(), Unrolled) else None,
    )


def _to_keep(approximation: Approximation | Draws, stated: Space, is_invalid: jax.Array) -> Approximation | Draws:
    """With tables in place of the user's functions, and without what the `stated` priors cannot give."""
    marginals = approximation.marginals
    marginals = marginals._replace(estimate=jnp.where(is_invalid, jnp.nan, marginals.estimate))
    if stated.is_grouped:
        marginals = marginals._replace(lead=jnp.asarray(stated.leads))
    space = approximation.space.mapped(
        lambda prior, at: prior.kept(marginals.native_mean[at], marginals.native_sd[at]), stated.layout.slices
    )
    return replace(approximation, space=space, marginals=_without_unknown_odds(marginals, stated))


def _without_unknown_odds(marginals: Marginals, space: Space) -> Marginals:
    """Eq. 11 needs a proper prior of each element alone, and EP's test needs its cavity."""
    is_unknown, is_joint = (
        space.where(lambda prior: not prior.has_odds_of_zero),
        space.where(lambda prior: prior.is_joint),
    )
    if not is_unknown.any():
        return marginals
    if marginals.p_value is not None:
        marginals = marginals._replace(p_value=jnp.where(is_joint & marginals.testable, jnp.nan, marginals.p_value))
    return marginals._replace(prob_zero=jnp.where(is_unknown & marginals.testable, jnp.nan, marginals.prob_zero))
