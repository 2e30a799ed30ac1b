"""What a method is given (model, data, prior and start, on flat vectors), and what it returns."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._batching import unbatched_on_cpu
from sparsevl_jax._tree import record
from sparsevl_jax.approximation import Approximation
from sparsevl_jax.methods.report import Report
from sparsevl_jax.models import LinearModel, Model
from sparsevl_jax.observations import CategoricalTerm, GaussianTerm, Observations, learns_noise, scale_rows
from sparsevl_jax.parameters import Space

# A fit that can interpolate may have next to no noise, and a sparse search from there stays overfitted.
# So such a search begins with at least this share of y's variance as noise.
_LEAST_INITIAL_NOISE = 0.05


@record
class Problem:
    model: Model
    data: Observations
    space: Space

    @property
    def is_linear(self) -> bool:
        """Whether EP's rows are the same wherever it linearises."""
        curved = self.space.has("positive") or any(isinstance(term, CategoricalTerm) for term in self.data.terms)
        return isinstance(self.model, LinearModel) and not curved

    def with_reference_scales(self, w: jax.Array) -> "Problem":
        """Centre each learned scale where its weights alone would explain the spread of y near `w`."""
        if not any(block.learns_scale for block in self.space.blocks):
            return self
        unit_spread = [-jnp.log(t.variance) if isinstance(t, GaussianTerm) else 0 for t in self.data.terms]
        rows, _ = self.data.least_squares(*self.model.linearise(w), jnp.array(unit_spread, w.dtype))
        blocks = []
        for block, at in self.space:
            power = jnp.sum(rows[:, at] ** 2, axis=1)
            informative = power.sum() > 0
            variance = jnp.where(informative, jnp.sum(power > 0), 1) / jnp.where(informative, power.sum(), 1)
            blocks.append(replace(block, scale=block.scale * jnp.sqrt(variance)) if block.learns_scale else block)
        return replace(self, space=replace(self.space, blocks=tuple(blocks)))

    def highest_initial_log_precision(self) -> jax.Array:
        terms = [-jnp.log(_LEAST_INITIAL_NOISE * t.variance) if learns_noise(t) else 0 for t, _ in self.data]
        return jnp.array(terms, self.space.blocks[0].mean.dtype)

    def restrained(self, log_precision: jax.Array) -> jax.Array:
        """`log_precision`, as a start for a sparse search."""
        ceiling = jnp.where(self.space.layout.size < self.data.count, jnp.inf, self.highest_initial_log_precision())
        return jnp.minimum(log_precision, ceiling)

    def compressed(self) -> "Problem":
        """A tall linear model with Gaussian noise as an equivalent one with p + 1 rows."""
        term = self.data.only_gaussian_term()
        if term is None or not isinstance(self.model, LinearModel) or len(term.y) <= 2 * self.space.layout.size + 2:
            return self
        table = scale_rows(term.root(jnp.zeros_like(term.count)), jnp.column_stack([self.model.matrix, term.y]))
        triangle = unbatched_on_cpu(lambda rows: jnp.linalg.qr(rows, mode="r"))(table)
        data = self.data.with_rows(replace(term, y=triangle[:, -1], weight=jnp.ones_like(triangle[:, -1])))
        return replace(self, model=LinearModel(triangle[:, :-1], data.layout), data=data)


@record
class Start:
    params: jax.Array
    # Whether the sparse weights were given. If not, they are found from a fit under Gaussian priors.
    given: jax.Array


class Inference(NamedTuple):
    approximation: Approximation
    free_energy: jax.Array
    noise_precision: jax.Array  # for each output
    learned: list[tuple[jax.Array, jax.Array]]  # scale and omega of each block
    families: dict[str, dict[str, jax.Array]]
    report: Report
