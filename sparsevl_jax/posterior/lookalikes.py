"""Weights that the data can hardly tell apart, and credible sets of them. All on the host."""

from typing import Any, NamedTuple

import numpy as np

from sparsevl_jax._core.layout import Layout
from sparsevl_jax.models import LinearModel
from sparsevl_jax.posterior.draws import CHAINS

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
    grow = _from_draws if hasattr(posterior._approximation, "z") and posterior._method != "EP" else _from_scores
    if posterior._marginals.lead is not None:  # a group is a set of its own
        leads = np.asarray(posterior._marginals.lead)
        free = np.bincount(leads)[leads] == 1
        for lead in np.unique(leads[~free & (inclusion >= level)]):
            sets.append(CredibleSet(np.flatnonzero((leads == lead) & (inclusion > 0)).tolist(), inclusion[lead]))
    for lead in sorted(likenesses, key=lambda lead: -inclusion[lead]):
        if free[lead] and inclusion[lead] > 0 and likenesses[lead][lead] >= _PURITY:  # an empty column has no set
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


def _sampled_supports(posterior: Any, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By chain: which of `candidates` each state holds, and its weight. Older files have only the draws."""
    found, draws = posterior._diagnostics, posterior._approximation
    if "supports" not in found:
        nonzero, weights = np.asarray(draws.z)[:, candidates] != 0, np.asarray(draws.weights)
    else:
        bits = np.asarray(found["supports"])
        places = np.cumsum(~draws.space.effects)[candidates] - 1  # the chains have not seen any random effects
        nonzero = bits[..., places // 8] & (128 >> places % 8).astype(np.uint8) > 0
        weights = np.repeat(np.asarray(found["support_weights"]), bits.shape[2])
    return nonzero.reshape(CHAINS, -1, len(candidates)), weights.reshape(CHAINS, -1).astype(float)


def _covering_order(nonzero: np.ndarray, weights: np.ndarray, first: int) -> np.ndarray:
    """After `first`, always the weight that is most often non-zero when none before it is."""
    order, is_open, inclusion = [first], weights > 0, weights @ nonzero
    gains = inclusion * (1 + 1e-6)  # once all states are covered, the most often seen come next
    for _ in range(len(inclusion) - 1):
        closed = np.flatnonzero(is_open & nonzero[:, order[-1]])
        is_open[closed], gains = False, gains - weights[closed] @ nonzero[closed]
        gains[order[-1]] = -np.inf
        order.append(int(np.argmax(gains)))
    return np.array(order)


def _from_draws(posterior: Any, lead: int, candidates: Any, likeness: Any, inclusion: Any, level: float) -> tuple:
    """An order chosen on some states covers them better than it covers the posterior.

    So what each further member adds is scored on one chain at a time, in the order that the other chains give.
    """
    first = int(np.argmax(candidates == lead))
    if inclusion[first] >= level or inclusion.sum() < level:
        return np.array([first]), inclusion[[first]]
    nonzero, weights = _sampled_supports(posterior, candidates)
    weights = weights * ~nonzero[..., first]
    if weights[~nonzero.any(axis=2)].sum() * (1 - inclusion[first]) >= (1 - level) * weights.sum():
        return np.array([first]), inclusion[[first]]

    def order_by(chains: np.ndarray) -> np.ndarray:
        return _covering_order(nonzero[chains].reshape(-1, len(candidates)), weights[chains].ravel(), first)

    gains, chains = np.zeros(len(candidates)), np.arange(CHAINS)
    for chain in chains:
        held_out = nonzero[chain][:, order_by(chains != chain)]
        gains += np.bincount(held_out.argmax(axis=1), weights[chain] * held_out.any(axis=1), len(candidates))
    return order_by(chains), np.r_[inclusion[first], (1 - inclusion[first]) * gains[1:] / weights.sum()]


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
