"""A filter as the solvers see it: one likelihood, whose eta is the parameters themselves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.execution import whole_pass
from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.filtering import kalman
from sparsevl_jax.likelihoods.filtering.information import gradient_and_information
from sparsevl_jax.likelihoods.filtering.smoother import error_of_sites
from sparsevl_jax.likelihoods.integrals import Integral
from sparsevl_jax.likelihoods.observations import Observations
from sparsevl_jax.likelihoods.protocols.definition import Pair
from sparsevl_jax.likelihoods.protocols.least_squares import Fit
from sparsevl_jax.numerics.curvature import as_least_squares
from sparsevl_jax.numerics.linalg import inverse_cholesky, too_ill_conditioned
from sparsevl_jax.numerics.special import LOG_2PI

_FEW = 12  # parameters, for which EP can afford the Hessian; Fisher's information makes the SDs of noise levels too low
_LEAST_SHARE = 0.2  # of that information, which the Hessian must have in every direction, or searches take longer
_HESSIAN_BATCH = 8  # columns at once, each of which stores every step
_FIRST_NOISE = 0.25  # of the share that is asked for; the state explains some of y, and from more noise edges are lost
_MOST_LOST = 0.01  # of a variance, to rounding


class Filtered(Integral):
    """The noise trades off against the parameters, above all against the SD of the state noise.

    If this `is_marginal`, the rows are those with the noise integrated out. A search that climbs at a fixed noise
    cannot use them.
    """

    filter: kalman.Filter

    @classmethod
    def of(cls, filter: kalman.Filter, stated: Observations, w: jax.Array) -> tuple[Any, Observations]:
        return cls.as_only_term(w, filter.system.allows_reverse, filter=filter, stated=stated)

    def log_density(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return kalman.log_densities(self.filter, jnp.concatenate([eta, h])).sum()

    # Its curvature.

    def _with_prior(self, h: jax.Array, gradient: jax.Array, H: jax.Array) -> Pair:
        """h has the last places."""
        if not len(h):
            return gradient, H
        hessian, slope = jax.jacfwd(lambda h: (jax.jacfwd(self.log_prior)(h),) * 2, has_aux=True)(h)
        return gradient.at[-len(h) :].add(slope), H.at[-len(h) :, -len(h) :].add(-hessian)

    def _fisher(self, eta: jax.Array, h: jax.Array, first: int = 0) -> Pair:
        """The gradient and the information, in eta and h from the place `first` on."""
        x = jnp.concatenate([eta, h])
        return self._with_prior(h, *gradient_and_information(self.filter, x, jnp.eye(len(x), dtype=x.dtype)[first:]))

    def _observed(self, eta: jax.Array, h: jax.Array) -> Pair:
        """The gradient and the negated Hessian, in eta and h."""
        gradient, hessian = _derivatives(self.filter, jnp.concatenate([eta, h]))
        return self._with_prior(h, gradient, -(hessian + hessian.T) / 2)

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> Pair:
        p, k = len(eta), len(h) * self.is_marginal
        gradient, H = self._fisher(eta, h)
        if self.is_marginal and p <= _FEW:  # far from the mode the Hessian may be too flat to step by
            observed = self._observed(eta, h)[1] - jnp.diag(jnp.pad(self._curvature_of_maps(eta, gradient[:p]), (0, k)))
            margin = jax.lax.stop_gradient(observed - _LEAST_SHARE * H + jnp.diag(H.diagonal() == 0))
            H = jnp.where(jnp.isfinite(inverse_cholesky(margin)).all(), observed, H)
        # With h first, the later rows of a triangular root are those that remain once h is integrated out.
        order = np.roll(np.arange(p + k), k)
        rows, residual = as_least_squares(H[np.ix_(order, order)], gradient[order])
        return rows[k:, k:] @ jacobian, residual[k:]

    def excess(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> jax.Array:
        rows, p = self.least_squares(eta, jnp.eye(len(eta), dtype=eta.dtype), h)[0], len(eta)
        return (rows.T @ rows - self._observed(eta, h)[1][:p, :p]) @ jacobian

    def shared_with_noise(self, eta: jax.Array, h: jax.Array, is_exact: bool) -> jax.Array:
        """Rows C, such that integrating over h takes CᵀC from the curvature in eta."""
        H, p = (self._observed if is_exact else self._fisher)(eta, h)[1], len(eta)
        return (H[:p, p:] @ inverse_cholesky(H[p:, p:])).T

    def relative_rows(self, eta: jax.Array, jacobian: jax.Array) -> jax.Array:
        information = self._fisher(eta, self.at_noise_share(1.0))[1].diagonal()[: len(eta)]
        return jnp.broadcast_to(jnp.sqrt(information / len(eta)), jacobian.shape)

    def squared_size(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        """Roughly, with y's own change from step to step for the error of a prediction. `loses_digits` is exact."""

        def of_term(term: Likelihood) -> jax.Array:
            y, observed = (x.reshape(self.filter.steps, -1) for x in (term.y, term.observed))
            change = jnp.mean(jnp.diff(y, axis=0) ** 2, axis=0, where=observed[1:] & observed[:-1])
            return jnp.sum(jnp.sum(y**2, axis=0) / change, where=change > 0)

        return self.count + sum(map(of_term, self.stated.terms))

    def loses_digits(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        size, share = kalman.rounding(self.filter, jnp.concatenate([eta, h]))
        return (share > _MOST_LOST) | too_ill_conditioned(jnp.ones_like(size), jnp.finfo(size.dtype).eps * size**0.5)

    def diagnosed(self, eta: jax.Array, h: jax.Array, shape: tuple[int, ...]) -> dict[str, jax.Array]:
        is_gaussian = self.filter.sensors.is_gaussian.all()
        found = {"filter_approximates": jnp.array(not (is_gaussian and self.filter.is_linear))}
        return (
            found if is_gaussian else found | {"filter_error": error_of_sites(self.filter, jnp.concatenate([eta, h]))}
        )

    # What the stated likelihoods learn.

    @property
    def learned_size(self) -> int:
        return self.filter.sensors.learned_size

    def log_prior(self, h: jax.Array) -> Any:
        return sum(self.stated.each(lambda term, h: term.log_prior(h), h))

    def at_noise_share(self, share: float) -> jax.Array:
        return self.stated.at_noise_share(_FIRST_NOISE * share)

    def learned_variance(self) -> jax.Array:
        return jnp.concatenate([4 * term.learned_variance() for term in self.stated.terms])

    def learn(self, h: jax.Array, fit: Fit, reserve: float, plain: bool) -> tuple[jax.Array, Any]:
        """A step of Fisher scoring, at the parameters' new mean."""
        if not len(h):
            return h, 0.0
        gradient, H = self._fisher(fit.linearised()[0], h, len(self.y))
        root = inverse_cholesky(H)
        step = root @ (gradient @ root)
        return step / jnp.maximum(abs(step).max(), 1), -jnp.log(root.diagonal()).sum() - len(h) * LOG_2PI / 2


@whole_pass
def _derivatives(filter: kalman.Filter, x: jax.Array) -> Pair:
    """The first and the second, of the log likelihood."""
    derivative = jax.grad if filter.system.allows_reverse else jax.jacfwd
    gradient, unit = derivative(lambda x: kalman.log_densities(filter, x).sum()), jnp.eye(len(x), dtype=x.dtype)
    batch = min(len(x), _HESSIAN_BATCH)
    padded = jnp.pad(unit, ((0, -len(x) % batch), (0, 0)))
    first, second = jax.lax.map(lambda v: jax.jvp(gradient, (x,), (v,)), padded, batch_size=batch)
    return first[0], second[: len(x)]
