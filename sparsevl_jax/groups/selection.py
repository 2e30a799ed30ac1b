"""Random-effects model selection (Stephan et al. 2009; Rigoux et al. 2014), with families (Penny et al. 2010).

Each subject follows one of the models, whose frequencies have a Dirichlet prior with counts that sum to 1.
"""

import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln

from sparsevl_jax._core import lanes
from sparsevl_jax._core.checks import as_numbers
from sparsevl_jax._core.execution import is_tracing, program
from sparsevl_jax._core.status import warn
from sparsevl_jax._core.tree import is_traced, record
from sparsevl_jax.evidence import of_same_data
from sparsevl_jax.groups.subjects import listing
from sparsevl_jax.numerics.special import log_gamma_excess
from sparsevl_jax.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd

_MAX_ITERATIONS, _NODES = 100_000, 400
_COLUMNS = ("frequency", "frequency_sd", "exceedance", "protected_exceedance")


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
    """

    frequency: dict[str, Any]
    frequency_sd: dict[str, Any]
    exceedance: dict[str, Any]
    protected_exceedance: dict[str, Any]
    omnibus_risk: Any
    attribution: dict[str, Any]
    excluded: Any
    models: "GroupComparison | None" = None

    def summary(self) -> "pd.DataFrame":
        """A table with a row for each name, the most frequent first. A batch has those rows for each `lane`."""
        if is_traced(self):
            raise ValueError("summary cannot be called inside jit, vmap or grad")
        return lanes.ranked_table({title: getattr(self, title) for title in _COLUMNS}, "frequency")

    def _headline(self) -> str | None:
        if is_traced(self) or np.ndim(self.omnibus_risk):
            return None
        out = np.flatnonzero(self.excluded)
        line = f"{len(self.excluded) - len(out):,} subjects; omnibus risk {float(self.omnibus_risk):.3f}"
        return line + f"; left out for a failed fit: {listing(out)}" * bool(len(out))

    def __repr__(self) -> str:
        if headline := self._headline():
            return f"{headline}\n{self.summary().to_string(float_format='{:.3f}'.format)}"
        return f"Group comparison of {', '.join(map(str, self.frequency))}, batched or traced"

    def _repr_html_(self) -> str:
        if headline := self._headline():
            return f"<div><p>{headline}</p>{self.summary().to_html(float_format='{:.3f}'.format)}</div>"
        return html.escape(repr(self))


def compare_group(models: Mapping[str, Any], *, families: Mapping[str, Sequence[str]] | None = None) -> GroupComparison:
    """Which model is most frequent in the population, if subjects differ in theirs. It works under `jit` and `vmap`.

    Args:
        models: for each name, the subjects' free energies, a list of their posteriors, or a batched posterior.
        families: for each name, the models in it. Families then have equal prior odds, and the results are theirs.

    A subject is left out, with a warning, if any of their fits did not converge or has no finite free energy.

    >>> result = compare_group({"a": [-10.0, -12.0, -9.0, -11.0], "b": [-20.0, -21.0, -19.0, -25.0]})
    >>> round(float(result.frequency["a"]), 3)
    0.9
    """
    if not hasattr(models, "items") or len(models := dict(models.items())) < 2:
        raise ValueError('models must be a dict of two or more, such as {"a": free energies, "b": free energies}')
    energies = {name: _free_energies(value, name) for name, value in models.items()}
    if len({len(values) for values in energies.values()}) > 1:
        counts = ", ".join(f"{len(values)} for {name!r}" for name, values in energies.items())
        raise ValueError(f"every model needs the same subjects, but there are {counts}")
    same, membership = _of_same_data(models), _membership(list(models), families)
    if is_tracing():
        traced = jnp.where(same, jnp.stack(list(energies.values()), axis=1), jnp.nan)
        return _named(_select(traced, membership), list(models), families)
    table = np.stack(list(energies.values()), axis=1)
    if len(out := np.flatnonzero(~np.isfinite(table).all(axis=1))) == len(table):
        raise ValueError("no subject has a converged fit, with a finite free energy, under every model")
    if len(out):
        failed = ", ".join(repr(name) for name, values in energies.items() if not np.isfinite(values).all())
        warn(f"compare_group leaves out {listing(out)}, whose fits failed under {failed}")
    with jax.enable_x64(True):
        return _named(jax.device_get(_select(table.astype(float), membership)), list(models), families)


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
    fits = {}
    for name, value in models.items():
        if _is_list_of_fits(value):
            methods = {one._method for one in value}
            hashes = (jnp if is_tracing() else np).stack([one._data for one in value])
            fits[name] = _Fits(hashes, "Gibbs" if "Gibbs" in methods else methods.pop())
        elif isinstance(value, Posterior):
            fits[name] = _Fits(value._data, value._method)
    return of_same_data(fits)[:, None] if fits else True


class _Fits:
    def __init__(self, data: Any, method: str) -> None:
        self._data, self._method = data, method


def _membership(names: list[str], families: Mapping[str, Sequence[str]] | None) -> np.ndarray:
    """A row for each model, and a column for each family."""
    if families is None:
        return np.eye(len(names), dtype=bool)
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


def _named(selection: tuple[Any, Any], names: list[str], families: Any) -> GroupComparison:
    by_family, by_model = selection

    def one(found: dict[str, Any], names: list[str], models: GroupComparison | None = None) -> GroupComparison:
        named = {title: dict(zip(names, found[title], strict=True)) for title in (*_COLUMNS, "attribution")}
        return GroupComparison(**found | named, models=models)

    return one(by_family, names) if families is None else one(by_family, list(families), one(by_model, names))


@program
def _select(energies: Any, membership: Any) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
    kept = jnp.isfinite(energies).all(axis=1)
    energies = jnp.where(kept[:, None], energies - energies.max(axis=1, keepdims=True), 0)
    membership, each = membership.astype(energies.dtype), jnp.eye(len(membership), dtype=energies.dtype)
    prior = membership @ (1 / membership.sum(axis=0)) / membership.shape[1]
    counts, attribution, bound = _variational(energies, kept, prior, each[:, :1] * 0 + 1)

    def report(groups: jax.Array) -> dict[str, jax.Array]:
        total, chance = counts @ groups, prior @ groups
        frequency, exceedance = total / total.sum(), _exceedance(total)
        risk = jax.nn.sigmoid(_variational(energies, kept, prior, groups)[2] - bound)
        found = {
            "frequency": frequency,
            "frequency_sd": jnp.sqrt(frequency * (1 - frequency) / (total.sum() + 1)),
            "exceedance": exceedance,
            "protected_exceedance": (1 - risk) * exceedance + risk * chance,
            "omnibus_risk": risk,
            "attribution": jnp.where(kept, (attribution @ groups).T, jnp.nan),
        }
        return {name: jnp.where(kept.any(), value, jnp.nan) for name, value in found.items()} | {"excluded": ~kept}

    with jax.default_matmul_precision("highest"):
        return report(membership), report(each)


def _variational(energies: jax.Array, kept: jax.Array, prior: jax.Array, groups: jax.Array) -> tuple[jax.Array, ...]:
    """The posterior counts, the attributions and the free energy, if each group's total frequency is its prior mean."""

    def total(x: jax.Array) -> jax.Array:
        return groups @ (x @ groups)

    def log_frequency(counts: jax.Array) -> jax.Array:
        return digamma(counts) - digamma(total(counts)) + jnp.log(total(prior))

    def update(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        counts = prior + jnp.sum(jax.nn.softmax(energies + log_frequency(state[0])), axis=0, where=kept[:, None])
        return counts, jnp.max(jnp.abs(counts - state[0])), state[2] + 1

    tolerance = len(kept) * max(1e-12, 4 * float(jnp.finfo(prior.dtype).eps))
    initial: tuple[jax.Array, ...] = (prior, jnp.array(jnp.inf, prior.dtype), jnp.int32(0))
    counts = jax.lax.while_loop(lambda s: (s[1] > tolerance) & (s[2] < _MAX_ITERATIONS), update, initial)[0]

    def log_beta(x: jax.Array) -> jax.Array:
        return gammaln(x).sum() - gammaln(x @ groups).sum()

    divergence = log_beta(prior) - log_beta(counts) + (counts - prior) @ (digamma(counts) - digamma(total(counts)))
    joint = energies + log_frequency(counts)
    return counts, jax.nn.softmax(joint), jnp.sum(jax.nn.logsumexp(joint, axis=1), where=kept) - divergence


def _exceedance(counts: jax.Array) -> jax.Array:
    """The probability that each of these Gamma variables is the largest, by quadrature over the log of that."""
    most = counts.max()
    low = jnp.maximum(jnp.log(most) - 7 / jnp.sqrt(most) - 20 / most, -15)
    high = jnp.log(most + 8 * jnp.sqrt(most) + 25)
    level = low + (high - low) * np.linspace(0, 1, _NODES, dtype=counts.dtype)[:, None]
    gap = level - jnp.log(counts)
    log_density = -log_gamma_excess(counts) - counts * (jnp.expm1(gap) - gap)
    below = jax.lax.igamma(*jnp.broadcast_arrays(counts, jnp.exp(level)))
    log_below = jnp.log(jnp.maximum(below, jnp.finfo(counts.dtype).tiny))
    return jax.nn.softmax(jax.nn.logsumexp(log_density + log_below.sum(axis=1, keepdims=True) - log_below, axis=0))
