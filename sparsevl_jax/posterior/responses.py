"""Predictions: of g itself, and on the scale of the data, as means, probabilities and rates with their intervals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import PyTree, Static, flatten
from sparsevl_jax.likelihoods import reading
from sparsevl_jax.likelihoods.observations import pair_with_likelihoods
from sparsevl_jax.models import Model
from sparsevl_jax.numerics.special import safe_sqrt, weighted_mean
from sparsevl_jax.posterior import hidden
from sparsevl_jax.posterior.approximation import Approximation
from sparsevl_jax.posterior.draws import Draws, outputs_at, quantiles

_DRAWS = 4000  # where a response depends on several outputs


class Prediction(NamedTuple):
    mean: PyTree
    sd: PyTree


class Response(NamedTuple):
    mean: PyTree
    low: PyTree
    high: PyTree


def of_g(lane: tuple[Approximation, PyTree, Any], model: Model, noise: PyTree) -> Prediction:
    approximation, likelihoods, own = lane
    mean, variance = hidden.moments(approximation, likelihoods, own, model)
    (means, structure), (variances, _) = (
        flatten(model.outputs.unflatten(x), lambda node: isinstance(node, reading.Noisy)) for x in (mean, variance)
    )
    if noise != Static(False):
        places = structure.unflatten(range(len(means)))
        fitted = [one for _, one in pair_with_likelihoods(places, likelihoods)]
        given = (
            [None] * len(means) if isinstance(noise, Static) else [n for _, n in pair_with_likelihoods(places, noise)]
        )
        for k, (one, new) in enumerate(zip(fitted, given, strict=True)):
            if not isinstance(means[k], reading.Noisy):
                variances[k] += one.noise_variance(means[k].shape, new)
            elif new is None:
                means[k], variances[k] = means[k].mean, variances[k].mean + means[k].variance
            else:
                raise ValueError("g returns a distribution, which has its own noise; give noise=True")
    sds = [
        jnp.where(jnp.isnan(mean), mean, safe_sqrt(variance)) for mean, variance in zip(means, variances, strict=True)
    ]
    return Prediction(structure.unflatten(means), structure.unflatten(sds))


def of_data(lane: tuple[Approximation | Draws, PyTree, Any], model: Model, level: jax.Array) -> Response:
    (approximation, likelihoods, own), outputs = lane, model.outputs
    dtype = approximation.weights.dtype
    level, is_filtered = jnp.asarray(level, dtype), isinstance(model, hidden.Estimated)
    terms = [
        one for _, one in pair_with_likelihoods(outputs.structure.unflatten(range(len(outputs.shapes))), likelihoods)
    ]
    parts: list[Any] = []
    if is_filtered or (isinstance(approximation, Approximation) and all(one.responds_by_row for one in terms)):
        means, variances = (jax.tree.leaves(outputs.unflatten(x)) for x in hidden.moments(*lane, model))
        reach = jax.lax.erf_inv(level) * 2**0.5
        for one, mean, sd in zip(terms, means, map(safe_sqrt, variances), strict=True):
            parts.append(
                (one.mean_response(mean, sd), one.response(mean - reach * sd), one.response(mean + reach * sd))
            )
    else:
        model = model.reading(own).in_precision(dtype)
        if isinstance(approximation, Draws):
            weights, w = approximation.weights, approximation.params
        else:
            weights, w = jnp.full(_DRAWS, 1 / _DRAWS, dtype), approximation.sample(jax.random.key(0), _DRAWS)
        for one, eta in zip(terms, jax.tree.leaves(outputs.unflatten(outputs_at(model, w))), strict=True):
            values = one.response(eta).reshape(len(w), -1)
            summaries = weighted_mean(weights, values), *quantiles(values, weights, level)
            parts.append([x.reshape(eta.shape[1:]) for x in summaries])
    return Response(*map(outputs.structure.unflatten, zip(*parts, strict=True)))
