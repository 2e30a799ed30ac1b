"""What all figures share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ACCENT, MUTED, NEGATIVE = "#b2182b", "#7f8c9a", "#2166ac"


def axes_for(ax: "Axes | None", height: float = 3.6) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7, height), layout="constrained")[1]


def shortened(name: Any) -> str:
    return text if len(text := str(name)) <= 32 else text[:31] + "…"
