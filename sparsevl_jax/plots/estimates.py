"""Figures of one posterior."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sparsevl_jax._core.labels import axes_of, check_order
from sparsevl_jax.likelihoods import Bernoulli, Poisson
from sparsevl_jax.likelihoods.computed import ComputedNoise
from sparsevl_jax.likelihoods.terms import Terms
from sparsevl_jax.models import Dynamic
from sparsevl_jax.models.signature import rows_of
from sparsevl_jax.plots.canvas import ACCENT, MUTED, axes_for, shortened
from sparsevl_jax.posterior import Posterior, display

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 30
_MOST_LABELS = 8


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

    Up to 30 parameters get a row each. More are drawn side by side, with the strongest labelled.

    Args:
        posterior: a fit.
        names: a label for each row of `posterior.summary()`; a `None` leaves that row out.
        level: that of the intervals.
        alpha, fdr: as for `Posterior.support`.
        ax: the axes to draw on; by default those of a new figure.

    Examples:
        >>> post = svl.fit(svl.Linear(np.eye(2)), [4.0, 0.0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1.0))
        >>> ax = svl.plots.coefficients(post, names=["dose", "age"])
    """
    table = posterior.summary(level, alpha, fdr=fdr)
    if names is not None:
        if len(names) != len(table):
            raise ValueError(f"names has {len(names)} labels for {len(table)} parameters")
        table = table.set_axis(list(names))[[name is not None for name in names]]
    table, by_row = table.assign(at=np.arange(len(table))), len(table) <= _MOST_ROWS
    ax = axes_for(ax, max(2.2, 1 + 0.22 * len(table)) if by_row else 3.8)
    for selected, colour, label in ((False, MUTED, "not selected"), (True, ACCENT, f"selected at {alpha:g}")):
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
        ax.set_yticks(table["at"], map(shortened, table.index), parse_math=False)
        ax.set(xlabel=value_label, ylim=(len(table) - 0.5, -0.5))
    else:
        ax.set(xlabel="parameter", ylabel=value_label)
        _label_strongest(ax, table.iloc[display.ranked(table)].query("selected")[:_MOST_LABELS])
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return ax


def _label_strongest(ax: "Axes", table: Any) -> None:
    """In a column beside the axes, in order of height, so that no two labels collide."""
    table = table.sort_values("estimate")
    for height, (name, row) in zip(np.linspace(0, 1, len(table) + 2)[1:-1], table.iterrows(), strict=True):
        ax.annotate(
            shortened(name),
            (row["at"], row["estimate"]),
            (1.02, height),
            textcoords="axes fraction",
            verticalalignment="center",
            fontsize="small",
            parse_math=False,
            arrowprops={"arrowstyle": "-", "linewidth": 0.4, "color": ACCENT, "alpha": 0.5, "relpos": (0, 0.5)},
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

    The band includes Gaussian noise, or that of a distribution which g returns. For binary data and Poisson or
    negative binomial counts it is that of the probability or rate. Under any other likelihood pass a `g` that returns
    the mean of y. A log density has no residuals.

    Args:
        posterior: a fit.
        g, y, args: as for `fit`, with one output.
        x: what to order the points by; by default their prediction.
        level: that of the band.
        ax: the axes to draw on; by default those of a new figure.

    Examples:
        >>> post = svl.fit(svl.Linear(np.eye(2)), [4.0, 0.0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1.0))
        >>> ax = svl.plots.fit(post, svl.Linear(np.eye(2)), [4.0, 0.0])
    """
    from scipy.special import ndtri

    posterior._require_one_fit("plots.fit")
    check_order([*axes_of(y, "y"), *axes_of(x, "x"), *rows_of(g, args)])
    history = y if isinstance(g, Dynamic) else None
    mean, sd = map(np.asarray, _prediction(posterior, g, args, history))
    for name, values in (("y", y), ("x", y if x is None else x)):
        if np.shape(values) != mean.shape:
            raise ValueError(f"{name} has shape {np.shape(values)}, but g returns shape {mean.shape}")
    half, y = sd * ndtri((1 + level) / 2), np.asarray(y, float)
    bands: list[Any] = [(mean, mean - half, mean + half)]
    if isinstance(posterior._likelihoods, Bernoulli | Poisson):
        bands.append(tuple(map(np.asarray, posterior.predict_response(g, *args, level=level, y=history))))
    # g may be the fit's own, or one that already returns the mean of y; only the data tell which.
    mean, low, high = min(bands, key=lambda band: np.nansum((y - band[0]) ** 2))
    order = np.argsort(np.ravel(mean if x is None else x))
    mean, low, high, y = (np.ravel(values)[order] for values in (mean, low, high, y))
    position = mean if x is None else np.ravel(x)[order]
    is_new, ax = ax is None, axes_for(ax, 4.4)
    ax.fill_between(position, low, high, color=ACCENT, alpha=0.18, linewidth=0, label=f"{100 * level:g}% band")
    ax.plot(position, mean, color=ACCENT, label="prediction")
    ax.plot(position, y, ".", color="black", markersize=4, label="data")
    ax.legend(frameon=False, fontsize="small")
    ax.set_ylabel("y")
    x_label = "prediction" if x is None else "x"
    if isinstance(posterior._likelihoods, Terms):
        ax.set_xlabel(x_label)
        return ax
    ax.tick_params(labelbottom=False)
    strip = ax.inset_axes((0, -0.36, 1, 0.3), sharex=ax)
    strip.axhline(0, color=ACCENT, linewidth=0.8)
    strip.plot(position, y - mean, ".", color="black", markersize=4)
    strip.set(xlabel=x_label, ylabel="residual")
    if is_new:  # a layout needs a second pass to make room for an inset
        ax.figure.draw_without_rendering()  # type: ignore[union-attr]
    return ax


def _prediction(posterior: Posterior, g: Callable[..., Any], args: tuple[Any, ...], y: Any) -> Any:
    if isinstance(posterior._likelihoods, Terms | ComputedNoise):
        with contextlib.suppress(ValueError):  # this g returns arrays, or a distribution without a variance
            return posterior.predict(g, *args, noise=True, y=y)
    return posterior.predict(g, *args, noise=isinstance(posterior.noise_precision, jax.Array | np.ndarray), y=y)


def trace(posterior: Posterior, *, ax: "Axes | None" = None) -> "Axes":
    """The free energy after each iteration.

    Args:
        posterior: a fit, or a batch, which gets a line for each.
        ax: the axes to draw on; by default those of a new figure.

    Examples:
        >>> post = svl.fit(svl.Linear(np.eye(2)), [4.0, 0.0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1.0))
        >>> ax = svl.plots.trace(post)
    """
    from matplotlib.ticker import MaxNLocator

    ax, histories = axes_for(ax), np.asarray(posterior.trace).reshape(-1, posterior.trace.shape[-1])
    for history, count in zip(histories, np.ravel(posterior.iterations), strict=True):
        ax.plot(np.arange(1, count + 1), history[:count], ".-", color=ACCENT, alpha=max(0.15, 1 / len(histories)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="free energy (nats)")
    return ax
