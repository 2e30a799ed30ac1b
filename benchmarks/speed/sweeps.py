"""The paper's experiment at 64 × 128 in float64, beside the last release and in turns with it."""

import sys

import numpy as np
from common import show
from versions import LAST_RELEASE, interpreters

ROUNDS = 5
SWEEP = """
found = svl.sweep([0.01, 0.1, 1, 10, 100], [0, 0.25, 0.5, 0.75, 0.9], n_datasets={count}, dtype=np.float64, {options})
result = [float(found[name].mean()) for name in ("r_sparse", "tnr", "converged")]
"""
BATCHED = "from sparsevl_jax.montecarlo import devices; devices.on_cpu = lambda: False"
CASES = {
    "Laplace": (128, "", ""),
    "EP, all learned": (8, "method=svl.EP(), prior=svl.SparsePrior(128, scale='learn', omega='learn'),", ""),
    "Laplace, one batch": (41, "chunk_size=1025,", BATCHED),
}

rows = []
for case in sys.argv[1:] or CASES:
    count, options, setup = CASES[case]
    with interpreters(LAST_RELEASE) as versions:
        for run in versions.values():
            run(setup)
            run(SWEEP.format(count=count if setup else 1, options=options))
        rounds = [
            {name: run(SWEEP.format(count=count, options=f"seed={seed}, {options}")) for name, run in versions.items()}
            for seed in range(ROUNDS)
        ]
    for name in versions:
        r, tnr, converged = np.mean([one[name][1] for one in rounds], axis=0)
        times = {"ms per data set": 1e3 * np.median([one[name][0] for one in rounds]) / (25 * count)}
        times["gain"] = np.median([one[LAST_RELEASE][0] / one[name][0] for one in rounds])
        scores = {"mean r": r, "false positives": 1 - tnr, "converged": converged}
        rows.append({"sweep": case, "version": name} | times | scores)
show(rows)
