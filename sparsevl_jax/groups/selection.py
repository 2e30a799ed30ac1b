"""Random-effects model selection (Stephan et al. 2009; Rigoux et al. 2014), with families (Penny et al. 2010).

Each subject follows one of the models, whose frequencies have a Dirichlet prior, by default with counts that sum to 1.
"""

import html
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import labels, lanes
from sparsevl_jax._core.checks import as_flag, as_numbers, finite, raise_on_failure
from sparsevl_jax._core.execution import is_tracing, program
from sparsevl_jax._core.status import warn
from sparsevl_jax._core.threads import single_threaded_blas
from sparsevl_jax._core.tree import Static, is_traced, record, select, take
from sparsevl_jax.evidence import of_same_data
from sparsevl_jax.groups import frequencies, particles
from sparsevl_jax.groups.lists import listing
from sparsevl_jax.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd

_MOST_ERROR = 0.1  # of a variational frequency that is reported by default
_COLUMNS = ("frequency", "frequency_sd", "exceedance", "protected_exceedance")
_BY_NAME = (*_COLUMNS, "attribution")


@record
class GroupComparison:
    """The dicts map the name of a model, or of a family if there are families, to its value.

    Attributes:
        frequency, frequency_sd: the posterior mean and SD of its share of the population.
        exceedance: the probability that it is the most frequent.
        protected_exceedance: the same, allowing that all may be equally frequent.
        omnibus_risk: the probability that they are.
        attribution: for each subject, the probability of following it; NaN for one who is excluded.
        excluded: for each subject, whether a fit failed.
        models: if there are families, the same for the models in them.
        exact: whether this is the posterior itself, or else the variational answer.
        same_frequencies: with `between`, the probability that all its groups have the same frequencies.
        groups: with `between`, the result for the subjects of each label.
    """

    frequency: dict[str, Any]
    frequency_sd: dict[str, Any]
    exceedance: dict[str, Any]
    protected_exceedance: dict[str, Any]
    omnibus_risk: Any
    attribution: dict[str, Any]
    excluded: Any
    models: "GroupComparison | None" = None
    exact: Any = False
    same_frequencies: Any = None
    groups: "dict[Any, GroupComparison] | None" = None

    def summary(self) -> "pd.DataFrame":
        """A table with a row for each name, the most frequent first. A batch has those rows for each `lane`."""
        if is_traced(self):
            raise ValueError("summary cannot be called inside jit, vmap or grad")
        return lanes.ranked_table({title: getattr(self, title) for title in _COLUMNS}, "frequency")

    def _headline(self) -> str | None:
        if is_traced(self) or np.ndim(self.omnibus_risk):
            return None
        out = np.flatnonzero(self.excluded)
        answer = "exact answer" if self.exact else "variational answer"
        line = f"{len(self.excluded) - len(out):,} subjects; {answer}; omnibus risk {float(self.omnibus_risk):.3f}"
        if self.groups:
            line += f"; the groups have the same frequencies with probability {float(self.same_frequencies):.3f}"
        return f"{line}; left out for a failed fit: {listing(out)}" if len(out) else line

    def _shown(self) -> "pd.DataFrame":
        table = self.summary()
        for label, own in (self.groups or {}).items():
            table[f"frequency in {label}"] = own.summary()["frequency"]
        return table

    def __repr__(self) -> str:
        if headline := self._headline():
            return f"{headline}\n{self._shown().to_string(float_format='{:.3f}'.format)}"
        return f"Group comparison of {', '.join(map(str, self.frequency))}, batched or traced"

    def _repr_html_(self) -> str:
        if headline := self._headline():
            return f"<div><p>{headline}</p>{self._shown().to_html(float_format='{:.3f}'.format)}</div>"
        return html.escape(repr(self))


def compare_group(
    models: Mapping[str, Any],
    *,
    families: Mapping[str, Sequence[str]] | None = None,
    exact: bool | None = None,
    prior_counts: Any = None,
    between: Any = None,
) -> GroupComparison:
    """Which model is most frequent in the population, if subjects differ in theirs. It works inside JAX's transforms.

    Args:
        models: for each name, the subjects' free energies, a list of their posteriors, or a batched posterior.
        families: for each name, the models in it. Families then have equal prior odds, and the results are theirs.
        exact: `False` gives the variational answer, as VBA does, and `True` samples the posterior itself. `None` gives
            the former, unless one of its frequencies is off by more than 0.1.
        prior_counts: the Dirichlet's: one number for all models, or a dict or a list with one for each. The default is
            1 / K for K models, as in VBA; other tools use 1.
        between: a label for each subject, to ask whether their groups have the same frequencies.

    A subject is left out, with a warning, if any of their fits did not converge or has no finite free energy.

    Examples:
        >>> result = svl.compare_group({"a": [-10.0, -12.0, -9.0, -11.0], "b": [-20.0, -21.0, -19.0, -25.0]})
        >>> round(float(result.frequency["a"]), 3)
        0.9
    """
    if not hasattr(models, "items") or len(models := dict(models.items())) < 2:
        raise ValueError('models must be a dict of two or more, such as {"a": free energies, "b": free energies}')
    energies = {name: _free_energies(value, name) for name, value in models.items()}
    if len({len(values) for values in energies.values()}) > 1:
        counts = ", ".join(f"{len(values)} for {name!r}" for name, values in energies.items())
        raise ValueError(f"every model needs the same subjects, but there are {counts}")
    labelled = {repr(name): value for name, value in models.items()} | {"between": between}
    labels.check_same(
        axis for name, value in labelled.items() if hasattr(value, "loc") for axis in labels.axes_of(value, name)
    )
    same, membership = _of_same_data(models), _membership(list(models), families)
    way = Static(exact if exact is None else as_flag(exact, "exact"))
    counts, members = _counts(prior_counts, list(models)), _members(between, len(next(iter(energies.values()))))

    def compared(table: Any, fetch: Callable[[Any], Any]) -> GroupComparison:
        def of(rows: Any) -> tuple[GroupComparison, dict[str, Any]]:
            """The others count as left out, so that all groups share one program."""
            found = fetch(
                _select(table + np.where(rows, 0, np.nan)[:, None].astype(table.dtype), membership, counts, way)
            )
            own = {name: found[name][..., rows] for name in ("attribution", "excluded")} if not rows.all() else {}
            return _named(found | own, list(models), families), found

        whole, found = of(np.ones(len(table), bool))
        if not members:
            return whole
        groups, parts = zip(*map(of, members.values()), strict=True)
        same = fetch(_same_frequencies(found, list(parts)))
        return replace(whole, same_frequencies=same, groups=dict(zip(members, groups, strict=True)))

    if is_tracing():
        return compared(jnp.where(same, jnp.stack(list(energies.values()), axis=1), jnp.nan), lambda found: found)
    table = np.stack(list(energies.values()), axis=1)
    if len(out := np.flatnonzero(~np.isfinite(table).all(axis=1))) == len(table):
        raise ValueError("no subject has a converged fit, with a finite free energy, under every model")
    if len(out):
        failed = ", ".join(repr(name) for name, values in energies.items() if not np.isfinite(values).all())
        warn(f"compare_group leaves out {listing(out)}, whose fits failed under {failed}")
    with jax.enable_x64(True), single_threaded_blas():
        if empty := [label for label, rows in members.items() if not np.isfinite(table[rows]).all(axis=1).any()]:
            raise ValueError(f"no subject with the label {empty[0]!r} has a converged fit under every model")
        return compared(table.astype(float), jax.device_get)


def _counts(given: Any, names: list[str]) -> Any:
    if given is None:
        return None
    if hasattr(given, "keys"):
        if set(given.keys()) != set(names):
            raise ValueError(f"prior_counts must have the models' names, {names}")
        given = [given[name] for name in names]
    counts = as_numbers(given, "prior_counts")
    if counts.shape not in ((), (len(names),)):
        raise ValueError(f"prior_counts must be one number, or one for each of the {len(names)} models")
    raise_on_failure([(finite(counts) & (counts > 0), "prior_counts must be finite and above 0")])
    return counts


def _members(between: Any, count: int) -> dict[Any, np.ndarray]:
    """For each label, which subjects have it."""
    if between is None:
        return {}
    import pandas as pd

    if is_traced(between):
        raise TypeError("between shapes the result, so it cannot be traced; give it as a NumPy array")
    found = np.asarray(between if isinstance(between, list | tuple) else np.asarray(between).tolist(), object)
    if found.shape != (count,):
        raise ValueError(f"between must have a label for each of the {count} subjects, but has shape {found.shape}")
    if missing := np.flatnonzero(pd.isna(found)).tolist():
        raise ValueError(f"between has no label for {listing(missing)}")
    if len(kinds := dict.fromkeys(found)) < 2:
        raise ValueError("between must hold two or more different labels")
    return {label: np.array([own == label for own in found]) for label in kinds}


@program
def _same_frequencies(whole: dict[str, Any], groups: list[dict[str, Any]]) -> jax.Array:
    """From even prior odds. Evidences can be compared only if all were found in one way."""
    chance = jax.nn.sigmoid(whole["evidence"] - sum(own["evidence"] for own in groups))
    is_exact = jnp.any(jnp.stack([own["exact"] for own in (whole, *groups)]))
    is_off = is_exact | (abs(chance[0] - chance[-1]) > _MOST_ERROR)
    return jnp.where(is_off, chance[-1], chance[0])


def _is_list_of_fits(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(one, Posterior) for one in value)


def _free_energies(value: Any, name: str) -> Any:
    """NaN for a fit that did not converge."""
    xp: Any = jnp if is_tracing() else np
    if isinstance(value, Posterior):
        energies = xp.where(value.converged, value.free_energy, np.nan)
    elif _is_list_of_fits(value):
        energies = xp.stack([xp.where(one.converged, one.free_energy, np.nan) for one in value])
    else:
        energies = as_numbers(value, f"the free energies of {name!r}")
    if energies.ndim != 1 or not len(energies):
        raise ValueError(f"{name!r} must have one free energy for each subject, but they have shape {energies.shape}")
    return energies


def _of_same_data(models: Mapping[str, Any]) -> Any:
    fits: dict[str, Any] = {}
    for name, value in models.items():
        if _is_list_of_fits(value):
            fits[name] = _Fits(value)
        elif isinstance(value, Posterior):
            fits[name] = value
    return of_same_data(fits)[:, None] if fits else True


class _Fits:
    """A list of fits, as `of_same_data` reads a batch."""

    def __init__(self, fits: Sequence[Posterior]) -> None:
        members = zip(*((one._data, one.free_energy, one._status) for one in fits), strict=True)
        self._data, self.free_energy, self._status = map((jnp if is_tracing() else np).stack, members)
        self._diagnostics = {name for one in fits for name in one._diagnostics}


def _membership(names: list[str], families: Mapping[str, Sequence[str]] | None) -> np.ndarray | None:
    """A row for each model, and a column for each family."""
    if families is None:
        return None
    if not isinstance(families, Mapping) or len(families) < 2 or any(isinstance(f, str) for f in families.values()):
        raise ValueError(
            'families must be a dict of two or more lists of models, such as {"x": ["a", "b"], "y": ["c"]}'
        )
    listed = [name for members in families.values() for name in members]
    if wrong := [name for name in (*listed, *names) if name not in names or listed.count(name) != 1]:
        raise ValueError(f"each model must be in exactly one family, and {wrong[0]!r} is not, or is no model")
    if empty := [name for name, members in families.items() if not len(members)]:
        raise ValueError(f"the family {empty[0]!r} is empty")
    return np.array([[name in members for members in families.values()] for name in names])


def _named(found: dict[str, Any], names: list[str], families: Any) -> GroupComparison:
    def one(names: list[str], first: int, models: GroupComparison | None = None) -> GroupComparison:
        named = {title: {name: found[title][first + k] for k, name in enumerate(names)} for title in _BY_NAME}
        shared = {"omnibus_risk": found["risk"][first], "excluded": found["excluded"], "exact": found["exact"]}
        return GroupComparison(**named, **shared, models=models)

    return one(names, 0) if families is None else one(list(families), len(names), one(names, 0))


class _Weighed(NamedTuple):
    """For each hypothesis."""

    answers: frequencies.Answer
    evidences: jax.Array


@program
def _select(energies: Any, membership: Any, counts: Any, exact: Static) -> dict[str, Any]:
    """For the models, and then for the families if there are any."""
    kept = jnp.isfinite(energies).all(axis=1)
    energies = jnp.where(kept[:, None], energies - energies.max(axis=1, keepdims=True), 0)
    units, size = jnp.eye(energies.shape[1], dtype=energies.dtype), energies.shape[1]
    prior, hypotheses = jnp.full_like(units[0], 1 / size), jnp.ones_like(units)[None]
    if membership is not None:
        membership = membership.astype(energies.dtype)
        prior = membership @ (1 / membership.sum(axis=0)) / membership.shape[1]
        units, hypotheses = jnp.hstack([units, membership]), jnp.stack([hypotheses[0], membership @ membership.T])
    if counts is not None:
        prior = jnp.broadcast_to(counts, prior.shape).astype(prior.dtype)
    is_family, even = np.arange(units.shape[1]) >= size, prior / prior.sum()
    rivals = jnp.asarray(is_family == is_family[:, None], energies.dtype)

    def variational(tied: jax.Array) -> tuple[frequencies.Answer, jax.Array]:
        counts, attribution, free_energy = frequencies.variational_counts(energies, kept, prior, tied)
        return frequencies.of_dirichlet(counts, attribution, units, rivals), free_energy

    def sampled(tied: jax.Array) -> tuple[frequencies.Answer, jax.Array]:
        return particles.sampled(energies, kept, prior, tied, units, rivals)

    # Frequencies are free under the first hypothesis. Under a second, those of the families are equal.
    ways = {False: [variational], True: [sampled], None: [variational, sampled]}[exact.value]
    by_way = [_Weighed(*jax.lax.map(way, hypotheses)) for way in ways]
    first, last = by_way[0], by_way[-1]
    off = jnp.max(jnp.abs(take(first.answers, 0).frequency - take(last.answers, 0).frequency)) > _MOST_ERROR
    answers, evidence = select(off, last, first)
    answer, of_equal_models = take(answers, 0), jnp.sum(jnp.log(jnp.exp(energies) @ even), where=kept)
    risk = jax.nn.sigmoid(jnp.where(is_family, evidence[-1], of_equal_models) - evidence[0])
    found = answer._asdict() | {
        "protected_exceedance": (1 - risk) * answer.exceedance + risk * (even @ units),
        "attribution": jnp.where(kept, answer.attribution, jnp.nan),
        "risk": risk,
        "evidence": jnp.stack([one.evidences[0] for one in by_way]),  # by each way
    }
    found = {name: jnp.where(kept.any(), value, jnp.nan) for name, value in found.items()}
    return found | {"excluded": ~kept, "exact": off | bool(exact.value)}
