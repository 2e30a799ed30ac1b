"""Adapting the proposal, weighing its last draws, and judging the weights."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.execution import on_xla
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.watching import is_interrupted
from sparsevl_jax.methods import sampled
from sparsevl_jax.methods.importance.proposals import Mixture, Student, log_student, standard_draws
from sparsevl_jax.methods.joint import Joint
from sparsevl_jax.methods.options import Importance
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.numerics.pareto import tail_index
from sparsevl_jax.numerics.special import LOG_2PI

MOST_PARAMETERS = 200
_BATCH = 2048  # the most draws that go through g at once
_RELIABLE_K = 0.7
_LARGEST_ERROR = 0.045  # Monte-Carlo, of any mean in SDs and of any SD as a share; 0.15 is then over three of them
# That error times the root of the number of draws, which is 1 for exact draws. Adapting further gains nothing.
_NEARLY_EXACT = 1.4
# A share of the posterior, and prior SDs. Without a look so far, `Auto` would verify one of two modes.
_REAL_MASS, _FARTHEST = 0.01, 4.0

LogDensities = Callable[[Joint, jax.Array], jax.Array]
Units = Callable[[jax.Array], jax.Array]  # from the parameters to what is reported of each


def _in_batches(size: int) -> LogDensities:
    """All batches have this size, so that one small program serves them."""
    compiled = on_xla(jax.vmap(Joint.log_density, (None, 0)))

    def log_densities(joint: Joint, x: jax.Array) -> jax.Array:
        def of_batch(some: jax.Array) -> jax.Array:
            if joint.problem.watch is None:
                return compiled(joint, some)
            return when(~is_interrupted(joint.problem.watch, some[0, 0]), lambda: compiled(joint, some), some[:, 0])

        return jax.lax.map(of_batch, jnp.resize(x, (-(-len(x) // size), size, x.shape[1]))).ravel()[: len(x)]

    return log_densities


def _errors(x: jax.Array, log_weights: jax.Array) -> jax.Array:
    """For each column, the Monte-Carlo error of its mean, in SDs, or else of its SD, as a share."""
    weights = jax.nn.softmax(log_weights)
    mean, sd = sampled.moments(weights, x)
    squares = ((x - mean) / sd) ** 2
    return jnp.sqrt(jnp.maximum(weights**2 @ squares, weights**2 @ (squares - 1) ** 2 / 4))


def _log_mean(logs: jax.Array) -> jax.Array:
    return jax.nn.logsumexp(logs) - np.log(len(logs)).item()


class _Adapting(NamedTuple):
    mixture: Mixture
    rounds: jax.Array
    error: jax.Array
    trace: jax.Array


def _adapted(method: Importance, log_densities: LogDensities, joint: Joint, first: Student) -> _Adapting:
    """Until the draws are nearly as good as exact ones, or the rounds are used up."""
    like = jnp.zeros((-(-method.draws // 2), len(first.centre)), first.centre.dtype)
    trace = jnp.zeros(9 + min(joint.problem.space.layout.size // 4, 8), like.dtype)

    def adapt(state: _Adapting) -> _Adapting:
        x = state.mixture.draws(standard_draws(method.seed, state.rounds + 1, like))
        log_weights = log_densities(joint, x) - state.mixture.log_density(x)
        trace = jnp.where(np.arange(len(state.trace)) == state.rounds, _log_mean(log_weights), state.trace)
        return _Adapting(state.mixture.adapted(x, log_weights), state.rounds + 1, _errors(x, log_weights).max(), trace)

    def goes_on(state: _Adapting) -> jax.Array:
        is_over = (state.error * method.draws**0.5 < _NEARLY_EXACT) | is_interrupted(joint.problem.watch, state.rounds)
        return (state.rounds < len(trace) - 1) & ~is_over

    return jax.lax.while_loop(goes_on, adapt, _Adapting(Mixture.of(first), jnp.int32(0), trace[0] + jnp.inf, trace))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _following(log_densities: LogDensities, main: Student, joint: Joint, standard: jax.Array) -> Student:
    """`main`, which for derivatives moves with the posterior. Under a fixed proposal they are many times noisier."""
    return main


@_following.defjvp
def _following_jvp(log_densities: LogDensities, primals: Any, tangents: Any) -> tuple[Student, Student]:
    """Its derivative is that of one more adaptation, on the same draws."""
    main, joint, standard = primals

    def adapted(joint: Joint) -> Student:
        x = main.placed(jnp.vstack([standard, -standard]))
        return main.adapted(x, log_densities(joint, x) - main.log_density(x))

    with own_settings():
        return main, jax.jvp(adapted, (joint,), (tangents[1],))[1]


def _log_evidence_of_zero(
    log_densities: LogDensities, joint: Joint, main: Student, standard: jax.Array, members: jax.Array
) -> jax.Array:
    """Eq. 11's F₀ for some coordinates: the draws are slid to where they are zero, along the proposal's regression."""
    space, centre = joint.problem.space, main.centre
    aim = jax.lax.stop_gradient(space.each(lambda prior, z: prior.toward_zero(z), centre[: space.layout.size]))
    at_zero = space.each(lambda prior: (prior.standardised_zero(), prior.log_density_at_zero()))
    aim, zero, log_prior = (jnp.pad(part, (0, len(centre) - len(part))) for part in (aim, *at_zero))
    rows = jnp.where(members[:, None], main.root, 0)
    root = inverse_cholesky(rows @ rows.T + jnp.diag(~members))
    directions = root.T @ rows  # orthonormal, or zero
    along = standard @ directions.T
    slid = standard + (jnp.where(members, aim - centre, 0) @ root - along) @ directions
    x = jnp.where(members, zero, main.placed(slid))
    across = jnp.maximum(jnp.sum(standard**2 - along**2, axis=1), 0)
    log_proposal = log_student(across, jnp.sum(~members)) - main.log_det - jnp.sum(jnp.log(root.diagonal()))
    return _log_mean(log_densities(joint, x) + jnp.sum(LOG_2PI / 2 - log_prior, where=members) - log_proposal)


def _exact_odds(
    log_densities: LogDensities,
    joint: Joint,
    main: Student,
    standard: jax.Array,
    free_energy: jax.Array,
    rough: jax.Array,
) -> jax.Array:
    """Eq. 11's F₀ − F for each parameter or group that allows it. The others keep their `rough` log odds of zero."""
    space = joint.problem.space
    tested = np.flatnonzero(space.where(lambda p: p.can_be_zero and p.has_odds_of_zero and p.correlation_root is None))
    if not len(tested):
        return rough
    leads, which = np.unique(space.leads[tested], return_inverse=True)
    members = np.pad(space.leads == leads[:, None], ((0, 0), (0, len(main.centre) - space.layout.size)))
    of_zero = jax.lax.map(partial(_log_evidence_of_zero, log_densities, joint, main, standard), members)
    return jnp.where(joint.is_sheared(), rough, rough.at[tested].set(of_zero[which] - free_energy))


def _largest_error(joint: Joint, x: jax.Array, log_weights: jax.Array, as_reported: Units) -> jax.Array:
    """Each parameter counts in z or in w, whichever is the surer.

    A map may stretch a tail without end on either side: toward a bound, or away to where w has no variance.
    """
    z, w = x[:, : joint.problem.space.layout.size], jax.vmap(as_reported)(jax.vmap(joint.params)(x))
    return jnp.fmin(_errors(z, log_weights), _errors(w, log_weights)).max()


def _log_unseen(
    log_densities: LogDensities, joint: Joint, mixture: Mixture, standard: jax.Array, free_energy: jax.Array
) -> jax.Array:
    """The mass, over that found, where the mixture would hardly ever draw. Draws as wide as the prior look for it."""
    centre, sd = joint.wide(mixture.main.centre, jnp.linalg.norm(mixture.main.root, axis=1))
    wide, standard = Student(centre, jnp.diag(sd), jnp.diag(1 / sd)), jnp.vstack([standard, -standard])
    is_plausible = jnp.max(jnp.abs(standard), axis=1) < _FARTHEST  # beyond it g may be slow, or raise an error
    x = wide.placed(standard * is_plausible[:, None])
    found = log_densities(joint, x) - free_energy
    is_unseen = is_plausible & (found - mixture.log_density(x) > np.log(len(x) / 10).item())
    return _log_mean(jnp.where(is_unseen, found - wide.log_density(x), -jnp.inf))


def infer(
    method: Importance, problem: Problem, starts: Start, *, looks_wide: bool = False, as_reported: Units = lambda w: w
) -> Inference:
    """Adapt a proposal q, draw from it afresh, and weigh each draw by p(y, x) / q(x). The mean weight is the evidence.

    It is verified if the weights' Pareto tail is light (Vehtari et al. 2024), and every Monte-Carlo error is small.
    """
    joint, starts = Joint.of(problem, starts, "Importance")
    size = problem.space.layout.size
    if size > MOST_PARAMETERS:
        raise ValueError(f"Importance suits some tens of parameters, not {size:,}; use SMC() or EP()")
    half = -(-method.draws // 2)
    batch = -(-2 * half // -(-2 * half // _BATCH))
    log_densities, (constant, starts) = _in_batches(batch), jax.lax.stop_gradient((joint, starts))
    small = constant.compressed()
    small, *first = small.sheared(*small.gaussian(starts))
    joint, constant = joint._replace(shear=small.shear), constant._replace(shear=small.shear)
    mixture, rounds, _, trace = _adapted(method, log_densities, small, Student.of(*first))

    standard = standard_draws(method.seed, 0, jnp.zeros((half, len(mixture.main.centre)), trace.dtype))
    x = mixture.draws(standard)
    log_proposal = mixture.log_density(x)
    main = _following(log_densities, mixture.main, joint, standard)
    moved = main.placed(mixture.main.standardised(x))
    x += moved - jax.lax.stop_gradient(moved)
    log_weights = log_densities(joint, x) - log_proposal + (main.log_det - mixture.main.log_det)
    free_energy, weights = _log_mean(log_weights), jax.nn.softmax(log_weights)
    x = jnp.where(weights[:, None] > 0, x, main.centre)

    constant_x, constant_logs = jax.lax.stop_gradient((x, log_weights))
    k, effective = tail_index(constant_logs), 1 / (weights @ weights)
    verified = (k <= _RELIABLE_K) & (_largest_error(constant, constant_x, constant_logs, as_reported) <= _LARGEST_ERROR)
    found = {}
    if looks_wide:
        log_unseen = _log_unseen(log_densities, joint, mixture, standard, free_energy)
        verified &= log_unseen < np.log(_REAL_MASS).item()
        found["another_mode"] = log_unseen >= np.log(_REAL_MASS).item()
    status = Report.first_status(
        (~jnp.isfinite(free_energy), Status.NOT_FINITE), (verified, Status.CONVERGED), (~verified, Status.UNVERIFIED)
    )
    error = jnp.sqrt(jnp.maximum(1 / effective - 1 / len(x), 0))
    found |= {"pareto_k": k, "effective_draws": effective, "free_energy_error": jax.lax.stop_gradient(error)}
    report = Report.of(status, rounds + 1, trace, free_energy)
    exact_odds = partial(_exact_odds, log_densities, joint, main, standard[:batch], free_energy)
    return sampled.inference(joint, x, weights, free_energy, report, found, exact_odds)
