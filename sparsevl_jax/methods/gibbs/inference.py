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
from sparsevl_jax.methods.ep import inference as ep
from sparsevl_jax.methods.gibbs import correction, evidence, runs
from sparsevl_jax.methods.gibbs.chain import Target
from sparsevl_jax.methods.gibbs.supports import Design
from sparsevl_jax.methods.options import EP, Gibbs
from sparsevl_jax.methods.problem import LEAST_INITIAL_NOISE, Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.posterior.approximation import Marginals
from sparsevl_jax.posterior.draws import CHAINS, Draws
from sparsevl_jax.priors import Space

# For weights with a spike. If they run out the chains start again with more: with many, unless that is slow.
# A slot for every weight takes six times as long on genotypes.
_FEW_SLOTS, _MORE_SLOTS, _MANY_WEIGHTS = 24, 96, 4096
_CHECKED = 256  # of each chain's draws, for the evidence and the correction; 16 double the former's error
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
        design=Design.of(A, data),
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
    problem.require_bend("Gibbs")
    problem.require_memory(8, starts)
    return implicit.without_derivative(partial(_infer, method), "Gibbs has no derivative; use EP()", problem, starts)


def _infer(method: Gibbs, problem: Problem, starts: Start) -> Inference:
    space, term, size = problem.space, problem.data.white_noise, problem.space.layout.size
    zero = jnp.zeros(size, starts.params.dtype)
    is_exact = (
        problem.model.is_affine and term is not None and all(p.is_gaussian or not p.has_density for p in space.priors)
    )
    if is_exact:
        small, coordinates = problem.compressed(), space.site_coordinates()
        noise = jnp.zeros(term.learned_size, zero.dtype)
        rows, data = small.at(coordinates.params(zero), noise)
        start = jnp.exp(term.at_noise_share(10 * LEAST_INITIAL_NOISE).sum())
        target = _target(space, coordinates.pull_back(rows), data, zero + 1, start, term.noise_conjugate)
    else:
        stand_in = ep.stand_in(EP(tolerance=1e-2), problem, starts)
        centre = jnp.where(
            space.where(lambda prior: prior.has_density), stand_in.sites.shift / stand_in.sites.precision, 0
        )
        data, noise = stand_in.data - stand_in.A @ centre, stand_in.result.noise
        target = _target(space, stand_in.A, data, stand_in.sites.precision, 1 + zero[0], None)

    def sampled(is_careful: bool, slots: int, is_last_try: bool) -> _Sampled:
        """Compiled apart, so that the stand-in and the summaries need not be."""
        run = on_xla(partial(_sampled, method, slots, is_last_try), "chains")
        own = target._replace(design=replace(target.design, is_careful=is_careful))
        return run(problem.watch, own, term.with_rows(zero[:1]) if term and is_exact else None)

    quickly, carefully = (partial(_with_enough_slots, partial(sampled, care), problem) for care in (False, True))
    first = quickly()
    run, (free_energy, error) = when(first[0].loses_digits, carefully, first)
    _, inclusion, mean, variance = run.tally.pooled(axis=0)
    weights, hyperparameters = run.weights.ravel() / run.weights.sum(), run.hyperparameters / run.weights.sum()
    draws = run.draws.reshape(-1, size)
    status = jnp.where(run.agrees & ~run.is_full, int(Status.CONVERGED), int(Status.CHAINS_DISAGREE))
    found = {"supports": run.supports, "support_weights": run.support_weights}
    if is_exact:
        noise = noise + jnp.log(hyperparameters[0])
    else:
        coordinates, mean, draws = stand_in.coordinates, mean + centre, draws + centre
        some, x = (_some(values).reshape(-1, *values.shape[2:]) for values in (run.weights, run.draws + centre))
        gain, found["effective_draws"], agrees = correction.of(problem, stand_in, some / some.sum(), x)
        free_energy, error = free_energy + gain.log, jnp.hypot(error, gain.error)
        status = jnp.where(agrees | (status != Status.CONVERGED), status, int(Status.UNVERIFIED))
        status = jnp.where(stand_in.report.converged, status, stand_in.report.status)

    learned, shares = _learned(space, hyperparameters[1:])
    marginals = _marginals(space, coordinates, (mean, variance), (weights, draws), inclusion, shares)
    if not is_exact:
        marginals, draws = stand_in.restore_tilted(marginals, draws, mean, variance)
    blocks, steps = runs.schedule(method, size)
    found["free_energy_error"], free_energy = error, jnp.where(error <= _LARGEST_EVIDENCE_ERROR, free_energy, jnp.nan)
    report = Report(
        jnp.where(jnp.isfinite(mean).all(), status, int(Status.NOT_FINITE)),
        run.rounds * CHAINS * blocks * steps,
        free_energy[None],
    )
    approximation = Draws(coordinates, weights, draws, marginals)
    return Inference(approximation, free_energy, noise[None], learned, {}, report, found)


_Sampled = tuple[runs.Run, evidence.Evidence]


def _with_enough_slots(sampled: Callable[[int, bool], _Sampled], problem: Problem) -> _Sampled:
    size, always = problem.space.layout.size, int(problem.space.where(lambda prior: prior.has_density).sum())
    many = int(np.clip(2 * problem.data.layout.size, 64, 256))
    tries = [_FEW_SLOTS] * (size > 2 * (always + _FEW_SLOTS))
    tries += [_MORE_SLOTS] * (size > _MANY_WEIGHTS and many > 2 * _MORE_SLOTS) + [many]
    first, *later = (partial(sampled, min(size, always + slots), slots == many) for slots in tries)
    found = first()
    for again in later:
        found = when(found[0].is_full & ~found[0].loses_digits, again, found)
    return found


def _sampled(method: Gibbs, slots: int, is_last_try: bool, watch: Watch | None, target: Target, noise: Any) -> _Sampled:
    run = runs.sample(method, watch, target, slots, is_last_try)
    drawn, inclusion = _some(run.drawn_hyperparameters), run.tally.pooled(axis=0).inclusion
    h = jnp.concatenate([jnp.log(drawn[..., :1]), -drawn[..., 1 : 1 + len(target.scales)]], axis=2)
    sample, key = (_some(run.weights), _some(run.draws) != 0, h), jax.random.key(method.seed + 1)
    return run, evidence.estimate(target, partial(_of_noise, noise), slots, key, inclusion, sample)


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
    (mean, variance), (weights, draws) = moments, sample
    deviations = (draws - mean) * weights[:, None] ** 0.5
    mean, variance = summaries.standardised_marginals(coordinates, mean, _Sample(deviations), variance)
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


class _Sample(NamedTuple):
    deviations: jax.Array

    def times(self, x: jax.Array) -> jax.Array:
        return (x @ self.deviations.T) @ self.deviations
