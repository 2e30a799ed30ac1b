"""The joint density of the data and of everything unknown, on one unconstrained vector."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.methods.laplace import equations
from sparsevl_jax.methods.laplace import inference as laplace
from sparsevl_jax.methods.laplace.equations import Point
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.shear import Shear, places
from sparsevl_jax.numerics.covariance import diagonal_of
from sparsevl_jax.numerics.special import LOG_2PI


class Joint(NamedTuple):
    """The vector holds the standardised parameters, what the likelihoods learn, and what the priors learn."""

    problem: Problem
    shear: Shear | None = None

    @classmethod
    def of(cls, problem: Problem, starts: Start, user: str) -> tuple["Joint", Start]:
        problem.require_density(user)
        problem.require_memory(6, starts)
        space = problem.space.mapped(lambda prior: prior.for_sampling())
        # A map that no longer sticks at zero has it at infinity.
        lost = problem.space.sparse & ~space.sparse & (starts.params == 0)
        params = jnp.where(lost, jax.lax.stop_gradient(space.params(0 * starts.params)), starts.params)
        return cls(replace(problem, space=space)), replace(starts, params=params)

    def point(self, x: jax.Array) -> Point:
        size = self.problem.space.layout.size
        point = Point(*jnp.split(x, [size, len(x) - self.problem.space.learned_size]))
        if self.shear is None:
            return point
        own, w = places(self.problem), equations.with_prior_at(self.problem, point).space.params(point.z)
        return point._replace(z=point.z.at[own].set(self.shear.applied(point.z[own], w)))

    def sheared(self, centre: jax.Array, covariance: jax.Array) -> tuple["Joint", jax.Array, jax.Array]:
        """Itself and this Gaussian, in coordinates without a ridge. A vector stands for a diagonal covariance."""
        if not len(own := places(self.problem)):
            return self, centre, covariance
        sds = jnp.sqrt(diagonal_of(covariance) if covariance.ndim == 2 else covariance)
        shear = Shear.at(self.problem, self.point(centre), self.point(sds).z)
        variances = jnp.zeros_like(centre).at[own].set(shear.variances)
        is_moved = shear.is_active & (variances > 0)
        if covariance.ndim == 2:
            covariance = jnp.where(is_moved | is_moved[:, None], jnp.diag(variances), covariance)
        else:
            covariance = jnp.where(is_moved, variances, covariance)
        return (
            self._replace(shear=shear),
            centre.at[own].set(shear.undone(centre[own], self.params(centre))),
            covariance,
        )

    def is_sheared(self) -> Any:
        """For each parameter, whether its coordinate is no longer its z."""
        is_own = np.isin(np.arange(self.problem.space.layout.size), places(self.problem))
        return is_own & (self.shear is not None and self.shear.is_active)

    def compressed(self) -> "Joint":
        return self._replace(problem=self.problem.compressed())

    def params(self, x: jax.Array) -> jax.Array:
        point = self.point(x)
        return equations.with_prior_at(self.problem, point).space.params(point.z)

    def log_density(self, x: jax.Array) -> jax.Array:
        """Normalised, so that it integrates to the evidence; -inf where g is not finite."""
        point, space, data = self.point(x), self.problem.space, self.problem.data
        total = (
            equations.energy_at(equations.with_prior_at(self.problem, point), point.z, point.noise)
            - len(point.z) * LOG_2PI / 2
        )
        total += sum(data.each(lambda term, h: term.log_prior(h), point.noise))
        total += sum(prior.log_prior(h) for prior, h in zip(space.priors, space.split(point.learned), strict=True))
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def near_mode(self, starts: Start) -> tuple[jax.Array, equations.LaplacePosterior]:
        """Laplace's rough fit, and its mode as one vector."""
        curvature: Any = "hessian" if self.problem.curves_in_g_alone else "gauss-newton"
        posterior = laplace.as_a_start(Laplace(curvature, tolerance=1e-2), self.problem.for_start(), starts)
        return jnp.concatenate(posterior.point), posterior

    def learned_variances(self) -> jax.Array:
        """A guess at the posterior variance of all but the parameters."""
        of_noise = [term.learned_variance() for term in self.problem.data.terms]
        return jnp.concatenate([*of_noise, jnp.full(self.problem.space.learned_size, 0.2, of_noise[0].dtype)])

    def gaussian(self, starts: Start, *, is_dense: bool = True) -> tuple[jax.Array, jax.Array]:
        """The mean and covariance of Laplace's approximation; or only the diagonal of that."""
        centre, (point, covariance, *_) = self.near_mode(starts)
        if not is_dense:
            return centre, jnp.concatenate([covariance.variances(), self.learned_variances()])
        of_z = covariance.times(jnp.eye(len(point.z), dtype=centre.dtype))
        return centre, jax.scipy.linalg.block_diag(of_z, jnp.diag(self.learned_variances()))

    def wide(self, centre: jax.Array, sd: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The prior's mean and SD, for a posterior with these. Where there is no prior, an SD many times larger."""
        space, others = self.problem.space, len(centre) - self.problem.space.layout.size
        has_prior = np.pad(space.where(lambda prior: prior.is_proper), (0, others))
        is_parameter = np.arange(len(centre)) < space.layout.size
        without = jnp.where(is_parameter, 10 * sd + jnp.minimum(jnp.abs(centre), 100 * sd), 2 * sd + 1)
        return jnp.where(has_prior, 0, centre), jnp.where(has_prior, jnp.maximum(1, jnp.abs(centre) / 2), without)


def with_gradient(log_density: Callable[[jax.Array], jax.Array], problem: Problem) -> Callable[[jax.Array], jax.Array]:
    """BlackJAX differentiates in reverse mode, which a `while_loop` in g does not allow."""
    if problem.model.allows_reverse:
        return log_density
    return jax.custom_gradient(lambda x: (log_density(x), partial(jnp.multiply, jax.jacfwd(log_density)(x))))
