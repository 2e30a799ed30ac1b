"""A table with a row for each trial, as lists with an entry for each subject."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from sparsevl_jax._core import labels
from sparsevl_jax._core.checks import as_array, stacked
from sparsevl_jax._core.settings import Settings
from sparsevl_jax._core.tree import PyTree, is_traced
from sparsevl_jax.groups.lists import is_list
from sparsevl_jax.likelihoods.base import flatten_likelihoods


class LongTable(NamedTuple):
    labels: tuple[Hashable, ...]  # sorted, or in their declared order
    rows: list[np.ndarray]  # of each subject, in the table's order

    @classmethod
    def of(cls, subject: Any, **given: PyTree) -> "LongTable":
        import pandas as pd

        if is_traced(subject):
            raise TypeError("subject sets the shapes of the fit, so it cannot be traced; close over it")
        subject = column_of(given["args"], subject) if isinstance(subject, str) else subject
        if np.ndim(subject) != 1:
            raise ValueError("subject must have one label for each row of y, or be the name of a column in args")
        axes = (labels.axes_of(tree, name, columns=False) for name, tree in (given | {"subject": subject}).items())
        labels.check_order([*(axis for own in axes for axis in own), *Settings.axes(given["likelihood"])])
        codes, found = pd.factorize(pd.Series(subject), sort=True)
        if (codes < 0).any():
            raise ValueError(f"subject has no label in row {np.argmax(codes < 0)}")
        rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return cls(tuple(one if isinstance(one, str | int | float) else str(one) for one in found.tolist()), rows)

    @property
    def length(self) -> int:
        return sum(map(len, self.rows))

    def split(self, tree: PyTree, name: str) -> PyTree:
        """Each array as a list."""

        def of_leaf(leaf: Any) -> Any:
            if not np.ndim(leaf):
                return leaf
            if len(leaf) != self.length:
                advice = "; let g close over what all subjects share" if name == "args" else ""
                raise ValueError(f"subject has {self.length:,} rows, but {name} has {len(leaf):,}{advice}")
            if labels.is_frame(leaf):
                return [leaf.iloc[own] for own in self.rows]
            array = leaf if is_traced(leaf) else as_array(leaf, name)
            return [array[own] for own in self.rows]

        return jax.tree.map(of_leaf, tree, is_leaf=lambda node: is_list(node) and np.isscalar(node[0]))

    def split_settings(self, likelihood: PyTree) -> PyTree:
        """Those with a value for each row, such as `Binomial`'s trials."""

        def of_likelihood(one: Any) -> Any:
            settings = {name: getattr(one, name) for name in getattr(one, "by_row", ())}
            long = {name: value for name, value in settings.items() if np.shape(value)[:1] == (self.length,)}
            changes = {name: stacked(self.split(value, name), name, None) for name, value in long.items()}
            return one._replace(**changes) if changes else one

        likelihoods, structure = flatten_likelihoods(likelihood)
        return structure.unflatten(map(of_likelihood, likelihoods))

    def of_subjects(self, covariates: Any, args: Any) -> Any:
        """The covariates with a value for each subject. Names stand for the columns of a table in `args`."""
        if isinstance(covariates, str | list | tuple):
            names = [covariates] if isinstance(covariates, str) else covariates
            covariates = {name: column_of(args, name) for name in names}
        elif getattr(covariates, "ndim", 2) == 1 and getattr(covariates, "name", None) is not None:
            covariates = {covariates.name: covariates}
        if not hasattr(covariates, "keys") or getattr(covariates, "ndim", 2) != 2:
            return covariates
        return {name: self._of_subjects(name, values) for name, values in covariates.items()}

    def _of_subjects(self, name: str, values: Any) -> Any:
        import pandas as pd

        if np.shape(values) == (self.length,):
            first = np.array([own[0] for own in self.rows])
            if is_traced(values):
                raise TypeError(f"the traced covariate {name!r} must have one value for each subject")
            codes = pd.factorize(values := pd.Series(values), use_na_sentinel=False)[0]
            for label, own in zip(self.labels, self.rows, strict=True):
                if np.ptp(codes[own]):
                    raise ValueError(
                        f"the covariate {name!r} varies within subject {label!r}; put it in g, as a condition of "
                        "each trial with a parameter of its own"
                    )
            return values.iloc[first].reset_index(drop=True)
        if isinstance(values, dict | pd.Series):
            values = pd.Series(values)
            if lacking := [label for label in self.labels if label not in values.index]:
                raise ValueError(f"the covariate {name!r} has no value for subject {lacking[0]!r}")
            return values.loc[list(self.labels)].reset_index(drop=True)
        if np.any(np.diff([own[0] for own in self.rows]) < 0):
            raise ValueError(
                f"the table is not sorted by subject, so the order of the covariate {name!r} is in doubt; give it as "
                "a column of the table, or as a Series with the subjects' labels"
            )
        return values


def column_of(args: Any, name: str) -> Any:
    for table in args:
        if hasattr(table, "keys") and name in table:
            return table[name]
    raise ValueError(f"no table in args has a column {name!r}")
