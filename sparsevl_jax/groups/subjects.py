"""The inputs of `fit_group`: each subject's data, stacked and checked."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sparsevl_jax._core import labels
from sparsevl_jax._core.checks import raise_on_failure
from sparsevl_jax._core.tree import PyTree, flatten, is_traced, record, static
from sparsevl_jax.groups import lists
from sparsevl_jax.likelihoods import LogLikelihood, observations
from sparsevl_jax.methods import starts
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.models.arguments import Call


@record
class Subjects:
    """The inputs of the first subject, and what replaces parts of them for each."""

    first: Inputs
    y: list[Any]
    settings: list[dict[str, Any]]  # of each likelihood
    arrays: list[Any]  # of `args`; None for a number that all share
    count: int = static()

    @classmethod
    def of(
        cls, g: Any, y: PyTree, prior: PyTree, args: Any, likelihood: PyTree, init: PyTree, names: lists.Labels
    ) -> "Subjects":
        entries = lists.as_entries(y, "y")
        y = observations.as_data(lists.stack(entries, np.nan))
        counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(y)}
        if len(counts) != 1 or min(counts) < (2,):
            raise ValueError("y must have two or more subjects, on the first axis of each of its arrays")
        errors = []
        for by_column in (False, True)[: 1 + any(map(labels.is_frame, jax.tree.leaves(args)))]:
            try:
                reading = lists.as_entries(args, "args", by_column=by_column)
                subjects = cls._of(g, y, prior, lists.stack(reading, None), likelihood, init, min(counts)[0])
            except Exception as error:  # as in `fit`, g may expect another reading of a DataFrame
                errors.append(error)
            else:
                lists.check_padding(g, entries, reading, likelihood, subjects.at, names)
                subjects._check_each(names)
                return subjects
        raise errors[0 if isinstance(errors[0], labels.MismatchError) else -1]

    @classmethod
    def _of(
        cls, g: Any, y: PyTree, prior: PyTree, args: Any, likelihood: PyTree, init: PyTree, count: int
    ) -> "Subjects":
        call = Call.of(args)
        for array in call.arrays:
            if np.ndim(array) and len(array) != count:
                raise ValueError(
                    f"args hold an array of shape {array.shape}, but its first axis must be that of the {count} "
                    "subjects; let g close over what they all share"
                )
        pairs = observations.pair_with_likelihoods(y, likelihood)
        shared, settings = zip(*(one.by_subject(leaf) for leaf, one in pairs), strict=True)
        structure, first = flatten(y)[1], [array[0] if np.ndim(array) else array for array in call.arrays]
        stated = [one._replace(**{k: v[0] for k, v in own.items()}) for one, own in zip(shared, settings, strict=True)]
        data = structure.unflatten([leaf[0] for leaf, _ in pairs])
        if not any(isinstance(one, LogLikelihood) for one in stated) or any(settings):  # that may span several leaves
            likelihood = structure.unflatten(stated)
        inputs = Inputs.unchecked(g, data, prior, call.given(first), likelihood, init, 1)
        if inputs.has_effects:
            raise ValueError("fit_group cannot take RandomEffects; use fit, with the subjects as one more factor")
        # What is prepared for data with a gap suits every subject.
        gapped = [np.where(np.arange(leaf.size).reshape(leaf.shape), 0, np.nan) for leaf, _ in inputs.pairs]
        prepared = [
            one.prepared(leaf, inputs.dtype) if type(one) is type(found) else found
            for one, leaf, (_, found) in zip(stated, gapped, inputs.pairs, strict=True)
        ]
        inputs = replace(
            inputs,
            pairs=[(leaf, one) for (leaf, _), one in zip(inputs.pairs, prepared, strict=True)],
            may_be_empty=True,
        )
        read = [*call.arrays, *(leaf for leaf, _ in pairs if getattr(inputs.model, "reads_y", False))]
        if read and (is_traced(read) or any(np.isnan(array).any() for array in read)):
            inputs = replace(inputs, model=replace(inputs.model, may_have_gaps=True))  # type: ignore[arg-type]
        arrays = [array if np.ndim(array) else None for array in call.arrays]
        return cls(inputs, [leaf for leaf, _ in pairs], list(settings), arrays, count)

    def _check_each(self, names: lists.Labels) -> None:
        raise_on_failure(starts.conditions(self.first.init, self.first.prior, "init"))
        for subject in range(1 if is_traced((self.y, self.settings)) else self.count):
            try:
                raise_on_failure(self.at(subject, with_args=False).conditions())
            except ValueError as error:
                raise ValueError(f"for {lists.listing([subject], names)}, {error}") from None
        if not is_traced(self) and sum(self.at(k, with_args=False).has_data() for k in range(self.count)) < 2:
            raise ValueError("y must have observed values for two or more subjects")

    def at(self, subject: Any, *, with_args: bool = True) -> Inputs:
        parts = zip(self.first.pairs, self.y, self.settings, strict=True)
        pairs = [(y[subject], one._replace(**{k: v[subject] for k, v in own.items()})) for (_, one), y, own in parts]
        model: Any = self.first.model
        if self.arrays and with_args:  # they are the last of the model's constants
            own = enumerate(self.arrays, len(model.constants) - len(self.arrays))
            model = model.reading({at: array[subject] for at, array in own if array is not None})
        return replace(self.first, model=model, pairs=pairs)
