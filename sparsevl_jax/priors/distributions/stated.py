"""A NumPyro distribution as the user has given it, checked and traced."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import Condition, as_numbers, raise_on_failure
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import is_traced
from sparsevl_jax.likelihoods.families import parts
from sparsevl_jax.likelihoods.families.densities import log_density
from sparsevl_jax.models import flatten_model
from sparsevl_jax.numerics.densities import log_dirichlet_of_logs
from sparsevl_jax.priors.base import Prior
from sparsevl_jax.priors.distributions import densities
from sparsevl_jax.priors.distributions.supports import bound_conditions, support_of
from sparsevl_jax.priors.gaussian import GaussianPrior
from sparsevl_jax.priors.positive import PositivePrior


class Stated(Prior, saved_as="stated distribution"):
    distribution: Any
    name: str
    # Once prepared:
    support: Any = None
    program: Any  # the log density: of w in a range, and of theta on a manifold
    centre: Any  # of a joint one
    has_joint_density: bool

    static = ("shape", "distribution", "is_proper", "has_joint_density")

    def __init__(self, distribution: Any, name: str) -> None:
        kind = type(distribution).__name__
        if not all(hasattr(distribution, member) for member in ("support", "shape", "event_shape")):
            raise TypeError(f"{name} is a {kind} without a support and a shape; give one of NumPyro's distributions")
        made_of = {*parts.families(distribution)}
        if distribution.support.is_discrete or "Delta" in made_of:
            raise ValueError(
                f"{name} has the discrete prior {kind}, and parameters must be continuous; sum over its values in a "
                "LogLikelihood, or fit each value and use compare"
            )
        if made_of & {*parts.HURDLES, *parts.ZERO_INFLATED}:
            raise ValueError(f"{name} is a {kind}, with a point mass at zero; for such a prior use SpikeSlabPrior")
        if made_of & {*parts.CENSORED, "Unit"}:
            raise ValueError(f"{name} is a {kind}, which describes data and is no density of a parameter")
        self._store(shape=tuple(distribution.shape()), distribution=distribution, name=name)

    def prepared(self, dtype: Any) -> Prior:
        if self.support is not None:
            return self
        if own := _as_our_own(self.distribution):
            return own
        distribution, like = self.distribution, np.zeros(self.shape, dtype)
        support = support_of(distribution, self.name)
        raise_on_failure(bound_conditions(support, self.name))
        inner, is_flat = parts.unwrapped(distribution), parts.is_flat(distribution)
        is_joint = support.mixes or (bool(inner.event_shape) and not is_flat)

        def in_range(w: jax.Array) -> jax.Array:
            if is_flat:
                return 0 * w
            return log_density(inner, w).sum() if is_joint else log_density(inner, w)

        def on_manifold(theta: jax.Array) -> jax.Array:
            flat, theta = _spread(support, dtype), theta.ravel()
            if parts.family(inner) == "Dirichlet":  # under small concentrations, most of w is too small for floats
                return log_dirichlet_of_logs(flat.log_simplex(theta), jnp.asarray(inner.concentration, dtype)).sum()
            of_w = 0 if is_flat else log_density(inner, flat.to_params(theta).reshape(self.shape)).sum()
            return of_w + flat.log_slope(theta).sum()

        function = on_manifold if support.mixes else in_range
        traced: Any = flatten_model(function, (), Layout.of(like), [like], exactly=True).model
        return self._of(
            shape=self.shape,
            name=self.name,
            support=support,
            program=replace(traced, may_have_gaps=False),
            centre=_centre(distribution, support, like) if is_joint and not is_flat else None,
            is_proper=not parts.is_improper(distribution),
            has_joint_density=is_joint,
        )

    def draw(self, key: jax.Array, dtype: Any) -> jax.Array:
        if parts.is_improper(self.distribution):
            raise ValueError(f"{self.name} is improper, so nothing can be drawn from it; give a proper one")
        return self.distribution.sample(key).astype(dtype)

    def conditions(self) -> Iterator[Condition]:
        yield from bound_conditions(self.support, self.name)

    def start_conditions(self, value: Any, name: str) -> Iterator[Condition]:
        if self.support.mixes and np.ndim(value) < len(self.shape):
            raise ValueError(f"{name} has shape {np.shape(value)} where {self.name} needs {self.shape}")
        yield self.support.contains(value), f"{name} must lie inside the support of {self.name}"

    def flat(self, dtype: Any) -> Any:
        support = _spread(self.support, dtype)
        if self.has_joint_density:
            centre = 0 if self.centre is None else self.centre(support.native_mean)
            return densities.joint(support, self.program, centre, is_proper=self.is_proper)
        return densities.Separate.of(support, self.program, is_proper=self.is_proper)


def _spread(support: Any, dtype: Any) -> Any:
    return Prior.flat(support, dtype)


def _as_our_own(distribution: Any) -> Prior | None:
    """A normal or a log-normal distribution is a Gaussian and a map already, and needs no density beside those."""
    inner, shape = parts.unwrapped(distribution), distribution.shape()
    if parts.family(inner) == "Normal":
        return GaussianPrior(shape, mean=inner.loc, scale=inner.scale)
    if parts.family(inner) == "LogNormal":
        log_median = as_numbers(inner.loc, "loc")
        return PositivePrior(
            shape, median=(jnp if is_traced(log_median) else np).exp(log_median), log_scale=inner.scale
        )
    return None


def _centre(distribution: Any, support: Any, like: np.ndarray) -> Any:
    """A program that gives the theta of its mean, if it has one."""

    def mean_of(one: Any) -> jax.Array:
        if hasattr(one, "transforms"):
            return functools.reduce(lambda x, transform: transform(x), one.transforms, mean_of(one.base_dist))
        return jnp.broadcast_to(one.mean, one.shape())

    def centre(_: jax.Array) -> jax.Array:
        return _spread(support, like.dtype).to_native(mean_of(distribution).ravel().astype(like.dtype))

    try:
        return flatten_model(centre, (), Layout.of(like), [like], exactly=True).model
    except NotImplementedError:
        return None
