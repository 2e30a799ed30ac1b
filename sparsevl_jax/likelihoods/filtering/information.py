"""The gradient of a filter's log likelihood and its Fisher information, in one pass that stores no step.

A step that predicts N(μ, S) has the information dμᵀ S⁻¹ dμ + ½ tr(S⁻¹ dS S⁻¹ dS). The derivatives of the state's mean
and covariance along each direction travel with the filter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.tree import take, zeros_like_result
from sparsevl_jax.likelihoods.filtering.kalman import Belief, Filter, Gain, whole_pass
from sparsevl_jax.numerics.covariance import inner

_CHUNK = 10  # steps between two looks at whether the covariance has settled
_SETTLED = 256  # units of rounding, by which it and its derivatives may still change
_WORTH_A_SECOND_LOOP = 4  # elements of the state


class Dual(NamedTuple):
    value: Any
    tangent: Any  # with the directions on a first axis


def _along(function: Callable[..., Any], *arguments: Dual) -> Dual:
    values, tangents = zip(*arguments, strict=True)
    return Dual(*jax.vmap(partial(jax.jvp, function, values), out_axes=(None, 0))(tangents))


def _gram(rows: jax.Array) -> jax.Array:
    """A tiny loop is quicker without `inner`'s barriers, since XLA then makes one kernel of it."""
    return inner(rows, rows) if rows.size > 256 else rows @ rows.T


class _Carry(NamedTuple):
    belief: Dual
    gain: Dual
    of_spread: jax.Array  # the last step's ½ tr(S⁻¹ dS S⁻¹ dS)
    is_settled: jax.Array
    gradient: jax.Array
    information: jax.Array


class _Pass(NamedTuple):
    filter: Filter
    x: Dual
    opening: Dual

    def step(self, belief: Dual, at: Any, *gain: Dual) -> tuple[Dual, Dual, jax.Array, jax.Array, jax.Array]:
        """The next belief, the gain, the score, and rows for the information in the mean and in the covariance."""

        def of_step(x: jax.Array, opening: Any, belief: Belief, *gain: Gain) -> tuple[Any, ...]:
            following, step = self.filter.step(x, opening, belief, at, *gain)
            return following, step.gain, step.log_density, step.mean, step.sensed.root

        (following, used, _, _, root), moved = _along(of_step, self.x, self.opening, belief, *gain)
        whitener, is_noise = root[:, None] * used.whitener, self.filter.sensors.is_gaussian & (root > 0)
        of_noise = jnp.where(is_noise, -2 * moved[4] / jnp.where(is_noise, root, 1) ** 3, 0)
        change = moved[1].spread + of_noise[:, :, None] * np.eye(len(root), dtype=root.dtype)
        change = ((change @ whitener).mT @ whitener).reshape(len(change), -1) * 0.5**0.5
        return Dual(following, moved[0]), Dual(used, moved[1]), moved[2], moved[3] @ whitener, change

    def in_full(self, carry: _Carry, steps: Any) -> _Carry:
        def advance(carry: _Carry, own: Any) -> tuple[_Carry, Any]:
            belief, gain, score, of_mean, change = self.step(carry.belief, own[:2])
            of_spread = _gram(change)
            information = carry.information + jnp.where(own[2], of_spread + _gram(of_mean), 0)
            is_settled = _agree(carry.belief, belief) & ~own[1]
            return _Carry(
                belief, gain, of_spread, is_settled, carry.gradient + jnp.where(own[2], score, 0), information
            ), None

        return jax.lax.scan(advance, carry, steps)[0]

    def settled(self, carry: _Carry, steps: Any) -> _Carry:
        def with_mean(mean: Dual) -> Dual:
            return Dual(*(belief._replace(mean=own) for belief, own in zip(carry.belief, mean, strict=True)))

        def advance(mean: Dual, own: Any) -> tuple[Dual, Any]:
            belief, _, score, of_mean, _ = self.step(with_mean(mean), own[:2], carry.gain)
            return Dual(*(one.mean for one in belief)), (jnp.where(own[2], score, 0), jnp.where(own[2], of_mean, 0))

        mean, (scores, rows) = jax.lax.scan(advance, Dual(*(one.mean for one in carry.belief)), steps)
        rows = jnp.moveaxis(rows, 1, 0).reshape(len(carry.gradient), -1)
        information = carry.information + _gram(rows) + steps[2].sum() * carry.of_spread
        return carry._replace(
            belief=with_mean(mean), gradient=carry.gradient + scores.sum(axis=0), information=information
        )


def _agree(old: Dual, new: Dual) -> jax.Array:
    """Whether the covariance and each of its derivatives are the same but for rounding."""
    variance = new.value.cov.diagonal()
    root = jax.lax.rsqrt(jnp.where(variance > 0, variance, 1))
    unit = jnp.outer(root, root)

    def is_unchanged(a: jax.Array, b: jax.Array) -> jax.Array:
        change, size = (jnp.max(abs(x) * unit, axis=(-1, -2)) for x in (a - b, b))
        return jnp.all(change <= _SETTLED * jnp.finfo(unit.dtype).eps * size)

    return is_unchanged(old.value.cov, new.value.cov) & is_unchanged(old.tangent.cov, new.tangent.cov)


@whole_pass
def gradient_and_information(filter: Filter, x: jax.Array, directions: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Along each row of `directions`."""
    along, count = Dual(x, directions), len(directions)
    work = _Pass(filter, along, _along(filter.opening, along))
    belief, resets = work.opening, filter.resets(x)
    gain = zeros_like_result(lambda: work.step(belief, (0, False))[1])
    nothing = jnp.zeros((count, count), x.dtype)
    carry = _Carry(belief, gain, nothing, jnp.array(False), nothing[0], nothing)
    if not filter.settles or filter.system.size < _WORTH_A_SECOND_LOOP:
        return work.in_full(carry, (np.arange(filter.steps, dtype=np.int32), resets, np.ones(filter.steps, bool)))[-2:]

    # The last chunk is filled up with copies of the last step, which do not count.
    numbers = np.arange(filter.steps + -filter.steps % _CHUNK, dtype=np.int32).reshape(-1, _CHUNK)
    counts, numbers = numbers < filter.steps, np.minimum(numbers, filter.steps - 1)
    masks = [*filter.rows.observed, *(term.observed for term in filter.sensors.terms)]
    gaps = jnp.hstack([own.reshape(filter.steps, -1) for own in masks])
    differs = resets | (gaps != jnp.roll(gaps, 1, axis=0)).any(axis=1)

    def chunk(carry: _Carry, steps: Any) -> tuple[_Carry, None]:
        is_moving = ~carry.is_settled | differs[steps[0]].any()
        return when(is_moving, lambda: work.in_full(carry, steps), work.settled(carry, steps)), None

    return jax.lax.scan(chunk, carry, (numbers, take(resets, numbers), counts))[0][-2:]
