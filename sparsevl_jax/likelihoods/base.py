"""The base of all likelihoods. A new one defines `log_densities`, and overrides whatever it knows better."""

from typing import Any

from sparsevl_jax._core.tree import PyTree, flatten
from sparsevl_jax.likelihoods.protocols import draws, ep, filters, reports, rows


class Likelihood(
    reports.Diagnosed,
    rows.Reshaped,
    ep.SitedLikelihood,
    reports.FittedLikelihood,
    filters.Filterable,
    draws.Drawn,
    saved_as="unknown likelihood",
):
    """NaN in y always means not observed."""


def flatten_likelihoods(tree: PyTree) -> tuple[list[Any], Any]:
    return flatten(tree, lambda node: isinstance(node, Likelihood))
