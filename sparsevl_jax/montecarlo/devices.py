"""Running chunks on this process's devices: loops on every core of a CPU, batches on accelerators."""

import math
import queue
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from sparsevl_jax._core import machine
from sparsevl_jax._core.jaxprs import equations
from sparsevl_jax._core.threads import single_threaded_blas
from sparsevl_jax.montecarlo.grid import Grid
from sparsevl_jax.montecarlo.program import Program
from sparsevl_jax.montecarlo.results import Rows, concatenate

_MAX_CHUNK = 1024
_CPU_CHUNK_SECONDS = 0.2  # long enough to hide dispatch, short enough for Ctrl-C and even loads
_CPU_OUTPUT_BYTES = 2**22
_BATCHED_ARRAY_BYTES = 2**28
_INTERRUPT_GRACE_SECONDS = 1.0
_LAPACK_PRIMITIVES = {value for name, value in vars(jax.lax.linalg).items() if name.endswith("_p")}


class _Finished(NamedTuple):
    rows: Rows
    seconds: float


def local_devices() -> list[Any]:
    """This process's devices of the platform that JAX would use here."""
    default = jax.default_device.value
    return jax.local_devices(backend=getattr(default, "platform", default))


def on_cpu() -> bool:
    return local_devices()[0].platform == "cpu"


def run_chunks(
    program: Program,
    arrays: list[Any],
    grid: Grid,
    positions: np.ndarray,
    chunk_size: int | None,
    deliver: Callable[[Rows], None],
) -> None:
    """Compute the data sets at `positions`, calling `deliver` in this thread as chunks finish."""
    if len(positions) == 0:
        return
    devices, looped = local_devices(), on_cpu()
    trace = program.trace
    capacity = chunk_size or (_loop_capacity(trace) if looped else _batch_capacity(trace))
    n_threads = _cpu_threads(trace, len(devices)) if looped else len(devices)
    devices = devices[: min(n_threads, len(positions))]

    # Lowering happens in the caller's thread, so that the caller's JAX context managers apply.
    function = program.chunks.loop if looped else program.chunks.batch
    example = program.inputs(grid, positions[:1], capacity), np.int32(1)
    lowered = [function.lower(*jax.device_put((arrays, *example), device)) for device in devices]
    placed_arrays = [jax.device_put(arrays, device) for device in devices]
    x64 = jax.enable_x64.value
    with ThreadPoolExecutor(len(devices)) as compilers:
        executables = list(compilers.map(jax.stages.Lowered.compile, lowered))

    idle: queue.SimpleQueue[int] = queue.SimpleQueue()
    for thread in range(n_threads):
        idle.put(thread % len(devices))

    def compute(chunk: np.ndarray) -> _Finished:
        device = idle.get()
        try:
            start = time.perf_counter()
            with jax.enable_x64(x64):  # thread-local
                inputs = program.inputs(grid, chunk, capacity)
                padded = executables[device](placed_arrays[device], inputs, np.int32(len(chunk)))
                outputs = {name: np.asarray(values)[: len(chunk)] for name, values in padded.items()}
            return _Finished(Rows(chunk, outputs), time.perf_counter() - start)
        finally:
            idle.put(device)

    with single_threaded_blas():  # every core has a data set already
        _dispatch(compute, positions, deliver, n_threads, capacity, adaptive=looped and chunk_size is None)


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


def _loop_capacity(trace: jax.stages.Traced) -> int:
    return _rows_within(_CPU_OUTPUT_BYTES, sum(map(_bytes, trace.jaxpr.out_avals)))


def _batch_capacity(trace: jax.stages.Traced) -> int:
    sizes = (_bytes(variable.aval) for equation in equations(trace.jaxpr.jaxpr) for variable in equation.outvars)
    return _rows_within(_BATCHED_ARRAY_BYTES, max(sizes))


def _rows_within(budget: int, row_bytes: int) -> int:
    return max(1, min(_MAX_CHUNK, budget // max(1, row_bytes)))


def _bytes(aval: Any) -> int:
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _cpu_threads(trace: jax.stages.Traced, n_devices: int) -> int:
    # Two programs that make batched LAPACK calls at once hang under jax 0.10.2, and not under 0.12.1.
    if jax.__version_info__ < (0, 12, 1) and any(map(_is_batched_lapack, equations(trace.jaxpr.jaxpr))):
        return 1
    return max(machine.cores(), n_devices)


def _is_batched_lapack(equation: Any) -> bool:
    return equation.primitive in _LAPACK_PRIMITIVES and math.prod(equation.invars[0].aval.shape[:-2]) > 1
