"""Where EP sets out: its first sites and, for a model that is not linear, where it first linearises."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import select, take
from sparsevl_jax.methods.ep import rows, straightening
from sparsevl_jax.methods.ep.iterate import Iterate, Skew, is_linear
from sparsevl_jax.methods.ep.rows import Restraint, Sites
from sparsevl_jax.methods.ep.update import priors_at
from sparsevl_jax.methods.laplace import inference as laplace
from sparsevl_jax.methods.laplace.equations import with_prior_at
from sparsevl_jax.methods.options import EP, Laplace
from sparsevl_jax.methods.problem import LEAST_INITIAL_NOISE, Problem, Start

_FIRST_FLOOR = 0.1  # of the sites' precisions; without one, fits on correlated columns fail
_ZERO_SITE_VARIANCE = 0.01  # of the prior's, for a weight that Laplace has at zero; more lets the mean leave that mode


class EPStart(NamedTuple):
    iterate: Iterate
    rival: jax.Array | None  # as in `Start`
    iterations_spent: jax.Array  # by an earlier run
    # Limits that a second attempt sets. Each is None where none would.
    longest_step: jax.Array | None = None
    learning_lag: jax.Array | None = None

    @property
    def is_first(self) -> jax.Array:
        """Of a fit's runs."""
        return self.iterations_spent == 0


def from_mode(method: EP, problem: Problem, starts: Start) -> tuple[Problem, Start]:
    """EP's steps do not climb any objective, so a model that is not linear is first fitted roughly by Laplace.

    That fit also chooses the coordinates in which EP will linearise.
    """
    if problem.model.is_linear and problem.data.knows_typical_eta and not problem.space.is_joint:
        return problem, starts if starts.params.ndim == 1 else take(starts, 0)
    integral, space = problem.data.integral, problem.space.mapped(lambda prior: prior.for_start())
    if integral:  # a sparse search would take most of the time of a large network, and change nothing
        space = space.relaxed()
    rough, starts = jax.lax.stop_gradient((replace(problem, space=space).for_start(), starts))
    roughly = Laplace("gauss-newton", 100 if rough.space.is_sparse else 500, 1e-2, search=method.search)
    posterior = laplace.as_a_start(roughly, rough, starts)
    rough, mode = with_prior_at(rough, posterior.point), posterior.point.z

    if not problem.model.is_linear and any(prior.straightens for prior in problem.space.priors):
        exponents = jnp.zeros_like(mode) if integral else straightening.exponents(rough, posterior)  # it has no g
        problem = replace(problem, space=straightening.straightened(problem.space, exponents))
    if integral:
        terms = (integral.marginal(problem.space.site_coordinates()),)
        problem = replace(problem, data=replace(problem.data, terms=terms))
    return problem, Start(rough.space.params(mode), jnp.array(True))


def first(problem: Problem, start: Start) -> EPStart:
    z = problem.space.site_coordinates().standardise(start.params)
    learned, eta = jnp.zeros(problem.space.learned_size, z.dtype), problem.model(start.params)
    noise = _first_noise(problem, eta)
    row_sites = problem.data.each(
        lambda term, h, eta: rows.local_sites(term, h, eta) if term.has_row_sites else None, noise, eta
    )
    restraint = Restraint(floor=jnp.asarray(_FIRST_FLOOR, z.dtype), pace=jnp.ones((), z.dtype))
    skew = None if is_linear(problem) else Skew(jnp.zeros((), z.dtype), jnp.zeros_like(z))
    iterate = Iterate(z, _first_sites(problem, z, learned), tuple(row_sites), noise, learned, restraint, skew)
    if start.neighbour is not None:
        iterate = select(start.neighbour.exists, start.neighbour.start._replace(restraint=restraint), iterate)
    return EPStart(iterate, start.rival, jnp.int32(0))


def _first_noise(problem: Problem, eta: jax.Array) -> jax.Array:
    if problem.model.is_linear and problem.space.is_sparse:
        # From low noise the iteration finds a very sparse solution if there is one, and backs off if not.
        return problem.data.at_noise_share(LEAST_INITIAL_NOISE)
    return problem.restrained(problem.data.first_guess(eta))


def _first_sites(problem: Problem, z: jax.Array, learned: jax.Array) -> Sites:
    """With each prior's mean and variance; but for a nonlinear model, such that the mean stays near Laplace's mode."""
    space = problem.space
    mean, variance = priors_at(problem, learned).each(lambda prior: prior.typical_site())
    if not problem.model.is_linear:
        variance = jnp.where(space.sparse, z**2 + _ZERO_SITE_VARIANCE * variance, variance)
        mean = jnp.where(space.sparse, 0, mean)
        if not space.is_standard:
            variance += space.where(lambda prior: not prior.is_standard) * (z - mean) ** 2
    return Sites(1 / variance, mean / variance)
