"""The distribution behind a `Posterior`, on flat vectors: a mixture of Gaussians, with EP's own marginals."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import PyTree, record, take
from sparsevl_jax.models import Model
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.numerics.linalg import cholesky
from sparsevl_jax.numerics.special import divide_or_zero, safe_sqrt
from sparsevl_jax.posterior.stand_in import FoldedStandIn
from sparsevl_jax.priors import Prior, Space
from sparsevl_jax.priors.tilted import Cavity, Table

_TABLE_BATCH = 128  # parameters
_FIXED_DRAWS = 8192
_COLUMNS_AT_ONCE = 16


def _voided(tree: PyTree, failed: jax.Array) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x) if x.dtype.kind == "f" else x, tree)


def fixed_draws(prior: Prior, at: slice, z: jax.Array, times: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """Of the parameters `at`, whose map mixes them. z has that mean, and `times` multiplies by its covariance."""
    size = at.stop - at.start
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((max(_FIXED_DRAWS // 2, size), size)))[0]
    standard = (np.vstack([half, -half]) * len(half) ** 0.5).astype(z.dtype)
    return prior.params(z[at] + standard @ cholesky(times(jnp.eye(size, len(z), at.start, z.dtype))[:, at]).T)


class Marginals(NamedTuple):
    native_mean: jax.Array
    native_sd: jax.Array
    estimate: jax.Array
    sd: jax.Array
    prob_zero: jax.Array
    testable: jax.Array  # False where the prior alone settles whether a parameter is zero
    p_value: jax.Array | None = None
    score: jax.Array | None = None  # the signed statistic behind it
    inclusion: jax.Array | None = None
    spiked: jax.Array | None = None  # which parameters have a prior with a spike
    lead: jax.Array | None = None  # where there are groups, the position of the first parameter in each one's

    def _doubt(self) -> jax.Array:
        if self.p_value is None and self.inclusion is not None and self.spiked is not None:
            doubt = jnp.where(self.spiked, 1 - self.inclusion, self.prob_zero)
        else:
            doubt = self.prob_zero if self.p_value is None else self.p_value
        if self.sd is None:
            return doubt
        # An improper or a joint prior gives no odds, and then the estimate is held against its SD.
        return jnp.where(jnp.isnan(doubt), jax.lax.erfc(jnp.abs(self.estimate) / self.sd * 0.5**0.5), doubt)

    def selected(self, alpha: jax.Array) -> jax.Array:
        return self._doubt() < alpha

    def voided(self, failed: jax.Array) -> "Marginals":
        """Where a fit `failed`, it has no uncertainty to show."""
        return _voided(self, failed)._replace(estimate=self.estimate, native_mean=self.native_mean)

    def discoveries(self, rate: jax.Array) -> jax.Array:
        """Among the parameters that could be zero or not: Benjamini and Hochberg's selection from p-values, or else
        the most whose expected share of zeros is within `rate`."""
        doubt, counted = self._doubt(), self.testable
        if self.lead is not None:  # a group counts once
            counted &= self.lead == jnp.arange(len(doubt))
        ordered = jnp.sort(jnp.where(counted, doubt, jnp.inf))
        ranks = jnp.arange(1, len(ordered) + 1)
        passes = (
            jnp.cumsum(ordered) <= rate * ranks if self.p_value is None else ordered <= rate * ranks / counted.sum()
        )
        if self.p_value is None:  # a few sure weights must not carry along one that is probably zero
            passes &= ordered < 0.5
        return doubt <= jnp.max(jnp.where(passes & self.testable.any(), ordered, 0))


class Tilted(NamedTuple):
    """One prior and its cavities, with a row for each component."""

    prior: Prior
    cavity: Cavity

    def table(self) -> Table:
        return self.prior.tilted_table(self.cavity)

    def quantiles(self, weights: jax.Array, levels: jax.Array) -> jax.Array:
        """Of the mixture, in site coordinates. The tables are large, so they are made for some parameters at a time."""

        def of_some(some: Tilted) -> jax.Array:
            table = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1), some).table()
            table = jax.tree.map(lambda leaf: leaf.reshape(len(weights), -1, *leaf.shape[1:]), table)
            return table.mixture_quantiles(weights, levels)

        size = self.cavity.root.shape[-1]
        if size <= _TABLE_BATCH:
            return of_some(self)
        index = np.minimum(np.arange(size + -size % _TABLE_BATCH), size - 1).reshape(-1, _TABLE_BATCH)
        return jax.lax.map(lambda at: of_some(take(self, (..., at))).T, index).reshape(index.size, -1)[:size].T


@record
class Approximation:
    space: Space  # under EP, of the site coordinates
    # The components, in standardised coordinates: one, or one for each prior that EP averages over.
    weights: jax.Array
    centres: jax.Array
    covariances: Any  # a `Covariance`, unless there are random effects
    tilted: tuple[Tilted | None, ...]  # for each prior whose marginals are not those of the components
    marginals: Marginals  # of the whole
    stand_in: FoldedStandIn | None = None  # where `reduce` may need it

    def _times(self, x: jax.Array) -> jax.Array:
        """The standardised covariance of the mixture times each row of `x`."""
        offsets = self.centres - self.weights @ self.centres
        total = ((x @ offsets.T) * self.weights) @ offsets

        def add(total: jax.Array, component: tuple[jax.Array, Covariance]) -> tuple[jax.Array, None]:
            return total + component[0] * component[1].times(x), None

        return jax.lax.scan(add, total, (self.weights, self.covariances))[0]

    def native_cov(self) -> jax.Array:
        def colour(z: jax.Array) -> jax.Array:
            return self.space.each(lambda prior, z: prior.colour(z), z)

        cov = colour(colour(self._times(jnp.eye(self.space.layout.size, dtype=self.weights.dtype))).T)
        factor = jnp.ones_like(cov[0])
        for (_, at), tilted in zip(self.space, self.tilted, strict=True):
            if tilted is not None and not tilted.prior.native_is_site:  # it has the correlations of its site
                factor = factor.at[at].set(divide_or_zero(self.marginals.native_sd, safe_sqrt(cov.diagonal()))[at])
        return (cov + cov.T) / 2 * jnp.outer(factor, factor)

    def predict(self, model: Model) -> tuple[jax.Array, jax.Array]:
        """The mean and variance of g, linearised at the estimate."""
        mean, jacobian = model.linearise(self.marginals.estimate)
        centre = self.weights @ self.centres
        rows = self.space.by_z(jacobian, self.space.native(centre))
        within = jax.lax.map(lambda covariance: covariance.of_rows(rows), self.covariances)
        return mean, jnp.maximum((within.T + (rows @ (self.centres - centre).T) ** 2) @ self.weights, 0)

    def interval(self, level: jax.Array, wanted: jax.Array | None = None) -> jax.Array:
        """The two bounds of every parameter, or of those at the positions `wanted`."""
        level, (mean, sd, estimate, spread, *_) = jnp.asarray(level, self.weights.dtype), self.marginals
        levels, deviates = jnp.stack([1 - level, 1 + level]) / 2, jnp.stack([-1, 1]) * jax.lax.erf_inv(level) * 2**0.5
        bounds = []
        for (prior, at), tilted in zip(self.space, self.tilted, strict=True):
            if prior.mixes:
                w = fixed_draws(prior, at, self.weights @ self.centres, self._times)
                bounds.append(jnp.quantile(w, levels, axis=0))
            elif tilted is None:
                bounds.append(prior.bounds((mean[at], sd[at]), (estimate[at], spread[at]), deviates))
            elif wanted is None:
                bounds.append(prior.params(tilted.quantiles(self.weights, levels)))
            else:
                own = jnp.clip(wanted - at.start, 0, at.stop - at.start - 1)
                quantiles = take(tilted, (..., own)).quantiles(self.weights, levels)
                bounds.append(prior.params(jnp.zeros((2, at.stop - at.start), level.dtype).at[:, own].set(quantiles)))
        return jnp.concatenate(bounds, axis=-1)[:, slice(None) if wanted is None else wanted]

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        return self.space.params(self.standardised_draws(key, count))

    def standardised_draws(self, key: jax.Array, count: int) -> jax.Array:
        choice_key, draw_key = jax.random.split(key)
        chosen = jax.random.categorical(choice_key, jnp.log(self.weights), shape=(count, 1))

        def fill(k: jax.Array, draws: jax.Array) -> jax.Array:
            centre, covariance, tilted = take((self.centres, self.covariances, self.tilted), k)
            deviation = covariance.draw(draw_key, count)
            # A Gaussian copula joins the marginals.
            levels = jax.lax.erfc(-deviation * jax.lax.rsqrt(2 * covariance.variances())) / 2
            parts = [
                centre[at] + deviation[:, at]
                if own is None
                else own.prior.tilted_draws(own.cavity, levels[:, at], jax.random.fold_in(choice_key, at.stop))
                for (_, at), own in zip(self.space, tilted, strict=True)
            ]
            return jnp.where(chosen == k, jnp.concatenate(parts, axis=1), draws)

        empty = jnp.zeros((count, self.space.layout.size), self.weights.dtype)
        return jax.lax.fori_loop(0, len(self.weights), fill, empty)

    def voided(self, failed: jax.Array) -> "Approximation":
        tilted = tuple(own and own._replace(cavity=_voided(own.cavity, failed)) for own in self.tilted)
        covariances = replace(self.covariances, root=_voided(self.covariances.root, failed))
        return replace(self, marginals=self.marginals.voided(failed), tilted=tilted, covariances=covariances)


@record
class WithEffects(Approximation):
    """Its covariances are `BorderedCovariance`s."""

    def predict(self, model: Model) -> tuple[jax.Array, jax.Array]:
        """By g's derivative along each column of the root in turn. Its whole Jacobian would grow with the levels."""
        centre, size = self.weights @ self.centres, self.space.layout.size
        mean, linear = jax.linearize(model, self.marginals.estimate)
        _, to_params = jax.linearize(self.space.params, centre)

        def squares(deviations: jax.Array) -> jax.Array:
            return jax.vmap(lambda one: linear(to_params(one)))(deviations) ** 2

        def within(covariance: Any) -> jax.Array:
            count = covariance.root.shape[1] + size
            batches = np.arange(count + -count % _COLUMNS_AT_ONCE, dtype=np.int32).reshape(-1, _COLUMNS_AT_ONCE)

            def add(total: jax.Array, columns: Any) -> tuple[jax.Array, None]:
                return total + squares(jax.vmap(covariance.column)(columns)).sum(axis=0), None

            return jax.lax.scan(add, jnp.zeros_like(mean), batches)[0]

        return mean, self.weights @ (jax.lax.map(within, self.covariances) + squares(self.centres - centre))
