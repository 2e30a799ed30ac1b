"""Figures of many fits: comparisons, recoveries and sweeps."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sparsevl_jax.evidence import Comparison
from sparsevl_jax.groups.selection import GroupComparison
from sparsevl_jax.plots.canvas import ACCENT, MUTED, axes_for, shortened
from sparsevl_jax.recovery import Recovery

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_SWEEP_LABELS = {
    "delta_f": "ΔF, sparse − Gaussian (nats)",
    "delta_r": "Δr, sparse − Gaussian",
    "tpr": "true-positive rate",
    "tnr": "true-negative rate",
}


def comparison(result: Comparison | GroupComparison, *, ax: "Axes | None" = None) -> "Axes":
    """How far each model is behind the best, with its probability.

    For `compare_group`, each model's frequency and its SD, with its protected exceedance probability.

    Args:
        result: that of `compare` or of `compare_group`.
        ax: the axes to draw on; by default those of a new figure.

    Examples:
        >>> model, noise = svl.Linear(np.eye(2)), svl.GaussianNoise(1.0)
        >>> priors = {"wide": svl.GaussianPrior(2, scale=3.0), "narrow": svl.GaussianPrior(2, scale=1.0)}
        >>> result = svl.compare({name: svl.fit(model, [4, 0], one, likelihood=noise) for name, one in priors.items()})
        >>> ax = svl.plots.comparison(result)
    """
    table = result.summary()
    if "lane" in table:
        raise ValueError("plots.comparison takes one comparison, not a batch; for subjects, use compare_group")
    ax, rows = axes_for(ax, 1.2 + 0.4 * len(table)), np.arange(len(table))
    if isinstance(result, GroupComparison):
        colours = [ACCENT] + [MUTED] * (len(table) - 1)
        ax.barh(rows, table["frequency"], 0.6, xerr=table["frequency_sd"], color=colours)
        ax.axvline(1 / len(table), color="black", linewidth=0.6, linestyle="--")
        labels = [f"{shortened(name)}  (pxp = {p:.2g})" for name, p in table["protected_exceedance"].items()]
        ax.set_yticks(rows, labels, parse_math=False)
        ax.set(xlabel="frequency in the population", xlim=(0, 1), ylim=(len(table) - 0.5, -0.5))
        ax.set_title(f"omnibus risk {float(result.omnibus_risk):.2g}", loc="right", fontsize="small")
        return ax
    ax.hlines(rows, table["delta"], 0, color=MUTED, linewidth=6)
    ax.scatter(table["delta"], rows, s=70, zorder=3, color=[ACCENT] + [MUTED] * (len(table) - 1))
    labels = [f"{shortened(name)}  (p = {p:.2g})" for name, p in table["probability"].items()]
    ax.set_yticks(rows, labels, parse_math=False)
    ax.set(xlabel="free energy less the best (nats)", ylim=(len(table) - 0.5, -0.5))
    return ax


def confusion(result: Recovery, *, ax: "Axes | None" = None) -> "Axes":
    """The share of each model's data sets that each model wins. Those with a failed fit are counted in the title.

    Args:
        result: that of `recover`.
        ax: the axes to draw on; by default those of a new figure.

    Examples:
        >>> x, prior = np.linspace(-2, 2, 50), svl.GaussianPrior(mean=1.0, scale=0.2)
        >>> models = {"line": (lambda a: a * x, prior), "parabola": (lambda a: a * x**2, prior)}
        >>> result = svl.recover(models, likelihood=svl.GaussianNoise(0.5), n_datasets=20)
        >>> ax = svl.plots.confusion(result)
    """
    table = result.confusion
    ax, places = axes_for(ax, 4.2), np.arange(len(table))
    ax.imshow(table.to_numpy(), cmap="Reds", vmin=0, vmax=1.5)
    for (row, column), share in np.ndenumerate(table.to_numpy()):
        ax.text(column, row, f"{share:.0%}", ha="center", va="center")
    for axis, title in ((ax.xaxis, "winner"), (ax.yaxis, "truth")):
        axis.set_ticks(places, list(map(shortened, table.index)), parse_math=False)
        axis.set_label_text(title)
    if failed := int(result.results["failed"].sum()):
        ax.set_title(f"{failed:,} data sets with a failed fit left out", loc="right", fontsize="small")
    return ax


def recovery(
    result: Recovery, model: str | None = None, parameter: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Estimates against their truths.

    Args:
        result: that of `recover`.
        model: its name; by default the first.
        parameter: its name. By default each leaf of the prior has a colour, and if there are several, the unit is its
            truth's SD.
        ax: the axes to draw on; by default those of a new figure.

    Examples:
        >>> x, prior = np.linspace(-2, 2, 50), svl.GaussianPrior(mean=1.0, scale=0.2)
        >>> models = {"line": (lambda a: a * x, prior), "parabola": (lambda a: a * x**2, prior)}
        >>> result = svl.recover(models, likelihood=svl.GaussianNoise(0.5), n_datasets=20)
        >>> ax = svl.plots.recovery(result, "line")
    """
    if (name := next(iter(result._layouts)) if model is None else model) not in result._layouts:
        raise ValueError(f"model must be one of {list(result._layouts)}, not {model!r}")
    layout, own = result._layouts[name], result._own(name)
    places: dict[str, Any] = dict(zip(layout.leaf_names(), layout.slices, strict=True))
    if parameter is not None:
        known = {str(label): k for k, label in enumerate(result.results[f"{name}_parameter"].data)} | places
        if parameter not in known:
            raise ValueError(f"parameter must be one of {list(places)}, or an element of one, not {parameter!r}")
        places = {parameter: known[parameter]}
    ax, unit = axes_for(ax, 4.6), ", in SDs from its mean" if len(places) > 1 else ""
    for label, at in places.items():
        true, estimate = own["true"][:, at].ravel(), own["estimate"][:, at].ravel()
        varies = len(true) > 1 and np.ptp(true) > 0 and np.ptp(estimate) > 0
        label = shortened(label) + (f" (r = {np.corrcoef(true, estimate)[0, 1]:.2f})" if varies else "")
        if unit and len(true):
            true, estimate = ((x - true.mean()) / (true.std() if varies else 1) for x in (true, estimate))
        ax.plot(true, estimate, ".", markersize=4, alpha=0.6, label=label, rasterized=len(true) > 2000)
    middle = float(np.mean(ax.get_xlim()))
    ax.axline((middle, middle), slope=1, color="black", linewidth=0.6)
    ax.legend(frameon=False, fontsize="small")
    failed = int(result.failed.loc[name, name])
    ax.set_title(f"{name} ({failed:,} failed fits left out)" if failed else name, parse_math=False)
    ax.set(xlabel=f"truth{unit}", ylabel="estimate")
    return ax


def heatmap(results: "xr.Dataset", variable: str = "delta_f", *, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """The mean of one variable over the data sets of a sweep with two grid axes.

    Failed fits are left out, and counted on the colour bar. Differences, and values of both signs, get colours centred
    on zero.

    Args:
        results: those of `sweep` or of `monte_carlo`.
        variable: its name. `"delta_r"` stands for `r_sparse - r_gaussian`.
        ax: the axes to draw on; by default those of a new figure.
        **options: for `imshow`.

    Examples:
        >>> results = svl.sweep([1.0, 10.0], [0.5, 0.9], n_datasets=2, n_obs=8, n_params=4)
        >>> ax = svl.plots.heatmap(results, "delta_r")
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
    ax = axes_for(ax, 4.6)
    image = ax.imshow(means, origin="lower", aspect="auto", **options)
    for axis, name in zip((ax.yaxis, ax.xaxis), means.dims, strict=True):
        ticks, values = np.arange(0, means.sizes[name], -(-means.sizes[name] // 10)), means[name].to_numpy()
        axis.set_ticks(ticks, [f"{v:.3g}" if isinstance(v, float) else str(v) for v in values[ticks]], parse_math=False)
        axis.set_label_text(str(name), parse_math=False)
    label = _SWEEP_LABELS.get(variable, variable.replace("_", " "))
    left_out = f" ({int(failed.sum())} failed fits left out)" if failed.any() else ""
    ax.figure.colorbar(image, ax=ax).set_label(label + left_out, parse_math=False)
    return ax
