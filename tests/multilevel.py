"""Eight multilevel models of public data, as the data's own notes state them, and the answers of NumPyro's NUTS."""

import json
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import sparsevl_jax as svl


class Model(NamedTuple):
    g: Any
    y: Any
    prior: Any
    table: Any
    likelihood: Any = svl.GaussianNoise()

    def fit(self, method):
        return svl.fit(self.g, self.y, self.prior, args=(self.table,), likelihood=self.likelihood, method=method)

    @property
    def effects(self):
        return {name: one for name, one in self.prior.items() if isinstance(one, svl.RandomEffects)}

    def placed(self, p):
        return p | {name: one.values(p, p[name]) for name, one in self.effects.items()}

    def with_plain_leaves(self):
        """Standard normal effects, which g scales."""
        prior = self.prior | {name: svl.GaussianPrior(one.shape) for name, one in self.effects.items()}
        return self._replace(g=lambda p, d: self.g(self.placed(p), d), prior=prior)


def numbered(table, *columns):
    return table.assign(**{name: pd.factorize(table[name], sort=True)[0] for name in columns})


def around(levels, sd="sd"):
    return svl.RandomEffects(levels, mean=lambda p: p["mean"], sd=lambda p: p[sd])


def radon_mn(d):
    def g(p, d):
        return dist.Normal(p["county"][d["county"]] + p["floor"] * d["floor"], p["sigma"])

    prior = dict.fromkeys(["mean", "floor"], svl.GaussianPrior(scale=10.0))
    prior |= dict.fromkeys(["sd", "sigma"], dist.HalfNormal(1.0)) | {"county": around(85)}
    return Model(g, d["log_radon"], prior, numbered(d, "county"))


def sleepstudy(d):
    def g(p, d):
        own = p["subject"][d["Subject"]]
        return dist.Normal(own[:, 0] + own[:, 1] * d["Days"], p["sigma"])

    def cov(p):
        return jnp.outer(p["sd"], p["sd"]) * p["correlation"]

    prior = {
        "mean": svl.GaussianPrior(2, mean=[250, 0], scale=[100, 50]),
        "sd": dist.HalfNormal(np.full(2, 50.0)),
        "correlation": dist.LKJ(2, 2.0),
        "sigma": dist.HalfNormal(50.0),
        "subject": svl.RandomEffects((18, 2), mean=lambda p: p["mean"], cov=cov),
    }
    return Model(g, d["Reaction"], prior, numbered(d, "Subject"))


def dyestuff2(d):
    prior = {"mean": svl.GaussianPrior(scale=10.0), "batch": around(6)}
    prior |= dict.fromkeys(["sd", "sigma"], dist.HalfNormal(5.0))
    return Model(lambda p, d: dist.Normal(p["batch"][d["Batch"]], p["sigma"]), d["Yield"], prior, numbered(d, "Batch"))


def cbpp(d):
    X = np.column_stack([np.ones(len(d)), *(d["period"] == k for k in (2, 3, 4))])
    prior = {"beta": svl.GaussianPrior(4, scale=2.5), "sd": dist.HalfNormal(1.0)}
    prior["herd"] = svl.RandomEffects(15, sd=lambda p: p["sd"])
    table, likelihood = numbered(d, "herd"), svl.Binomial(d["size"].to_numpy())
    return Model(lambda p, d: X @ p["beta"] + p["herd"][d["herd"]], d["incidence"], prior, table, likelihood)


def epil(d):
    treated = d["trt"] != "placebo"
    X = np.column_stack([np.ones(len(d)), d["lbase"], treated, d["lage"], d["V4"], d["lbase"] * treated])

    def g(p, d):
        return X @ p["beta"] + p["subject"][d["subject"]] + p["visit"]

    prior = {
        "beta": svl.GaussianPrior(6, scale=2.5),
        "subject": svl.RandomEffects(59, sd=lambda p: p["sd_subject"]),
        "visit": svl.RandomEffects(236, sd=lambda p: p["sd_visit"]),
    } | dict.fromkeys(["sd_subject", "sd_visit"], dist.HalfNormal(1.0))
    return Model(g, d["y"], prior, numbered(d[["subject"]], "subject"), svl.Poisson())


def with_idle_covariates(model, count=100):
    X = np.random.default_rng(0).standard_normal((len(model.y), count))
    return model._replace(
        g=lambda p, d: model.g(p, d) + X @ p["idle"], prior=model.prior | {"idle": svl.SpikeSlabPrior(count)}
    )


def theoph(d):
    names = ("log_ke", "log_ka", "log_cl")

    def g(p, d):
        ke, ka, cl = (jnp.exp(p[name][d["Subject"]]) for name in names)
        curve = jnp.exp(-ke * d["Time"]) - jnp.exp(-ka * d["Time"])
        return dist.Normal(d["Dose"] * ke * ka * curve / (cl * (ka - ke)), p["sigma"])

    prior = {"mean": svl.GaussianPrior(3, mean=[-2.5, 0.5, -3], scale=0.5), "sd": dist.HalfNormal(np.full(3, 0.5))}
    for k, name in enumerate(names):
        prior[name] = svl.RandomEffects(12, mean=lambda p, k=k: p["mean"][k], sd=lambda p, k=k: p["sd"][k])
    return Model(g, d["conc"], prior | {"sigma": dist.HalfNormal(1.0)}, numbered(d, "Subject"))


def irt_2pl(d):
    def g(p, d):
        return jnp.exp(p["log_slope"][d["item"]]) * (p["ability"][d["person"]] - p["difficulty"][d["item"]])

    prior = {
        "mean": svl.GaussianPrior(scale=5.0),
        "sd_slope": dist.HalfNormal(1.0),
        "log_slope": svl.RandomEffects(20, sd=lambda p: p["sd_slope"]),
        "difficulty": around(20, "sd_difficulty"),
        "ability": svl.RandomEffects(100, sd=lambda p: p["sd_ability"]),
    } | dict.fromkeys(["sd_difficulty", "sd_ability"], dist.HalfNormal(2.0))
    return Model(g, d["right"], prior, d, svl.Bernoulli())


def insteval(d):
    """Its reference is lme4's."""
    factors = ("s", "d", "dept")

    def g(p, d):
        return p["beta"][0] + p["beta"][1] * d["service"] + sum(p[name][d[name]] for name in factors)

    prior = {"beta": svl.GaussianPrior(2, scale=10.0), "sd": dist.HalfNormal(np.ones(3))}
    for k, name in enumerate(factors):
        prior[name] = svl.RandomEffects(d[name].nunique(), sd=lambda p, k=k: p["sd"][k])
    return Model(g, d["y"], prior, numbered(d, *factors))


MODELS = {build.__name__: build for build in (radon_mn, sleepstudy, dyestuff2, cbpp, epil, theoph, irt_2pl)}


def table(folder, name):
    return pd.read_csv(folder / "multilevel" / f"{name}.csv")


def read(folder, name):
    """The model, and the reference's means and SDs by name."""
    reference = json.loads((folder / "multilevel" / "reference.json").read_text(encoding="utf-8"))
    return MODELS[name](table(folder, name)), reference[name]


def errors(post, reference):
    """For each name: the errors of its means, in the reference's SDs, and the relative errors of its SDs."""
    found = {}
    for name, wanted in reference.items():
        at = (0, 1) if name == "correlation" else ()
        mean, sd = np.asarray(post.estimate[name])[at], np.asarray(post.sd[name])[at]
        found[name] = np.abs([np.ravel((mean - wanted["mean"]) / wanted["sd"]), np.ravel(sd / wanted["sd"] - 1)])
    return found


def largest_errors(post, reference):
    return np.hstack(list(errors(post, reference).values())).max(axis=1)
