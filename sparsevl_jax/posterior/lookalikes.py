"""Weights that the data can hardly tell apart, and credible sets of them. All on the host."""

from typing import Any, NamedTuple

import numpy as np

from sparsevl_jax._core.layout import Layout
from sparsevl_jax.models import LinearModel

_PURITY = 0.5  # the least correlation of a member with the set's strongest
_ODDS_AGAINST = 10.0  # times the number of weights: cautious prior odds against one effect, with its Occam factor
_COPY = 1 - 1e-5
_ALIKE = 0.9  # EP may then choose the wrong one of two, and be sure of it


class CredibleSet(NamedTuple):
    members: list[int]  # flat positions, the most probable first
    probability: float


def _likeness(posterior: Any) -> dict[int, np.ndarray]:
    """For each of the strongest weights, its column's correlation with every column."""
    found = posterior._diagnostics
    return (
        dict(zip(np.asarray(found["leads"]).tolist(), np.asarray(found["likeness"]), strict=True))
        if "leads" in found
        else {}
    )


def is_grouped(posterior: Any, position: int) -> bool:
    if posterior._marginals.lead is None:
        return False
    leads = np.asarray(posterior._marginals.lead)
    return bool(np.sum(leads == leads[position]) > 1)


def pairs(posterior: Any, chosen: np.ndarray) -> list[tuple[int, int]]:
    """Each of the strongest `chosen` weights that has a look-alike, with the closest one."""
    found = []
    for lead, likeness in _likeness(posterior).items():
        others = np.abs(likeness) * (np.arange(len(likeness)) != lead)
        if is_grouped(posterior, lead):
            others = others * (np.asarray(posterior._marginals.lead) != np.asarray(posterior._marginals.lead)[lead])
        if chosen[lead] and others.max() >= _ALIKE:
            found.append((lead, int(others.argmax())))
    return found


def credible_sets(posterior: Any, level: float) -> list[CredibleSet]:
    inclusion = np.asarray(posterior._marginals.inclusion, float) * np.asarray(posterior._marginals.spiked)
    free, sets, likenesses = inclusion >= 0, [], _likeness(posterior)
    grow = _from_draws if hasattr(posterior._approximation, "z") else _from_scores
    if posterior._marginals.lead is not None:  # a group is a set of its own
        leads = np.asarray(posterior._marginals.lead)
        free = np.bincount(leads)[leads] == 1
        for lead in np.unique(leads[~free & (inclusion >= level)]):
            sets.append(CredibleSet(np.flatnonzero((leads == lead) & (inclusion > 0)).tolist(), inclusion[lead]))
    for lead in sorted(likenesses, key=lambda lead: -inclusion[lead]):
        if free[lead] and inclusion[lead] > 0:
            candidates = np.flatnonzero(free & (np.abs(likenesses[lead]) >= _PURITY))
            order, gains = grow(posterior, lead, candidates, likenesses[lead][candidates], inclusion[candidates], level)
            if (enough := np.flatnonzero(np.cumsum(gains) >= level)).size:
                members = candidates[order[: enough[0] + 1]]
                probability = min(1.0, float(np.sum(gains[: len(members)])))
                copies = candidates[np.abs(likenesses[lead][candidates]) > _COPY]  # none is more likely than another
                members = np.r_[members, np.setdiff1d(copies, members)] if lead in members else members
                sets.append(CredibleSet(members.tolist(), probability))
                free[members] = False
    return sets


def _from_draws(posterior: Any, lead: int, candidates: Any, likeness: Any, inclusion: Any, level: float) -> tuple:
    """Add the weight that is most often non-zero when no member is."""
    weights, nonzero = (
        np.asarray(posterior._approximation.weights),
        np.asarray(posterior._approximation.z)[:, candidates] != 0,
    )
    seen, covered, gains = weights @ nonzero, np.zeros(len(weights), bool), [0.0]
    order: list[int] = []
    while sum(gains) < level and len(order) < len(candidates):
        gain = inclusion * (1 - np.divide(weights[covered] @ nonzero[covered], seen, out=0 * seen, where=seen > 0))
        gain[order] = -1
        order.append(int(np.argmax(gain if order else candidates == lead)))
        gains.append(gain[order[-1]])
        covered |= nonzero[:, order[-1]]
    return np.array(order, int), gains[1:]


def _score_of_sum(approximation: Any, contrast: Any) -> Any:
    layout = Layout.of(contrast[:1])
    mean, variance = approximation.predict(LinearModel(contrast[None].astype(approximation.weights.dtype), layout))
    return mean[0] / variance[0] ** 0.5


def _from_scores(posterior: Any, lead: int, candidates: Any, likeness: Any, inclusion: Any, level: float) -> tuple:
    """EP has no joint distribution of supports. So ask which single column could stand in for the lead."""
    score, alike = np.array(posterior._marginals.score, float), np.abs(likeness) >= _ALIKE
    present = 1 - np.prod(1 - inclusion[alike])
    if alike.sum() > 1:  # EP may share an effect among look-alikes, so that only their sum shows it
        contrast = np.zeros_like(score)
        contrast[candidates[alike]] = likeness[alike]
        together = float(posterior._compute(_score_of_sum, posterior._approximation, contrast))
        score[lead] = max(score[lead], together, key=abs)
        present = max(present, 1 / (1 + _ODDS_AGAINST * len(score) * np.exp(-(together**2) / 2)))
    apart = np.sqrt(np.maximum(1 - likeness.astype(float) ** 2, 0)) * (np.abs(likeness) < _COPY)
    stand_in = np.minimum((likeness * score[lead] + apart * score[candidates]) ** 2, score[lead] ** 2 + 4)
    # Another weight that is surely there already cannot.
    stand_in = np.where(
        apart == 0, score[lead] ** 2, np.where((inclusion > level) & (candidates != lead), -np.inf, stand_in)
    )
    shares = np.exp((stand_in - stand_in.max(initial=0)) / 2)
    order = np.argsort(-shares - 1e-9 * (candidates == lead))
    return order, present * shares[order] / max(shares.sum(), 1e-300)
