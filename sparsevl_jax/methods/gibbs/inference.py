"""From a problem to its posterior over supports: the model that is sampled, the chains, and their verdict."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.execution import on_xla
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.watching import Watch
from sparsevl_jax.methods import implicit, summaries
from sparsevl_jax.methods.gibbs import correction, evidence, runs
from sparsevl_jax.methods.gibbs.by_ep import ByEP
from sparsevl_jax.methods.gibbs.chain import Target
from sparsevl_jax.methods.gibbs.supports import GramDesign
from sparsevl_jax.methods.options import Gibbs
from sparsevl_jax.methods.problem import LEAST_INITIAL_NOISE, Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics.bridge import Evidence
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.posterior.approximation import Marginals
from sparsevl_jax.posterior.draws import CHAINS, Draws
from sparsevl_jax.priors import Space

# For weights with a spike. If they run out the chains start again with more: with many, unless that is slow.
# A slot for every weight would make every step cost as much as a dense support's.
_FEW_SLOTS, _MORE_SLOTS, _MANY_WEIGHTS = 24, 96, 4096
_CHECKED = 256  # of each chain's draws, for the evidence and the correction; with few, both are mostly noise
_LARGEST_EVIDENCE_ERROR = 1.0  # nats; beyond it the error itself cannot be told


def _target(
    space: Space, A: jax.Array, data: jax.Array, precision: jax.Array, noise: jax.Array, noise_prior: Any
) -> Target:
    """`precision` is that of the parameters without a spike."""
    priors: Any = space.priors

    def marks(name: str) -> jax.Array:
        owners = np.repeat(np.arange(len(priors)), [at.stop - at.start for at in space.layout.slices])
        rows = [owners == k for k, prior in enumerate(priors) if not prior.has_density and name in prior.learns]
        return jnp.array(rows, A.dtype).reshape(-1, space.layout.size)

    def log_odds(prior: Any) -> jax.Array:
        if prior.has_density:
            return jnp.full_like(prior.native_mean, jnp.inf)
        return jnp.where(prior.is_fixed(), -jnp.inf, jnp.log(prior.slab) - jnp.log1p(-prior.slab))

    share_priors = [prior.share_prior for prior in priors if not prior.has_density and "share" in prior.learns]
    return Target(
        design=GramDesign.of(A, data),
        noise_prior=noise_prior,
        noise=noise,
        prior_precision=jnp.where(space.where(lambda prior: prior.has_density), precision, 1),
        log_odds=space.each(log_odds),
        scales=marks("scale"),
        shares=marks("share") * space.is_testable(),
        share_priors=jnp.array(share_priors, A.dtype),
    )


def infer(method: Gibbs, problem: Problem, starts: Start) -> Inference:
    if all(prior.has_density for prior in problem.space.priors):
        raise ValueError("Gibbs samples which weights are zero, and needs a SpikeSlabPrior; otherwise use EP()")
    if any(prior.grouping or prior.one_sided or prior.is_joint for prior in problem.space.priors):
        raise ValueError("Gibbs cannot take groups, non-negative weights or a joint distribution; use method=EP()")
    problem.require_curvature("Gibbs")
    problem.require_memory(8, starts)
    return implicit.without_derivative(partial(_infer, method), "Gibbs has no derivative; use EP()", problem, starts)


class _ChainsAndEvidence(NamedTuple):
    run: runs.ChainRun
    evidence: Evidence


def _infer(method: Gibbs, problem: Problem, starts: Start) -> Inference:
    """The weights integrate out of a linear Gaussian model. Any other is sampled under EP's stand-in, and checked."""
    has_gaussian_priors = all(prior.is_gaussian or not prior.has_density for prior in problem.space.priors)
    if problem.model.is_affine and problem.data.white_noise is not None and has_gaussian_priors:
        return _exactly(method, problem, starts.params.dtype)
    return _under_stand_in(method, problem, starts)


def _exactly(method: Gibbs, problem: Problem, dtype: Any) -> Inference:
    space, term, coordinates = problem.space, problem.data.white_noise, problem.space.site_coordinates()
    zero, unit_noise = jnp.zeros(space.layout.size, dtype), jnp.zeros(term.learned_size, dtype)
    rows, data = problem.compressed().at(coordinates.params(zero), unit_noise)
    precision = jnp.exp(term.at_noise_share(10 * LEAST_INITIAL_NOISE).sum())
    target = _target(space, coordinates.pull_back(rows), data, zero + 1, precision, term.noise_conjugate)

    run, found = _run_chains(method, problem, target, term.with_rows(zero[:1]))
    noise = unit_noise + jnp.log(run.hyperparameters[0] / run.weights.sum())
    return _summarised(method, space, coordinates, run, zero, noise, found, _status(run))


def _under_stand_in(method: Gibbs, problem: Problem, starts: Start) -> Inference:
    """The chains measure each parameter without a spike from its site's mean."""
    space, by_ep = problem.space, ByEP.of(problem, starts)
    centre = jnp.where(space.where(lambda prior: prior.has_density), by_ep.sites.shift / by_ep.sites.precision, 0)
    data = by_ep.stand_in.residual_at(centre)
    target = _target(space, by_ep.stand_in.A, data, by_ep.sites.precision, jnp.ones_like(centre[0]), None)
    run, found = _run_chains(method, problem, target, None)

    weights, x = (_some(values).reshape(-1, *values.shape[2:]) for values in (run.weights, run.draws + centre))
    gain, effective_draws, agrees = correction.of(problem, by_ep, weights / weights.sum(), x)
    found = Evidence(found.log + gain.log, jnp.hypot(found.error, gain.error))
    status = jnp.where(~agrees & (_status(run) == Status.CONVERGED), int(Status.UNVERIFIED), _status(run))
    status = jnp.where(by_ep.report.converged, status, by_ep.report.status)

    inference = _summarised(method, space, by_ep.coordinates, run, centre, by_ep.posterior.noise, found, status)
    sample: Any = inference.approximation
    tally = run.tally.pooled(axis=0)
    marginals, draws = by_ep.restore_tilted(sample.marginals, sample.z, tally.mean + centre, tally.variance)
    diagnostics = (inference.diagnostics or {}) | {"effective_draws": effective_draws}
    return inference._replace(approximation=replace(sample, z=draws, marginals=marginals), diagnostics=diagnostics)


def _status(run: runs.ChainRun) -> jax.Array:
    return jnp.where(run.agrees & ~run.is_full, int(Status.CONVERGED), int(Status.CHAINS_DISAGREE))


def _summarised(
    method: Gibbs,
    space: Space,
    coordinates: Space,
    run: runs.ChainRun,
    centre: jax.Array,
    noise: jax.Array,
    found: Evidence,
    status: jax.Array,
) -> Inference:
    """The moments are the chains' Rao-Blackwellised ones, and not those of the stored draws."""
    tally, size = run.tally.pooled(axis=0), space.layout.size
    weights, draws, mean = (
        run.weights.ravel() / run.weights.sum(),
        run.draws.reshape(-1, size) + centre,
        tally.mean + centre,
    )
    learned, shares = _learned(space, run.hyperparameters[1:] / run.weights.sum())
    marginals = _marginals(space, coordinates, (mean, tally.variance), (weights, draws), tally.inclusion, shares)

    free_energy = jnp.where(found.error <= _LARGEST_EVIDENCE_ERROR, found.log, jnp.nan)
    blocks, steps = runs.schedule(method, size)
    status = jnp.where(jnp.isfinite(mean).all(), status, int(Status.NOT_FINITE))
    report = Report(status, run.rounds * CHAINS * blocks * steps, free_energy[None])
    diagnostics = {"supports": run.supports, "support_weights": run.support_weights, "free_energy_error": found.error}
    sample = Draws(coordinates, weights, draws, marginals)
    return Inference(sample, free_energy, noise[None], learned, {}, report, diagnostics)


def _run_chains(method: Gibbs, problem: Problem, target: Target, noise: Any) -> _ChainsAndEvidence:
    """By updates of AᵀA; and again by QR factorisations, if those updates lose digits."""

    def sampled(is_careful: bool, slots: int, is_last_try: bool) -> _ChainsAndEvidence:
        """Compiled apart, so that the stand-in and the summaries need not be."""
        run = on_xla(partial(_sampled, method, slots, is_last_try), "chains")
        return run(problem.watch, target._replace(design=replace(target.design, is_careful=is_careful)), noise)

    quickly, carefully = (partial(_with_enough_slots, partial(sampled, care), problem) for care in (False, True))
    first = quickly()
    return when(first.run.loses_digits, carefully, first)


def _with_enough_slots(sampled: Callable[[int, bool], _ChainsAndEvidence], problem: Problem) -> _ChainsAndEvidence:
    """With few slots first, and again with more for as long as the chains run out of them."""
    size, always = problem.space.layout.size, int(problem.space.where(lambda prior: prior.has_density).sum())
    many, tries = int(np.clip(2 * problem.data.layout.size, 64, 256)), []
    if size > 2 * (always + _FEW_SLOTS):
        tries.append(_FEW_SLOTS)
    if size > _MANY_WEIGHTS and many > 2 * _MORE_SLOTS:
        tries.append(_MORE_SLOTS)
    first, *later = (partial(sampled, min(size, always + slots), slots == many) for slots in (*tries, many))
    found = first()
    for again in later:
        found = when(found.run.is_full & ~found.run.loses_digits, again, found)
    return found


def _sampled(
    method: Gibbs, slots: int, is_last_try: bool, watch: Watch | None, target: Target, noise: Any
) -> _ChainsAndEvidence:
    run = runs.sample(method, watch, target, slots, is_last_try)
    drawn, inclusion = _some(run.drawn_hyperparameters), run.tally.pooled(axis=0).inclusion
    h = jnp.concatenate([jnp.log(drawn[..., :1]), -drawn[..., 1 : 1 + len(target.scales)]], axis=2)
    sample, key = (_some(run.weights), _some(run.draws) != 0, h), jax.random.key(method.seed + 1)
    return _ChainsAndEvidence(run, evidence.estimate(target, partial(_of_noise, noise), slots, key, inclusion, sample))


def _some(by_chain: jax.Array) -> jax.Array:
    """Evenly spaced draws, from after the burn-in. The stride is odd, as the `schedule`'s steps are."""
    count = by_chain.shape[1]
    return by_chain[:, count // 5 :: (count - count // 5) // _CHECKED | 1]


def _of_noise(term: Any, log_precision: jax.Array) -> jax.Array:
    """The log joint density where the residuals are zero. A stand-in has no such term."""
    if term is None:
        return jnp.zeros_like(log_precision)
    h, zero = log_precision[None][: term.learned_size], jnp.zeros(1, log_precision.dtype)
    return term.log_density(zero, h) + term.log_prior(h)


def _learned(space: Space, values: jax.Array) -> tuple[list[dict[str, jax.Array]], jax.Array]:
    """By prior; and the prior probability that each weight is not zero."""
    priors: Any = space.priors
    learned: list[dict[str, jax.Array]] = [{} for _ in priors]
    remaining = iter(values)
    for name in ("scale", "share"):
        for prior, own in zip(priors, learned, strict=True):
            if not prior.has_density and name in prior.learns:
                own[name] = prior.scale[0] * jnp.exp(next(remaining) / 2) if name == "scale" else next(remaining)
    shares = [
        0 * p.native_mean + (0 if p.has_density else own.get("share", p.slab))
        for p, own in zip(priors, learned, strict=True)
    ]
    return learned, jnp.concatenate(shares)


def _marginals(
    space: Space, coordinates: Space, moments: tuple, sample: tuple, inclusion: jax.Array, shares: jax.Array
) -> Marginals:
    """A weight with a spike is zero with odds (1 − inclusion) / (1 − share), from even ones. The others take Eq. 11."""
    (mean, variance), (weights, draws) = moments, sample
    deviations = (draws - mean) * weights[:, None] ** 0.5
    mean, variance = summaries.standardised_marginals(coordinates, mean, _SampleCovariance(deviations), variance)
    native_mean = coordinates.each(lambda prior: prior.native_mean) + coordinates.native_sd * mean
    native_sd = coordinates.native_sd * safe_sqrt(variance)
    spiked = ~space.where(lambda prior: prior.has_density) & (shares < 1)
    log_odds = jnp.where(
        spiked,
        jnp.log1p(-inclusion.clip(max=1)) - jnp.log1p(-shares),
        summaries.savage_dickey_of_all(coordinates, mean, variance),
    )
    prob_zero = summaries.unless_settled(space, jax.nn.sigmoid(log_odds))
    inclusion = 1 - summaries.unless_settled(space, 1 - inclusion.clip(max=1))
    return Marginals(
        native_mean,
        native_sd,
        native_mean,
        native_sd,
        prob_zero,
        space.is_testable(),
        inclusion=inclusion,
        spiked=spiked,
    )


class _SampleCovariance(NamedTuple):
    deviations: jax.Array

    def times(self, x: jax.Array) -> jax.Array:
        return (x @ self.deviations.T) @ self.deviations
