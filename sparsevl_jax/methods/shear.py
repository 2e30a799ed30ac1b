"""A change of variables that takes a year apart from its intercept.

Beside a column far from zero, an intercept must make up for every change of that column's weight. The posterior is
then a thin ridge, which a sparse prior's map curves, and no sampler follows it. So the samplers draw x in place of the
z of such parameters, with z = T x - K w. K regresses the other columns on theirs, as centring would, and T does that
among themselves. T is triangular with a diagonal of 1, so volumes stay as they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.methods.laplace import hessian
from sparsevl_jax.methods.laplace.equations import Point, with_prior_at
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.covariance import diagonal_of, upper_inverse
from sparsevl_jax.numerics.linalg import factorise

_MOST_PLACES = 32
_RIDGE = 100.0  # the factor by which they inflate a variance, from which it is a ridge


def places(problem: Problem) -> np.ndarray:
    """The parameters that can be sheared, whose maps are straight."""
    found = np.flatnonzero(problem.space.where(lambda prior: prior.is_affine))
    applies = len(found) <= _MOST_PLACES and problem.space.layout.size > 1 and not problem.data.integral
    return found if applies else found[:0]


class Shear(NamedTuple):
    """Unless `is_active`, T is the identity and K is zero."""

    T: jax.Array
    K: jax.Array
    variances: jax.Array  # of x, which is then nearly independent of all else
    is_active: jax.Array

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "Shear":
        """From the least-squares form at `point`. With R the root of these parameters' covariance, T = R / diag(R)."""
        problem, own = with_prior_at(problem, point), places(problem)
        space, w = problem.space, problem.space.params(point.z)
        rows, _ = problem.least_squares(w, *problem.linearise(w), point.noise)
        columns = space.by_z(rows, space.native(point.z))[:, own]
        factor = factorise(columns, jnp.diag(hessian.of_priors(space, point)[own]))
        root, fitted, squares = factor.covariance.root, factor.whitened.T @ rows, jnp.sum(rows**2, axis=0)
        is_explained = (_RIDGE * (squares - jnp.sum(fitted**2, axis=0)) < squares).at[own].set(False)
        is_active = (is_explained.any() | (factor.condition > _RIDGE)) & factor.definite
        T = jnp.where(is_active, root / diagonal_of(root), jnp.eye(len(own), dtype=w.dtype))
        return cls(T, jnp.where(is_active & is_explained, root @ fitted, 0), diagonal_of(root) ** 2, is_active)

    def _offset(self, w: jax.Array) -> jax.Array:
        return self.K @ jnp.where(self.K.any(axis=0), w, 0)

    def applied(self, x: jax.Array, w: jax.Array) -> jax.Array:
        """z. Only the other parameters' part of w counts."""
        return self.T @ x - self._offset(w)

    def undone(self, z: jax.Array, w: jax.Array) -> jax.Array:
        return upper_inverse(self.T) @ (z + self._offset(w))
