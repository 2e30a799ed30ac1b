"""A posterior as a short table, for a terminal or a notebook."""

import html
from collections import Counter
from typing import Any

import jax
import numpy as np

from sparsevl_jax.status import Status

_ROWS = 10
_NUMBER = "{:.4g}".format


def as_text(posterior: Any) -> str:
    headline, table, footer = _parts(posterior)
    body = [] if table is None else [table.to_string(float_format=_NUMBER, index_names=False)]
    return "\n".join([*headline, *body, *footer])


def as_html(posterior: Any) -> str:
    headline, table, footer = _parts(posterior)
    above, below = ("<br>".join(map(html.escape, lines)) for lines in (headline, footer))
    body = "" if table is None else table.to_html(float_format=_NUMBER, index_names=False, escape=True)
    return f"<div><p>{above}</p>{body}<p>{below}</p></div>"


def strongest(table: Any, count: int) -> Any:
    """The `count` rows of a summary with the most evidence against zero, in their own order."""
    against = table["p_value" if "p_value" in table else "prob_zero"].to_numpy()
    size = np.abs(table["estimate"].to_numpy()) / np.maximum(table["sd"].to_numpy(), 1e-30)
    return table.iloc[np.sort(np.lexsort((-size, against))[:count])]


def _parts(posterior: Any) -> tuple[list[str], Any, list[str]]:
    method = "Laplace" if posterior._approximation.p_value is None else "EP"
    title = f"Posterior ({method}) of {posterior._layout.size:,} parameters"
    if not isinstance(posterior.status, Status):
        counts = Counter(Status(code).name for code in np.ravel(posterior.status).tolist())
        ends = ", ".join(f"{count} {name}" for name, count in counts.items())
        return [f"{title}, in a batch of shape {posterior.status.shape}: {ends}"], None, []
    facts = [f"free energy {float(posterior.free_energy):.2f}"]
    precisions = [np.mean(leaf) for leaf in jax.tree.leaves(posterior.noise_precision)]
    if precisions:
        facts.append("noise SD " + " / ".join(_NUMBER(value**-0.5) for value in precisions))
    for name, values in posterior._learned.items():
        facts.append(f"{name} " + " / ".join(_NUMBER(float(value)) for value in values if value is not None))
    table = posterior.summary()
    headline = [f"{title}: {posterior.status.message} ({int(posterior.iterations)} iterations)", ", ".join(facts)]
    hidden = f"the {_ROWS} strongest of {len(table):,}; {table['selected'].sum():,} are selected; see summary()"
    return headline, strongest(table, _ROWS), [hidden] if len(table) > _ROWS else []
