"""From what g returns, be it arrays or distributions, to eta and a likelihood for each leaf of y."""

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sparsevl_jax._core.jaxprs import equations
from sparsevl_jax._core.tree import PyTree, flatten, is_distribution, is_traced
from sparsevl_jax.likelihoods import distributions, observations
from sparsevl_jax.likelihoods.base import Likelihood, flatten_likelihoods
from sparsevl_jax.likelihoods.gaussian import GaussianNoise
from sparsevl_jax.likelihoods.terms import LogLikelihood, Terms
from sparsevl_jax.likelihoods.unrolling import Trace, Unroller
from sparsevl_jax.models import Linear
from sparsevl_jax.models.dynamic import Dynamic, has_noise
from sparsevl_jax.models.flattening import Flattened


def model_and_pairs(
    trace: Trace, g: Any, given: PyTree, likelihood: PyTree, *, stated: bool = True
) -> tuple[Flattened, observations.Pairs]:
    """`given` is y. Unless `stated`, the likelihoods are those of a fit, and a distribution overrules them."""
    trace = Unroller(trace, g, given, likelihood) if isinstance(g, Dynamic) else trace
    return read_with(trace, g, given, likelihood, stated=stated)


def read_with(
    trace: Trace, g: Any, given: PyTree, likelihood: PyTree, *, stated: bool
) -> tuple[Flattened, observations.Pairs]:
    y = observations.as_data(given)
    pairs, structure = observations.pair_with_likelihoods(y, likelihood), flatten(y)[1]
    leaves = [leaf for leaf, _ in pairs]
    reads_y = any(isinstance(one, LogLikelihood) for _, one in pairs)
    if isinstance(g, Linear) and not reads_y and not any(one.link for _, one in pairs):
        flattened = trace(None, leaves)
        _check_structure(structure, flattened.model.outputs.structure)
        return flattened, pairs

    found: list[Likelihood] = []
    blanks, types = [np.zeros(leaf.shape, leaf.dtype) for leaf in leaves], observations.integer_types(given)

    def read(values: list[Any], output: PyTree, dtype: Any) -> PyTree:
        values = [v if kind is None else v.astype(kind) for v, kind in zip(values or blanks, types, strict=True)]
        etas, found[:] = zip(*_read(likelihood, output, structure.unflatten(values), dtype, stated), strict=True)
        return structure.unflatten(etas)

    # y becomes an input of the trace only if it must, and what g returns shows that.
    flattened = trace(Partial(read, blanks if reads_y else []), leaves)
    if not reads_y and any(one.is_log_density for one in found):
        flattened, reads_y = trace(Partial(read, blanks), leaves), True
    if reads_y:
        model: Any = flattened.model
        gaps = model.may_have_gaps or is_traced(leaves) or any(np.isnan(leaf).any() for leaf in leaves)
        flattened = flattened._replace(
            model=replace(model, reads_y=True, may_have_gaps=gaps).given([None] * len(leaves))
        )
    pairs = list(zip(leaves, found, strict=True))
    if isinstance(trace, Unroller) and has_noise(g):
        flattened = trace.with_system(flattened, pairs, Partial(read, [blank[:1] for blank in blanks]))
    return flattened, pairs


def _check_structure(of_y: Any, of_output: Any) -> None:
    if of_y != of_output:
        raise ValueError(f"y has structure {of_y}, but g returns {of_output}")


def _read(likelihood: PyTree, output: PyTree, y: PyTree, dtype: Any, stated: bool) -> list[tuple[Any, Likelihood]]:
    likelihoods, structure = flatten_likelihoods(likelihood)
    if not any(isinstance(one, LogLikelihood) for one in likelihoods):
        _check_structure(flatten(y)[1], flatten(output, is_distribution)[1])
    found = []
    for one, part, own in zip(likelihoods, structure.flatten_up_to(output), structure.flatten_up_to(y), strict=True):
        if isinstance(one, LogLikelihood):
            _check_no_outer_product(one.function, part, own)
            found += _terms(one.function(part, own), own)
            continue
        leaves, of_part = flatten(part, is_distribution)
        _check_structure(flatten(own)[1], of_part)
        if stated and all(map(is_distribution, leaves)) and repr(one) != repr(GaussianNoise()):
            raise ValueError(f"g returns a distribution, which is its own likelihood; leave out {type(one).__name__}")
        for leaf, values in zip(leaves, jax.tree.leaves(own), strict=True):
            found.append(
                distributions.read(leaf, values) if is_distribution(leaf) else (_linked(one, leaf, dtype), one)
            )
    return found


def _check_no_outer_product(function: Any, eta: PyTree, y: PyTree) -> None:
    """Shapes (n,) and (n, 1) broadcast to every pair of a prediction and an observation, which no one means."""
    shapes = ({leaf.shape for leaf in jax.tree.leaves(tree) if hasattr(leaf, "shape")} for tree in (eta, y))
    for of_eta, of_y in itertools.product(*shapes):
        if of_eta == of_y or [k for k in of_eta if k != 1] != [k for k in of_y if k != 1]:
            continue
        crossed = tuple(map(max, itertools.zip_longest(of_eta[::-1], of_y[::-1], fillvalue=1)))[::-1]
        if math.prod(crossed) == math.prod(of_y):
            continue
        if _makes(crossed, function, eta, y) and not _makes(crossed, function, _as_shaped(eta, of_eta, of_y), y):
            raise ValueError(
                f"y has shape {of_y} and g returns shape {of_eta}, which LogLikelihood's f broadcasts to {crossed}; "
                "give both one shape"
            )


def _as_shaped(tree: PyTree, old: tuple[int, ...], new: tuple[int, ...]) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(new) if getattr(leaf, "shape", None) == old else leaf, tree)


def _makes(shape: tuple[int, ...], function: Any, *arguments: PyTree) -> bool:
    """Whether the function makes an array of that shape. One that cannot take the arguments may."""
    try:
        traced = jax.make_jaxpr(lambda: function(*arguments))()
    except (TypeError, ValueError, IndexError):
        return True
    results = (result.aval for equation in equations(traced.jaxpr) for result in equation.outvars)
    return any(getattr(result, "shape", None) == shape for result in results)


def _linked(likelihood: Likelihood, output: Any, dtype: Any) -> Any:
    if likelihood.is_log_density or type(likelihood) is distributions.ComputedNoise:
        raise ValueError("this posterior does not hold the log density that it was fitted with; leave out g and y")
    return output if likelihood.link is None else likelihood.link(jnp.asarray(output, dtype))


def _terms(terms: PyTree, y: PyTree) -> list[tuple[Any, Likelihood]]:
    """Terms that do not have the structure of y all go with its first leaf."""
    (values, structure), (parts, of_terms) = flatten(y), flatten(terms)
    if not parts or any(map(is_distribution, flatten(terms, is_distribution)[0])):
        raise TypeError("LogLikelihood's f must return arrays of log densities, as a distribution's log_prob(y) does")
    if of_terms == structure:
        return [
            (part, Terms._of(is_aligned=jnp.shape(part) == own.shape[: jnp.ndim(part)]))
            for part, own in zip(parts, values, strict=True)
        ]
    if len(parts) == 1 and all(jnp.shape(parts[0]) == own.shape[: jnp.ndim(parts[0])] for own in values):
        known = sum(jnp.any(own == own, axis=tuple(range(jnp.ndim(parts[0]), own.ndim))) for own in values)
        whole = jnp.where(known > 0, parts[0], 0)
    else:
        whole = jnp.concatenate([jnp.ravel(part) for part in parts])
    return [(whole, Terms()), *[(jnp.zeros(1), Terms())] * (len(values) - 1)]


class Noisy(NamedTuple):
    """A distribution's moments, in the place of one output."""

    mean: Any
    variance: Any


def for_predictions(g: Any, *, noise: bool) -> Any:
    """A reader that takes each distribution's mean."""

    def read(output: PyTree, dtype: Any) -> PyTree:
        def of(leaf: Any) -> Any:
            if not is_distribution(leaf):
                return leaf
            mean = distributions.moment(leaf, "mean")
            return Noisy(mean, jnp.broadcast_to(distributions.moment(leaf, "variance"), mean.shape)) if noise else mean

        return jax.tree.map(of, output, is_leaf=is_distribution)

    return None if isinstance(g, Linear) else Partial(read)


def for_responses(g: Any, likelihoods: list[Likelihood]) -> Any:
    """A reader that gives what the fitted likelihoods' `response` takes."""

    def read(output: PyTree, dtype: Any) -> PyTree:
        leaves, structure = flatten(output, is_distribution)

        def of(one: Likelihood, leaf: Any) -> Any:
            if is_distribution(leaf):
                return distributions.for_response(leaf, one)
            return leaf if one.link is None else one.link(jnp.asarray(leaf, dtype))

        paired = likelihoods if len(likelihoods) == len(leaves) else likelihoods[:1] * len(leaves)
        return structure.unflatten(list(map(of, paired, leaves)))

    return None if isinstance(g, Linear) and not any(one.link for one in likelihoods) else Partial(read)
