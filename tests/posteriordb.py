"""Ten models of posteriordb (Magnusson et al.), each as its description states it."""

import json
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

import sparsevl_jax as svl


class Model(NamedTuple):
    g: Any
    y: Any
    prior: Any
    reported: Any = lambda p: p  # the quantities of the reference, by name
    likelihood: Any = svl.GaussianNoise()

    def fit(self, method):
        return svl.fit(self.g, self.y, self.prior, likelihood=self.likelihood, method=method)


def flat(*shape, support=constraints.real):
    return dist.ImproperUniform(support, (), shape)


def regression(X, y, beta, sigma):
    return Model(lambda p: dist.Normal(X @ p["beta"], p["sigma"]), y, {"beta": beta, "sigma": sigma})


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def arK(d):
    past = np.column_stack([d.y[d.K - k : -k] for k in range(1, d.K + 1)])
    prior = {"alpha": dist.Normal(0, 10), "beta": dist.Normal(0, 10).expand([int(d.K)]), "sigma": dist.HalfCauchy(2.5)}
    return Model(lambda p: dist.Normal(p["alpha"] + past @ p["beta"], p["sigma"]), d.y[d.K :], prior)


def earn_height(d):
    return regression(with_intercept(d.height), d.earn, flat(2), flat(support=constraints.positive))


def kidiq(d):
    return regression(with_intercept(d.mom_iq), d.kid_score, flat(2), dist.HalfCauchy(2.5))


def nes(d):
    ages = (d.age_discrete == k for k in (2, 3, 4))
    X = with_intercept(d.real_ideo, d.race_adj, *ages, d.educ1, d.gender, d.income)
    return regression(X, d.partyid7, flat(9), flat(support=constraints.positive))


def sblrc(d):
    return regression(d.X, d.y, dist.Normal(0, 10).expand([5]), dist.HalfNormal(10))


def eight_schools(d):
    def theta(p):
        return p["mu"] + p["tau"] * p["z"]

    prior = {"mu": dist.Normal(0, 5), "tau": dist.HalfCauchy(5), "z": dist.Normal().expand([8])}
    return Model(lambda p: dist.Normal(theta(p), d.sigma), d.y, prior, lambda p: p | {"theta": theta(p)})


def garch11(d):
    def g(p):
        def step(variance, y):
            return p["alpha0"] + p["shares"][0] * (y - p["mu"]) ** 2 + p["shares"][1] * variance, variance

        return dist.Normal(p["mu"], jnp.sqrt(jax.lax.scan(step, d.sigma1**2 + 0 * p["mu"], d.y)[1]))

    prior = {"mu": flat(), "alpha0": flat(support=constraints.positive), "shares": dist.Dirichlet(np.ones(3))}
    return Model(g, d.y, prior, lambda p: p | {"alpha1": p["shares"][0], "beta1": p["shares"][1]})


class Ordered(dist.Independent):
    support = constraints.positive_ordered_vector


def hmm_example(d):
    def log_likelihood(p, y):
        def step(before, y):
            joint = before * jnp.exp(dist.Normal(p["mu"], 1).log_prob(y) - (peak := -jnp.min((y - p["mu"]) ** 2) / 2))
            return joint / joint.sum() @ jnp.stack([p["theta1"], p["theta2"]]), jnp.log(joint.sum()) + peak

        return jax.lax.scan(step, 0.5 + 0 * p["mu"], y)[1].sum()

    row, means = dist.Dirichlet(np.ones(2)), Ordered(dist.Normal(np.array([3.0, 10.0]), 1), 1)
    prior = {"theta1": row, "theta2": row, "mu": means}
    return Model(lambda p: p, d.y, prior, likelihood=svl.LogLikelihood(log_likelihood))


def solved(slope, state, times, steps):
    """By Runge and Kutta's fourth-order method from time 0, with so many steps to each of `times`."""

    def step(x, span):
        t, h = span
        k1 = slope(t, x)
        k2 = slope(t + h / 2, x + h / 2 * k1)
        k3 = slope(t + h / 2, x + h / 2 * k2)
        x += h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(t + h, x + h * k3))
        return x, x

    grid = np.interp(np.arange(len(times) * steps + 1) / steps, np.arange(len(times) + 1), np.r_[0, times])
    return jax.lax.scan(step, state, (grid[:-1], np.diff(grid)))[1][steps - 1 :: steps]


def lotka_volterra(d):
    def g(p):
        a, b, c, e = p["theta"]
        states = solved(lambda _, x: x * jnp.array([a - b * x[1], e * x[0] - c]), p["z_init"], d.ts, 5)
        return dist.LogNormal(jnp.log(jnp.vstack([p["z_init"], states])), p["sigma"])

    prior = {
        "theta": dist.TruncatedNormal(np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05]), low=0),
        "sigma": dist.LogNormal(-1, 1).expand([2]),
        "z_init": dist.LogNormal(np.log(10), 1).expand([2]),
    }
    return Model(g, np.vstack([d.y_init, d.y]), prior)


def one_comp(d):
    def g(p):
        def slope(t, C):
            return d.D * p["k_a"] / d.V * jnp.exp(-p["k_a"] * t) - p["V_m"] / d.V * C / (p["K_m"] + C)

        return dist.LogNormal(jnp.log(solved(slope, 0 * p["k_a"], d.times, 5)), p["sigma"])

    prior = dict.fromkeys(["k_a", "K_m", "V_m", "sigma"], dist.HalfCauchy(1))
    return Model(g, d.C_hat, prior, lambda p: jax.tree.map(jnp.log, p))


MODELS = {
    build.__name__: build
    for build in (arK, earn_height, eight_schools, garch11, hmm_example, kidiq, lotka_volterra, nes, one_comp, sblrc)
}


def stored(folder, name):
    """The data, and the reference's mean and SD of each quantity."""
    found = json.loads((folder / "posteriordb" / f"{name}.json").read_text(encoding="utf-8"))
    data = SimpleNamespace(**{k: np.array(v) if np.ndim(v) else v for k, v in found["data"].items()})
    return data, found.get("reference_log", found["reference"])


def read(folder, name):
    data, reference = stored(folder, name)
    return MODELS[name](data), reference


def errors(model, post, reference):
    """The largest error of a mean, in the reference's SDs, and the largest relative error of an SD."""
    draws = jax.vmap(model.reported)(post.sample(jax.random.key(0), 100_000))
    found = []
    for label, wanted in reference.items():
        name, _, index = label.rstrip("]").partition("[")
        values = np.asarray(draws[name][:, int(index) - 1] if index else draws[name], float)
        found.append([(values.mean() - wanted["mean"]) / wanted["sd"], values.std() / wanted["sd"] - 1])
    return np.abs(found).max(axis=0)
