"""How far a linearisation of g is believed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.methods.summaries import blocks_of
from sparsevl_jax.numerics.blocks import Stack, invert, times
from sparsevl_jax.numerics.covariance import Covariance

_NEGLIGIBLE = -40.0  # the log probability of a spike that needs no second look


def _tolerated(promised: jax.Array) -> jax.Array:
    """The misfit up to which a linearisation counts as right. With no allowance, its small errors keep a run moving."""
    return 1.2 * promised + 2


class Linearisation(NamedTuple):
    """The whole linear model, as one prior's groups see it."""

    z: jax.Array
    A: jax.Array
    residual: jax.Array
    covariance: Covariance
    changes: Callable[[jax.Array], jax.Array] | None  # what a nonlinear g gives in place of `moves @ A.T`
    at: slice  # where that prior's parameters lie in z

    def blocks(self, stack: Stack) -> jax.Array:
        return blocks_of(self.covariance, self.at)(stack)

    def against_zero(self, stack: Stack, log_spike: jax.Array) -> jax.Array:
        """The log evidence against each group's spike that the linearisation misses.

        Linearised, a product a · b survives b = 0 if a doubles, so a group that is surely needed can seem dispensable.
        g is tried with the group at zero, both with the others making up for it and without. If neither
        comes near the misfit that was promised, the excess counts against the spike. Without this a network loses
        inputs that it needs, or never settles.
        """
        assert self.changes
        # g may be slow or undefined far from the fit, so it is not asked about groups that are settled.
        own = jnp.where(log_spike > _NEGLIGIBLE, stack.gather(self.z[self.at]), 0)
        # No more groups than rows can be needed, and that keeps the moves within the size of A.
        tried = jax.lax.top_k(jnp.sum(own**2, axis=1), min(len(own), len(self.A)))[1]
        positions = stack.positions + self.at.start

        def placed(values: jax.Array) -> jax.Array:
            empty = jnp.zeros((len(tried), len(self.z)), self.z.dtype)
            return empty.at[np.arange(len(tried))[:, None], jnp.asarray(positions)[tried]].add(values[tried])

        precision, _ = invert(self.blocks(stack))
        compensated = -self.covariance.times(placed(times(precision, own)))
        promised = jnp.maximum(self._misfit(compensated @ self.A.T), self.residual @ self.residual)
        moves = jnp.vstack([compensated, -placed(own)])
        # Where g is undefined it refutes nothing, and must stay out of the derivatives.
        defined = jnp.isfinite(self._misfit(self.changes(jax.lax.stop_gradient(moves))))
        found = self._misfit(self.changes(jnp.where(defined[:, None], moves, 0))).reshape(2, -1).min(axis=0)
        tolerated = _tolerated(promised)
        return jnp.zeros_like(log_spike).at[tried, 0].set(jnp.maximum(found - tolerated, 0) / 2)

    def _misfit(self, changes: jax.Array) -> jax.Array:
        return jnp.sum((self.residual - changes) ** 2, axis=1)
