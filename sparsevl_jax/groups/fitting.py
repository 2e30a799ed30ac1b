"""`fit_group`: check the inputs, fit the population, and say how it went."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sparsevl_jax._core import memory
from sparsevl_jax._core.execution import is_tracing
from sparsevl_jax._core.status import warn
from sparsevl_jax._core.tree import PyTree
from sparsevl_jax.groups import display, export, lists
from sparsevl_jax.groups.covariates import as_covariates, shifted_by
from sparsevl_jax.groups.inference import GroupRequest, infer
from sparsevl_jax.groups.long_table import LongTable
from sparsevl_jax.groups.result import GroupPosterior
from sparsevl_jax.groups.subjects import Subjects
from sparsevl_jax.likelihoods import GaussianNoise
from sparsevl_jax.methods import diagnostics
from sparsevl_jax.methods.options import EP, Auto, Laplace, Method, check_method
from sparsevl_jax.methods.running import running
from sparsevl_jax.models import Linear
from sparsevl_jax.models.signature import Signature


def fit_group(
    g: Callable[..., PyTree],
    y: PyTree,
    prior: PyTree,
    *,
    args: tuple[Any, ...] = (),
    likelihood: PyTree = GaussianNoise(),
    method: Method = EP(),
    covariates: Any = None,
    subject: Any = None,
    correlated: bool = False,
    affects: Mapping[str, str | Sequence[str]] | None = None,
    init: PyTree = None,
    progress: bool = False,
) -> GroupPosterior:
    """Fit many subjects, whose native parameters come from one Gaussian population. It works under `jit` and `vmap`.

    Args:
        g: the model of one subject, as for `fit`.
        y, args: with the subjects on the first axis of each array, and NaN in y for trials that a subject lacks. A list
            with an entry for each subject may stand in for any array; shorter entries are padded at their ends.
        prior: that of the population mean. Under a sparse one, a weight is zero in all subjects or in none.
        likelihood: what it learns, such as the noise, is the same for all subjects.
        method: `EP()` gives the population's posterior mean, and `Laplace()` its mode. `Auto()` samples the population
            with all its subjects, and so checks it.
        covariates: a dict or DataFrame with a value for each subject. With `subject` they may have one for each row,
            or be the names of columns in `args`.
        subject: a label for each row of one long y and its `args`, or the name of such a column in `args`. g gets
            each subject's rows in their order.
        correlated: whether to learn the correlations between a subject's parameters.
        affects: for a covariate, the names of the parameters that it shifts. Any other shifts them all.
        init: where the population's mean starts, in the units of `params`.
        progress: whether to count the iterations on standard error. Inside a trace it does nothing.

    Examples:
        >>> y = np.linspace(1, 3, 8)[:, None] + np.array([-0.1, 0.0, 0.1])  # eight subjects
        >>> group = svl.fit_group(svl.Linear(np.ones((3, 1))), y, svl.GaussianPrior(1, scale=10.0))
        >>> print(f"{group.mean[0]:.1f}")
        2.0
    """
    check_method(method)
    if not (isinstance(method, Auto) or (isinstance(method, EP | Laplace) and method.search == "converged")):
        raise ValueError(f"fit_group takes method=EP() or Laplace(), or Auto() to check them; not {method!r}")
    if not isinstance(correlated, bool | np.bool_):
        raise TypeError(f"correlated must be True or False, not {correlated!r}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as args=(x,), not a {type(args).__name__}")
    args, labels = tuple(args), None
    if subject is not None:
        table = LongTable.of(subject, y=y, args=args, likelihood=likelihood, covariates=covariates)
        covariates, labels = table.of_subjects(covariates, args), table.labels
        y, args, likelihood = table.split(y, "y"), table.split(args, "args"), table.split_settings(likelihood)
        if isinstance(g, Linear):
            raise TypeError("Linear holds one design for all subjects; with subject, use lambda w, X: X @ w and args")

    subjects = Subjects.of(g, y, prior, args, likelihood, init, labels)
    layout, columns = subjects.first.layout, as_covariates(covariates, subjects.count)
    names = g.names(layout) if isinstance(g, Linear) else None
    is_shifted = shifted_by(affects, covariates, list(columns), layout, names)
    lists.check_labels(subjects.count, y=y, args=args, covariates=covariates)
    _require_memory(subjects.count, layout.size, len(columns), correlated)

    request = GroupRequest(subjects, list(columns.values()), is_shifted, method, bool(correlated))
    result, undefined = infer(request) if is_tracing() else _infer_now(request, progress)
    first = jax.tree.map(
        lambda node: node[0] if lists.is_list(node) else np.empty(np.shape(node)[1:], bool), args, is_leaf=lists.is_list
    )
    result = replace(
        result,
        subjects=replace(result.subjects, _names=names, _signature=Signature.of(g, first)),
        _covariates=tuple(columns),
        _labels=labels,
        _origin=export.GroupOrigin.of(g, y, args, likelihood),
    )
    if not is_tracing() and not result.status.is_converged():
        where = f" (for {lists.listing(np.flatnonzero(undefined), labels)})" if np.any(undefined) else ""
        warn(f"fit_group: {result.status.name}: {display.outcome(result)}{where}")
    return result


def _require_memory(count: int, size: int, covariates: int, correlated: bool) -> None:
    """For each subject's matrices, and for those of all the coefficients and correlations."""
    needed = 8 * size**2 * (12 * count + 4 * (covariates + 1 + correlated * size // 2) ** 2)
    memory.require(needed, f"a fit of {size:,} parameters in {count:,} subjects", "Use fewer parameters.")


def _infer_now(request: GroupRequest, progress: bool) -> tuple[GroupPosterior, Any]:
    first = request.subjects.first
    with running("fit_group", first.work, True, progress) as watch:
        subjects = replace(request.subjects, first=replace(first, watch=watch))
        result, undefined = jax.block_until_ready(infer(replace(request, subjects=subjects)))
    diagnostics.check_independent(result.subjects._diagnostics)
    return result, undefined
