"""Correcting Laplace's Gaussian by importance sampling from a Student t that adapts to the posterior."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.status import Status
from sparsevl_jax.methods import summaries
from sparsevl_jax.methods.joint import Joint
from sparsevl_jax.methods.laplace import equations
from sparsevl_jax.methods.options import Importance
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.numerics.pareto import tail_index
from sparsevl_jax.numerics.special import LOG_2PI, safe_sqrt
from sparsevl_jax.posterior.approximation import Marginals
from sparsevl_jax.posterior.draws import Draws

_DEGREES = 4  # of freedom; `_standard_draws` relies on it
_MOST_PARAMETERS = 200
_BATCH = 2048  # draws that go through g at once
_TEST_DRAWS = 512
_RELIABLE_K = 0.7
_LEAST_EFFECTIVE = 100


class _Proposal(NamedTuple):
    centre: jax.Array
    root: jax.Array  # of the scale matrix
    log_det: jax.Array  # of the root

    @classmethod
    def of(cls, centre: jax.Array, scale: jax.Array) -> "_Proposal":
        inverse = inverse_cholesky(scale)
        return cls(centre, scale @ inverse, -jnp.sum(jnp.log(inverse.diagonal())))


def _standard_draws(key: jax.Array, count: int, like: jax.Array) -> jax.Array:
    """In mirrored pairs, which cancels much of the error of a mean."""
    normal_key, uniform_key, half = *jax.random.split(key), -(-count // 2)
    chi_squared = -2 * jnp.log1p(-jax.random.uniform(uniform_key, (half, 2), like.dtype)).sum(axis=1, keepdims=True)
    draws = jax.random.normal(normal_key, (half, len(like)), like.dtype) * jax.lax.rsqrt(chi_squared / _DEGREES)
    return jnp.concatenate([draws, -draws])


def _log_student(squared_distance: jax.Array, size: Any) -> jax.Array:
    half = (_DEGREES + jnp.asarray(size, squared_distance.dtype)) / 2
    constant = gammaln(half) - math.lgamma(_DEGREES / 2) - (half - _DEGREES / 2) * math.log(_DEGREES * math.pi)
    return constant - half * jnp.log1p(squared_distance / _DEGREES)


def _log_densities(joint: Joint, x: jax.Array) -> jax.Array:
    batches = -(-len(x) // _BATCH)
    padded = jnp.resize(x, (batches, -(-len(x) // batches), x.shape[1]))

    def of_batch(some: jax.Array) -> jax.Array:
        if joint.problem.watch is None:
            return jax.vmap(joint.log_density)(some)
        return when(~joint.problem.is_called_off(some[0, 0]), lambda: jax.vmap(joint.log_density)(some), some[:, 0])

    return jax.lax.map(of_batch, padded).ravel()[: len(x)]


def _weigh(joint: Joint, proposal: _Proposal, standard: jax.Array) -> tuple[jax.Array, jax.Array]:
    x = proposal.centre + standard @ proposal.root.T
    log_proposal = _log_student(jnp.sum(standard**2, axis=1), len(proposal.centre)) - proposal.log_det
    return x, _log_densities(joint, x) - log_proposal


def _adapted(proposal: _Proposal, x: jax.Array, log_weights: jax.Array) -> _Proposal:
    """The weighted moments. While few draws carry the weight, they are flattened, and the old proposal keeps a say."""
    powers = 0.7 ** jnp.arange(12, dtype=x.dtype)[:, None]
    candidates = jax.nn.softmax(powers * log_weights, axis=1)
    enough = 1 / jnp.sum(candidates**2, axis=1) >= min(10 * x.shape[1] + 20, len(x) / 5)
    weights = candidates[jnp.argmax(enough.at[-1].set(True))]
    centre, kept = weights @ x, x.shape[1] / (x.shape[1] + 1 / (weights @ weights))
    spread = (weights * (x - centre).T) @ (x - centre)
    return _Proposal.of(centre, (1 - kept) * spread + kept * proposal.root @ proposal.root.T)


@jax.custom_jvp
def _following(proposal: _Proposal, joint: Joint, standard: jax.Array) -> _Proposal:
    """`proposal`, which for derivatives moves with the posterior. Under a fixed one they are many times noisier."""
    return proposal


@_following.defjvp
def _following_jvp(primals: Any, tangents: Any) -> tuple[_Proposal, _Proposal]:
    proposal, joint, standard = primals

    def adapted(joint: Joint) -> _Proposal:
        return _adapted(proposal, *_weigh(joint, proposal, standard))

    with own_settings():
        change = jax.jvp(adapted, (joint,), (tangents[1],))[1]
        # The weights are right only if the log determinant is that of this triangular root, not the adapted one.
        return proposal, change._replace(log_det=jnp.sum(change.root.diagonal() / proposal.root.diagonal()))


def _log_evidence_of_zero(joint: Joint, proposal: _Proposal, standard: jax.Array, members: jax.Array) -> jax.Array:
    """Eq. 11's F₀ for some coordinates: the draws are slid to where they are zero, along the proposal's regression."""
    space, centre = joint.problem.space, proposal.centre
    aim = jax.lax.stop_gradient(space.each(lambda prior, z: prior.toward_zero(z), centre[: space.layout.size]))
    at_zero = space.each(lambda prior: (prior.standardised_zero(), prior.log_density_at_zero()))
    aim, zero, log_prior = (jnp.pad(part, (0, len(centre) - len(part))) for part in (aim, *at_zero))
    rows = jnp.where(members[:, None], proposal.root, 0)
    root = inverse_cholesky(rows @ rows.T + jnp.diag(~members))
    directions = root.T @ rows  # orthonormal, or zero
    along = standard @ directions.T
    slid = standard + (jnp.where(members, aim - centre, 0) @ root - along) @ directions
    x = jnp.where(members, zero, centre + slid @ proposal.root.T)
    across = jnp.maximum(jnp.sum(standard**2 - along**2, axis=1), 0)
    log_proposal = _log_student(across, jnp.sum(~members)) - proposal.log_det - jnp.sum(jnp.log(root.diagonal()))
    log_joint = _log_densities(joint, x) + jnp.sum(LOG_2PI / 2 - log_prior, where=members)
    return jax.nn.logsumexp(log_joint - log_proposal) - jnp.log(len(x))


def _first_proposal(joint: Joint, starts: Start) -> _Proposal:
    centre, result = joint.near_mode(starts)
    size, identity = len(result.point.z), jnp.eye(len(centre), dtype=centre.dtype)
    of_noise = [term.learned_variance() for term in joint.problem.data.terms]
    spread = jnp.concatenate([*of_noise, 0.2 + 0 * result.point.learned])
    scale = jax.scipy.linalg.block_diag(result.covariance.times(identity[:size, :size]), jnp.diag(spread))
    return _Proposal.of(centre, scale)


def infer(method: Importance, problem: Problem, starts: Start) -> Inference:
    joint, starts = Joint.of(problem, starts, "Importance")
    problem, space = joint.problem, joint.problem.space
    if problem.space.layout.size > _MOST_PARAMETERS:
        raise ValueError(
            f"Importance suits some tens of parameters, not {problem.space.layout.size:,}; "
            "use EP(), or a sampler on log_density"
        )
    still, starts = jax.lax.stop_gradient((joint, starts))
    still = Joint(still.problem.compressed())
    proposal, size = _first_proposal(still, starts), space.layout.size

    def adapt(proposal: _Proposal, key: jax.Array) -> tuple[_Proposal, jax.Array]:
        count = method.draws // (4 if size < 5 else 1)
        x, log_weights = _weigh(still, proposal, _standard_draws(key, count, proposal.centre))
        return _adapted(proposal, x, log_weights), jax.nn.logsumexp(log_weights) - jnp.log(len(x))

    keys = jax.random.split(jax.random.key(method.seed), 4 + min(size // 4, 8))
    proposal, history = jax.lax.scan(adapt, proposal, keys[1:])
    proposal = _following(proposal, joint, _standard_draws(keys[1], method.draws, proposal.centre))
    standard = _standard_draws(keys[0], method.draws, proposal.centre)
    x, log_weights = _weigh(joint, proposal, standard)
    free_energy, weights = jax.nn.logsumexp(log_weights) - jnp.log(len(x)), jax.nn.softmax(log_weights)
    x = jnp.where(weights[:, None] > 0, x, proposal.centre)

    points = jax.vmap(joint.point)(x)
    average = jax.tree.map(lambda values: weights @ values, points)
    final, w = equations.with_prior_at(problem, average).space, jax.vmap(joint.params)(x)
    z = jax.vmap(final.standardise)(w) if space.learned_size else points.z
    (estimate, sd), (native_mean, native_sd) = (_moments(weights, values) for values in (w, final.native(z)))

    prior_sd = jnp.where(final.native_sd > 0, final.native_sd, 1)
    variance = jnp.where(final.native_sd > 0, native_sd / prior_sd, 1) ** 2
    log_odds = summaries.savage_dickey_of_all(space, (native_mean - final.native(0 * sd)) / prior_sd, variance)
    if len(
        tested := space.where(lambda p: p.can_be_zero and p.has_odds_of_zero and p.correlation_root is None).nonzero()[
            0
        ]
    ):
        leads, which = np.unique(space.leads[tested], return_inverse=True)
        members = np.pad(space.leads == leads[:, None], ((0, 0), (0, len(proposal.centre) - size)))
        of_zero = jax.lax.map(partial(_log_evidence_of_zero, joint, proposal, standard[:_TEST_DRAWS]), members)
        log_odds = log_odds.at[tested].set(of_zero[which] - free_energy)
    prob_zero = summaries.unless_settled(space, jax.nn.sigmoid(log_odds))

    k, effective = tail_index(jax.lax.stop_gradient(log_weights)), 1 / (weights @ weights)
    verified = (k <= _RELIABLE_K) & (effective >= min(_LEAST_EFFECTIVE, method.draws / 10))
    status = Report.first_status(
        (~jnp.isfinite(free_energy), Status.NOT_FINITE), (verified, Status.CONVERGED), (~verified, Status.UNVERIFIED)
    )
    return Inference(
        approximation=Draws(
            final, weights, z, Marginals(native_mean, native_sd, estimate, sd, prob_zero, space.is_testable())
        ),
        free_energy=free_energy,
        noise=points.noise,
        learned=[prior.hyperparameters() for prior in final.priors],
        families={},
        report=Report(status, jnp.int32(len(keys)), jnp.append(history, free_energy)),
        diagnostics={"pareto_k": k, "effective_draws": effective},
    )


def _moments(weights: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    mean = values[0] + weights @ (values - values[0])
    return mean, safe_sqrt(weights @ (values - mean) ** 2)
