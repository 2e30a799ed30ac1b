"""`Dynamic` models: a learner beside its own scan, and the cost of the filter."""

import sys

import jax
import numpy as np
from common import fresh, seconds, show
from dynamic_models import (
    LEARNER,
    LEARNER_PRIOR,
    bandit,
    learner_by_scan,
    network,
)

import sparsevl_jax as svl
from sparsevl_jax.methods.inputs import Inputs

jax.config.update("jax_enable_x64", True)

SCRIPT = """
import sys, time, jax, numpy as np
sys.path[:0] = {path}
from dynamic_models import activity, network, stable_network
import sparsevl_jax as svl
jax.config.update("jax_enable_x64", True)
rng, (model, prior) = np.random.default_rng(0), network({nodes})
y = activity(rng, stable_network(rng, {nodes}), {steps})
for _ in range({fits}):
    start = time.perf_counter()
    assert svl.fit(model, y, prior, method=svl.EP()).converged
    print(time.perf_counter() - start)
"""


def learner():
    table, rows = bandit(0, 400)[0], []
    y, columns = table.choice.to_numpy(), [table[name].to_numpy() for name in ("choice", "reward", "first")]
    ways = {"Dynamic": (LEARNER, ({"reward": columns[1], "first": columns[2]},)), "scan": (learner_by_scan, columns)}
    for method in (svl.Laplace(), svl.EP()):

        def fit(g, y, args, method=method):
            return svl.fit(g, y, LEARNER_PRIOR, args=args, likelihood=svl.Bernoulli(), method=method).free_energy

        for call, function in (("eager", fit), ("jit", jax.jit(fit, static_argnums=0))):
            runs = [lambda g=g, args=args, run=function: float(run(g, y, args)) for g, args in ways.values()]
            times = np.median([[seconds(run, 5) for run in runs] for _ in range(12)][5:], axis=0)
            rows.append({"method": method.name, "call": call, "ms": 1e3 * times[0], "over scan": times[0] / times[1]})
    show(rows)


def cost():
    rows = []
    for nodes, steps in ((8, 400), (8, 4000), (20, 400)):
        _, peak, times = fresh(SCRIPT.format(path=sys.path, nodes=nodes, steps=steps, fits=1 + (nodes < 20)))
        rows.append({"nodes": nodes, "steps": steps, "GB": peak} | dict(zip(("first", "again"), times, strict=False)))
    show(rows)
    show([{"20 nodes, steps": steps, "MB in a pass": memory_of_a_pass(20, steps) / 1e6} for steps in (400, 4000)])


def memory_of_a_pass(nodes, steps):
    """What XLA sets aside for the gradient and the information."""
    model, prior = network(nodes)

    def rows(y, w):
        problem = Inputs.of(model, y, prior, (), svl.GaussianNoise(), None, 1).problem()[0]
        return problem.least_squares(w, *problem.linearise(w), w[:1])

    arguments = np.zeros((steps, nodes)), np.zeros(nodes * (nodes - 1) + 2)
    return jax.jit(rows).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


for name in sys.argv[1:] or ("learner", "cost"):
    globals()[name]()
