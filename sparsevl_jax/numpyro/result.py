"""From a posterior of the leaves to one of the sites."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import memory
from sparsevl_jax._core.execution import program
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import Static, is_traced
from sparsevl_jax.likelihoods import observations
from sparsevl_jax.methods import sampled
from sparsevl_jax.models import Model, flatten_model
from sparsevl_jax.numpyro.dependence import ModelTrace
from sparsevl_jax.numpyro.forms import Integrated
from sparsevl_jax.numpyro.statement import Statement
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.posterior.approximation import Approximation, Marginals
from sparsevl_jax.posterior.draws import Draws, outputs_at
from sparsevl_jax.priors import BoundedPrior, PositivePrior, Prior, Space
from sparsevl_jax.priors.distributions.supports import Range
from sparsevl_jax.priors.random_effects import Effects

DRAWS = 4000  # that stand for a Gaussian posterior whose leaves are mapped


class _MappedSite(NamedTuple):
    leaf: int
    shape: tuple[int, ...]
    level_axis: int | None  # if it is integrated out
    keeps_tests: bool
    is_bounded: bool


def by_site(posterior: Posterior, statement: Statement, trace: ModelTrace) -> Posterior:
    posterior = _with_evidence(_of_the_data_alone(posterior, statement), statement.is_improper(trace))
    mapped = {}
    for leaf, (name, form) in enumerate(sorted(statement.forms.items())):
        if form.is_mapped:
            axis = form.axis if isinstance(form, Integrated) else None
            is_of_one_sign = isinstance(trace.sites[name].stated, PositivePrior | BoundedPrior)
            is_bounded = trace.outlines[name].is_bounded if name in trace.outlines else is_of_one_sign
            mapped[name] = _MappedSite(leaf, form.shape, axis, form.keeps_tests, is_bounded)
    if not mapped:
        return posterior

    def values(leaves: dict[str, jax.Array]) -> list[jax.Array]:
        found = statement.run(leaves)
        return [found[name].value for name in mapped]

    model = flatten_model(values, (), posterior._layout, [posterior.trace], exactly=True).model
    setting = Static((tuple(mapped.values()), posterior._method == "Laplace"))
    return replace(posterior, _approximation=_placed(posterior._approximation, model, setting))


def _of_the_data_alone(posterior: Posterior, statement: Statement) -> Posterior:
    """Without the outputs that only carry a term."""
    is_data = [name in statement.data for name in posterior._likelihoods]
    if all(is_data):
        return posterior
    diagnostics = {
        name: [own for own, counts in zip(found, is_data, strict=True) if counts] if isinstance(found, list) else found
        for name, found in posterior._diagnostics.items()
    }
    likelihoods = {name: one for name, one in posterior._likelihoods.items() if name in statement.data}
    pairs = [(statement.data[name], one) for name, one in likelihoods.items()]
    return replace(posterior, _likelihoods=likelihoods, _diagnostics=diagnostics, _data=_fingerprint(pairs))


@program
def _fingerprint(pairs: observations.Pairs) -> jax.Array:
    return observations.fingerprint(pairs) if pairs else jnp.uint32(0)


def _with_evidence(posterior: Posterior, is_improper: Any) -> Posterior:
    diagnostics = {name: found for name, found in posterior._diagnostics.items() if name != "improper"}
    if is_traced(is_improper):
        energy = jnp.where(is_improper, jnp.nan, posterior.free_energy)
        return replace(posterior, free_energy=energy, _diagnostics=diagnostics)
    return replace(
        posterior, _diagnostics=diagnostics | ({"improper": jax.device_put(np.True_)} if is_improper else {})
    )


@program
def _placed(found: Approximation | Draws, model: Model, setting: Static) -> Draws:
    """A site's value may depend on other leaves than its own, which only draws can keep without the model."""
    (mapped, is_at_mode), estimate = setting.value, found.marginals.estimate
    draws = found if isinstance(found, Draws) else _drawn(found)
    values = outputs_at(model, draws.params)
    mean, sd = sampled.moments(draws.weights, values)
    estimates = model(estimate) if is_at_mode else jnp.where(jnp.isnan(mean), model(estimate), mean)

    z, marginals, layout = draws.z, draws.marginals, draws.space.layout
    priors, shapes = list(draws.space.priors), list(layout.shapes)
    for site, own in zip(mapped, model.outputs.slices, strict=True):
        at, priors[site.leaf], shapes[site.leaf] = layout.slices[site.leaf], _identity(site, z.dtype), site.shape
        changes = {"native_mean": estimates[own], "native_sd": sd[own], "estimate": estimates[own], "sd": sd[own]}
        changes |= {} if site.keeps_tests else _without_tests(site, values[:, own])
        marginals, z = _with(marginals, at, changes), z.at[:, at].set(values[:, own])
    return Draws(Space(tuple(priors), Layout(layout.structure, tuple(shapes))), draws.weights, z, marginals)


def _drawn(found: Approximation) -> Draws:
    """The draws have no new levels of random effects."""
    size, dtype = found.space.layout.size, found.weights.dtype
    memory.require(6 * DRAWS * size * dtype.itemsize, f"holding {DRAWS:,} draws of {size:,} values", "Use fewer sites.")
    space = found.space.mapped(lambda one: one._replace(new_centres=None, new_root=None) if one.is_integrated else one)
    z = jnp.where(jnp.isnan(found.marginals.sd), jnp.nan, found.standardised_draws(jax.random.key(0), DRAWS))
    return Draws(space, jnp.full(DRAWS, 1 / DRAWS, dtype), z, found.marginals)


def _identity(site: _MappedSite, dtype: Any) -> Prior:
    zeros = jnp.zeros(np.prod(site.shape, dtype=int), dtype)
    if site.level_axis is not None:
        return Effects.of(site.shape, zeros, zeros + 1)._replace(level_axis=site.level_axis)
    return Range._of(shape=site.shape, low=None, high=None, native_mean=zeros, native_sd=zeros + 1, is_a_record=True)


def _without_tests(site: _MappedSite, values: jax.Array) -> dict[str, jax.Array]:
    """Those of the leaf are not the site's. As under a joint prior, its estimate is then held against its SD."""
    is_settled = site.is_bounded & ((values > 0).all(axis=0) | (values < 0).all(axis=0))
    unknown = jnp.where(is_settled, 0, jnp.nan).astype(values.dtype)
    return {"prob_zero": unknown, "p_value": unknown, "testable": ~is_settled}


def _with(marginals: Marginals, at: slice, changes: dict[str, jax.Array]) -> Marginals:
    held = marginals._asdict()
    return Marginals(**held | {k: held[k].at[at].set(new) for k, new in changes.items() if held[k] is not None})
