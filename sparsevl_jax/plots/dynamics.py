"""Figures of a dynamic model: its states, and the network that drives them."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sparsevl_jax._core.checks import check_probability
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import take
from sparsevl_jax.models import Dynamic
from sparsevl_jax.plots.canvas import ACCENT, MUTED, NEGATIVE, axes_for, shortened
from sparsevl_jax.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STATES = 10  # matplotlib has so many colours


def states(
    posterior: Posterior,
    g: Dynamic,
    y: Any,
    *,
    args: tuple[Any, ...] = (),
    names: Sequence[str | None] | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each element of the state over the steps, with its band.

    Args:
        posterior: a fit.
        g, y, args: a `Dynamic` model, its data and its inputs.
        names: a label for each element; a `None` leaves that one out. By default the first ten are drawn.
        level: that of the bands.
        ax: the axes to draw on; by default those of a new figure.

    Examples:
        >>> average = svl.Dynamic(lambda r, m, u: m, lambda r: 0.0, learn=lambda r, m, u, y: m + r * (y - m))
        >>> y = np.array([4.0, 2.0, 2.0, 2.0])
        >>> post = svl.fit(average, y, svl.BoundedPrior(), likelihood=svl.GaussianNoise(0.1))
        >>> ax = svl.plots.states(post, average, y)
    """
    from scipy.special import ndtri

    posterior._require_one_fit("plots.states")
    check_probability(level, "level")
    if not isinstance(g, Dynamic):
        raise TypeError(f"plots.states needs a Dynamic model, not a {type(g).__name__}")
    found = jax.device_get(g.states(posterior, y, *args))
    own = Layout.of(take(found.mean, 0)).names("state")
    if names is not None and len(names) != len(own):
        raise ValueError(f"names has {len(names)} labels for {len(own)} elements of the state")
    means, sds = (np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(part)]).T for part in found)
    ax = axes_for(ax)
    for name, mean, sd in zip(own[:_MOST_STATES] if names is None else names, means, sds, strict=False):
        if name is not None:
            (line,), half = ax.plot(mean, linewidth=1.2, label=shortened(name)), sd * ndtri((1 + level) / 2)
            ax.fill_between(range(len(mean)), mean - half, mean + half, color=line.get_color(), alpha=0.2, linewidth=0)
    hidden = f"first {_MOST_STATES} of {len(own)}" if names is None and len(own) > _MOST_STATES else None
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), title=hidden)
    ax.set(xlabel="step", ylabel=f"state and {100 * level:g}% band")
    return ax


def network(
    posterior: Posterior,
    parameter: str | None = None,
    *,
    names: Sequence[str] | None = None,
    alpha: float = 0.05,
    fdr: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """The selected edges, as arrows from node j to node i for the weight in row i and column j.

    Args:
        posterior: a fit.
        parameter: the name of the weights: a square matrix, or its elements off the diagonal, row by row. By default
            they are the largest parameter of such a shape.
        names: a label for each node.
        alpha, fdr: as for `Posterior.support`.
        ax: the axes to draw on; by default those of a new figure.

    Examples:
        >>> edges, noise = [[0.0, 5.0], [0.0, 0.0]], svl.GaussianNoise(0.5)
        >>> post = svl.fit(svl.Linear(np.eye(2)), np.array(edges), svl.SparsePrior((2, 2)), likelihood=noise)
        >>> ax = svl.plots.network(post, names=["V1", "V5"])
    """
    posterior._require_one_fit("plots.network")
    layout = posterior._layout
    position, size = _edges(layout, parameter)
    if names is not None and len(names) != size:
        raise ValueError(f"names has {len(names)} labels for {size} nodes")
    flat = np.where(posterior._flat_support(alpha, fdr), posterior._marginals.estimate, 0)[layout.slices[position]]
    weights, off_diagonal = np.zeros((size, size)), ~np.eye(size, dtype=bool)
    weights[off_diagonal] = flat[off_diagonal.ravel()] if len(flat) == size**2 else flat
    angles = 2 * np.pi * np.arange(size) / size
    ax, places = axes_for(ax, 5.5), np.column_stack([np.sin(angles), np.cos(angles)])
    for i, j in np.argwhere(weights):
        style = {
            "arrowstyle": "-|>",
            "connectionstyle": "arc3,rad=0.12",  # so that the two edges of a pair lie apart
            "color": ACCENT if weights[i, j] > 0 else NEGATIVE,
            "linewidth": 0.5 + 2.5 * abs(weights[i, j]) / np.abs(weights).max(),
            "shrinkA": 7,
            "shrinkB": 7,
        }
        ax.annotate("", places[i], places[j], arrowprops=style)
    ax.scatter(places[:, 0], places[:, 1], s=110, color=MUTED, zorder=3)
    for (x, y), name in zip(places, range(size) if names is None else names, strict=True):
        side = "center" if abs(x) < 0.1 else "left" if x > 0 else "right"
        ax.text(1.1 * x, 1.12 * y, shortened(name), ha=side, va="center", fontsize="small", parse_math=False)
    for colour, label, count in (
        (ACCENT, "positive", np.sum(weights > 0)),
        (NEGATIVE, "negative", np.sum(weights < 0)),
    ):
        ax.plot([], [], color=colour, label=f"{label} ({count})")
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, 0))
    ax.set(xlim=(-1.3, 1.3), ylim=(-1.25, 1.25), aspect="equal")
    ax.set_axis_off()
    return ax


def _nodes(shape: tuple[int, ...]) -> int:
    """0 if this is no network's shape."""
    size = math.isqrt(math.prod(shape))
    return size if shape == (size, size) else size + 1 if shape in ((size * (size + 1),), (size + 1, size)) else 0


def _edges(layout: Layout, parameter: str | None) -> tuple[int, int]:
    """The position of that leaf, and the number of its nodes."""
    found = {
        name: (k, _nodes(shape)) for k, (name, shape) in enumerate(zip(layout.leaf_names(), layout.shapes, strict=True))
    }
    suitable = {name: place for name, place in found.items() if place[1] > 1}
    if not suitable:
        raise ValueError(
            "plots.network needs a parameter of shape (n, n), or the n · (n - 1) elements off its diagonal"
        )
    largest = [name for name, place in suitable.items() if place[1] == max(size for _, size in suitable.values())]
    if parameter is None and len(largest) == 1:
        (parameter,) = largest
    if parameter not in suitable:
        raise ValueError(f"parameter must name the network's weights, one of {list(suitable)}, not {parameter!r}")
    return suitable[parameter]
