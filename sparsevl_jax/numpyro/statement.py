"""A NumPyro model as the g, y and prior of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import as_numbers, check_broadcasts, finite, raise_on_failure
from sparsevl_jax._core.execution import by_trace
from sparsevl_jax._core.tree import is_traced
from sparsevl_jax.likelihoods.families.densities import log_density
from sparsevl_jax.numerics.special import irregular
from sparsevl_jax.numpyro import sites
from sparsevl_jax.numpyro.dependence import ModelTrace
from sparsevl_jax.numpyro.forms import AsStated, Form
from sparsevl_jax.numpyro.sites import Model, Site, at_step
from sparsevl_jax.priors import Prior, Space
from sparsevl_jax.priors.space import layout_of, prepared

Leaves = dict[str, Any]  # by site


@dataclass(frozen=True, eq=False)
class Statement:
    model: Model
    forms: dict[str, Form]  # of the latent sites
    data: dict[str, Any]  # of the observed sites, with NaN where they are masked
    # Of the latent sites that are masked in part: the masked rows on which nothing depends, as padding or `obs_mask`
    # leaves them. Flat, they would have no posterior, so they keep their density, which integrates to 1.
    idle: dict[str, Any]

    @classmethod
    def of(cls, model: Model, trace: ModelTrace, forms: dict[str, Form]) -> "Statement":
        found = {name: _data_of(trace, name) for name, site in trace.sites.items() if site.is_observed}
        statement = cls(model, forms, {name: y for name, y in found.items() if y is not None}, {})
        in_part = [name for name in forms if not isinstance(trace.sites[name].mask, bool)]
        for name in in_part:
            if trace.fixed(trace.sites[name].mask) is None:
                raise ValueError(f"site {name!r} is latent under a mask that depends on another; mask it by data alone")
        return replace(statement, idle=by_trace(partial(statement._idle_rows, in_part))) if in_part else statement

    def run(self, leaves: Leaves, *, until: str | None = None) -> dict[str, Site]:
        def choose(name: str, stated: Any, step: Any) -> tuple[jax.Array, Any]:
            return self.forms[name].placed(stated, at_step(leaves[name], step))

        return sites.run(self.model, choose, until=until)

    def prior(self) -> dict[str, Any]:
        def stated_at(name: str, leaves: Leaves) -> Any:
            return self.run(leaves, until=name)[name].stated

        return {name: form.leaf(partial(stated_at, name)) for name, form in self.forms.items()}

    def g(self, leaves: Leaves) -> dict[str, Any]:
        """A distribution for each observed site. Any other term of the log density is one that ignores its y."""
        found = self.run(leaves)
        terms = {name: _with_log_prob(lambda _, own=own: own) for name, own in self._terms(found).items()}
        return {name: _likelihood(found[name]) for name in self.data} | terms

    def y(self) -> dict[str, Any]:
        terms = jax.eval_shape(lambda leaves: self._terms(self.run(leaves)), self._like())
        return self.data | {name: np.zeros(term.shape) for name, term in terms.items()}

    def _like(self) -> Leaves:
        layout = layout_of(self.prior())
        return layout.structure.unflatten(
            [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in layout.shapes]
        )

    def _terms(self, found: dict[str, Site]) -> dict[str, jax.Array]:
        """Factors; sites that observe what the model has computed; and what latent sites have beyond their leaves."""
        terms = {}
        for name, site in found.items():
            if site.is_observed and name not in self.data:
                terms[name] = site.log_densities()
            elif site.is_latent and site.aside is not None:
                terms[name] = site.log_densities() - site.aside
            if name in self.idle:
                terms[name] += log_density(site.bare.mask(self.idle[name]), site.value)
        return {name: jnp.atleast_1d(term) for name, term in terms.items() if term.size}

    def _idle_rows(self, names: list[str]) -> dict[str, jax.Array]:
        """Those in which the model's density has no slope, at a point without any symmetry."""
        space = self._space()
        leaves = space.layout.unflatten(space.params(0.3 * irregular(space.layout.size, jnp.result_type(float))))
        found = self.run(leaves)

        def total(own: Leaves) -> jax.Array:
            counted = sites.run(
                self.model, sites.given({name: found[name].value for name in self.forms} | own)
            ).values()
            densities = (site.log_densities() for site in counted if not isinstance(site.stated, Prior | None))
            return sum((jnp.nansum(own) for own in densities), jnp.zeros(()))

        slopes = jax.grad(total)({name: found[name].value for name in names})
        events = {name: tuple(range(-found[name].bare.event_dim, 0)) for name in names}
        return {name: ~found[name].mask & jnp.all(slopes[name] == 0, axis=events[name]) for name in names}

    def _space(self) -> Space:
        return Space.of(prepared(self.prior(), dtype := jnp.result_type(float)), dtype)

    def is_improper(self, trace: ModelTrace) -> Any:
        """Whether some latent site is flat in part. The leaves cannot tell, since some are flat in a site's place."""
        if any(outline.is_flat for outline in trace.outlines.values()):
            return True
        return sum(~(trace.fixed(trace.sites[name].mask) | idle).all() for name, idle in self.idle.items()) > 0

    def start(self, init: Any) -> Leaves | None:
        """`init`, as values of the leaves."""
        if init is None:
            return None
        if not isinstance(init, Mapping) or not init.keys() <= self.forms.keys():
            raise ValueError(
                f"init must be a dict of values for some of the latent sites, which are {list(self.forms)}"
            )
        given = {name: as_numbers(value, "init") for name, value in init.items() if value is not None}
        for name, value in given.items():
            check_broadcasts(value, f"init[{name!r}]", self.forms[name].shape, "its site")
        if not all(isinstance(self.forms[name], AsStated) for name in given):
            given = by_trace(self._unplaced, given)
            raise_on_failure(
                (finite(own), f"init[{name!r}] must lie inside its support") for name, own in given.items()
            )
        return dict.fromkeys(self.forms) | given

    def _unplaced(self, given: Leaves) -> Leaves:
        """The other sites are where a fit would start them."""
        space = self._space()
        centres = space.layout.unflatten(space.params(jnp.zeros(space.layout.size)))

        def choose(name: str, stated: Any, step: Any) -> tuple[jax.Array, Any]:
            form = self.forms[name]
            if name not in given:
                return form.placed(stated, at_step(centres[name], step))
            value = at_step(jnp.broadcast_to(given[name], form.shape).astype(float), step)
            return value, form.unplaced(stated, value)

        found = sites.run(self.model, choose)
        return {name: found[name].aside for name in given}


def _with_log_prob(log_prob: Any) -> Any:
    return SimpleNamespace(log_prob=log_prob)


def _likelihood(site: Site) -> Any:
    return site.bare if site.scale is None else _with_log_prob(lambda y: site.scaled(log_density(site.bare, y)))


def _data_of(trace: ModelTrace, name: str) -> Any:
    """None for a factor, and where the value or its mask depends on a latent site."""
    site = trace.sites[name]
    if site.is_factor or (fixed := trace.fixed((site.value, site.mask))) is None:
        return None
    y, mask, own = as_numbers(fixed[0], f"site {name!r}").astype(float), fixed[1], tuple(site.stated.shape())
    shape = np.broadcast_shapes(y.shape, own)
    if y.size > 1 and np.prod(shape) > max(y.size, np.prod(own)):
        raise ValueError(
            f"site {name!r} observes shape {y.shape} under a distribution of shape {own}, which broadcast to {shape}; "
            "give both one shape"
        )
    xp: Any = jnp if is_traced((y, mask)) else np
    return xp.where(xp.reshape(mask, np.shape(mask) + (1,) * site.bare.event_dim), xp.broadcast_to(y, shape), np.nan)
