"""Run benchmarks: `python benchmarks/run.py [NAME ...]`. README.md lists them, and says what a name may be.

Each gets a fresh interpreter and the whole machine. JAX uses a GPU if it has one; the peers always run on the CPU.
"""

import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
FOLDERS = ("speed", "accuracy")
SCRIPTS = [path for folder in FOLDERS for path in sorted((HERE / folder).glob("*.py"))]

if __name__ == "__main__":
    jobs = []
    for name, *parts in (word.split(":") for word in sys.argv[1:] or FOLDERS):
        if not (found := [path for path in SCRIPTS if name in (path.stem, path.parent.name)]):
            sys.exit(f"unknown benchmark {name}; choose from {', '.join([*FOLDERS, *(path.stem for path in SCRIPTS)])}")
        jobs += [(path, parts) for path in found]
    paths = os.pathsep.join(filter(None, [str(HERE), str(HERE.parent / "tests"), os.environ.get("PYTHONPATH")]))
    subprocess.run([sys.executable, HERE / "common.py"], check=True)
    for path, parts in jobs:
        print(f"\n## {path.stem}\n", flush=True)
        subprocess.run([sys.executable, path, *parts], check=True, env=os.environ | {"PYTHONPATH": paths})
