"""First calls inside `jit`, `grad` and `vmap` in fresh interpreters, against Optimistix."""

import jax
from common import fresh, show

SETUP = """
import time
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
    post = svl.fit(decay, y, svl.GaussianPrior(2), likelihood=svl.GaussianNoise(0.1), method=svl.{method})
    return post.free_energy, post
"""
SPARSE = """
clean = basis[:, :2] @ [2.0, -1.0] * np.exp(-0.7 * t)
def fit(y):
    post = svl.fit(damped, y, dict(w=svl.SparsePrior(8), rate=svl.PositivePrior()), method=svl.{method})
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
calls = dict(jit=(fit, ys[0]), grad=(jax.grad(lambda y: fit(y)[0]), ys[0]), vmap=(jax.vmap(fit), ys))
function, y = calls[{call!r}]
start = time.perf_counter()
compiled = jax.jit(function).lower(y).compile({options!r})
jax.block_until_ready(compiled(y))
print(time.perf_counter() - start, compiled.as_text().count(" fusion("))
"""
METHODS = ("Laplace()", 'Laplace(search="plain")', "EP()", 'EP(search="plain")')
OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # an option of jax 0.10


def first_call(model, method, call, options=None):
    """Its seconds, and its fused kernels."""
    script = (SETUP + model + FIRST_CALL).format(method=method, call=call, options=options)
    seconds, kernels = fresh(script)[2][-1].split()
    return float(seconds), int(kernels)


def first_calls(cases):
    """Of (model, method), by name. The cases take turns, since a machine's speed drifts."""
    rows = {name: {"case": name} for name in cases}
    for name, case in cases.items():
        rows[name]["jit"], rows[name]["kernels"] = first_call(*case, "jit")
        if jax.__version_info__ < (0, 11):
            rows[name]["with XLA's option"], _ = first_call(*case, "jit", OLDER_EMITTERS)
    for call in ("grad", "vmap"):
        for name, case in cases.items():
            rows[name][call], _ = first_call(*case, call)
    return [row | {"in all": row["jit"] + row["grad"] + row["vmap"]} for row in rows.values()]


if __name__ == "__main__":
    decay = first_calls({"Optimistix": (PEER, None)} | {method: (DECAY, method) for method in METHODS})
    print("a decay curve of 2 parameters, in seconds")
    show(row | {"× Optimistix": row["in all"] / decay[0]["in all"]} for row in decay)
    print("8 sparse weights and a rate")
    show(first_calls({method: (SPARSE, method) for method in METHODS}))
