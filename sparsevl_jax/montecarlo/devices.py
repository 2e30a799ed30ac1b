"""Running chunks on this process's devices: loops on every core of a CPU, batches on accelerators."""

import logging
import math
import queue
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from sparsevl_jax._core import machine
from sparsevl_jax._core.execution.programs import without_collections
from sparsevl_jax._core.jaxprs import equations
from sparsevl_jax._core.platforms import default_platform
from sparsevl_jax._core.threads import single_threaded_blas
from sparsevl_jax.montecarlo import sizing
from sparsevl_jax.montecarlo.grid import Grid
from sparsevl_jax.montecarlo.program import TracedExperiment
from sparsevl_jax.montecarlo.results import Rows, concatenate

_CPU_CHUNK_SECONDS = 0.2  # long enough to hide dispatch, short enough for Ctrl-C and even loads
_INTERRUPT_GRACE_SECONDS = 1.0
_LAPACK_PRIMITIVES = {value for name, value in vars(jax.lax.linalg).items() if name.endswith("_p")}

_log = logging.getLogger("sparsevl_jax")


class _Finished(NamedTuple):
    rows: Rows
    seconds: float


def local_devices() -> list[Any]:
    """This process's devices of the platform that JAX would use here."""
    return jax.local_devices(backend=default_platform())


def on_cpu() -> bool:
    return default_platform() == "cpu"


def run_chunks(
    program: TracedExperiment,
    arrays: list[Any],
    grid: Grid,
    positions: np.ndarray,
    chunk_size: int | None,
    deliver: Callable[[Rows], None],
) -> None:
    """Compute the data sets at `positions`, calling `deliver` in this thread as chunks finish."""
    if len(positions) == 0:
        return
    if not on_cpu():
        return _run_batches(program, arrays, grid, positions, chunk_size, deliver)
    devices, capacity = local_devices(), chunk_size or sizing.of_loop(program.trace)
    n_threads = _cpu_threads(program.trace, len(devices))
    job = _Job(program, arrays, grid, devices[: min(n_threads, len(positions))], program.chunks.loop, capacity)
    job.run(job.compile(), positions, deliver, n_threads, adaptive=chunk_size is None)


def _run_batches(
    program: TracedExperiment,
    arrays: list[Any],
    grid: Grid,
    positions: np.ndarray,
    chunk_size: int | None,
    deliver: Callable[[Rows], None],
) -> None:
    """In batches that fit the devices' memory, which are halved if it runs out all the same."""
    devices, delivered = local_devices()[: len(positions)], [positions[:0]]
    budget = min(map(sizing.free_memory, devices))

    def keep(rows: Rows) -> None:
        deliver(rows)
        delivered.append(rows.positions)

    most = chunk_size or sizing.first_guess(program.trace, budget)
    while len(positions := positions[~np.isin(positions, np.concatenate(delivered))]):
        size = sizing.within_share(most, len(positions), len(devices), even=chunk_size is None)
        job = _Job(program, arrays, grid, devices, program.chunks.batch, size)
        try:
            executables = job.compile()
            if chunk_size is None and (most := sizing.that_fits(executables[0], size, budget)) < size:
                continue
            job.run(executables, positions, keep, len(devices), adaptive=False)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not sizing.is_out_of_memory(error):
                raise
            if size == 1:
                raise MemoryError("the device has too little free memory for even one data set") from error
            most = size // 2
            _log.warning("monte_carlo: out of device memory; going on with chunks of %d data sets", most)


class _Job(NamedTuple):
    program: TracedExperiment
    arrays: list[Any]
    grid: Grid
    devices: list[Any]
    function: Any
    capacity: int

    def compile(self) -> list[Any]:
        """For each device. Lowering happens in the caller's thread, so that the caller's JAX context managers apply."""
        example = self.arrays, self.program.inputs(self.grid, np.zeros(1, int), self.capacity), np.int32(1)
        with without_collections():
            lowered = [self.function.lower(*jax.device_put(example, device)) for device in self.devices]
        with ThreadPoolExecutor(len(lowered)) as compilers:
            return list(compilers.map(jax.stages.Lowered.compile, lowered))

    def run(
        self,
        executables: list[Any],
        positions: np.ndarray,
        deliver: Callable[[Rows], None],
        n_threads: int,
        *,
        adaptive: bool,
    ) -> None:
        placed, x64 = [jax.device_put(self.arrays, device) for device in self.devices], jax.enable_x64.value
        idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        for thread in range(n_threads):
            idle.put(thread % len(self.devices))

        def compute(chunk: np.ndarray) -> _Finished:
            device = idle.get()
            try:
                start = time.perf_counter()
                with jax.enable_x64(x64):  # thread-local
                    inputs = self.program.inputs(self.grid, chunk, self.capacity)
                    padded = executables[device](placed[device], inputs, np.int32(len(chunk)))
                    outputs = {name: np.asarray(values)[: len(chunk)] for name, values in padded.items()}
                return _Finished(Rows(chunk, outputs), time.perf_counter() - start)
            finally:
                idle.put(device)

        with single_threaded_blas():  # every core has a data set already
            _dispatch(compute, positions, deliver, n_threads, self.capacity, adaptive=adaptive)


def _dispatch(
    compute: Callable[[np.ndarray], _Finished],
    positions: np.ndarray,
    deliver: Callable[[Rows], None],
    n_threads: int,
    capacity: int,
    *,
    adaptive: bool,
) -> None:
    """Keep two chunks in flight for each thread, so that none idles while results are being stored."""
    pool = ThreadPoolExecutor(n_threads, thread_name_prefix="monte_carlo")
    in_flight: set[Future[_Finished]] = set()
    size = 1 if adaptive else capacity
    try:
        while len(positions) or in_flight:
            while len(positions) and len(in_flight) < 2 * n_threads:
                # Chunks shrink toward the end, so that all threads finish together.
                count = min(size, math.ceil(len(positions) / (2 * n_threads))) if adaptive else size
                in_flight.add(pool.submit(compute, positions[:count]))
                positions = positions[count:]
            done, in_flight = wait(in_flight, return_when=FIRST_COMPLETED)
            finished = [future.result() for future in done if future.exception() is None]
            if finished:
                deliver(concatenate([chunk.rows for chunk in finished]))
            for future in done:
                future.result()  # raises only now that the chunks beside it are stored
            if adaptive:
                size = min(capacity, *map(_next_size, finished))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        wait([future for future in in_flight if future.running()], timeout=_INTERRUPT_GRACE_SECONDS)


def _next_size(chunk: _Finished) -> int:
    growth = min(4.0, _CPU_CHUNK_SECONDS / chunk.seconds)
    return max(1, int(growth * len(chunk.rows.positions)))


def _cpu_threads(trace: jax.stages.Traced, n_devices: int) -> int:
    # Two programs that make batched LAPACK calls at once hang under jax 0.10.2, and not under 0.12.1.
    if jax.__version_info__ < (0, 12, 1) and any(map(_is_batched_lapack, equations(trace.jaxpr.jaxpr))):
        return 1
    return max(machine.cores(), n_devices)


def _is_batched_lapack(equation: Any) -> bool:
    return equation.primitive in _LAPACK_PRIMITIVES and math.prod(equation.invars[0].aval.shape[:-2]) > 1
