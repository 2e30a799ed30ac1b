"""Interpreters that hold today's package or a released one, so that one run can time them in turns."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile

from common import ROOT

RELEASE, LAST_RELEASE = "5c553a8", "10a8d56"
_SERVE = """
import json, sys, time, warnings, jax, numpy as np, sparsevl_jax as svl
warnings.simplefilter("ignore")
answers, sys.stdout = sys.stdout, sys.stderr
for line in sys.stdin:
    result, start = None, time.perf_counter()
    exec(json.loads(line))
    print(json.dumps([time.perf_counter() - start, result]), file=answers, flush=True)
"""


@contextlib.contextmanager
def sources(release=RELEASE):
    """The folder of each version, by name. The release needs a clone with its history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", release, "sparsevl_jax"], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield {release: folder, "today": str(ROOT)}


@contextlib.contextmanager
def interpreters(release=RELEASE):
    """By name, functions that run code and give its seconds and what it left in `result`."""

    def start(folder):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process = subprocess.Popen([sys.executable, "-c", _SERVE], cwd=folder, env=os.environ, **pipes)
        stack.enter_context(process)

        def run(code):
            print(json.dumps(code), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        return run

    with sources(release) as folders, contextlib.ExitStack() as stack:
        yield {name: start(folder) for name, folder in folders.items()}
