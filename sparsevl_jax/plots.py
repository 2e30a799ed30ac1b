"""Figures for any posterior or sweep. Each draws on `ax`, or on a new figure, and returns the axes."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sparsevl_jax._core.labels import axes_of, check_order
from sparsevl_jax.evidence import Comparison
from sparsevl_jax.groups.selection import GroupComparison
from sparsevl_jax.likelihoods.computed import ComputedNoise
from sparsevl_jax.likelihoods.terms import Terms
from sparsevl_jax.models import Dynamic
from sparsevl_jax.models.signature import rows_of
from sparsevl_jax.posterior import Posterior, display

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

__all__ = ["coefficients", "comparison", "fit", "heatmap", "trace"]

_ACCENT, _MUTED = "#b2182b", "#7f8c9a"
_MOST_ROWS = 30
_MOST_LABELS = 8
_SWEEP_LABELS = {
    "delta_f": "ΔF, sparse − Gaussian (nats)",
    "delta_r": "Δr, sparse − Gaussian",
    "tpr": "true-positive rate",
    "tnr": "true-negative rate",
}


def _axes(ax: "Axes | None", height: float = 3.6) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7, height), layout="constrained")[1]


def _shortened(name: Any) -> str:
    return text if len(text := str(name)) <= 32 else text[:31] + "…"


def coefficients(
    posterior: Posterior,
    *,
    names: Sequence[str | None] | None = None,
    level: float = 0.95,
    alpha: float = 0.05,
    fdr: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Estimates with their intervals, and the support in colour.

    `names` has a label for each row of `posterior.summary()`; a `None` leaves that row out.
    Up to 30 parameters get a row each. More are drawn side by side, with the strongest labelled.
    """
    table = posterior.summary(level, alpha, fdr=fdr)
    if names is not None:
        if len(names) != len(table):
            raise ValueError(f"names has {len(names)} labels for {len(table)} parameters")
        table = table.set_axis(list(names))[[name is not None for name in names]]
    table, by_row = table.assign(at=np.arange(len(table))), len(table) <= _MOST_ROWS
    ax = _axes(ax, max(2.2, 1 + 0.22 * len(table)) if by_row else 3.8)
    for selected, colour, label in ((False, _MUTED, "not selected"), (True, _ACCENT, f"selected at {alpha:g}")):
        part = table[table["selected"] == selected]
        faint = not (by_row or selected)
        style: dict[str, Any] = {"color": colour, "rasterized": len(part) > 500}
        lines = ax.hlines if by_row else ax.vlines
        lines(
            part["at"],
            part["low"],
            part["high"],
            linewidth=0.6 if faint else 1.3,
            alpha=0.45 if faint else 0.8,
            **style,
        )
        points = (part["estimate"], part["at"]) if by_row else (part["at"], part["estimate"])
        ax.plot(*points, "o", markersize=1.5 if faint else 4, label=f"{label} ({len(part):,})", **style)
    value_label = f"estimate and {100 * level:g}% interval"
    if by_row:
        ax.axvline(0, color="black", linewidth=0.6)
        ax.set_yticks(table["at"], map(_shortened, table.index), parse_math=False)
        ax.set(xlabel=value_label, ylim=(len(table) - 0.5, -0.5))
    else:
        ax.set(xlabel="parameter", ylabel=value_label)
        selected = table[table["selected"]]
        _label_strongest(ax, selected.iloc[display.strongest(selected, _MOST_LABELS)])
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return ax


def _label_strongest(ax: "Axes", table: Any) -> None:
    """In a column beside the axes, in order of height, so that no two labels collide."""
    table = table.sort_values("estimate")
    for height, (name, row) in zip(np.linspace(0, 1, len(table) + 2)[1:-1], table.iterrows(), strict=True):
        ax.annotate(
            _shortened(name),
            (row["at"], row["estimate"]),
            (1.02, height),
            textcoords="axes fraction",
            verticalalignment="center",
            fontsize="small",
            parse_math=False,
            arrowprops={"arrowstyle": "-", "linewidth": 0.4, "color": _ACCENT, "alpha": 0.5, "relpos": (0, 0.5)},
        )


def fit(
    posterior: Posterior,
    g: Callable[..., Any],
    y: Any,
    *,
    args: tuple[Any, ...] = (),
    x: Any = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The data, the prediction of `g` with its band, and the residuals in a strip below.

    Points are ordered by `x`, or else by their prediction. The band includes Gaussian noise, or that of a distribution
    which g returns. For other likelihoods pass a `g` that returns the mean of y. A log density has no residuals.
    """
    from scipy.special import ndtri

    posterior._require_one_fit("plots.fit")
    check_order([*axes_of(y, "y"), *axes_of(x, "x"), *rows_of(g, args)])
    mean, sd = map(np.asarray, _prediction(posterior, g, args, y if isinstance(g, Dynamic) else None))
    for name, values in (("y", y), ("x", y if x is None else x)):
        if np.shape(values) != mean.shape:
            raise ValueError(f"{name} has shape {np.shape(values)}, but g returns shape {mean.shape}")
    order = np.argsort(np.ravel(mean if x is None else x))
    mean, half, y = (np.ravel(values)[order] for values in (mean, sd * ndtri((1 + level) / 2), y))
    position = mean if x is None else np.ravel(x)[order]
    ax = _axes(ax, 4.4)
    ax.fill_between(
        position, mean - half, mean + half, color=_ACCENT, alpha=0.18, linewidth=0, label=f"{100 * level:g}% band"
    )
    ax.plot(position, mean, color=_ACCENT, label="prediction")
    ax.plot(position, y, ".", color="black", markersize=4, label="data")
    ax.legend(frameon=False, fontsize="small")
    ax.set_ylabel("y")
    x_label = "prediction" if x is None else "x"
    if isinstance(posterior._likelihoods, Terms):
        ax.set_xlabel(x_label)
        return ax
    ax.tick_params(labelbottom=False)
    strip = ax.inset_axes((0, -0.36, 1, 0.3), sharex=ax)
    strip.axhline(0, color=_ACCENT, linewidth=0.8)
    strip.plot(position, y - mean, ".", color="black", markersize=4)
    strip.set(xlabel=x_label, ylabel="residual")
    return ax


def _prediction(posterior: Posterior, g: Callable[..., Any], args: tuple[Any, ...], y: Any) -> Any:
    if isinstance(posterior._likelihoods, Terms | ComputedNoise):
        with contextlib.suppress(ValueError):  # this g returns arrays, or a distribution without a variance
            return posterior.predict(g, *args, noise=True, y=y)
    return posterior.predict(g, *args, noise=isinstance(posterior.noise_precision, jax.Array | np.ndarray), y=y)


def trace(posterior: Posterior, *, ax: "Axes | None" = None) -> "Axes":
    """The free energy after each iteration; a line for each fit of a batch."""
    from matplotlib.ticker import MaxNLocator

    ax, histories = _axes(ax), np.asarray(posterior.trace).reshape(-1, posterior.trace.shape[-1])
    for history, count in zip(histories, np.ravel(posterior.iterations), strict=True):
        ax.plot(np.arange(1, count + 1), history[:count], ".-", color=_ACCENT, alpha=max(0.15, 1 / len(histories)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="free energy (nats)")
    return ax


def comparison(result: Comparison | GroupComparison, *, ax: "Axes | None" = None) -> "Axes":
    """How far each model of a `compare` result is behind the best, with its probability.

    For `compare_group`, each model's frequency and its SD, with its protected exceedance probability.
    """
    table = result.summary()
    if "lane" in table:
        raise ValueError("plots.comparison takes one comparison, not a batch; for subjects, use compare_group")
    ax, rows = _axes(ax, 1.2 + 0.4 * len(table)), np.arange(len(table))
    if isinstance(result, GroupComparison):
        colours = [_ACCENT] + [_MUTED] * (len(table) - 1)
        ax.barh(rows, table["frequency"], 0.6, xerr=table["frequency_sd"], color=colours)
        ax.axvline(1 / len(table), color="black", linewidth=0.6, linestyle="--")
        labels = [f"{_shortened(name)}  (pxp = {p:.2g})" for name, p in table["protected_exceedance"].items()]
        ax.set_yticks(rows, labels, parse_math=False)
        ax.set(xlabel="frequency in the population", xlim=(0, 1), ylim=(len(table) - 0.5, -0.5))
        ax.set_title(f"omnibus risk {float(result.omnibus_risk):.2g}", loc="right", fontsize="small")
        return ax
    ax.hlines(rows, table["delta"], 0, color=_MUTED, linewidth=6)
    ax.scatter(table["delta"], rows, s=70, zorder=3, color=[_ACCENT] + [_MUTED] * (len(table) - 1))
    labels = [f"{_shortened(name)}  (p = {p:.2g})" for name, p in table["probability"].items()]
    ax.set_yticks(rows, labels, parse_math=False)
    ax.set(xlabel="free energy less the best (nats)", ylim=(len(table) - 0.5, -0.5))
    return ax


def heatmap(results: "xr.Dataset", variable: str = "delta_f", *, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """The mean of `variable` over the data sets of a sweep with two grid axes.

    `"delta_r"` stands for `r_sparse - r_gaussian`. Failed fits are left out, and counted on the colour
    bar. Differences, and values of both signs, get colours centred on zero. `options` go to `imshow`.
    """
    if variable == "delta_r" and variable not in results:
        results = results.assign(delta_r=results["r_sparse"] - results["r_gaussian"])
    if variable not in results:
        raise ValueError(f"variable must be one of {list(results.data_vars)}, not {variable!r}")
    failed = results.get("failed", np.False_)
    means = (results[variable] if variable in ("failed", "converged") else results[variable].where(~failed)).mean(
        "dataset"
    )
    if means.ndim != 2:
        raise ValueError(f"a heat map needs two grid axes, but {variable} has {means.dims}; use .sel to choose")
    if variable.startswith("delta") or means.min() < 0 < means.max():
        reach = float(abs(means).max()) or 1.0
        options = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} | options
    ax = _axes(ax, 4.6)
    image = ax.imshow(means, origin="lower", aspect="auto", **options)
    for axis, name in zip((ax.yaxis, ax.xaxis), means.dims, strict=True):
        ticks, values = np.arange(0, means.sizes[name], -(-means.sizes[name] // 10)), means[name].to_numpy()
        axis.set_ticks(ticks, [f"{v:.3g}" if isinstance(v, float) else str(v) for v in values[ticks]], parse_math=False)
        axis.set_label_text(str(name), parse_math=False)
    label = _SWEEP_LABELS.get(variable, variable.replace("_", " "))
    left_out = f" ({int(failed.sum())} failed fits left out)" if failed.any() else ""
    ax.figure.colorbar(image, ax=ax).set_label(label + left_out, parse_math=False)
    return ax
