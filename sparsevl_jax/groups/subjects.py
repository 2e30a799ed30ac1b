"""The inputs of `fit_group`: each subject's data, stacked and checked, and the subjects' covariates."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import as_array, as_numbers, check_survives_jax, finite, raise_on_failure
from sparsevl_jax._core.tree import PyTree, flatten, is_traced, record, static
from sparsevl_jax.likelihoods import Likelihood, observations
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.models.arguments import Call, Columns, is_frame


def listing(subjects: Any) -> str:
    more = f" and {len(subjects) - 8:,} more" * (len(subjects) > 8)
    return f"subject{'s' * (len(subjects) > 1)} {', '.join(map(str, subjects[:8]))}{more}"


@record
class Subjects:
    """The inputs of the first subject, and what replaces parts of them for each."""

    first: Inputs
    y: list[Any]
    settings: list[dict[str, Any]]  # of each likelihood
    arrays: list[Any]  # of `args`; None for a number that all share
    count: int = static()

    @classmethod
    def of(cls, g: Any, y: PyTree, prior: PyTree, args: Any, likelihood: PyTree) -> "Subjects":
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, such as args=(x,), not a {type(args).__name__}")
        y = observations.as_data(_stacked(y, "y", np.nan))
        counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(y)}
        if len(counts) != 1 or min(counts) < (2,):
            raise ValueError("y must have two or more subjects, on the first axis of each of its arrays")
        errors = []
        for reading in _readings(tuple(args)):
            try:
                subjects = cls._of(g, y, prior, _stacked(reading, "args", None), likelihood, min(counts)[0])
            except Exception as error:  # as in `fit`, g may expect another reading of a DataFrame
                errors.append(error)
            else:
                subjects._check_each()
                return subjects
        raise errors[-1]

    @classmethod
    def _of(cls, g: Any, y: PyTree, prior: PyTree, args: Any, likelihood: PyTree, count: int) -> "Subjects":
        call = Call.of(args)
        for array in call.arrays:
            if np.ndim(array) and len(array) != count:
                raise ValueError(
                    f"args hold an array of shape {array.shape}, but its first axis must be that of the {count} "
                    "subjects; let g close over what they all share"
                )
        pairs = observations.pair_with_likelihoods(y, likelihood)
        settings = [_by_subject(one, leaf, count) for leaf, one in pairs]
        structure, first = flatten(y)[1], [array[0] if np.ndim(array) else array for array in call.arrays]
        stated = [
            one._replace(**{k: v[0] for k, v in own.items()}) for (_, one), own in zip(pairs, settings, strict=True)
        ]
        data, likelihood = structure.unflatten([leaf[0] for leaf, _ in pairs]), structure.unflatten(stated)
        inputs = Inputs.unchecked(g, data, prior, call.given(first), likelihood, None, 1)
        # What is prepared for data with a gap suits every subject.
        gapped = [np.where(np.arange(leaf.size).reshape(leaf.shape), 0, np.nan) for leaf, _ in inputs.pairs]
        prepared = [one.prepared(leaf, inputs.dtype) for one, leaf in zip(stated, gapped, strict=True)]
        inputs = replace(inputs, pairs=[(leaf, one) for (leaf, _), one in zip(inputs.pairs, prepared, strict=True)])
        if call.arrays and (is_traced(call.arrays) or any(np.isnan(array).any() for array in call.arrays)):
            inputs = replace(inputs, model=replace(inputs.model, may_have_gaps=True))  # type: ignore[arg-type]
        arrays = [array if np.ndim(array) else None for array in call.arrays]
        return cls(inputs, [leaf for leaf, _ in pairs], settings, arrays, count)

    def _check_each(self) -> None:
        for subject in range(1 if is_traced((self.y, self.settings)) else self.count):
            try:
                raise_on_failure(self.at(subject, with_args=False).conditions())
            except ValueError as error:
                raise ValueError(f"for subject {subject}, {error}") from None

    def at(self, subject: Any, *, with_args: bool = True) -> Inputs:
        parts = zip(self.first.pairs, self.y, self.settings, strict=True)
        pairs = [(y[subject], one._replace(**{k: v[subject] for k, v in own.items()})) for (_, one), y, own in parts]
        model: Any = self.first.model
        if self.arrays and with_args:  # they are the last of the model's constants
            shared, first = model.constants[: -len(self.arrays)], model.constants[-len(self.arrays) :]
            own = [one if array is None else array[subject] for one, array in zip(first, self.arrays, strict=True)]
            model = replace(model, constants=[*shared, *own])
        return replace(self.first, model=model, pairs=pairs)


def _by_subject(likelihood: Likelihood, y: Any, count: int) -> dict[str, Any]:
    """The settings that have as many axes as y, and so one for the subjects."""
    found = {name: value for name in likelihood.by_row if np.ndim(value := getattr(likelihood, name)) == y.ndim}
    for name, value in found.items():
        if len(value) not in (1, count):
            raise ValueError(f"{name} has shape {value.shape}, which does not fit y of shape {y.shape}")
    return {name: value[np.arange(count) % len(value)] for name, value in found.items()}


def _readings(args: Any) -> Iterator[Any]:
    yield args
    if any(map(is_frame, jax.tree.leaves(args))):

        def by_column(frame: Any) -> Columns:
            return Columns((name, own) for name, own in frame.items() if as_array(own, "args").dtype.kind in "biuf")

        yield jax.tree.map(lambda leaf: by_column(leaf) if is_frame(leaf) else leaf, args)


def _stacked(tree: PyTree, name: str, fill: float | None) -> PyTree:
    """A list has an entry for each subject. Shorter ones are padded with `fill`, or else with their own last values."""

    def stack(*parts: Any) -> Any:
        xp: Any = jnp if is_traced(parts) else np
        arrays = [part if is_traced(part) else as_array(part, name) for part in parts]
        if len({array.ndim for array in arrays}) > 1 or any(array.dtype.kind not in "biuf" for array in arrays):
            raise ValueError(f"a list in {name} must hold an array of numbers for each subject, all with the same axes")
        if empty := [subject for subject, array in enumerate(arrays) if not array.size]:
            raise ValueError(f"{name} is empty for {listing(empty)}")
        shape = np.max([array.shape for array in arrays], axis=0) if arrays[0].ndim else ()
        how = {"mode": "edge"} if fill is None else {"constant_values": fill}
        arrays = arrays if fill is None else [array * 1.0 for array in arrays]
        widths = [[(0, most - own) for own, most in zip(array.shape, shape, strict=True)] for array in arrays]
        return xp.stack(
            [xp.pad(array, own, **how) if own else array for array, own in zip(arrays, widths, strict=True)]
        )

    def of_list(node: Any) -> Any:
        if type(node) is not list or not node:
            return node
        return jax.tree.map(stack, *node, is_leaf=lambda part: type(part) is list)

    return jax.tree.map(of_list, tree, is_leaf=lambda node: type(node) is list)


def as_covariates(covariates: Any, count: int) -> dict[str, Any]:
    """Columns of numbers by name. Categories become indicators of all but the first in sorted order."""
    if covariates is None:
        return {}
    if not hasattr(covariates, "keys") or getattr(covariates, "ndim", 2) != 2:
        raise TypeError('covariates must be a DataFrame, or a dict such as {"age": one value for each subject}')
    columns = {}
    for name, values in covariates.items():
        values = values if is_traced(values) else as_array(values, name)
        if np.shape(values) != (count,):
            raise ValueError(f"the covariate {name!r} has shape {np.shape(values)}, but there are {count} subjects")
        if values.dtype.kind in "biuf" or all(isinstance(value, int | float) for value in values):
            columns[str(name)] = as_numbers(values, name)
        elif all(isinstance(value, str) for value in values):
            levels = np.unique(values)
            columns |= {f"{name}={level}": 1.0 * (values == level) for level in levels[len(levels) > 1 :]}
        else:
            raise ValueError(f"the covariate {name!r} must be all numbers or all text, with none missing")
    for name, values in columns.items():
        raise_on_failure([(finite(values), f"the covariate {name!r} has values that are missing or infinite")])
        raise_on_failure([(values.max() > values.min(), f"the covariate {name!r} is the same for every subject")])
        if not is_traced(values):
            check_survives_jax(values, f"the covariate {name!r}")
    if count < len(columns) + 2:
        raise ValueError(f"{len(columns)} covariates need at least {len(columns) + 2} subjects, and there are {count}")
    if len(columns) > 1 and not is_traced(columns) and np.linalg.eigvalsh(np.corrcoef([*columns.values()]))[0] < 1e-10:
        raise ValueError(f"the covariates {', '.join(columns)} are collinear; leave one out")
    return columns
