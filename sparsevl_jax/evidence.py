"""Comparing models by their free energies."""

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.execution import program
from sparsevl_jax._core.status import warn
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
        """A table with a row for each model, the best first."""
        import pandas as pd

        if not self._is_single():
            raise ValueError("summary takes a comparison of single fits, outside jit")
        columns = {title: {name: float(x) for name, x in column.items()} for title, column in vars(self).items()}
        return pd.DataFrame(columns).sort_values("delta", ascending=False)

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
    """Compare fits of the same data.

    Fits of different data are refused; inside a trace they give NaN.
    """
    if not isinstance(posteriors, Mapping) or not all(isinstance(p, Posterior) for p in posteriors.values()):
        raise TypeError('posteriors must be a dict such as {"sparse": fit(...), "gaussian": fit(...)}')
    if not posteriors:
        raise ValueError("posteriors is empty")
    first_name, first = next(iter(posteriors.items()))
    same: Any = np.True_
    for name, posterior in posteriors.items():
        if np.shape(posterior._data) != np.shape(first._data):
            raise ValueError(f"{name!r} and {first_name!r} are batches of different shapes")
        same &= _on_host(posterior._data) == _on_host(first._data)
        if not is_traced(same) and not same.all():
            raise ValueError(f"{name!r} and {first_name!r} were fitted to different data, so they cannot be compared")
        if posterior._method == "Gibbs":
            raise ValueError(f"{name!r} was fitted by Gibbs, which gives no free energy; compare fits by EP()")
        if not is_traced(converged := posterior.converged) and not np.asarray(converged).all():
            warn(f"{name!r} did not converge, so its free energy is unreliable and it takes no part")
    members = [(posterior.free_energy, posterior.converged) for posterior in posteriors.values()]
    return Comparison(*(dict(zip(posteriors, column, strict=True)) for column in _weigh(members, same)))


@program
def _weigh(members: list[tuple[jax.Array, jax.Array]], same: jax.Array) -> list[list[jax.Array]]:
    energies, converged = stack(members)
    best = jnp.max(energies, axis=0, where=converged, initial=-jnp.inf)
    delta = jnp.where(same & converged, energies - best, jnp.nan)
    probability = jax.nn.softmax(jnp.where(converged | ~same, delta, -jnp.inf), axis=0)
    return [list(column) for column in (energies, delta, probability)]
