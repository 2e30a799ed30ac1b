"""The density that the chains sample, in coordinates v in which the approximation is standard normal.

Random effects are sampled too, so that the answer rests on no approximation of their integral.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.effects.term import Multilevel
from sparsevl_jax.methods.joint import Joint
from sparsevl_jax.methods.smc.start import Frame
from sparsevl_jax.priors import Space

# Over the prior's. An effect with less is not moved: its derivatives mislead where the spread is several times larger.
_LEAST_INFORMATION = 0.3


class Transport(NamedTuple):
    """The effects' standard values u, from coordinates v that are nearly standard normal whatever the others are.

    Were the data Gaussian, an effect whose spread has grown by a factor r would have the precision
    H = 1 + information · r², and a mean in proportion to r / H. That is the centred form where the data fix it, and the
    other where they say little, so that no funnel is left (Papaspiliopoulos et al. 2007). ln r is taken to be linear
    in z, and whatever else moves the mean, to be linear in the parameters.
    """

    # At the approximation's centre:
    z: jax.Array
    w: jax.Array
    mean: jax.Array
    information: jax.Array
    # Derivatives there, with a row for each effect:
    of_log_ratio: jax.Array  # by z
    of_mean: jax.Array  # by w for a location, such as a weight, and by z for any other parameter

    @classmethod
    def at(cls, joint: Joint, centre: jax.Array) -> "Transport":
        """Where the approximation has failed, u is v."""
        space, z, w = joint.problem.space, joint.point(centre).z, joint.params(centre)
        found = joint.problem.data.integral.derivatives(w)
        (mean, log_sd), (of_mean, of_log_sd) = found.centre, (one.T for one in found.of_centre)
        information = jnp.expm1(-2 * log_sd)
        is_informed = information > _LEAST_INFORMATION
        of_log_ratio = -of_log_sd * jnp.where(is_informed, 1 + 1 / information, 0)[:, None]
        of_mean = is_informed[:, None] * (of_mean - mean[:, None] * (of_log_ratio + 2 * of_log_sd))

        by_z = partial(space.by_z, theta=space.native(z))
        of_mean = jnp.where(_is_location(space), of_mean, by_z(of_mean))
        parts = mean, jnp.maximum(information, 0), by_z(of_log_ratio), of_mean
        is_usable = jnp.all(jnp.stack([jnp.isfinite(part).all() for part in parts]))
        return cls(z, w, *(jnp.where(is_usable, part, 0) for part in parts))

    def placed(self, space: Space, z: jax.Array, w: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """u, and the log determinant of its derivative by v."""
        ratio = jnp.exp(self.of_log_ratio @ (z - self.z))
        precision = 1 + self.information * ratio**2
        mean = self.mean + self.of_mean @ jnp.where(_is_location(space), w - self.w, z - self.z)
        u = mean * ratio * (1 + self.information) / precision + v * jax.lax.rsqrt(precision)
        return u, -jnp.sum(jnp.log(precision)) / 2


def _is_location(space: Space) -> Any:
    return space.where(lambda prior: prior.can_be_zero and not prior.mixes)


class SampledDensity(NamedTuple):
    """v holds the joint density's own vector x, in the frame's coordinates; and then any random effects."""

    joint: Joint
    frame: Frame
    transport: Transport | None

    @classmethod
    def of(cls, joint: Joint, frame: Frame) -> "SampledDensity":
        has_effects = isinstance(joint.problem.data.integral, Multilevel)
        return cls(joint, frame, Transport.at(joint, frame.centre) if has_effects else None)

    @property
    def own_size(self) -> int:
        return len(self.frame.centre)

    @property
    def size(self) -> int:
        return self.own_size + (0 if self.transport is None else len(self.transport.mean))

    def placed(self, v: jax.Array) -> tuple[jax.Array, jax.Array | None, jax.Array]:
        """x; u; and the log determinant of their derivative by v."""
        space, x = self.joint.problem.space, self.frame.placed(v[: self.own_size])
        if self.transport is None:
            return x, None, self.frame.log_det
        u, log_det = self.transport.placed(space, self.joint.point(x).z, self.joint.params(x), v[self.own_size :])
        return x, u, self.frame.log_det + log_det

    def joint_density(self, x: jax.Array, u: jax.Array | None) -> jax.Array:
        if u is None:
            return self.joint.log_density(x)
        problem: Any = self.joint.problem
        data = replace(problem.data, terms=(problem.data.integral._replace(given=u),))
        return self.joint._replace(problem=replace(problem, data=data)).log_density(x)

    def log_density(self, v: jax.Array) -> jax.Array:
        x, u, log_det = self.placed(v)
        return self.joint_density(x, u) + log_det

    def as_wide_as_the_prior(self, standard: jax.Array) -> jax.Array:
        """Rows of v, from standard normal ones."""
        own, of_effects = jnp.split(standard, [self.own_size], axis=1)
        return jnp.hstack([self.frame.wide_mean + self.frame.wide_sd * own, of_effects])
