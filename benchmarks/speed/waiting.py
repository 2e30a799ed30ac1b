"""How long a user waits for a first answer, against the same script with `LassoCV`, and under long or busy use."""

import os
import re
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import DATA, ROOT, fresh, real_data, show

ROUNDS = 3
README = re.search(r"```python\n(.*?)print\(", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1] + "print(post)\n"
DATA_LINES = "".join(line for line in README.splitlines(True) if not re.search("svl|post", line))
LASSO = DATA_LINES + "from sklearn.linear_model import LassoCV\nprint(LassoCV().fit(X, y))\n"
OWN_MODEL = """
import jax.numpy as jnp, numpy as np, sparsevl_jax as svl
t = np.linspace(0, 4, 40)
y = 2 * np.exp(-0.7 * t) + 0.1 * np.random.default_rng(0).standard_normal(40)
prior = dict(height=svl.GaussianPrior(scale=10.0), rate=svl.PositivePrior())
print(svl.fit(lambda p: p["height"] * jnp.exp(-p["rate"] * t), y, prior, method=svl.{}()))
"""
TIMED = """
import io, time, jax, jax.numpy as jnp, matplotlib.figure, pandas, scipy.special, sparsevl_jax.plots
def timed(name, function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    print(f"@{name}@{time.perf_counter() - start}")
"""
LATER = """
timed("Linear, 3 rows fewer", lambda: svl.fit(svl.Linear(X[3:]), y[3:], prior, method=svl.EP()))
t = np.linspace(0, 3, 200)
def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)
def learner(p, rewards):
    return p[1] * jax.lax.scan(lambda v, r: (v + jax.nn.sigmoid(p[0]) * (r - v), v), 0.0, rewards)[1]
curve, rewards = decay([2, 1], t) + 0.1 * rng.standard_normal(200), np.sign(np.sin(5 * t) + rng.standard_normal(200))
choices = learner([-1.0, 3.0], rewards) > rng.logistic(size=200)
for method in (svl.Laplace(), svl.EP()):
    for name, g, data, x, likelihood in [
        ("a decay", decay, curve, t, svl.GaussianNoise()),
        ("a learner's scan", learner, choices, rewards, svl.Bernoulli()),
    ]:
        data = np.asarray(data)
        fit = lambda n: svl.fit(g, data[:n], svl.GaussianPrior(2), args=(x[:n],), likelihood=likelihood, method=method)
        fit(200)
        timed(f"{name} under {type(method).__name__}, 3 rows fewer", lambda: fit(197))
svl.fit(lambda p: p[0] * jnp.exp(-p[1] * t), curve, svl.GaussianPrior(2))
timed("a new lambda", lambda: svl.fit(lambda p: p[0] * jnp.exp(-p[1] * t), curve, svl.GaussianPrior(2)))
"""
LOOKING = """
axes = matplotlib.figure.Figure().subplots(3)
timed("print", lambda: str(post))
timed("summary and interval", lambda: (post.summary(), post.interval(0.9)))
timed("three plots", lambda: [
    svl.plots.coefficients(post, fdr=True, ax=axes[0]),
    svl.plots.fit(post, svl.Linear(X), y, ax=axes[1]),
    svl.plots.trace(post, ax=axes[2]),
])
"""


def timings(script):
    return {line.split("@")[1]: float(line.split("@")[2]) for line in fresh(script)[2] if line.startswith("@")}


rounds = []
for _ in range(ROUNDS):
    with tempfile.TemporaryDirectory() as home:
        elsewhere = f"import os; os.environ['HOME'] = os.environ['XDG_CACHE_HOME'] = {home!r}\n"
        times = {"LassoCV script": fresh(LASSO)[0]}
        times |= {f"README example, {which} run": fresh(elsewhere + README)[0] for which in ("first", "second")}
        times |= {f"a first decay curve under {name}": fresh(OWN_MODEL.format(name))[0] for name in ("Laplace", "EP")}
    rounds.append(
        times | timings(README + TIMED + LATER) | timings(README.replace("print(post)", "") + TIMED + LOOKING)
    )
medians = {name: np.median([times[name] for times in rounds]) for name in rounds[0]}
show(
    {"wait for": name, "seconds": time, "× LassoCV": time / medians["LassoCV script"]} for name, time in medians.items()
)

if real_data("riboflavin") is not None:
    options = ["fit", str(DATA / "riboflavin.csv"), "--target", "y"]
    command = f"from sparsevl_jax.cli import main; assert main({options!r}) == 0"
    print(f"sparsevl fit on riboflavin: {np.median([fresh(command)[0] for _ in range(ROUNDS)]):.1f} s\n")

BUSY = """
fit = lambda: svl.fit(svl.Linear(X), y, prior, method=svl.EP())
timed("first", lambda: [fit() for _ in range(10)])
[fit() for _ in range(40)]
timed("settled", lambda: [fit() for _ in range(100)])
"""
alone, cores = timings(README + TIMED + BUSY), os.cpu_count()
with ThreadPoolExecutor(cores) as pool:
    together = list(pool.map(timings, [README + TIMED + BUSY] * cores))
for name, time in alone.items():
    print(f"{name} fits, with a process on each core: {max(one[name] for one in together) / time:.2f} times as long")

MANY = """
import pathlib, jax.numpy as jnp, numpy as np, sparsevl_jax as svl
rng, most = np.random.default_rng(0), 0
for k in range(300):
    X, y = rng.standard_normal((30 + k, 2 + k % 37)), rng.standard_normal(30 + k)
    g, args = (svl.Linear(X), ()) if k % 2 else (lambda w, X: jnp.tanh(X @ w) * k, (X,))
    for _ in range(17 if k % 4 == 1 else 1):  # often enough to be compiled
        post = svl.fit(g, y, svl.GaussianPrior(X.shape[1]), args=args)
    post.summary()
    maps = pathlib.Path("/proc/self/maps")
    most = max(most, len(maps.read_text().splitlines()) if maps.exists() else 0)
print(most)
"""
if "--quick" in sys.argv:
    sys.exit()
wall, memory, (maps,) = fresh(MANY)
print(f"300 models, 75 of them compiled: {wall:.0f} s, at most {memory:.2f} GB and {int(maps):,} memory maps")
