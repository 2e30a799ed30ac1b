"""Running out of memory, of patience, and of a solver's steps."""

import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import optimistix
import pytest

import sparsevl_jax as svl
from sparsevl_jax._core import failures

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


@POSIX
@pytest.mark.slow
def test_a_cap_on_memory_is_heeded():
    script = """
import resource, jax, numpy as np, psutil, scipy.sparse, sparsevl_jax as svl
jax.config.update("jax_enable_x64", True)
model = svl.Linear(scipy.sparse.eye(5000)), np.ones(5000), svl.SpikeSlabPrior(5000)
jax.numpy.ones(1).block_until_ready()
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 17 * 10**8, resource.RLIM_INFINITY))
svl.fit(*model, method=svl.Gibbs())
"""
    assert (
        "MemoryError: a fit of 5,000"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )


def test_memory_that_runs_out_all_the_same_is_a_memory_error():
    with pytest.raises(MemoryError, match="fit ran out"), failures.explaining("fit"):
        jax.numpy.ones(2**46).block_until_ready()


ENDLESS = {
    "gibbs": "svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(300), method=svl.Gibbs(draws=20_000_000))",
    "importance": "svl.fit(slow, y, svl.GaussianPrior(), method=svl.Importance(draws=400_000))",
    "nuts": "svl.fit(slow, y, svl.GaussianPrior(), method=svl.NUTS(draws=2_000_000))",
    "smc": "svl.fit(slow, y, svl.GaussianPrior(), method=svl.SMC(particles=1000))",
    "fit_group": "svl.fit_group(slow, X[:, :40].T, svl.GaussianPrior(), method=svl.EP(10**5, 0.0))",
}


@POSIX
@pytest.mark.slow
@pytest.mark.parametrize("name", ENDLESS)
def test_ctrl_c_ends_the_process(name):
    """The signal comes once the fit has been heard from, which is after its compilation."""
    script = f"""
import signal, jax, numpy as np, sparsevl_jax as svl
from sparsevl_jax._core import watching

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored

class Heard(dict):
    def get(self, key):
        print("running", flush=True)
        return super().get(key)

watching._callers = Heard()
X, y = np.random.default_rng(0).standard_normal((100, 300)), np.random.default_rng(1).standard_normal(100)

def slow(w):
    return jax.lax.fori_loop(0, 300, lambda _, x: jax.numpy.sin(x) + w / 100, X[:, 0])

{ENDLESS[name]}
print("finished")
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "running\n"
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            output, errors = child.communicate(timeout=30)
        finally:
            child.kill()
    assert "KeyboardInterrupt" in errors
    assert "finished" not in output


@pytest.mark.parametrize("call", [svl.fit, svl.log_density, svl.fit_group])
def test_a_root_finder_that_runs_out_of_steps_gets_its_own_advice(call):
    def g(w):
        solver = optimistix.Newton(1e-10, 1e-10)
        return optimistix.root_find(lambda x, w: x**3 + x - w - 30, solver, 0.0, w, max_steps=2).value

    with pytest.raises(RuntimeError, match="raise its max_steps") as error:
        call(g, np.ones(3) if call is svl.fit_group else 1.0, svl.GaussianPrior(), likelihood=svl.GaussianNoise(1.0))
    assert "diffeqsolve" not in str(error.value)
