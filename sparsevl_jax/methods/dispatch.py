"""From inputs to a `Posterior`, by the method that was asked for."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.execution import program
from sparsevl_jax._core.status import Status
from sparsevl_jax.likelihoods import observations
from sparsevl_jax.likelihoods.unrolling import Unrolled
from sparsevl_jax.methods import angles, auto, diagnostics, rounding
from sparsevl_jax.methods.ep import inference as ep
from sparsevl_jax.methods.gibbs import inference as gibbs
from sparsevl_jax.methods.importance import inference as importance
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.methods.laplace import inference as laplace
from sparsevl_jax.methods.options import EP, SMC, Auto, Gibbs, Importance, Laplace, Method
from sparsevl_jax.methods.problem import Inference, Problem
from sparsevl_jax.methods.smc import inference as smc
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.posterior.approximation import Marginals
from sparsevl_jax.priors.protocols.definition import FLAT

_INFER: dict[type, Callable[..., Inference]] = {
    Laplace: laplace.infer,
    EP: ep.infer,
    Gibbs: gibbs.infer,
    Importance: importance.infer,
    SMC: smc.infer,
    Auto: auto.infer,
    auto.Step: auto.infer,
}


@program
def sparsevl_fit(inputs: Inputs, method: Method) -> Posterior:
    """Checkpoints look for this name in a trace."""
    problem, start, valid = inputs.problem()
    problem, start = angles.recentred(problem, start)
    return as_posterior(_INFER[type(method)](method, problem, start), problem, inputs, method, valid)


def as_posterior(
    inference: Inference, problem: Problem, inputs: Inputs, method: Method | None, valid: jax.Array
) -> Posterior:
    """`method` is None for a subject of a population."""
    approximation, report, data = inference.approximation, inference.report, problem.data
    still, estimate = jax.lax.stop_gradient((problem, approximation.marginals.estimate))
    status, weights = report.status, approximation.weights if len(inference.noise) > 1 else jnp.ones(1, estimate.dtype)
    eta, jacobian = still.model.linearise(estimate)
    if not problem.model.is_linear:
        status = jnp.where(still.undefined_rows(eta, jacobian).any(), int(Status.NOT_FINITE), status)
    noise, seen = jax.lax.stop_gradient((weights @ inference.noise, approximation.marginals))
    found = diagnostics.of_residuals(still, eta, noise) | (inference.diagnostics or {})
    if problem.space.is_sparse and (seen.score is not None or seen.inclusion is not None):
        found |= diagnostics.of_design(still, seen, still.data.least_squares(eta, jacobian, noise)[0])
    if problem.model.is_affine and method:
        found["held_back"] = diagnostics.held_back(still, *still.data.least_squares(eta, jacobian, noise))
    if not problem.model.is_linear:
        found["learned_nothing"] = diagnostics.has_learned_nothing(still, seen)
        if not (method and method.sees_g_bend) and not all(
            term.knows_typical_eta or term.is_log_density for term in data.terms
        ):
            found["misses_curvature"] = misses = diagnostics.misses_curvature(still, seen, eta, jacobian, noise)
            status = jnp.where(misses & report.converged, int(Status.UNVERIFIED), status)
    if not (method and method.is_checked) and (
        couplings := [x for term, at in still.data if (x := term.couples_rows(eta[at])) is not None]
    ):
        found["coupled"] = coupled = jnp.any(jnp.stack(couplings))
        valid &= ~coupled
    if isinstance(method, Laplace | EP):
        found["approximate"] = jnp.array(problem.working_set > 0 or not problem.has_gaussian_posterior)
    if not all(prior.is_proper for prior in problem.space.priors):
        found["improper"] = jnp.array(True)
        is_open = jnp.any(seen.native_sd > 0.1 * FLAT**-0.5 * still.space.native_sd)
        status = jnp.where(is_open & report.converged, int(Status.ILL_CONDITIONED), status)
    if estimate.dtype != jnp.float64 and method and not still.data.filtered:
        # Laplace's search asks that itself.
        is_lost = not isinstance(method, Laplace) and rounding.is_beyond_precision(still, seen, eta, jacobian, noise)
        if any(term.is_users for term in data.terms):
            error, is_too_large = rounding.of_densities(still, seen, noise)
            is_lost |= is_too_large
            if "free_energy_error" in found:
                found["free_energy_error"] = jnp.hypot(jnp.asarray(found["free_energy_error"]), error)
        status = jnp.where(is_lost & (status != Status.NOT_FINITE), int(Status.ILL_CONDITIONED), status)
    if filtered := still.data.filtered:
        is_lost, data = filtered.loses_digits(eta, noise), data.filtered.stated
        status = jnp.where(is_lost & (status != Status.NOT_FINITE), int(Status.ILL_CONDITIONED), status)
    status = jnp.where(valid, status, int(Status.INVALID_INPUT))
    failed = (status == Status.NOT_FINITE) | ~valid
    marginals = approximation.marginals._replace(estimate=jnp.where(valid, approximation.marginals.estimate, jnp.nan))
    if problem.space.is_grouped:
        marginals = marginals._replace(lead=jnp.asarray(problem.space.leads))
    space = approximation.space
    space = space.mapped(
        lambda prior, at: prior.kept(marginals.native_mean[at], marginals.native_sd[at]), space.layout.slices
    )
    if (unknown := problem.space.where(lambda prior: not prior.has_odds_of_zero)).any():
        marginals = _without_odds(marginals, unknown, problem.space.where(lambda prior: prior.is_joint))
    noises = zip(inputs.pairs, data.split(inference.noise), strict=True)
    names = dict.fromkeys(name for learned in inference.learned for name in learned)
    return Posterior(
        free_energy=jnp.where(failed, jnp.nan, inference.free_energy),
        iterations=report.iterations,
        trace=report.trace,
        _status=status,
        _approximation=replace(approximation, space=space, marginals=marginals).voided(failed),
        _likelihoods=data.layout.structure.unflatten([one.fitted(h, weights) for (_, one), h in noises]),
        _learned={name: [learned.get(name) for learned in inference.learned] for name in names},
        _families=inference.families,
        _diagnostics=found,
        _data=observations.fingerprint(inputs.pairs),
        _method=method.name if method else "hierarchical",
        _history=model.history() if isinstance(model := inputs.with_y(), Unrolled) else None,
    )


def _without_odds(marginals: Marginals, unknown: np.ndarray, joint: np.ndarray) -> Marginals:
    """Eq. 11 needs a proper prior of each element alone, and EP's test needs its cavity."""
    p_value = None if marginals.p_value is None else jnp.where(joint & marginals.testable, jnp.nan, marginals.p_value)
    return marginals._replace(
        prob_zero=jnp.where(unknown & marginals.testable, jnp.nan, marginals.prob_zero), p_value=p_value
    )
