"""The variational update of learned noise precisions, each with a Gamma posterior of mean exp(u)."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from sparsevl_jax.observations import GaussianTerm, Observations, learns_noise

# The largest change of u in one iteration, where it cannot push the search into another mode.
WIDE_LIMIT = 10.0


def log_precision_shift(term: GaussianTerm, u: jax.Array, misfit: jax.Array, used: jax.Array) -> jax.Array:
    """The change of u that solves λ = a / b, with b = b₀ + ½‖r‖² + ½ tr(J Σ Jᵀ).

    `misfit` is λ‖r‖² and `used` is λ tr(J Σ Jᵀ), the degrees of freedom that the fit takes.
    Holding `used` fixed, not the trace, keeps the fixed point and reaches it in far fewer steps.
    """
    assert term.gamma_prior is not None
    shape, rate = term.gamma_prior
    left = jnp.maximum(2 * shape + term.count - used, jnp.finfo(u.dtype).eps * (shape + term.count))
    return jnp.log(left / (2 * rate * jnp.exp(u) + misfit))


def shifts(data: Observations, u: jax.Array, residual: jax.Array, leverage: jax.Array, reserve: float = 0) -> jax.Array:
    """`reserve` is a number of degrees of freedom to hold back. Added to the misfit, it keeps the shift finite."""
    return jnp.stack(
        [
            log_precision_shift(term, u[k], jnp.sum(residual[at] ** 2) + reserve, jnp.sum(leverage[at]))
            if learns_noise(term)
            else -u[k]
            for k, (term, at) in enumerate(data)
        ]
    )


def first_guess(data: Observations, eta: jax.Array) -> jax.Array:
    """The log precisions if all that `eta` leaves unexplained were noise."""
    u = jnp.zeros(len(data.terms), eta.dtype)
    _, residual = data.least_squares(eta, eta[:, None], u)
    return shifts(data, u, residual, jnp.zeros_like(eta))


def evidence_correction(data: Observations, u: jax.Array) -> jax.Array:
    """What F gains over plugging in λ = exp(u): (n/2)(ψ(a) - ln a) - KL(Gamma(a, b) ‖ prior), b = a / λ."""
    total = jnp.zeros_like(u[0])
    for k, (term, _) in enumerate(data):
        if learns_noise(term):
            shape, rate = term.gamma_prior
            a = shape + term.count / 2
            log_prior = shape * (jnp.log(rate) + u[k]) - rate * jnp.exp(u[k]) - gammaln(shape)
            total += log_prior + gammaln(a) - a * jnp.log(a) + a
    return total
