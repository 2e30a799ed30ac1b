"""Does the package give a CPU's answers on this machine's GPU, and how fast? It needs only the package's requirements.

Every row has interpreters of its own, one for the GPU and one for the CPU, so that a crash stops no other row. The
GPU's has no CPU backend. The rows run side by side, except that whatever is timed has nothing else running.
The exit status is 1 if any row disagrees, fails or runs out of time.
"""

import argparse
import contextlib
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # a clone serves without being installed

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend.core import jaxpr_as_fun
from jax.interpreters import mlir

import sparsevl_jax as svl
from sparsevl_jax._core import machine, platforms
from sparsevl_jax.montecarlo import devices

SECONDS, SECONDS_FOR_TIMING = 460, 110  # in all; and the part of them that is kept for the timed sweeps
GRID = np.logspace(-2, 2, 13), np.linspace(0, 0.9, 14)  # with 128 data sets a point, as many as the paper's study has


# What is computed on both sides. A row returns its values, and the units in which a difference between them counts.


def regression(n=40, p=12):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    return X, X[:, :3] @ [2.0, -1.5, 1.0] + 0.5 * rng.standard_normal(n)


def of_fit(posterior):
    """Estimates and SDs, in SDs, and the free energy, in nats."""
    assert np.all(posterior.converged), f"the fit ended {posterior.status}"
    estimate, sd = (np.hstack(jax.tree.leaves(one)) for one in (posterior.estimate, posterior.sd))
    return np.r_[estimate, sd, posterior.free_energy], np.r_[sd, sd, 1]


def sparse_regression(method, prior, small):
    X, y = regression()
    return of_fit(svl.fit(svl.Linear(X), y, prior(X.shape[1]), method=method))


def decay(params, t):
    return params["height"] * jnp.exp(-params["rate"] * t)


def curve():
    t = np.linspace(0, 4, 40)
    y = 2 * np.exp(-0.7 * t) + 0.1 * np.random.default_rng(0).standard_normal(40)
    return t, y, {"height": svl.GaussianPrior(scale=10.0), "rate": svl.PositivePrior()}


def decay_curve(method, small):
    t, y, prior = curve()
    return of_fit(svl.fit(decay, y, prior, args=(t,), method=method))


def gradient(small):
    t, y, prior = curve()
    slopes = jax.jit(jax.grad(lambda y: svl.fit(decay, y, prior, args=(t,)).free_energy))(y)
    return slopes, np.full(len(y), np.abs(slopes).max())


def dynamic_model(small):
    rng, states = np.random.default_rng(0), [0.0]
    for _ in range(99):
        states.append(0.8 * states[-1] + 0.5 * rng.standard_normal())
    model = svl.Dynamic(
        lambda p, x, u: x, lambda p: 0.0, evolve=lambda p, x, u: p["memory"] * x, state_sd=lambda p: p["sd"]
    )
    prior = {"memory": svl.GaussianPrior(), "sd": svl.PositivePrior()}
    return of_fit(svl.fit(model, states + 0.3 * rng.standard_normal(100), prior, likelihood=svl.GaussianNoise(0.3)))


def random_effects(method, small):
    rng, levels = np.random.default_rng(0), np.arange(120) % 20
    prior = {"sd": svl.PositivePrior(), "level": svl.RandomEffects(20, sd=lambda p: p["sd"])}
    y = rng.poisson(rng.lognormal(0, 0.7, 20)[levels])
    return of_fit(svl.fit(lambda p: p["level"][levels], y, prior, likelihood=svl.Poisson(), method=method))


def recovery(small):
    x, prior = np.linspace(-2, 2, 30), svl.GaussianPrior(mean=1.0, scale=0.2)
    models = {"line": (lambda a: a * x, prior), "wave": (lambda a: jnp.sin(a * x), prior)}
    found = svl.recover(models, likelihood=svl.GaussianNoise(1.0), n_datasets=8 if small else 256)
    free_energies = found.results["free_energy"].values.ravel()
    return free_energies, np.ones_like(free_energies)


def sparse_matrix(small):
    """Its products, by a vector, by a batch and in a derivative."""
    rng = np.random.default_rng(0)
    model = svl.Linear(scipy.sparse.random_array((300, 200), density=0.05, random_state=rng))
    w = rng.standard_normal((4, 200))
    parts = model(w[0]), jax.vmap(model)(w), jax.grad(lambda w: jnp.sum(jnp.sin(model(w))))(w[0])
    values = np.hstack([np.ravel(part) for part in parts])
    return values, np.full(len(values), values.std())


def own_experiment(small):
    """A GPU's default precision would change these data sets in their fourth digit."""

    def experiment(key):
        X = jax.random.normal(key, (64, 64))
        return {"gram": (X @ X.T)[0]}

    values = svl.monte_carlo(experiment, {}, repeats=8)["gram"].values.ravel()
    return values, np.full(len(values), values.std())


def lane_of_nan(small):
    X, y = regression(40, 48)
    Xs = np.stack([X, np.where(X > 2, np.nan, X), X[:, ::-1]])
    batch = jax.jit(jax.vmap(lambda X: svl.fit(svl.Linear(X), y, svl.GaussianPrior(48))))(Xs)
    assert not batch.converged[1], "the lane of NaN is said to have converged"
    return np.hstack([of_fit(batch[0]), of_fit(batch[2])])


class Check(NamedTuple):
    compute: Callable
    tolerance: float
    unit: str


# In float32, JAX's default. A sampler's draws part on rounding, so it agrees only within its Monte-Carlo error.
CHECKS = {
    "Laplace": Check(partial(sparse_regression, svl.Laplace(), svl.SparsePrior), 0.02, "SDs or nats"),
    "EP": Check(partial(sparse_regression, svl.EP(), svl.SparsePrior), 0.02, "SDs or nats"),
    "Gibbs": Check(partial(sparse_regression, svl.Gibbs(), svl.SpikeSlabPrior), 0.3, "SDs or nats"),
    "Importance": Check(partial(decay_curve, svl.Importance()), 0.1, "SDs or nats"),
    "SMC": Check(partial(decay_curve, svl.SMC()), 0.3, "SDs or nats"),
    "Auto": Check(partial(decay_curve, svl.Auto()), 0.1, "SDs or nats"),
    "gradient": Check(gradient, 2e-3, "of the largest"),
    "Dynamic": Check(dynamic_model, 0.02, "SDs or nats"),
    "RandomEffects": Check(partial(random_effects, svl.Laplace()), 0.02, "SDs or nats"),
    "NUTS": Check(partial(random_effects, svl.NUTS()), 0.3, "SDs or nats"),
    "recover": Check(recovery, 0.02, "nats"),
    "sparse X": Check(sparse_matrix, 1e-4, "of their spread"),
    "own experiment": Check(own_experiment, 5e-5, "of their spread"),
    "a lane of NaN": Check(lane_of_nan, 0.02, "SDs or nats"),
}
REPEATED, FIRST_ANSWER = "sweep again", "first answer"
SWEEPS = [f"{method} sweep, {dtype}" for method in ("Laplace", "EP") for dtype in ("float32", "float64")]
TIMED = [FIRST_ANSWER, *SWEEPS]
ROWS = [*CHECKS, REPEATED, *TIMED]
# A sparse problem has many modes, and rounding takes a few data sets to another.
MOST_IN_OTHER_MODES, SAME_MODE = 0.1, 0.3  # a share of the data sets; nats


def sweep(method, dtype, n_datasets, small, **options):
    """Under `EP` the prior learns its scale and omega."""
    n_obs, n_params, grid = (8, 12, ([1.0, 10.0], [0.5, 0.8])) if small else (64, 128, GRID)
    if method == "EP":
        options |= {"method": svl.EP(), "prior": svl.SparsePrior(n_params, scale="learn", omega="learn")}
    results = svl.sweep(*grid, n_datasets=n_datasets, n_obs=n_obs, n_params=n_params, dtype=dtype, **options)
    return results["delta_f"].where(~results["failed"]).values


def repeated_sweep(small):
    """The same sweep twice, and then in smaller chunks."""
    n_datasets, sizes = (8, (32, 32, 12)) if small else (4, (728, 728, 200))
    return [sweep("Laplace", "float32", n_datasets, small, chunk_size=size).tolist() for size in sizes]


def timed_sweep(row, is_reference, small):
    """It reports its compilation, and waits for its turn before it takes any of the device's time or memory."""
    method, _, dtype = row.split()
    n_datasets = 4 if small else {"Laplace": (128, 8), "EP": (32, 1)}[method][is_reference]
    start, dispatch = time.perf_counter(), devices._dispatch

    def in_turn(*arguments, **options):
        devices._dispatch = dispatch
        send({"compiling": time.perf_counter() - start})
        sys.stdin.readline()
        dispatch(*arguments, **options)

    devices._dispatch = in_turn
    sweep(method, dtype, n_datasets, small)
    start = time.perf_counter()
    differences = sweep(method, dtype, n_datasets, small)
    seconds = time.perf_counter() - start
    of_process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", of_process)
    return {"seconds": seconds, "peak": peak, "differences": differences.tolist()}


def first_answer():
    """A small fit as a user makes it, with both backends and no device chosen. The host should take it."""
    jax.block_until_ready(jax.device_put(0.0))
    send(None)
    sys.stdin.readline()
    start = time.perf_counter()
    values, units = decay_curve(svl.EP(), small=False)
    return {"seconds": time.perf_counter() - start, "values": values.tolist(), "units": units.tolist()}


def stand_in_for_a_gpu():
    """Make this CPU run the forms that are written for an accelerator."""

    def other(*arrays, cpu, other):
        return jaxpr_as_fun(other)(*arrays)

    mlir.register_lowering(platforms._by_platform, mlir.lower_fun(other, multiple_results=True), platform="cpu")
    devices.on_cpu = lambda: False
    sys.modules["sparsevl_jax._core.execution.programs"]._suits_host = lambda *_: False


def describe():
    device = jax.devices()[0]
    driver = " ".join(device.client.platform_version.split()[-2:]) if device.platform == "gpu" else None
    return {"platform": device.platform, "name": f"{jax.device_count()} × {device.device_kind}", "driver": driver}


def send(message):
    print("\n" + json.dumps({"message": message}), flush=True)


def work(row, side, small):
    if row == "device":
        return send(describe())
    if row == FIRST_ANSWER:
        return send(first_answer())
    if side == "stand-in":
        stand_in_for_a_gpu()
    # A small fit would otherwise stay on the host.
    with jax.default_device(jax.devices()[0]) if side == "gpu" else contextlib.nullcontext():
        if row in CHECKS:
            return send([np.asarray(part, float).tolist() for part in CHECKS[row].compute(small)])
        return send(repeated_sweep(small) if row == REPEATED else timed_sweep(row, side == "cpu", small))


# Running the rows, and judging them.


class RowError(Exception):
    pass


class Worker:
    """An interpreter that computes one side of a row."""

    def __init__(self, row, side, small):
        self._command = [sys.executable, __file__, "--worker", row, side, *["--small"] * small]
        self._settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_ENABLE_COMPILATION_CACHE": "false"}
        if side != "gpu" or row not in ("device", FIRST_ANSWER):
            self._settings["JAX_PLATFORMS"] = "cuda" if side == "gpu" else "cpu"
        self._process, self._messages, self._failure = None, [], None

    @property
    def messages(self):
        if self._failure:
            raise RowError(self._failure)
        return self._messages

    def advance(self, deadline):
        """Start it, or give it its turn, and wait for its next message."""
        if self._failure:
            return
        if self._process is None:
            self._errors = tempfile.TemporaryFile("w+")  # noqa: SIM115
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._errors}
            self._process = subprocess.Popen(self._command, text=True, env=os.environ | self._settings, **pipes)
        else:
            self._process.stdin.close()
        timer = threading.Timer(deadline - time.monotonic(), self._process.kill)
        timer.start()
        line = next((line for line in self._process.stdout if line.startswith('{"message"')), None)
        timer.cancel()
        if line:
            self._messages.append(json.loads(line)["message"])
        else:
            self._failure = "out of time" if time.monotonic() >= deadline else self._last_words()

    def _last_words(self):
        status = self._process.wait()
        self._errors.seek(0)
        errors = self._errors.read()
        print(f"--- {' '.join(self._command[3:5])}\n{errors[-2000:]}", file=sys.stderr)
        return ([f"exit status {status}"] + [line for line in errors.splitlines() if "Error" in line])[-1][:100]

    def close(self):
        if self._process:
            self._process.kill()
            self._process.wait()


def share_in_other_modes(first, second):
    """Of the data sets that both have. One that has failed counts among them."""
    count = min(np.shape(first)[-1], np.shape(second)[-1])
    return float(np.mean(~(np.abs(np.array(first)[..., :count] - np.array(second)[..., :count]) < SAME_MODE)))


def judge_check(row, device, cpu):
    (values, _), (expected, units) = device.messages[0], cpu.messages[0]
    gap, check = np.max(np.abs(np.subtract(values, expected)) / units), CHECKS[row]
    return [(row, gap <= check.tolerance, f"off the CPU's by {gap:.1e} {check.unit}; {check.tolerance:g} allowed")]


def judge_repeated(row, device):
    first, second, in_smaller_chunks = device.messages[0]
    gap, share = np.max(np.abs(np.subtract(first, second))), share_in_other_modes(first, in_smaller_chunks)
    return [
        ("sweep, twice", gap <= 1e-3, f"free energies differ by {gap:.1e} nats; 0.001 allowed"),
        ("sweep, two chunk sizes", share <= MOST_IN_OTHER_MODES, f"{share:.1%} of the data sets end in another mode"),
    ]


def judge_first_answer(row, device, cpu):
    here, there = device.messages[1], cpu.messages[1]
    gap = np.max(np.abs(np.subtract(here["values"], there["values"])) / there["units"])
    found = f"a small fit takes {here['seconds']:.1f} s, and {there['seconds']:.1f} s without a GPU"
    return [(row, gap <= CHECKS["EP"].tolerance, found)]


def judge_sweep(row, device, cpu):
    def figures(first, second):
        count, seconds = np.size(second["differences"]), second["seconds"]
        speed = f"{count:,} data sets in {seconds:.2f} s, {1000 * seconds / count:.3f} ms each"
        return f"compiles in {first['compiling']:.0f} s; {speed}; peak {second['peak'] / 1e9:.2f} GB"

    share = share_in_other_modes(*(worker.messages[1]["differences"] for worker in (device, cpu)))
    found = f"{figures(*device.messages)}; {share:.1%} in another mode"
    return [(row, share <= MOST_IN_OTHER_MODES, found), ("  on the CPU", None, figures(*cpu.messages))]


def verdicts(row, workers):
    """For each line of the row: its title, whether it has passed, and what was found."""
    judges = {REPEATED: judge_repeated, FIRST_ANSWER: judge_first_answer} | dict.fromkeys(SWEEPS, judge_sweep)
    try:
        return judges.get(row, judge_check)(row, *workers)
    except RowError as error:
        return [(row, False, str(error))]


def run(rows, side, small, deadline):
    workers = {row: [Worker(row, one, small) for one in (side, "cpu")[: 1 + (row != REPEATED)]] for row in rows}

    def prepare(job):
        row, worker = job
        worker.advance(deadline - SECONDS_FOR_TIMING)
        if row not in TIMED:
            worker.close()

    jobs = [(row, worker) for row in rows for worker in workers[row]]
    with contextlib.ExitStack() as ending:
        pool = ending.enter_context(ThreadPoolExecutor(min(8, max(2, machine.cores() // 2))))
        for _, worker in jobs:
            ending.callback(worker.close)
        ending.callback(pool.shutdown, wait=False, cancel_futures=True)
        list(pool.map(prepare, jobs[::-1]))  # the sweeps take longest to compile
        for row, worker in jobs:
            if row in TIMED:
                worker.advance(deadline)
                worker.close()
    return [line for row in rows for line in verdicts(row, workers[row])]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"only these, of: {'; '.join(ROWS)}")
    parser.add_argument("--stand-in", action="store_true", help="run an accelerator's code on the CPU, at a small size")
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--small", action="store_true", help=argparse.SUPPRESS)
    options, start = parser.parse_args(), time.monotonic()
    if options.worker:
        return work(*options.worker, options.small)
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"there is no row {min(unknown)!r}; choose from {ROWS}")

    probe = Worker("device", "cpu" if options.stand_in else "gpu", False)
    probe.advance(start + 60)
    device = probe.messages[0]
    versions = f"sparsevl-jax {svl.__version__}, jax {jax.__version__}, Python {platform.python_version()}"
    if device["platform"] != "gpu" and not options.stand_in:
        print(f"No GPU was found, so nothing was checked ({versions}).")
        print("If there is one, install the extra cuda12 or cuda13. Otherwise --stand-in runs its code on the CPU.")
        return 0
    name = "no GPU: the CPU stands in for one" if options.stand_in else f"{device['name']}, {device['driver']}"
    print(f"{name}; {machine.cores()} CPU cores; {versions}", flush=True)

    lines = run(options.rows or ROWS, "stand-in" if options.stand_in else "gpu", options.stand_in, start + SECONDS)
    for title, has_passed, found in lines:
        verdict = "" if has_passed is None else "ok" if has_passed else "FAILED"
        print(f"{title:<24}{verdict:<8}{found}")
    failures = sum(has_passed is not None and not has_passed for _, has_passed, _ in lines)
    print(f"{failures} failed, in {time.monotonic() - start:.0f} s")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
