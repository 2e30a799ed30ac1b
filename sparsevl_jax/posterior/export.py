"""A posterior as ArviZ's data tree."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import labels
from sparsevl_jax._core.execution import by_trace
from sparsevl_jax._core.jaxprs import to_numpy
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.status import warn
from sparsevl_jax._core.tree import PyTree, Static, flatten
from sparsevl_jax.likelihoods import Custom, Likelihood, LogLikelihood, observations, reading
from sparsevl_jax.likelihoods.base import flatten_likelihoods
from sparsevl_jax.likelihoods.filtering import kalman
from sparsevl_jax.likelihoods.terms import with_functions_of
from sparsevl_jax.models import Model
from sparsevl_jax.models.steps import is_observed
from sparsevl_jax.posterior import noise_draws
from sparsevl_jax.simulation.data import drawn
from sparsevl_jax.simulation.outputs import Fitted

KEPT_VALUES = 2**18  # a fit of no more data remembers them, outside its pytree, for `to_arviz`
BATCH = 200  # draws at once
MOST_VALUES = 5e7  # of a log likelihood that was not asked for

Dims = tuple[tuple[str, tuple[str | None, ...]], ...]  # for some variables, the names of their first axes


def as_tree(groups: dict[str, Any], **labels: Any) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: install this package with its [arviz] extra") from error
    is_old = arviz.__version__.startswith("0.")
    return arviz.from_dict(**groups, **labels) if is_old else arviz.from_dict(groups, **labels)


def for_arviz(dims: Dims) -> dict[str, list[str]]:
    def named(name: str, axes: tuple[str | None, ...]) -> list[str]:
        return [(axis or f"{name}_dim_{k}").replace("/", "_") for k, axis in enumerate(axes)]

    return {name.replace("/", "_"): named(name, axes) for name, axes in dims}


def groups_of(
    posterior: Any, key: jax.Array, draws: int, g: Any, y: PyTree, args: Any, feedback: Any
) -> dict[str, dict[str, np.ndarray]]:
    params = posterior.sample(key, 4 * draws)
    if g is None and y is None and feedback is None and posterior._origin.other_sites:
        return _of_sites(posterior, params, jax.random.fold_in(key, 1))
    samples = list(map(_in_chains, jax.tree.leaves(params)))
    groups: dict[str, Any] = {"posterior": named_for_arviz(posterior._layout.leaf_names(), samples, _axes(posterior))}
    source = _source(posterior, g, y, args)
    if source is not None and (g is not None or 4 * draws * source[0].outputs.size <= MOST_VALUES):
        flat = np.concatenate([x.reshape(4 * draws, -1) for x in samples], axis=1)
        learned, keys = (
            Static(_is_learned(posterior, source[0])),
            jax.random.split(jax.random.fold_in(key, 2), len(flat)),
        )
        noise, terms = posterior._compute(_pointwise, posterior._likelihoods, *source, flat, keys, learned)
        groups["log_likelihood"], masks = _log_likelihood(posterior, source[1], jax.device_get(terms), draws)
        try:
            sample = _Sample(flat, noise, learned.value, jax.random.split(jax.random.fold_in(key, 1), len(flat)))
            groups |= _replicates(posterior, sample, masks, source, g, y, args, feedback)
        except Exception as error:  # g runs again, and whatever it raises must not cost the other groups
            if feedback is not None:
                raise
            warn(f"to_arviz has no posterior predictive: {error}", UserWarning)
    elif feedback is not None:
        raise ValueError("feedback needs the model; give g, y and args too")
    return groups


def _in_chains(draws: Any) -> np.ndarray:
    return np.reshape(np.asarray(draws), (4, len(draws) // 4, *draws.shape[1:]))


def _axes(posterior: Any) -> tuple[str, ...]:
    return tuple(axis for axes in for_arviz(posterior._dims).values() for axis in axes)


def _of_sites(posterior: Any, latent: dict[str, Any], key: jax.Array) -> dict[str, dict[str, np.ndarray]]:
    with posterior._own_precision():
        groups = posterior._origin.other_sites(latent, key)
    groups["posterior"] = latent | groups["posterior"]
    named = {}
    for title, own in groups.items():
        arrays = list(own.values() if title == "observed_data" else map(_in_chains, own.values()))
        named[title] = named_for_arviz(list(own), arrays, _axes(posterior))
    return named


class Source(NamedTuple):
    model: Model
    y: PyTree


class Origin(NamedTuple):
    """What a fit that was made in this process remembers of its call. No file holds it."""

    source: Source | None = None  # unless it is large; then g and args are not kept either
    g: Any = None
    args: Any = ()
    y: PyTree = None  # in the types in which it was given, which a log density's trace has
    likelihood: PyTree = None  # if it holds a `LogLikelihood`, whose function the fitted one lacks
    other_sites: Any = None  # of a NumPyro model: from draws of the latent sites and a key to groups of the others


def copy_if_mutable(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) or hasattr(leaf, "iloc") else leaf


class _Sample(NamedTuple):
    params: np.ndarray  # flat, with a row for each draw
    noise: list[Any]  # for each output, what its likelihood learns, with a row for each draw
    is_learned: tuple[bool, ...]  # of each output
    keys: jax.Array  # for the replicates


def _is_learned(posterior: Any, model: Model) -> tuple[bool, ...]:
    """For each output, whether its likelihood may have learned anything."""
    count = model.outputs.structure.num_leaves
    if getattr(model, "system", None):
        return (True,) * count
    return tuple(one is not None for one in posterior._diagnostics.get("noise_freedom", [None] * count))


def _log_likelihood(
    posterior: Any, y: PyTree, terms: list[tuple[np.ndarray, np.ndarray]], draws: int
) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    """ArviZ's group, with y's names and shapes where the terms have those; and which values of each leaf count."""
    pairs = observations.pair_with_likelihoods(y, posterior._likelihoods)
    masks = [np.asarray(one.is_observed(leaf)) for leaf, one in pairs]
    if len(terms) != len(pairs) or not all(getattr(one, "is_aligned", True) for _, one in pairs):
        return {"y": np.hstack([values[:, counts] for values, counts in terms]).reshape(4, draws, -1)}, masks
    arrays = []
    for k, ((leaf, _), (values, counts)) in enumerate(zip(pairs, terms, strict=True)):
        # A term may cover the last axes of y, as that of a multivariate normal does.
        shape = next(
            leaf.shape[:rank] for rank in range(leaf.ndim, -1, -1) if math.prod(leaf.shape[:rank]) == len(counts)
        )
        masks[k] = counts.reshape(shape) if shape == leaf.shape else masks[k]
        arrays.append(values.reshape(4, draws, *shape) if counts.all() else values[:, counts].reshape(4, draws, -1))
    return named_for_arviz(Layout.of(y).leaf_names("y"), arrays), masks


def _replicates(
    posterior: Any, sample: _Sample, masks: list[np.ndarray], source: Any, g: Any, y: PyTree, args: Any, feedback: Any
) -> dict[str, Any]:
    """ArviZ's groups of the data and of their replicates. A value that was not observed is in neither."""
    if is_kept := g is None:
        g, args, y = posterior._origin.g, posterior._origin.args, posterior._origin.y
    stated, functions = _stated_likelihood(posterior), posterior._origin.likelihood
    if not all(map(_can_be_drawn, flatten_likelihoods(stated)[0])):
        return {}
    if is_kept and not _is_unchanged(source.model, _source(posterior, g, y, args).model):
        raise ValueError("g has changed since the fit; give g, y and args")
    pairs, structure = observations.pair_with_likelihoods(y := source.y, posterior._likelihoods), flatten(y)[1]
    g, args = posterior._signature.aligned(g, args)

    def of_draw(own: tuple[jax.Array, list[jax.Array], jax.Array]) -> PyTree:
        w, noise, key = own
        as_drawn = noise_draws.as_fitted(noise_draws.unfitted(pairs, sample.is_learned, w.dtype)[0], noise)
        known = [one.as_known().like(leaf) for one, (leaf, _) in zip(as_drawn, pairs, strict=True)]
        likelihoods = structure.unflatten(known)
        likelihoods = likelihoods if functions is None else with_functions_of(functions, likelihoods)
        fitted = Fitted(likelihoods, [leaf.shape for leaf, _ in pairs])
        return drawn(g, posterior._layout.unflatten(w), key, args, fitted, feedback, data=y)[0]

    with posterior._own_precision():
        given, batch = (sample.params, sample.noise, sample.keys), min(len(sample.params), BATCH)
        replicates = by_trace(lambda given: jax.lax.map(of_draw, given, batch_size=batch), given)
    groups: dict[str, list[np.ndarray]] = {"observed_data": [], "posterior_predictive": []}
    for (leaf, one), is_known, own in zip(pairs, masks, map(np.asarray, jax.tree.leaves(replicates)), strict=True):
        leaf = np.asarray(leaf)
        if own[0].size != leaf.size:
            raise ValueError(f"g returns a distribution that lacks the shape {leaf.shape} of y")
        own = own.reshape(4, -1, *leaf.shape)
        leaf, own = (leaf, own) if is_known.all() else (leaf[is_known], own[:, :, is_known])
        is_whole = one.is_discrete and np.isfinite(own).all()
        for group, values in zip(groups.values(), (leaf, own), strict=True):
            group.append(values.astype(int) if is_whole else values)
    names = Layout.of(y).leaf_names("y")
    return {
        title: dict(zip(named_for_arviz(names, groups["posterior_predictive"]), own, strict=True))
        for title, own in groups.items()
    }


def _stated_likelihood(posterior: Any) -> PyTree:
    return posterior._likelihoods if posterior._origin.likelihood is None else posterior._origin.likelihood


def _can_be_drawn(likelihood: Likelihood) -> bool:
    if isinstance(likelihood, LogLikelihood):
        return likelihood.sampler is not None
    return not isinstance(likelihood, Custom) and type(likelihood) is not Likelihood


def _is_unchanged(old: Model, new: Model) -> bool:
    """Whether both compute the same from the same arrays."""
    if getattr(old, "program", None) is not getattr(new, "program", None):
        return False
    pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
    return all(np.array_equal(to_numpy(a), to_numpy(b), equal_nan=True) for a, b in pairs)


def _source(posterior: Any, g: Any, y: PyTree, args: Any) -> Any:
    """The traced model and y, or None."""
    if g is None and y is None:
        return posterior._origin.source
    if g is None or y is None:
        raise ValueError("the log likelihood needs both g and y")
    of_data, likelihood = labels.axes_of(y, "y"), _stated_likelihood(posterior)
    (model, *_), pairs = reading.model_and_pairs(
        lambda read, _: posterior._traced(g, args, read, of_data, posterior._layout)[0], g, y, likelihood, stated=False
    )
    for _ in observations.conditions(pairs, model.outputs):  # raises where the shapes differ
        pass
    return Source(model, observations.as_data(y))


def _pointwise(
    likelihoods: PyTree, model: Model, y: PyTree, draws: jax.Array, keys: jax.Array, is_learned: Static
) -> tuple[list[jax.Array], list[tuple[jax.Array, jax.Array]]]:
    """For each output: draws of what its likelihood learns; and its log densities by draw, with those that count."""
    flat: Any = model.given(jax.tree.leaves(y)).in_precision(draws.dtype)
    pairs = observations.pair_with_likelihoods(y, likelihoods)
    stated, start = noise_draws.unfitted(pairs, is_learned.value, draws.dtype)
    data = observations.Observations.of(stated, model.outputs, draws.shape[1], draws.dtype)

    def by_value(w: jax.Array, key: jax.Array) -> tuple[Any, ...]:
        eta = flat(w)
        noise = noise_draws.by_output(data, noise_draws.given(data, start, eta, key))
        outputs = zip(pairs, noise_draws.as_fitted(stated, noise), model.outputs.shapes, data, strict=True)
        return noise, [
            one.pointwise(jnp.asarray(leaf, w.dtype), shape, eta[at]) for (leaf, _), one, shape, (_, at) in outputs
        ]

    def by_step(w: jax.Array, key: jax.Array) -> tuple[Any, ...]:
        """A step's values are one observation, given the steps before."""
        filter = flat.filter(data, stated, w)
        h = noise_draws.given_a_filter(filter, data, start, w, key)
        counts = is_observed([one.is_observed(leaf) for leaf, one in pairs])
        return noise_draws.by_output(data, h), [(kalman.log_densities(filter, jnp.concatenate([w, h])), counts)]

    of_draw = by_step if getattr(flat, "system", None) else by_value
    noise, terms = jax.lax.map(lambda own: of_draw(*own), (draws, keys), batch_size=min(len(draws), BATCH))
    return noise, [(values, counts[0]) for values, counts in terms]


def named_for_arviz(names: list[str], arrays: list[np.ndarray], taken: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
    """ArviZ drops a variable that has the name of a dimension, and refuses a slash."""
    own = (
        f"{name.replace('/', '_')}_dim_{k}" for name, x in zip(names, arrays, strict=True) for k in range(x.ndim - 2)
    )
    dimensions, named = {"chain", "draw", *own, *taken}, {}
    for name, array in zip(names, arrays, strict=True):
        new = name.replace("/", "_")
        while new in dimensions or new in named or (new != name and new in names):
            new += "_"
        if new != name:
            warnings.warn(f"to_arviz: {name!r} is named {new!r} in ArviZ", stacklevel=4)
        named[new] = array
    return named
