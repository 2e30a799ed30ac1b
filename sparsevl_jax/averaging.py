"""Averaging over models, each weighed by its evidence."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import lanes
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import PyTree, Static, is_traced, record, static
from sparsevl_jax.evidence import compare
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.posterior.approximation import Marginals

if TYPE_CHECKING:
    import pandas as pd


@record
class ModelAverage:
    """The result of `average`. Its members have the structure that all the priors share, or else are dicts by name."""

    _columns: dict[str, jax.Array]  # flat
    _layout: Layout = static()
    _labels: tuple[str, ...] = static()

    @property
    def estimate(self) -> PyTree:
        """The mean of the models' estimates."""
        return self._layout.unflatten(self._columns["estimate"])

    @property
    def sd(self) -> PyTree:
        """It holds each model's own uncertainty, and their disagreement."""
        return self._layout.unflatten(self._columns["sd"])

    @property
    def inclusion(self) -> PyTree:
        """The probability that each parameter is in the model, and not in its spike."""
        return self._layout.unflatten(self._columns["inclusion"])

    def summary(self) -> "pd.DataFrame":
        """A table with a row for each parameter. A batch has those rows for each `lane`."""
        if is_traced(self):
            raise TypeError("summary cannot be called inside jit, vmap or grad")
        columns = {name: np.asarray(self._columns[name]) for name in ("estimate", "sd", "inclusion")}
        return lanes.table(columns, self._labels, "parameter", columns["sd"].shape[:-1])

    def __repr__(self) -> str:
        if is_traced(self):
            return f"ModelAverage({len(self._labels)} parameters, traced)"
        return self.summary().to_string(float_format="{:.4g}".format, max_rows=20)


def average(posteriors: Mapping[str, Posterior]) -> ModelAverage:
    """Average fits of the same data, each weighed by the probability that `compare` gives it.

    Parameters are matched by their names, and one that a model lacks is zero there. The weights of a `Linear` model on
    a DataFrame go by its columns. The result has `.estimate`, `.sd`, `.inclusion` and `.summary()`.

    Args:
        posteriors: a fit for each name.

    Examples:
        >>> x, y, noise = np.array([-1.0, 1.0]), [1.0, 4.0], svl.GaussianNoise(1.0)
        >>> level = {"level": svl.GaussianPrior(scale=3.0)}
        >>> flat = svl.fit(lambda p: p["level"] + 0 * x, y, level, likelihood=noise)
        >>> both = level | {"slope": svl.GaussianPrior()}
        >>> line = svl.fit(lambda p: p["level"] + p["slope"] * x, y, both, likelihood=noise)
        >>> print(f"{svl.average({'flat': flat, 'line': line}).inclusion['slope']:.2f}")
        0.72
    """
    probabilities = compare(posteriors).probability
    for name, posterior in posteriors.items():
        if not isinstance(posterior, Posterior):
            raise TypeError(f"{name!r} is a population, and average takes the results of fit; use compare")
    layout, labels = _all_parameters(posteriors)
    position = {label: k for k, label in enumerate(labels)}
    places = [np.array([position[label] for label in one._labels()], np.int32) for one in posteriors.values()]
    marginals = [one._marginals for one in posteriors.values()]
    first = next(iter(posteriors.values()))
    columns = first._compute(_mixed, (list(probabilities.values()), marginals), places, Static(len(labels)))
    return ModelAverage(columns, layout, tuple(labels))


def _all_parameters(posteriors: Mapping[str, Posterior]) -> tuple[Layout, list[str]]:
    """Those of all the models, and a label for each element."""
    first, *others = posteriors.values()
    for name, posterior in posteriors.items():
        if len(set(posterior._labels())) < posterior._layout.size:
            raise ValueError(f"{name!r} has two parameters of one name, which cannot be matched; rename its columns")
    if all(one._layout == first._layout and one._names == first._names for one in others):
        return first._layout, first._labels()

    shapes: dict[str, tuple[int, ...]] = {}
    for name, posterior in posteriors.items():
        layout = posterior._layout
        own = ((),) * layout.size if posterior._names else layout.shapes
        for leaf, shape in zip(posterior._names or layout.leaf_names(), own, strict=True):
            if shapes.setdefault(leaf, shape) != shape:
                raise ValueError(
                    f"{leaf} has shape {shape} in {name!r} and {shapes[leaf]} in another model, so its elements "
                    "cannot be matched; name them, or give it one shape and remove elements by a zero scale"
                )
    layout = Layout.of({leaf: jax.ShapeDtypeStruct(shape, float) for leaf, shape in shapes.items()})
    return layout, layout.names()


def _mixed(models: tuple[list[jax.Array], list[Marginals]], places: list[Any], size: Static) -> dict[str, jax.Array]:
    """The variance is the mean of the models' own, plus that of their estimates."""

    def spread(probability: jax.Array, own: Marginals, at: jax.Array) -> jax.Array:
        is_removed = ~own.testable & (own.prob_zero == 1)
        inclusion = jnp.where(is_removed, 0, 1 if own.inclusion is None else own.inclusion)
        members = jnp.where(probability > 0, jnp.stack([own.estimate, own.sd, inclusion]), 0)
        return jnp.zeros((3, size.value), members.dtype).at[:, at].set(members)

    weights = jnp.stack(models[0])
    weights = jnp.where(weights.sum() > 0, weights, jnp.nan)
    estimates, sds, inclusions = jnp.stack(list(map(spread, *models, places)), axis=1)
    estimate = weights @ estimates
    sd = safe_sqrt(weights @ (sds**2 + (estimates - estimate) ** 2)) + 0 * estimate
    return {"estimate": estimate, "sd": sd, "inclusion": weights @ inclusions}
