"""Comparing models by their free energies."""

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import lanes
from sparsevl_jax._core.execution import program
from sparsevl_jax._core.status import Status, warn
from sparsevl_jax._core.tree import is_traced, record, stack
from sparsevl_jax.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd


@record
class Comparison:
    """Each member maps a model's name to its value.

    Attributes:
        free_energy: as fitted.
        delta: the free energy less the best one; NaN for a fit that did not converge.
        probability: the posterior probability of the model, from equal prior probabilities; 0 for such a fit.
    """

    free_energy: dict[str, jax.Array]
    delta: dict[str, jax.Array]
    probability: dict[str, jax.Array]

    def summary(self) -> "pd.DataFrame":
        """A table with a row for each model, the best first. A batch has those rows for each `lane`."""
        if is_traced(self):
            raise ValueError("summary cannot be called inside jit, vmap or grad")
        return lanes.ranked_table(vars(self), "delta")

    def _is_single(self) -> bool:
        return not is_traced(self) and all(np.ndim(value) == 0 for value in self.delta.values())

    def __repr__(self) -> str:
        if self._is_single():
            return self.summary().to_string(float_format="{:.3f}".format)
        return f"Comparison of {', '.join(map(str, self.delta))}, batched or traced"

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:.3f}".format) if self._is_single() else html.escape(repr(self))


def _on_host(array: Any) -> Any:
    return array if is_traced(array) else np.asarray(array)


def compare(posteriors: Mapping[str, Posterior]) -> Comparison:
    """Compare fits of the same data by their evidence.

    Fits of different data are refused; in a trace they give NaN. The result has `.free_energy`, `.delta` (less the
    best) and `.probability` by name, and `.summary()`.

    Args:
        posteriors: a fit, or the result of `fit_group`, for each name.

    Examples:
        >>> model, noise = svl.Linear(np.eye(2)), svl.GaussianNoise(1.0)
        >>> priors = {"wide": svl.GaussianPrior(2, scale=3.0), "narrow": svl.GaussianPrior(2, scale=1.0)}
        >>> result = svl.compare({name: svl.fit(model, [4, 0], one, likelihood=noise) for name, one in priors.items()})
        >>> print(f"{result.probability['wide']:.2f}")
        0.83
    """
    if not isinstance(posteriors, Mapping) or not all(map(is_fit, posteriors.values())):
        raise TypeError('posteriors must be a dict such as {"sparse": fit(...), "gaussian": fit(...)}')
    if not posteriors:
        raise ValueError("posteriors is empty")
    same = of_same_data(posteriors)
    for name, posterior in posteriors.items():
        if not is_traced(converged := posterior.converged) and not np.asarray(converged).all():
            warn(f"{name!r} did not converge, so its free energy is unreliable and it takes no part")
    members = [(posterior.free_energy, posterior.converged) for posterior in posteriors.values()]
    return Comparison(*(dict(zip(posteriors, column, strict=True)) for column in _weigh(members, same)))


def is_fit(value: Any) -> bool:
    """The result of `fit` or of `fit_group`."""
    return all(hasattr(value, name) for name in ("_data", "_method", "free_energy"))


def of_same_data(posteriors: Mapping[str, Any]) -> Any:
    """In each lane. Raises where that is known to be false, or a fit has no free energy."""
    first_name, first = next(iter(posteriors.items()))
    same: Any = np.True_
    for name, posterior in posteriors.items():
        if np.shape(posterior._data) != np.shape(first._data):
            raise ValueError(f"{name!r} and {first_name!r} are batches of different shapes")
        same &= _on_host(posterior._data) == _on_host(first._data)
        if not is_traced(same) and not same.all():
            raise ValueError(f"{name!r} and {first_name!r} were fitted to different data, so they cannot be compared")
        energy, status = _on_host(posterior.free_energy), _on_host(posterior._status)
        if not is_traced((energy, status)) and np.any(np.isnan(energy) & Status.is_converged(status)):
            raise ValueError(f"{name!r} was fitted by a sampler that gave no free energy for it; compare fits by EP()")
        if "improper" in getattr(posterior, "_diagnostics", ()):
            raise ValueError(f"{name!r} has an improper prior, so its evidence has no meaning; give it a proper one")
    return same


@program
def _weigh(members: list[tuple[jax.Array, jax.Array]], same: jax.Array) -> list[list[jax.Array]]:
    energies, converged = stack(members)
    best = jnp.max(energies, axis=0, where=converged, initial=-jnp.inf)
    delta = jnp.where(same & converged, energies - best, jnp.nan)
    probability = jax.nn.softmax(jnp.where(converged | ~same, delta, -jnp.inf), axis=0)
    return [list(column) for column in (energies, delta, probability)]
