"""Comparing models by their free energies."""

import html
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.status import ConvergenceWarning
from sparsevl_jax._core.tree import is_traced, record
from sparsevl_jax.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd


@record
class Comparison:
    """Each member maps a model's name to its value.

    Attributes:
        free_energy: as fitted.
        delta: the free energy less the best one.
        probability: the posterior probability of the model, from equal prior probabilities.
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
        return pd.DataFrame(columns).sort_values("free_energy", ascending=False)

    def _is_single(self) -> bool:
        return not is_traced(self) and all(np.ndim(value) == 0 for value in self.delta.values())

    def __repr__(self) -> str:
        if self._is_single():
            return self.summary().to_string(float_format="{:.3f}".format)
        return f"Comparison of {', '.join(map(str, self.delta))}, batched or traced"

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:.3f}".format) if self._is_single() else html.escape(repr(self))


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
        same &= posterior._data == first._data
        if not is_traced(same) and not same.all():
            raise ValueError(f"{name!r} and {first_name!r} were fitted to different data, so they cannot be compared")
        if not is_traced(converged := posterior.converged) and not np.all(converged):
            warnings.warn(
                f"{name!r} did not converge, so its free energy is unreliable", ConvergenceWarning, stacklevel=2
            )
    energies = jnp.stack([posterior.free_energy for posterior in posteriors.values()])
    delta = jnp.where(same, energies - energies.max(axis=0), jnp.nan)
    columns = (energies, delta, jax.nn.softmax(delta, axis=0))
    return Comparison(*(dict(zip(posteriors, column, strict=True)) for column in columns))
