import gc
import os
from pathlib import Path
from unittest import mock

import arviz  # noqa: F401  (its first import of a day writes a file, over which parallel workers would race)
import jax
import pytest
from jaxlib import _jax

from sparsevl_jax._core.execution import compiler

os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000, 50, 1000)  # traces make many objects that stay, and collections took 8% of the time
# JAX notes the Python stack of each operation that it traces, for profilers, and under pytest that stack is deep.
jax.config.update("jax_traceback_in_locations_limit", 0)
_jax.set_tracebacks_enabled(False)


def _compile_with_less_effort():
    """Most programs here run once, and optimising them would take half of the tests' time.

    A test's own `jit` gets no optimisation, and the package's programs a little. Fresh interpreters, in which the
    manual's examples run, keep all the defaults.
    """
    flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
    flags += ["--xla_cpu_use_fusion_emitters=false"] * ("xla_cpu_use_fusion_emitters" in compiler.CPU_OPTIONS)
    with mock.patch.dict(os.environ, XLA_FLAGS=" ".join([*flags, os.environ.get("XLA_FLAGS", "")])):
        jax.jit(lambda x: -x)(1.0)  # XLA reads its flags once
    for options in (compiler.CPU_OPTIONS, compiler.LARGE_BATCH):
        options["xla_backend_optimization_level"] = 1


_compile_with_less_effort()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, which belong to their authors and are not in the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets (../shared/data) are not here")
    return folder


@pytest.fixture
def shared_compilations(tmp_path_factory, monkeypatch):
    """The manuals of several releases have many programs in common. JAX's cache lets this run compile each once."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder / "compiled"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
