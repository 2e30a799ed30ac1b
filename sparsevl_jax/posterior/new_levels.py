"""Predictions for levels that the fit has not seen. Any index beyond a leaf's own levels, or −1, stands for one.

The posterior gets one more level in each such leaf, drawn from the population, and g is traced with that.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.execution import program
from sparsevl_jax._core.tree import Static, is_traced, take, with_stand_ins
from sparsevl_jax.effects import probing
from sparsevl_jax.effects.survey import if_it_extends
from sparsevl_jax.models.traced import TracedModel
from sparsevl_jax.numerics.bordered import BorderedCovariance
from sparsevl_jax.numerics.special import irregular
from sparsevl_jax.posterior.approximation import Approximation
from sparsevl_jax.posterior.draws import Draws
from sparsevl_jax.priors import Space

Traced = tuple[Any, dict[int, Any]]  # a model, and each lane's own arrays


def as_g_needs(posterior: Any, trace: Callable[[Any], Traced]) -> tuple[Approximation | Draws, Traced]:
    """The distribution to predict from, and what `trace(layout)` gives for its layout."""
    space = posterior._approximation.space
    traced, effects = trace(space.layout), [k for k, prior in enumerate(space.priors) if prior.is_integrated]
    if not effects or not isinstance(traced[0], TracedModel):
        return posterior._approximation, traced
    leaves = tuple(leaf for leaf in effects if _is_to_extend(posterior, trace, traced, leaf))
    if not leaves:
        return posterior._approximation, traced
    with posterior._own_precision():
        extended = posterior._compute(_extended, posterior._approximation, Static(leaves))
    return extended, trace(probing.with_one_more_level(space.layout, leaves))


def _is_to_extend(posterior: Any, trace: Callable[[Any], Traced], traced: Traced, leaf: int) -> bool:
    """If a further level changes nothing for the rows of known ones, and some row reads it or might."""
    space, found = posterior._approximation.space, {}

    def model_on(layout: Any) -> Any:
        model, found["own"] = trace(layout)
        return model

    if (extended := if_it_extends(model_on, traced[0], space.layout, leaf)) is None:
        return False
    lanes = np.shape(posterior._status)
    given = traced, (extended, found["own"]), posterior._marginals.estimate
    with posterior._own_precision(), jax.core.eval_context():
        beyond = jax.device_get(_beyond(*with_stand_ins(given), Static((space.layout, leaf, len(lanes)))))
    if beyond.reads_it.any() and not is_traced(given) and space.priors[leaf].new_centres is None:
        raise ValueError(
            f"g reads a new level of {space.layout.leaf_names()[leaf]}, whose settings differ between levels and so "
            "give it no distribution; put what differs in g, or give that level a place in the fit, without rows"
        )
    return bool(beyond.is_unchanged.all() and (beyond.reads_it.any() or is_traced(given) or lanes))


@program
def _beyond(traced: Traced, extended: Traced, estimate: jax.Array, setting: Static) -> probing.Beyond:
    """In the first lane, with the levels moved apart."""
    layout, leaf, depth = setting.value
    first = (0,) * depth
    leaves = jax.tree.leaves(layout.unflatten(estimate[first]))
    leaves[leaf] *= 1 + 0.01 * irregular(leaves[leaf].size, estimate.dtype).reshape(leaves[leaf].shape)
    models = (model.reading(take(own, first)) for model, own in (traced, extended))
    return probing.beyond_the_levels(*models, leaves, leaf)  # type: ignore[call-arg]


def _extended(found: Any, leaves: Static) -> Approximation | Draws:
    """Only what predictions need is right in the result. A level without a distribution is NaN."""
    space, dtype = found.space, found.weights.dtype
    widths = {leaf: space.priors[leaf].native_mean.size // space.layout.shapes[leaf][0] for leaf in leaves.value}

    def inserted(array: jax.Array, axis: int, new: Callable[[Any], Any]) -> jax.Array:
        parts = []
        for leaf, (prior, at) in enumerate(space):
            parts.append(jax.lax.slice_in_dim(array, at.start, at.stop, axis=axis))
            if leaf in widths:
                shape = (*array.shape[:axis], widths[leaf], *array.shape[axis + 1 :])
                parts.append(jnp.broadcast_to(jnp.nan if new(prior) is None else new(prior), shape).astype(array.dtype))
        return jnp.concatenate(parts, axis)

    layout = probing.with_one_more_level(space.layout, leaves.value)
    sizes = [at.stop - at.start for at in layout.slices]
    priors = [
        prior.of(layout.shapes[leaf], jnp.zeros(sizes[leaf], dtype), jnp.ones(sizes[leaf], dtype))
        if leaf in widths
        else prior
        for leaf, prior in enumerate(space.priors)
    ]
    estimate = inserted(
        found.marginals.estimate,
        0,
        lambda one: one.new_centres if one.new_centres is None else found.weights @ one.new_centres,
    )
    found = replace(found, space=Space(tuple(priors), layout), marginals=found.marginals._replace(estimate=estimate))
    if isinstance(found, Draws):
        return replace(found, z=inserted(found.z, 1, lambda prior: prior.new_centres))
    root, loadings, block = found.covariances.root, found.covariances.loadings, found.covariances.block
    covariances = BorderedCovariance(
        inserted(root, 1, lambda prior: prior.new_root),
        inserted(loadings, 1, lambda _: 0),
        inserted(block, 1, lambda _: 0),
    )
    return replace(found, centres=inserted(found.centres, 1, lambda prior: prior.new_centres), covariances=covariances)
