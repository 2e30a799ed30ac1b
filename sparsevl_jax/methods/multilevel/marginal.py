"""From the problem of all the parameters to that of the others, with the random effects integrated out."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax._core.layout import Layout
from sparsevl_jax.effects import term
from sparsevl_jax.effects.rows import OfRows
from sparsevl_jax.effects.survey import Structure
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.reference import with_reference_scales
from sparsevl_jax.models import flatten_model
from sparsevl_jax.priors import Space


def at_their_means(structure: Structure, w: jax.Array) -> jax.Array:
    """All the parameters, with each effect at the mean that the others give it."""
    plan = structure.plan
    others = w[plan.positions_of_others]
    leaves = plan.split(others, plan.others) | plan.by_leaf(jnp.zeros(plan.size, w.dtype))
    return plan.interleaved(others, structure.placed(None).values(leaves))


def of(whole: Problem, start: Start, structure: Structure) -> tuple[Problem, Start]:
    model: Any = whole.model
    plan, integrand = structure.plan, OfRows(model, whole.data, structure)
    others = start.params[..., plan.positions_of_others]
    priors = [whole.space.priors[leaf] for leaf in plan.others]
    if any(prior.learns_scale for prior in priors):
        priors = list(
            with_reference_scales(_without_effects(integrand, priors), jnp.atleast_2d(others)[0]).space.priors
        )

    last = term.placeholder(whole.data, at_least=0 if priors else 1)
    if len(last.native_mean):
        priors.append(last)
    noise = jnp.broadcast_to(last.native_mean, (*others.shape[:-1], *last.shape))
    params = jnp.concatenate([others, noise], axis=-1)
    allows_reverse = integrand.derivative is jax.grad
    model, data = term.Multilevel.as_only_term(jnp.atleast_2d(params)[0], allows_reverse, integrand=integrand)
    return Problem(model, data, _space_of(priors), whole.watch), replace(start, params=params)


def _space_of(priors: list[Any]) -> Space:
    return Space(tuple(priors), Layout(jax.tree.structure([0] * len(priors)), tuple(one.shape for one in priors)))


def _without_effects(integrand: OfRows, priors: list[Any]) -> Problem:
    """They stay at their means. A learned scale takes its reference from this model."""
    space, zeros = _space_of(priors), jnp.zeros(integrand.plan.size, priors[0].native_mean.dtype)

    def g(leaves: list[jax.Array]) -> jax.Array:
        return integrand.eta(jnp.concatenate([leaf.ravel() for leaf in leaves]), zeros)

    return Problem(flatten_model(g, (), space.layout, [zeros], exactly=True).model, integrand.data, space)
