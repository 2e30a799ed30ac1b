"""The state of EP, and the model as the linear Gaussian one that it stands for there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import concatenate
from sparsevl_jax.methods.ep import rows
from sparsevl_jax.methods.ep.rows import Restraint, Sites
from sparsevl_jax.methods.problem import Problem


class Skew(NamedTuple):
    """How the drift acts: as a force or, if that has no stable fixed point, as a precision that pulls toward zero.

    The second suits products of parameters, as in a network, where each one's drift is proportional to itself.
    """

    is_precision: jax.Array  # 0 or 1
    precision: jax.Array


class Point(NamedTuple):
    z: jax.Array  # where g is linearised
    sites: Sites  # on the parameters
    row_sites: tuple[Sites | None, ...]  # on each output that has them
    noise: jax.Array  # what the likelihoods learn
    learned: jax.Array  # what the priors learn
    restraint: Restraint
    skew: Skew | None  # None if the model is linear


class Linearised(NamedTuple):
    """The log likelihood at z + d is about -‖residual - A d‖² / 2."""

    eta: jax.Array
    jacobian: jax.Array  # of eta, in w
    A: jax.Array
    residual: jax.Array

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "Linearised":
        space = problem.space.site_coordinates()
        eta, jacobian = problem.linearise(w := space.params(point.z))
        rows, residual = problem.with_rows_of_g(w, jacobian, *_rows(problem, point, eta, jacobian))
        A = space.by_z(rows, space.native(point.z))
        return cls(eta, jacobian, *problem.space.with_joint_rows(A, residual, point.z))

    def changes(self, problem: Problem, point: Point, moves: jax.Array) -> jax.Array:
        """What g itself gives in place of `moves @ A.T`."""
        moved = jax.vmap(problem.model)(problem.space.site_coordinates().params(point.z + moves))
        of_data = _rows(problem, point, self.eta, (moved - self.eta).T)[0].T
        return jnp.hstack([of_data, moves @ self.A[len(self.eta) :].T])


def is_linear(problem: Problem) -> bool:
    """Whether the rows are the same wherever EP linearises."""
    fixed_rows = all(term.has_row_sites or term.is_least_squares for term in problem.data.terms)
    return problem.model.is_linear and fixed_rows and problem.space.site_coordinates().is_gaussian


def _rows(problem: Problem, point: Point, eta: jax.Array, jacobian: jax.Array) -> tuple[jax.Array, jax.Array]:
    parts = [
        term.least_squares(eta[at], jacobian[at], h)
        if sites is None
        else rows.least_squares(term, sites, eta[at], jacobian[at])
        for (term, at), sites, h in zip(problem.data, point.row_sites, problem.data.split(point.noise), strict=True)
    ]
    return concatenate(parts)
