"""A posterior as a short table, for a terminal or a notebook. Printing one must not wait for pandas to load."""

import html
import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sparsevl_jax._core.status import Status
from sparsevl_jax.likelihoods.base import flatten_likelihoods
from sparsevl_jax.posterior import lookalikes

_ROWS = 10
_RANGES = 3  # on the line of a leaf of random effects
_MOST_IN_SET, _MOST_OF_GROUP = 8, 3
_UNLIKELY = 0.05  # a smaller inclusion is not worth a row
_UNDECIDED, _MANY_UNDECIDED = (0.4, 0.9), 25  # inclusions; weights
_AUTOCORRELATED = 3.0  # in standard errors
_ROUGH_FILTER = 0.5  # nats, as estimated; where the data are at odds with the model, the error may be twice that
_WIDE = 30.0  # a prior's SD over the posterior's
Rows = list[list[str]]  # the header, and then each row with its label first


def as_text(posterior: Any) -> str:
    rows, footer = _parts(posterior)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    body = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    return "\n".join([*headline(posterior), *body, *footer])


def as_html(posterior: Any) -> str:
    rows, footer = _parts(posterior)
    above, below = ("<br>".join(map(html.escape, lines)) for lines in (headline(posterior), footer))

    def line(k: int, row: list[str]) -> str:
        tags = ["th" if 0 in (k, column) else "td" for column in range(len(row))]
        return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for tag, cell in zip(tags, row, strict=True))

    body = "".join(f"<tr>{line(k, row)}</tr>" for k, row in enumerate(rows))
    return f'<div><p>{above}</p><table class="dataframe">{body}</table><p>{below}</p></div>'


def ranked(columns: Mapping[str, Any]) -> np.ndarray:
    """The positions of a summary's rows, from the most evidence against zero to the least."""
    against = np.asarray(columns["p_value" if "p_value" in columns else "prob_zero"])
    size = np.abs(np.asarray(columns["estimate"])) / np.maximum(np.asarray(columns["sd"]), 1e-30)
    inclusion = np.asarray(columns["inclusion"]) if goes_by_inclusion(columns) else 0 * size
    return np.lexsort((-size, against, -np.round(inclusion, 6)))


def strongest(columns: Mapping[str, Any], count: int, left_out: np.ndarray | None = None) -> np.ndarray:
    """The first `count` of them, in their own order."""
    order = ranked(columns)
    return np.sort((order if left_out is None else order[~left_out[order]])[:count])


def goes_by_inclusion(columns: Mapping[str, Any]) -> bool:
    """Not if most of many weights keep the odds of a dense prior, and there is a test to go by."""
    if "inclusion" not in columns or np.isnan(inclusion := np.asarray(columns["inclusion"])).any():
        return False
    is_undecided = (inclusion > _UNDECIDED[0]) & (inclusion < _UNDECIDED[1])
    return "p_value" not in columns or int(is_undecided.sum()) <= max(len(inclusion) / 2, _MANY_UNDECIDED)


def by_inclusion(posterior: Any, columns: Mapping[str, Any], count: int) -> dict[int, str]:
    """The likeliest weights with a spike, each with a note; the members of a credible set stay together."""
    order, spiked = ranked(columns), np.asarray(posterior._marginals.spiked)
    rank = np.argsort(order)
    notes: dict[int, str] = {}
    sets = sorted(posterior._credible_sets(0.95), key=lambda one: (-round(one.probability, 3), rank[one.members[0]]))
    shared = itertools.count(1)
    for members, probability in sets:
        if lookalikes.is_grouped(posterior, members[0]):
            notes |= dict.fromkeys(members[:_MOST_OF_GROUP], "")
            continue
        number = next(shared) if len(members) > 1 else None
        note = "" if number is None else f"set {number}: one of {len(members)}, {probability:.0%}"
        shown = sorted(members, key=rank.__getitem__)[:_MOST_IN_SET]
        notes |= {member: note if k == 0 else note and f"set {number}" for k, member in enumerate(shown)}
    likely = [i for i in order[spiked[order]].tolist() if i not in notes]
    likely = [i for k, i in enumerate(likely) if columns["inclusion"][i] >= _UNLIKELY or k < 3 - len(notes)]
    return dict(list((notes | dict.fromkeys(likely, "")).items())[:count])


def _cell(value: Any) -> str:
    return str(value) if isinstance(value, np.bool_ | np.integer) else f"{float(value):.4g}"


def _tested(columns: Mapping[str, Any]) -> list[str]:
    """Without the tests that no row has, as under a flat prior."""
    absent = [name for name in ("prob_zero", "p_value") if name in columns and np.isnan(columns[name]).all()]
    has_estimates = not np.isnan(columns["estimate"]).all()
    return [name for name in columns if name != "inclusion" and not (has_estimates and name in absent)]


def headline(posterior: Any) -> list[str]:
    is_effect = posterior._approximation.space.effects
    title = f"Posterior ({_method(posterior)}) of {np.sum(~is_effect):,} parameters"
    title += f" and {is_effect.sum():,} random effects" if is_effect.any() else ""
    if not isinstance(posterior.status, Status):
        counts = Counter(Status(code).name for code in np.ravel(posterior.status).tolist())
        ends = ", ".join(f"{count} {name}" for name, count in counts.items())
        return [f"{title}, in a batch of shape {posterior.status.shape}: {ends}"]
    checks = _how_checked(posterior) if posterior.status.is_converged() else _why_unverified(posterior)
    return [f"{title}: {posterior.status.message} ({iterations(posterior)})", _facts(posterior), *checks]


def _parts(posterior: Any) -> tuple[Rows, list[str]]:
    """The table, and the lines below it. A batch has neither."""
    if not isinstance(posterior.status, Status):
        return [], []
    is_effect, labels, notes = posterior._approximation.space.effects, posterior._labels(), {}
    spiked = None if posterior._marginals.spiked is None else np.asarray(posterior._marginals.spiked)
    given = {name: values for name, values in posterior._marginals._asdict().items() if values is not None}
    if spiked is None or not goes_by_inclusion(given):
        columns = posterior._columns(shown=lambda columns: strongest(columns, _ROWS, is_effect))
        at, names = strongest(columns, _ROWS, is_effect), _tested(columns)
        selected = columns["selected"]
        footer = f"the {_ROWS} strongest of {np.sum(~is_effect):,}; {selected.sum():,} are selected; see summary()"
    else:
        plain = np.flatnonzero(~spiked & ~is_effect)[: _ROWS // 2]

        def shown(columns: Mapping[str, Any]) -> np.ndarray:
            notes.update(by_inclusion(posterior, columns, _ROWS + 2 - len(plain)))
            return np.array([*notes, *plain], int)

        columns = posterior._columns(shown=shown)
        at, names, selected = shown(columns), ["inclusion", "estimate", "sd", "low", "high"], columns["inclusion"] > 0.5
        footer = f"{np.sum(selected & spiked):,} of {spiked.sum():,} weights have inclusion above 0.5; see summary()"
    rows = [["", *names], *([labels[i], *(_cell(columns[name][i]) for name in names)] for i in at)]
    if "group" in columns and "group" not in names:
        rows = [[*row, cell] for row, cell in zip(rows, ["group", *map(str, columns["group"][at])], strict=True)]
    if any(notes.values()):
        rows = [[*row, note] for row, note in zip(rows, ["look-alikes", *(notes.get(i, "") for i in at)], strict=True)]
    below = [footer] if np.sum(~is_effect) > len(at) else []
    return rows, [*below, *_of_effects(posterior, columns), *advice(posterior, selected, labels)]


def _of_effects(posterior: Any, columns: Mapping[str, Any]) -> list[str]:
    """A line for each leaf, with a range for each value of a level if those are few."""
    space, lines = posterior._approximation.space, []
    for name, (prior, at) in zip(space.layout.leaf_names(), space, strict=True):
        if prior.is_integrated:
            by_level = np.moveaxis(np.reshape(columns["estimate"][at], prior.shape), prior.level_axis, 0)
            by_value = by_level.reshape(len(by_level), -1).T
            parts = by_value if len(by_value) <= _RANGES else [by_value]
            ranges = ", and ".join(f"from {_cell(part.min())} to {_cell(part.max())}" for part in parts)
            lines.append(f"{name}: {len(by_level):,} levels, with estimates {ranges}")
    return lines


def _sampler(found: Mapping[str, Any]) -> str | None:
    """Which one gave these diagnostics."""
    if "supports" in found:
        return "Gibbs"
    if np.any(found.get("divergent", -1) >= 0):
        return "NUTS"
    return "SMC" if np.any(found.get("rounds", 0)) else "Importance" if "pareto_k" in found else None


def _method(posterior: Any) -> str:
    is_chosen = posterior._method == "Auto" and isinstance(posterior.status, Status)
    return f"Auto, by {_sampler(posterior._diagnostics)}" if is_chosen else posterior._method


def _how_checked(posterior: Any) -> list[str]:
    found = posterior._diagnostics
    if posterior.diagnostics["is_rough"]:
        return [_roughness(posterior)]
    if found.get("approximate", False):
        return ["an approximation, which method=Auto() checks"]
    return how_sampled(found)


def how_sampled(found: Mapping[str, Any]) -> list[str]:
    draws = f"{float(found.get('effective_draws', 0)):,.0f} effective draws"
    checks = {
        "Importance": f"checked by its importance weights, which leave {draws}",
        "SMC": f"checked by independent groups of particles, which agree to {draws}",
        "Gibbs": "checked by four chains that agree",
        "NUTS": f"checked by four chains, with R-hat {float(found.get('r_hat', 0)):.3f} and {draws}",
    }
    if "effective_draws" in found:
        checks["Gibbs"] += ", and against the true likelihood"
    if not (sampler := _sampler(found)):
        return []
    if np.any(found.get("integral_approximates", False)) and sampler != "NUTS":
        return [checks[sampler], "the integral over the random effects is approximate, which only NUTS() checks"]
    if np.any(found.get("filter_approximates", False)):
        return [checks[sampler], "the filter only approximates the likelihood, and that is not checked"]
    return [checks[sampler]]


def _roughness(posterior: Any) -> str:
    worst = int(posterior._diagnostics["roughest"])
    name = posterior._labels()[worst] if worst >= 0 else "the noise"
    line = f"a rough approximation, and worst for {name}; use method=Auto()"
    may_be_a_spread = worst >= 0 and not posterior._marginals.testable[worst]
    if may_be_a_spread and not posterior._approximation.space.effects.any():
        return f"{line}, or RandomEffects if that is the spread of other parameters"
    return line


def _why_unverified(posterior: Any) -> list[str]:
    found = posterior._diagnostics
    if posterior.status is not Status.UNVERIFIED or _sampler(found) != "NUTS":
        return []
    if found.get("another_mode", False):
        return ["a chain that set out from the prior has found another mode; SMC() can weigh them"]
    return [of_chains(found)]


def of_chains(found: Mapping[str, Any]) -> str:
    r_hat, draws, divergent = (float(found[name]) for name in ("r_hat", "effective_draws", "divergent"))
    return f"R-hat {r_hat:.3f}, {draws:,.0f} effective draws, and {divergent:.1%} of the transitions diverged"


def _free_energy(posterior: Any) -> list[str]:
    if "improper" in posterior._diagnostics:
        return ["no evidence (a prior is improper)"]
    error = posterior._diagnostics.get("free_energy_error")
    text = f"free energy {float(posterior.free_energy):.2f}" + ("" if error is None else f" ± {float(error):.2f}")
    return [] if np.isnan(posterior.free_energy) else [text]


def iterations(fit: Any) -> str:
    return "1 iteration" if int(fit.iterations) == 1 else f"{int(fit.iterations):,} iterations"


def _facts(posterior: Any) -> str:
    facts = _free_energy(posterior)
    precisions = [np.asarray(leaf).mean() for leaf in jax.tree.leaves(posterior.noise_precision)]
    found = posterior.diagnostics
    values = {"R²": found["r_squared"], "noise SD": [value**-0.5 for value in precisions], **posterior._learned}
    values |= {
        name: [np.ravel(x).tolist()[:4] for x in jax.tree.leaves(tree)]
        for name, tree in posterior._of_likelihoods().items()
    }
    for name, tree in (values | {"Pareto k": found["pareto_k"]}).items():
        if numbers := [float(leaf) for leaf in jax.tree.leaves(tree) if not np.isnan(leaf)]:
            facts.append(f"{name} " + " / ".join(f"{x:.3f}" if name == "R²" else _cell(x) for x in numbers))
    return ", ".join(facts)


def advice(posterior: Any, selected: np.ndarray, labels: list[str]) -> list[str]:
    """A line for each sign that the fit cannot be taken at its word, with the remedy."""

    def found(name: str) -> np.ndarray:
        return np.array([value or 0 for value in map(_number, posterior._diagnostics.get(name, ()))])

    lines = []
    if (abs(found("autocorrelation_score")) > _AUTOCORRELATED).any():
        size = max(found("residual_autocorrelation"), key=abs)
        lines.append(
            f"residuals are autocorrelated ({size:.2f}), so the SDs are off; check g{_or_autoregression(posterior)}"
        )
    if ratio := found("unequal_noise").max(initial=0):
        lines.append(
            f"the columns of y have unequal noise, by a factor of {ratio:.2g}, so the SDs and tests are off; "
            "give y and g's output as a dict of columns, each of which gets its own level"
        )
    elif count := int(found("outliers").sum()):
        lines.append(f"residuals have outliers ({count:,}); check those rows, or use StudentT()")
    if posterior._method == "EP" and (alike := lookalikes.pairs(posterior, selected)):
        example = " and ".join(labels[i] for i in alike[0])
        remedy = "use SpikeSlabPrior with Gibbs()" if _suits_gibbs(posterior) else "their sum is surer than each"
        lines.append(f"selected weights have look-alikes, such as {example}; {remedy}")
    if posterior._diagnostics.get("learned_nothing", False) and posterior._method != "hierarchical":
        lines.append(
            "the posterior is the prior: g does not respond here; check g and the priors' scales, or give an init"
        )
    if (held := int(posterior._diagnostics.get("held_back", -1))) >= 0:
        lines.append(
            f"the prior holds {labels[held]} far from where the data put it; check the prior's scale against its "
            "units, and standardise columns that share a scale"
        )
    if not np.all(abs(found("filter_error")) <= _ROUGH_FILTER):
        lines.append(
            "the filter is rough here, since counts or choices leave the state far from Gaussian, and the evidence may "
            "be a nat or more off; a narrower initial_sd, around a better initial state, helps"
        )
    if posterior._diagnostics.get("misses_curvature", False):
        lines.append("most of the curvature is g's own, so the SDs are too wide; use Laplace() or Importance()")
    if found("noise_at_floor").any():
        lines.append(
            "the noise is as low as its default prior allows, so the SDs may be too wide; give sd or precision_prior"
        )
    if len(diluted := _diluted(posterior._marginals)):
        more = f" and {len(diluted) - 1:,} more" if len(diluted) > 1 else ""
        lines.append(
            f"prob_zero of {labels[diluted[0]]}{more} reflects the prior's width, for the data exclude zero; "
            "go by the interval, or narrow the prior"
        )
    if found("logits_look_like_probabilities").any():
        lines.append("g's logits all look like probabilities; if they are, give the likelihood logits=False")
    return lines


def _diluted(marginals: Any) -> np.ndarray:
    """Parameters far from zero that Eq. 11 does not find so, as their prior is much wider than their posterior."""
    prob_zero = np.asarray(marginals.prob_zero, float)
    with np.errstate(all="ignore"):
        score = np.abs(np.asarray(marginals.estimate) / np.asarray(marginals.sd))
        log_width = np.log(prob_zero / (1 - prob_zero)) + score**2 / 2
    return np.flatnonzero(
        np.asarray(marginals.testable) & (score > 3) & (prob_zero > 0.05) & (log_width > np.log(_WIDE))
    )


def _or_autoregression(posterior: Any) -> str:
    terms = flatten_likelihoods(posterior._likelihoods)[0]
    orders = [one.ar for one in terms if hasattr(one, "ar")]
    return f", or use GaussianNoise(ar={max(orders) + 2})" if orders else ""


def _suits_gibbs(posterior: Any) -> bool:
    one_sided = any(own and own.prior.one_sided for own in getattr(posterior._approximation, "tilted", ()))
    return not one_sided and posterior._marginals.lead is None


def _number(value: Any) -> float | None:
    return None if value is None else float(value)
