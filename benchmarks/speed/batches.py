"""For the owner of a GPU: throughput and useful share of the batched path, by chunk size and precision."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import fresh, seconds, show
from helpers import conditions_in_an_iteration

import sparsevl_jax as svl
from sparsevl_jax._core import batching
from sparsevl_jax.methods import problem
from sparsevl_jax.methods.laplace import search
from sparsevl_jax.montecarlo import devices
from sparsevl_jax.study.experiment import Experiment

problem.SMALL = sys.maxsize  # a CPU would otherwise take the lanes one by one
SIZES = (256, 1024) if jax.default_backend() == "cpu" else (256, 1024, 4096, 16384)
CASES = [(dtype, size) for dtype in ("float64", "float32") for size in SIZES]


def sweep(dtype, size):
    grid = np.logspace(-2, 2, 8), [0, 0.25, 0.5, 0.9]
    return svl.sweep(*grid, n_datasets=size * jax.local_device_count() // 32, dtype=dtype, chunk_size=size)


def useful_share(dtype, size):
    """Of the lane-iterations that are run, as counted by callbacks, the share in lanes that had not yet ended."""
    counts = []

    @jax.custom_batching.custom_vmap
    def count(running):
        jax.debug.callback(lambda running: counts.append((running.sum(), running.size)), running)
        return running

    count.def_vmap(lambda _size, _mapped, running: (count(running), True))

    def counted_loop(goes_on, advance, fixed, carry):
        def counted(fixed, carry):
            count(jnp.asarray(goes_on(carry)))
            return advance(fixed, carry)

        return batching.loop(goes_on, counted, fixed, carry)

    search.loop, devices.on_cpu = counted_loop, lambda: False
    sweep(dtype, size)
    jax.effects_barrier()
    return np.divide(*np.sum(counts, axis=0))


def throughput(dtype, size):
    return sweep(dtype, size)["failed"].size / seconds(partial(sweep, dtype, size), 3)


if __name__ == "__main__":
    # Counting changes the program, so it has interpreters of its own; they come first, while the device is free.
    counting = f"import sys; sys.path.append({sys.path[0]!r}); import batches; print(batches.useful_share(*{{}}))\n"
    counting = "import os; os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'] = 'false'; " + counting
    rows = [
        {"precision": case[0], "chunk": case[1], "useful share": float(fresh(counting.format(case))[2][0])}
        for case in CASES
    ]
    is_cpu = devices.on_cpu()
    for row, (dtype, size) in zip(rows, CASES, strict=True):
        devices.on_cpu = lambda: False
        row["data sets a second"] = throughput(dtype, size)
        if is_cpu:
            devices.on_cpu = lambda: True
            loop = partial(svl.sweep, np.logspace(-2, 2, 8), [0, 0.25, 0.5, 0.9], n_datasets=32, dtype=dtype)
            row["time over the loop's"] = loop()["failed"].size / seconds(loop, 3) / row["data sets a second"]
    show(rows)
    for method in (svl.Laplace(), svl.EP()):
        found = conditions_in_an_iteration(Experiment(svl.SparsePrior(128), method, 64))
        print(f"{type(method).__name__}: {found} loop or branch conditions in an iteration, lowered for CUDA")
