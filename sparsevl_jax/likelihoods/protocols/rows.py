"""A likelihood on other rows: some of its own, more that are not observed, or one subject's."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import check_broadcasts
from sparsevl_jax._core.tree import is_traced
from sparsevl_jax.likelihoods.protocols.learning import Starting


class Reshaped(Starting):
    def restricted(self, kept: jax.Array) -> Self:
        """To the rows `kept`."""
        return self._replace(observed=self.observed & kept)

    def without_certain_rows(self, eta: jax.Array) -> Self:
        """Rows where an infinite eta, such as the log of no exposure, makes y certain tell nothing."""
        certain = jnp.isinf(eta) & (self.log_densities(eta, self.at_noise_share(1.0)) == 0)
        return self._replace(observed=self.observed & ~certain)

    def resized(self, y: np.ndarray, rows: int) -> Self | None:
        """For y with rows added that are not observed; None if that cannot be."""
        changes = {}
        for name in self.by_row:
            if np.ndim(value := getattr(self, name)) == y.ndim and len(value) > 1:
                changes[name] = (value if is_traced(value) else np.asarray(value))[
                    np.minimum(np.arange(rows), len(y) - 1)
                ]
        return self._replace(**changes)

    def trimmed(self, padded: tuple[int, ...], rows: int) -> Self:
        """Undoes `resized`, which gave y the shape `padded`."""

        def trim(value: Any) -> Any:
            is_padded = np.ndim(value) == len(padded) and len(value) == padded[0]
            return jax.device_put(np.asarray(value)[:rows]) if is_padded else value

        names = [name for name in (*self.by_row, "precision") if name in vars(self)]
        return self._replace(**{name: trim(getattr(self, name)) for name in names})

    def by_subject(self, y: Any) -> tuple[Self, dict[str, Any]]:
        """Where y's first axis is that of the subjects: what they share, and the settings that each has."""
        found = {name: value for name in self.by_row if np.ndim(value := getattr(self, name)) == y.ndim}
        for name, value in found.items():
            check_broadcasts(value, name, y.shape, "y")
        return self, {name: value[np.arange(len(y)) % len(value)] for name, value in found.items()}
