"""Random effects as the solvers see them: one likelihood, whose eta is the other parameters themselves.

What the user's likelihoods learn, such as the noise, trades off against the spread of the effects. So it joins those
parameters, as a last leaf under a Gaussian placeholder, and this likelihood carries its true prior over that.
"""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax._core.checks import all_hold
from sparsevl_jax.effects import integral, probing, survey
from sparsevl_jax.likelihoods.integrals import Integral
from sparsevl_jax.likelihoods.observations import Observations
from sparsevl_jax.likelihoods.protocols.definition import Pair
from sparsevl_jax.numerics.curvature import with_excess
from sparsevl_jax.numerics.linalg import too_ill_conditioned
from sparsevl_jax.numerics.special import LOG_2PI
from sparsevl_jax.priors.base import Affine

_FIRST_NOISE = 0.5  # of the variance of y; the effects explain some of it
_PLACEHOLDER_SD = 5.0  # it cancels, and only sets how far a search looks around


def placeholder(stated: Observations, at_least: int) -> Affine:
    """The last leaf. A solver needs some parameter, so where there is no other this has one that nothing reads."""
    centre = stated.at_noise_share(_FIRST_NOISE)
    centre = jnp.pad(centre, (0, max(at_least - len(centre), 0)))
    return Affine.of(centre.shape, centre, jnp.full_like(centre, _PLACEHOLDER_SD))


class Multilevel(Integral):
    integrand: Any  # an `Integrand`, with the `data` and the `noise` that it reads
    given: Any = None  # standard values u. A sampler that draws them too gets the joint density with those

    has_exact_rows = True
    draws_by_level = 1  # of the effects, by which a sampler's evidence integrates over them

    @property
    def stated(self) -> Observations:  # type: ignore[override]
        return self.integrand.data

    def _true_prior(self, x: jax.Array) -> jax.Array:
        """Of the noise, over its placeholder."""
        h = self.integrand.noise(x)
        z = (h - self.stated.at_noise_share(_FIRST_NOISE)) / _PLACEHOLDER_SD
        stated = sum(self.stated.each(lambda term, h: term.log_prior(h), h))
        return stated + jnp.sum(z**2 / 2 + LOG_2PI / 2 + jnp.log(_PLACEHOLDER_SD))

    def mode(self, x: jax.Array) -> jax.Array:
        return integral.at_mode(self.integrand, x).u

    def by_part(self, x: jax.Array, u: jax.Array) -> jax.Array:
        """The joint density that a sampler draws from."""
        return self.integrand.by_part(x, u)

    def log_density(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        if self.given is not None:
            return self.by_part(eta, self.given).sum() - len(self.given) * LOG_2PI / 2 + self._true_prior(eta)
        return integral.log_likelihood(self.integrand, eta, self.mode(eta)) + self._true_prior(eta)

    def derivatives(self, x: jax.Array, basis: jax.Array | None = None) -> integral.Derivatives:
        basis = jnp.eye(len(x), dtype=x.dtype) if basis is None else basis
        return integral.derivatives(self.integrand, x, self.mode(x), basis)

    def _curvature(self, x: jax.Array, basis: jax.Array | None = None) -> Pair:
        """The gradient, and the negated Hessian in that basis. For EP, the latter is that in its own coordinates."""
        found = self.derivatives(x, basis)
        of_prior, slope = jax.jacfwd(lambda x: (jax.jacfwd(self._true_prior)(x),) * 2, has_aux=True)(x)
        gradient = found.gradient + slope
        if self.is_marginal:
            of_prior += jnp.diag(self._curvature_of_maps(x, gradient))
        if basis is None:
            return gradient, -(found.of_gradient + of_prior)
        return gradient, -(found.of_gradient + basis.T @ of_prior) @ basis

    def _expanded(self, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        gradient, H = self._curvature(x)
        if H.dtype == jnp.float64:
            return with_excess(H, gradient)
        return with_excess(H, gradient, lambda basis: self._curvature(x, basis)[1])

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> Pair:
        rows, residual, _ = self._expanded(eta)
        return rows @ jacobian, residual

    def excess(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> jax.Array:
        return self._expanded(eta)[2] @ jacobian

    def squared_size(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return integral.at_mode(self.integrand, eta).squared_size

    def loses_digits(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        size = self.squared_size(eta, h)
        return too_ill_conditioned(jnp.ones_like(size), jnp.finfo(size.dtype).eps * size**0.5)

    def reads_levels_as_planned(self, x: jax.Array) -> jax.Array:
        structure, placed = self.integrand.structure, self.integrand.placed
        leaves, distance = self.integrand.leaves(x, jnp.nan_to_num(self.mode(x))), jnp.ones((), x.dtype)
        readings = {leaf: probing.read(placed, leaves, leaf, distance) for leaf in placed.effects}
        return all_hold(survey.agreement(structure.plan, structure.levels, readings))

    def couples_rows(self, eta: jax.Array) -> jax.Array | None:
        stated = self.integrand.eta(eta, jnp.nan_to_num(self.mode(eta)))
        answers = [found for term, at in self.stated if (found := term.couples_rows(stated[at])) is not None]
        return jnp.any(jnp.stack(answers)) if answers else None

    def diagnosed(self, eta: jax.Array, h: jax.Array, shape: tuple[int, ...]) -> dict[str, jax.Array]:
        return {}
