"""What a NumPyro model adds to a posterior's ArviZ tree: its other sites, and its plates as dimensions."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.execution import by_trace, is_tracing
from sparsevl_jax._core.status import warn
from sparsevl_jax._core.tree import is_traced
from sparsevl_jax.likelihoods.families import draws
from sparsevl_jax.likelihoods.families.densities import log_density
from sparsevl_jax.models.dynamic import is_discrete
from sparsevl_jax.numpyro import sites
from sparsevl_jax.numpyro.dependence import ModelTrace
from sparsevl_jax.numpyro.sites import Model, Site
from sparsevl_jax.numpyro.statement import Statement
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.posterior.export import BATCH, MOST_VALUES, Origin, copy_if_mutable

Groups = dict[str, dict[str, np.ndarray]]


def remembering(posterior: Posterior, statement: Statement, trace: ModelTrace) -> Posterior:
    has_gaps = {name for name, y in statement.data.items() if is_traced(y) or np.isnan(y).any()}
    named = ((name, _dimensions(site)) for name, site in trace.sites.items() if name not in has_gaps)
    posterior = replace(posterior, _dims=tuple((name, dimensions) for name, dimensions in named if dimensions))
    if is_tracing():
        return posterior
    bound: Any = statement.model
    args, kwargs = jax.tree.map(copy_if_mutable, (bound.args, bound.keywords))
    whole = {name for name in statement.data if is_discrete(trace.sites[name].bare)}
    more = partial(_other_sites, partial(bound.func, *args, **kwargs), statement.data, whole)
    return replace(posterior, _origin=Origin(other_sites=more))


def _dimensions(site: Site) -> tuple[str | None, ...]:
    """Up to its last plate. A deterministic site does not say how many axes lie behind those."""
    shape = np.shape(site.value) if hasattr(site.value, "shape") else ()
    for behind in range(len(shape)) if site.stated is None else [getattr(site.stated, "event_dim", 0)]:
        plates = {len(shape) - behind + plate.dim: plate for plate in site.plates}
        if plates and all(axis >= 0 and shape[axis] == plate.size for axis, plate in plates.items()):
            return tuple(plates[axis].name if axis in plates else None for axis in range(max(plates) + 1))
    return ()


def _other_sites(
    model: Model, data: dict[str, Any], whole: set[str], latent: dict[str, jax.Array], key: jax.Array
) -> Groups:
    """For draws of the latent sites along a first axis. A value that was not observed is in no group."""

    def for_each_draw(function: Any) -> dict[str, np.ndarray]:
        def of_draw(own: tuple[dict[str, jax.Array], jax.Array]) -> Any:
            values, key = own
            return function(sites.run(model, sites.given(values)), key)

        given = latent, jax.random.split(key, count)
        return jax.device_get(by_trace(lambda own: jax.lax.map(of_draw, own, batch_size=min(count, BATCH)), given))

    def as_data(name: str, by_draw: np.ndarray) -> np.ndarray:
        known = _known(by_draw, data[name])
        return known.astype(int) if name in whole and np.isfinite(known).all() else known

    count = len(next(iter(latent.values())))
    groups = {"posterior": for_each_draw(_deterministic)}
    if count * sum(map(np.size, data.values())) > MOST_VALUES:
        return groups
    if terms := for_each_draw(partial(_log_likelihoods, data)):
        groups["log_likelihood"] = {name: _known(own, data.get(name)) for name, own in terms.items()}
    if not data:
        return groups
    groups["observed_data"] = {name: as_data(name, y[None])[0] for name, y in data.items()}
    try:
        replicates = for_each_draw(partial(_replicates, data))
    except ValueError as error:
        warn(f"to_arviz has no posterior predictive: {error}", UserWarning)
        return groups
    return groups | {"posterior_predictive": {name: as_data(name, own) for name, own in replicates.items()}}


def _deterministic(found: dict[str, Site], _: jax.Array) -> dict[str, jax.Array]:
    return {name: jnp.asarray(site.value) for name, site in found.items() if site.stated is None}


def _log_likelihoods(data: dict[str, Any], found: dict[str, Site], _: jax.Array) -> dict[str, jax.Array]:
    """Of each event, as NumPyro has them: without any scale."""

    def of(name: str, site: Site) -> jax.Array:
        if site.is_factor:
            return site.stated.log_prob(site.value)
        by_row = log_density(site.bare, y := jnp.asarray(data.get(name, site.value)))
        counts = site.mask & jnp.all(y == y, axis=tuple(range(by_row.ndim, y.ndim)))
        return jnp.sum(by_row, axis=tuple(range(y.ndim - site.stated.event_dim, by_row.ndim)), where=counts)

    return {name: of(name, site) for name, site in found.items() if site.is_observed}


def _replicates(data: dict[str, Any], found: dict[str, Site], key: jax.Array) -> dict[str, jax.Array]:
    """Each site, and each step of a scan, given the real values of those before it."""

    def of(name: str, key: jax.Array) -> jax.Array:
        bare, shape = found[name].bare, data[name].shape
        return draws.draw(bare.expand(shape[: len(shape) - bare.event_dim]), key, jnp.result_type(float))

    return {name: of(name, own) for name, own in zip(data, jax.random.split(key, len(data)), strict=True)}


def _known(by_draw: np.ndarray, y: np.ndarray | None) -> np.ndarray:
    if y is None:
        return by_draw
    is_known = np.any(y == y, axis=tuple(range(by_draw.ndim - 1, y.ndim)))
    return by_draw if is_known.all() else by_draw[:, is_known]
