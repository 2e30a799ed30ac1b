"""A log density that is computed along with g, from its output and y."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp

from sparsevl_jax._core.checks import Condition
from sparsevl_jax._core.tree import PyTree
from sparsevl_jax.likelihoods.base import Likelihood, flatten_likelihoods
from sparsevl_jax.likelihoods.protocols.definition import Pair


class LogLikelihood(Likelihood, saved_as="log likelihood"):
    """Any log likelihood that is a sum of independent terms. A saved posterior does not hold the function.

    Args:
        f: `f(eta, y)` gives the terms, in any shape, where eta is whatever g returns. If they have the shape of y, or
            of its first axes, those whose y is NaN are left out. Otherwise f must allow for NaN itself.
        sample: `sample(key, eta)` draws y, so that the model can be simulated. Under a `Dynamic` model it draws one
            step's y from that step's eta.

    Examples:
        >>> model, prior = svl.Linear(np.ones((4, 1))), svl.GaussianPrior(1, scale=10.0)
        >>> likelihood = svl.LogLikelihood(lambda eta, y: -jnp.cosh(y - eta))
        >>> post = svl.fit(model, [1.0, 2.0, 2.0, 3.0], prior, likelihood=likelihood)
        >>> print(f"{post.estimate[0]:.1f}")
        2.0
    """

    function: Any
    sampler: Any = None

    static = ("function", "sampler")

    def __init__(
        self, f: Callable[[PyTree, PyTree], PyTree], sample: Callable[[jax.Array, PyTree], PyTree] | None = None
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of eta and y, not a {type(f).__name__}")
        if sample is not None and not callable(sample):
            raise TypeError(f"sample must be a function of a key and eta, not a {type(sample).__name__}")
        self._store(function=f, **({} if sample is None else {"sampler": sample}))


def with_functions_of(stated: PyTree, fitted: PyTree) -> PyTree:
    """`fitted`, but with each `LogLikelihood` as it was `stated`, over all the leaves of y that it spans."""
    likelihoods, structure = flatten_likelihoods(stated)
    pairs = zip(likelihoods, structure.flatten_up_to(fitted), strict=True)
    return structure.unflatten([one if isinstance(one, LogLikelihood) else part for one, part in pairs])


class Terms(Likelihood, saved_as="terms"):
    """eta holds the log densities. Their curvature is all the model's, and `methods.densities` supplies it."""

    is_aligned: bool = False  # each term is that of one row of y
    values_are: str = "real"  # or "whole" numbers, or "bounds" of intervals, which may be infinite
    values: Any  # once bound: how many of y were observed

    static = ("is_aligned",)
    is_log_density = is_users = True
    has_row_sites = knows_typical_eta = responds_by_row = False

    def data_conditions(self, y: Any) -> Iterator[Condition]:
        if self.values_are != "bounds":
            yield from super().data_conditions(y)

    def output_conditions(self, y: Any, shape: tuple[int, ...]) -> Iterator[Condition]:
        yield from ()

    def bound(self, y: jax.Array, shape: tuple[int, ...], interpolating: Any) -> Self:
        is_known = self.is_observed(y)
        observed = is_known.any(axis=tuple(range(len(shape), y.ndim))) if self.is_aligned else jnp.ones(shape, bool)
        return self._replace(
            y=jnp.zeros(observed.size, y.dtype), observed=observed.ravel(), values=is_known.sum(dtype=y.dtype)
        )

    @property
    def count(self) -> jax.Array:
        return self.values

    @property
    def row_copies(self) -> Any:
        return self.values / jnp.maximum(self.observed.sum(), 1)

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return eta

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> Pair:
        """Zero, but NaN where the model is not finite."""
        return jnp.where(self.observed[:, None], 0 * jacobian, 0), 0 * self.where_observed(eta)

    def diagnosed(self, eta: jax.Array, h: jax.Array, shape: tuple[int, ...]) -> dict[str, jax.Array]:
        return {}

    def noise_variance(self, shape: tuple[int, ...], new: Any) -> jax.Array:
        raise ValueError(
            "noise=True needs a g that returns a distribution, since this fit has no noise level of its own"
        )
