"""Easy fits that are repeated until their time has settled, in turns with the first release."""

import numpy as np
from common import show
from versions import RELEASE, interpreters

SETTLING, TURNS = 5, 30
# A sparse search takes a path of its own on each data set, so one alone says little.
PROBLEMS = """
import jax.numpy as jnp
rng = np.random.default_rng(0)
X, Z, t = rng.standard_normal((64, 128)), rng.standard_normal((100, 20)) / 3, np.linspace(0, 3, 200)
sparse = lambda p: rng.permutation(np.r_[rng.standard_normal(p // 8), np.zeros(p - p // 8)])
noisy = lambda draw: [clean + 0.1 * rng.standard_normal(len(clean)) for clean in (draw() for _ in range(20))]
decay, saturating = lambda p, t: p[0] * jnp.exp(-p[1] * t), lambda w, Z: jnp.tanh(Z @ w)
problems = {
    "Linear, 64 × 128": (svl.Linear(X), noisy(lambda: X @ sparse(128)), svl.SparsePrior(128), ()),
    "a decay, 200 × 2": (decay, noisy(lambda: 2 * np.exp(-t)), svl.GaussianPrior(2), (t,)),
    "tanh, 100 × 20": (saturating, noisy(lambda: np.tanh(Z @ sparse(20))), svl.SparsePrior(20), (Z,)),
}
result = list(problems)
"""
CHOICE = """
(g, data, prior, args), method = problems[{name!r}], svl.{method}()
fit = lambda y: svl.fit(g, y, prior, args=args, method=method)
if {inside}:
    fit = jax.jit(fit)
"""
TURN = "result = len([jax.block_until_ready(fit(y)) for y in data])"

with interpreters() as versions:
    names, _ = (run(PROBLEMS)[1] for run in versions.values())
    rows = []
    for name, method, inside in ((n, m, i) for n in names for m in ("Laplace", "EP") for i in (False, True)):
        for run in versions.values():
            run(CHOICE.format(name=name, method=method, inside=inside))
        turns = [[np.divide(*run(TURN)) for run in versions.values()] for _ in range(SETTLING + TURNS)]
        before, now = 1e3 * np.transpose(turns[SETTLING:])
        times = {f"{RELEASE}, ms": np.median(before), "now, ms": np.median(now), "ratio": np.median(now / before)}
        rows.append({"model": name, "method": method, "in jit": inside} | times)
show(rows)
