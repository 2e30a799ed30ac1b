"""EP against NumPyro's NUTS in speed and in accuracy, and its time on riboflavin."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import DATA, compiled_nuts, fresh, real_data, seconds, seeded_dataset, show
from numpyro.infer import MCMC, NUTS

import sparsevl_jax as svl

jax.config.update("jax_enable_x64", True)
TIMES = np.linspace(0, 2, 64)


def linear(params, X):
    return X @ params["w"]


def fading(params, X):
    return X @ params["w"] * jnp.exp(-params["rate"] * TIMES)


def model(g, X, y, sd):
    params = {"w": svl.sparsify(numpyro.sample("theta", dist.Normal().expand([X.shape[1]])))}
    if g is fading:
        params["rate"] = numpyro.sample("rate", dist.LogNormal())
    numpyro.sample("y", dist.Bernoulli(logits=g(params, X)) if sd is None else dist.Normal(g(params, X), sd), obs=y)


def nuts(g, X, y, sd, draws):
    z = compiled_nuts(partial(model, g, X, y, sd), draws)()
    return np.column_stack([*([np.exp(z["rate"])] if g is fading else []), svl.sparsify(z["theta"])])


def run_chain(chain):
    chain.run(jax.random.key(0))
    jax.block_until_ready(chain.get_samples())


def ep(g, X, y, sd):
    options = {"likelihood": svl.Bernoulli() if sd is None else svl.GaussianNoise(sd), "method": svl.EP()}
    weights = svl.SparsePrior(X.shape[1])
    if g is linear:
        return jax.block_until_ready(svl.fit(svl.Linear(X), y, weights, **options))
    return svl.fit(g, y, {"rate": svl.PositivePrior(), "w": weights}, args=(X,), **options)


rows = []
for seed, precision, sparsity in ((11, 1.0, 0.9), (12, 1.0, 0.5), (13, 0.1, 0.75)):
    problem = (linear, *seeded_dataset(seed, precision, sparsity)[:2], precision**-0.5)
    sample = compiled_nuts(partial(model, *problem), 1000)
    for _ in range(20):  # often enough to be compiled
        ep(*problem)
    sample()
    chain = MCMC(NUTS(partial(model, *problem)), num_warmup=500, num_samples=1000, progress_bar=False)
    run = partial(run_chain, chain)
    run()
    fast, compiled = np.median([(seconds(partial(ep, *problem), 21), seconds(sample)) for _ in range(5)], axis=0)
    times = {"EP ms": 1e3 * fast, "compiled NUTS / EP": compiled / fast, "second MCMC.run / EP": seconds(run) / fast}
    rows.append({"precision": precision, "sparsity": sparsity} | times)
show(rows)

X, _, w = seeded_dataset(0, 1.0, 0.85, 64, 24)
rng, rows = np.random.default_rng(0), []
for name, problem in {
    "nonlinear": (fading, X, fading({"w": w, "rate": 0.6}, X) + 0.3 * rng.standard_normal(64), 0.3),
    "logistic": (linear, X, 1.0 * (rng.logistic(size=64) < X @ w), None),
}.items():
    draws, post = nuts(*problem, 20_000), ep(*problem)
    mean, sd = (np.hstack(jax.tree.leaves(member)) for member in (post.estimate, post.sd))
    error = np.sqrt(np.mean(((mean - draws.mean(axis=0)) / draws.std(axis=0)) ** 2))
    rows.append(
        {"model": name, "error of means, SD (RMS)": error, "median SD ratio": np.median(sd / draws.std(axis=0))}
    )
show(rows)

RIBOFLAVIN = f"""
import time, pandas
from sparsevl_jax.sklearn import SparseVLRegressor
X = pandas.read_csv({str(DATA / "riboflavin.csv")!r}).to_numpy()
for _ in range(2):
    start = time.perf_counter()
    SparseVLRegressor().fit(X[:, 1:], X[:, 0])
    print(time.perf_counter() - start)
"""
if real_data("riboflavin") is not None:
    first, second = map(float, fresh(RIBOFLAVIN)[2])
    print(f"riboflavin with everything learned: {second:.1f} s, and {first:.1f} s with compilation")
