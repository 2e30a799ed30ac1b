"""The paper's ten figures. It uses the numbers 5 and 8 twice each; here they are a and b."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from sparsevl_jax import plots
from sparsevl_jax._core.files import atomic_write
from sparsevl_jax.study import results
from sparsevl_jax.study.results import Study
from sparsevl_jax.transform import sparsify

_RHOS = (0.01, 0.1, 0.3, 1.0, 3.0)
_PRIORS = {"sparse": "sparse prior", "gaussian": "Gaussian prior"}
_TRUTHS = {1: "Sparse simulation", 0: "Gaussian simulation"}
_RED, _GREEN, _GREY = "#b2182b", "#1b7837", "#7f8c9a"


def _panels(title: str, rows: int = 1, columns: int = 2) -> tuple[Figure, Any]:
    """With fixed margins, in inches: a layout engine would double the time of drawing."""
    width, height = 5.6 * columns + (columns == 1), 3.7 * rows + 0.4
    margins = {"left": 0.85 / width, "right": 1 - 0.5 / width, "bottom": 0.55 / height, "top": 1 - 0.45 * rows / height}
    figure = Figure(figsize=(width, height))
    figure.suptitle(title, y=1 - 0.1 / height)
    return figure, figure.subplots(rows, columns, gridspec_kw=margins | {"wspace": 0.3, "hspace": 0.42})


def _induced() -> Any:
    """For each rho: theta, w, the density of w by change of variables, and a line style."""
    theta = np.linspace(-4, 4, 1600)
    for rho, shade in zip(_RHOS, np.linspace(0, 0.85, len(_RHOS)), strict=True):
        w = np.asarray(sparsify(theta, rho), float)
        density = np.exp(-(theta**2) / 2) / np.sqrt(2 * np.pi) / np.gradient(w, theta)
        yield theta, w, density, {"color": colormaps["viridis"](shade), "label": f"ρ = {rho:g}"}


def _transform(_: Study) -> Figure:
    figure, (left, right) = _panels("The sparsify transform, and the prior that it induces")
    for theta, w, density, style in _induced():
        left.plot(theta, w, **style)
        right.semilogy(w, density, **style)
    dots = np.linspace(-4, 4, 25)
    left.plot(dots, dots * abs(dots), "k.", label="±θ²")
    left.set(xlabel="native parameter θ", ylabel="w = sparsify(θ)")
    right.set(xlabel="transformed parameter w", ylabel="density p(w)", xlim=(-8, 8), ylim=(5e-4, 30))
    left.legend(frameon=False)
    return figure


def _regularisation(_: Study) -> Figure:
    figure, ax = _panels("The effective regularisation", columns=1)
    for _theta, w, density, style in _induced():
        ax.plot(w, -np.log(density), **style)
    dots = np.linspace(-10, 10, 31)
    ax.plot(dots, abs(dots) / 2 + np.log(4), "k.", label="ℓ₁: Laplace density")
    ax.set(xlabel="transformed parameter w", ylabel="−log p(w)", xlim=(-10, 10), ylim=(-3, 9))
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    return figure


def _first_example(study: Study, truth: int) -> Any:
    draws = study.examples.sel(sparse_truth=truth)
    return draws.isel(dataset=int(np.argmin(draws["failed"].to_numpy())))


def _example(study: Study, truth: int) -> Figure:
    draw = _first_example(study, truth)
    figure, axes = _panels(f"{_TRUTHS[truth]}: ΔF = {float(draw['delta_f']):.1f}", rows=2)
    for (left, right), (prior, label) in zip(axes, _PRIORS.items(), strict=True):
        index, fitted = np.arange(draw["w"].size), draw[f"fitted_{prior}"].to_numpy()
        style = {"fmt": "o", "markersize": 3, "color": _RED, "ecolor": _GREY, "elinewidth": 0.6}
        left.errorbar(index, draw[f"estimate_{prior}"], draw[f"sd_{prior}"], label="estimate ± SD", **style)
        left.plot(index, draw["w"], "kx", markersize=3, label="truth")
        left.set(title=f"posterior, {label}", xlabel="parameter", ylabel="weight")
        left.margins(y=0.15)
        left.legend(frameon=False, loc="upper left", fontsize="small", ncols=2)
        right.axline((0, 0), slope=1, color=_RED, linewidth=1)
        right.plot(fitted, draw["y"], "k.")
        right.set(
            title=f"fit, {label}: residual SD {float((draw['y'] - fitted).std()):.2f}",
            xlabel="prediction",
            ylabel="data",
        )
    return figure


def _accuracy(study: Study) -> Figure:
    figure, axes = _panels("Accuracy of the estimates", rows=2)
    for row, (truth, name) in zip(axes, _TRUTHS.items(), strict=True):
        draw = _first_example(study, truth)
        for ax, (prior, label) in zip(row, _PRIORS.items(), strict=True):
            ax.axline((0, 0), slope=1, color=_RED, linewidth=1)
            ax.plot(draw["w"], draw[f"estimate_{prior}"], "k.")
            scores = f"r = {float(draw[f'r_{prior}']):.2f}, F = {float(draw[f'f_{prior}']):.1f}"
            ax.set(title=f"{name}, {label}\n{scores}", xlabel="simulated weight", ylabel="estimated weight")
    return figure


def _maps(study: Study, title: str, variables: tuple[str, str], **options: Any) -> Figure:
    figure, axes = _panels(title)
    for ax, variable in zip(axes, variables, strict=True):
        plots.heatmap(study.wide, variable, ax=ax, **options)
    return figure


def _evidence_against_accuracy(study: Study) -> Figure:
    figure, ax = _panels("Evidence against accuracy, in ten quantiles of Δr", columns=1)
    deciles = results.deciles(study.wide)
    ax.axhline(0, color=_GREY, linewidth=0.8)
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.errorbar(deciles["delta_r"], deciles["delta_f"], deciles["sd"], fmt="o-", color=_RED, capsize=3)
    ax.set(xlabel="Δr, sparse − Gaussian", ylabel="ΔF (nats), mean ± SD")
    return figure


def _sparsity(sweep: Any, size: str) -> Figure:
    figure, (left, right) = _panels(f"Estimated sparsity at {size}")
    plots.heatmap(sweep, "estimated_sparsity", ax=left, vmin=0, vmax=1)
    means = results.successful(sweep)["estimated_sparsity"].mean("dataset")
    right.axline((0, 0), slope=1, color=_GREY, linestyle="--", label="exact")
    right.plot(means["sparsity"], means.mean("precision"), "o-", color=_RED, label="mean over precisions")
    right.plot(means["sparsity"], means[-1], "s-", color=_GREEN, label=f"precision {float(means['precision'][-1]):g}")
    right.set(xlabel="simulated sparsity", ylabel="estimated sparsity", xlim=(-0.03, 1), ylim=(0, 1))
    right.legend(frameon=False, loc="lower right")
    return figure


FIGURES: dict[str, Callable[[Study], Figure]] = {
    "figure_1_transform": _transform,
    "figure_2_regularisation": _regularisation,
    "figure_3_sparse_example": lambda study: _example(study, 1),
    "figure_4_gaussian_example": lambda study: _example(study, 0),
    "figure_5a_accuracy": _accuracy,
    "figure_5b_evidence_and_accuracy": lambda study: _maps(
        study, "What the sparse prior gains", ("delta_f", "delta_r")
    ),
    "figure_6_evidence_against_accuracy": _evidence_against_accuracy,
    "figure_7_detection": lambda study: _maps(study, "Which weights are zero", ("tnr", "tpr"), vmin=0, vmax=1),
    "figure_8a_sparsity_64x128": lambda study: _sparsity(study.wide, "64 × 128"),
    "figure_8b_sparsity_32x32": lambda study: _sparsity(study.square, "32 × 32"),
}


def write(study: Study, folder: Path, names: list[str]) -> None:
    for name in names:
        with atomic_write(folder / f"{name}.png") as path:
            FIGURES[name](study).savefig(path, dpi=110)
