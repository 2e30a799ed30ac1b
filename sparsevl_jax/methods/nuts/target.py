"""The density that the chains sample, in coordinates v in which the approximation is standard normal.

Random effects are sampled too, so that the answer rests on no approximation of their integral.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.effects.term import Multilevel
from sparsevl_jax.methods.joint import Joint
from sparsevl_jax.methods.smc.start import Frame


class Transport(NamedTuple):
    """The effects' standard values u = exp(A · Δz) ∘ (mean + C · Δw + sd ∘ v), around the approximation's centre.

    v is then nearly standard normal whatever the other parameters are. Where the data fix an effect, this is
    the centred form, and where they say little the other, so that no funnel is left (Papaspiliopoulos et al. 2007).
    """

    z: jax.Array
    w: jax.Array
    mean: jax.Array
    log_sd: jax.Array
    A: jax.Array
    C: jax.Array

    @classmethod
    def at(cls, joint: Joint, centre: jax.Array) -> "Transport":
        """Where the approximation has failed, u is v."""
        space, z, w = joint.problem.space, joint.point(centre).z, joint.params(centre)
        found = joint.problem.data.integral.derivatives(w)
        (mean, log_sd), (of_mean, of_log_sd) = found.centre, found.of_centre
        # A spread moves the effects' mean along a curve, and its tangent would lead far away from that.
        is_location = space.where(lambda prior: prior.can_be_zero and not prior.mixes)
        A, C = space.by_z(of_log_sd.T, space.native(z)), (of_mean - mean * of_log_sd).T * is_location
        parts = mean, log_sd, A, C
        is_usable = jnp.all(jnp.stack([jnp.isfinite(part).all() for part in parts]))
        return cls(z, w, *(jnp.where(is_usable, part, 0) for part in parts))

    def placed(self, z: jax.Array, w: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """u, and the log determinant of its derivative by v."""
        log_scale = self.A @ (z - self.z)
        u = jnp.exp(log_scale) * (self.mean + self.C @ (w - self.w) + jnp.exp(self.log_sd) * v)
        return u, jnp.sum(log_scale + self.log_sd)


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
        x = self.frame.placed(v[: self.own_size])
        if self.transport is None:
            return x, None, self.frame.log_det
        u, log_det = self.transport.placed(self.joint.point(x).z, self.joint.params(x), v[self.own_size :])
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
