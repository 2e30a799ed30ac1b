"""Models whose right mode is hard to reach from the default start."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sparsevl_jax as svl


def library(x):
    """1, each state, and each product of two."""
    pairs = itertools.combinations_with_replacement(range(len(x)), 2)
    return jnp.stack([jnp.ones_like(x[0]), *x, *(x[i] * x[j] for i, j in pairs)])


class System(NamedTuple):
    terms: dict  # (position in the library, state) → coefficient
    initial: list
    points: int
    gap: float
    substeps: int
    scale: float
    noise: float = 0.05
    other_starts: tuple = ()

    def variants(self):
        """From each start, at two lengths and under two levels of noise."""
        return [
            self._replace(points=round(share * self.points), initial=initial, noise=factor * self.noise)
            for share in (0.8, 1.2)
            for initial in (self.initial, *self.other_starts)
            for factor in (0.5, 1.5)
        ]

    @property
    def truth(self):
        size = len(self.initial)
        coefficients = np.zeros(((size + 1) * (size + 2) // 2, size))
        coefficients[tuple(zip(*self.terms, strict=True))] = list(self.terms.values())
        return coefficients

    def evolve(self, params, x, gap):
        dt = gap / self.substeps

        def runge_kutta(_, x):
            slopes = [0 * x]
            for share in (0, 0.5, 0.5, 1):
                slopes.append(library(x + share * dt * slopes[-1]) @ params["coefficients"])
            return x + dt * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6

        return jax.lax.fori_loop(0, self.substeps, runge_kutta, x)

    def trajectory(self, params):
        return jax.lax.scan(lambda x, _: (self.evolve(params, x, self.gap), x), params["initial"], length=self.points)[
            1
        ]

    def data(self, seed):
        clean = np.asarray(self.trajectory({"coefficients": self.truth, "initial": jnp.array(self.initial)}))
        return clean + self.noise * np.random.default_rng(seed).standard_normal(clean.shape)

    def fit(self, y, *, as_dynamic=False, **options):
        initial = svl.GaussianPrior(len(self.initial), mean=y[0])
        prior = {"coefficients": svl.SparsePrior(self.truth.shape, scale=self.scale), "initial": initial}
        if as_dynamic:
            model = svl.Dynamic(lambda params, x, u: x, lambda params: params["initial"], evolve=self.evolve)
            return svl.fit(model, y, prior, args=(np.full(len(y), self.gap),), **options)
        return svl.fit(self.trajectory, y, prior, **options)

    def is_at_the_mode(self, post):
        return bool(post.converged) and float(post.noise_precision) ** -0.5 < 1.5 * self.noise


def lotka_volterra(growth, predation, death, gain, initial, gap):
    terms = {(1, 0): growth, (4, 0): -predation, (2, 1): -death, (4, 1): gain}
    return System(terms, initial, 21, gap, 5, 1.0, other_starts=([0.6, 2.2], [1.8, 2.0]))


# The states of Lorenz's and Rössler's systems are divided by 10.
_LORENZ = {(1, 0): -10, (2, 0): 10, (1, 1): 28, (2, 1): -1, (6, 1): -10, (5, 2): 10, (3, 2): -8 / 3}
_ROSSLER = {(2, 0): -1, (3, 0): -1, (1, 1): 1, (2, 1): 0.2, (0, 2): 0.02, (3, 2): -5.7, (6, 2): 10}
SYSTEMS = {
    "Lotka-Volterra": lotka_volterra(1.0, 1.0, 1.0, 1.0, [2.0, 0.5], 0.68),
    "Lotka-Volterra, other rates": lotka_volterra(1.5, 1.0, 3.0, 1.0, [1.0, 1.0], 0.35),
    "Lorenz": System(_LORENZ, [-0.8, 0.7, 2.7], 150, 0.02, 1, 10.0, other_starts=([0.5, 0.9, 1.8], [-1.2, -0.4, 3.8])),
    "Rössler": System(_ROSSLER, [0.5, -0.6, 0.0], 150, 0.1, 2, 3.0, other_starts=([-0.7, 0.2, 0.0], [0.1, 0.8, 0.1])),
}
# It passes so near the saddle between the two wings that a search can trade a little misfit for a wild sensitivity.
NEAR_A_SADDLE = System(_LORENZ, [0.5, 0.9, 1.8], 140, 0.02, 1, 10.0, 0.04)


def friedman(n, seed):
    """Friedman's first problem, with 15 idle inputs: standardised inputs and y."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(n, 20))
    signal = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]
    return (x - 0.5) * 12**0.5, signal + rng.standard_normal(n)


def network(params, x):
    return jnp.tanh(x @ params["first"] + params["bias"]) @ params["second"] + params["offset"]


def network_prior(**first):
    return {
        "first": svl.SparsePrior((20, 8), **first),
        "bias": svl.GaussianPrior(8),
        "second": svl.GaussianPrior(8, scale=5.0),
        "offset": svl.GaussianPrior(scale=20.0),
    }


def saturation(params, dose):
    return params[0] * dose / (params[1] + dose)


def q_learning(params, choices, rewards):
    """The log odds of choosing the second of two arms. The learning rate is params[0] / (1 + params[0])."""

    def trial(values, outcome):
        chosen = jnp.array([1 - outcome[0], outcome[0]])
        return values + params[0] / (1 + params[0]) * chosen * (outcome[1] - values), params[1] * (
            values[1] - values[0]
        )

    return jax.lax.scan(trial, jnp.zeros(2, params.dtype), (choices, rewards))[1]


def skewed_problem(name, seed):
    """The arguments of a fit with two positive parameters and a skewed posterior."""
    rng = np.random.default_rng(seed)
    if name == "saturation":
        dose = np.linspace(0.25, 2, 8)
        y = saturation([2.0, 1.0], dose) + 0.15 * rng.standard_normal(8)
        return {
            "g": saturation,
            "y": y,
            "prior": svl.PositivePrior(2),
            "args": (dose,),
            "likelihood": svl.GaussianNoise(0.15),
        }
    values, choices, rewards = np.zeros(2), np.zeros(200), np.zeros(200)
    for t in range(200):
        choices[t] = arm = int(rng.logistic() < 3 * (values[1] - values[0]))
        rewards[t] = rng.uniform() < (0.7 if arm == t // 50 % 2 else 0.3)
        values[arm] += 0.2 * (rewards[t] - values[arm])
    return {
        "g": q_learning,
        "y": choices,
        "prior": svl.PositivePrior(2),
        "args": (choices, rewards),
        "likelihood": svl.Bernoulli(),
    }


LEARNERS = {"rate": svl.BoundedPrior(), "sharpness": svl.PositivePrior(median=3.0)}
LEARNERS_MEAN, LEARNERS_SPREAD = np.array([-1.0, 1.2]), np.array([0.8, 0.5])  # of the logit and the log


def learner(params, choices, rewards):
    return q_learning(jnp.stack([params["rate"] / (1 - params["rate"]), params["sharpness"]]), choices, rewards)


def bandit_study(subjects, trials, seed, correlation=0.0):
    """Choices, rewards and native parameters of subjects whose better arm changes every 25 trials."""
    rng, each = np.random.default_rng(seed), np.arange(subjects)
    root = np.linalg.cholesky([[1, correlation], [correlation, 1]])
    native = LEARNERS_MEAN + LEARNERS_SPREAD * (rng.standard_normal((subjects, 2)) @ root.T)
    rate, sharpness = 1 / (1 + np.exp(-native[:, 0])), np.exp(native[:, 1])
    values, (choices, rewards) = np.zeros((subjects, 2)), np.zeros((2, subjects, trials))
    for t in range(trials):
        choices[:, t] = arm = 1 * (rng.logistic(size=subjects) < sharpness * (values[:, 1] - values[:, 0]))
        rewards[:, t] = rng.uniform(size=subjects) < np.where(arm == t // 25 % 2, 0.75, 0.25)
        values[each, arm] += rate * (rewards[:, t] - values[each, arm])
    return choices, rewards, native


def fit_learners(choices, rewards, **options):
    return svl.fit_group(learner, choices, LEARNERS, args=(choices, rewards), likelihood=svl.Bernoulli(), **options)


def learners_by_nuts(key, choices, rewards, draws):
    """Draws of the population's mean and spread, after 500 of warm-up, under the priors of `fit_learners`."""
    import numpyro
    from numpyro import distributions
    from numpyro.infer import MCMC, NUTS

    def model():
        centre, scale = jnp.array([0, np.log(3)]), jnp.array([1.5, 1.0])
        mean = numpyro.sample("mean", distributions.Normal(centre, scale))
        spread = numpyro.sample("spread", distributions.HalfCauchy(scale))
        native = mean + spread * numpyro.sample("z", distributions.Normal(jnp.zeros((len(choices), 2))))
        chosen = jnp.nan_to_num(choices)
        logits = jax.vmap(q_learning)(jnp.exp(native), chosen, jnp.nan_to_num(rewards))
        numpyro.factor("choices", jnp.sum(chosen * logits - jax.nn.softplus(logits), where=chosen == choices))

    sampler = MCMC(NUTS(model), num_warmup=500, num_samples=draws, progress_bar=False)
    sampler.run(key)
    return sampler.get_samples()["mean"], sampler.get_samples()["spread"]
