"""The horseshoe under EP: against an exact Gibbs sampler in accuracy, and against compiled NUTS in speed."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import compiled_nuts, horseshoe_by_gibbs, seconds, seeded_dataset, show

import sparsevl_jax as svl

jax.config.update("jax_enable_x64", True)


def model(X, y, scale, sd):
    local = numpyro.sample("local", dist.HalfCauchy().expand([128]))
    w = scale * local * numpyro.sample("standard", dist.Normal().expand([128]))
    numpyro.sample("y", dist.Normal(X @ w, sd), obs=y)


@jax.jit
def ep(X, y, scale, sd):
    prior, noise = svl.HorseshoePrior(128, scale=scale), svl.GaussianNoise(sd)
    return svl.fit(svl.Linear(X), y, prior, likelihood=noise, method=svl.EP())


rows = []
# In the last, the scale is far too small for so dense a truth, and the posterior has many modes.
for seed, precision, sparsity, scale in ((11, 1, 0.9, 0.1), (12, 1, 0.5, 1.0), (13, 0.1, 0.75, 0.1), (12, 1, 0.5, 0.1)):
    problem = (*seeded_dataset(seed, precision, sparsity)[:2], scale, precision**-0.5)
    post, sample = jax.device_get(ep(*problem)), compiled_nuts(partial(model, *problem), 1000)
    sample()
    mean, sd = horseshoe_by_gibbs(*problem, 20_000)
    fast = seconds(lambda problem=problem: jax.block_until_ready(ep(*problem)), 21)
    rows.append(
        {
            "precision": precision,
            "sparsity": sparsity,
            "scale": scale,
            "error of means, SD (RMS)": np.mean(((post.estimate - mean) / sd) ** 2) ** 0.5,
            "median SD ratio": np.median(post.sd / sd),
            "EP ms": 1e3 * fast,
            "compiled NUTS / EP": seconds(sample) / fast,
        }
    )
show(rows)
