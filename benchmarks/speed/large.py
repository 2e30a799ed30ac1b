"""Large sparse problems against glmnet, susieR, scikit-learn and skglm.

Each time is that of a first fit in a fresh interpreter, at JAX's default settings. A peer that is absent is left out.
"""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import fresh, show

DENSE = """
import time, numpy as np
n, p, rng = {n}, {p}, np.random.default_rng({seed})
X, w = rng.standard_normal((n, p)), np.zeros(p)
w[rng.choice(p, {k}, replace=False)] = rng.standard_normal({k})
y = X @ w + 0.5 * np.std(X @ w) * rng.standard_normal(n)
"""
SPARSE = """
import time, numpy as np, scipy.sparse
n, p, rng = {n}, {p}, np.random.default_rng({seed})
X, new = (scipy.sparse.random(n, p, {density}, "csr", rng=rng, data_rvs=rng.standard_normal) for _ in range(2))
w = np.zeros(p)
w[rng.choice(p, 300, replace=False)] = 3 * rng.standard_normal(300)
y, unseen = (1.0 * (rng.logistic(size=n) < rows @ w) for rows in (X, new))
"""
SURVIVAL = """
import time, numpy as np
rng, w = np.random.default_rng(0), np.r_[0.8, -0.6, 0.5, 0.4, -0.3, 0.3, 0.2, np.zeros(510)]
X = rng.standard_normal((276, 517))
event, censoring = rng.exponential(size=276) * np.exp(-X @ w), 0.8 * rng.exponential(size=276)
y = np.column_stack([np.minimum(event, censoring), event < censoring])
"""
TIMED = "{}\nstart = time.perf_counter()\nfit = {}\nseconds = time.perf_counter() - start\nprint(seconds, {})\n"
ERROR = "np.var(X @ (np.asarray({}) - w)) / np.var(X @ w)"
LOSS = "-np.mean(np.log(np.abs(1 - unseen - np.asarray({}))))"


def ours(method, score=None, likelihood="GaussianNoise"):
    call = f"svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(p), likelihood=svl.{likelihood}(), method=svl.{method}())"
    return TIMED.format(
        "import sparsevl_jax as svl", call + "\nassert fit.converged", score or ERROR.format("fit.estimate")
    )


LASSOS = {
    "LassoCV": ("sklearn", "from sklearn.linear_model import LassoCV", "LassoCV(cv=5).fit(X, y)"),
    "skglm": (
        "skglm",
        "from skglm import cv, datafits, penalties, solvers",
        "cv.GeneralizedLinearEstimatorCV(datafits.Quadratic(), penalties.L1(1), solvers.AndersonCD(), "
        "n_alphas=20, eps=0.01, cv=5).fit(X, y)",
    ),
}
IN_R = {
    "cv.glmnet": ("glmnet", "cv.glmnet(X, y, nfolds = 5)", 'coef(fit, s = "lambda.min")[-1]'),
    "susieR": ("susieR", "susie(X, y, L = {k})", "coef(fit)[-1]"),
}
R_SCRIPT = """
suppressMessages(library({0})); set.seed(0)
X <- matrix(readBin("X", "double", {n} * {p}), {n}, byrow = TRUE); y <- readBin("y", "double", {n})
seconds <- system.time(fit <- {1})[["elapsed"]]
writeBin(c(seconds, as.numeric({2})), "found")
"""


def in_python(data, script):
    _, memory, (line,) = fresh(data + script)
    return dict(zip(("seconds", "error"), map(float, line.split()), strict=True)) | {"peak GB": memory}


def in_r(name, size):
    exec(DENSE.format(**size), made := {})
    package, call, weights = IN_R[name]
    with tempfile.TemporaryDirectory() as folder:
        for array in "Xy":
            made[array].tofile(Path(folder, array))
        script = R_SCRIPT.format(package, call.format(**size), weights, **size)
        if (
            not shutil.which("Rscript")
            or subprocess.run(["Rscript", "-"], input=script.encode(), cwd=folder).returncode
        ):
            return {}
        seconds, *found = np.fromfile(Path(folder, "found"))
    return {"seconds": seconds, "error": np.var(made["X"] @ (found - made["w"])) / np.var(made["X"] @ made["w"])}


def against_peers(method, in_r_name, lassos, seeds):
    for n, p, k in [(2_000, 10_000, 50), (500, 20_000, 15)]:
        rows = []
        for seed in range(seeds):
            size = {"n": n, "p": p, "k": k, "seed": seed}
            scripts = {method: ours(method)} | {
                name: TIMED.format(imports, call, ERROR.format("fit.coef_"))
                for name, (package, imports, call) in lassos.items()
                if importlib.util.find_spec(package) and seed == 0
            }
            found = {name: in_python(DENSE.format(**size), script) for name, script in scripts.items()}
            found[in_r_name] = in_r(in_r_name, size)
            rows += [{f"{n} × {p}": name, "seed": seed} | row for name, row in found.items()]
        show(rows)


def sparse():
    data = SPARSE.format(n=20_000, p=20_000, density=0.003, seed=0)
    liblinear = TIMED.format(
        "from sklearn.linear_model import LogisticRegressionCV",
        "LogisticRegressionCV(Cs=np.logspace(-1.5, 0.5, 10), l1_ratios=(1,), solver='liblinear', "
        "scoring='neg_log_loss').fit(X, y)",
        LOSS.format("fit.predict_proba(new)[:, 1]"),
    )
    scripts = {"EP": ours("EP", LOSS.format("fit.predict_response(svl.Linear(new)).mean"), "Bernoulli")}
    scripts["liblinear"] = liblinear
    show([{"sparse, by log loss": name} | in_python(data, script) for name, script in scripts.items()])


def estimator():
    """With its defaults, and so with five priors. The two take turns, as the machine's speed drifts."""
    calls = {
        "SparseVLRegressor": ("from sparsevl_jax.sklearn import SparseVLRegressor", "SparseVLRegressor().fit(X, y)"),
        "LassoCV": ("from sklearn.linear_model import LassoCV", "LassoCV(alphas=30).fit(X, y)"),
    }
    rows = []
    for seed in range(5):
        data = DENSE.format(n=600, p=16_000, k=15, seed=seed)
        ours, theirs = (in_python(data, TIMED.format(*call, ERROR.format("fit.coef_"))) for call in calls.values())
        ratios = {f"{name}, over LassoCV's": ours[name] / theirs[name] for name in ("seconds", "error")}
        rows.append({"600 × 16,000, seed": seed} | ours | ratios)
    show(rows)


def survival():
    """The same model as a `Linear` one, whose curvature is taken in eta, and as a function."""
    call = "svl.fit({}, y, svl.SpikeSlabPrior(517), likelihood=svl.catalogue.cox(517).likelihood, method=svl.EP())"
    rows = []
    for g in ("svl.Linear(X)", "lambda w: X @ w"):
        script = TIMED.format("import sparsevl_jax as svl", call.format(g), ERROR.format("fit.estimate"))
        rows.append({"Cox, 276 × 517": g} | in_python(SURVIVAL, script))
    show(rows)


def growth():
    uses = "\nimport jax\nfit.summary(), fit.predict(svl.Linear(X)), fit.sample(jax.random.key(0), 100)\n"
    sizes = [{"n": n, "p": p, "k": 15, "seed": 0} for n, p in [(1_000, 10_000), (10_000, 10_000), (1_000, 100_000)]]
    rows = []
    for size in sizes:
        row = {"n": size["n"], "p": size["p"], "X in GB": 8e-9 * size["n"] * size["p"]}
        rows.append(row | in_python(DENSE.format(**size), ours("EP") + uses))
    show(rows)


PARTS = {
    "dense": lambda: against_peers("EP", "cv.glmnet", LASSOS, 3),
    "gibbs": lambda: against_peers("Gibbs", "susieR", {}, 1),
    "sparse": sparse,
    "estimator": estimator,
    "survival": survival,
    "growth": growth,
}
for part in sys.argv[1:] or PARTS:
    PARTS[part]()
