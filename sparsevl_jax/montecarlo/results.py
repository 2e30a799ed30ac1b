"""Finished data sets: collecting them, moving them as bytes, and labelling them as a Dataset."""

import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sparsevl_jax._core.status import warn
from sparsevl_jax.montecarlo.grid import Grid

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
_OUTPUT_PREFIX = "outputs/"


class FailedDatasetsWarning(RuntimeWarning):
    """Some data sets of a run did not converge, or gave NaN."""


class Rows(NamedTuple):
    """The outputs of some data sets, one row for each position."""

    positions: np.ndarray
    outputs: dict[str, np.ndarray]

    def to_npz(self, **header: Any) -> bytes:
        buffer = io.BytesIO()
        outputs: dict[str, Any] = {_OUTPUT_PREFIX + name: values for name, values in self.outputs.items()}
        np.savez(buffer, positions=self.positions, **header, **outputs)
        return buffer.getvalue()

    @classmethod
    def from_npz(cls, archive: Mapping[str, np.ndarray]) -> "Rows":
        stored = [name for name in archive if name.startswith(_OUTPUT_PREFIX)]
        return cls(archive["positions"], {name.removeprefix(_OUTPUT_PREFIX): archive[name] for name in stored})


def concatenate(parts: Sequence[Rows]) -> Rows:
    outputs = {name: np.concatenate([part.outputs[name] for part in parts]) for name in parts[0].outputs}
    return Rows(np.concatenate([part.positions for part in parts]), outputs)


class Results:
    """Room for every output of every data set, and which of them are done."""

    def __init__(self, grid: Grid, shapes: Sequence[Mapping[str, Any]]) -> None:
        """`shapes` has the output shapes and dtypes of one data set, for each program of the run."""
        first, *others = ({name: output.shape for name, output in each.items()} for each in shapes)
        for other in others:
            if other != first:
                raise ValueError(
                    "experiment must return the same names and shapes at every grid point, "
                    f"but returned {first} and {other}; pad or summarise the outputs that vary"
                )
        self._grid = grid
        self._own_dims = {name: [f"{name}_dim_{i}" for i in range(len(first[name]))] for name in first}
        taken = {*grid.axes, *(dim for dims in self._own_dims.values() for dim in dims)}
        if clashes := sorted(taken & first.keys()):
            raise ValueError(f"experiment's output {clashes[0]!r} has the name of a dimension of the result")
        self.done = np.zeros(grid.size, bool)
        self.outputs = {
            name: np.zeros((grid.size, *shape), np.result_type(*(each[name].dtype for each in shapes)))
            for name, shape in first.items()
        }

    def add(self, rows: Rows) -> None:
        for name, values in self.outputs.items():
            values[rows.positions] = rows.outputs[name]
        self.done[rows.positions] = True

    def rows(self, positions: np.ndarray) -> Rows:
        return Rows(positions, {name: values[positions] for name, values in self.outputs.items()})

    def to_dataset(self, attrs: Mapping[str, Any]) -> "xarray.Dataset":
        import xarray

        grid, failed = self._grid, self._failed()
        dims = [*grid.axes, "dataset"]
        variables = {
            name: ([*dims, *self._own_dims[name]], values.reshape(*grid.shape, *values.shape[1:]))
            for name, values in self.outputs.items()
        }
        return xarray.Dataset(
            {**variables, "failed": (dims, failed.reshape(grid.shape))},
            coords={**grid.axes, "dataset": np.arange(grid.repeats)},
            attrs={"format_version": FORMAT_VERSION, **attrs, "n_failed": int(failed.sum())},
        )

    def _failed(self) -> np.ndarray:
        def anywhere(flags: np.ndarray) -> np.ndarray:
            return np.asarray(flags.any(axis=tuple(range(1, flags.ndim))))

        if (converged := self.outputs.get("converged")) is not None:
            return anywhere((converged == 0) | np.isnan(converged))
        return np.any([anywhere(np.isnan(values)) for values in self.outputs.values()], axis=0)


def warn_of_failures(result: "xarray.Dataset") -> None:
    if n_failed := result.attrs["n_failed"]:
        cause = "did not converge" if "converged" in result else "gave NaN"
        warn(
            f"{n_failed} of {result['failed'].size} data sets {cause}. They are kept and marked in `failed`; "
            "leave them out with result.where(~result.failed).",
            FailedDatasetsWarning,
        )
