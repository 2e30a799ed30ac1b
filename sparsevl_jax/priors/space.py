"""A pytree of priors as one flat vector."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.layout import Layout, consecutive
from sparsevl_jax._core.tree import PyTree, concatenate, flatten, is_distribution, record, static
from sparsevl_jax.numerics.matrices import Scaled, scale_columns
from sparsevl_jax.priors.base import Prior
from sparsevl_jax.priors.distributions import Stated


def flatten_priors(prior: PyTree) -> tuple[list[Prior], Any]:
    priors, structure = flatten(prior, lambda node: isinstance(node, Prior) or is_distribution(node))
    if any(map(is_distribution, priors)):
        names = Layout(structure, ((),) * len(priors)).leaf_names("prior")
        priors = [Stated(one, name) if is_distribution(one) else one for one, name in zip(priors, names, strict=True)]
    if not priors or not all(isinstance(p, Prior) for p in priors):
        hint = ""
        if any(hasattr(p, "shape") and not isinstance(p, Prior) for p in priors):
            hint = (
                "; for a network, take weights, rest = eqx.partition(net, eqx.is_inexact_array), give "
                "jax.tree.map(lambda w: GaussianPrior(w.shape), weights), and call eqx.combine(params, rest) in g"
            )
        raise TypeError(
            "prior must be a prior such as SparsePrior(10), a NumPyro distribution, or a pytree of them, "
            f"not {type(prior).__name__}{hint}"
        )
    return priors, structure


def prepared(prior: PyTree, dtype: Any) -> PyTree:
    priors, structure = flatten_priors(prior)
    return structure.unflatten([one.prepared(dtype) for one in priors])


def layout_of(prior: PyTree) -> Layout:
    priors, structure = flatten_priors(prior)
    return Layout(structure, tuple(p.shape for p in priors))


@record
class Space:
    """All the flat priors of a model. Its maps act on the last axis of flat arrays."""

    priors: tuple[Prior, ...]
    layout: Layout = static()

    @classmethod
    def of(cls, prior: PyTree, dtype: Any) -> "Space":
        return cls(tuple(p.flat(dtype) for p in flatten_priors(prior)[0]), layout_of(prior))

    def __iter__(self) -> Iterator[tuple[Prior, slice]]:
        return zip(self.priors, self.layout.slices, strict=True)

    def each(self, function: Callable[..., Any], *flat: jax.Array) -> Any:
        """`function(prior, *its parts of flat)` for every prior, joined."""
        parts = [function(prior, *(x[..., at] for x in flat)) for prior, at in self]
        return concatenate(parts, axis=-1)

    def where(self, holds: Callable[[Prior], bool]) -> np.ndarray:
        return np.concatenate([np.full(at.stop - at.start, holds(prior)) for prior, at in self])

    def mapped(self, function: Callable[..., Prior], *others: Any) -> "Space":
        return replace(self, priors=tuple(map(function, self.priors, *others)))

    @property
    def sparse(self) -> np.ndarray:
        """Which parameters stick at zero."""
        return self.where(lambda prior: prior.sticks_at_zero)

    @property
    def effects(self) -> np.ndarray:
        """Which parameters are random effects."""
        return self.where(lambda prior: prior.is_integrated)

    @property
    def is_sparse(self) -> bool:
        return any(prior.sticks_at_zero for prior in self.priors)

    @property
    def is_gaussian(self) -> bool:
        return all(prior.is_gaussian for prior in self.priors)

    @property
    def native_sd(self) -> jax.Array:
        return self.each(lambda prior: prior.native_sd)

    def native(self, z: jax.Array) -> jax.Array:
        return self.each(lambda prior, z: prior.native_mean + prior.colour(z), z)

    def to_params(self, theta: jax.Array) -> jax.Array:
        return self.each(lambda prior, theta: prior.to_params(theta), theta)

    def params(self, z: jax.Array) -> jax.Array:
        return self.to_params(self.native(z))

    def standardise(self, w: jax.Array) -> jax.Array:
        return self.each(lambda prior, w: prior.standardise(w), w)

    def pull_back(self, by_theta: jax.Array) -> jax.Array:
        return self._along_rows(lambda rows: self.each(lambda prior, part: prior.pull_back(part), rows), by_theta)

    def slope(self, theta: jax.Array) -> jax.Array:
        """dw / dtheta, element by element."""
        return self.each(lambda prior, theta: prior.slope(theta), theta)

    def by_z(self, by_w: jax.Array, theta: jax.Array, slope: jax.Array | None = None) -> jax.Array:
        """Derivatives by w at `theta`, as derivatives by z."""
        slope = self.slope(theta) if slope is None else slope

        def chained(rows: jax.Array) -> jax.Array:
            return self.each(lambda prior, *parts: prior.pull_back(prior.chain(*parts)), rows, theta, slope)

        return self._along_rows(chained, by_w)

    @property
    def is_elementwise(self) -> bool:
        """Whether each parameter has a prior of its own."""
        return not any(p.grouping or p.mixes or p.is_joint or p.correlation_root is not None for p in self.priors)

    def _along_rows(self, linear: Callable[[jax.Array], jax.Array], rows: Any) -> Any:
        if self.is_elementwise:
            return scale_columns(rows, linear(jnp.ones(self.layout.size, rows.dtype)))
        return linear(rows.take(jnp.arange(self.layout.size), axis=1) if isinstance(rows, Scaled) else rows)

    @property
    def is_standard(self) -> bool:
        return all(prior.is_standard for prior in self.priors)

    @property
    def is_joint(self) -> bool:
        return any(prior.is_joint for prior in self.priors)

    def log_density(self, z: jax.Array) -> jax.Array:
        if self.is_standard:
            return -z @ z / 2
        return jnp.sum(jnp.stack([prior.log_density(z[at]) for prior, at in self]))

    def gradient(self, z: jax.Array) -> jax.Array:
        return -z if self.is_standard else self.each(lambda prior, z: prior.gradient(z), z)

    def with_joint_rows(self, A: jax.Array, residual: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Below these, the rows that stand in for the curvature of joint densities. They have no residual."""
        for prior, at in self:
            if prior.is_joint:
                rows = jnp.pad(prior.rows(z[at]), ((0, 0), (at.start, len(z) - at.stop)))
                A, residual = jnp.vstack([A, rows]), jnp.pad(residual, (0, len(rows)))
        return A, residual

    @property
    def is_grouped(self) -> bool:
        return any(prior.grouping for prior in self.priors)

    def total(self, x: jax.Array) -> jax.Array:
        """The sum over each parameter's group."""
        if not self.is_grouped:
            return x
        return self.each(lambda prior, x: prior.grouping.total(x) if prior.grouping else x, x)

    @property
    def leads(self) -> np.ndarray:
        """The position of the first parameter in each one's group."""
        parts = [at.start + (p.grouping.lead if p.grouping else np.arange(at.stop - at.start)) for p, at in self]
        return np.concatenate(parts).astype(np.int32)

    def is_testable(self) -> jax.Array:
        return self.each(lambda prior: prior.is_testable())

    def relaxed(self, where: Any = True) -> "Space":
        return self.mapped(lambda prior: prior.relaxed(where))

    def site_coordinates(self) -> "Space":
        return self.mapped(lambda prior: prior.site_coordinates())

    @property
    def learned_size(self) -> int:
        return sum(prior.learned_size for prior in self.priors)

    def split(self, learned: jax.Array) -> list[jax.Array]:
        """Each prior's part of all the hyperparameters."""
        return [learned[at] for at in consecutive(prior.learned_size for prior in self.priors)]
