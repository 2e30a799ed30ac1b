"""The edges that `dcm_fmri` finds in simulated networks, and the error of `expected_information`."""

import sys
import time

import common  # noqa: F401  (it puts the tests on the path)
import numpy as np

import sparsevl_jax as svl

import catalogue_tasks  # isort: skip
import designs  # isort: skip


def networks():
    counts, seconds = {name: np.zeros(4, int) for name in ("connections", "modulations")}, []
    for seed in range(20):
        task = catalogue_tasks.network(seed)
        data, start = catalogue_tasks.scanned(task, seed), time.perf_counter()
        post = task.fit(data, method=svl.EP())
        selected = post.support(0.05, fdr=True)
        seconds.append(time.perf_counter() - start)
        for name, total in counts.items():
            found, is_real = np.asarray(selected[name]), task.truth[name] != 0
            is_absent = ~is_real & (np.asarray(post.sd[name]) > 0)
            total += [np.sum(found & is_real), is_real.sum(), np.sum(found & is_absent), is_absent.sum()]
        print(seed, post.status.name, f"{seconds[-1]:.1f} s", *counts.values(), flush=True)
    for name, total in counts.items():
        print("{}: {} of {} found, and {} false ones among {}".format(name, *total))
    print(f"the first fit takes {seconds[0]:.1f} s, and later ones {np.median(seconds[1:]):.1f} s at the median")


def information():
    print("nats on the parameters: ours, and by nested Monte Carlo")
    for name, design in designs.DESIGNS.items():
        print(f"{name}: {design.ours():.2f}, {design.by_nested_monte_carlo():.2f}", flush=True)


for part in (networks, information):
    if part.__name__ in sys.argv or len(sys.argv) == 1:
        part()
