"""The result of `recover`."""

import dataclasses
import html
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import PyTree

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_STYLE: dict[str, Any] = {"float_format": "{:.3f}".format, "na_rep": ""}
_ROWS = 12  # of one model; beyond it, each array of parameters is printed as one row


def _mean(values: np.ndarray, where: Any = True) -> np.ndarray:
    """Over the data sets; NaN if there are none."""
    counted = np.broadcast_to(where, values.shape)
    with np.errstate(invalid="ignore"):
        return np.sum(values, axis=0, where=counted, dtype=float) / counted.sum(axis=0)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Recovery:
    """The scores of a model's parameters are over the data sets that it has made, and whose fit of it has converged.

    Attributes:
        results: every data set, as xarray. `free_energy`, `converged` and `status` are by `truth`, `dataset` and
            `model`. Each model also has `NAME_true`, `NAME_estimate`, and `NAME_low` and `NAME_high` of a 95% interval;
            a sparse one adds `NAME_selected`, `NAME_tpr` and `NAME_fpr`, at 0.05.
    """

    results: "xr.Dataset"
    _layouts: dict[str, Layout]

    def _by_models(self, values: np.ndarray, columns: str) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(values, pd.Index(self._layouts, name="truth"), pd.Index(self._layouts, name=columns))

    @property
    def confusion(self) -> "pd.DataFrame":
        """For each true model, the share of its data sets that each model wins, among those where no fit failed."""
        energies, is_whole = self.results["free_energy"].to_numpy(), ~self.results["failed"].to_numpy()
        wins = energies == energies.max(axis=-1, keepdims=True)
        shares = wins / np.maximum(wins.sum(axis=-1, keepdims=True), 1)
        return self._by_models(_mean(shares.swapaxes(0, 1), is_whole.T[..., None]), "winner")

    @property
    def failed(self) -> "pd.DataFrame":
        """For each true model, how many fits of each model did not converge."""
        return self._by_models((~self.results["converged"]).sum("dataset").to_numpy(), "fitted")

    def _own(self, name: str) -> dict[str, np.ndarray]:
        own = self.results.sel(truth=name)
        kept, titles = own["converged"].sel(model=name).to_numpy(), ("true", "estimate", "low", "high", "selected")
        return {title: own[f"{name}_{title}"].to_numpy()[kept] for title in titles if f"{name}_{title}" in own}

    @cached_property
    def _scores(self) -> dict[str, dict[str, np.ndarray]]:
        return {name: _scores(**self._own(name)) for name in self._layouts}

    def _by_parameter(self, title: str) -> dict[str, PyTree]:
        return {name: layout.unflatten(self._scores[name][title]) for name, layout in self._layouts.items()}

    @property
    def correlation(self) -> dict[str, PyTree]:
        """Of each estimate with its truth; by model, in the structure of its prior."""
        return self._by_parameter("correlation")

    @property
    def bias(self) -> dict[str, PyTree]:
        """The mean of each estimate less its truth."""
        return self._by_parameter("bias")

    @property
    def coverage(self) -> dict[str, PyTree]:
        """The share of 95% intervals that hold the truth."""
        return self._by_parameter("coverage")

    def summary(self) -> "pd.DataFrame":
        """A row for each parameter of each model. Sparse weights add their true and false positive rates at 0.05."""
        import pandas as pd

        tables = {name: pd.DataFrame(own, self.results[f"{name}_parameter"].data) for name, own in self._scores.items()}
        return pd.concat(tables, names=["model", "parameter"])

    def _brief(self) -> "pd.DataFrame":
        """With the elements of an array pooled, where a model has many."""
        import pandas as pd

        whole, tables = self.summary(), {}
        for name, layout in self._layouts.items():
            tables[name], own = whole.loc[name], self._own(name)
            if layout.size > _ROWS:
                rows = {
                    f"{leaf} (all {at.stop - at.start:,})" if shape else leaf: _scores(
                        **{title: values[:, at].reshape(-1, 1) for title, values in own.items()}
                    )
                    for leaf, at, shape in zip(layout.leaf_names(), layout.slices, layout.shapes, strict=True)
                }
                tables[name] = pd.DataFrame(rows).T.map(lambda value: value[0])
        return pd.concat(tables, names=["model", "parameter"])

    def _parts(self) -> list[tuple[str, Any]]:
        failed, results = self.failed, self.results
        title = f"Recovery from {results.sizes['dataset']:,} data sets of each model: "
        count = int(failed.to_numpy().sum())
        parts: list[tuple[str, Any]] = [(title + "all fits converged", None)]
        if count:
            codes = np.unique(results["status"].to_numpy()[~results["converged"].to_numpy()])
            names = ("g was NaN" if Status(code).is_converged() else Status(code).name for code in codes)
            causes = ", ".join(dict.fromkeys(names))
            parts = [(title + f"{count:,} fits failed ({causes}), and are left out of the scores", failed)]
        if len(self._layouts) > 1:
            parts.append(("share of the data sets that each model wins", self.confusion))
        return [*parts, ("parameters, with the coverage of 95% intervals", self._brief())]

    def __repr__(self) -> str:
        lines = (title if table is None else f"{title}\n{table.to_string(**_STYLE)}" for title, table in self._parts())
        return "\n\n".join(lines)

    def _repr_html_(self) -> str:
        parts = (
            f"<p>{html.escape(title)}</p>" + ("" if table is None else table.to_html(**_STYLE))
            for title, table in self._parts()
        )
        return f"<div>{''.join(parts)}</div>"


def _scores(
    true: np.ndarray, estimate: np.ndarray, low: np.ndarray, high: np.ndarray, selected: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Of each column."""
    a, b = true - _mean(true), estimate - _mean(estimate)
    varies = (true != true[:1]).any(axis=0) & (estimate != estimate[:1]).any(axis=0)
    scores = {
        "correlation": _mean(a * b) / np.sqrt(np.where(varies, _mean(a**2) * _mean(b**2), np.nan)),
        "bias": _mean(estimate - true),
        "coverage": _mean((low <= true) & (true <= high)),
    }
    return (
        scores if selected is None else scores | {"tpr": _mean(selected, true != 0), "fpr": _mean(selected, true == 0)}
    )
