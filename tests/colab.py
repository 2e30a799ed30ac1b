"""Run each notebook, install cell included, in a new environment with Colab's versions: `make test-colab`."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PINS = ["jax==0.7.2", "jaxlib==0.7.2", "jax-cuda12-plugin==0.7.2", "numpy==2.1.3", "pandas==2.2.3"]
BEFORE = "import numpy, pandas  # Colab's kernel has these loaded"
AFTER = """
from importlib.metadata import version
assert (version("numpy"), version("pandas")) == ("2.1.3", "2.2.3")
assert version("jax-cuda12-plugin") == version("jax-cuda12-pjrt") == version("jaxlib") != "0.7.2"
print("ran under jax", version("jax"))
"""

if __name__ == "__main__":
    for notebook in sorted((ROOT / "notebooks").glob("*.ipynb")):
        cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
        code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
        with tempfile.TemporaryDirectory() as folder:
            python, settings = Path(folder, "bin", "python"), {"SPARSEVL_SOURCE": str(ROOT), "MPLBACKEND": "agg"}
            subprocess.run([sys.argv[1], "-m", "venv", folder], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", *PINS], check=True)
            script = "\n".join([BEFORE, *code, AFTER])
            subprocess.run([python, "-c", script], check=True, cwd=folder, env=os.environ | settings)
