"""`Auto`: the quickest method whose answer can be verified."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.status import Status
from sparsevl_jax.methods.gibbs import inference as gibbs
from sparsevl_jax.methods.implicit import without_derivative
from sparsevl_jax.methods.importance import inference as importance
from sparsevl_jax.methods.options import SMC, Auto, Gibbs, Importance
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.smc import inference as smc
from sparsevl_jax.posterior import Posterior

_MOST_FOR_IMPORTANCE, _MOST_SPARSE = 100, 30  # parameters; beyond these it would only lose time
_TRACE = 20  # the length that both methods' traces are given


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class AutoStep(Auto):
    """Outside a trace each step is a program of its own, so that an easy model never waits for SMC's."""

    is_second: bool = False

    name = "Auto"  # type: ignore[assignment]


def calls_for_second_step(posterior: Posterior) -> bool:
    is_by_importance = posterior._diagnostics.get("rounds", 1) == 0
    return bool(is_by_importance) and posterior.status in (Status.UNVERIFIED, Status.NOT_FINITE)


def infer(method: Auto, problem: Problem, starts: Start) -> Inference:
    message = "Auto has no derivative; differentiate a fit by EP(), Laplace() or Importance()"
    return without_derivative(partial(_infer, method), message, problem, starts)


def _infer(method: Auto, problem: Problem, starts: Start) -> Inference:
    """`Gibbs` for a spike. Otherwise `Importance`, and `SMC` if that fails or the problem is too large for it."""
    space = problem.space
    if not all(prior.has_density for prior in space.priors):
        return gibbs.infer(Gibbs(seed=method.seed), problem, starts)

    def by_smc() -> Inference:
        return _alike(smc.infer(SMC(seed=method.seed), problem, starts))

    is_large = space.layout.size > _MOST_FOR_IMPORTANCE or space.sparse.sum() > _MOST_SPARSE
    if is_large or (isinstance(method, AutoStep) and method.is_second):
        return by_smc()
    first = _alike(importance.infer(Importance(seed=method.seed), problem, starts, looks_wide=True))
    return first if isinstance(method, AutoStep) else when(~first.report.converged, by_smc, first)


def _alike(found: Inference) -> Inference:
    """In one structure, whichever method it came from. Only SMC has `rounds`."""
    blank = {"rounds": jnp.int32(0), "pareto_k": jnp.full_like(found.free_energy, jnp.nan)}
    trace = jnp.pad(found.report.trace, (0, _TRACE - len(found.report.trace)), "edge")
    return found._replace(report=found.report._replace(trace=trace), diagnostics=blank | (found.diagnostics or {}))
