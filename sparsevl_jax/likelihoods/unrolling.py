"""A `Dynamic` model as a traced g that reads y. With state noise, it also holds the pieces of its filter."""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sparsevl_jax._core.tree import PyTree, flatten, record, static
from sparsevl_jax.likelihoods import observations
from sparsevl_jax.likelihoods.filtering.kalman import Filter
from sparsevl_jax.likelihoods.filtering.sensors import Sensors
from sparsevl_jax.likelihoods.filtering.system import Blueprint, System
from sparsevl_jax.likelihoods.observations import Observations
from sparsevl_jax.models.dynamic import Dynamic, Run, uses_y
from sparsevl_jax.models.flattening import Flattened, Reader
from sparsevl_jax.models.steps import is_observed, rows_of
from sparsevl_jax.models.traced import TracedModel

Trace = Callable[[Reader, list[Any]], Flattened]  # of g, followed by a reader of its output, for the leaves of y


@record
class Unrolled(TracedModel):
    """Its last constants are the leaves of y, whether each value of those is observed, and the inputs.

    Called, it runs without the noise of its state.
    """

    first: int = static(default=0)  # where they begin
    is_integer: tuple[bool, ...] = static(default=())  # each leaf of y, as it was given
    needs_y: bool = static(default=True)  # to predict
    system: System | None = None

    def places(self, y: list[Any]) -> dict[int, Any]:
        return dict(enumerate([*y, *(leaf if leaf is None else leaf == leaf for leaf in y)], self.first))

    def given(self, y: list[Any], gap: Any = None) -> TracedModel:
        return super().given(y, gap).reading(self.places(y))

    def _parts(self) -> tuple[list[Any], ...]:
        own, count = self.constants[self.first :], len(self.is_integer)
        return own[:count], own[count : 2 * count], own[2 * count :]

    @property
    def y(self) -> list[Any]:
        return self._parts()[0]

    def history(self) -> dict[str, Any] | None:
        """What a posterior keeps in order to predict: y, and a hash of the inputs that went with it."""
        y, observed, inputs = self._parts()
        if not self.needs_y:
            return None
        hashed, counts = jnp.uint32(0), is_observed(observed)[:, None]
        for leaf in inputs:
            values = jnp.nan_to_num(jnp.reshape(leaf, (len(leaf), -1)).astype(jnp.float32))
            hashed += observations.hashed(values, np.arange(len(leaf), dtype=np.uint32)[:, None], counts)
        y = [leaf.astype(jnp.int32) if whole else leaf for leaf, whole in zip(y, self.is_integer, strict=True)]
        return {"y": jax.lax.stop_gradient(y), "inputs": hashed}

    def filter(self, data: Observations, pairs: observations.Pairs, w: jax.Array) -> Filter:
        assert self.system
        y, observed, inputs = (list(map(jnp.asarray, part)) for part in self._parts())
        rows, settings = (
            rows_of(inputs, y, observed),
            [(x, getattr(one, name)) for x, one in pairs for name in one.by_row],
        )
        with_state, varies = self.system.varies(w, jax.tree.map(lambda leaf: leaf[0], rows))
        varies |= any(np.ndim(value) == x.ndim and len(value) > 1 for x, value in settings)
        return Filter(self.system, Sensors(data.terms, len(y[0])), rows, not varies, not with_state)


class Unroller:
    """Traces as `trace` does, for a g that is `Dynamic`."""

    def __init__(self, trace: Trace, g: Dynamic, given: PyTree, likelihood: PyTree) -> None:
        """`given` is y, or only has its shapes and types; it is None if the inputs alone set the number of steps."""
        self.trace, self.g, y = trace, g, observations.as_data(given)
        leaves, self.structure = flatten(y)
        self.blanks = [np.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        self.is_integer = tuple(kind is not None for kind in observations.integer_types(given))
        pairs = observations.pair_with_likelihoods(y, likelihood) if leaves else []
        self.whole = [own or one.is_discrete for own, (_, one) in zip(self.is_integer, pairs, strict=True)]
        self.blueprint: Blueprint

    def __call__(self, read: Reader, data: list[Any]) -> Flattened:
        """Without a reader, the output is the state."""

        def after(read: Any, y: list[Any], observed: list[Any], call: tuple[Any, ...], dtype: Any) -> PyTree:
            params, *inputs = call
            if len(inputs) > 1:
                raise TypeError("a Dynamic model takes one argument; put its inputs in a dict, as in args=({...},)")
            y, observed = map(self.structure.unflatten, (y, observed))
            run = Run.of(self.g, params, inputs[0] if inputs else None, y, observed, self.whole)
            self.blueprint = Blueprint.of(run)
            return run.states() if read is None else read(run.outputs(run.states()), dtype)

        observed = [np.ones(blank.shape, bool) for blank in self.blanks]
        flattened = self.trace(Partial(after, read, self.blanks, observed), data)
        model: Any = flattened.model
        unrolled = Unrolled(
            **{field.name: getattr(model, field.name) for field in dataclasses.fields(model)},
            first=model.program.own + len(jax.tree.leaves(read)),
            is_integer=self.is_integer,
            needs_y=uses_y(self.g) or self.blueprint.row.u is None,
        )
        return flattened._replace(model=unrolled.given([None] * len(observed)))

    def with_system(self, flattened: Flattened, pairs: observations.Pairs, read_step: Reader) -> Flattened:
        if not all(one.can_be_filtered for _, one in pairs):
            raise ValueError(
                "state noise takes GaussianNoise without ar or correlation, Bernoulli, Binomial or Poisson, or a "
                "Normal, LogNormal, Bernoulli or Poisson that observe returns; use one of those"
            )
        model: Any = flattened.model
        return flattened._replace(model=replace(model, system=System.of(self.blueprint, flattened.dtype, read_step)))
