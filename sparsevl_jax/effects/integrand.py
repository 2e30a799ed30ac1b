"""The joint density of y and the standard values u, f(x, u) = ln p(y | x, u) − ½ uᵀu, and its derivatives in u.

x holds the other parameters, and then what the likelihoods learn.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.effects.plan import Plan
from sparsevl_jax.numerics.bordered import Bordered


class Integrand:
    """What the search for a mode and the integral ask of f. Each kind is a `record`."""

    @property
    def plan(self) -> Plan:
        raise NotImplementedError

    def by_part(self, x: jax.Array, u: jax.Array) -> jax.Array:
        """With one factor, f is a sum of independent parts, one for each level. Otherwise it is one part."""
        raise NotImplementedError

    def precision(self, x: jax.Array, u: jax.Array) -> Bordered:
        """−∇²f in u."""
        raise NotImplementedError

    def squared_size(self, x: jax.Array, u: jax.Array) -> jax.Array:
        """Of g, in SDs of the noise."""
        raise NotImplementedError

    @property
    def elements(self) -> int:
        """In the arrays of one integral."""
        raise NotImplementedError

    @property
    def derivative(self) -> Callable[..., Any]:
        return jax.grad

    def __call__(self, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.by_part(x, u).sum()

    def gradient(self, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.derivative(partial(self, x))(u)

    def gradient_and_precision(self, x: jax.Array, u: jax.Array) -> tuple[jax.Array, Bordered]:
        return self.gradient(x, u), self.precision(x, u)

    def beyond_laplace(self, x: jax.Array, u: jax.Array) -> Any:
        """What is known of the integral's log beyond Laplace's approximation at the mode u."""
        return 0

    @property
    def part_count(self) -> int:
        return 1 if self.plan.border_size else self.plan.largest.levels

    def sum_by_part(self, like_u: jax.Array) -> jax.Array:
        return like_u.reshape(self.part_count, -1).sum(axis=1)

    def repeat_by_part(self, by_part: jax.Array) -> jax.Array:
        return jnp.repeat(by_part, self.plan.size // self.part_count, axis=-1)
