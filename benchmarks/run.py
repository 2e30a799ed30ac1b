"""Run the benchmarks: `python benchmarks/run.py [NAME ...]`. Each gets a fresh interpreter and the whole machine.

JAX uses a GPU if it has one; the peers always run on the CPU.
"""

import subprocess
import sys
from pathlib import Path

NAMES = (
    "waiting",
    "repeats",
    "compiling",
    "speed",
    "sweeps",
    "batches",
    "study",
    "size",
    "large",
    "sampler",
    "calibration",
    "prediction",
    "supports",
    "importance",
    "horseshoe",
    "particles",
    "suite",
    "uniformity",
    "discovery",
    "dynamics",
    "recovery",
    "structure",
    "groups",
    "claims",
    "heuristics",
)

if __name__ == "__main__":
    names = sys.argv[1:] or NAMES
    if unknown := set(names) - set(NAMES):
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    subprocess.run([sys.executable, Path(__file__).with_name("common.py")], check=True)
    for name in names:
        print(f"\n## {name}\n", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
