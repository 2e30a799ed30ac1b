"""The checks of a result. Each looks at the fit at its estimate, and returns what it has found."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import first_of
from sparsevl_jax.effects.term import Multilevel
from sparsevl_jax.methods import diagnostics, rounding
from sparsevl_jax.methods.options import EP, Laplace, Method
from sparsevl_jax.methods.problem import Inference, Problem
from sparsevl_jax.numerics.curvature import is_semidefinite
from sparsevl_jax.posterior.approximation import Marginals
from sparsevl_jax.priors.protocols.definition import FLAT

# If several apply, the first of these is reported.
_PRECEDENCE = (Status.INVALID_INPUT, Status.NOT_FINITE, Status.ILL_CONDITIONED, Status.UNVERIFIED)


class AtEstimate(NamedTuple):
    """What the checks see. None of it has a derivative."""

    method: Method | None  # None for a subject of a population
    problem: Problem
    marginals: Marginals
    eta: jax.Array
    jacobian: jax.Array
    noise: jax.Array
    has_converged: jax.Array
    of_method: dict[str, jax.Array]  # its own diagnostics

    def least_squares(self) -> tuple[Any, jax.Array]:
        return self.problem.data.least_squares(self.eta, self.jacobian, self.noise)


class Finding(NamedTuple):
    diagnostics: dict[str, Any] | None = None
    fails: Any = None  # whether the fit is to get `status`
    status: Status | None = None


class Verdict(NamedTuple):
    status: jax.Array
    diagnostics: dict[str, Any]


Check = Callable[[AtEstimate], Finding | None]  # None where it does not apply


def of(method: Method | None, problem: Problem, inference: Inference, is_valid: jax.Array) -> Verdict:
    """The status that the checks leave of the search's own. A plain search gets only the checks that can change it."""
    problem, marginals, noise = jax.lax.stop_gradient(
        (problem, inference.approximation.marginals, inference.mean_noise)
    )
    report, of_method = inference.report, inference.diagnostics or {}
    eta, jacobian = problem.model.linearise(marginals.estimate)
    fit = AtEstimate(method, problem, marginals, eta, jacobian, noise, report.converged, of_method)

    checks = _OF_STATUS + _LABELS if method and method.is_plain else _OF_STATUS + _LABELS + _DIAGNOSTICS
    findings = [Finding(of_method), Finding(fails=~is_valid, status=Status.INVALID_INPUT)]
    findings += [Finding(fails=report.status == Status.NOT_FINITE, status=Status.NOT_FINITE)]
    findings += filter(None, (check(fit) for check in checks))

    failures = [(one.fails, int(status)) for status in _PRECEDENCE for one in findings if one.status is status]
    found = {name: value for one in findings for name, value in (one.diagnostics or {}).items()}
    return Verdict(first_of(*failures, otherwise=report.status), found)


# Checks that can change the status.


def _undefined_model(fit: AtEstimate) -> Finding | None:
    """A search passes through derivatives that are not finite, but must not end on one."""
    if fit.problem.model.is_linear:
        return None
    return Finding(fails=fit.problem.undefined_rows(fit.eta, fit.jacobian).any(), status=Status.NOT_FINITE)


def _coupled_rows(fit: AtEstimate) -> Finding | None:
    """Only the samplers of the joint density take a `Custom` density whose rows depend on each other."""
    if fit.method and fit.method.is_checked and not fit.problem.data.integral:
        return None
    answers = [term.couples_rows(fit.eta[at]) for term, at in fit.problem.data]
    if all(answer is None for answer in answers):
        return None
    is_coupled = jnp.any(jnp.stack([answer for answer in answers if answer is not None]))
    return Finding({"coupled": is_coupled}, is_coupled, Status.INVALID_INPUT)


def _missed_curvature(fit: AtEstimate) -> Finding | None:
    """Without g's second derivatives, the SDs are wrong if most of the curvature lies in those."""
    if fit.problem.model.is_linear or (fit.method and fit.method.has_full_hessian):
        return None
    if all(term.knows_typical_eta or term.is_log_density for term in fit.problem.data.terms):
        return None
    misses = diagnostics.misses_curvature(fit.problem, fit.marginals, fit.eta, fit.jacobian, fit.noise)
    return Finding({"misses_curvature": misses}, misses & fit.has_converged, Status.UNVERIFIED)


def _improper_posterior(fit: AtEstimate) -> Finding | None:
    """Under a flat prior, a parameter that the data leave open keeps the huge SD that stands in for none."""
    space = fit.problem.space
    if all(prior.is_proper for prior in space.priors):
        return None
    is_open = jnp.any(fit.marginals.native_sd > 0.1 * FLAT**-0.5 * space.native_sd)
    return Finding({"improper": jnp.array(True)}, is_open & fit.has_converged, Status.ILL_CONDITIONED)


def _is_in_float32(fit: AtEstimate) -> bool:
    """And is neither a population's nor an integral's, which have checks of their own."""
    return fit.eta.dtype != jnp.float64 and fit.method is not None and not fit.problem.data.integral


def _coarse_floats(fit: AtEstimate) -> Finding | None:
    """Laplace's search asks this itself."""
    if not _is_in_float32(fit) or isinstance(fit.method, Laplace):
        return None
    is_too_coarse = rounding.is_beyond_precision(fit.problem, fit.marginals, fit.eta, fit.jacobian, fit.noise)
    return Finding(fails=is_too_coarse, status=Status.ILL_CONDITIONED)


def _cancelled_densities(fit: AtEstimate) -> Finding | None:
    """A user's log density may be a small difference of large numbers. That error joins a sampler's own."""
    if not _is_in_float32(fit) or not any(term.is_users for term in fit.problem.data.terms):
        return None
    error, is_too_large = rounding.of_densities(fit.problem, fit.marginals, fit.noise)
    found = {}
    if "free_energy_error" in fit.of_method:
        found["free_energy_error"] = jnp.hypot(fit.of_method["free_energy_error"], error)
    return Finding(found, is_too_large, Status.ILL_CONDITIONED)


def _digits_of_integral(fit: AtEstimate) -> Finding | None:
    if not (integral := fit.problem.data.integral):
        return None
    return Finding(fails=integral.loses_digits(fit.eta, fit.noise), status=Status.ILL_CONDITIONED)


def _changed_levels(fit: AtEstimate) -> Finding | None:
    """Which level each row reads was found at the start, and must still hold at the end."""
    if not isinstance(term := fit.problem.data.integral, Multilevel):
        return None
    has_changed = ~term.reads_levels_as_planned(fit.eta)
    found = {"levels_changed": has_changed, "integral_approximates": jnp.array(not term.integrand.plan.is_gaussian)}
    return Finding(found, has_changed, Status.INVALID_INPUT)


_OF_STATUS: tuple[Check, ...] = (
    _undefined_model,
    _coupled_rows,
    _missed_curvature,
    _improper_posterior,
    _coarse_floats,
    _cancelled_densities,
    _digits_of_integral,
    _changed_levels,
)


# What `fit`, the printout and `reduce` must know of any fit.


def _is_approximate(fit: AtEstimate) -> Finding | None:
    if not isinstance(fit.method, Laplace | EP):
        return None
    return Finding({"approximate": jnp.array(fit.problem.working_set > 0 or not fit.problem.has_gaussian_posterior)})


def _freedom_of_noise(fit: AtEstimate) -> Finding | None:
    freedoms = [term.noise_freedom if term.learned_size else None for term in fit.problem.data.terms]
    if fit.problem.data.integral or all(freedom is None for freedom in freedoms):
        return None
    return Finding({"noise_freedom": freedoms})


def _concavity(fit: AtEstimate) -> Finding | None:
    """Unless the log densities are concave in eta, the rows that they gave there have missed some curvature."""
    if not fit.problem.curves_through_eta:
        return None
    _, H = fit.problem.densities.in_eta(fit.marginals.estimate)
    return Finding({"is_concave": is_semidefinite(H)})


_LABELS: tuple[Check, ...] = (_is_approximate, _freedom_of_noise, _concavity)


# Diagnostics, from which the printout gives advice.


def _residuals(fit: AtEstimate) -> Finding:
    return Finding(diagnostics.of_residuals(fit.problem, fit.eta, fit.noise))


def _look_alikes(fit: AtEstimate) -> Finding | None:
    if not fit.problem.space.is_sparse or (fit.marginals.score is None and fit.marginals.inclusion is None):
        return None
    rows, _ = fit.problem.least_squares(fit.marginals.estimate, fit.eta, fit.jacobian, fit.noise)
    return Finding(diagnostics.of_design(fit.problem, fit.marginals, rows))


def _conflict_with_prior(fit: AtEstimate) -> Finding | None:
    if not (fit.method and fit.problem.model.is_affine):
        return None
    return Finding({"held_back": diagnostics.held_back(fit.problem, *fit.least_squares())})


def _nothing_learned(fit: AtEstimate) -> Finding | None:
    if fit.problem.model.is_linear or isinstance(fit.problem.data.integral, Multilevel):
        return None
    return Finding({"learned_nothing": diagnostics.has_learned_nothing(fit.problem, fit.marginals)})


_DIAGNOSTICS: tuple[Check, ...] = (_residuals, _look_alikes, _conflict_with_prior, _nothing_learned)
