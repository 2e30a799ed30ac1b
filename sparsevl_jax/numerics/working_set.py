"""Factorising H = AᵀA + diag(c) for a large A, of which only a working set of columns is ever formed.

Let Q span the columns that the data dominate most, and A's leading directions. Then AᵀA = GᵀG + EᵀE, with G = QᵀA of
few rows. What E holds is weak and nearly uncorrelated, so it acts as noise on each row of A, and as a precision d on
each weight: H is close to GᵀG + diag(c + d), which `linalg` factorises.
Means are those of H itself, by conjugate gradients, and `errors` holds the rest against H too.
A set as large as A has columns forms H itself, a panel at a time, and is exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.tree import record, static
from sparsevl_jax.numerics import linalg
from sparsevl_jax.numerics.covariance import Covariance, diagonal_of
from sparsevl_jax.numerics.matrices import Scaled, Sparse
from sparsevl_jax.numerics.special import divide_or_zero

_DIRECTIONS = 16  # of the set's size; without them, columns with common factors need a set of hundreds
_SHARPNESS = 2.0  # of the set's edge; at a hard one, weak effects keep entering and leaving
_ACCURACY, _MOST_STEPS = 0.1, 40  # of a step by conjugate gradients, relative to its length
_NOISY = 4.0  # below this, a preconditioner of their own saves them fewer steps than it costs
_CHECKED, _PROBES, _SUSPECTS = 24, 8, 8  # columns that are sampled; random vectors; columns that those point to
_PANEL = 128  # columns that are formed at once, if the set has all


@record
class Large(Scaled):
    """With what its factorisations share."""

    squares: Any  # of the entries
    fourths: Any  # their squares, if they are sparse; in a dense matrix no one entry counts for much
    directions: jax.Array  # in which the entries vary most, as columns
    shares: jax.Array  # of each column's square, that lies outside those
    size: int = static()  # of the set

    @classmethod
    def of(cls, entries: Any, observed: jax.Array, size: int) -> "Large":
        (n, p), dtype, squares = entries.shape, entries.dtype, entries**2
        rows, columns = observed.astype(dtype), jnp.ones(p, dtype)
        unit = Scaled(entries, rows, jnp.sqrt(divide_or_zero(columns, rows @ squares)))
        count = min(_DIRECTIONS, size // 4)
        directions = jnp.asarray(np.random.default_rng(0).standard_normal((n, count)), dtype)
        for _ in range(3):
            directions = jnp.linalg.qr(unit @ (directions.T @ unit).T)[0]
        shares = jnp.maximum(1 - jnp.sum((directions.T @ unit) ** 2, axis=0), 0) / jnp.maximum(
            1 - count / rows.sum(), 0.5
        )
        fourths = squares**2 if isinstance(entries, Sparse) else None
        return cls(entries, rows, columns, squares, fourths, directions, shares, size)

    @property
    def is_whole(self) -> bool:
        return self.size >= self.shape[1]

    def __pow__(self, power: int) -> Scaled:
        return Scaled({2: self.squares, 4: self.fourths}[power], self.rows**power, self.columns**power)


@record
class SetFactor(linalg.Factor):
    """Its covariance, leverages and determinant are approximate."""

    A: Large
    c: jax.Array
    explained: jax.Array
    noise: jax.Array  # what the weights outside the set add to a row's variance, on average
    preconditioner: Covariance

    def fit(self, residual: jax.Array, extra: jax.Array) -> tuple[jax.Array, jax.Array]:
        step, change = self._by_gradients(residual @ self.A + extra, _ACCURACY)
        return step, residual - change

    def times(self, x: jax.Array, accuracy: float = _ACCURACY) -> jax.Array:
        """H⁻¹ x along the last axis."""
        return self._by_gradients(x, accuracy)[0]

    def _by_gradients(self, x: jax.Array, accuracy: float) -> tuple[jax.Array, jax.Array]:
        """H⁻¹ x by conjugate gradients; and A times that, which they find on their way."""

        def dot(a: jax.Array, b: jax.Array) -> jax.Array:
            return jnp.sum(a * b, axis=-1, keepdims=True)

        def advance(state: _Gradients) -> _Gradients:
            of_rows = (self.A @ state.heading.T).T
            moved = of_rows @ self.A + self.c * state.heading
            curvature = dot(state.heading, moved)
            length = jnp.where(curvature > 0, divide_or_zero(state.error, curvature), 0)
            left = jnp.where(curvature > 0, state.left - length * moved, 0)
            error = dot(left, guess := self.preconditioner.times(left))
            heading = guess + divide_or_zero(error, state.error) * state.heading
            gain = length * state.error
            x, fitted = state.x + length * state.heading, state.fitted + length * of_rows
            return _Gradients(x, fitted, left, heading, error, state.gain + gain, state.steps + 1)

        def goes_on(state: _Gradients) -> jax.Array:
            return jnp.any(state.error > accuracy**2 * state.gain) & (state.steps < _MOST_STEPS)

        error = dot(x, guess := self.preconditioner.times(x))
        no_change = jnp.zeros((*x.shape[:-1], len(self.A)), x.dtype)
        start = _Gradients(0 * guess, no_change, x, guess, error, 0 * error, jnp.int32(0))
        found = jax.lax.while_loop(goes_on, advance, start)
        return found.x, found.fitted

    def marginals(self, diagonal: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.explained, self.covariance.variances()


class _Gradients(NamedTuple):
    x: jax.Array
    fitted: jax.Array  # A x
    left: jax.Array  # of the right-hand side
    heading: jax.Array
    error: jax.Array  # of x, squared and in posterior SDs, as the approximation sees it
    gain: jax.Array  # the length of x, likewise
    steps: jax.Array


def factorise(A: Any, c: jax.Array) -> linalg.Factor:
    """Any A, in the way that suits it."""
    if not isinstance(A, Large):
        return linalg.factorise(A, c)
    return _factorise_whole(A, c) if A.is_whole else _factorise(A, c)


@jax.jit
def _factorise_whole(A: Large, c: jax.Array) -> SetFactor:
    size = len(c)
    panels = np.arange(size + -size % _PANEL, dtype=np.int32).reshape(-1, _PANEL)

    def rows_of_gram(panel: jax.Array) -> jax.Array:
        return (A @ (jnp.arange(size)[:, None] == panel).astype(c.dtype)).T @ A

    H = jax.lax.map(rows_of_gram, panels).reshape(-1, size)[:size] + jnp.diag(c)
    root = linalg.inverse_cholesky(H)
    variances = jnp.sum(root**2, axis=1)

    def with_panel(leverage: jax.Array, panel: jax.Array) -> tuple[jax.Array, None]:
        return leverage + jnp.sum((A @ root.take(panel, axis=1, fill_value=0)) ** 2, axis=1), None

    leverage, _ = jax.lax.scan(with_panel, jnp.zeros_like(A.rows), jnp.asarray(panels))
    log_det = -2 * jnp.sum(jnp.log(diagonal_of(root)))
    condition = (jnp.max(diagonal_of(H) * variances) / 10) ** 2  # forming H squares the effect of rounding
    covariance, explained = Covariance(root, None), 1 - c * variances
    return SetFactor(
        covariance, root[:0], leverage, log_det, condition, A, c, explained, jnp.zeros((), c.dtype), covariance
    )


@jax.jit
def _factorise(A: Large, c: jax.Array) -> SetFactor:
    """Compress A to the few rows that the set spans, and factorise those. See the manual's page of equations."""
    norms, largest = (A**2).sum(axis=0), float(jnp.finfo(A.dtype).eps) ** -0.75
    dominance = A.shares * divide_or_zero(norms, jnp.maximum(c, norms / largest**2))
    ranked = jax.lax.top_k(dominance.astype(jnp.float32), A.size - A.directions.shape[1] + 1)[1]
    members, edge = ranked[:-1], dominance[ranked[-1]]
    gains = jnp.clip(_SHARPNESS * (dominance - edge) / (edge + 1e-6), 0, largest**0.5) ** 2
    used = jnp.sum(gains / (1 + gains) * dominance / (1 + dominance))
    noise, own = _noise_of_the_rest(A, c, norms, 1 / (1 + gains), used)
    kept = 1 / (1 + noise)

    columns = kept[:, None] * jnp.hstack([A.take(members, axis=1), A.rows[:, None] * A.directions])
    weights = jnp.concatenate(
        [
            (gains / (A.shares + 1 / largest))[members].clip(max=largest),
            jnp.full(A.directions.shape[1], largest, A.dtype),
        ]
    )
    columns *= jnp.sqrt(divide_or_zero(weights, jnp.sum(columns**2, axis=0)))
    Q = linalg.factorise(columns, jnp.ones_like(weights)).whitened
    G = Q.T @ A
    # Within Q, G has every column. So d must leave out what those rows tell, through the same noise.
    within = linalg.factorise(Q * jnp.sqrt(noise)[:, None], jnp.ones_like(weights))
    root = within.covariance.root
    d = jnp.maximum(kept @ A**2 - jnp.sum((root.T @ G) ** 2, axis=0), 0) + own
    small = linalg.factorise(G, c + d)
    explained, variances = small.marginals(c + d)

    log_det = small.log_det + jnp.sum(jnp.log1p(noise) - noise * kept) - own @ variances / 2
    log_det += len(root) - jnp.sum(root**2) - within.log_det
    explained += d * variances
    rest: Any = small.covariance.remainder
    unexplained = rest.whitener.T @ (jnp.eye(len(G), dtype=A.dtype) - rest.coupling @ rest.coupling.T) @ rest.whitener
    leverage = _leverage(noise, jnp.sum(Q @ (root @ root.T - unexplained) * Q, axis=1), explained.sum())
    mean_noise = noise.sum() / jnp.sum(A.rows != 0)
    guide = _preconditioner(G, c, d, mean_noise, small.covariance)
    return SetFactor(
        small.covariance, small.whitened, leverage, log_det, small.condition, A, c, explained, mean_noise, guide
    )


def _preconditioner(G: jax.Array, c: jax.Array, d: jax.Array, noise: jax.Array, covariance: Covariance) -> Covariance:
    """The approximate covariance, with the data's part of its precision divided by 1 + τ, where τ is the mean `noise`.

    Along the rows of A outside Q, H is about 1 + τ times its approximation. This makes it so along Q as well, which
    leaves conjugate gradients one cluster of eigenvalues where there were two. It changes no solution.
    """

    def rescaled() -> Covariance:
        factor = linalg.factorise(G * jax.lax.rsqrt(1 + noise), c + d / (1 + noise))
        return when(factor.definite, lambda: factor.covariance, covariance)

    return when(noise > _NOISY, rescaled, covariance)


def _noise_of_the_rest(
    A: Large, c: jax.Array, norms: jax.Array, outside: jax.Array, used: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The variance that the columns add to each row, as far as they are `outside` the set; and the precision that each
    weight regains because its own part of that is no noise to it. The set has `used` so many degrees of freedom."""
    shares, free = A.shares * outside, jnp.maximum(1 - used / jnp.sum(A.rows != 0), 0.5)

    def variances(kept: Any) -> jax.Array:
        """Of the weights, if the noise leaves this share of the precision that the data give them."""
        information = kept * free * A.shares * norms
        return divide_or_zero(shares, jnp.maximum(c + information, information / 2))

    profile = A**2 @ variances(1)
    profile = divide_or_zero(profile, profile.sum())

    def kept_at(log_total: jax.Array) -> jax.Array:
        return jnp.sum(profile / (1 + jnp.exp(log_total) * profile))

    def log_total_at(kept: Any) -> jax.Array:
        return jnp.log(norms @ variances(kept) + jnp.finfo(A.dtype).tiny)

    def newton(_: int, x: jax.Array) -> jax.Array:
        value, slope = jax.jvp(lambda x: log_total_at(kept_at(x)), (x,), (jnp.ones_like(x),))
        return x + jnp.clip((value - x) / jnp.maximum(1 - jnp.nan_to_num(slope), 0.01), -2, 2)

    log_total = jax.lax.fori_loop(0, 6, newton, log_total_at(1))
    noise = jnp.exp(log_total) * profile
    if A.fourths is None:
        return noise, jnp.zeros_like(c)
    spread, kept = variances(kept_at(log_total)), 1 / (1 + noise)
    return noise + kept * (A**4 @ spread**2), shares * spread * (kept**2 @ A**4)


def _leverage(noise: jax.Array, within: jax.Array, total: jax.Array) -> jax.Array:
    """The noise is scaled once more, so that the rows have explained as much as the weights."""
    outside = jnp.sum(noise / (1 + noise))
    ratio = jnp.clip(divide_or_zero(total - within.sum(), outside), 0.5, 2)
    eps = jnp.finfo(noise.dtype).eps
    return jnp.clip(ratio * noise / (1 + ratio * noise) + within, 0, 1 - eps)


class Errors(NamedTuple):
    precision: jax.Array  # of what the data give a weight: relative, as a root mean square
    log_evidence: jax.Array
    noise: jax.Array  # its mean, which is the relative error of a variance along a row of A
    worst: jax.Array  # of any one weight's variance, as the log of a ratio
    shortfall: jax.Array  # of the log evidence: its error, as far as that may make it too low


def errors(A: Any, c: jax.Array) -> Errors:
    """From exact variances of some weights. Most are chosen by how much the data explain of them.

    That would miss a rare column. So random vectors also go through H⁻¹ and through its approximation, which shows the
    length of every row of their difference. The weights with the longest rows are checked too.
    """
    if A.is_whole:
        return Errors(*[jnp.zeros((), c.dtype)] * len(Errors._fields))
    factor = _factorise(A, c)
    explained, variances = factor.marginals(factor.c)
    totals, sds = jnp.cumsum(jnp.abs(explained)), jnp.sqrt(variances)

    def units(chosen: jax.Array) -> jax.Array:
        return (jnp.arange(len(totals)) == chosen[:, None]).astype(totals.dtype)

    probes = jnp.asarray(np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(sds))), sds.dtype) / sds
    differences = (factor.times(probes, 1e-3) - factor.covariance.times(probes)) / sds
    suspects = jax.lax.top_k(jnp.sum(differences**2, axis=0).astype(jnp.float32), _SUSPECTS)[1]
    levels = (np.arange(_CHECKED, dtype=totals.dtype) + 0.5) / _CHECKED * totals[-1]
    chosen = jnp.concatenate([jnp.sum(totals < levels[:, None], axis=1, dtype=suspects.dtype), suspects])
    ratios = variances[chosen] / jnp.sum(factor.times(units(chosen), 1e-3) * units(chosen), axis=1)

    relative = divide_or_zero(ratios - 1, jnp.abs(explained[chosen]))[:_CHECKED]
    # The determinant's error is of second order in the weights, and so is half the sum of its derivatives.
    # Variances that are too small come with a determinant that is too large, and so with too low an evidence.
    bias, by_chance = totals[-1] / 4 * relative.mean(), totals[-1] / 4 * relative.std() / _CHECKED**0.5
    of_evidence, shortfall = jnp.hypot(bias, by_chance), jnp.hypot(jnp.minimum(bias, 0), by_chance)
    worst = jnp.max(jnp.abs(jnp.log(ratios)))
    return Errors(jnp.sqrt(jnp.mean(relative**2)), of_evidence, factor.noise, worst, shortfall)
