"""A population's table, and its printout."""

import html
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sparsevl_jax._core import lanes
from sparsevl_jax._core.status import Status
from sparsevl_jax.groups import correlations
from sparsevl_jax.posterior import display

if TYPE_CHECKING:
    import pandas as pd

_ROWS = 12
_OF_MEANS = {"between_sd": "between", "typical": "typical", "inclusion": "inclusion"}
Columns = dict[str, np.ndarray]


def summary(group: Any, level: float) -> "pd.DataFrame":
    numbers, batch, names = jax.device_get(group._numbers), np.shape(group._status), group.subjects._labels()
    labels = [*names, *(f"{name}:{covariate}" for covariate in group._covariates for name in names)]
    columns, is_shown = _of_coefficients(numbers, level), np.ones(len(labels), bool)
    is_shown[len(names) :] = numbers["is_shifted"].reshape(np.prod(batch, dtype=int), -1)[0]
    if np.size(numbers.get("correlations", ())):
        labels += [f"corr({names[j]}, {names[i]})" for i, j in zip(*correlations.pairs(len(names)), strict=True)]
        more = _of_correlations(numbers, level)
        columns = {title: np.concatenate([values, more[title]], axis=-1) for title, values in columns.items()}
        is_shown = np.append(is_shown, np.ones(len(labels) - len(is_shown), bool))

    blank = np.full((*batch, len(labels) - len(names)), np.nan)
    columns |= {title: np.concatenate([numbers[own], blank], -1) for title, own in _OF_MEANS.items() if own in numbers}
    columns = {title: values[..., is_shown] for title, values in columns.items()}
    if batch:
        columns["converged"] = group.converged[..., None]
    return lanes.table(columns, np.array(labels)[is_shown].tolist(), "parameter", batch)


def _quantiles(draws: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=-2)


def _of_coefficients(numbers: Columns, level: float) -> Columns:
    from scipy.special import stdtrit

    estimate, sd = numbers["coefficients"], numbers["sds"]
    reach = sd * stdtrit(numbers["freedom"][..., None, :], (1 + level) / 2)
    found = {"estimate": estimate, "sd": sd, "low": estimate - reach, "high": estimate + reach}
    found = {title: x.reshape(*x.shape[:-2], -1) for title, x in (found | {"p_value": numbers["p_values"]}).items()}
    if "draws" in numbers:
        found["low"], found["high"] = _quantiles(numbers["draws"][..., : found["sd"].shape[-1]], level)
    return found


def _of_correlations(numbers: Columns, level: float) -> Columns:
    """Their posterior is about Gaussian in Fisher's z = artanh r."""
    from scipy.special import stdtr, stdtrit

    estimate, freedom = numbers["correlations"], numbers["freedom"].min(axis=-1, keepdims=True)
    z, sd = np.arctanh(estimate), np.linalg.norm(numbers["root"][..., -estimate.shape[-1] :], axis=-2)
    reach = sd * stdtrit(freedom, (1 + level) / 2)
    found = {"estimate": estimate, "sd": sd * (1 - estimate**2), "low": np.tanh(z - reach), "high": np.tanh(z + reach)}
    found["p_value"] = 2 * stdtr(freedom, -abs(z) / sd)
    if "draws" in numbers:
        draws = numbers["draws"][..., -estimate.shape[-1] :]
        found["sd"], (found["low"], found["high"]) = draws.std(axis=-2), _quantiles(draws, level)
        in_tail = np.minimum(np.mean(draws < 0, axis=-2), np.mean(draws > 0, axis=-2))
        found["p_value"] = np.where(in_tail > 0, 2 * in_tail, np.minimum(found["p_value"], 2 / draws.shape[-2]))
    return found


def outcome(group: Any) -> str:
    """The status in words, with a remedy that `fit_group` has."""
    status, numbers = group.status, group._numbers
    if status in (Status.STALLED, Status.MAX_ITERATIONS) and "least_settled" in numbers:
        name = group.subjects._labels()[int(numbers["least_settled"])]
        first = "raise max_iterations, " if status is Status.MAX_ITERATIONS else ""
        first += "" if "inclusion" in numbers else "use method=Auto(), "
        return f"did not converge: {name} has not settled; {first}narrow its prior, or give an init"
    if status is Status.UNVERIFIED and "r_hat" in numbers:
        if numbers["another_mode"]:
            return "could not verify the fit: a chain from the prior has found another mode; narrow the priors to one"
        return f"could not verify the fit: {display.of_chains(numbers)}; narrow the priors that the data leave open"
    return status.message


def _how_checked(group: Any) -> list[str]:
    if not group.converged:
        return []
    if "r_hat" in group._numbers:
        unseen = ["each subject's integral is checked around their estimate; other modes are not looked for"]
        lines = display.how_sampled(group.subjects._diagnostics | group._numbers)
        return lines + unseen if np.isnan(group._numbers["r_hat"]) else lines
    return ["an approximation" + ("" if "inclusion" in group._numbers else ", which method=Auto() checks")]


def _shown(group: Any) -> tuple[list[str], Any]:
    title = f"Population ({group._method}) of {len(group.labels):,} subjects"
    if not isinstance(group.status, Status):
        return [f"{title}, batched or traced"], None
    table = whole = group.summary()
    error = group._numbers.get("free_energy_error")
    facts = f"free energy {float(group.free_energy):.2f}" + ("" if error is None else f" ± {float(error):.2f}")
    facts += "; all but `typical` in native units"
    if len(table) > _ROWS:
        table = table.iloc[np.sort(np.argsort(table["p_value"].fillna(0).to_numpy(), kind="stable")[:_ROWS])]
        facts += f"; the {_ROWS} strongest of {len(whole):,} rows of summary()"
    lines = [f"{title}: {outcome(group)} ({display.iterations(group)})", facts, *_how_checked(group)]
    return lines, table.rename_axis(None)


def as_text(group: Any) -> str:
    lines, table = _shown(group)
    return "\n".join(lines if table is None else [*lines, table.to_string(float_format="{:.4g}".format, na_rep="")])


def as_html(group: Any) -> str:
    lines, table = _shown(group)
    body = "" if table is None else table.to_html(float_format="{:.4g}".format, na_rep="")
    return f"<div><p>{'<br>'.join(map(html.escape, lines))}</p>{body}</div>"
