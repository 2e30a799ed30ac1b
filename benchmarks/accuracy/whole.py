"""Seventeen NumPyro models: a whole script with our `fit`, and its errors, against one with NumPyro's NUTS."""

import sys

import numpy as np
from common import DATA, ROOT, fresh

import numpyro_models  # isort: skip  (`common` has put the tests on the path)

OPENING = f"""
import pathlib, sys
sys.path.append({str(ROOT / "tests")!r})
import jax, numpyro_models
case = numpyro_models.read(pathlib.Path({str(DATA.parent)!r}), "{{}}")
"""
OURS = """
from sparsevl_jax.numpyro import fit

post = fit(case.model, case.data)
print(str(post).partition(" of ")[0], post.status.name, "{:.2f}; {:.0%}".format(*case.errors(post)))
"""
NUTS = """
from numpyro.infer import MCMC, NUTS, init_to_median, init_to_uniform

# That ODE overflows at the default start.
start = init_to_median if case.model is numpyro_models.lotka_volterra else init_to_uniform
kernel = NUTS(case.model, init_strategy=start)
sampler = MCMC(kernel, num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False)
sampler.run(jax.random.key(0), case.data)
sampler.print_summary()
"""

if not all((DATA.parent / folder).is_dir() for folder in ("posteriordb", "multilevel")):
    print("skipped: put the data in $SPARSEVL_DATA/posteriordb and $SPARSEVL_DATA/multilevel")
    sys.exit()

ratios = []
for name in sys.argv[1:] or numpyro_models.NAMES:
    (ours, _, printed), (theirs, _, _) = (fresh(OPENING.format(name) + script) for script in (OURS, NUTS))
    ratios.append(ours / theirs)
    print(f"{name}: {ours:.1f} s, NUTS {theirs:.1f} s, ratio {ratios[-1]:.2f};", *printed, flush=True)
print(f"median ratio: {np.median(ratios):.2f}")
