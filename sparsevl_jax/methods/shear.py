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

from sparsevl_jax._core.tree import take
from sparsevl_jax.methods.laplace import hessian
from sparsevl_jax.methods.laplace.equations import Point, with_prior_at
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.covariance import diagonal_of, upper_inverse
from sparsevl_jax.numerics.linalg import factorise
from sparsevl_jax.numerics.special import irregular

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
    def at(cls, problem: Problem, point: Point, sds: jax.Array) -> "Shear":
        """For a posterior around `point`, in which z has these `sds`.

        With R the root of the sheared parameters' covariance, T = R / diag(R).
        """
        problem, own = with_prior_at(problem, point), places(problem)
        if problem.model.is_affine or len(own) == len(point.z):
            regression = _Explanation.at(problem, point)
        else:
            regression = _where_it_holds(problem, point, sds)
        root, is_explained = regression.root, regression.is_explained
        is_active = (is_explained.any() | (regression.condition > _RIDGE)) & regression.is_definite
        T = jnp.where(is_active, root / diagonal_of(root), jnp.eye(len(own), dtype=root.dtype))
        return cls(T, jnp.where(is_active & is_explained, regression.slopes, 0), diagonal_of(root) ** 2, is_active)

    def _offset(self, w: jax.Array) -> jax.Array:
        return self.K @ jnp.where(self.K.any(axis=0), w, 0)

    def applied(self, x: jax.Array, w: jax.Array) -> jax.Array:
        """z. Only the other parameters' part of w counts."""
        return self.T @ x - self._offset(w)

    def undone(self, z: jax.Array, w: jax.Array) -> jax.Array:
        return upper_inverse(self.T) @ (z + self._offset(w))


class _Explanation(NamedTuple):
    """The regression of every column of the least-squares form on those of the sheared parameters."""

    root: jax.Array  # of their covariance, given the others
    slopes: jax.Array
    squares: jax.Array  # of each column
    is_explained: jax.Array  # so nearly whole, that it makes a ridge
    condition: jax.Array
    is_definite: jax.Array

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "_Explanation":
        space, own, w = problem.space, places(problem), problem.space.params(point.z)
        rows, _ = problem.least_squares(w, *problem.linearise(w), point.noise)
        columns = space.by_z(rows, space.native(point.z))[:, own]
        factor = factorise(columns, jnp.diag(hessian.of_priors(space, point)[own]))
        root, fitted, squares = factor.covariance.root, factor.whitened.T @ rows, jnp.sum(rows**2, axis=0)
        is_explained = (_RIDGE * (squares - jnp.sum(fitted**2, axis=0)) < squares).at[own].set(False)
        return cls(root, root @ fitted, squares, is_explained, factor.condition, factor.definite)


def _where_it_holds(problem: Problem, point: Point, sds: jax.Array) -> _Explanation:
    """The regression at `point`, in which a column counts as explained only if its slopes serve one SD away too.

    Each factor of a product explains the other's column, but by slopes that change with both. A shear by those would
    add a scale's long tail to its standard normal factor, and the samplers would stop short of that tail.
    """
    space, own = problem.space, places(problem)
    move = (sds * jnp.sign(irregular(len(sds), sds.dtype))).at[own].set(0)

    def regress_and_move(z: jax.Array, _: None) -> tuple[jax.Array, _Explanation]:
        regression = _Explanation.at(problem, point._replace(z=z))
        making_up = regression.slopes @ (space.params(z + move) - space.params(z))
        return (z + move).at[own].add(-making_up), regression

    both = jax.lax.scan(regress_and_move, point.z, length=2)[1]  # a loop, so that g's derivatives compile once
    here, away = take(both, 0), take(both, 1)
    missed = jnp.sum((upper_inverse(away.root) @ (here.slopes - away.slopes)) ** 2, axis=0)
    return here._replace(is_explained=here.is_explained & ~(_RIDGE * missed > away.squares))
