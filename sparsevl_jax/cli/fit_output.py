"""The text and the files of `sparsevl fit`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sparsevl_jax._core.files import atomic_write
from sparsevl_jax.posterior import display
from sparsevl_jax.regression import Regression

_MOST_ROWS = 25


def _table(result: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(result["coefficients"], orient="index")


def shown(columns: dict[str, Any]) -> np.ndarray:
    """The parameters that `as_text` lists. The first one is the intercept."""
    selected = 1 + np.flatnonzero(columns["selected"][1:])
    return selected[display.strongest({name: values[selected] for name, values in columns.items()}, _MOST_ROWS)]


def as_text(result: dict[str, Any]) -> str:
    table, number = _table(result).drop(columns="column_mean"), "{:.4g}".format
    selected = table[table.pop("selected")]
    kind = f"logistic, for {result['classes'][1]!r}" if result["classes"] else f"noise SD {number(result['noise_sd'])}"
    lines = [
        f"{result['target']}: {result['n_observations']:,} rows, {len(table):,} predictors; {kind}",
        f"{result['method']}: {result['status']}",
        "",
        pd.DataFrame(result["comparison"]).T.to_string(float_format="{:.3f}".format, na_rep="failed"),
    ]
    if weights := result["prior_weights"]:
        lines.append("estimates average over priors: " + "; ".join(f"{name} {w:.2f}" for name, w in weights.items()))
    rule = (
        "P(zero) <" if result["method"] == "laplace" else f"false-{'discovery' if result['fdr'] else 'positive'} rate"
    )
    lines += ["", f"{len(selected):,} predictors selected at {rule} {result['alpha']:g}"]
    if result["method"] == "ep" and not result["fdr"] and (chance := result["alpha"] * len(table)) >= 2:
        lines[-1] += f" (up to about {chance:.0f} by chance; --fdr is stricter)"
    if len(selected):
        lines.append(selected.iloc[display.strongest(selected, _MOST_ROWS)].to_string(float_format=number))
    if len(selected) > _MOST_ROWS:
        lines.append(f"these are the {_MOST_ROWS} strongest; --json and --out give all")
    lines.append(f"intercept {number(result['intercept']['estimate'])} (SD {number(result['intercept']['sd'])})")
    return "\n".join(lines)


def _as_spreadsheet_text(name: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def write(folder: Path, result: dict[str, Any], regression: Regression) -> None:
    from matplotlib.figure import Figure

    from sparsevl_jax import plots

    table = _table(result)
    regression.posterior.save(folder / "posterior.svl")
    rows = pd.concat([table.astype({"selected": object}), pd.DataFrame(result["intercept"], index=["(intercept)"])])
    with atomic_write(folder / "coefficients.csv") as path:
        rows.rename(index=_as_spreadsheet_text).to_csv(path, index_label="name", encoding="utf-8-sig")
    figure = Figure(figsize=(8, 4.5 if len(table) > 30 else 1.8 + 0.22 * len(table)), layout="constrained")
    options = {"alpha": result["alpha"], "fdr": result["fdr"]}
    ax = plots.coefficients(regression.posterior, names=[None, *table.index], ax=figure.subplots(), **options)
    ax.set_title(result["target"], loc="left", parse_math=False)
    with atomic_write(folder / "coefficients.png") as path:
        figure.savefig(path, dpi=150)
