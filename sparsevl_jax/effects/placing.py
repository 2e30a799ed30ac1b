"""From the standard values u of all random effects to their own, b. One leaf's settings may read another's values."""

import graphlib
from typing import Any

import jax

from sparsevl_jax._core.jaxprs import depends
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import PyTree
from sparsevl_jax.priors import RandomEffects, flatten_priors


def leaves_of(prior: PyTree) -> dict[int, RandomEffects]:
    """By their place among all the leaves."""
    return {k: one for k, one in enumerate(flatten_priors(prior)[0]) if isinstance(one, RandomEffects)}


def placed(prior: PyTree, params: PyTree) -> list[jax.Array]:
    """The leaves of `params`, with b where that has u."""
    effects, structure = leaves_of(prior), flatten_priors(prior)[1]
    leaves = structure.flatten_up_to(params)
    for k in _in_order(effects, structure, leaves):
        leaves[k] = effects[k].values(structure.unflatten(leaves), leaves[k])
    return leaves


def _in_order(effects: dict[int, RandomEffects], structure: Any, leaves: list[jax.Array]) -> list[int]:
    """Each after those that it reads."""

    def read_by(k: int) -> list[int]:
        traced = jax.make_jaxpr(lambda *own: effects[k].settings_at(structure.unflatten(own), own[k].dtype))(*leaves)
        return [other for other in effects if any(depends(traced.jaxpr, [other]))]

    try:
        return list(graphlib.TopologicalSorter({k: read_by(k) for k in effects}).static_order())
    except graphlib.CycleError as error:
        names = Layout(structure, ((),) * len(leaves)).leaf_names("prior")
        circle = ", which reads ".join(names[k] for k in error.args[1])
        raise ValueError(f"random effects cannot depend on their own values, as here: {circle}") from None
