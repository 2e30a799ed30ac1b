"""`sparsevl fit`: read a table, fit it, and describe the result."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
import pandas as pd

from sparsevl_jax.cli import fit_output
from sparsevl_jax.cli.tables import Design, read_design
from sparsevl_jax.methods.options import BY_NAME
from sparsevl_jax.regression import Regression, regress


def run(
    table: Path, target: str, method: str, alpha: float, fdr: bool, as_json: bool, out: Path | None, **reading: Any
) -> bool:
    """Whether the fit converged."""
    model = {name: reading.pop(name) for name in ("groups", "nonnegative", "robust")}
    if fdr and method == "laplace":
        raise click.UsageError("--fdr needs --method ep or gibbs")
    if (model["groups"] or model["nonnegative"]) and method == "gibbs":
        raise click.UsageError("--groups and --nonnegative need --method ep or laplace")
    if model["groups"] and model["nonnegative"]:
        raise click.UsageError("give --groups or --nonnegative, not both")
    design = read_design(table, target, **reading)
    if model["robust"] and design.classes:
        raise click.UsageError(f"--robust needs a target with more than two values, which {design.target!r} has not")
    labels = np.unique(design.sources, return_inverse=True)[1]
    grouped = labels if model["groups"] and labels.max() + 1 < len(labels) else None
    if model["groups"] and grouped is None:
        click.echo("note: --groups changes nothing, since no column has more than two categories", err=True)
    for note in design.notes:
        click.echo(f"note: {note}", err=True)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
    with jax.enable_x64(True):
        regression, energies = _fit_both(design, method, **model | {"groups": grouped})
        shown = None if as_json or out else partial(fit_output.shown, regression.posterior)
        table = pd.DataFrame(regression.posterior._columns(alpha=alpha, fdr=fdr, shown=shown))
        result = {"method": method, "alpha": alpha, "fdr": fdr} | _describe(design, regression, energies, table)
        result |= model | {"factors": _factors(design, regression, labels, alpha, model["robust"])}
        click.echo(
            json.dumps(_without_nan(result), indent=2)
            if as_json
            else fit_output.as_text(result, regression.posterior, table)
        )
        if out is not None:
            fit_output.write(out, result, regression)
    return bool(regression.posterior.converged)


def _fit_both(design: Design, method: str, **model: Any) -> tuple[Regression, dict[str, float]]:
    """The fit, and the free energy of the sparse and of the Gaussian prior; NaN for one that failed."""

    def fit(**prior: Any) -> Regression:
        table: dict[str, Any] = {"binary": design.classes is not None, "columns": design.names}
        return regress(design.X, design.y, method=BY_NAME[method], scale="learn", **table, **model, **prior)

    if method == "gibbs":
        return fit(), {"sparse": np.nan, "gaussian": np.nan}
    if method == "laplace":
        fits = {"sparse": fit(), "gaussian": fit(rho=0.0, omega=1.0)}
        energies = {
            name: one.posterior.free_energy if one.posterior.converged else np.nan for name, one in fits.items()
        }
        return fits["sparse"], {name: float(value) for name, value in energies.items()}
    regression = fit(omega="learn")
    report = regression.posterior.hyperparameters
    kept = {name: float(value) for name, value in report["free_energies"].items() if report["converged"][name]}
    gaussian = kept.pop("gaussian", np.nan)
    sparse = np.logaddexp.reduce(list(kept.values())) - np.log(len(kept)) if kept else np.nan
    return regression, {"sparse": float(sparse), "gaussian": gaussian}


def _describe(
    design: Design, regression: Regression, energies: dict[str, float], table: pd.DataFrame
) -> dict[str, Any]:
    posterior = regression.posterior
    table = table.iloc[1:].set_axis(design.names)
    table = table.assign(column_mean=regression.centre)
    sets = posterior.credible_sets() if "inclusion" in table else []
    difference, learned = energies["sparse"] - energies["gaussian"], posterior.hyperparameters
    probability = (1 + np.tanh(difference / 2)) / 2
    return {
        "target": design.target,
        "classes": design.classes,
        "n_observations": len(design.y),
        "converged": bool(posterior.converged),
        "status": posterior.status.message,
        "free_energy": float(posterior.free_energy),
        "comparison": {
            "sparse": {"free_energy": energies["sparse"], "probability": probability},
            "gaussian": {"free_energy": energies["gaussian"], "probability": 1 - probability},
        },
        "prior_weights": {name: float(weight) for name, weight in learned.get("weights", {}).items()},
        "noise_sd": None if design.classes else float(posterior.noise_precision**-0.5),
        "intercept": {"estimate": regression.intercept, "sd": float(regression.predict_sd(0 * design.X[:1])[0])},
        "coefficients": table.to_dict("index"),
        "notes": design.notes,
        "r_squared": float(posterior.diagnostics["r_squared"]),
        "credible_sets": [[design.names[i - 1] for i in members] for members in sets],
    }


def _factors(
    design: Design, regression: Regression, labels: np.ndarray, alpha: float, robust: bool
) -> dict[str, dict[str, Any]]:
    """A verdict on each column with more than two categories."""
    _, first, counts = np.unique(labels, return_index=True, return_counts=True)
    if counts.max() == 1:
        return {}
    tests = regression.joint_tests(labels, None if design.classes or robust else len(design.y))
    doubt = next((tests[name] for name in ("p_value", "prob_zero") if name in tests), None)
    doubt = 1 - tests["inclusion"] if doubt is None else doubt
    return {
        design.sources[i]: {"levels": int(count) + 1}
        | {name: float(values[i]) for name, values in tests.items()}
        | {"selected": bool(doubt[i] < alpha)}
        for i, count in sorted(zip(first, counts, strict=True))
        if count > 1
    }


def _without_nan(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    return None if isinstance(value, float) and not np.isfinite(value) else value
