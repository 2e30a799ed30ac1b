"""Each of the paper's claims, computed from the results with its Monte-Carlo error."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from sparsevl_jax.methods.options import Laplace, Method
from sparsevl_jax.study.experiment import ALPHA
from sparsevl_jax.study.results import Study, deciles, successful

HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "undecided"
_NAMES = {"delta_f": "ΔF", "delta_r": "Δr", "tpr": "TPR", "tnr": "TNR", "estimated_sparsity": "Estimated sparsity"}
_PAPER_DELTA_F = {"sparse": (1, 25.1), "Gaussian": (0, -16.2)}
_FLOOR, _FLOOR_MARGIN = 0.6, 0.05

# Only what `benchmarks/accuracy/claims.py` has measured, under both of Laplace's searches.
_CAUSES = {
    "bias": "Told the true noise, the sparse F is about 15 nats above the log evidence at precisions of 1 or more.",
    "kept": "The fit keeps fewer weights than there are observations, so it misses most of a dense truth.",
    "fpr": "At precisions up to 0.1, the learned noise: told the true one, the rate is 0 to 11%. Above, it stays high.",
}


class Estimate(NamedTuple):
    value: float
    error: float

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ± {self.error:{spec.lstrip('+')}}"

    def less(self, other: "Estimate | float") -> "Estimate":
        other = other if isinstance(other, Estimate) else Estimate(other, 0)
        return Estimate(self.value - other.value, float(np.hypot(self.error, other.error)))


class Claim(NamedTuple):
    statement: str
    verdict: str
    figure: str  # the number that decides it
    evidence: str
    cause: str = ""


def _weighted(values: xr.DataArray, weights: xr.DataArray) -> Estimate:
    """A weighted sum of cell means. Cells are independent."""
    variance = values.var("dataset", ddof=1) / values.count("dataset")
    return Estimate(float((weights * values.mean("dataset")).sum()), float(np.sqrt((weights**2 * variance).sum())))


def mean(values: xr.DataArray) -> Estimate:
    present = values.count("dataset") > 0
    return _weighted(values, present / present.sum())


def rise(values: xr.DataArray, axis: str) -> Estimate:
    """The change from one end of `axis` to the other, by a straight line through the cell means."""
    position = values[axis].copy(data=np.log(values[axis].data)) if axis == "precision" else values[axis]
    position = position.where(values.count("dataset") > 0)
    centred = position - position.mean()
    return _weighted(values, centred * (position.max() - position.min()) / (centred**2).sum())


def is_positive(*estimates: Estimate) -> str:
    """Whether all are, at two standard errors."""
    if any(value < -2 * error for value, error in estimates):
        return FAILS
    return HOLDS if all(value > 2 * error for value, error in estimates) else UNDECIDED


def assess(study: Study) -> list[Claim]:
    wide, square = successful(study.wide), successful(study.square)
    claims = [
        *_trends(wide),
        _sign(study),
        *_detection(wide),
        *_sparsity(wide),
        *_square(wide, square),
        *_examples(study),
    ]
    causes = _CAUSES if isinstance(study.method, Laplace) else {}
    return [c._replace(cause=causes.get(c.cause, "") if c.verdict == FAILS else "") for c in claims]


def _trends(wide: xr.Dataset) -> Iterator[Claim]:
    for variable, name in _NAMES.items():
        for axis in ("sparsity", "precision"):
            values = wide[variable]
            overall, ends = rise(values, axis), values.dropna(axis, how="all").isel({axis: [0, -1]})
            first, last = (mean(ends.isel({axis: end})) for end in (0, 1))
            evidence = f"fitted rise {overall:+.3f}; from {first.value:.3f} to {last.value:.3f}"
            yield Claim(f"{name} rises with {axis}", is_positive(overall), f"{overall.value:+.3g}", evidence)


def _sign(study: Study) -> Claim:
    bins = deciles(study.wide)
    agreements = [Estimate(np.sign(row.delta_r) * row.delta_f, row.error) for row in bins.itertuples()]
    nearest = bins.iloc[int(np.argmin(abs(bins["delta_r"])))]
    figure = f"{sum(a.value > 0 for a in agreements)} of {len(bins)}"
    evidence = (
        f"the signs agree in {figure} quantiles of Δr; "
        f"ΔF = {Estimate(nearest.delta_f, nearest.error):+.1f} in the one at Δr = {nearest.delta_r:+.3f}"
    )
    return Claim("ΔF changes sign where Δr does", is_positive(*agreements), figure, evidence, "bias")


def _detection(wide: xr.Dataset) -> Iterator[Claim]:
    above_chance = mean(wide["tpr"] + wide["tnr"]).less(1)
    evidence = f"TPR {mean(wide['tpr']):.3f}, TNR {mean(wide['tnr']):.3f}; TPR + TNR − 1 = {above_chance:.3f}"
    yield Claim("Selection is better than chance", is_positive(above_chance), f"{above_chance.value:.2f}", evidence)
    shares = {name: (wide[name].mean("dataset").dropna("sparsity") > 0.5) for name in ("tpr", "tnr")}
    evidence = "; ".join(f"{_NAMES[name]} in {int(s.sum())} of {s.size} cells" for name, s in shares.items())
    figure = ", ".join(f"{float(s.mean()):.0%}" for s in shares.values())
    verdict = HOLDS if all(s.mean() > 0.5 for s in shares.values()) else FAILS
    yield Claim("TPR and TNR are both above one half in most cells", verdict, figure, evidence, "kept")
    rate = mean(1 - wide["tnr"])
    verdict = is_positive(Estimate(1.3 * ALPHA - rate.value, rate.error))
    yield Claim(
        "The threshold gives about 5% false positives",
        verdict,
        f"{rate.value:.1%}",
        f"{rate:.3f} of the true zeros",
        "fpr",
    )


def _sparsity(wide: xr.Dataset) -> Iterator[Claim]:
    values = wide["estimated_sparsity"]
    floor = mean(values.isel(values.mean("dataset").argmin(...)))  # type: ignore[arg-type]
    verdict = is_positive(Estimate(_FLOOR_MARGIN - abs(floor.value - _FLOOR), floor.error))
    yield Claim(
        "Estimated sparsity has a floor of about 60%", verdict, f"{floor.value:.0%}", f"{floor:.3f} in the lowest cell"
    )


def _square(wide: xr.Dataset, square: xr.Dataset) -> Iterator[Claim]:
    for name, score in {
        "Accuracy (r)": lambda d: d["r_sparse"],
        "TPR": lambda d: d["tpr"],
        "TNR": lambda d: d["tnr"],
        "The estimate of sparsity": lambda d: 1 - abs(d["estimated_sparsity"] - d["sparsity"]),
    }.items():
        before, after = mean(score(wide)), mean(score(square))
        evidence = ("1 − absolute error: " if "estimate" in name else "") + f"{after:.3f} against {before:.3f}"
        gain = after.less(before)
        yield Claim(f"{name} is better at 32 × 32", is_positive(gain), f"{gain.value:+.3f}", evidence)


def _examples(study: Study) -> Iterator[Claim]:
    for name, (truth, quoted) in _PAPER_DELTA_F.items():
        values = successful(study.examples)["delta_f"].sel(sparse_truth=truth).dropna("dataset")
        below, favoured = mean(1.0 * (values < quoted)), mean(1.0 * (values * quoted > 0))
        evidence = f"ΔF = {mean(values):+.1f} with SD {float(values.std()):.1f}; {below:.2f} of the draws lie below it"
        figure = f"{mean(values).value:+.1f}, SD {float(values.std()):.1f}"
        verdict = HOLDS if 0.025 <= below.value <= 0.975 else FAILS if values.size >= 40 else UNDECIDED
        yield Claim(f"ΔF = {quoted} is a typical draw for {name} weights", verdict, figure, evidence)
        evidence = f"in {favoured:.2f} of the draws"
        yield Claim(
            f"F picks the {name} prior for {name} weights",
            is_positive(favoured.less(0.5)),
            f"{favoured.value:.0%}",
            evidence,
            "bias" if truth == 0 else "",
        )


def _described(method: Method) -> str:
    if not isinstance(method, Laplace):
        return "EP, which is not the paper's method"
    return "the author's own search" if method.search == "paper" else "the converged search, not the author's own"


def report(study: Study, claims: list[Claim], figures: list[str]) -> str:
    parts = (study.wide, study.square, study.examples)
    failed, total = (sum(int(count(part["failed"])) for part in parts) for count in (np.sum, np.size))
    lines = [
        "# The paper's claims, as reproduced",
        "",
        f"Daunizeau (2017), arXiv:1703.07168. These verdicts are about {_described(study.method)}; "
        f"seed {study.wide.attrs['seed']}; {study.wide.sizes['dataset']} data sets a cell. "
        f"{failed} of {total:,} fits failed and are left out.",
        "",
        "± is one Monte-Carlo standard error, and a verdict needs two. Results are at 64 × 128 unless stated. A "
        "fitted rise is that of a straight line through the cell means, across the grid. A typical draw lies in the "
        "central 95%. About 60% means within 5 points, and about 5% means at most 6.5%. A cause is given only "
        "where it has been measured.",
        "",
        "| claim | verdict | evidence | cause |",
        "|---|---|---|---|",
        *("| " + " | ".join((*claim[:2], *claim[3:])) + " |" for claim in claims),
        "",
        "## Figures",
        *(f"\n![{name}]({name})" for name in figures),
    ]
    return "\n".join(lines) + "\n"
