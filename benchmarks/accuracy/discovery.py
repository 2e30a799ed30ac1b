"""Equation discovery from the default start, on several starts, lengths and noise levels of each system, beside
PySINDy if it is installed."""

import importlib.util
import sys
import warnings

import jax
import numpy as np
import pandas as pd
from common import show
from hard_models import NEAR_A_SADDLE, SYSTEMS

import sparsevl_jax as svl

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")


def scores(system, coefficients, selected):
    real, error = system.truth != 0, np.linalg.norm(coefficients - system.truth) / np.linalg.norm(system.truth)
    return {"true terms": selected[real].sum(), "of": real.sum(), "false": selected[~real].sum(), "error": error}


def sindy(system, y):
    """At its best: the threshold and the derivative that come closest to the truth."""
    import pysindy

    derivatives = (
        pysindy.FiniteDifference(),
        *(pysindy.SmoothedFiniteDifference(smoother_kws={"window_length": k}) for k in (5, 11)),
    )
    fits = [
        pysindy.SINDy(
            pysindy.STLSQ(threshold * system.scale, alpha=1e-4), pysindy.PolynomialLibrary(2), derivative
        ).fit(y, system.gap)
        for threshold in (0.01, 0.03, 0.1, 0.2, 0.4)
        for derivative in derivatives
    ]
    return min(
        (scores(system, fit.coefficients().T, fit.coefficients().T != 0) for fit in fits), key=lambda s: s["error"]
    )


STUDIES = {name: 3 * system.variants() for name, system in SYSTEMS.items()} | {"saddle": 32 * [NEAR_A_SADDLE]}

for name in sys.argv[1:] or STUDIES:
    rows = []
    for seed, system in enumerate(STUDIES[name]):
        y = system.data(seed)
        for way in ("EP", "EP, as Dynamic"):
            post = system.fit(y, as_dynamic=way != "EP", method=svl.EP())
            found = (np.asarray(member["coefficients"]) for member in (post.estimate, post.support()))
            rows.append({name: way, "at the mode": float(system.is_at_the_mode(post))} | scores(system, *found))
        if importlib.util.find_spec("pysindy"):
            rows.append({name: "PySINDy"} | sindy(system, y))
    grouped = pd.DataFrame(rows).groupby(name)
    show(grouped.mean().assign(error=grouped["error"].median()).reset_index())
