"""The sparsify transform (Eq. 2, 7 and 12 of the paper) and its inverse."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition, as_numbers, finite, raise_on_failure
from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.platforms import by_platform
from sparsevl_jax._core.tree import once

# The start is within 0.3 of log(theta) and convergence is quadratic.
_NEWTON_STEPS = 5
_LONG = 128  # elements, from which vectorising pays for more calls


@own_settings()
def sparsify(theta: ArrayLike, rho: ArrayLike = 1.0, omega: ArrayLike = 2.0) -> jax.Array:
    """Eq. 7 and 12: `tanh(theta / (2 rho)) |theta|**omega`.

    First and second derivatives are finite everywhere, zero included.

    Args:
        theta: the native parameters.
        rho: the width over which the sign of θ is smoothed. At 0 the transform is Eq. 2.
        omega: its power.

    Examples:
        >>> svl.sparsify(jnp.array([-3.0, 0.0, 2.0]), rho=0.0).tolist()
        [-9.0, 0.0, 4.0]
    """
    return forward(*_checked(theta, "theta", rho, omega), exact=True)


@own_settings()
def unsparsify(w: ArrayLike, rho: ArrayLike = 1.0, omega: ArrayLike = 2.0) -> jax.Array:
    """The inverse of `sparsify`. Its slope at zero, where the true one is infinite, is taken as zero.

    Args:
        w: the weights.
        rho, omega: as for `sparsify`.

    Examples:
        >>> round(float(svl.unsparsify(svl.sparsify(1.5))), 4)
        1.5
    """
    return inverse(*_checked(w, "w", rho, omega))


def conditions(rho: Any, omega: Any) -> Iterator[Condition]:
    yield finite(rho) & (rho >= 0), "rho must be finite and at least 0"
    yield finite(omega) & (omega >= 1), "omega must be finite and at least 1"


def _checked(x: Any, name: str, rho: Any, omega: Any) -> tuple[Any, Any, Any]:
    rho, omega = as_numbers(rho, "rho"), as_numbers(omega, "omega")
    raise_on_failure(conditions(rho, omega))
    return x if isinstance(x, jax.Array) else as_numbers(x, name), rho, omega


def _in_precision_of(x: Any, rho: Any, omega: Any) -> tuple[jax.Array, ...]:
    dtype = jnp.result_type(x, float)
    return tuple(jnp.asarray(value, dtype) for value in (x, rho, omega))


def _is_zero(x: jax.Array) -> jax.Array:
    return jnp.abs(x) < jnp.finfo(x.dtype).tiny


def _slope_at_zero(rho: jax.Array, omega: jax.Array) -> jax.Array:
    return ((rho == 0) & (omega == 1)).astype(rho.dtype)


def _log(x: jax.Array) -> jax.Array:
    """On a CPU, a log in float64 keeps all that XLA fuses with it from vectorising."""
    if x.dtype != jnp.float64 or x.size < _LONG:
        return jnp.log(x)
    return once(jnp.log(once(x)))


def _smooth_sign(theta: jax.Array, rho: jax.Array) -> jax.Array:
    """2 s(theta) - 1 of Eq. 7, off zero."""
    sign = jnp.where(theta < 0, -1, jnp.ones_like(theta))  # `jnp.sign` would keep XLA's loop from vectorising
    return jnp.where(rho == 0, sign, jnp.tanh(theta * (0.5 / jnp.where(rho == 0, 1, rho))))


@partial(jax.jit, static_argnames="exact")
def forward(theta: ArrayLike, rho: ArrayLike, omega: ArrayLike, exact: bool = False) -> jax.Array:
    """`sparsify` without the input checks.

    Unless `exact`, the power is taken as exp(omega · log), which vectorises on a CPU but costs a few
    last digits, and needs a wider guard around zero for its second derivative.
    """
    theta, rho, omega = _in_precision_of(theta, rho, omega)
    zero = _is_zero(theta) if exact else jnp.abs(theta) < jnp.finfo(theta.dtype).tiny ** 0.4
    # Both branches of a `where` are differentiated, so the power must never see a zero.
    safe = jnp.where(zero, 1, theta)
    power = jnp.abs(safe) ** omega if exact else jnp.exp(omega * _log(jnp.abs(safe)))
    return jnp.where(zero, theta * _slope_at_zero(rho, omega), _smooth_sign(safe, rho) * power)


def of_two_or_four(theta: jax.Array, rho: jax.Array, omega: jax.Array) -> jax.Array:
    """`forward` for these two values of omega."""
    return _smooth_sign(theta, rho) * jnp.where(omega == 2, theta**2, theta**4)


def elasticity(size: jax.Array, rho: jax.Array, omega: jax.Array) -> jax.Array:
    """d log(sparsify) / d log(theta) at theta = size > 0."""
    sign = _smooth_sign(size, rho)
    return omega + size * (0.5 / jnp.where(rho == 0, 1, rho)) * (1 - sign**2) / sign


@jax.jit
def inverse(w: ArrayLike, rho: ArrayLike, omega: ArrayLike) -> jax.Array:
    """`unsparsify` without the input checks."""
    return _inverse(*jnp.broadcast_arrays(*_in_precision_of(w, rho, omega)))


@jax.jit
def _newton_step(log_size: jax.Array, target: jax.Array, rho: jax.Array, omega: jax.Array) -> jax.Array:
    size = jnp.exp(log_size)
    return log_size - (_log(_smooth_sign(size, rho)) + omega * log_size - target) / elasticity(size, rho, omega)


def _by_newton(start: jax.Array, *given: jax.Array, unroll: bool) -> list[jax.Array]:
    return [jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: _newton_step(x, *given), start, unroll=unroll)]


@jax.custom_jvp
def _inverse(w: jax.Array, rho: jax.Array, omega: jax.Array) -> jax.Array:
    trivial = _is_zero(w) | jnp.isinf(w)
    target = jnp.log(jnp.where(trivial, 1, jnp.abs(w)))

    # On log axes the transform is concave and lies below both asymptotes, so Newton climbs monotonically.
    below = jnp.maximum(target / omega, (target + jnp.log(2 * rho)) / (omega + 1))
    # An accelerator would ask the host about each turn of a loop, and a CPU compiles a loop more quickly.
    solvers = partial(_by_newton, unroll=False), partial(_by_newton, unroll=True)
    size = jnp.exp(by_platform(*solvers, below, target, rho, omega)[0])
    return jnp.where(trivial | (_slope_at_zero(rho, omega) == 1), w, jnp.sign(w) * size)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    (w, rho, omega), (dw, drho, domega) = primals, tangents
    theta, zero = _inverse(w, rho, omega), _is_zero(w)
    size = jnp.where(zero, 1, jnp.abs(theta))
    steepness = elasticity(size, rho, omega)
    by_w = jnp.where(zero, _slope_at_zero(rho, omega), theta / (jnp.where(zero, 1, w) * steepness))
    by_rho = theta * (1 - omega / steepness) / jnp.where(rho == 0, 1, rho)
    by_omega = -theta * jnp.log(size) / steepness
    return theta, by_w * dw + by_rho * drho + by_omega * domega
