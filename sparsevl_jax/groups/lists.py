"""Lists with an entry for each subject: stacking them, and making sure that the padding changes nothing."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sparsevl_jax._core import labels
from sparsevl_jax._core.checks import as_array, stacked
from sparsevl_jax._core.execution import program
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.status import warn
from sparsevl_jax._core.tree import PyTree, is_traced
from sparsevl_jax.likelihoods import reading
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.models import Dynamic, Model, flatten_model
from sparsevl_jax.models.arguments import Columns
from sparsevl_jax.numerics.special import irregular
from sparsevl_jax.priors import Space

Labels = tuple[Any, ...] | None  # of the subjects, unless they are only numbered


def listing(subjects: Any, names: Labels = None) -> str:
    subjects = subjects if names is None else [names[k] for k in subjects]
    more = f" and {len(subjects) - 8:,} more" if len(subjects) > 8 else ""
    return f"{'subjects' if len(subjects) > 1 else 'subject'} {', '.join(map(str, subjects[:8]))}{more}"


def is_list(node: Any) -> bool:
    return type(node) is list and bool(node)


class Entries:
    """One array for each subject. It is a leaf of a pytree."""

    def __init__(self, parts: Any, name: str) -> None:
        self.arrays = [part if is_traced(part) else as_array(part, name) for part in parts]
        self.name = name


def as_entries(tree: PyTree, name: str, *, by_column: bool = False) -> PyTree:
    """Each list of pytrees as a pytree of `Entries`. Tables are matrices or, `by_column`, their columns of numbers."""

    def numeric(frames: Any) -> list[Any]:
        def serves(column: Any) -> bool:
            return all(column in own and as_array(own[column], name).dtype.kind in "biuf" for own in frames)

        return list(filter(serves, frames[0].columns))

    def joined(*parts: Any) -> Any:
        if not all(map(labels.is_frame, parts)):
            return Entries(parts, name)
        if by_column:
            return Columns((column, Entries([own[column] for own in parts], name)) for column in numeric(parts))
        return Entries([_like(own, parts[0], f"{name} of subject {k}") for k, own in enumerate(parts)], name)

    def of_node(node: Any) -> Any:
        if is_list(node):
            return jax.tree.map(joined, *node, is_leaf=lambda part: type(part) is list)
        if by_column and labels.is_frame(node):
            return Columns((column, node[column]) for column in numeric([node]))
        return node

    return jax.tree.map(of_node, tree, is_leaf=is_list)


def _like(frame: Any, first: Any, owner: str) -> Any:
    names, expected = labels.column_names(frame), labels.column_names(first)
    if names is None or expected is None:
        return frame
    if (order := labels.order_like(names, [expected])) is None:
        raise labels.mismatch(owner, names, "subject 0", expected)
    return frame.iloc[:, order]


def stack(tree: PyTree, fill: float | None) -> PyTree:
    return jax.tree.map(lambda leaf: stacked(leaf.arrays, leaf.name, fill) if isinstance(leaf, Entries) else leaf, tree)


def check_labels(count: int, **given: Any) -> None:
    """Of the subjects, and of the trials within each entry."""
    nodes = [(name, node) for name, tree in given.items() for node in jax.tree.leaves(tree, is_list)]
    shared = [axis for name, node in nodes if not is_list(node) for axis in labels.axes_of(node, name)]
    labels.check_order(shared)
    of_subjects = (axes[0] for name, node in nodes if not is_list(node) and (axes := labels.axes_of(node, name)))
    labels.check_same(axis for axis in of_subjects if len(axis.labels) == count)
    lists = [(name, node) for name, node in nodes if is_list(node) and len(node) == count]
    for subject in range(count):
        owned = (labels.axes_of(node[subject], f"{name} of subject {subject}", columns=False) for name, node in lists)
        labels.check_order(itertools.chain(*owned))


def _entries(tree: PyTree) -> list[Entries]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Entries)]


def check_padding(
    g: Any, y: PyTree, args: PyTree, likelihood: PyTree, padded: Callable[[int], Inputs], names: Labels
) -> None:
    """Each subject's own y must suit their own `args`, and g must give the same with those `padded`."""
    shapes = [np.array([array.shape for array in one.arrays], int) for one in _entries((y, args))]
    if not shapes:
        return
    if isinstance(g, Dynamic):  # padding comes after every step that counts
        lengths = np.array([own[:, 0] for own in shapes if own.size])
        for k in np.flatnonzero(np.any(lengths != lengths[0], axis=0) & (lengths[0] > 0))[:1]:
            found = " and ".join(map(str, dict.fromkeys(lengths[:, k].tolist())))
            raise ValueError(f"for subject {k}, Dynamic needs a row of inputs for each step, but has lengths {found}")
        return
    lacking = np.hstack([own.max(axis=0) - own for own in shapes])
    kinds: dict[tuple[float, ...], list[int]] = {}
    is_empty = np.any([(own == 0).any(axis=1) for own in shapes[: len(_entries(y))]], axis=0)
    # Subjects whose arrays fall short in the same proportions stand or fall together.
    for subject in np.flatnonzero(lacking.any(axis=1) & ~is_empty).tolist():
        kinds.setdefault(tuple(lacking[subject] / lacking[subject].max()), []).append(subject)
    for subjects in kinds.values():
        _check_subject(g, y, args, likelihood, subjects, padded(subjects[0]), names)


def _check_subject(
    g: Any, y: PyTree, args: PyTree, likelihood: PyTree, subjects: list[int], padded: Inputs, names: Labels
) -> None:
    def own(leaf: Any) -> Any:
        if isinstance(leaf, Entries):
            return leaf.arrays[subjects[0]]
        return (leaf if is_traced(leaf) else as_array(leaf, "args"))[subjects[0]] if np.ndim(leaf) else leaf

    def trace(read: Any, _: Any) -> Any:
        return flatten_model(g, given, padded.layout, [np.zeros(0, padded.dtype)], read, exactly=True)

    own_y, given = jax.tree.map(own, (y, args))
    try:
        (model, *_), pairs = reading.model_and_pairs(trace, g, own_y, likelihood)
    except (TypeError, ValueError):  # g also reads arrays of the full length
        return
    listed = {size for one in _entries(args) for size in one.arrays[subjects[0]].shape}
    model = model.given([leaf for leaf, _ in pairs])
    for (leaf, one), found in zip(pairs, model.outputs.shapes, strict=True):
        if one.is_log_density:
            continue
        # y may lack the last axis of g's output, as under Categorical.
        if wrong := [sizes for sizes in zip(leaf.shape, found, strict=False) if sizes[0] != sizes[1]]:
            message = f"for {listing(subjects[:1], names)}, y has shape {leaf.shape}, but g returns shape {found}"
            if wrong[0][1] in listed or wrong[0][0] > wrong[0][1]:
                raise ValueError(f"{message}; put NaN in y for the trials that were not observed")
            warn(f"{message}; it is taken that the last trials are missing, in {listing(subjects, names)}", UserWarning)
    if model.outputs != padded.model.outputs and not is_traced((model, padded)) and not _agree(model, padded):
        raise ValueError(
            f"for {listing(subjects[:1], names)}, g's output changes when args are padded to the longest subject's, "
            "as it would by a mean over trials; compute such terms beforehand, and give them in args"
        )


@program
def _outputs(model: Model, inputs: Inputs) -> tuple[jax.Array, jax.Array]:
    w = Space.of(inputs.prior, inputs.dtype).params(0.3 * irregular(inputs.layout.size, inputs.dtype))
    return model(w), inputs.with_y()(w)


def _agree(model: Model, padded: Inputs) -> bool:
    with jax.core.eval_context():
        layouts: tuple[Layout, Layout] = model.outputs, padded.model.outputs
        short, long = (
            jax.tree.leaves(one.unflatten(np.asarray(x)))
            for one, x in zip(layouts, _outputs(model, padded), strict=True)
        )
    for one, other in zip(short, long, strict=True):
        size = np.max(abs(one), where=np.isfinite(one), initial=0)
        if not np.allclose(one, other[tuple(map(slice, one.shape))], rtol=1e-3, atol=1e-3 * size, equal_nan=True):
            return False
    return True
