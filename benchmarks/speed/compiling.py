"""First calls inside `jit`, `grad` and `vmap` in fresh interpreters, against the last release and Optimistix."""

from common import fresh, show
from versions import LAST_RELEASE, sources

SETUP = """
import sys, time
sys.path.insert(0, {folder!r})
import jax, jax.numpy as jnp, numpy as np, sparsevl_jax as svl
# Times that differ a little in each run make each program new to any cache of compiled code.
rng, t = np.random.default_rng(0), np.linspace(0, 2 + np.random.default_rng().random() / 100, 60)
basis = rng.standard_normal((60, 8))
decay = lambda p: p[0] * jnp.exp(-p[1] * t)
damped = lambda p: basis @ p["w"] * jnp.exp(-p["rate"] * t)
svl.fit, jnp.ones(1).block_until_ready()
"""
DECAY = """
clean = 2 * np.exp(-0.7 * t)
def fit(y):
    post = svl.fit(decay, y, svl.GaussianPrior(2), likelihood=svl.GaussianNoise(0.1), method=svl.{method}())
    return post.free_energy, post
"""
SPARSE = """
clean = basis[:, :2] @ [2.0, -1.0] * np.exp(-0.7 * t)
def fit(y):
    post = svl.fit(damped, y, dict(w=svl.SparsePrior(8), rate=svl.PositivePrior()), method=svl.{method}())
    return post.free_energy, post
"""
PEER = """
import optimistix
clean = 2 * np.exp(-0.7 * t)
def fit(y):
    residuals = lambda p, y: jnp.concatenate([(y - decay(p)) / 0.1, p])
    solver = optimistix.LevenbergMarquardt(1e-5, 1e-5)
    mode = optimistix.least_squares(residuals, solver, jnp.zeros(2), y, throw=False).value
    loss = lambda p: jnp.sum(residuals(p, y) ** 2) / 2
    hessian = jax.hessian(loss)(mode)
    return -loss(mode) - jnp.linalg.slogdet(hessian)[1] / 2, (mode, jnp.linalg.inv(hessian))
"""
FIRST_CALL = """
ys = np.float32(clean + 0.1 * rng.standard_normal((128, 60)))
function, y = dict(jit=(fit, ys[0]), grad=(jax.grad(lambda y: fit(y)[0]), ys[0]), vmap=(jax.vmap(fit), ys))[{call!r}]
start = time.perf_counter()
jax.block_until_ready(jax.jit(function)(y))
print(time.perf_counter() - start)
"""
CALLS = ("jit", "grad", "vmap")


def first_calls(cases):
    """Of (folder, model, method), by name. The cases take turns, since a machine's speed drifts."""
    rows = {name: {} for name in cases}
    for call in CALLS:
        for name, (folder, model, method) in cases.items():
            script = (SETUP + model + FIRST_CALL).format(folder=folder, method=method, call=call)
            rows[name][call] = float(fresh(script)[2][-1])
    return [{"case": name} | times | {"in all": sum(times.values())} for name, times in rows.items()]


if __name__ == "__main__":
    with sources(LAST_RELEASE) as folders:
        methods, today = ("Laplace", "EP"), folders["today"]
        sparse = first_calls({f"{m}, {name}": (path, SPARSE, m) for m in methods for name, path in folders.items()})
        decay = first_calls({"Optimistix": (today, PEER, None)} | {m: (today, DECAY, m) for m in methods})
    print("8 sparse weights and a rate, in seconds")
    show(sparse)
    before, now = (sum(row["in all"] for row in sparse if row["case"].endswith(name)) for name in folders)
    print(f"today over {LAST_RELEASE}: {now / before:.2f}\n\na decay curve of 2 parameters")
    show(row | {"× Optimistix": row["in all"] / decay[0]["in all"]} for row in decay)
