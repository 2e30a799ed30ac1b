"""Timing, data and printing for the benchmarks. Run as a script, it describes the machine."""

import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SPARSEVL_DATA", ROOT.parent / "shared" / "data")) / "regression"

sys.path.append(str(ROOT / "tests"))
from helpers import fine_mapping, horseshoe_by_gibbs, reference, seeded_dataset  # noqa: E402

__all__ = ["fine_mapping", "horseshoe_by_gibbs", "reference", "seeded_dataset"]


def seconds(function, repeats=1):
    """The median wall time. `function` must wait for its own result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


# The peak is read in the child: what the parent is told of it also covers the parent's own memory.
_REPORT_PEAK = """
import pathlib, re, resource, sys
status = pathlib.Path("/proc/self/status")
if status.exists():
    print(int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]) * 1024)
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def fresh(script):
    """Run a script in a new interpreter: its wall time, its peak memory in GB, and the lines that it printed."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-"], input=script + _REPORT_PEAK, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    *lines, peak = done.stdout.splitlines()
    return time.perf_counter() - start, int(peak) / 1e9, lines


def real_data(name):
    """X and y of a public data set, or None where it is absent."""
    if not (path := DATA / f"{name}.csv").exists():
        print(f"skipped {name}: put {name}.csv in $SPARSEVL_DATA/regression")
        return None
    table = pd.read_csv(path).to_numpy()
    return table[:, 4 if name == "cookie" else 1 :], table[:, 0]


def compiled_nuts(model, draws):
    """500 steps of warm-up and then the draws, as one compiled program, so that no tracing is counted."""
    import jax
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    info = initialize_model(jax.random.key(0), model)
    initialise, step = hmc(info.potential_fn, algo="NUTS")
    start = initialise(info.param_info, 500, rng_key=jax.random.key(1))
    run = jax.jit(lambda state: jax.lax.scan(lambda state, _: (step(state), state.z), state, length=500 + draws)[1])
    return lambda: {name: np.asarray(values)[500:] for name, values in run(start).items()}


def show(rows):
    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.4g}".format, na_rep="-"), end="\n\n", flush=True)


if __name__ == "__main__":
    import jax

    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(f"jax {jax.__version__} on {jax.device_count()} × {jax.devices()[0].device_kind}")
