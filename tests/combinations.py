"""The table of docs/combinations.md: how to build each entry, and a seeded set of cases that holds every pair."""

import itertools
import random
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.experimental.sparse import BCOO
from jax.scipy.stats import logistic
from scipy.special import expit, softmax

import sparsevl_jax as svl
import sparsevl_jax.numpyro


def _table(header):
    text = (Path(__file__).resolve().parents[1] / "docs" / "combinations.md").read_text(encoding="utf-8")
    lines = text[text.index(f"| {header} |") :].split("\n\n")[0].splitlines()[2:]
    return [[re.findall("`(.*?)`", cell) or cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


ENTRIES, REFUSALS = dict(_table("choice")), _table("any of these")
ON_A_SET, THROUGH_ETA = dict(_table("on a set")), dict(_table("through eta"))
FURTHER = [
    (name, call, call in refused)
    for names, calls, refused in _table("these")
    for name in names
    for call in (*calls, *refused)
]


class Case(NamedTuple):
    prior: str
    likelihood: str
    method: str
    model: str
    call: str
    precision: str

    def __str__(self):
        return " | ".join(self)

    @property
    def remedies(self):
        """What its refusal may point to; empty if it is supported."""
        return [use for methods, others, (use,) in REFUSALS if {*methods} & {*self} and {*others} & {*self}]


def _pairs_of(shape):
    return (np.arange(shape[0]) // 2).reshape(-1, *[1] * (len(shape) - 1))


def _exchangeable(size, correlation):
    return correlation + (1 - correlation) * np.eye(size)


# Each takes the weights' shape, and a number near 1 by which a gradient moves its settings.
PRIORS = {
    "Gaussian": lambda shape, s: svl.GaussianPrior(shape, scale=s),
    "Gaussian with cov": lambda shape, s: svl.GaussianPrior(shape, cov=s * _exchangeable(np.prod(shape), 0.3)),
    "Positive": lambda shape, s: svl.PositivePrior(shape, median=0.4 * s, log_scale=0.7),
    "Bounded": lambda shape, s: svl.BoundedPrior(shape, low=-2.0, high=3 * s),
    "Sparse": lambda shape, s: svl.SparsePrior(shape, scale=s),
    "Sparse, learned": lambda shape, s: svl.SparsePrior(shape, scale="learn", omega="learn", rho=s),
    "Sparse, groups": lambda shape, s: svl.SparsePrior(shape, scale=s, groups=_pairs_of(shape)),
    "Sparse, nonnegative": lambda shape, s: svl.SparsePrior(shape, scale=s, nonnegative=True),
    "SpikeSlab": lambda shape, s: svl.SpikeSlabPrior(shape, scale=s),
    "SpikeSlab, groups": lambda shape, s: svl.SpikeSlabPrior(shape, scale=s, groups=_pairs_of(shape)),
    "SpikeSlab, nonnegative": lambda shape, s: svl.SpikeSlabPrior(shape, scale=s, nonnegative=True),
    "Horseshoe": lambda shape, s: svl.HorseshoePrior(shape, slab=2 * s),
    "ElasticNet": lambda shape, s: svl.ElasticNetPrior(shape, scale=s),
    "Mapped": lambda shape, s: svl.MappedPrior(shape, lambda theta: s * jnp.sinh(theta / 2)),
    "distribution": lambda shape, s: dist.TruncatedNormal(0.0, s, low=-2.0).expand(shape),
    "joint distribution": lambda shape, s: dist.MultivariateNormal(0, s * _exchangeable(shape[-1], 0.3)).expand(
        shape[:-1]
    ),
}


def _noisy(rng, eta):
    return rng.normal(eta, 0.5)


# How to state each for so many rows, and how to draw its data.
LIKELIHOODS = {
    "known noise": (lambda n: svl.GaussianNoise(0.5, weights=np.linspace(0.5, 1.5, n)), _noisy),
    "learned noise": (lambda n: svl.GaussianNoise(), _noisy),
    "ar": (lambda n: svl.GaussianNoise(ar=1, precision_prior=(3, 1)), _noisy),
    "correlation": (lambda n: svl.GaussianNoise(precision_prior=(3, 1), correlation=_exchangeable(n, 0.3)), _noisy),
    "StudentT": (lambda n: svl.StudentT(), _noisy),
    "Bernoulli": (lambda n: svl.Bernoulli(), lambda rng, eta: rng.binomial(1, expit(eta))),
    "Binomial": (lambda n: svl.Binomial(12), lambda rng, eta: rng.binomial(12, expit(eta))),
    "Categorical": (
        lambda n: svl.Categorical(),
        lambda rng, eta: rng.multinomial(9, softmax(eta[:, None] * [-0.5, 0, 1], axis=1)),
    ),
    "Poisson": (lambda n: svl.Poisson(), lambda rng, eta: rng.poisson(np.exp(eta))),
    "NegativeBinomial": (lambda n: svl.NegativeBinomial(), lambda rng, eta: rng.poisson(np.exp(_noisy(rng, eta)))),
    "Custom": (lambda n: svl.Custom(lambda eta, y: logistic.logpdf(y, eta, 0.3)), _noisy),
    "Normal from g": (lambda n: svl.GaussianNoise(), _noisy),
    "LogLikelihood": (lambda n: svl.LogLikelihood(lambda eta, y: dist.Logistic(eta, 0.3).log_prob(y)), _noisy),
}
METHODS = {
    "Laplace": svl.Laplace(),
    "Gauss-Newton": svl.Laplace("gauss-newton"),
    "paper's search": svl.Laplace(search="paper"),
    "plain Laplace": svl.Laplace(search="plain"),
    "EP": svl.EP(tolerance=1e-7),
    "plain EP": svl.EP(tolerance=1e-7, search="plain"),
    "Gibbs": svl.Gibbs(60_000),
    "Importance": svl.Importance(),
    "NUTS": svl.NUTS(),
    "SMC": svl.SMC(),
    "Auto": svl.Auto(),
}
SHAPES = {"tall": (30, 4), "square": (6, 6), "wide": (6, 8), "function": (30, 4)}
SHAPES |= {"sparse": (30, 4), "random effects": (30, 4), "learner": (30, 4), "state noise": (30, 4)}
SAMPLERS = ("Gibbs", "Importance", "NUTS", "SMC", "Auto")
LEVELS = np.arange(30) % 6


def bent(w, X):
    return X @ w + 0.3 * jnp.sin(X @ w)


def _by_level(p, X, levels=LEVELS):
    return bent(p["w"], X) + p["level"][levels]


def with_effects(prior, of_a_level=()):
    return {
        "w": prior,
        "sd": svl.PositivePrior(median=0.3, log_scale=0.5),
        "level": svl.RandomEffects((6, *of_a_level), sd=lambda p: p["sd"]),
    }


def _learn(w, trace, u, y):
    return 0.5 * trace + 0.2 * jnp.tanh(y)


def _learner_by_scan(w, X, y):
    return X @ w + jax.lax.scan(lambda trace, y: (_learn(w, trace, None, y), trace), 0 * y[0], y)[1]


def _drifting(u_of):
    return svl.Dynamic(
        lambda w, x, u: u_of(u) @ w + x, lambda w: 0.0, evolve=lambda w, x, u: 0.5 * x, state_sd=lambda w: 0.2
    )


def _model(kind, X, y, other_way):
    """g and its arguments. The other way, `Linear` and a learner are functions, and arguments come by another route."""
    if kind == "function":
        return (lambda w: bent(w, X), ()) if other_way else (bent, (X,))
    if kind == "random effects":
        return (_by_level, (X, LEVELS)) if other_way else (_by_level, (X,))
    if kind == "learner":
        learner = svl.Dynamic(lambda w, trace, u: u @ w + trace, lambda w: 0 * w[0], learn=_learn)
        return (_learner_by_scan, (X, y)) if other_way else (learner, (X,))
    if kind == "state noise":
        return (_drifting(lambda u: u["X"]), ({"X": X},)) if other_way else (_drifting(lambda u: u), (X,))
    matrix = BCOO.fromdense(X, nse=X.size) if kind == "sparse" else X
    return (lambda w, X: X @ w, (X,)) if other_way else (svl.Linear(matrix), ())


def with_varying_noise(g):
    if isinstance(g, svl.Dynamic) and g.state_sd:  # the filter takes no noise that follows the state
        return replace(g, observe=lambda w, x, u: dist.Normal(g.observe(w, x, u), 0.5 + 0.1 * jnp.tanh(w[0])))
    if isinstance(g, svl.Dynamic):
        return replace(g, observe=with_varying_noise(g.observe))
    return lambda *args: dist.Normal(eta := g(*args), 0.5 + 0.1 * jnp.tanh(eta))


def data(case, seed=0):
    (n, p), rng = SHAPES[case.model], np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, LIKELIHOODS[case.likelihood][1](rng, X[:, :2] @ [1.2, 0.7]) * 1.0


def fit(case, X, y, setting=1.0, *, other_way=False):
    g, args = _model(case.model, X, y, other_way)
    if case.likelihood == "Normal from g":
        g = with_varying_noise(g)
    prior = PRIORS[case.prior]((X.shape[1], *y.shape[1:]), setting)
    if case.model == "random effects":
        prior = with_effects(prior, y.shape[1:])
    return svl.fit(
        g, y, prior, args=args, likelihood=LIKELIHOODS[case.likelihood][0](len(y)), method=METHODS[case.method]
    )


def _study(step):
    """Twelve subjects, whose data move with `step`."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((12, 10, 2))
    return X, X @ np.array([0.5, 0.2]) + rng.standard_normal((12, 10)) + step * X[..., 0]


def _fitted(step, scale=1.0):
    X, y = _study(step)
    return svl.fit(svl.Linear(X[0]), y[0], svl.GaussianPrior(2, scale=scale), likelihood=svl.GaussianNoise(1.0))


def _frequency(exact, **options):
    def of(step):
        a, b, c = np.random.default_rng(0).normal(0, 3, (3, 20))
        result = svl.compare_group({"a": a + 4 * step, "b": b, "c": c}, exact=exact, **options)
        same = result.same_frequencies if "between" in options else 0
        return result.frequency["a"] + result.protected_exceedance["a"] + result.attribution["a"][0] + same

    return of


def _density(step):
    X, y = _study(step)
    return svl.log_density(bent, y[0], svl.SparsePrior(2), args=(X[0],)).log_density(np.array([1.0, 0.5, 0.0]))


def _simulated(step):
    X, noise = _study(step)[0][0], svl.GaussianNoise(1 + step)
    return svl.simulate(_drifting(lambda u: u), jnp.ones(2) + step, jax.random.key(0), args=(X,), likelihood=noise).y[
        -1
    ]


def _played(step):
    """The counts are constant between jumps, and the state that they teach is smooth in the rate."""
    learner = svl.Dynamic(lambda r, x, u: x, lambda r: 0.0, learn=lambda r, x, u, y: x + r * (u["pay"] - x))

    def pay(key, u, count):
        return u | {"pay": jnp.tanh(count * u["size"]) + 0.1 * jax.random.normal(key)}

    task = ({"size": np.ones(8)},)
    return svl.simulate(
        learner, 0.3 + step, jax.random.key(0), args=task, likelihood=svl.Poisson(), feedback=pay
    ).states[-1]


def _smoothed(step):
    (X, y), model = _study(step), _drifting(lambda u: u)
    return sum(model.states(_fitted(0.0), y[0], X[0]))[3]


def _information(step):
    models, noise = {"bent": (bent, svl.GaussianPrior(2))}, svl.GaussianNoise(0.5)
    found = svl.expected_information(models, args=(_study(0.0)[0][0] * (1 + step),), likelihood=noise, n_datasets=4)
    return found.parameters["bent"]


def _population(step):
    X, y = _study(step)
    group = svl.fit_group(bent, y, svl.GaussianPrior(2), args=(X,))
    return group.mean[0] + group.sample(jax.random.key(0), 3).sum()


def _numpyro_fit(step):
    def model(X, y):
        w = numpyro.sample("w", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Normal(X @ w, numpyro.sample("sd", dist.HalfNormal(2.0))), obs=y)

    X, y = _study(step)
    post = svl.numpyro.fit(model, X[0], y[0], method=svl.Laplace())
    return post.free_energy + post.estimate["w"][0]


# For each entry of the last table: one number that it gives, as a function of a step in the data.
RESULTS = {
    "compare": lambda step: svl.compare({"a": _fitted(step), "b": _fitted(step, 0.2)}).probability["a"],
    "average": lambda step: svl.average({"a": _fitted(step), "b": _fitted(step, 0.2)}).sd[0],
    "expected_information": _information,
    "compare_group": _frequency(None),
    "compare_group, exact": _frequency(True),
    "compare_group, variational": _frequency(False),
    "compare_group, between": _frequency(False, between=np.arange(20) % 2),
    "compare_group, prior_counts": _frequency(False, prior_counts=[1, 2, 0.5]),
    "reduce": lambda step: svl.reduce(_fitted(step), svl.GaussianPrior(2, scale=[0.0, 1.0])).free_energy,
    "predict": lambda step: sum(_fitted(step).predict(bent, np.ones((1, 2)), noise=True))[0],
    "predict_response": lambda step: sum(_fitted(step).predict_response(bent, np.ones((1, 2))))[0],
    "interval": lambda step: _fitted(step).interval()[0][0],
    "simulate": _simulated,
    "simulate, feedback": _played,
    "sample_prior": lambda step: svl.sample_prior(svl.PositivePrior(median=1 + step), jax.random.key(0), 2).sum(),
    "states": _smoothed,
    "numpyro.fit": _numpyro_fit,
    "log_density": _density,
    "fit_group, and its sample": _population,
}


def pairs(case):
    return set(itertools.combinations(case, 2))


def every_case():
    return list(itertools.starmap(Case, itertools.product(*ENTRIES.values())))


def _seconds(case):
    """Roughly what its test takes. A loaded fit in float64 is the plain one, which saves a sampler a second run."""
    sampler = "Gibbs" if case.method == "Auto" and "Spike" in case.prior else case.method
    first = {"Gibbs": 12, "NUTS": 12, "SMC": 14, "Auto": 4, "Importance": 4}.get(sampler, 1)
    first *= 1.3 if first > 1 and case.model != "tall" else 1
    compiling = {"EP": 8, "plain EP": 6, "Importance": 10, "Auto": 25, "NUTS": 20, "SMC": 18, "Gibbs": 18}.get(
        sampler, 4
    )
    size = {"function": 1.5, "random effects": 3, "learner": 1.8, "state noise": 4}.get(case.model, 1)
    compiling, first = (
        compiling * size * (2 if case.call == "grad" else 1),
        first + 4 * (case.model in ("random effects", "state noise")),
    )
    if case.method in SAMPLERS:  # each draw has its own table, or quadrature at each step
        first *= 3 if case.prior == "Horseshoe" and case.model != "tall" else 1
        first *= 20 if case.model == "state noise" and case.likelihood in ("Bernoulli", "Binomial", "Poisson") else 1
    if (
        case.prior == "Horseshoe"
        and case.method in ("Laplace", "Gauss-Newton", "plain Laplace")
        and case.call == "grad"
    ):
        compiling *= 30  # its scale's curvature is a fourth derivative of a table
    is_plain = (case.call, case.precision) == ("saved and loaded", "float64") and first > 1
    return first + (compiling if case.call in ("jit", "vmap", "grad") else 0 if is_plain else first)


def covering(seed=0):
    """Supported cases that hold every pair that any does; then each refusal, with all else supported."""
    rng, cases = random.Random(seed), every_case()
    rng.shuffle(cases)
    holding = {}
    for seconds, case in sorted(((_seconds(one), one) for one in cases if not one.remedies), key=lambda one: one[0]):
        for pair in itertools.combinations(case, 2):
            holding.setdefault(pair, []).append((seconds, case))
    least = {pair: found[0][0] for pair, found in holding.items()}
    missing, chosen = dict(sorted(least.items(), key=lambda item: -item[1])), []

    def worth(option):
        return sum(missing.get(pair, 0) for pair in itertools.combinations(option[1], 2)) / option[0]

    while missing:
        chosen.append(max(holding[next(iter(missing))], key=worth)[1])
        for pair in pairs(chosen[-1]):
            missing.pop(pair, None)
    for methods, others, _ in REFUSALS:
        for wanted in itertools.product(methods, others):
            chosen.append(
                next(case for case in cases if {*wanted} <= {*case} and _is_refused_only_for(case, wanted[1]))
            )
    return chosen


def _is_refused_only_for(case, entry):
    return not Case(*("" if own == entry else own for own in case)).remedies


def on_a_set():
    """Each entry of that table under each method. A set scales X's columns by the prior, and its rows by the rest."""
    cases = []
    for turn, method in enumerate(ON_A_SET["method"]):
        priors = [prior for prior in ON_A_SET["prior"] if not Case(prior, "", method, "", "", "").remedies]
        likelihoods = itertools.islice(itertools.cycle(ON_A_SET["likelihood"]), 2 * turn, None)
        calls = ["eager"] * (len(priors) - len(ON_A_SET["call"])) + ON_A_SET["call"]  # the others cost far more
        precisions = itertools.islice(itertools.cycle(ON_A_SET["precision"]), turn, None)
        for prior, likelihood, call, precision in zip(priors, likelihoods, calls, precisions, strict=False):
            cases.append(Case(prior, likelihood, method, "sparse", call, precision))
    # Only here do several priors share a start.
    return cases + [
        Case("Sparse, learned", "learned noise", "EP", "sparse", call, "float64") for call in ("jit", "vmap")
    ]


def through_eta():
    """Each prior of that table under `Laplace` and `EP`. Under one prior, every other method, call and precision."""
    wide = Case("Sparse", "LogLikelihood", "", "wide", "eager", "float64")
    cases = [wide._replace(method=method) for method in THROUGH_ETA["method"]]
    for method in ("Laplace", "EP"):
        cases += [wide._replace(method=method, prior=prior) for prior in THROUGH_ETA["prior"]]
        cases += [wide._replace(method=method, call=call) for call in ENTRIES["call"]]
        cases += [wide._replace(method=method, precision="float32")]
    return [case for case in dict.fromkeys(cases) if not case.remedies]
