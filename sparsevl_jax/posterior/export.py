"""A posterior as ArviZ's data tree."""

import warnings
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import labels
from sparsevl_jax._core.tree import PyTree, concatenate
from sparsevl_jax.likelihoods import observations, reading
from sparsevl_jax.likelihoods.filtering import kalman
from sparsevl_jax.models import Model
from sparsevl_jax.models.steps import is_observed
from sparsevl_jax.posterior import hidden

_MOST_VALUES = 5e7  # of a log likelihood that was not asked for


def to_arviz(posterior: Any, key: jax.Array, draws: int, g: Any, y: PyTree, args: Any) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: install this package with its [arviz] extra") from error
    samples = [
        np.reshape(np.asarray(x), (4, draws, *x.shape[1:])) for x in jax.tree.leaves(posterior.sample(key, 4 * draws))
    ]
    groups: dict[str, Any] = {"posterior": _named(posterior._layout.leaf_names(), samples)}
    source = _source(posterior, g, y, args)
    if source is not None and (g is not None or 4 * draws * source[0].outputs.size <= _MOST_VALUES):
        flat = np.concatenate([x.reshape(4 * draws, -1) for x in samples], axis=1)
        values, observed = posterior._compute(_pointwise, posterior._likelihoods, *source, flat)
        values = np.asarray(values)[:, np.asarray(observed)]
        groups["log_likelihood"] = {"y": values.reshape(4, draws, -1)}
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


def _source(posterior: Any, g: Any, y: PyTree, args: Any) -> tuple[Model, PyTree] | None:
    if g is None and y is None:
        return vars(posterior).get("_source")
    if g is None or y is None:
        raise ValueError("the log likelihood needs both g and y")
    of_data, likelihood = labels.axes_of(y, "y"), vars(posterior).get("_stated", posterior._likelihoods)
    (model, *_), pairs = reading.model_and_pairs(
        lambda read, _: posterior._traced(g, args, read, of_data)[0], g, y, likelihood, stated=False
    )
    for _ in observations.conditions(pairs, model.outputs):  # raises where the shapes differ
        pass
    return model, observations.as_data(y)


def _pointwise(likelihoods: PyTree, model: Model, y: PyTree, draws: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each draw and each observation, of all outputs in turn; and which observations count."""
    flat = model.given(jax.tree.leaves(y)).in_precision(draws.dtype)
    pairs = observations.pair_with_likelihoods(y, likelihoods)

    if getattr(flat, "system", None):  # a step's values are one observation, given the steps before
        filter = hidden.filter_of(cast(Any, flat), [(leaf, one.as_known()) for leaf, one in pairs], draws[0])
        values = jax.lax.map(partial(kalman.log_densities, filter), draws, batch_size=min(len(draws), 200))
        return values, is_observed([one.is_observed(leaf) for leaf, one in pairs])

    def of_draw(w: jax.Array) -> tuple[jax.Array, jax.Array]:
        eta, outputs = flat(w), zip(pairs, model.outputs.shapes, model.outputs.slices, strict=True)
        parts = [one.pointwise(jnp.asarray(leaf, w.dtype), shape, eta[at]) for (leaf, one), shape, at in outputs]
        return concatenate(parts)

    values, observed = jax.lax.map(of_draw, draws, batch_size=min(len(draws), 200))
    return values, observed[0]


def _named(names: list[str], arrays: list[np.ndarray]) -> dict[str, np.ndarray]:
    """ArviZ drops a variable that has the name of a dimension, and refuses a slash."""
    own = (
        f"{name.replace('/', '_')}_dim_{k}" for name, x in zip(names, arrays, strict=True) for k in range(x.ndim - 2)
    )
    dimensions, named = {"chain", "draw", *own}, {}
    for name, array in zip(names, arrays, strict=True):
        new = name.replace("/", "_")
        while new in dimensions or new in named or (new != name and new in names):
            new += "_"
        if new != name:
            warnings.warn(f"to_arviz: {name!r} is named {new!r} in ArviZ", stacklevel=4)
        named[new] = array
    return named
