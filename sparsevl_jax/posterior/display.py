"""A posterior as a short table, for a terminal or a notebook. Printing one must not wait for pandas to load."""

import html
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sparsevl_jax._core.status import Status

_ROWS = 10
Rows = list[list[str]]  # the header, and then each row with its label first


def as_text(posterior: Any) -> str:
    headline, rows, footer = _parts(posterior)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    body = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    return "\n".join([*headline, *body, *footer])


def as_html(posterior: Any) -> str:
    headline, rows, footer = _parts(posterior)
    above, below = ("<br>".join(map(html.escape, lines)) for lines in (headline, footer))

    def line(k: int, row: list[str]) -> str:
        tags = ["th" if 0 in (k, column) else "td" for column in range(len(row))]
        return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for tag, cell in zip(tags, row, strict=True))

    body = "".join(f"<tr>{line(k, row)}</tr>" for k, row in enumerate(rows))
    return f'<div><p>{above}</p><table class="dataframe">{body}</table><p>{below}</p></div>'


def strongest(columns: Mapping[str, Any], count: int) -> np.ndarray:
    """The positions of the `count` rows of a summary with the most evidence against zero, in their own order."""
    against = np.asarray(columns["p_value" if "p_value" in columns else "prob_zero"])
    size = np.abs(np.asarray(columns["estimate"])) / np.maximum(np.asarray(columns["sd"]), 1e-30)
    return np.sort(np.lexsort((-size, against))[:count])


def _cell(value: Any) -> str:
    return str(value) if isinstance(value, np.bool_) else f"{float(value):.4g}"


def _parts(posterior: Any) -> tuple[list[str], Rows, list[str]]:
    title = f"Posterior ({posterior._method}) of {posterior._layout.size:,} parameters"
    if not isinstance(posterior.status, Status):
        counts = Counter(Status(code).name for code in np.ravel(posterior.status).tolist())
        ends = ", ".join(f"{count} {name}" for name, count in counts.items())
        return [f"{title}, in a batch of shape {posterior.status.shape}: {ends}"], [], []
    facts = [f"free energy {float(posterior.free_energy):.2f}"]
    precisions = [np.asarray(leaf).mean() for leaf in jax.tree.leaves(posterior.noise_precision)]
    if precisions:
        facts.append("noise SD " + " / ".join(_cell(value**-0.5) for value in precisions))
    for name, values in posterior._learned.items():
        facts.append(f"{name} " + " / ".join(_cell(value) for value in values if value is not None))
    headline = [f"{title}: {posterior.status.message} ({int(posterior.iterations)} iterations)", ", ".join(facts)]

    columns, labels = posterior._columns(shown=lambda columns: strongest(columns, _ROWS)), posterior._labels()
    rows = [[labels[i], *(_cell(values[i]) for values in columns.values())] for i in strongest(columns, _ROWS)]
    footer = []
    if len(labels) > _ROWS:
        footer.append(
            f"the {_ROWS} strongest of {len(labels):,}; {columns['selected'].sum():,} are selected; see summary()"
        )
    if any(posterior._diagnostics.get("logits_look_like_probabilities", ())):
        footer.append("g's logits all look like probabilities; if they are, give the likelihood logits=False")
    return headline, [["", *columns], *rows], footer
