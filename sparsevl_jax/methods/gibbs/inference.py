"""From a problem to its posterior over supports: the model that is sampled, the chains, and their verdict."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import zeros_like_result
from sparsevl_jax.methods import implicit, summaries
from sparsevl_jax.methods.ep import inference as ep
from sparsevl_jax.methods.gibbs import chain as chains
from sparsevl_jax.methods.gibbs.chain import Chain, Target
from sparsevl_jax.methods.gibbs.supports import Design
from sparsevl_jax.methods.options import EP, Gibbs
from sparsevl_jax.methods.problem import LEAST_INITIAL_NOISE, Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.posterior.approximation import Marginals
from sparsevl_jax.posterior.draws import CHAINS, Draws
from sparsevl_jax.priors import Space

_FEW_SLOTS = 24  # for weights with a spike; if they run out, the chains start again with many
_NEGLIGIBLE = 0.003  # a share of the posterior that has no slot left
_MOST_ROUNDS = 8
_SUPPORTS = 1024  # that a chain keeps for credible sets, which its few draws of the weights could not resolve
_HEARTBEAT = 3e7  # products between two looks at whether the fit is still wanted
_AGREEMENT = 0.05  # the largest standard error of an inclusion probability, judged from the chains' spread


class _Run(NamedTuple):
    totals: jax.Array  # by chain
    draws: jax.Array
    weights: jax.Array
    hyperparameters: jax.Array
    full: jax.Array
    rounds: jax.Array
    supports: jax.Array  # by chain and block
    support_weights: jax.Array

    @property
    def is_full(self) -> jax.Array:
        return self.full > _NEGLIGIBLE * self.totals[:, 0, 0].sum()

    @property
    def agrees(self) -> jax.Array:
        inclusion = self.totals[:, 1] / self.totals[:, 0]
        return jnp.max(jnp.std(inclusion, axis=0, ddof=1)) <= _AGREEMENT * CHAINS**0.5


def _schedule(method: Gibbs, size: int) -> tuple[int, int]:
    """The blocks of a chain in one round, and the steps of each. Few weights are cheap, and get more."""
    draws = method.draws or int(np.clip(3e7 / size**1.5, 6_000, 400_000))
    blocks = int(np.clip(draws // (15 * CHAINS), 1, 1000))
    return blocks, max(2, draws // (blocks * CHAINS))


def _sample(method: Gibbs, problem: Problem, target: Target, slots: int) -> _Run:
    size, (blocks, steps) = len(target.log_odds), _schedule(method, len(target.log_odds))
    start_key, key = jax.random.split(jax.random.key(method.seed))

    kept, period = min(-(-steps // 2), -(-_SUPPORTS // blocks)), -int(-_HEARTBEAT // (CHAINS * steps * slots * size))
    advance = jax.jit(jax.vmap(partial(chains.advance, target, steps, kept)))

    def run(state: Chain, keys: jax.Array) -> tuple[Chain, chains.Block]:
        def block(carry: tuple[Chain, Any], given: tuple[jax.Array, chains.Chance]) -> tuple[tuple, chains.Block]:
            (state, stopped), (number, chance) = carry, given
            stopped = when(number % period == 0, lambda: problem.is_called_off(number), stopped)
            state, new = when(~stopped, lambda: advance(state, chance), zeros_like_result(advance, state, chance))
            return (state, stopped), new

        chance = jax.vmap(lambda key: chains.Chance.of(target, key, blocks, steps, slots), out_axes=1)(keys)
        (state, _), new = jax.lax.scan(block, (state, jnp.array(False)), (jnp.arange(blocks), chance))
        return state, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), new)

    def first(key: jax.Array) -> Chain:
        """Every weight without a spike, and three others by chance."""
        chance = jnp.where(jnp.isinf(target.log_odds), target.log_odds, jax.random.uniform(key, (size,)))
        best, members = jax.lax.top_k(chance.astype(jnp.float32), slots)
        kept = (jnp.arange(slots) < jnp.sum(best == jnp.inf) + 3) & (best > -jnp.inf)
        return Chain(jnp.where(kept, members, -1), target.noise, jnp.ones(len(target.scales), target.noise.dtype))

    def one_round(carry: tuple[Chain, _Run]) -> tuple[Chain, _Run]:
        state, last = carry
        state, new = run(state, jax.random.split(jax.random.fold_in(key, last.rounds), CHAINS))
        counted = np.arange(blocks) >= jnp.where(last.rounds == 0, blocks // 5, 0)  # the rest is burn-in
        weights = counted * jnp.exp(new.log_weight)
        # Each stored draw stands for all that have had its place, and is one of them by weight.
        chance = jax.random.uniform(jax.random.fold_in(start_key, last.rounds), weights.shape, weights.dtype)
        of_blocks = counted * new.totals[..., 0, 0]
        displaces = chance * (last.support_weights + of_blocks) <= of_blocks
        replaces = chance * (last.weights + weights) <= weights
        return state, _Run(
            totals=last.totals + jnp.sum(new.totals, axis=1, where=counted[:, None, None]),
            draws=jnp.where(replaces[..., None], new.draw, last.draws),
            weights=last.weights + weights,
            hyperparameters=last.hyperparameters + jnp.tensordot(weights, new.hyperparameters),
            full=last.full + jnp.sum(new.full, where=counted),
            rounds=last.rounds + 1,
            supports=jnp.where(displaces[..., None, None], new.supports, last.supports),
            support_weights=last.support_weights + of_blocks,
        )

    def goes_on(carry: tuple[Chain, _Run]) -> jax.Array:
        last = carry[1]
        return (last.rounds == 0) | (
            ~last.agrees & ~last.is_full & (last.rounds < (1 if method.draws else _MOST_ROUNDS))
        )

    shapes = (CHAINS, 4, size), (CHAINS, blocks, size), (CHAINS, blocks), 1 + len(target.scales) + len(target.shares)
    totals, draws, weights, hyperparameters = (jnp.zeros(shape, target.noise.dtype) for shape in shapes)
    supports = jnp.zeros((CHAINS, blocks, kept, -(-size // 8)), jnp.uint8)
    nothing = _Run(totals, draws, weights, hyperparameters, 0 * target.noise, jnp.int32(0), supports, weights)
    return jax.lax.while_loop(goes_on, one_round, (jax.vmap(first)(jax.random.split(start_key, CHAINS)), nothing))[1]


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
        problem.model.is_linear and term is not None and all(p.is_gaussian or not p.has_density for p in space.priors)
    )
    if is_exact:
        small, coordinates = problem.compressed(), space.site_coordinates()
        noise = jnp.zeros(term.learned_size, zero.dtype)
        rows, data = small.data.least_squares(*small.model.linearise(coordinates.params(zero)), noise)
        start = jnp.exp(term.at_noise_share(10 * LEAST_INITIAL_NOISE).sum())
        target = _target(space, coordinates.pull_back(rows), data, zero + 1, start, term.noise_conjugate)
    else:
        stand_in = ep.stand_in(EP(tolerance=1e-2), problem, starts)
        centre = jnp.where(
            space.where(lambda prior: prior.has_density), stand_in.sites.shift / stand_in.sites.precision, 0
        )
        data, noise = stand_in.data - stand_in.A @ centre, stand_in.result.noise
        target = _target(space, stand_in.A, data, stand_in.sites.precision, 1 + zero[0], None)

    always = int(space.where(lambda prior: prior.has_density).sum())
    few, many = (
        min(size, always + slots) for slots in (_FEW_SLOTS, int(np.clip(2 * problem.data.layout.size, 64, 256)))
    )
    run = _sample(method, problem, target, few if size > 2 * few else many)
    if size > 2 * few:
        run = when(run.is_full, lambda: _sample(method, problem, target, many), run)

    _, inclusion, mean, square = run.totals.sum(axis=0) / run.totals[:, 0].sum(axis=0)
    weights, hyperparameters = run.weights.ravel() / run.weights.sum(), run.hyperparameters / run.weights.sum()
    draws, variance = run.draws.reshape(-1, size), jnp.maximum(square - mean**2, 0)
    status = jnp.where(run.agrees & ~run.is_full, int(Status.CONVERGED), int(Status.CHAINS_DISAGREE))
    if is_exact:
        noise = noise + jnp.log(hyperparameters[0])
    else:
        coordinates, mean, draws = stand_in.coordinates, mean + centre, draws + centre
        status = jnp.where(stand_in.report.converged, status, stand_in.report.status)

    learned, shares = _learned(space, hyperparameters[1:])
    marginals = _marginals(space, coordinates, (mean, variance), (weights, draws), inclusion, shares)
    if not is_exact:
        marginals, draws = stand_in.restore_tilted(marginals, draws, mean, variance)
    blocks, steps = _schedule(method, size)
    unknown = jnp.full_like(zero[0], jnp.nan)
    report = Report(
        jnp.where(jnp.isfinite(mean).all(), status, int(Status.NOT_FINITE)),
        run.rounds * CHAINS * blocks * steps,
        unknown[None],
    )
    found = {"supports": run.supports, "support_weights": run.support_weights}
    return Inference(Draws(coordinates, weights, draws, marginals), unknown, noise[None], learned, {}, report, found)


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
