"""Ten models of posteriordb: the errors of every method, and a whole script with `Auto` against one with NUTS."""

import sys
import warnings

import jax
import numpy as np
from common import DATA, ROOT, fresh

import sparsevl_jax as svl

import posteriordb  # isort: skip  (`common` has put the tests on the path)

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", svl.ConvergenceWarning)
METHODS = svl.Laplace(), svl.EP(), svl.Importance(), svl.NUTS(), svl.SMC(), svl.Auto()  # Gibbs needs a spike and slab

OPENING = f"""
import pathlib, sys, jax
jax.config.update("jax_enable_x64", True)
sys.path.append({str(ROOT / "tests")!r})
import posteriordb
model, _ = posteriordb.read(pathlib.Path({str(DATA.parent)!r}), "{{}}")
"""
AUTO = "print(model.fit(posteriordb.svl.Auto()))\n"
NUTS = """
import numpyro
from numpyro.infer import MCMC, NUTS

def joint():
    output = model.g({name: numpyro.sample(name, prior) for name, prior in model.prior.items()})
    terms = output.log_prob(model.y) if hasattr(output, "log_prob") else model.likelihood.function(output, model.y)
    numpyro.factor("y", terms.sum())

sampler = MCMC(NUTS(joint), num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False)
sampler.run(jax.random.key(0))
sampler.print_summary()
"""


def errors(name, method):
    model, reference = posteriordb.read(DATA.parent, name)
    post = model.fit(method)
    of_means, of_sds = posteriordb.errors(model, post, reference)
    remark = " rough" * bool(post.diagnostics["is_rough"]) if post.converged else f" {post.status.name}"
    return f"{of_means:.2f}; {of_sds:.0%}{remark}"


if not (DATA.parent / "posteriordb").is_dir():
    print("skipped: put the models' files in $SPARSEVL_DATA/posteriordb")
    sys.exit()

if "times" not in sys.argv:
    print("the largest error of a mean, in SDs; and of an SD")
    for name in posteriordb.MODELS:
        print(name, *(f"{method.name} {errors(name, method)}" for method in METHODS), sep=" | ", flush=True)

if "errors" not in sys.argv:
    ratios = []
    for name in posteriordb.MODELS:
        ours, theirs = (fresh(OPENING.format(name) + script)[0] for script in (AUTO, NUTS))
        ratios.append(ours / theirs)
        print(f"{name}: Auto {ours:.1f} s, NUTS {theirs:.1f} s, ratio {ratios[-1]:.2f}", flush=True)
    print(f"median ratio: {np.median(ratios):.2f}")
