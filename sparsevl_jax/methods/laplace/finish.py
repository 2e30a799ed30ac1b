"""The finish: Newton steps, the curvature that is reported, and the two ways in which its Hessian can mislead."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import when
from sparsevl_jax.methods.laplace import energy
from sparsevl_jax.methods.laplace.energy import Expansion, Point
from sparsevl_jax.methods.problem import Problem, irregular

_MOST_REVERSALS = 8


def is_dense(problem: Problem, hessian: bool) -> bool:
    """Whether C is a full matrix. For a likelihood that is not concave, it is only where that costs no more."""
    is_tall = problem.space.layout.size <= problem.data.layout.size
    mixes = not problem.model.is_linear or problem.space.is_grouped or (is_tall and not problem.data.is_concave)
    return hessian and mixes


def curvature(problem: Problem, point: Point, local: Expansion, *, hessian: bool, needed: jax.Array) -> jax.Array:
    """C of Eq. 8. Without `hessian`, g's own second derivatives are left out."""
    if not is_dense(problem, hessian):
        return local.diagonal
    return when(needed, lambda: energy.full_curvature(problem, point, local), jnp.diag(local.diagonal))


class Reversals(NamedTuple):
    """The Hessian is singular wherever a weight enters or leaves.

    An update of the hyperparameters that keeps turning back is caught on such a point, and has no solution but under
    Gauss-Newton curvature.
    """

    heading: jax.Array  # the sign of each one's last sizeable shift
    total: jax.Array

    @property
    def caught(self) -> jax.Array:
        return self.total >= _MOST_REVERSALS

    def after(self, shift: jax.Array, counts: jax.Array) -> "Reversals":
        heading = jnp.where(jnp.abs(shift) > 0.01, jnp.sign(shift), self.heading)
        return Reversals(heading, self.total + (counts & jnp.any(heading * self.heading < 0)))


def may_be_saddle(problem: Problem, local: Expansion, indefinite: jax.Array) -> jax.Array:
    """A saddle, such as a = b = 0 in g = a·b·x, has no gradient: g seems to ignore a parameter there."""
    return indefinite | (jnp.any((local.slope != 0) & (local.stiffness == 0)) & (not problem.model.is_linear))


def off_saddle(point: Point, local: Expansion) -> Point:
    conditional_sd = jax.lax.rsqrt(1 + local.information)
    return point._replace(
        z=point.z + 0.01 * conditional_sd * irregular(len(point.z), point.z.dtype) * (local.slope != 0)
    )
