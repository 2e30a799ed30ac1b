"""The models of `posteriordb` and `multilevel`, as NumPyro's users write them: centred, wherever that is natural."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import multilevel
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import posteriordb
from numpyro import deterministic, factor, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from posteriordb import flat, solved, with_intercept


def regression(X, y, beta, sigma):
    mean = X @ sample("beta", beta)
    sd = sample("sigma", sigma)
    with plate("rows", len(y)):
        sample("y", dist.Normal(mean, sd), obs=y)


def arK(d):
    alpha = sample("alpha", dist.Normal(0, 10))
    with plate("lags", int(d.K)):
        beta = sample("beta", dist.Normal(0, 10))
    past = np.column_stack([d.y[d.K - k : -k] for k in range(1, d.K + 1)])
    sample("y", dist.Normal(alpha + past @ beta, sample("sigma", dist.HalfCauchy(2.5))), obs=d.y[d.K :])


def earn_height(d):
    regression(with_intercept(d.height), d.earn, flat(2), flat(support=constraints.positive))


def kidiq(d):
    regression(with_intercept(d.mom_iq), d.kid_score, flat(2), dist.HalfCauchy(2.5))


def nes(d):
    ages = (d.age_discrete == k for k in (2, 3, 4))
    X = with_intercept(d.real_ideo, d.race_adj, *ages, d.educ1, d.gender, d.income)
    regression(X, d.partyid7, flat(9), flat(support=constraints.positive))


def sblrc(d):
    regression(d.X, d.y, dist.Normal(0, 10).expand([5]), dist.HalfNormal(10))


def eight_schools(d):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    with plate("schools", 8):
        sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau)), d.sigma), obs=d.y)


def garch11(d):
    mu, alpha0 = sample("mu", flat()), sample("alpha0", flat(support=constraints.positive))
    alpha1 = sample("alpha1", flat(support=constraints.unit_interval))
    beta1 = sample("beta1", flat(support=constraints.interval(0, 1 - alpha1)))

    def step(variance, y):
        sample("y", dist.Normal(mu, jnp.sqrt(variance)), obs=y)
        return alpha0 + alpha1 * (y - mu) ** 2 + beta1 * variance, None

    scan(step, d.sigma1**2 + 0 * mu, d.y)


def hmm_example(d):
    moves = jnp.stack([sample(name, dist.Dirichlet(np.ones(2))) for name in ("theta1", "theta2")])
    mu = sample("mu", dist.ImproperUniform(constraints.positive_ordered_vector, (), (2,)))
    factor("mu_prior", dist.Normal(np.array([3.0, 10.0]), 1).log_prob(mu).sum())

    def forward(before, y):
        joint = before + dist.Normal(mu, 1).log_prob(y)
        total = jax.nn.logsumexp(joint)
        return jnp.log(jnp.exp(joint - total) @ moves), total

    factor("y", jax.lax.scan(forward, jnp.log(jnp.full(2, 0.5)), d.y)[1].sum())


def lotka_volterra(d):
    rates = dist.TruncatedNormal(np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05]), low=0)
    a, b, c, e = sample("theta", rates)
    first = sample("z_init", dist.LogNormal(np.log(10), 1).expand([2]))
    sigma = sample("sigma", dist.LogNormal(-1, 1).expand([2]))
    states = solved(lambda _, x: x * jnp.array([a - b * x[1], e * x[0] - c]), first, d.ts, 5)
    sample("y_init", dist.LogNormal(jnp.log(first), sigma), obs=d.y_init)
    sample("y", dist.LogNormal(jnp.log(states), sigma), obs=d.y)


def one_comp(d):
    k_a, K_m, V_m, sigma = (sample(name, dist.HalfCauchy(1)) for name in ("k_a", "K_m", "V_m", "sigma"))

    def slope(t, C):
        return d.D * k_a / d.V * jnp.exp(-k_a * t) - V_m / d.V * C / (K_m + C)

    sample("C_hat", dist.LogNormal(jnp.log(solved(slope, 0 * k_a, d.times, 5)), sigma), obs=d.C_hat)


def levels(name, count, mean, sd):
    with plate(f"{name}_levels", count):
        return sample(name, dist.Normal(mean, sd))


def radon_mn(d):
    mean, floor = sample("mean", dist.Normal(0, 10)), sample("floor", dist.Normal(0, 10))
    sd, sigma = sample("sd", dist.HalfNormal(1)), sample("sigma", dist.HalfNormal(1))
    county = levels("county", 85, mean, sd)
    with plate("homes", len(d["floor"])):
        sample("y", dist.Normal(county[d["county"]] + floor * d["floor"], sigma), obs=d["log_radon"])


def sleepstudy(d):
    mean = sample("mean", dist.Normal(np.array([250.0, 0]), np.array([100.0, 50])))
    sd, root = sample("sd", dist.HalfNormal(50).expand([2])), sample("root", dist.LKJCholesky(2, 2.0))
    deterministic("correlation", root @ root.T)
    with plate("subjects", 18):
        own = sample("subject", dist.MultivariateNormal(mean, scale_tril=sd[:, None] * root))[d["Subject"]]
    sample("y", dist.Normal(own[:, 0] + own[:, 1] * d["Days"], sample("sigma", dist.HalfNormal(50))), obs=d["Reaction"])


def dyestuff2(d):
    batch = levels("batch", 6, sample("mean", dist.Normal(0, 10)), sample("sd", dist.HalfNormal(5)))
    sample("y", dist.Normal(batch[d["Batch"]], sample("sigma", dist.HalfNormal(5))), obs=d["Yield"])


def cbpp(d):
    X = with_intercept(*(d["period"] == k for k in (2, 3, 4)))
    beta, herd = (
        sample("beta", dist.Normal(0, 2.5).expand([4])),
        levels("herd", 15, 0, sample("sd", dist.HalfNormal(1))),
    )
    sample("y", dist.Binomial(d["size"], logits=X @ beta + herd[d["herd"]]), obs=d["incidence"])


def epil(d):
    treated = d["trt"] != "placebo"
    X = with_intercept(d["lbase"], treated, d["lage"], d["V4"], d["lbase"] * treated)
    beta = sample("beta", dist.Normal(0, 2.5).expand([6]))
    subject = levels("subject", 59, 0, sample("sd_subject", dist.HalfNormal(1)))
    visit = levels("visit", 236, 0, sample("sd_visit", dist.HalfNormal(1)))
    sample("y", dist.Poisson(jnp.exp(X @ beta + subject[d["subject"]] + visit)), obs=d["y"])


def theoph(d):
    mean = sample("mean", dist.Normal(np.array([-2.5, 0.5, -3]), 0.5))
    sd = sample("sd", dist.HalfNormal(0.5).expand([3]))
    names = enumerate(("log_ke", "log_ka", "log_cl"))
    ke, ka, cl = (jnp.exp(levels(name, 12, mean[k], sd[k])[d["Subject"]]) for k, name in names)
    level = d["Dose"] * ke * ka * (jnp.exp(-ke * d["Time"]) - jnp.exp(-ka * d["Time"])) / (cl * (ka - ke))
    sample("y", dist.Normal(level, sample("sigma", dist.HalfNormal(1))), obs=d["conc"])


def irt_2pl(d):
    log_slope = levels("log_slope", 20, 0, sample("sd_slope", dist.HalfNormal(1)))
    mean = sample("mean", dist.Normal(0, 5))
    difficulty = levels("difficulty", 20, mean, sample("sd_difficulty", dist.HalfNormal(2)))
    ability = levels("ability", 100, 0, sample("sd_ability", dist.HalfNormal(2)))
    logits = jnp.exp(log_slope[d["item"]]) * (ability[d["person"]] - difficulty[d["item"]])
    sample("y", dist.Bernoulli(logits=logits), obs=d["right"])


NAMES = [*posteriordb.MODELS, *multilevel.MODELS]
_FACTORS = {"county", "Subject", "Batch", "herd", "subject"}


class Case(NamedTuple):
    model: Callable
    data: Any
    reference: dict  # the mean and SD of each quantity
    reported: Callable = lambda p: p

    def errors(self, post):
        """The largest error of a mean, in the reference's SDs, and the largest relative error of an SD."""
        if not isinstance(self.data, dict):
            return posteriordb.errors(self, post, self.reference)
        draws = self.reported(jax.device_get(post.sample(jax.random.key(0), 20_000)))
        found = []
        for name, wanted in self.reference.items():
            mean, sd = np.mean(draws[name], axis=0), np.std(draws[name], axis=0)
            found += [np.abs([np.ravel((mean - wanted["mean"]) / wanted["sd"]), np.ravel(sd / wanted["sd"] - 1)])]
        return np.hstack(found).max(axis=1)


def read(folder, name):
    if name in posteriordb.MODELS:
        reported = (lambda p: jax.tree.map(jnp.log, p)) if name == "one_comp" else lambda p: p
        return Case(globals()[name], *posteriordb.stored(folder, name), reported)
    table = multilevel.table(folder, name)
    data = {k: pd.factorize(own, sort=True)[0] if k in _FACTORS else own.to_numpy() for k, own in table.items()}
    reference = json.loads((folder / "multilevel" / "reference.json").read_text(encoding="utf-8"))[name]
    return Case(
        globals()[name], data, reference, lambda p: p | {"correlation": p["root"][:, 1, 0]} if "root" in p else p
    )
