"""The integrand of a g that reads random effects, row by row."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import record
from sparsevl_jax.effects import probing
from sparsevl_jax.effects.integrand import Integrand
from sparsevl_jax.effects.plan import Plan
from sparsevl_jax.effects.survey import Structure
from sparsevl_jax.likelihoods.observations import Observations
from sparsevl_jax.models.traced import TracedModel, over_unit_vectors
from sparsevl_jax.numerics.bordered import Bordered

_LIGHT = 2**18  # elements in the arrays of a Hessian of the integral


@record
class OfRows(Integrand):
    model: TracedModel  # g
    data: Observations  # the likelihoods that the user gave, bound to y
    structure: Structure

    @property
    def plan(self) -> Plan:
        return self.structure.plan

    @property
    def placed(self) -> probing.Placed:
        return self.structure.placed(self.model)

    @property
    def derivative(self) -> Callable[..., Any]:
        """A `while_loop` in g allows no reverse mode."""
        return jax.grad if self.model.allows_reverse and self.structure.place.allows_reverse else jax.jacfwd

    @property
    def elements(self) -> int:
        """In the arrays of one integral."""
        plan, rows = self.plan, self.model.outputs.size
        passes = plan.nodes**plan.largest.width + sum(factor.width for factor in plan.factors) ** 2
        return rows * (passes + plan.size_of(plan.dense)) + plan.size * plan.border_size

    @property
    def is_light(self) -> bool:
        """Whether a fit's passes over it take less time than optimising their code would."""
        return not self.model.program.has_loops and self.elements * (1 + self.plan.size_of(self.plan.others)) <= _LIGHT

    def leaves(self, x: jax.Array, u: jax.Array) -> probing.Leaves:
        return self.plan.split(x, self.plan.others) | self.plan.by_leaf(u)

    def noise(self, x: jax.Array) -> jax.Array:
        first = self.plan.size_of(self.plan.others)
        return x[..., first : first + sum(term.learned_size for term in self.data.terms)]

    def squared_size(self, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.data.squared_size(self.eta(x, u), self.noise(x))

    def eta(self, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.placed.eta(self.leaves(x, u))

    def by_row(self, x: jax.Array, u: jax.Array) -> jax.Array:
        """The log density of each observation."""
        parts = self.data.each(lambda term, h, eta: term.log_density_by_row(eta, h), self.noise(x), self.eta(x, u))
        return jnp.concatenate(parts)

    def __call__(self, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.by_row(x, u).sum() - u @ u / 2

    def by_part(self, x: jax.Array, u: jax.Array) -> jax.Array:
        if self.part_count == 1:
            return self(x, u)[None]
        return jax.ops.segment_sum(self.by_row(x, u), self._levels[0], self.part_count) - self.sum_by_part(u**2) / 2

    @property
    def _levels(self) -> list[jax.Array]:
        return [own[: probing.row_count(self.placed)] for own in self.structure.levels]

    def precision(self, x: jax.Array, u: jax.Array) -> Bordered:
        """−∇²f in u.

        A row reads one level of each factor. So moving all levels alike gives every row's second derivatives in its
        own few values at once, and those are then added up by level. A dense leaf takes a pass for each of its values.
        """
        plan, largest = self.plan, self.plan.largest
        indexed = plan.size - plan.size_of(plan.dense)
        blocks = jnp.zeros((largest.levels, largest.width, largest.width), u.dtype)
        border = [jnp.zeros((largest.levels, largest.width, 0), u.dtype)]
        corner = jnp.zeros((0, 0), u.dtype)
        if plan.factors:
            shift = jnp.zeros(plan.value_slices[-1].stop, u.dtype)
            of_rows = -jax.jacfwd(jax.jacfwd(lambda shift: self.by_row(x, plan.shifted(u, shift))))(shift)
            own, rest = plan.value_slices[0], range(1, len(plan.factors))
            blocks = jax.ops.segment_sum(of_rows[:, own, own], self._levels[0], largest.levels)
            border += [self._between(of_rows, 0, k).reshape(largest.levels, largest.width, -1) for k in rest]
            corner = jnp.block([[self._between(of_rows, j, k) for k in rest] for j in rest]) if rest else corner
        if plan.dense:
            columns = self._dense_columns(x, u, indexed)
            border.append(columns[: largest.size].reshape(largest.levels, largest.width, plan.size - indexed))
            above = jnp.hstack([corner, columns[largest.size : indexed]])
            corner = jnp.vstack([above, columns[largest.size :].T])
        of_data = Bordered(blocks, jnp.concatenate(border, axis=2), corner, self.structure.pattern)
        return of_data.plus_diagonal(jnp.ones_like(u))

    def _between(self, of_rows: jax.Array, j: int, k: int) -> jax.Array:
        """The data's part of the precision, between two factors."""
        first, second, values = self.plan.factors[j], self.plan.factors[k], self.plan.value_slices
        sums = jnp.zeros((first.levels, first.width, second.levels, second.width), of_rows.dtype)
        sums = sums.at[self._levels[j], :, self._levels[k]].add(of_rows[:, values[j], values[k]])
        return sums.reshape(first.size, second.size)

    def _dense_columns(self, x: jax.Array, u: jax.Array, first: int) -> jax.Array:
        """The data's part of the precision, in its columns from `first` on."""
        gradient = self.derivative(lambda u: -self.by_row(x, u).sum())

        def column(direction: jax.Array) -> jax.Array:
            return jax.jvp(gradient, (u,), (jnp.pad(direction, (first, 0)),))[1]

        return over_unit_vectors(column, len(u) - first, u.dtype).T
