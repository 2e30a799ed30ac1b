import os
from importlib.metadata import version
from pathlib import Path

# The tests are dominated by compilation and run one process a core, so favour compile time and spare threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, which belong to their authors and are not in the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets (../shared/data) are not here")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each program holds hundreds of memory maps, and Linux allows a process about 65,000."""
    yield
    jax.clear_caches()
