"""A population and its subjects as ArviZ's data tree."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from sparsevl_jax._core.checks import as_array
from sparsevl_jax._core.execution import is_tracing
from sparsevl_jax._core.tree import PyTree, Static
from sparsevl_jax.groups import correlations, lists
from sparsevl_jax.groups.draws import of_population
from sparsevl_jax.groups.long_table import LongTable
from sparsevl_jax.likelihoods import LogLikelihood
from sparsevl_jax.likelihoods.base import flatten_likelihoods
from sparsevl_jax.posterior import export

Groups = dict[str, dict[str, np.ndarray]]


class GroupOrigin(NamedTuple):
    """What a fit that was made in this process remembers of its call. No file holds it."""

    g: Any
    y: PyTree
    args: tuple[Any, ...]
    likelihood: PyTree = None  # if it holds a `LogLikelihood`, whose function the fitted one lacks

    @classmethod
    def of(cls, g: Any, y: PyTree, args: tuple[Any, ...], likelihood: PyTree) -> "GroupOrigin | None":
        if is_tracing():
            return None
        has_function = any(isinstance(one, LogLikelihood) for one in flatten_likelihoods(likelihood)[0])
        if sum(map(np.size, jax.tree.leaves((y, args)))) > export.KEPT_VALUES:
            g, y, args = None, None, ()
        y, args = jax.tree.map(export.copy_if_mutable, (y, args))
        return cls(g, y, args, likelihood if has_function else None)

    @classmethod
    def given(cls, group: Any, g: Any, y: PyTree, args: Any, subject: Any) -> "GroupOrigin":
        kept = group._origin or cls(None, None, ())
        if g is None and y is None:
            return kept
        if g is None or y is None:
            raise ValueError("the log likelihood needs both g and y")
        if subject is not None:
            table = LongTable.of(subject, y=y, args=tuple(args), likelihood=None)
            if list(table.labels) != group.labels:
                raise ValueError("subject has other labels than those of the fit")
            y, args = table.split(y, "y"), table.split(tuple(args), "args")
        return cls(g, y, tuple(args), kept.likelihood)

    def of_subjects(self, count: int) -> list[tuple[PyTree, PyTree]]:
        """Each one's y and args, padded as they were for the fit."""
        y = lists.stack(lists.as_entries(self.y, "y"), np.nan)
        if any(np.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(y)):
            raise ValueError(f"y must have the fit's {count} subjects on its first axis; for a long table give subject")
        length = max(np.shape(leaf)[1:2] for leaf in jax.tree.leaves(y))

        def own(subject: int, node: Any) -> Any:
            if not lists.is_list(node):
                return as_array(node, "args")[subject] if np.ndim(node) else node
            longest = max(node, key=lambda entry: sum(map(np.size, jax.tree.leaves(entry))))
            return jax.tree.map(_padded_like, node[subject], longest) if length else node[subject]

        return [
            jax.tree.map(lambda node, k=k: own(k, node), (y, self.args), is_leaf=lists.is_list) for k in range(count)
        ]


def _padded_like(array: Any, longest: Any) -> Any:
    """With its last row repeated. A DataFrame stays one."""
    if not np.ndim(array) or not len(array):
        return longest if np.ndim(array) else array
    rows = np.minimum(np.arange(len(longest)), len(array) - 1)
    return array.iloc[rows].reset_index(drop=True) if hasattr(array, "iloc") else np.asarray(array)[rows]


def to_arviz(group: Any, key: jax.Array, draws: int, origin: GroupOrigin, feedback: Any) -> Any:
    labels, names = group.labels, group.subjects._labels()
    subjects = _of_subjects(group, jax.random.fold_in(key, 0), draws, origin, feedback)
    population = _of_population(group, jax.random.fold_in(key, 1), draws)
    own = {name: np.stack([one["posterior"][name] for one in subjects], axis=2) for name in subjects[0]["posterior"]}
    variables = export.named_for_arviz(
        [*own, *population], [*own.values(), *population.values()], ("subject", "parameter")
    )
    axes = {"between_sd": ["parameter"], "mean": ["parameter"], "effect": ["covariate", "parameter"]}
    axes |= {"correlation": ["parameter", "other_parameter"]}
    dims = dict(zip(variables, [*[["subject"]] * len(own), *(axes[name] for name in population)], strict=True))
    coords = {"subject": labels, "parameter": names, "other_parameter": names, "covariate": list(group._covariates)}

    groups: Groups = {"posterior": variables}
    if "log_likelihood" in subjects[0]:
        totals = [sum(x.reshape(4, draws, -1).sum(axis=2) for x in one["log_likelihood"].values()) for one in subjects]
        groups["log_likelihood"], dims["subjects"] = {"subjects": np.stack(totals, axis=2)}, ["subject"]
    if all("posterior_predictive" in one for one in subjects):
        for title, leading in (("observed_data", ()), ("posterior_predictive", (4, draws))):
            parts = defaultdict(list)
            for one in subjects:
                for name, values in one[title].items():
                    parts[name].append(values.reshape(*leading, -1))
            groups[title] = {name: np.concatenate(values, axis=-1) for name, values in parts.items()}
        for name in groups["observed_data"]:
            dims[name] = [f"{name}_subject"]
            coords[f"{name}_subject"] = np.repeat(labels, [one["observed_data"][name].size for one in subjects])
    return export.as_tree(groups, coords=coords, dims=dims)


def _of_subjects(group: Any, key: jax.Array, draws: int, origin: GroupOrigin, feedback: Any) -> list[Groups]:
    count, found = len(group.labels), []
    data = [(None, ())] * count if origin.g is None else origin.of_subjects(count)
    # The noise is that of all the subjects, and must not be learned again from one.
    diagnostics = {name: value for name, value in group.subjects._diagnostics.items() if name != "noise_freedom"}
    subjects = replace(group.subjects, _diagnostics=diagnostics)
    for subject, (y, args) in enumerate(data):
        posterior = replace(subjects[subject], _origin=export.Origin(likelihood=origin.likelihood))
        found.append(export.groups_of(posterior, jax.random.fold_in(key, subject), draws, origin.g, y, args, feedback))
    return found


def _of_population(group: Any, key: jax.Array, draws: int) -> dict[str, np.ndarray]:
    with group.subjects._own_precision():
        parts = jax.device_get(of_population(group._numbers, key, Static(4 * draws)))
    coefficients, spreads, below = (part.reshape(4, draws, *part.shape[1:]) for part in parts)
    found = {"mean": coefficients[:, :, 0], "between_sd": spreads}
    if group._covariates:
        found["effect"] = coefficients[:, :, 1:]
    if below.size:
        found["correlation"] = correlations.as_matrix(below, spreads)
    return found
