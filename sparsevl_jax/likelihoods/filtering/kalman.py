"""The extended Kalman filter. For a linear Gaussian model it is exact."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.execution import whole_pass
from sparsevl_jax._core.tree import record, select, static, take
from sparsevl_jax.likelihoods.filtering.sensors import Sensors
from sparsevl_jax.likelihoods.filtering.system import System
from sparsevl_jax.likelihoods.protocols.filters import Sensed
from sparsevl_jax.models.steps import Row
from sparsevl_jax.numerics.covariance import diagonal_of
from sparsevl_jax.numerics.linalg import small_inverse_cholesky


class Belief(NamedTuple):
    mean: jax.Array
    cov: jax.Array


class Gain(NamedTuple):
    """All of a step that depends on the state's covariance P. A = root · H holds the rows that it is seen through."""

    spread: jax.Array  # H P Hᵀ
    whitener: jax.Array  # U, with U Uᵀ = (I + A P Aᵀ)⁻¹
    reach: jax.Array  # P Aᵀ U


class Step(NamedTuple):
    log_density: jax.Array  # of its y, given all before
    before: Belief
    after: Belief
    eta: jax.Array
    mean: jax.Array  # the part of eta that the state may move
    sensed: Sensed
    A: jax.Array
    gain: Gain
    rows: jax.Array  # Uᵀ A
    slope: jax.Array  # of the next state


@record
class Filter:
    """Its unknowns are a vector `x` of the parameters, and then what the likelihoods learn."""

    system: System
    sensors: Sensors
    rows: Row
    settles: bool = static(default=False)  # its covariance follows the same recursion at all steps with the same gaps
    is_linear: bool = static(default=False)  # in the state

    @property
    def steps(self) -> int:
        return self.sensors.steps

    def split(self, x: jax.Array) -> list[jax.Array]:
        return jnp.split(x, [len(x) - self.sensors.learned_size])

    def opening(self, x: jax.Array) -> Belief:
        """The initial state."""
        mean, sd = self.system.beginning(self.split(x)[0], take(self.rows, 0))
        return Belief(mean, jnp.diag(_variance(sd)))

    def state_sds(self, w: jax.Array) -> jax.Array:
        """With a row for each step."""
        return jax.vmap(partial(self.system.state_sd, w, jnp.zeros(self.system.size, w.dtype)))(self.rows)

    def resets(self, x: jax.Array) -> jax.Array:
        if (resets := self.system.resets) is None:
            return jnp.zeros(self.steps, bool)
        w, state = jax.lax.stop_gradient(self.split(x)[0]), jnp.zeros(self.system.size, x.dtype)
        return jax.vmap(lambda row: resets(w, state, row)[0] != 0)(self.rows)

    def step(
        self, x: jax.Array, first: Belief, before: Belief, at: Any, gain: Gain | None = None
    ) -> tuple[Belief, Step]:
        """`at` is its number, and whether it resets. Given the `gain` of a settled filter, only the mean moves."""
        (w, h), row = self.split(x), take(self.rows, at[0])
        if self.system.resets is not None:
            before = select(at[1], first, before)
        (state, P), sensors = before, self.sensors.at(at[0])
        eta, H = self.system.observe.linearise(w, state, row)
        mean, H = sensors.means(eta), sensors.means(H)
        spread = H @ P @ H.T if gain is None else gain.spread
        root, residual, offset = sensed = sensors.sensed(eta, h, spread)
        A, is_settled = root[:, None] * H, gain is not None
        if gain is None:
            whitener = small_inverse_cholesky(jnp.eye(len(root), dtype=x.dtype) + root[:, None] * spread * root)
            gain = Gain(spread, whitener, P @ (A.T @ whitener))

        innovation, rows = residual @ gain.whitener, gain.whitener.T @ A
        log_density = offset.sum() + jnp.log(diagonal_of(gain.whitener)).sum() - innovation @ innovation / 2
        after = Belief(state + gain.reach @ innovation, _after(P, gain, rows))
        following, slope = self.system.advance.linearise(w, after.mean, row)
        cov, noise = slope @ after.cov @ slope.T, jnp.diag(_variance(self.system.state_sd(w, state, row)))
        step = Step(log_density, before, after, eta, mean, sensed, A, gain, rows, slope)
        return Belief(following, P if is_settled else (cov + cov.T) / 2 + noise), step

    def run(self, x: jax.Array, kept: Callable[[Step], Any]) -> Any:
        """What is `kept` of each step."""
        opening = self.opening(x)

        def advance(before: Belief, at: Any) -> tuple[Belief, Any]:
            following, step = self.step(x, opening, before, at)
            return following, kept(step)

        return jax.lax.scan(advance, opening, (np.arange(self.steps, dtype=np.int32), self.resets(x)))[1]


def _variance(sd: jax.Array) -> jax.Array:
    """A negative SD gives NaN."""
    return jnp.where(sd < 0, jnp.nan, sd**2)


def _kept_share(gain: Gain, rows: jax.Array) -> jax.Array:
    return jnp.eye(len(gain.reach), dtype=rows.dtype) - gain.reach @ rows


def _after(P: jax.Array, gain: Gain, rows: jax.Array) -> jax.Array:
    """Joseph's form, a sum of squares, which survives a diffuse start in float32."""
    kept, added = _kept_share(gain, rows), gain.reach @ gain.whitener.T
    return kept @ P @ kept.T + added @ added.T


@whole_pass
def log_densities(filter: Filter, x: jax.Array) -> jax.Array:
    return filter.run(x, lambda step: step.log_density)


@whole_pass
def rounding(filter: Filter, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The squared size of the predictions in their own SDs; and the largest share of a variance that rounding takes."""

    def of_step(step: Step) -> tuple[jax.Array, jax.Array]:
        (spread, whitener, _), kept, left = step.gain, abs(_kept_share(step.gain, step.rows)), step.after.cov.diagonal()
        in_state = jnp.sum((kept @ abs(step.before.cov)) * kept, axis=1) / jnp.where(left == 0, 1, abs(left))
        in_data = (1 + step.sensed.root**2 * spread.diagonal()) * jnp.sum(whitener**2, axis=1)
        return jnp.sum(((step.sensed.root * step.mean) @ whitener) ** 2), jnp.maximum(in_state.max(), in_data.max())

    sizes, losses = filter.run(x, of_step)
    return sizes.sum(), jnp.finfo(x.dtype).eps * losses.max()
