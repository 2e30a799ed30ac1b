"""What the solvers ask of a likelihood in order to learn its h, such as the level of the noise."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from sparsevl_jax.likelihoods.protocols.least_squares import Fit, LeastSquares, floored_root
from sparsevl_jax.numerics.special import LOG_2PI, first_two_derivatives


class Starting(LeastSquares):
    """Where h starts, and the scale of y that the priors' defaults follow."""

    def at_noise_share(self, share: float) -> jax.Array:
        """The h at which noise makes up this share of the variance of y."""
        return jnp.zeros(self.learned_size, self.y.dtype)

    def first_guess(self, eta: jax.Array) -> jax.Array:
        """The h if all that `eta` leaves unexplained were noise."""
        return self.at_noise_share(1.0)

    def prior_mean(self, eta: jax.Array) -> jax.Array:
        """The h of its prior's mean, if the user has stated one."""
        return self.first_guess(eta)

    def restrained(self, h: jax.Array, share: float) -> jax.Array:
        """`h` with at least that share of noise."""
        return h

    def with_least_noise(self, share: Any) -> Self:
        """The same for a noise level that g computes, by a change of the density."""
        return self

    def relative_rows(self, eta: jax.Array, jacobian: jax.Array) -> jax.Array:
        """The rows A if y were all noise."""
        return self.least_squares(eta, jacobian, self.at_noise_share(1.0))[0]


class LearningLikelihood(Starting):
    @property
    def learns_precision(self) -> bool:
        """Whether h begins with the log of a precision that all rows share."""
        return False

    def learn(self, h: jax.Array, fit: Fit, reserve: float, plain: bool) -> tuple[jax.Array, Any]:
        """The change of `h` that its update calls for, and the Occam penalty that `learning_gain` leaves out.

        `reserve` degrees of freedom are held back. `plain` asks for the textbook update, where a quicker one has the
        same fixed point. This one, for a single number, climbs the likelihood less the log determinant of Eq. 10.
        """
        if not self.learned_size:
            return h, 0.0
        eta = self.where_observed(fit.linearised()[0])

        def adjusted(h: jax.Array) -> jax.Array:
            root = floored_root(self.score_and_information(eta, h)[1])
            return self.log_density(eta, h) - jnp.sum(fit.leverage * jnp.log(root), where=self.observed)

        return self.newton_step(h, *first_two_derivatives(adjusted, h))

    def newton_step(self, h: jax.Array, slope: jax.Array, second: jax.Array) -> tuple[jax.Array, Any]:
        """What `learn` gives, from the first two derivatives of the log evidence."""
        own = first_two_derivatives(self.log_prior, h)
        slope, curvature = slope + own[0], jnp.maximum(-second, 0) - own[1]
        return (slope / jnp.maximum(curvature, jnp.abs(slope)))[None], (jnp.log(curvature) - LOG_2PI) / 2

    def learning_gain(self, h: jax.Array) -> Any:
        """What the free energy gains over plugging in `h`."""
        return self.log_prior(h)

    @property
    def noise_freedom(self) -> jax.Array:
        """How many observations, its prior's worth included, stand behind h."""
        return self.count

    def learned_variance(self) -> jax.Array:
        """A guess at the posterior variance of each element of h."""
        return jnp.full(self.learned_size, 2 / self.count)
