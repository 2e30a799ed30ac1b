"""Rows R for a curvature H that need not be definite: RᵀR is H with its negative eigenvalues turned over."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.context import own_settings
from sparsevl_jax.numerics.covariance import diagonal_of
from sparsevl_jax.numerics.eigen import eigh
from sparsevl_jax.numerics.linalg import cholesky, inverse_cholesky

_WELL_CONDITIONED = 300.0  # a variance's inflation by the other coordinates, up to which float32 keeps H to 0.1%


def as_least_squares(
    H: jax.Array, gradient: jax.Array, in_basis: Callable[[jax.Array], jax.Array] | None = None, slight: Any = 0
) -> tuple[jax.Array, jax.Array]:
    """R, and the residual r with Rᵀr = gradient. A coordinate with neither curvature nor gradient has no row.

    Rounding in H grows with the square of R's condition. If `in_basis` is given and H is ill-conditioned, `in_basis(B)`
    works BᵀHB out afresh, in a basis in which it is nearly the identity.

    H is factorised with a unit diagonal, but a curvature below `slight` is not scaled up that far. It may be only
    rounding, as is that of an intercept which cancels, and its row would then spoil the others.
    """
    rows, residual, _ = with_excess(H, gradient, in_basis, slight)
    return rows, residual


def with_excess(
    H: jax.Array, gradient: jax.Array, in_basis: Callable[[jax.Array], jax.Array] | None = None, slight: Any = 0
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Those, and what turning the eigenvalues has added to H. That is exactly zero if H is definite."""
    rows, basis, inflation, excess = _factorised(H, gradient, slight)
    if in_basis is None:
        return rows, gradient @ basis, excess

    def second_pass() -> tuple[jax.Array, jax.Array, jax.Array]:
        first, B = jax.lax.stop_gradient((rows, basis))
        more, residual, excess = with_excess(in_basis(B), gradient @ B, slight=jnp.sign(slight))
        return more @ first, residual, first.T @ excess @ first

    return when(inflation > _WELL_CONDITIONED, second_pass, (rows, gradient @ basis, excess))


def in_one_unit(
    in_basis: Callable[[jax.Array], tuple[jax.Array, jax.Array]], size: int, dtype: Any
) -> tuple[jax.Array, jax.Array]:
    """As `as_least_squares`, for coordinates that share a unit. `in_basis(B)` gives Bᵀ · gradient and BᵀHB.

    H may be singular, and a row of it may be nothing but rounding, which a unit diagonal would magnify. So H keeps one
    scale. A first pass then finds a basis in which it is the identity or nearly zero, and a second gives its digits.
    """

    def next_pass(rows: jax.Array, basis: jax.Array) -> tuple[jax.Array, ...]:
        gradient, H = in_basis(basis)
        root = _in_units(H, jnp.full(size, jnp.max(jnp.abs(H))))
        return root.rows @ rows, basis @ root.inverse, gradient @ root.inverse

    identity = jnp.eye(size, dtype=dtype)
    rows, basis, _ = next_pass(identity, identity)
    rows, _, residual = next_pass(rows, basis)
    return rows, residual


def is_semidefinite(H: jax.Array) -> jax.Array:
    """And not zero. Rounding is allowed for, and is measured against its largest element."""
    rounding = 100 * len(H) ** 0.5 * jnp.finfo(H.dtype).eps * jnp.max(jnp.abs(H))
    return jnp.isfinite(cholesky((H + H.T) / 2 + rounding * jnp.eye(len(H), dtype=H.dtype))).all()


class _CurvatureRoot(NamedTuple):
    rows: jax.Array
    inverse: jax.Array
    inflation: jax.Array  # the largest factor by which the other coordinates inflate the variance of one
    excess: jax.Array


def _factorised(H: jax.Array, gradient: jax.Array, slight: Any) -> _CurvatureRoot:
    size = jnp.abs(diagonal_of(H))
    size = jnp.where(size > 0, size, jnp.maximum(jnp.max(jnp.abs(H), axis=1), (gradient / 100) ** 2))
    is_straight = ~jnp.any(H != 0, axis=1)  # such a slope gets a ridge, which gives it an end
    return _in_units(H, jnp.where(is_straight, size, jnp.maximum(size, slight)), is_straight)


def _in_units(H: jax.Array, size: jax.Array, ridge: Any = 0) -> _CurvatureRoot:
    """Factorised after each coordinate is divided by the root of its `size`."""
    is_idle = size == 0
    root, identity = jnp.sqrt(jnp.where(is_idle, 1, size)), jnp.eye(len(H), dtype=H.dtype)
    ridge = 4 * len(H) ** 0.5 * jnp.finfo(H.dtype).eps + ridge  # which keeps a singular H definite through rounding
    scaled = (H + H.T) / 2 / root / root[:, None] + ridge * identity
    turned = _absolute(scaled)
    excess = (turned - scaled) * root * root[:, None]
    turned += identity * jnp.max(jnp.abs(turned)) * 4 * len(H) ** 0.5 * jnp.finfo(H.dtype).eps
    inverse = inverse_cholesky(turned)
    rows = cholesky(turned).T * jnp.where(is_idle, 0, root)
    return _CurvatureRoot(rows, inverse / root[:, None], jnp.sum(inverse**2, axis=1).max(), excess)


def _spectrum(H: jax.Array) -> tuple[jax.Array, jax.Array]:
    return eigh(jax.lax.stop_gradient(H))


@jax.custom_jvp
def _absolute(H: jax.Array) -> jax.Array:
    def turned() -> jax.Array:
        values, vectors = _spectrum(H)
        return H - 2 * (vectors * jnp.minimum(values, 0)) @ vectors.T

    return when(~jnp.isfinite(inverse_cholesky(H)).all() & jnp.isfinite(H).all(), turned, H)


@_absolute.defjvp
def _absolute_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """From |H|² = H². The derivative of eigenvectors would not exist where eigenvalues are equal."""
    (H,), (change,) = primals, tangents
    with own_settings():
        turned, (values, vectors) = _absolute(H), _spectrum(H)
        sums = jnp.abs(values) + jnp.abs(values)[:, None]
        # This is exactly zero if H is definite, however near to singular.
        excess = (H - turned) @ change
        extra = jax.lax.custom_linear_solve(
            lambda X: turned @ X + X @ turned,
            excess + excess.T,
            lambda _, B: vectors @ (vectors.T @ B @ vectors / jnp.maximum(sums, jnp.finfo(H.dtype).eps)) @ vectors.T,
            symmetric=True,
        )
        return turned, change + extra
