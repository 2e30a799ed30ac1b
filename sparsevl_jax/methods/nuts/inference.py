"""Warming the chains up, running them until they can be believed, and the posterior that they give."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import memory
from sparsevl_jax._core.batching import when
from sparsevl_jax._core.execution import on_xla
from sparsevl_jax._core.status import Status
from sparsevl_jax.methods import sampled
from sparsevl_jax.methods.implicit import without_derivative
from sparsevl_jax.methods.joint import Joint
from sparsevl_jax.methods.nuts import chains, evidence
from sparsevl_jax.methods.nuts.chains import ChainDraws, Stretch
from sparsevl_jax.methods.nuts.metric import Metric
from sparsevl_jax.methods.nuts.target import SampledDensity
from sparsevl_jax.methods.options import NUTS
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.methods.smc.start import Frame, first_gaussian
from sparsevl_jax.posterior.draws import CHAINS

DRAWS = 4000
_WINDOWS = (25, 50, 125, 50)  # of the warm-up. The metric is learned anew after each but the last
_ACCEPTANCES = (0.9, 0.97, 0.995)  # that the steps aim for: at first, and after each attempt that has diverged
_ATTEMPTS, _MOST_THINNING, _MOST_THINNING_OF_WARM_UP = 4, 16, 2
_MOST_STEPS = 3e6  # of the leapfrog, in a further attempt; chains that cannot mix would else run for an hour
_LARGEST_R_HAT, _LEAST_EFFECTIVE, _MOST_DIVERGENT = 1.01, 600, 1e-3
_APART = 1.5  # an R-hat at which the chains are in different modes, so that no longer run would join them
_LARGEST_EVIDENCE_ERROR = 0.5  # nats; beyond it the two samples overlap too little for the error itself to be told
_SCOUTS, _SCOUTS_TRANSITIONS, _SCOUTS_STRETCHES = 8, 50, 10
_LOWER = 6.0  # nats, by which a scout's place may lie below the chains' and still count as another mode

Run = Callable[[Metric, Stretch, jax.Array, jax.Array], ChainDraws]


class _Mixing(NamedTuple):
    r_hat: jax.Array
    effective_draws: jax.Array
    divergent: jax.Array  # as a share of the transitions

    @property
    def has_converged(self) -> jax.Array:
        is_mixed = (self.r_hat <= _LARGEST_R_HAT) & (self.effective_draws >= _LEAST_EFFECTIVE)
        return is_mixed & (self.divergent <= _MOST_DIVERGENT)


class _NUTSState(NamedTuple):
    metric: Metric
    drawn: ChainDraws
    mixing: _Mixing
    attempts: jax.Array
    transitions: jax.Array
    # For the next attempt:
    thinning: jax.Array
    caution: jax.Array  # which of the acceptances
    is_over: jax.Array


class _Scouts(NamedTuple):
    places: jax.Array
    is_away: jax.Array  # any of them
    stretches: jax.Array


@on_xla
def _r_hat_and_effective_draws(draws: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The worst of any coordinate, or of its distance from the mean, over half chains (Vehtari et al. 2021)."""
    from blackjax.diagnostics import effective_sample_size, potential_scale_reduction

    halves = draws[:, draws.shape[1] % 2 :].reshape(2 * CHAINS, -1, draws.shape[2])
    deviations = halves - halves.mean(axis=(0, 1))
    both = jnp.concatenate([deviations, abs(deviations)], axis=2)
    return potential_scale_reduction(both).max(), effective_sample_size(both).min()


def _attempt(run: Run, capacity: int, may_grow: bool, state: _NUTSState) -> _NUTSState:
    """The warm-up's windows, and then the draws. They are turns of one loop, so that the chains compile once."""
    acceptance = jnp.asarray(_ACCEPTANCES, state.metric.centre.dtype)[state.caution]
    counts, places = np.minimum([*_WINDOWS, capacity], capacity).astype(np.int32), np.arange(capacity)

    def stretch(before: tuple[Metric, ChainDraws], turn: Any) -> tuple[tuple[Metric, ChainDraws], None]:
        (metric, drawn), (number, count) = before, turn
        adapts = number < len(_WINDOWS)
        thinning = jnp.where(adapts, jnp.minimum(state.thinning, _MOST_THINNING_OF_WARM_UP), state.thinning)
        own = Stretch(count, thinning, adapts, acceptance, len(counts) * state.attempts + number)
        drawn = run(metric, own, drawn.last, drawn.step_size)
        is_counted = (places >= count // 5) & (places < count)  # the first ones may still be on their way
        learned = when(number < len(_WINDOWS) - 1, lambda: _refitted(metric, drawn, is_counted), metric)
        return (learned, drawn), None

    turns = np.arange(len(counts), dtype=np.int32), counts
    (metric, drawn), _ = jax.lax.scan(stretch, (state.metric, state.drawn), turns)
    divergent = drawn.divergences.sum() / (CHAINS * capacity * state.thinning)
    r_hat, effective_draws = _r_hat_and_effective_draws(metric.placed(drawn.draws))
    mixing = _Mixing(*(one.astype(acceptance.dtype) for one in (r_hat, effective_draws, divergent)))
    warm_up = counts[:-1].sum().item() * jnp.minimum(state.thinning, _MOST_THINNING_OF_WARM_UP)
    transitions = state.transitions + CHAINS * (warm_up + capacity * state.thinning)
    return _planned(state._replace(metric=metric, drawn=drawn, mixing=mixing, transitions=transitions), may_grow)


def _refitted(metric: Metric, drawn: ChainDraws, is_counted: Any) -> Metric:
    weights = jnp.tile(is_counted / (CHAINS * jnp.sum(is_counted)), CHAINS).astype(metric.centre.dtype)
    return metric.refitted(weights, *(x.reshape(len(weights), -1) for x in (drawn.draws, drawn.gradients)))


def _planned(state: _NUTSState, may_grow: bool) -> _NUTSState:
    """Divergences call for shorter steps, and too few effective draws for longer chains."""
    mixing, attempts = state.mixing, state.attempts + 1
    has_diverged = mixing.divergent > _MOST_DIVERGENT
    is_short = ~((mixing.r_hat <= _LARGEST_R_HAT) & (mixing.effective_draws >= _LEAST_EFFECTIVE))
    growth = jnp.clip(jnp.ceil(2 * _LEAST_EFFECTIVE / jnp.fmax(mixing.effective_draws, 1)), 2, 8).astype(jnp.int32)
    thinning = jnp.minimum(state.thinning * jnp.where(is_short & may_grow, growth, 1), _MOST_THINNING)
    caution = jnp.minimum(state.caution + has_diverged, len(_ACCEPTANCES) - 1)

    is_new = (thinning > state.thinning) | (caution > state.caution)
    is_affordable = state.drawn.steps.sum() * (thinning / state.thinning) <= _MOST_STEPS
    is_hopeless = (attempts > 1) & ~(mixing.r_hat < _APART)
    goes_on = is_new & is_affordable & ~is_hopeless & (attempts < _ATTEMPTS) & ~state.drawn.was_interrupted.any()
    return state._replace(
        attempts=attempts, thinning=thinning, caution=caution, is_over=mixing.has_converged | ~goes_on
    )


def _finds_another_mode(run: Run, target: SampledDensity, state: _NUTSState, standard: jax.Array) -> jax.Array:
    """Whether a short chain from as far out as the prior stays beyond all the draws, and yet about as high.

    A narrow neck can be higher than the bulk of the posterior, so such a chain gets more time to come back.
    """
    draws, dtype = state.metric.placed(state.drawn.draws).reshape(-1, target.size), standard.dtype
    low, high = draws.min(axis=0) - draws.std(axis=0), draws.max(axis=0) + draws.std(axis=0)
    count, acceptance = min(_SCOUTS_TRANSITIONS, state.drawn.draws.shape[1]), jnp.asarray(_ACCEPTANCES[0], dtype)

    def further(number: jax.Array, scouts: _Scouts) -> _Scouts:
        stretch = Stretch(jnp.int32(count), jnp.int32(1), jnp.array(True), acceptance, number + scouts.stretches)
        drawn = run(state.metric, stretch, scouts.places, state.drawn.step_size)
        ends = state.metric.placed(drawn.draws[:, count - 10 : count])
        is_elsewhere = jnp.any(jnp.all((ends < low) | (ends > high), axis=1), axis=1)
        is_high = drawn.log_densities[:, count - 10 : count].mean(axis=1) > state.drawn.log_densities.mean() - _LOWER
        return _Scouts(drawn.last, jnp.any(is_elsewhere & is_high), scouts.stretches + 1)

    def goes_on(scouts: _Scouts) -> jax.Array:
        return scouts.is_away & (scouts.stretches < _SCOUTS_STRETCHES)

    def look(own: tuple[jax.Array, jax.Array]) -> jax.Array:
        starts, number = own
        first = _Scouts(starts, jnp.array(True), jnp.int32(0))
        return jax.lax.while_loop(goes_on, partial(further, number), first).is_away

    starts = target.as_wide_as_the_prior(standard).reshape(-1, CHAINS, target.size)
    return jax.lax.map(look, (starts, 1000 * np.arange(1, len(starts) + 1, dtype=np.int32))).any()


@on_xla
def _standard_draws(seed: jax.Array, like: jax.Array) -> jax.Array:
    return jax.random.normal(chains.key_of(seed, 2**31 - 2), like.shape, like.dtype)


def infer(method: NUTS, problem: Problem, starts: Start, *, looks_wide: bool = False) -> Inference:
    message = "NUTS has no derivative; differentiate a fit by EP(), Laplace() or Importance()"
    return without_derivative(partial(_infer, method, looks_wide), message, problem, starts)


def _infer(method: NUTS, looks_wide: bool, problem: Problem, starts: Start) -> Inference:
    joint, joint_starts = Joint.of(problem, starts, "NUTS")
    small, *first = joint.compressed().sheared(*first_gaussian(problem, joint, starts, joint_starts))
    joint, target = joint._replace(shear=small.shear), SampledDensity.of(small, Frame.of(small, *first))
    capacity, dtype, seed = -(-(method.draws or DRAWS) // CHAINS), starts.params.dtype, np.uint32(method.seed % 2**32)
    what = f"{problem.description}, with its draws,"
    memory.require(24 * CHAINS * capacity * target.size * dtype.itemsize, what, "Use fewer draws, or EP().")

    compiled = on_xla(partial(chains.run, capacity), "kept_draws")

    def run(metric: Metric, stretch: Stretch, starts: jax.Array, step_sizes: jax.Array) -> ChainDraws:
        return compiled(target, metric, seed, stretch, starts, step_sizes)

    standard = _standard_draws(seed, jnp.zeros((CHAINS + _SCOUTS, target.size), dtype))
    state = _first_state(target, capacity, standard[:CHAINS])
    attempt = partial(_attempt, run, capacity, method.draws is None)
    state = jax.lax.while_loop(lambda state: ~state.is_over, attempt, state)

    has_converged, found = state.mixing.has_converged, state.mixing._asdict()
    if looks_wide:
        look = partial(_finds_another_mode, run, target, state, standard[CHAINS:])
        found["another_mode"] = when(has_converged, look, jnp.array(False))
        has_converged &= ~found["another_mode"]
    return _summarised(joint, target, state, seed, has_converged, found)


def _first_state(target: SampledDensity, capacity: int, standard: jax.Array) -> _NUTSState:
    """The chains start from draws of the approximation, or at its centre where those have no density."""
    size, dtype, zero = target.size, standard.dtype, jnp.int32(0)
    has_density = jnp.isfinite(on_xla(jax.vmap(SampledDensity.log_density, (None, 0)))(target, standard))
    room, counts = jnp.zeros((CHAINS, capacity, size), dtype), jnp.zeros(CHAINS, jnp.int32)
    starts, step_sizes = jnp.where(has_density[:, None], standard, 0), jnp.full(CHAINS, size**-0.25 / 2, dtype)
    drawn = ChainDraws(room, room, room[..., 0], starts, step_sizes, counts, counts, counts > 0)
    mixing = _Mixing(*jnp.zeros(3, dtype))
    return _NUTSState(Metric.standard(size, dtype), drawn, mixing, zero, zero, zero + 1, zero, jnp.array(False))


def _summarised(
    joint: Joint, target: SampledDensity, state: _NUTSState, seed: Any, has_converged: jax.Array, found: dict[str, Any]
) -> Inference:
    draws = state.metric.placed(state.drawn.draws)
    half = draws.shape[1] // 2
    fitted = _refitted(state.metric, state.drawn, np.arange(draws.shape[1]) < half)
    log, error = on_xla(evidence.estimate, "chains")(target, fitted, draws[:, half:], seed)
    free_energy = jnp.where(error <= _LARGEST_EVIDENCE_ERROR, log, jnp.nan)

    is_undefined = ~jnp.isfinite(state.drawn.log_densities).all() | ~jnp.isfinite(state.drawn.gradients).all()
    status = Report.first_status(
        (is_undefined, Status.NOT_FINITE), (has_converged, Status.CONVERGED), (~has_converged, Status.UNVERIFIED)
    )
    x, u, _ = jax.vmap(target.placed)(draws.reshape(-1, target.size))
    weights, report = jnp.full(len(x), 1 / len(x), x.dtype), Report(status, state.transitions, free_energy[None])
    found = found | {"free_energy_error": error, "effective_draws": jnp.minimum(found["effective_draws"], len(x))}
    return sampled.inference(joint, x, weights, free_energy, report, found)._replace(effects=u)
