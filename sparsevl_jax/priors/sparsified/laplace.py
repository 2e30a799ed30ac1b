"""A sparse prior under variational Laplace."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.numerics.covariance import diagonal_of
from sparsevl_jax.numerics.special import divide_or_zero
from sparsevl_jax.priors import hyperpriors
from sparsevl_jax.priors.protocols.definition import Pair
from sparsevl_jax.priors.sparsified.definition import SparseMap

PROBE = 1e-3  # zero counts as a local optimum if it holds against a move of this size in theta


class UnderLaplace(SparseMap):
    def local_power(self, z: jax.Array, slope: jax.Array, w: jax.Array) -> jax.Array:
        power = divide_or_zero(z * slope, w)
        return jnp.where(power > 1.001, power, 1)

    def escaping(self, gradient: jax.Array) -> jax.Array:
        """For a quadratic map this is the lasso's optimality condition."""
        return gradient * self.to_params(PROBE * jnp.sign(gradient)) > PROBE**2 / 2

    def released(self, gradient: jax.Array, information: jax.Array) -> jax.Array:
        candidates = gradient / information * 0.5 ** np.arange(40, dtype=gradient.dtype)[:, None]
        native = self.to_native(candidates)
        gain = candidates * (gradient - information * candidates / 2) - native**2 / 2
        return jnp.take_along_axis(native, jnp.argmax(gain, axis=0)[None], axis=0)[0]

    def at_mode(self, h: jax.Array) -> Self:
        return self.rescaled(scale=jnp.exp(h[0])) if self.learns_scale else self

    def log_prior(self, h: jax.Array) -> Any:
        return hyperpriors.log_density(h) if self.learns else 0.0

    def at_scale_of(self, hyperparameters: dict[str, jax.Array]) -> jax.Array:
        h = jnp.zeros(self.learned_size, self.scale.dtype)
        if not self.learns_scale:
            return h
        return h.at[0].set(jnp.log(hyperparameters["scale"] / self.scale[0]))

    def learn_at_mode(self, h: jax.Array, w: jax.Array, explained: jax.Array) -> Pair:
        """The joint mode of theta and h would inflate the scale to shrink every theta; F's log determinant does not."""
        # The second derivative of the inverse map holds 1 / w², which would overflow.
        w = jnp.where(jnp.abs(w) < self.scale * jnp.finfo(w.dtype).tiny ** 0.4, 0, w)

        def loss(change: jax.Array) -> jax.Array:
            """The part of -F that h changes while the weights stay put."""
            moved = self.at_mode(change)
            theta = moved.to_native(w)
            return jnp.sum(theta**2 / 2 + explained * moved._log_slope(theta))

        hessian, slope = jax.jacfwd(lambda c: (jax.jacfwd(loss)(c),) * 2, has_aux=True)(jnp.zeros_like(h))
        convex = (hessian[0, 0] >= 0) & (hessian[1, 1] >= 0) & (hessian[0, 0] * hessian[1, 1] >= hessian[0, 1] ** 2)
        return hyperpriors.newton_step(h, -slope, jnp.where(convex, hessian, jnp.diag(jnp.abs(diagonal_of(hessian)))))

    def _log_slope(self, theta: jax.Array) -> jax.Array:
        slope = self.slope(theta)
        return jnp.log(jnp.where(slope > 0, slope, 1))

    def hyperparameters(self) -> dict[str, jax.Array]:
        return {name: vars(self)[name][0] for name in self.learns}
