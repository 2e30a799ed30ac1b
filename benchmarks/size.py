"""Large fits in float64, each in a fresh interpreter: the first call (with compilation), the second, and memory."""

from common import fresh, show

SCRIPT = """
import time, jax, jax.numpy as jnp, numpy as np, sparsevl_jax as svl
jax.config.update("jax_enable_x64", True)
n, p, rng = {n}, {p}, np.random.default_rng(0)
X = rng.standard_normal((n, p))
signal, noise = X[:, :10] @ np.linspace(1, 2, 10), 0.3 * rng.standard_normal(n)
def g(w, X):
    return X @ w + jnp.sin(X @ w) / 4
for _ in range(2):
    start = time.perf_counter()
    post = jax.block_until_ready({call})
    print(time.perf_counter() - start)
    iterations, status = int(post.iterations), post.status.name
    del post
print(iterations)
print(status)
"""
CALLS = {
    "Linear, Laplace": "svl.fit(svl.Linear(X), signal + noise, svl.SparsePrior(p))",
    "Linear, EP": "svl.fit(svl.Linear(X), signal + noise, svl.SparsePrior(p, scale='learn'), method=svl.EP())",
    "general g, Gauss-Newton": (
        "svl.fit(g, signal + np.sin(signal) / 4 + noise, svl.SparsePrior(p), args=(X,), "
        "method=svl.Laplace('gauss-newton'))"
    ),
}
LINEAR_SIZES = [(200, 5_000), (200, 50_000), (10_000, 200), (100_000, 200)]

rows = []
for name, call in CALLS.items():
    for n, p in LINEAR_SIZES if name.startswith("Linear") else [(200, 5_000)]:
        _, memory, (first, second, iterations, status) = fresh(SCRIPT.format(n=n, p=p, call=call))
        row = {
            "model": name,
            "n": n,
            "p": p,
            "first s": float(first),
            "second s": float(second),
            "peak GB": memory,
        }
        rows.append(row | {"iterations": iterations, "status": status})
show(rows)
