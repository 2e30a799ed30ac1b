"""`overview`: one figure for a first look at any fit."""

import contextlib
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from sparsevl_jax._core.labels import axes_of, check_order
from sparsevl_jax._core.layout import Layout
from sparsevl_jax.likelihoods import Binomial, Categorical
from sparsevl_jax.likelihoods.observations import as_data, pair_with_likelihoods
from sparsevl_jax.likelihoods.terms import Terms
from sparsevl_jax.models import Dynamic
from sparsevl_jax.models.signature import rows_of
from sparsevl_jax.plots.canvas import ACCENT, shortened
from sparsevl_jax.plots.dynamics import states
from sparsevl_jax.plots.estimates import coefficients
from sparsevl_jax.posterior import Posterior, display, export

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SERIES, _MOST_PARAMETERS = 4, 20
_DRAWS, _REPLICATES = 2000, 200


class _Series(NamedTuple):
    """One column of y, with its prediction and that prediction's band."""

    name: str
    y: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def overview(posterior: Posterior, g: Callable[..., Any], y: Any, args: tuple[Any, ...] = ()) -> "Figure":
    """One figure: the fit, its residuals, the estimates, their correlations, and the states of a `Dynamic` model.

    It shows the first four columns of y, and the 20 strongest parameters. The band is that of the mean of y. Under a
    `LogLikelihood` it is that of y's replicates, for which that needs its `sample`.

    Args:
        posterior: a fit.
        g, y, args: as for `fit`.

    Examples:
        >>> post = svl.fit(svl.Linear(np.eye(2)), [4.0, 0.0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1.0))
        >>> figure = svl.plots.overview(post, svl.Linear(np.eye(2)), [4.0, 0.0])
    """
    from matplotlib import pyplot

    posterior._require_one_fit("plots.overview")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as args=(x,), not a {type(args).__name__}")
    check_order([*axes_of(y, "y"), *rows_of(g, args)])
    series = _series(posterior, g, y, args)
    shown = _strongest(posterior)
    heights = [max(2.6, 1.3 * min(len(series), _MOST_SERIES)), 2.2 + len(shown) / 10, *[2.6] * isinstance(g, Dynamic)]
    figure = pyplot.figure(figsize=(11, sum(heights)), layout="constrained")
    figure.suptitle("\n".join(display.headline(posterior)[:2]), fontsize="medium", parse_math=False, wrap=True)
    panels: Any = figure.subfigures(len(heights), height_ratios=heights)

    _draw_series(panels[0], series, _abscissa(g, args, series))
    of_estimates, of_correlations = panels[1].subplots(1, 2)
    labels = [label if k in shown else None for k, label in enumerate(posterior._labels())]
    coefficients(posterior, names=labels, ax=of_estimates)
    _draw_correlations(of_correlations, posterior, shown)
    if isinstance(g, Dynamic):
        states(posterior, g, y, args=args, ax=panels[2].subplots())
    return figure


def _series(posterior: Posterior, g: Any, y: Any, args: Any) -> list[_Series]:
    """There are none if nothing predicts y."""
    data = as_data(y)
    bands = _bands(posterior, g, y, args) or _bands_of_replicates(posterior, g, y, args)
    pairs, found = pair_with_likelihoods(data, posterior._likelihoods), []
    for name, (values, likelihood), band in zip(Layout.of(data).leaf_names("y"), pairs, bands, strict=False):
        values = _on_the_scale_of(band[0], np.asarray(values), likelihood)
        if values.shape != band[0].shape:
            raise ValueError(f"{name} has shape {values.shape}, but g returns shape {band[0].shape}")
        columns = np.stack([np.atleast_1d(part) for part in (values, *band)])
        for at in np.ndindex(columns.shape[2:]):
            label = f"{name}[:, {', '.join(map(str, at))}]" if at else name
            found.append(_Series(label, *columns[(slice(None), slice(None), *at)]))
    return found


def _bands(posterior: Posterior, g: Any, y: Any, args: Any) -> list[tuple[np.ndarray, ...]]:
    """For each leaf of y. Under a log density, only a g that returns distributions gives the mean of y."""
    history = y if isinstance(g, Dynamic) else None
    if any(isinstance(one, Terms) for _, one in pair_with_likelihoods(as_data(y), posterior._likelihoods)):
        try:
            posterior.predict(g, *args, noise=True, y=history)
        except ValueError:
            return []
    return list(
        zip(*map(jax.tree.leaves, jax.device_get(posterior.predict_response(g, *args, y=history))), strict=True)
    )


def _bands_of_replicates(posterior: Posterior, g: Any, y: Any, args: Any) -> list[tuple[np.ndarray, ...]]:
    groups: dict[str, Any] = {}
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):  # a saved fit has no function
        groups = export.groups_of(posterior, jax.random.key(0), _REPLICATES // 4, g, y, args, None)
    bands = []
    for values, known in zip(
        jax.tree.leaves(as_data(y)), groups.get("posterior_predictive", {}).values(), strict=False
    ):
        replicates = np.full((_REPLICATES, *values.shape), np.nan)
        replicates[:, values == values] = known.reshape(_REPLICATES, -1)
        bands.append((replicates.mean(axis=0), *np.quantile(replicates, [0.025, 0.975], axis=0)))
    return bands


def _on_the_scale_of(mean: np.ndarray, y: np.ndarray, likelihood: Any) -> np.ndarray:
    """Successes and classes as shares, since their predictions are probabilities."""
    with np.errstate(invalid="ignore"):
        if isinstance(likelihood, Binomial):
            return y / np.asarray(likelihood.trials)
        if not isinstance(likelihood, Categorical):
            return y
        counts = y if y.shape == mean.shape else y[..., None] == np.arange(mean.shape[-1])
        return counts / counts.sum(axis=-1, keepdims=True)


def _abscissa(g: Any, args: Any, series: list[_Series]) -> tuple[str, np.ndarray | None]:
    """Its label, and its values; None for each series' own prediction."""
    if not series or isinstance(g, Dynamic):
        return "step", np.arange(len(series[0].y) if series else 0)
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(args) if np.ndim(leaf)]
    if len(arrays) == 1 and arrays[0].shape == series[0].y.shape and arrays[0].dtype.kind in "iuf":
        return "argument", arrays[0] if all(one.y.shape == arrays[0].shape for one in series) else None
    return "prediction", None


def _draw_series(panel: Any, series: list[_Series], abscissa: tuple[str, np.ndarray | None]) -> None:
    if not series:
        panel.text(0.5, 0.5, "g does not predict y; give the LogLikelihood a sample, and plot a new fit", ha="center")
        return
    rows = panel.subplots(min(len(series), _MOST_SERIES), 2, squeeze=False)
    for (of_fit, of_residuals), one in zip(rows, series, strict=False):
        x = one.mean if abscissa[1] is None else abscissa[1]
        x, y, mean, low, high = (part[np.argsort(x)] for part in (x, *one[1:]))
        dots = {"color": "black", "markersize": 4 if len(x) < 200 else 2, "rasterized": len(x) > 2000}
        of_fit.fill_between(x, low, high, color=ACCENT, alpha=0.2, linewidth=0)
        of_fit.plot(x, y, ".", **dots)
        of_fit.plot(x, mean, color=ACCENT, linewidth=1)
        of_fit.set_ylabel(shortened(one.name), parse_math=False)
        of_residuals.axhline(0, color=ACCENT, linewidth=0.8)
        of_residuals.plot(x, y - mean, ".", **dots)
    some = f", for {_MOST_SERIES} of {len(series):,} columns" if len(series) > _MOST_SERIES else ""
    for top, bottom, title in zip(rows[0], rows[-1], (f"data, fit and 95% band{some}", "residuals"), strict=True):
        top.set_title(title, fontsize="medium")
        bottom.set_xlabel("prediction" if abscissa[1] is None else abscissa[0])


def _strongest(posterior: Posterior) -> list[int]:
    """Without those that are fixed, and without random effects unless there is nothing else."""
    marginals = {name: own for name, own in posterior._marginals._asdict().items() if own is not None}
    # One that cannot be zero, such as a rate, comes after those that the data have shown not to be.
    test = "p_value" if "p_value" in marginals else "prob_zero"
    marginals[test] = np.where(marginals["testable"], marginals[test], 0.05)
    left_out = posterior._approximation.space.effects | (np.asarray(marginals["sd"]) == 0)
    return display.strongest(marginals, _MOST_PARAMETERS, None if left_out.all() else left_out).tolist()


def _draw_correlations(ax: Any, posterior: Posterior, shown: list[int]) -> None:
    leaves = jax.tree.leaves(posterior.sample(jax.random.key(0), _DRAWS))
    draws = np.hstack([np.reshape(np.asarray(leaf, float), (_DRAWS, -1)) for leaf in leaves])[:, shown]
    with np.errstate(invalid="ignore", divide="ignore"):
        image = ax.imshow(np.atleast_2d(np.corrcoef(draws.T)), vmin=-1, vmax=1, cmap="RdBu_r")
    labels = [shortened(posterior._labels()[k]) for k in shown]
    ax.set_yticks(range(len(shown)), labels, fontsize="small", parse_math=False)
    ax.set_xticks([])
    ax.set_title("correlations", fontsize="medium")
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
