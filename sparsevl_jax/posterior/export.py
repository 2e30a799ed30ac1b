"""A posterior as ArviZ's data tree."""

import warnings
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import labels
from sparsevl_jax._core.execution import by_trace
from sparsevl_jax._core.jaxprs import to_numpy
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.status import warn
from sparsevl_jax._core.tree import PyTree, concatenate, flatten
from sparsevl_jax.likelihoods import Custom, Likelihood, LogLikelihood, observations, reading
from sparsevl_jax.likelihoods.base import flatten_likelihoods
from sparsevl_jax.likelihoods.filtering import kalman
from sparsevl_jax.models import Model
from sparsevl_jax.models.steps import is_observed
from sparsevl_jax.posterior import hidden
from sparsevl_jax.simulation.data import drawn
from sparsevl_jax.simulation.outputs import Fitted

_MOST_VALUES = 5e7  # of a log likelihood that was not asked for


def to_arviz(posterior: Any, key: jax.Array, draws: int, g: Any, y: PyTree, args: Any, feedback: Any) -> Any:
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
        try:
            groups |= _replicates(posterior, jax.random.fold_in(key, 1), flat, source, g, y, args, feedback)
        except Exception as error:  # g runs again, and whatever it raises must not cost the other groups
            if feedback is not None:
                raise
            warn(f"to_arviz has no posterior predictive: {error}", UserWarning)
    elif feedback is not None:
        raise ValueError("feedback needs the model; give g, y and args too")
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


def _replicates(
    posterior: Any, key: jax.Array, draws: np.ndarray, source: Any, g: Any, y: PyTree, args: Any, feedback: Any
) -> dict[str, Any]:
    """ArviZ's groups of the data and of their replicates. A value that was not observed is in neither."""
    if is_kept := g is None:
        (g, args), y = vars(posterior)["_call"], source[1]
    stated = vars(posterior).get("_stated", posterior._likelihoods)
    if not all(map(_can_be_drawn, flatten_likelihoods(stated)[0])):
        return {}
    if is_kept and not _is_unchanged(source[0], _source(posterior, g, y, args)[0]):
        raise ValueError("g has changed since the fit; give g, y and args")
    pairs, structure = observations.pair_with_likelihoods(y := source[1], posterior._likelihoods), flatten(y)[1]
    g, args = posterior._signature.aligned(g, args)

    def of_draw(own: tuple[jax.Array, jax.Array]) -> PyTree:
        known = structure.unflatten([one.as_known().like(leaf) for leaf, one in pairs])
        fitted = Fitted(known, [leaf.shape for leaf, _ in pairs])
        return drawn(g, posterior._layout.unflatten(own[0]), own[1], args, fitted, feedback, data=y)[0]

    with posterior._own_precision():
        given = draws, jax.random.split(key, len(draws))
        replicates = by_trace(lambda given: jax.lax.map(of_draw, given, batch_size=min(len(draws), 200)), given)
    groups: dict[str, list[np.ndarray]] = {"observed_data": [], "posterior_predictive": []}
    for (leaf, one), own in zip(pairs, map(np.asarray, jax.tree.leaves(replicates)), strict=True):
        leaf, seen = np.asarray(leaf), np.asarray(one.is_observed(leaf))
        if own[0].size != leaf.size:
            raise ValueError(f"g returns a distribution that lacks the shape {leaf.shape} of y")
        own = own.reshape(4, -1, *leaf.shape)
        leaf, own = (leaf, own) if seen.all() else (leaf[seen], own[:, :, seen])
        is_whole = one.is_discrete and np.isfinite(own).all()
        for group, values in zip(groups.values(), (leaf, own), strict=True):
            group.append(values.astype(int) if is_whole else values)
    names = Layout.of(y).leaf_names("y")
    return {
        title: dict(zip(_named(names, groups["posterior_predictive"]), own, strict=True))
        for title, own in groups.items()
    }


def _can_be_drawn(likelihood: Likelihood) -> bool:
    return not isinstance(likelihood, Custom | LogLikelihood) and type(likelihood) is not Likelihood


def _is_unchanged(old: Model, new: Model) -> bool:
    """Whether both compute the same from the same arrays."""
    if getattr(old, "program", None) is not getattr(new, "program", None):
        return False
    pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
    return all(np.array_equal(to_numpy(a), to_numpy(b), equal_nan=True) for a, b in pairs)


def _source(posterior: Any, g: Any, y: PyTree, args: Any) -> Any:
    """The traced model and y, or None."""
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
