"""`Auto`: the quickest method whose answer can be verified."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.status import Status
from sparsevl_jax.effects.term import Multilevel
from sparsevl_jax.methods.gibbs import inference as gibbs
from sparsevl_jax.methods.implicit import without_derivative
from sparsevl_jax.methods.importance import inference as importance
from sparsevl_jax.methods.nuts import inference as nuts
from sparsevl_jax.methods.options import NUTS, SMC, Auto, Gibbs, Importance
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.smc import inference as smc
from sparsevl_jax.posterior import Posterior

_MOST_FOR_IMPORTANCE, _MOST_SPARSE = 100, 30  # parameters; beyond these it would only lose time
# Elements that one run of the model reads and writes, from which SMC's particles take longer than NUTS's chains. Sparse
# weights make many modes, for which SMC is worth a longer wait.
_SLOW_FOR_SMC, _SLOW_FOR_SPARSE_SMC = 2e3, 2e5
_MANY_ROWS_IN_A_LOOP = 50  # with fewer, SMC is as quick, and has more draws in a long tail
_TRACE = 20  # the length that all the methods' traces are given


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class AutoStep(Auto):
    """Outside a trace each step is a program of its own, so that an easy model never waits for a later one's."""

    number: int = 0

    name = "Auto"  # type: ignore[assignment]


def next_step(step: AutoStep, posterior: Posterior) -> AutoStep | None:
    """If this one has failed, and there is another. Mass that a step has found elsewhere is for `SMC` alone."""
    left = int(posterior._diagnostics.get("steps_left", 0))
    if not left or posterior.status not in (Status.UNVERIFIED, Status.NOT_FINITE):
        return None
    return AutoStep(step.seed, step.number + (left if posterior._diagnostics["another_mode"] else 1))


def _steps(problem: Problem) -> list[str]:
    """NUTS samples random effects too, and so alone checks their integral."""
    space = problem.space
    if not all(prior.has_density for prior in space.priors):
        return ["Gibbs"]
    if isinstance(problem.data.integral, Multilevel):
        return ["NUTS"]
    is_large = space.layout.size > _MOST_FOR_IMPORTANCE or space.sparse.sum() > _MOST_SPARSE
    return [*([] if is_large else ["Importance"]), *(["NUTS"] if _is_slow_for_smc(problem) else []), "SMC"]


def _is_slow_for_smc(problem: Problem) -> bool:
    """It pays for every row with every particle."""
    if problem.data.integral:
        return not problem.space.is_sparse
    model: Any = jax.eval_shape(Problem.compressed, problem).model
    if not model.is_linear and model.program.has_loops:
        return not problem.space.is_sparse and model.outputs.size >= _MANY_ROWS_IN_A_LOOP
    work = model.outputs.size * (10 + problem.space.layout.size) if model.is_linear else model.program.elements
    return work >= (_SLOW_FOR_SPARSE_SMC if problem.space.is_sparse else _SLOW_FOR_SMC)


def infer(method: Auto, problem: Problem, starts: Start) -> Inference:
    message = "Auto has no derivative; differentiate a fit by EP(), Laplace() or Importance()"
    return without_derivative(partial(_infer, method), message, problem, starts)


def _infer(method: Auto, problem: Problem, starts: Start) -> Inference:
    """Inside a trace, each step runs only if those before it have failed."""
    steps = _steps(problem)
    if steps == ["Gibbs"]:
        return gibbs.infer(Gibbs(seed=method.seed), problem, starts)

    def by_step(number: int) -> Inference:
        if steps[number] == "Importance":
            found = importance.infer(Importance(seed=method.seed), problem, starts, looks_wide=True)
        elif steps[number] == "NUTS":
            found = nuts.infer(NUTS(seed=method.seed), problem, starts, looks_wide=True)
        else:
            found = smc.infer(SMC(seed=method.seed), problem, starts)
        return _alike(found, len(steps) - 1 - number, is_padded=len(steps) > 1)

    if isinstance(method, AutoStep):
        return by_step(method.number)
    found = by_step(0)
    for number in range(1, len(steps)):
        is_skipped = found.diagnostics["another_mode"] & (number < len(steps) - 1)  # type: ignore[index]
        found = when(~found.report.converged & ~is_skipped, partial(by_step, number), found)
    return found


def _alike(found: Inference, steps_left: int, *, is_padded: bool) -> Inference:
    """In one structure, whichever method it came from. Only SMC has `rounds`, and only NUTS an `r_hat`."""
    unknown = jnp.full_like(found.free_energy, jnp.nan)
    blank = {"rounds": jnp.int32(0), "pareto_k": unknown, "r_hat": unknown, "divergent": unknown}
    blank |= {"another_mode": jnp.array(False), "steps_left": jnp.int32(steps_left)}
    trace = jnp.pad(found.report.trace, (0, _TRACE - len(found.report.trace)), "edge")
    found = found._replace(report=found.report._replace(trace=trace), diagnostics=blank | (found.diagnostics or {}))
    draws: Any = found.approximation
    copies = Importance().draws // len(draws.weights)
    if copies == 1 or not is_padded:
        return found
    weights, z, noise = (jnp.concatenate([x] * copies) for x in (draws.weights / copies, draws.z, found.noise))
    return found._replace(approximation=replace(draws, weights=weights, z=z), noise=noise)
