"""Simulation-based calibration: whether truths drawn from the prior have uniform ranks in their posteriors."""

import jax
from common import show

import sparsevl_jax as svl

import ranks  # isort: skip  (`common` has put the tests on the path)

jax.config.update("jax_enable_x64", True)
rows = []
for name in ranks.MODELS:
    for method in (svl.Auto(), svl.EP(), svl.Laplace()):
        p_values, converged = ranks.calibration(name, method, 300)
        least = min(p_values.min() * len(p_values), 1)
        rows.append({"model": name, "method": method.name, "converged": converged, "least p, by Bonferroni": least})
show(rows)
