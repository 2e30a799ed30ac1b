"""The distribution behind a `Posterior`, on flat vectors: a mixture of Gaussians, with EP's own marginals."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from sparsevl_jax._tree import record
from sparsevl_jax.covariance import Covariance
from sparsevl_jax.marginals import Tilted, mixture_quantiles
from sparsevl_jax.parameters import Block, Space


@record
class Approximation:
    space: Space
    # The components, in standardised coordinates: one, or one for each prior that EP averages over.
    weights: jax.Array
    centres: jax.Array
    covariances: Covariance
    tilted: Tilted | None
    # The marginals of the whole.
    native_mean: jax.Array
    native_sd: jax.Array
    estimate: jax.Array
    sd: jax.Array
    prob_zero: jax.Array
    p_value: jax.Array | None

    def _times(self, x: jax.Array) -> jax.Array:
        """The standardised covariance of the mixture times each row of `x`."""
        offsets = self.centres - self.weights @ self.centres
        total = ((x @ offsets.T) * self.weights) @ offsets
        for k, weight in enumerate(self.weights):
            total += weight * jax.tree.map(itemgetter(k), self.covariances).times(x)
        return total

    @jax.jit
    def native_cov(self) -> jax.Array:
        standardised = self._times(jnp.eye(self.space.layout.size, dtype=self.sd.dtype))
        native = self.space.each(Block.colour, self.space.each(Block.colour, standardised).T)
        return (native + native.T) / 2

    def propagate(self, jacobian: jax.Array) -> jax.Array:
        """The variance of each output of a function with this Jacobian in the parameters."""
        rows = self.space.pull_back(jacobian * self.space.slope(self.native_mean))
        return jnp.maximum(jnp.sum(rows * self._times(rows), axis=1), 0)

    @jax.jit
    def interval(self, level: jax.Array) -> jax.Array:
        levels = jnp.stack([1 - level, 1 + level]).astype(self.sd.dtype) / 2
        bounds = self.space.each(Block.to_params, self.native_mean + ndtri(levels)[:, None] * self.native_sd)
        if self.tilted is None:
            return bounds
        sparse = np.flatnonzero(self.space.is_kind("sparse"))
        quantiles = mixture_quantiles(jax.tree.map(lambda leaf: leaf[:, sparse], self.tilted), self.weights, levels)
        return bounds.at[:, sparse].set(quantiles * self.space.each(lambda block: block.sd)[sparse])

    @jax.jit
    def discoveries(self, rate: jax.Array) -> jax.Array:
        """Benjamini and Hochberg's selection among the parameters that could be zero or not."""
        assert self.p_value is not None
        testable = self.space.is_testable()
        ordered = jnp.sort(jnp.where(testable, self.p_value, jnp.inf))
        passes = ordered <= rate * jnp.arange(1, len(ordered) + 1) / testable.sum()
        return self.p_value <= jnp.max(jnp.where(passes & testable.any(), ordered, 0))

    @jax.jit(static_argnums=2)
    def sample(self, key: jax.Array, count: int) -> jax.Array:
        choice_key, draw_key = jax.random.split(key)
        chosen = jax.random.categorical(choice_key, jnp.log(self.weights), shape=(count, 1))

        def fill(k: jax.Array, draws: jax.Array) -> jax.Array:
            centre, covariance, tilted = jax.tree.map(itemgetter(k), (self.centres, self.covariances, self.tilted))
            deviation = covariance.draw(draw_key, count)
            z = centre + deviation
            if tilted is not None:  # a Gaussian copula joins the marginals
                on_marginal = tilted.table().from_normal(deviation * jax.lax.rsqrt(covariance.variances()))
                z = jnp.where(self.space.is_kind("sparse"), on_marginal, z)
            return jnp.where(chosen == k, z, draws)

        empty = jnp.zeros((count, self.space.layout.size), self.sd.dtype)
        return self.space.params(jax.lax.fori_loop(0, len(self.weights), fill, empty))
