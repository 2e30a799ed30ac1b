"""EP's iterate, and the linear Gaussian model that stands in for g and the likelihood there."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import concatenate
from sparsevl_jax.methods.ep import rows
from sparsevl_jax.methods.ep.rows import Restraint, Sites
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.posterior.stand_in import StandIn


class Skew(NamedTuple):
    """How the gradient of ½ ln|Σ|, which moves the mean off the mode, enters the update.

    It is added to the energy's gradient or, if that has no stable fixed point, acts as a precision around zero. The
    second suits products of parameters, as in a network, where each one's gradient is proportional to itself.
    """

    is_precision: jax.Array  # 0 or 1
    precision: jax.Array


class Iterate(NamedTuple):
    """All that one update passes to the next."""

    z: jax.Array  # where g is linearised
    sites: Sites  # on the parameters
    row_sites: tuple[Sites | None, ...]  # on each output that has them
    noise: jax.Array  # what the likelihoods learn
    learned: jax.Array  # what the priors learn
    restraint: Restraint
    skew: Skew | None  # None if the model is linear


def stand_in_at(problem: Problem, iterate: Iterate) -> StandIn:
    """In the priors' site coordinates."""
    return problem.stand_in(problem.space.site_coordinates(), iterate.z, partial(_least_squares, problem, iterate))


def true_changes(problem: Problem, iterate: Iterate, stand_in: StandIn, moves: jax.Array) -> jax.Array:
    """What g itself gives in place of `moves @ A.T`."""
    moved = jax.vmap(problem.model)(problem.space.site_coordinates().params(iterate.z + moves))
    of_data, _ = _least_squares(problem, iterate, stand_in.eta, (moved - stand_in.eta).T)
    return jnp.hstack([of_data.T, moves @ stand_in.A[len(stand_in.eta) :].T])


def is_linear(problem: Problem) -> bool:
    """Whether the rows are the same wherever EP linearises."""
    fixed_rows = all(term.has_row_sites or term.is_least_squares for term in problem.data.terms)
    return problem.model.is_linear and fixed_rows and problem.space.site_coordinates().is_gaussian


def _least_squares(
    problem: Problem, iterate: Iterate, eta: jax.Array, jacobian: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The rows and residual of each output: from its sites if it has any, and otherwise from its likelihood."""
    outputs = zip(problem.data, iterate.row_sites, problem.data.split(iterate.noise), strict=True)
    parts = [
        term.least_squares(eta[at], jacobian[at], h)
        if sites is None
        else rows.least_squares(term, sites, eta[at], jacobian[at])
        for (term, at), sites, h in outputs
    ]
    return concatenate(parts)
