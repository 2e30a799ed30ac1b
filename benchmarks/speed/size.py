"""Large fits in float64, each in a fresh interpreter: time to compile, time to fit, and peak memory."""

from common import fresh, show

SCRIPT = """
import time, jax, jax.numpy as jnp, numpy as np, sparsevl_jax as svl
jax.config.update("jax_enable_x64", True)
n, p, rng = {n}, {p}, np.random.default_rng(0)
X, w = rng.standard_normal((n, p)), np.r_[np.linspace(1, 2, 10), np.zeros(p - 10)]
def g(w, X):
    return X @ w + jnp.sin(X @ w) / 4
y = {signal} + 0.3 * rng.standard_normal(n)
start = time.perf_counter()
fit = jax.jit(lambda X, y: {call}).lower(X, y).compile()
compiled = time.perf_counter()
post = jax.block_until_ready(fit(X, y))
print(compiled - start, time.perf_counter() - compiled, post.iterations, post.status.name)
"""
LINEAR_SIZES = [(200, 5_000), (200, 50_000), (10_000, 200), (100_000, 200)]
CASES = {
    "Linear, Laplace": ("X @ w", "svl.fit(svl.Linear(X), y, svl.SparsePrior(p))", LINEAR_SIZES),
    "general g, Gauss-Newton": (
        "g(w, X)",
        "svl.fit(g, y, svl.SparsePrior(p), args=(X,), method=svl.Laplace('gauss-newton'))",
        LINEAR_SIZES[:1],
    ),
    "Linear, EP": ("X @ w", "svl.fit(svl.Linear(X), y, svl.SparsePrior(p), method=svl.EP())", LINEAR_SIZES[1::2]),
}

for name, (signal, call, sizes) in CASES.items():
    rows = []
    for n, p in sizes:
        _, memory, (line,) = fresh(SCRIPT.format(n=n, p=p, signal=signal, call=call))
        compiling, fitting, iterations, status = line.split()
        row = {"model": name, "n": n, "p": p, "compile s": float(compiling), "fit s": float(fitting), "peak GB": memory}
        rows.append(row | {"iterations": iterations, "status": status})
    show(rows)
