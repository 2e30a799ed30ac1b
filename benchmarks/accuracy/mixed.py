"""Multilevel models of public data: errors against NUTS, whole scripts against NumPyro and lme4, and growth."""

import shutil
import subprocess
import sys
import time
import warnings

import numpy as np
from common import DATA, ROOT, fresh

import sparsevl_jax as svl

import multilevel  # isort: skip  (`common` has put the tests on the path)

warnings.simplefilter("ignore", svl.ConvergenceWarning)

OPENING = f"""
import pathlib, sys, time
sys.path.append({str(ROOT / "tests")!r})
import jax, multilevel, numpy as np, sparsevl_jax as svl
folder = pathlib.Path({str(DATA.parent)!r})
"""
READ = "model, reference = multilevel.read(folder, {!r})\n"
AUTO = """
post = model.fit(svl.Auto())
print(post.status.name, "{:.2f}; {:.0%}".format(*multilevel.largest_errors(post, reference)))
"""
# Standard normal effects that g scales, as NumPyro's manual advises.
NUTS = """
import numpyro, numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

plain, table = model.with_plain_leaves(), {name: column.to_numpy() for name, column in model.table.items()}
FAMILIES = {
    svl.Binomial: lambda eta: dist.Binomial(table["size"], logits=eta),
    svl.Bernoulli: lambda eta: dist.Bernoulli(logits=eta),
    svl.Poisson: lambda eta: dist.Poisson(jax.numpy.exp(eta)),
}

def as_distribution(prior):
    is_ours = isinstance(prior, svl.GaussianPrior)
    return dist.Normal(prior.mean, prior.scale).expand(prior.shape) if is_ours else prior

def joint():
    output = plain.g({name: numpyro.sample(name, as_distribution(one)) for name, one in plain.prior.items()}, table)
    numpyro.sample("y", FAMILIES.get(type(model.likelihood), lambda one: one)(output), obs=model.y.to_numpy())

sampler = MCMC(NUTS(joint), num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False)
sampler.run(jax.random.key(0))
sampler.print_summary()
"""
INSTEVAL = """
post = multilevel.insteval(multilevel.table(folder, "insteval")).fit(svl.Laplace())
print("SDs", post.estimate["sd"], "noise", post.noise_precision**-0.5, "weights", post.estimate["beta"])
"""
LME4 = """
library(lme4)
ratings <- read.csv("{}")
print(VarCorr(lmer(y ~ service + (1 | s) + (1 | d) + (1 | dept), ratings)))
"""
IDLE = """
post = multilevel.with_idle_covariates(model).fit(svl.EP())
print("the largest inclusion of an idle covariate:", post.inclusion["idle"].max())
"""
# Ten binary rows to a level, crossed with `other` levels if that is above 1.
GROWTH = """
rng, own = np.random.default_rng(0), np.arange(10 * {levels}) // 10
table = dict(a=own, b=rng.integers({other}, size=len(own)), x=rng.standard_normal(len(own)))
eta = rng.standard_normal({levels})[own] + rng.standard_normal({other})[table["b"]] * ({other} > 1) + table["x"]
prior = dict(w=svl.GaussianPrior(), sd=svl.PositivePrior(), a=svl.RandomEffects({levels}, sd=lambda p: p["sd"]))
prior["b"] = svl.RandomEffects({other}) if {other} > 1 else svl.GaussianPrior(1)
y = rng.logistic(eta) > 0
for _ in range(2):
    start = time.perf_counter()
    post = svl.fit(lambda p, d: p["a"][d["a"]] + p["b"][d["b"]] + p["w"] * d["x"], y, prior, args=(table,), likelihood=svl.Bernoulli())
    print(post.status.name, "in", round(time.perf_counter() - start, 1), "s")
"""  # noqa: E501
NO_LOOK = "from sparsevl_jax.methods import roughness\nroughness.applies_to = lambda *_: False\n"
DECAY = """
t = np.linspace(0, 4, 40)
y = 2 * np.exp(-0.7 * t) + 0.1 * np.random.default_rng(0).standard_normal(40)
prior = {"height": svl.GaussianPrior(scale=10.0), "rate": svl.PositivePrior()}
print(svl.fit(lambda p: p["height"] * jax.numpy.exp(-p["rate"] * t), y, prior))
"""


def errors():
    print("the largest error of a mean, in SDs; and of an SD")
    for name in multilevel.MODELS:
        model, reference = multilevel.read(DATA.parent, name)
        for method in (svl.Laplace(), svl.EP()):
            post = model.fit(method)
            found = "{:.2f}; {:.0%}".format(*multilevel.largest_errors(post, reference))
            print(name, method.name, found, post.status.name, "rough" * bool(post.diagnostics["is_rough"]), flush=True)


def times():
    ratios = []
    for name in multilevel.MODELS:
        (ours, _, printed), (theirs, _, _) = (fresh(OPENING + READ.format(name) + script) for script in (AUTO, NUTS))
        ratios.append(ours / theirs)
        print(f"{name}: Auto {ours:.1f} s, NUTS {theirs:.1f} s, ratio {ratios[-1]:.2f};", *printed, flush=True)
    print(f"median ratio: {np.median(ratios):.2f}")


def report(name, script):
    seconds, peak, printed = fresh(OPENING + script)
    print(f"{name}: {seconds:.1f} s, {peak:.2f} GB;", *printed, flush=True)


def size():
    report("insteval", INSTEVAL)
    if shutil.which("Rscript"):
        start, script = time.perf_counter(), LME4.format(DATA.parent / "multilevel" / "insteval.csv")
        subprocess.run(["Rscript", "-"], input=script, text=True, check=False)
        print(f"insteval by lme4: {time.perf_counter() - start:.1f} s")
    report("epil with 100 idle covariates", READ.format("epil") + IDLE)
    for other in (1, 20):
        for levels in (2_000, 20_000):
            report(f"{levels:,} levels by {other}, twice", GROWTH.format(levels=levels, other=other))


def rough():
    """Medians of three whole scripts, with the look and without it."""
    fits = {"a decay curve": DECAY}
    fits |= {name: READ.format(name) + "print(model.fit(svl.Laplace()))\n" for name in ("radon_mn", "epil")}
    for name, script in fits.items():
        rounds = [[fresh(OPENING + change + script)[0] for change in ("", NO_LOOK)] for _ in range(3)]
        looking, not_looking = np.median(rounds, axis=0)
        print(f"{name}: {looking:.1f} s, and {not_looking:.1f} s without the look", flush=True)


if not (DATA.parent / "multilevel").is_dir():
    print("skipped: put the tables in $SPARSEVL_DATA/multilevel")
    sys.exit()

for part in (errors, times, size, rough):
    if part.__name__ in sys.argv or len(sys.argv) == 1:
        part()
