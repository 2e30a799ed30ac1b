"""Leave each heuristic off in turn: `python benchmarks/run.py heuristics[:NAME...]`. A name may be a beginning.

`heuristics.toml` says how. Each gets a changed copy of the package, and what then differs in its trials is printed,
with the standard error of the difference. All cores are used, so the CPU times of some trials are rough.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import left_off
import numpy as np
import pandas as pd
from common import ROOT


def outcomes(trials, heuristic=None):
    """For each trial a row for each fit, or for a test the names of the cases that fail."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "main"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "build", "results"))
        (copy.parent / "shared").symlink_to(ROOT.parent / "shared")
        if heuristic:
            (copy / heuristic.file).write_text(heuristic.changed_source(), encoding="utf-8")

        def output(*words, allowed=(0,)):
            environment = os.environ | {"PYTHONPATH": str(copy)}
            done = subprocess.run([sys.executable, *words], capture_output=True, text=True, cwd=copy, env=environment)
            if done.returncode not in allowed:
                raise RuntimeError(done.stdout + done.stderr)
            return done.stdout

        tests = [name for name in trials if name.startswith("test_")]
        found = json.loads(output("benchmarks/trials.py", *(name for name in trials if name not in tests)))
        if tests:
            paths = ["tests/{}.py::test_{}".format(*name.split(":")) for name in tests]
            found["tests"] = re.findall(r"^FAILED \S+?::(\S+)", output("-m", "pytest", *paths, allowed=(0, 1)), re.M)
        return found


def differences(usual, changed):
    """Over the fits that have a figure both times."""
    usual, changed = pd.DataFrame(usual, dtype=float), pd.DataFrame(changed, dtype=float)
    for title in usual:
        gaps = (changed[title] - usual[title]).dropna()
        before = usual[title][gaps.index].mean()
        if abs(gaps.mean()) > (0.05 if title == "F" else 0.02 * abs(before) + 1e-4):
            yield f"{title} {before:.4g} to {before + gaps.mean():.4g} (± {np.nan_to_num(gaps.sem()):.2g})"


chosen = [one for one in left_off.HEURISTICS if one.name.startswith(tuple(sys.argv[1:]) or "")]
if not chosen:
    sys.exit(f"no heuristic in heuristics.toml begins with {' or '.join(sys.argv[1:])}")
needed = dict.fromkeys(name for one in chosen for name in one.trials if not name.startswith("test_"))
with ThreadPoolExecutor(os.cpu_count()) as pool:
    as_it_is = {name: pool.submit(outcomes, [name]) for name in needed}
    for one, found in zip(chosen, pool.map(lambda one: outcomes(one.trials, one), chosen), strict=True):
        lines = [f"{name} fails" for name in found.pop("tests", [])]
        for name, rows in found.items():
            if changes := "; ".join(differences(as_it_is[name].result()[name], rows)):
                lines.append(f"{name}: {changes}")
        print(one.name, *(lines or ["nothing changes"]), sep="\n    ", flush=True)
