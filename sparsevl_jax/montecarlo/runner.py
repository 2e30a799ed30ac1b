"""`monte_carlo`: plan a run, resume it, share it out, and return it as a Dataset."""

import dataclasses
import io
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from sparsevl_jax._core.jaxprs import equations
from sparsevl_jax.montecarlo import devices
from sparsevl_jax.montecarlo.checkpoint import Checkpoint, stored_dtype
from sparsevl_jax.montecarlo.experiment import Experiment, split
from sparsevl_jax.montecarlo.grid import Grid, whole_number
from sparsevl_jax.montecarlo.hosts import Hosts
from sparsevl_jax.montecarlo.identity import Identity, identify, name_of, versions
from sparsevl_jax.montecarlo.program import programs_for
from sparsevl_jax.montecarlo.results import Results, Rows, concatenate, warn_of_failures

if TYPE_CHECKING:
    import xarray

_SPOT_CHECKS = 32


class Description(NamedTuple):
    """What one of the package's own experiments offers as its `checkpoint_description`."""

    settings: dict[str, Any]  # JSON values, compared on resuming and returned as text in `attrs["settings"]`
    complete: bool = False  # they alone say which experiment this is, so other results under other versions only warn


def monte_carlo(
    experiment: Experiment,
    grid: Mapping[str, Any],
    *,
    repeats: int,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> "xarray.Dataset":
    """Run `experiment` `repeats` times at every point of `grid`, in the caller's precision.

    Args:
        experiment: A pure JAX function `experiment(key, **point)` that returns a dict of arrays.
        grid: The values of each axis, by name. Floats are traced, and so are ints unless the experiment
            needs their values, as for a shape. Strings and booleans compile once for each value.
        repeats: The number of data sets at each point.
        seed: With the values of a point and a data set's index, this alone decides the data set's key.
        checkpoint: A folder that keeps finished chunks. The same call resumes from it.
        chunk_size: The number of data sets in one call to a device. The default suits the device.
        progress: Whether to show a progress bar on standard error.

    Returns:
        A Dataset with the dimensions of the grid and then `dataset`, one variable for each output, and
        `failed`. A data set has failed if its output `converged` is false or, when there is no such
        output, if any output is NaN. Failures are counted in `attrs["n_failed"]` and warned about.

    Examples:
        >>> def sample_mean(key, sd):
        ...     return {"mean": sd * jax.random.normal(key, (10,)).mean()}
        >>> dict(svl.monte_carlo(sample_mean, {"sd": [1.0, 2.0]}, repeats=100).sizes)
        {'sd': 2, 'dataset': 100}
    """
    described = getattr(experiment, "checkpoint_description", Description({}))
    with Hosts() as hosts:
        plan = Grid(grid, repeats, seed)
        if chunk_size is not None:
            chunk_size = whole_number("chunk_size", chunk_size, minimum=1)
        if checkpoint is not None and (not isinstance(checkpoint, str | os.PathLike) or checkpoint == ""):
            raise TypeError(f"checkpoint must be the path of a folder, not {checkpoint!r}")
        options = {
            "repeats": plan.repeats,
            "seed": plan.seed,
            "dtype": _callers_dtype(),
            "settings": json.loads(json.dumps(described.settings)),
        }
        run = _Sweep(experiment, plan, options, chunk_size)
        results = run.complete(hosts, checkpoint, progress, described.complete)
    attrs = {"experiment": name_of(experiment), **options, "settings": json.dumps(options["settings"])}
    if run.other_versions:
        attrs["other_versions"] = json.dumps(run.other_versions)
    result = results.to_dataset(attrs | {f"{name}_version": number for name, number in versions().items()})
    warn_of_failures(result)
    return result


class _Sweep:
    """A traced experiment, and its results so far."""

    def __init__(self, experiment: Experiment, grid: Grid, options: dict[str, Any], chunk_size: int | None) -> None:
        self._experiment, self._grid, self._options, self._chunk_size = experiment, grid, options, chunk_size
        skeleton, self._arrays = split(experiment)
        self._programs = programs_for(skeleton, self._arrays, grid)
        self._traces = [program.trace for program in self._programs]
        self._results = Results(grid, [trace.out_info for trace in self._traces])
        self.other_versions: list[dict[str, str]] = []

    def complete(
        self, hosts: Hosts, folder: str | os.PathLike[str] | None, progress: bool, is_described: bool
    ) -> Results:
        results, checkpoint = self._results, None
        if hosts.count > 1:
            _check_same_run(hosts, self._identity())
        if folder is not None:
            checkpoint = Checkpoint(folder, self._identity(), results)
            names = {
                str(equation.params.get("name")) for trace in self._traces for equation in equations(trace.jaxpr.jaxpr)
            }
            checkpoint.open(self._share_reproduced, calls_fit="sparsevl_fit" in names, is_described=is_described)
            self.other_versions = checkpoint.other_versions
        mine = _share_out(hosts, results.done)

        with _progress_bar(progress and hosts.index == 0, results.done[mine]) as advance:

            def deliver(rows: Rows) -> None:
                results.add(rows)
                if checkpoint is not None:
                    checkpoint.save(rows.positions)
                advance(len(rows.positions))

            self._compute(mine & ~results.done, deliver)

        if hosts.count > 1:
            for message in hosts.exchange(results.rows(np.flatnonzero(mine)).to_npz()):
                results.add(Rows.from_npz(np.load(io.BytesIO(message), allow_pickle=False)))
        return results

    def _compute(self, wanted: np.ndarray, deliver: Callable[[Rows], None]) -> None:
        for program in self._programs:
            positions = self._grid.positions_at(program.static)
            positions = positions[wanted[positions]]
            devices.run_chunks(program, self._arrays, self._grid, positions, self._chunk_size, deliver)

    def _identity(self) -> Identity:
        axes = {name: values.tolist() for name, values in self._grid.axes.items()}
        run = {"grid": axes, "order of the grid axes": list(axes), **self._options}
        return identify(run, self._experiment, self._arrays, self._traces)

    def _share_reproduced(self) -> float:
        """Of some loaded data sets, when they are computed again."""
        loaded = np.flatnonzero(self._results.done)
        if len(loaded) == 0:
            return 1.0
        wanted = np.zeros_like(self._results.done)
        wanted[loaded[np.linspace(0, len(loaded) - 1, _SPOT_CHECKS).astype(int)]] = True
        chunks: list[Rows] = []
        self._compute(wanted, chunks.append)
        fresh = concatenate(chunks)
        agrees = np.ones(len(fresh.positions), bool)
        for name, stored in self._results.rows(fresh.positions).outputs.items():
            close = np.isclose(fresh.outputs[name], stored, rtol=1e-3, atol=1e-6, equal_nan=True)
            agrees &= close.all(axis=tuple(range(1, close.ndim)))
        return float(agrees.mean())


def _check_same_run(hosts: Hosts, identity: Identity) -> None:
    messages = list(hosts.exchange(json.dumps(dataclasses.asdict(identity)).encode()))
    for process, message in enumerate(messages):
        if differences := identity.differences(Identity(**json.loads(message))):
            raise ValueError(f"process {process} was given another run: {'; '.join(differences)}")


def _share_out(hosts: Hosts, loaded: np.ndarray) -> np.ndarray:
    """Which data sets this process answers for: those it is first to have loaded, and a share of the rest."""
    if hosts.count == 1:
        return np.ones_like(loaded)
    owner = np.full(len(loaded), -1, np.int32)
    for process, message in enumerate(hosts.exchange(np.packbits(loaded).tobytes())):
        theirs = np.unpackbits(np.frombuffer(message, np.uint8), count=len(loaded)).astype(bool)
        owner[theirs & (owner < 0)] = process
    missing = np.flatnonzero(owner < 0)
    owner[missing] = np.arange(len(missing)) % hosts.count  # interleaved, as cost varies over the grid
    return owner == hosts.index


@contextmanager
def _progress_bar(show: bool, done: np.ndarray) -> Iterator[Callable[[int], object]]:
    if not show:
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=len(done), initial=int(done.sum()), unit=" data sets") as bar:
        yield bar.update


def _callers_dtype() -> str:
    return "float64" if jax.enable_x64.value else "float32"


def in_precision(dtype: DTypeLike | None, checkpoint: str | os.PathLike[str] | None = None) -> Any:
    """A context for the package's own runs. The default is the checkpoint's, or else float64 on a CPU."""
    if dtype is None and checkpoint is not None:
        dtype = stored_dtype(checkpoint)
    if dtype is None:
        return jax.enable_x64(devices.on_cpu() or jax.enable_x64.value)
    for name in ("float32", "float64"):
        if dtype == name or (not isinstance(dtype, str) and np.dtype(name) == dtype):
            return jax.enable_x64(name == "float64")
    raise ValueError(f"dtype must be float32 or float64, not {dtype!r}")
