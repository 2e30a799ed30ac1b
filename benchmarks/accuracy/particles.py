"""SMC on the paper's problem: its errors, and its time against NUTS, compilation included on both sides."""

import json

import numpy as np
from common import fresh, reference, seeded_dataset, show

OPENING = """
import json, time, jax, numpy as np, sparsevl_jax as svl
jax.config.update("jax_enable_x64", True)
X, y, sd = np.array({}), np.array({}), {}
start = time.perf_counter()
"""
SMC = """
post = svl.fit(svl.Linear(X), y, svl.SparsePrior(128), likelihood=svl.GaussianNoise(sd), method=svl.SMC())
print(json.dumps([post.estimate.tolist(), time.perf_counter() - start, float(post.free_energy), post.status.name]))
"""
NUTS = """
import numpyro, numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

def model():
    w = numpyro.deterministic("w", svl.sparsify(numpyro.sample("theta", dist.Normal().expand([128]))))
    numpyro.sample("y", dist.Normal(X @ w, sd), obs=y)

sampler = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False)
sampler.run(jax.random.key(0))
print(json.dumps([sampler.get_samples()["w"].mean(axis=0).tolist(), time.perf_counter() - start]))
"""

rows = []
for case in reference("exact_posteriors.json"):
    X, y, _ = seeded_dataset(case["seed"], case["precision"], case["sparsity"])
    opening = OPENING.format(X.tolist(), y.tolist(), case["precision"] ** -0.5)
    ours, theirs = (json.loads(fresh(opening + script)[2][-1]) for script in (SMC, NUTS))
    errors = [np.mean(((np.array(one[0]) - case["mean"]) / case["sd"]) ** 2) ** 0.5 for one in (ours, theirs)]
    rows.append(
        {
            "precision": case["precision"],
            "sparsity": case["sparsity"],
            "status": ours[3],
            "F - log evidence": ours[2] - case["log_evidence"],
            "error of means, SD (RMS)": errors[0],
            "that of NUTS": errors[1],
            "SMC, s": ours[1],
            "SMC / NUTS": ours[1] / theirs[1],
        }
    )
show(rows)
