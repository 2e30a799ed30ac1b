import gc
import os
from pathlib import Path

import arviz  # noqa: F401  (its first import of a day writes a file, over which parallel workers would race)
import jax
import pytest

os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000, 50, 1000)  # traces make many objects that stay, and collections took 8% of the time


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
