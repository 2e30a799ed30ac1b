"""Factorising the posterior precision H = AᵀA + C in the smaller dimension of A.

C is a vector (a diagonal) or a matrix, and need not be positive. Where H is not definite the
factor holds NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import SMALL, unbatched_on_cpu, when
from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.tree import once, record
from sparsevl_jax.numerics.covariance import Covariance, Remainder, diagonal_of, inner

T = TypeVar("T")
# Of Cholesky passes. "as needed" branches on values; the others suit derivatives and an accelerator's batches.
Passes = Literal[1, 2, "as needed"]

_QUICK_ERROR = 1e-7  # that a variance may have, relative to itself
MOST_IN_BLOCK = 12  # rows of a matrix, beyond which LAPACK factorises a batch sooner than all can be in step


@record
class Factor:
    covariance: Covariance
    whitened: jax.Array  # the core's columns of A, times the root
    leverage: jax.Array  # diag(A Σ Aᵀ)
    log_det: jax.Array  # of H
    condition: jax.Array  # a lower bound on that of H with unit diagonal

    @property
    def definite(self) -> jax.Array:
        return jnp.isfinite(self.log_det)

    def solve(self, residual: jax.Array, extra: jax.Array) -> jax.Array:
        """Σ (Aᵀ residual + extra), without forming Aᵀ residual, which would square the condition."""
        return self.fit(residual, extra)[0]

    def fit(self, residual: jax.Array, extra: jax.Array) -> tuple[jax.Array, jax.Array]:
        """That step, and the residual after it. As residual - A · step, the latter would hold the step's rounding
        times A, which on look-alike columns leaves float32 no digit."""
        root, rest = self.covariance.root, self.covariance.remainder
        if rest is None:
            whitened = residual @ self.whitened + extra @ root
            return root @ whitened, residual - self.whitened @ whitened
        scaled = extra * rest.spread
        removed = rest.project(scaled) - rest.whitener @ residual
        on_core = extra[rest.core] @ root - removed @ self.whitened
        step = self.covariance._assemble(on_core, scaled, removed)
        return step, -(removed + on_core @ rest.coupling.T) @ rest.whitener

    def times(self, x: jax.Array) -> jax.Array:
        return self.covariance.times(x)

    def marginals(self, diagonal: jax.Array) -> tuple[jax.Array, jax.Array]:
        """1 - Cᵢᵢ Σᵢᵢ, the share of each coordinate's precision that comes from the data; and Σᵢᵢ."""
        variances, rest = self.covariance.variances(), self.covariance.remainder
        explained = 1 - diagonal * variances
        return explained if rest is None else jnp.where(rest.spread > 0, rest.explained(), explained), variances


class _Root(NamedTuple):
    matrix: jax.Array  # upper triangular W with W Wᵀ = H⁻¹
    log_det: jax.Array
    condition: jax.Array
    doubtful: jax.Array  # a second pass may be needed


@jax.custom_jvp
@jax.jit
def factorise(A: jax.Array, C: jax.Array) -> Factor:
    def as_needed(A: jax.Array, C: jax.Array) -> Factor:
        return _factorise(A, C, "as needed")[0]

    return as_needed(A, C) if A.size < SMALL else unbatched_on_cpu(as_needed, _with_one_branch)(A, C)


@factorise.defjvp
def _factorise_jvp(primals: Any, tangents: Any) -> Any:
    with own_settings():
        return jax.jvp(factorise_in_two_passes, primals, tangents)


def factorise_in_two_passes(A: jax.Array, C: jax.Array) -> Factor:
    """Whether or not one Cholesky pass would do. That is more arithmetic, but no branch."""
    factor, _ = _factorise(A, C, 2)
    return factor


def _with_one_branch(A: jax.Array, C: jax.Array) -> Factor:
    factor, doubtful = _factorise(A, C, 1)
    return when(doubtful, lambda: factorise_in_two_passes(A, C), factor)


def _factorise(A: jax.Array, C: jax.Array, passes: Passes) -> tuple[Factor, jax.Array]:
    """Also whether one pass is too few."""
    n, p = A.shape
    chex.assert_shape(C, (p,) * C.ndim)  # any other would broadcast
    if p > n and C.ndim == 1:
        return _factorise_wide(A, C, passes)
    root = _inverse_root(A, C, passes)
    whitened = inner(A, root.matrix.T)
    leverage = jnp.sum(whitened**2, axis=1)
    return Factor(Covariance(root.matrix, None), whitened, leverage, root.log_det, root.condition), root.doubtful


def gram_of(A: jax.Array) -> jax.Array:
    """A Aᵀ or, if that is the smaller, AᵀA."""
    if A.shape[1] <= len(A):
        return inner(A.T, A.T)
    A = once(A)  # `inner` would also make a transposed copy, which this product does not need
    return once(jnp.inner(A, A))


class PlainFactor(NamedTuple):
    """Of λ AᵀA + I, from one Cholesky pass and no inverse. Its errors grow with the condition, not with its root."""

    A: jax.Array
    precision: Any  # λ
    lower: jax.Array  # of I + λ gram

    @classmethod
    def of(cls, A: jax.Array, gram: jax.Array, precision: Any = 1) -> "PlainFactor":
        return cls(A, precision, unbatched_on_cpu(_cholesky)(precision * gram + jnp.eye(len(gram), dtype=A.dtype)))

    @property
    def _is_wide(self) -> bool:
        return len(self.lower) < self.A.shape[1]

    @property
    def log_det(self) -> jax.Array:
        return 2 * jnp.sum(jnp.log(diagonal_of(self.lower)))

    def leverage(self) -> jax.Array:
        whitener = unbatched_on_cpu(_inverse_of_lower)(self.lower)
        if self._is_wide:
            return 1 - jnp.sum(whitener**2, axis=0)
        return self.precision * jnp.sum(inner(self.A, whitener) ** 2, axis=1)

    def solve(self, residual: jax.Array, extra: jax.Array) -> jax.Array:
        """Σ (λ Aᵀ residual + extra)."""
        if self._is_wide:
            return extra + self.precision * _divide(self.lower, residual - self.A @ extra) @ self.A
        return _divide(self.lower, self.precision * residual @ self.A + extra)


def _cholesky(H: jax.Array) -> jax.Array:
    # H is symmetric, and its transpose is in the column order that LAPACK reads.
    return jax.lax.linalg.cholesky(H.T, symmetrize_input=False)


def _inverse_transposed(lower: jax.Array) -> jax.Array:
    return jax.lax.linalg.triangular_solve(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True).T


def _inverse_of_lower(lower: jax.Array) -> jax.Array:
    """LAPACK's quickest way. The other leaves the smaller error in WᵀHW, on which a second Cholesky pass relies."""
    unit = jnp.eye(len(lower), dtype=lower.dtype)
    return jax.lax.linalg.triangular_solve(lower, unit, lower=True, transpose_a=True).T


@unbatched_on_cpu
def _divide(lower: jax.Array, x: jax.Array) -> jax.Array:
    """By lower · lowerᵀ."""
    half = jax.lax.linalg.triangular_solve(lower, x[:, None], left_side=True, lower=True)
    return jax.lax.linalg.triangular_solve(lower, half, left_side=True, lower=True, transpose_a=True)[:, 0]


class Digest(NamedTuple):
    """What a `Factor` says of each coordinate and row alone."""

    step: jax.Array
    residual: jax.Array  # after the step
    explained: jax.Array
    variances: jax.Array
    leverage: jax.Array
    log_det: jax.Array
    condition: jax.Array

    @classmethod
    def of(cls, factor: Factor, c: jax.Array, residual: jax.Array, extra: jax.Array) -> "Digest":
        return cls(
            *factor.fit(residual, extra), *factor.marginals(c), factor.leverage, factor.log_det, factor.condition
        )


def has_quick_digest(A: Any) -> bool:
    """float32 has too few digits for it, and a tall A gains nothing."""
    return isinstance(A, jax.Array) and A.dtype == jnp.float64 and A.shape[1] > len(A) and A.size >= SMALL


@jax.jit
def quick_digest(A: jax.Array, c: jax.Array, residual: jax.Array, extra: jax.Array) -> Digest:
    """By Woodbury's identity alone, which is far cheaper, unless that loses too many digits. No derivative."""
    in_step = partial(_digest, factorise_in_two_passes)
    return unbatched_on_cpu(partial(_digest, factorise), in_step)(A, c, residual, extra)


def _digest(
    careful: Callable[..., Factor], A: jax.Array, c: jax.Array, residual: jax.Array, extra: jax.Array
) -> Digest:
    """With B = A C^(−½) and K = I + B Bᵀ: Σ = C^(−½) (I − Bᵀ K⁻¹ B) C^(−½), and ln|H| = ln|C| + ln|K|."""
    spread = jax.lax.rsqrt(c)
    basis, scaled = A * spread, extra * spread
    gram = gram_of(basis) + jnp.eye(len(A), dtype=A.dtype)
    whitener = unbatched_on_cpu(lambda gram: _inverse_of_lower(_cholesky(gram)))(gram)
    explained, inverse = jnp.sum(inner(whitener, basis.T) ** 2, axis=0), jnp.sum(whitener**2, axis=0)
    left = (whitener @ (residual - basis @ scaled)) @ whitener
    digest = Digest(
        step=spread * (scaled + left @ basis),
        residual=left,
        explained=explained,
        variances=(1 - explained) / c,
        leverage=1 - inverse,
        log_det=jnp.sum(jnp.log(c)) - 2 * jnp.sum(jnp.log(diagonal_of(whitener))),
        condition=jnp.max(diagonal_of(gram) * inverse),
    )
    is_accurate = jnp.finfo(A.dtype).eps * digest.condition < _QUICK_ERROR * jnp.min(1 - explained)
    return when(~is_accurate, lambda: Digest.of(careful(A, c), c, residual, extra), digest)


def _factorise_wide(A: jax.Array, c: jax.Array, passes: Passes) -> tuple[Factor, jax.Array]:
    """Eliminate all but n coordinates by Woodbury's identity, and factorise those n directly.

    The core takes the coordinates where the data outweigh c most. These include all with c ≤ 0
    (with more than n of them H is not definite), and all that Woodbury would lose to cancellation.
    """
    n = len(A)
    identity, norms = jnp.eye(n, dtype=A.dtype), jnp.sum(A**2, axis=0)
    weight = jax.lax.stop_gradient(jnp.where(c > 0, jnp.log(norms / c), jnp.inf))
    core = jax.lax.top_k(weight.astype(jnp.float32), n)[1]
    outside = jnp.ones_like(c).at[core].set(0, unique_indices=True)
    c_outside = jnp.where(outside > 0, c, 1)
    spread = outside * jax.lax.rsqrt(c_outside)
    basis, columns = once((A * spread, A[:, core]))

    def eliminate() -> tuple[_Root, jax.Array]:
        root = _inverse_root(basis.T, jnp.ones(n, A.dtype), passes)
        return root, inner(root.matrix.T, columns.T)

    def unless_idle(compute: Callable[[], T], idle: T) -> T:
        # A sparse fit soon has at most n weights off zero, and then nothing is left to eliminate.
        return when(jnp.any(outside * norms != 0), compute, idle) if passes == "as needed" else compute()

    kernel, reduced = unless_idle(eliminate, (_Root(identity, 0 * norms[0], 1 + 0 * norms[0], norms[0] < 0), columns))
    root = _inverse_root(reduced, c[core], passes)
    coupling = inner(reduced, root.matrix.T)
    leverage = unless_idle(
        lambda: 1 - jnp.sum(kernel.matrix**2, axis=1) + jnp.sum((inner(kernel.matrix, coupling.T)) ** 2, axis=1),
        jnp.sum(coupling**2, axis=1),
    )
    covariance = Covariance(root.matrix, Remainder(core, spread, basis, kernel.matrix.T, coupling))
    log_det = root.log_det + kernel.log_det + jnp.sum(jnp.log(c_outside))
    condition = jnp.maximum(root.condition, kernel.condition)
    return Factor(covariance, coupling, leverage, log_det, condition), root.doubtful | kernel.doubtful


def _inverse_root(A: jax.Array, C: jax.Array, passes: Passes) -> _Root:
    """One Cholesky pass, or two where forming AᵀA has cost too many digits (shifted CholeskyQR2)."""
    eps = float(jnp.finfo(A.dtype).eps)
    gram = inner(A.T, A.T)
    c = C if C.ndim == 1 else diagonal_of(C)
    diagonal = diagonal_of(gram) + jnp.abs(c)

    def with_condition(root: jax.Array) -> _Root:
        log_det = -2 * jnp.sum(jnp.log(diagonal_of(root)))
        condition, limit = jnp.max(diagonal * jnp.sum(root**2, axis=1)), eps**-0.4
        rounding_may_be_the_cause = (jnp.max(diagonal) > limit) | jnp.all(c >= 0)
        doubtful = jnp.where(jnp.isfinite(log_det), condition > limit, rounding_may_be_the_cause)
        return _Root(root, log_det, condition, doubtful)

    def two_passes() -> _Root:
        shifted = gram + jnp.diag(jnp.abs(c) + 4 * len(c) * eps * diagonal)
        first = inverse_cholesky(jax.lax.stop_gradient(shifted))
        rotated = A @ first
        prior = first.T @ (C[:, None] * first if C.ndim == 1 else C @ first)
        return with_condition(first @ inverse_cholesky(rotated.T @ rotated + prior))

    if passes == 2:
        return two_passes()
    root = with_condition(inverse_cholesky(gram + (jnp.diag(C) if C.ndim == 1 else C)))
    return root if passes == 1 else when(root.doubtful, two_passes, root)


@jax.custom_jvp
def inverse_cholesky(H: jax.Array) -> jax.Array:
    """The upper triangular W with W Wᵀ = H⁻¹."""
    return unbatched_on_cpu(lambda H: _inverse_transposed(_cholesky(H)))(H)


@jax.custom_jvp
def small_inverse_cholesky(H: jax.Array) -> jax.Array:
    """The same by elimination, for a matrix inside a long loop. A batch then works in step, and has derivatives."""
    if len(H) == 1:
        return jax.lax.rsqrt(H)
    unit, places = jnp.eye(len(H), dtype=H.dtype), np.arange(len(H), dtype=np.int32)

    def eliminate(rows: jax.Array, k: Any) -> tuple[jax.Array, jax.Array]:
        scale = jax.lax.rsqrt(rows[k, k])
        row = scale * rows[k]
        return rows - jnp.outer(jnp.where(places > k, scale * rows[:, k], 0), row), row[len(H) :]

    return jax.lax.scan(eliminate, jnp.hstack([H, unit]), places)[1].T


def inverse_cholesky_of_block(H: jax.Array) -> jax.Array:
    """For one of a batch of matrices."""
    return small_inverse_cholesky(H) if len(H) <= MOST_IN_BLOCK else inverse_cholesky(H)


def triangle_of(rows: jax.Array) -> jax.Array:
    """The upper triangular R with RᵀR = rowsᵀ · rows, and no negative diagonal. It forms no such square."""
    size = rows.shape[1]
    rows = jnp.pad(rows, ((0, max(size - len(rows), 0)), (0, 0)))
    triangle = unbatched_on_cpu(lambda rows: jnp.linalg.qr(rows, mode="r"))(rows)
    return jnp.where(diagonal_of(triangle) < 0, -1, 1)[:, None] * triangle


def inverse_of_triangle(upper: jax.Array) -> jax.Array:
    return unbatched_on_cpu(_inverse_transposed)(upper.T)


def _inverse_root_jvp(invert: Any, primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> Any:
    root = invert(*primals)
    with own_settings():
        return root, -root @ _upper_half(root.T @ tangents[0] @ root)


for _invert in (inverse_cholesky, small_inverse_cholesky):
    _invert.defjvp(partial(_inverse_root_jvp, _invert))


@jax.custom_jvp
def cholesky(H: jax.Array) -> jax.Array:
    return unbatched_on_cpu(_cholesky)(H)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    lower, root = cholesky(*primals), inverse_cholesky(*primals)
    with own_settings():
        return lower, lower @ _upper_half(root.T @ tangents[0] @ root).T


def _upper_half(square: jax.Array) -> jax.Array:
    """The triangle that, with its transpose, gives the symmetric part."""
    return (jnp.triu(square) + jnp.triu(square.T, 1)) / 2


def too_ill_conditioned(condition: jax.Array, rounding_in_sds: jax.Array) -> jax.Array:
    """Whether rounding may reach 1% of an SD, or float32 cannot place the mode within its SDs.

    The second Cholesky pass makes the error of an SD grow as the root of the condition.
    """
    single = condition.dtype != jnp.float64
    return (jnp.sqrt(condition) * jnp.finfo(condition.dtype).eps > 1e-3) | (single & (rounding_in_sds > 0.05))
