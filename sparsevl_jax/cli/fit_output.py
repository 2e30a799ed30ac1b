"""The text and the files of `sparsevl fit`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sparsevl_jax._core.files import atomic_write
from sparsevl_jax.posterior import Posterior, display
from sparsevl_jax.regression import Regression

_MOST_ROWS = 25
_REMEDIES = {
    "SpikeSlabPrior with Gibbs()": "--method gibbs",
    "StudentT()": "--robust",
    "check g, or use GaussianNoise(ar=2)": "if the rows are a time series, use GaussianNoise(ar=2) from Python",
    "so the SDs are off; check g": "so the SDs are off, unless the rows are merely sorted by the target",
}


def _table(result: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(result["coefficients"], orient="index")


def _listed(posterior: Posterior, columns: Any) -> dict[int, str]:
    """The parameters that `as_text` lists, strongest first, each with a note. The first of all is the intercept."""
    if display.goes_by_inclusion(columns):
        return display.by_inclusion(posterior, columns, _MOST_ROWS)
    return dict.fromkeys([i for i in display.ranked(columns).tolist() if i and columns["selected"][i]][:_MOST_ROWS], "")


def shown(posterior: Posterior, columns: dict[str, Any]) -> np.ndarray:
    return np.array(list(_listed(posterior, columns)), int)


def as_text(result: dict[str, Any], posterior: Posterior, summary: pd.DataFrame) -> str:
    number, labels, method = "{:.4g}".format, ["(intercept)", *result["coefficients"]], result["method"]
    spread = "scale" if result["robust"] else "SD"
    kind = (
        f"logistic, for {result['classes'][1]!r}"
        if result["classes"]
        else f"noise {spread} {number(result['noise_sd'])}"
    )
    size = f"{result['n_observations']:,} rows, {len(labels) - 1:,} predictors"
    lines = [f"{result['target']}: {size}; {kind}; R² {result['r_squared']:.3f}", f"{method}: {result['status']}", ""]
    if method != "gibbs":
        lines.append(pd.DataFrame(result["comparison"]).T.to_string(float_format="{:.3f}".format, na_rep="failed"))
        if weights := result["prior_weights"]:
            lines.append("estimates average over priors: " + "; ".join(f"{k} {w:.2f}" for k, w in weights.items()))
        lines.append("")

    notes, selected = _listed(posterior, summary), summary["selected"].to_numpy()
    table, selection = summary.set_axis(labels).iloc[list(notes)], _selection(result, selected[1:])
    if by_inclusion := display.goes_by_inclusion(summary):
        selected = summary["inclusion"].to_numpy() > 0.5
        table = table[["inclusion", "estimate", "sd", "low", "high"]]
        table = table.assign(**{"look-alikes": list(notes.values())}) if any(notes.values()) else table
    lines.append(f"{selected[1:].sum():,} predictors have inclusion above 0.5" if by_inclusion else selection)
    if len(table):
        lines.append(table.drop(columns="selected", errors="ignore").to_string(float_format=number))
    if len(table) == _MOST_ROWS:
        lines.append(f"these are the {_MOST_ROWS} strongest; --json and --out give all")
    lines.append(f"intercept {number(result['intercept']['estimate'])} (SD {number(result['intercept']['sd'])})")
    lines += [f"by a test of each: {selection}"] * by_inclusion
    if result["factors"]:
        factors = pd.DataFrame.from_dict(result["factors"], orient="index")
        lines += ["", "categorical columns, each as a whole", factors.to_string(float_format=number)]
    for line in display.advice(posterior, selected, labels):
        for remedy, option in _REMEDIES.items():
            line = line.replace(remedy, option)
        lines.append(line)
    return "\n".join(lines)


def _selection(result: dict[str, Any], selected: np.ndarray) -> str:
    by_rate = result["fdr"] or result["method"] == "ep"
    rule = f"false-{'discovery' if result['fdr'] else 'positive'} rate" if by_rate else "P(zero) <"
    text = f"{selected.sum():,} predictors selected at {rule} {result['alpha']:g}"
    if by_rate and not result["fdr"] and (chance := result["alpha"] * len(selected)) >= 2:
        text += f" (up to about {chance:.0f} by chance; --fdr is stricter)"
    return text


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
