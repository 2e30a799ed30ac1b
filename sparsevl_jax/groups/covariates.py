"""The subjects' covariates, as columns of numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsevl_jax._core.checks import as_array, as_numbers, check_survives_jax, finite, raise_on_failure
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import is_traced


def as_covariates(covariates: Any, count: int) -> dict[str, Any]:
    """By name. Categories become indicators of all but the first, in their declared order or else in sorted order."""
    if covariates is None:
        return {}
    if not hasattr(covariates, "keys") or getattr(covariates, "ndim", 2) != 2:
        raise TypeError('covariates must be a DataFrame, or a dict such as {"age": one value for each subject}')
    columns: dict[str, Any] = {}
    for name, values in covariates.items():
        if np.shape(values) != (count,):
            raise ValueError(f"the covariate {name!r} has shape {np.shape(values)}, but there are {count} subjects")
        columns |= {str(name): as_numbers(values, name)} if is_traced(values) else _coded(name, values)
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


def shifted_by(
    affects: Any, covariates: Any, columns: list[str], layout: Layout, names: Sequence[str] | None
) -> np.ndarray:
    """By column and parameter, whether the one shifts the other. A name is that of a leaf, or of one element."""
    if not isinstance(affects, Mapping | None):
        raise TypeError('affects must be a dict such as {"age": ["rate"]}')
    given = [] if covariates is None else [str(name) for name in covariates]
    places: dict[str, Any] = {name: k for k, name in enumerate(names or layout.names())}
    places |= zip(layout.leaf_names(), layout.slices, strict=True)
    is_shifted = np.ones((len(columns), layout.size), bool)
    for covariate, parameters in (affects or {}).items():
        if str(covariate) not in given:
            raise ValueError(f"affects names {covariate!r}, but the covariates are {given}")
        is_chosen = np.zeros(layout.size, bool)
        for name in [parameters] if isinstance(parameters, str) else parameters:
            if name not in places:
                raise ValueError(f"affects names {name!r}, but the parameters are {layout.leaf_names()}")
            is_chosen[places[name]] = True
        is_own = [one == str(covariate) or (one.startswith(f"{covariate}=") and one not in given) for one in columns]
        is_shifted[is_own] = is_chosen
    return is_shifted


def _coded(name: Any, given: Any) -> dict[str, np.ndarray]:
    declared = getattr(getattr(given, "dtype", None), "categories", None)
    # NumPy would turn the numbers in a list of text, NaN among them, into text.
    values = (
        np.array(given, object) if isinstance(given, list | tuple) or declared is not None else as_array(given, name)
    )
    if declared is not None:
        levels = [level for level in declared if level in set(values)]
    elif values.dtype.kind in "biuf" or all(np.asarray(value).dtype.kind in "biuf" for value in values):
        return {str(name): as_numbers(values, name)}
    else:
        levels = sorted({value for value in values.tolist() if isinstance(value, str)})
    if not all(value in set(levels) for value in values):
        raise ValueError(f"the covariate {name!r} must be all numbers, all text or categorical, with none missing")
    return {f"{name}={level}": 1.0 * (values == level) for level in levels[len(levels) > 1 :]}
