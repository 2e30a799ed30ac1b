"""Sets of fits on which a heuristic can show its worth. `python benchmarks/trials.py NAME...` prints their figures."""

import json
import sys
import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import DATA, fine_mapping, real_data, reference, seeded_dataset
from scipy import signal, special, stats

import sparsevl_jax as svl

import dynamic_models  # isort: skip  (`common` has put the tests on the path)
import hard_models  # isort: skip
import nist  # isort: skip
import posteriordb  # isort: skip

jax.config.update("jax_enable_x64", True)
LAPLACE, EP = svl.Laplace(), svl.EP()
SPARSE, LEARNED = svl.SparsePrior, partial(svl.SparsePrior, scale="learn", omega="learn")
TIMES = np.linspace(0, 10, 30)


def row(post, **scores):
    figures = {"failed": not post.converged, "iterations": post.iterations}
    return figures | {"F": post.free_energy if post.converged else np.nan} | scores


def noise(seed, size):
    return np.random.default_rng(seed).standard_normal(size)


def on_the_grid(prior, method, dtype=np.float64, correlation=0.0, step=1):
    mixing = np.linalg.cholesky(correlation ** abs(np.arange(128) - np.arange(128)[:, None])).T
    for case in reference("grid.csv")[::step].itertuples():
        X, y, w = seeded_dataset(case.seed, case.precision, case.sparsity)
        X, y = X @ mixing, y + (X @ mixing - X) @ w
        post = svl.fit(svl.Linear(X.astype(dtype)), y.astype(dtype), prior(128), method=method)
        yield row(post, r=np.nan_to_num(np.corrcoef(post.estimate, w)[0, 1]))


def tables(priors, method, dtype=np.float64):
    """Real data, each set whole and without each of three thirds."""
    for name in ("diabetes64", "eyedata", "gasoline", "cookie"):
        X, y = (stats.zscore(part).astype(dtype) for part in real_data(name))
        for prior in priors:
            for third in range(4):
                kept = np.where(np.arange(len(y)) % 3 == third, np.nan, y)
                yield row(svl.fit(svl.Linear(X), kept, prior(X.shape[1]), method=method))


def other_families(method):
    """Likelihoods and priors that are not those of the paper."""
    grouped = SPARSE(40, groups=np.arange(40) // 4)
    for seed in range(8):
        rng, w = np.random.default_rng(seed), np.r_[2.0, -1.5, 1, 1, np.zeros(36)]
        X = rng.standard_normal((50, 40))
        y, fit = X @ w + 0.3 * rng.standard_t(3, 50), partial(svl.fit, svl.Linear(X), method=method)
        yield row(fit(1.0 * (X @ w > rng.logistic(size=50)), SPARSE(40), likelihood=svl.Bernoulli()))
        yield row(fit(rng.poisson(np.exp(X @ w / 2)), SPARSE(40), likelihood=svl.Poisson()))
        yield row(fit(y, SPARSE(40), likelihood=svl.StudentT()))
        yield row(fit(y, grouped))
        yield row(fit(y, dist.Cauchy(0, 0.1).expand([40])))
        yield row(fit(y, dist.Logistic(5, 0.1).expand([40])))


def extremes(method, dtype=np.float64):
    """Data in units far from the prior's, without noise, and with copies of a column."""
    for seed in range(6):
        X, y, w = seeded_dataset(seed, 10, 0.85, n=30, p=40)
        copies = np.hstack([X[:, :20], X[:, np.flatnonzero(w)[[0] * 10 + [1] * 10]] + 1e-3 * X[:, 20:]])
        for design, data in ((X, 1e3 * y), (X, 1e-3 * y), (1e3 * X, y), (X, X @ w), (copies, y), (X + 10, y + 100)):
            for prior in (SPARSE(40), SPARSE(40, omega=3.0), LEARNED(40)):
                yield row(svl.fit(svl.Linear(design.astype(dtype)), data.astype(dtype), prior, method=method))


def tails():
    """Priors whose log density is straight or convex far out, under data that say little there."""
    for seed in range(6):
        X = noise(seed, (40, 3))
        fit = partial(svl.fit, svl.Linear(X), 1.0 * (noise(seed + 9, 40) < X @ [8, -5, 0]), likelihood=svl.Bernoulli())
        for prior in (dist.Cauchy(0, 0.1), dist.Logistic(0, 0.1), dist.Gumbel(0, 0.2), dist.Gamma(0.5, 1.0)):
            for init in (1.0, 30.0):
                yield row(fit(prior.expand([3]), init=np.full(3, init)))


def in_time(method, systems, repeats=1):
    for number, system in enumerate(systems):
        for seed in range(number * repeats, (number + 1) * repeats):
            post = system.fit(system.data(seed), method=method)
            yield row(post, found=system.is_at_the_mode(post))


def variants(*names):
    return [variant for name in names for variant in hard_models.SYSTEMS[name].variants()]


def networks(method, **first):
    new, truth = hard_models.friedman(2000, 99)
    prior = hard_models.network_prior(scale=0.3) | first
    for x, y in (hard_models.friedman(300, seed) for seed in range(3)):
        post = svl.fit(hard_models.network, y, prior, args=(x,), method=method)
        yield row(post, error=jnp.std(hard_models.network(post.estimate, new) - truth))


def certified():
    """The harder of NIST's problems, from both starts."""
    for name in ("Bennett5", "BoxBOD", "Eckerle4", "Hahn1", "MGH09", "MGH10", "MGH17", "Nelson", "Rat43", "Thurber"):
        case = nist.read(DATA.parent, name)
        for start in case.starts:
            post = nist.fit(name, case, start)
            yield row(post, right=np.allclose(post.estimate, case.certified, rtol=1e-4, atol=0))


def curves(cases, method=LAPLACE, count=20, dtype=np.float64):
    """Each case is g, its prior, and what draws the truth. A fit has found it if it comes as near to y."""
    for g, prior, truth in cases:
        for seed in range(count):
            clean = g(jnp.asarray(truth(np.random.default_rng(seed))))
            y = clean + 0.02 * noise(seed, len(clean))
            post = svl.fit(g, np.asarray(y, dtype), prior, method=method)
            yield row(post, found=jnp.sum((g(post.estimate) - y) ** 2) < 1.5 * jnp.sum((clean - y) ** 2))


def rates(k):
    return jnp.exp(-k * TIMES[:, None]).sum(axis=1)


def peak(p):
    return p[1] * jnp.exp(-((TIMES - p[0]) ** 2))


def wave(p, times):
    return p[1] * jnp.sin(p[0] * times)


PLATEAUS = [
    (rates, svl.BoundedPrior(1, high=1e3), lambda rng: rng.uniform(0.1, 2, 1)),
    (rates, svl.PositivePrior(2), lambda rng: rng.uniform([0.1, 2], [0.4, 4])),
    (rates, svl.BoundedPrior(3, high=100.0), lambda rng: rng.uniform([0.03, 0.4, 3], [0.08, 0.8, 5])),
    (
        peak,
        svl.GaussianPrior(2, mean=np.array([-5.0, 0]), scale=np.array([8, 2.0])),
        lambda rng: rng.uniform(1, [9, 2]),
    ),
    (lambda p: jnp.tanh(TIMES - p), svl.GaussianPrior(1, mean=60.0, scale=20.0), lambda rng: rng.uniform(2, 8, 1)),
]
# So few points that there are hardly any windows.
SHORT = [
    (partial(wave, times=np.arange(1, n + 1) / 2), svl.GaussianPrior(2, mean=1.0), lambda rng: rng.uniform(1, [3, 2]))
    for n in (5, 7)
]


def undefined_starts():
    x = np.linspace(0, 1, 20)
    for g, centre in ((lambda a: jnp.log(a - x), 3.0), (lambda a: jnp.exp(a * x) ** 9, 0.0)):
        y = g(centre + 0.1) + 0.01 * noise(0, 20)
        for distance in np.geomspace(5, 1e6, 12):
            init = (-1 if centre else 1) * distance
            yield row(svl.fit(g, y, svl.GaussianPrior(mean=centre), init=init))


def positive_problems():
    """Models with two positive parameters, which g takes in many ways, with precise data and with weak ones."""
    x = np.linspace(0.25, 2, 8)
    models = (
        lambda p: hard_models.saturation(p, x),
        lambda p: p[0] * jnp.exp(-p[1] * x),
        lambda p: p[0] * p[1] * x,
        lambda p: p[0] * x ** p[1],
        lambda p: x / p[0] + p[1] ** 2,
        lambda p: jnp.exp(p[0] * x - 2 * x) + jnp.sqrt(p[1]),
    )
    for g in models:
        for seed in range(12):
            sd, spread = (0.05, 0.2, 1.0)[seed % 3], (1.0, 2.5)[seed % 2]
            y = g(np.exp(0.5 * noise(seed + 100, 2))) + sd * noise(seed, 8)
            yield g, y, spread, sd


def by_quadrature(g, y, spread, sd):
    """The log evidence, and the mean and SD of the logs. A first grid finds where to put the second."""
    low, high = np.full(2, -6 * spread), np.full(2, 6 * spread)
    for _ in range(2):
        axes, gaps = np.linspace(low, high, 901, retstep=True)
        grid = np.stack(np.meshgrid(*axes.T), axis=-1).reshape(-1, 2)
        misfit = np.asarray(jax.jit(jax.vmap(lambda x: jnp.sum((g(jnp.exp(x)) - y) ** 2)))(grid))
        joint = np.nan_to_num(-misfit / sd**2 / 2 - np.sum(grid**2, axis=1) / spread**2 / 2, nan=-np.inf)
        held = grid[joint > joint.max() - 12]
        low, high = held.min(axis=0) - 3 * gaps, held.max(axis=0) + 3 * gaps
    weights = special.softmax(joint)
    evidence = special.logsumexp(joint) + np.log(
        gaps.prod() / spread**2 / sd ** len(y) / (2 * np.pi) ** (1 + len(y) / 2)
    )
    return evidence, weights @ grid, (weights @ (grid - weights @ grid) ** 2) ** 0.5


def against_quadrature(method):
    """Each error counts for 1 at most."""
    for g, y, spread, sd in positive_problems():
        evidence, means, sds = by_quadrature(g, y, spread, sd)
        post = svl.fit(g, y, svl.PositivePrior(2, log_scale=spread), likelihood=svl.GaussianNoise(sd), method=method)
        errors = {
            "error of F": abs(post.free_energy - evidence),
            "error of means": max(abs(post.native_mean - means) / sds),
            "error of SDs": max(abs(np.sqrt(post.native_cov().diagonal()) / sds - 1)),
        }
        yield row(post, F=np.nan, **{title: np.fmin(error, 1) for title, error in errors.items()})


def genotypes():
    for X, y, w in fine_mapping(DATA.parent, range(12)):
        post = svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(300), method=svl.Gibbs())
        again = svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(300), method=svl.Gibbs(seed=1))
        gaps = np.max(abs(post.inclusion - again.inclusion)), abs(post.free_energy - again.free_energy)
        yield row(
            post, **dict(zip(("inclusion by seed", "F by seed"), gaps, strict=True)), found=post.inclusion @ (w != 0)
        )


def look_alikes():
    """Spectra, on which chains mix slowly."""
    X, y = (stats.zscore(part) for part in real_data("gasoline"))
    for seed in range(6):
        yield row(svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(X.shape[1]), method=svl.Gibbs(seed=seed)))


def stand_ins():
    """Gibbs on a model that is not linear, with signals from none to clear, against quadrature."""
    x, axis = np.linspace(-1, 1, 20), np.linspace(-5, 5, 401)
    prior = {"rate": svl.GaussianPrior(), "w": svl.SpikeSlabPrior(scale=1.0, share=0.5)}
    likelihood, curves = svl.GaussianNoise(precision_prior=(2, 0.2)), np.exp(axis[:, None] * x)
    for seed, height in enumerate(np.geomspace(0.02, 2, 24)):
        y = height * np.exp(x) + 0.3 * noise(seed, 20)
        post = svl.fit(
            lambda p: p["w"] * jnp.exp(p["rate"] * x), y, prior, likelihood=likelihood, method=svl.Gibbs(8000)
        )
        of_noise = stats.multivariate_t(np.zeros(20), 0.1 * np.eye(20), df=4)
        slab = (
            of_noise.logpdf(y - axis[:, None, None] * curves)
            + stats.norm.logpdf(axis)
            + stats.norm.logpdf(axis)[:, None]
        )
        slab, spike = special.logsumexp(slab) + 2 * np.log(axis[1] - axis[0]), of_noise.logpdf(y)
        errors = {
            "error of F": abs(post.free_energy - np.logaddexp(slab, spike) - np.log(0.5)),
            "error of inclusion": abs(post.inclusion["w"] - special.expit(slab - spike)),
        }
        yield row(post, F=np.nan, **errors, misled=post.converged and errors["error of inclusion"] > 0.1)


def particles():
    """The paper's problem, against its exact posterior."""
    for case in reference("exact_posteriors.json")[:3]:
        X, y, _ = seeded_dataset(case["seed"], case["precision"], case["sparsity"])
        known = svl.GaussianNoise(case["precision"] ** -0.5)
        post = svl.fit(svl.Linear(X), y, SPARSE(128), likelihood=known, method=svl.SMC())
        errors = {
            "error of F": abs(post.free_energy - case["log_evidence"]),
            "error of means": np.mean(((post.estimate - np.array(case["mean"])) / np.array(case["sd"])) ** 2) ** 0.5,
        }
        yield row(post, **errors, F=np.nan, rounds=post._diagnostics["rounds"])


def published():
    """posteriordb's models, against their reference draws."""
    for name in posteriordb.MODELS:
        model, draws = posteriordb.read(DATA.parent, name)
        post = model.fit(svl.SMC())
        errors = zip(("error of means", "error of SDs"), posteriordb.errors(model, post, draws), strict=True)
        yield row(post, F=np.nan, **dict(errors), rounds=post._diagnostics["rounds"])


def two_modes(p, far, sd=0.08):
    near, other = (dist.Normal(centre, sd).log_prob(p).sum() for centre in (-1.0, far))
    return jnp.logaddexp(np.log(0.3) + near, np.log(0.7) + other)


def mirrored(p):
    """Two modes in one coordinate. The others are so narrow that the way from the prior is long."""
    return two_modes(p[:1], 2.0) + dist.Normal(0.5, 1e-3).log_prob(p[1:]).sum()


def funnel(p):
    return dist.Normal(0, 1.5).log_prob(p[0]) + dist.Normal(0, jnp.exp(p[0] / 2)).log_prob(p[1:]).sum()


def banana(p):
    return dist.Normal().log_prob(p[0]) + dist.Normal(p[0] ** 2, 0.1).log_prob(p[1:]).sum()


def heavy(p):
    return dist.StudentT(5, 0, 0.1).log_prob(p).sum()


# Each is a density, its size, and the mean and SD of its first coordinate.
SHAPES = (
    (partial(two_modes, far=2.0), 2, 1.1, 1.377),
    (partial(two_modes, far=2.0), 5, 1.1, 1.377),
    (funnel, 6, 0, 1.5),
    (banana, 3, 0, 1),
    (heavy, 20, 0, 0.1 * (5 / 3) ** 0.5),
)
NEEDLES = [(partial(two_modes, far=2.0, sd=1e-4), size, 1.1, 1.375) for size in (2, 4)]
FAR_MODES = [(mirrored, 30, 1.1, 1.377)]


def shapes(method, count=4, cases=SHAPES):
    """Densities of known moments and an evidence of 1. The errors are those of the first coordinate."""
    for density, size, mean, sd in cases:
        # The likelihood divides by the prior, whose scale it reads from y. Another seed would be compiled anew.
        likelihood = svl.LogLikelihood(lambda p, y, of=density: of(p) - dist.Normal(0, y[0]).log_prob(p).sum())
        for scale in np.linspace(1.5, 2.5, count):
            prior = svl.GaussianPrior(size, scale=scale)
            post = svl.fit(lambda p: p, np.array([scale]), prior, likelihood=likelihood, method=method)
            errors = abs(post.free_energy), abs(post.estimate[0] - mean) / sd, abs(post.sd[0] / sd - 1)
            found = dict(zip(("error of F", "error of means", "error of SDs"), np.fmin(errors, 1), strict=True))
            yield row(post, F=np.nan, **found, misled=post.converged and max(errors[1:]) > 0.15)


def of_group(truth, g, y, *arguments, dtype=np.float64, **keywords):
    group = svl.fit_group(g, y.astype(dtype), *arguments, **keywords)
    return row(group, error=np.fmin(np.mean((group.subjects.estimate - truth) ** 2) ** 0.5, 5))


def studies(dtype=np.float64):
    """Group fits: of a few binary outcomes, of decays, and of regressions that share their support."""
    scored = partial(of_group, dtype=dtype)
    for seed in range(10):
        rng, spread = np.random.default_rng(seed), (0.05, 1.5)[seed % 2]
        odds = rng.normal(seed / 3, spread, 20)
        hits = rng.binomial(4, special.expit(odds))
        yield scored(odds, jnp.asarray, hits, svl.GaussianPrior(scale=2.0), likelihood=svl.Binomial(4))
        k = np.exp(rng.normal([-1.5, 0.5], spread / 2, (12, 2)))
        y = jax.vmap(rates)(k) + 0.2 * rng.standard_normal((12, 30))
        yield scored(k, rates, y, svl.PositivePrior(2, median=np.array([0.3, 2])))
        X, w = rng.standard_normal((12, 10, 20)), np.zeros((12, 20))
        X[..., 1:] += seed / 4 * X[..., :1]
        w[:, :4] = rng.normal([5, -0.5, 0.3, 0], spread / 2, (12, 4))
        y = np.einsum("snp,sp->sn", X, w) + 0.5 * rng.standard_normal((12, 10))
        for prior in (SPARSE(20), SPIKES(20)):
            yield scored(w, jnp.inner, y, prior, args=(X.astype(dtype),))


def awkward_studies():
    """Group fits: on a plateau or a curved ridge, with near copies or heavy tails, and of choices that say little."""
    for seed in range(8):
        rng = np.random.default_rng(seed)
        g, prior, truth = PLATEAUS[0]
        own = truth(rng) * np.exp(0.05 * rng.standard_normal((8, 1)))
        yield of_group(own, g, jax.vmap(g)(own) + 0.02 * rng.standard_normal((8, 30)), prior)
        own = np.exp(rng.normal([-2.5, -1, 1], 0.7, (10, 3)))
        yield of_group(
            own,
            rates,
            jax.vmap(rates)(own) + 0.003 * rng.standard_normal((10, 30)),
            svl.PositivePrior(3, median=np.exp([-2.5, -1, 1])),
        )
        X, w = rng.standard_normal((8, 10, 20)), np.zeros((8, 20))
        X[..., 1:] += 6 * X[..., :1]
        w[:, :3] = rng.normal([3, -1, 0.3], 0.2, (8, 3))
        y = np.einsum("snp,sp->sn", X, w) + 3 * rng.standard_normal((8, 10))
        for prior in (SPIKES(20), dist.Cauchy(0, 0.1).expand([20])):
            yield of_group(w, jnp.inner, y, prior, args=(X,))
        X, w = rng.standard_normal((10, 12, 8)), rng.normal(0, 3, (10, 8))
        y = np.einsum("snp,sp->sn", X, w) > 0
        yield of_group(w, jnp.inner, y, svl.GaussianPrior(8, scale=3.0), args=(X,), likelihood=svl.Bernoulli())
        yield row(hard_models.fit_learners(*hard_models.bandit_study(8, 25, seed)[:2]), error=0)


def odd_studies():
    """Group fits: with true copies of a column, of small networks, and with subjects far from all the others."""

    def network(p):
        return jnp.tanh(TIMES[:, None] / 3 * p[:3] + p[3:6]) @ p[6:]

    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, w = np.repeat(rng.standard_normal((8, 10, 2)), 3, axis=2), rng.normal([2, 0, 0, 0.3, 0, 0], 0.05, (8, 6))
        y = np.einsum("snp,sp->sn", X, w) + rng.standard_normal((8, 10))
        for prior in (SPIKES(6), dist.Cauchy(0, 0.1).expand([6])):
            yield of_group(w, jnp.inner, y, prior, args=(X,))
        own = rng.normal(rng.standard_normal(9), 0.5, (8, 9))
        y = jax.vmap(network)(own) + 0.02 * rng.standard_normal((8, 30))
        yield of_group(own, network, y, svl.GaussianPrior(9))
        own = rng.normal([5, 1], [0.2, 0.1], (10, 2)) + np.outer(np.arange(10) < 2, [2, 0])
        y = jax.vmap(peak)(own) + 0.4 * rng.standard_normal((10, 30))
        yield of_group(own, peak, y, svl.GaussianPrior(2, mean=np.array([5.0, 1])))


def drifting():
    """A hidden level whose noise runs from far below that of its measurements to far above."""
    model = svl.Dynamic(lambda p, x, u: p[0] * x, lambda p: 0.0, state_sd=lambda p: p[1], initial_sd=lambda p: 1.0)
    for seed, sd in enumerate(np.geomspace(0.03, 10, 24)):
        y = signal.lfilter([sd], [1, -0.8], noise(seed, 50)) + noise(seed + 50, 50)
        yield row(svl.fit(model, y, svl.PositivePrior(2, median=0.5), method=EP))


def edges():
    """Sparse networks under state noise."""
    model, prior = dynamic_models.network(6)
    for rng in map(np.random.default_rng, range(10)):
        matrix = dynamic_models.stable_network(rng, 6)
        post = svl.fit(model, dynamic_models.activity(rng, matrix, 200), prior, method=EP)
        yield row(post, error=np.linalg.norm(post.estimate["edges"] - dynamic_models.edges_of(matrix)))


def factors():
    """Problems that are large enough for a working set, with columns that share a few factors."""
    for seed in range(4):
        X = noise(seed, (1000, 5000)) + noise(seed + 10, (1000, 8)) @ noise(seed + 20, (8, 5000)) / 3
        post = svl.fit(svl.Linear(X), X[:, :15].sum(axis=1) + 3 * noise(seed + 30, 1000), SPIKES(5000), method=EP)
        yield row(post, served="free_energy_error" in post._diagnostics)


def weak_effects():
    """As large, with more effects near the edge of the set than it has room for."""
    for seed in range(6):
        X = noise(seed, (1000, 5000))
        y = X[:, :60] @ np.geomspace(1, 0.03, 60) + noise(seed + 30, 1000)
        post = svl.fit(svl.Linear(X), y, (SPIKES, SPARSE)[seed % 2](5000), method=EP)
        yield row(post, served="free_energy_error" in post._diagnostics)


def five_priors():
    """Some of them are dense, and leave the columns outside the set much to add to each row's noise."""
    for seed in range(3):
        X = noise(seed, (400, 8000))
        post = svl.fit(svl.Linear(X), X[:, :10].sum(axis=1) + 1.5 * noise(seed + 30, 400), LEARNED(8000), method=EP)
        yield row(post, served="free_energy_error" in post._diagnostics)


def timed(trial, *arguments):
    """Compiling counts too."""
    start = time.process_time()
    for figures in trial(*arguments):
        yield figures | {"CPU s": time.process_time() - start}
        start = time.process_time()


def batches():
    """A sweep as users run it, compiled once and then timed."""
    sweep = partial(svl.sweep, [0.1, 1, 10, 100], [0.25, 0.5, 0.9], n_datasets=48, progress=False)
    sweep()
    yield from timed(lambda: ({"failed": sweep().attrs["n_failed"]} for _ in range(8)))


SPIKES = svl.SpikeSlabPrior
TRIALS = {
    "grid": partial(on_the_grid, SPARSE, LAPLACE),
    "float32": partial(on_the_grid, SPARSE, LAPLACE, np.float32),
    "learned": partial(on_the_grid, LEARNED, LAPLACE, step=2),
    "learned-timed": partial(timed, on_the_grid, LEARNED, LAPLACE),
    "correlated": partial(on_the_grid, SPARSE, LAPLACE, correlation=0.95),
    "extremes": partial(extremes, LAPLACE),
    "tails": tails,
    "tables": partial(tables, [SPARSE], LAPLACE),
    "NIST": certified,
    "equations": partial(in_time, LAPLACE, variants("Lotka-Volterra", "Lotka-Volterra, other rates", "Lorenz")),
    "saddle": partial(in_time, EP, [hard_models.NEAR_A_SADDLE], repeats=32),
    "Rössler": partial(in_time, LAPLACE, variants("Rössler"), repeats=2),
    "network": partial(networks, svl.Laplace("gauss-newton")),
    "plateaus": partial(curves, PLATEAUS),
    "short": partial(curves, SHORT, count=40),
    "undefined": undefined_starts,
    "EP-grid": partial(on_the_grid, LEARNED, EP, step=2),
    "EP-spikes": partial(on_the_grid, SPIKES, EP),
    "EP-correlated": partial(on_the_grid, SPIKES, EP, correlation=0.95),
    "EP-tables": partial(tables, [SPARSE, SPIKES], EP),
    "EP-tables-float32": partial(tables, [SPARSE, SPIKES], EP, np.float32),
    "EP-families": partial(other_families, EP),
    "EP-extremes-float32": partial(extremes, EP, np.float32),
    "EP-equations": partial(in_time, EP, variants("Lotka-Volterra")),
    "EP-network": partial(networks, EP, first=SPIKES((20, 8), groups=np.arange(20)[:, None])),
    "EP-positive": partial(against_quadrature, EP),
    "importance": partial(against_quadrature, svl.Importance()),
    "importance-shapes": partial(shapes, svl.Importance()),
    "genotypes": partial(timed, genotypes),
    "look-alikes": look_alikes,
    "stand-ins": stand_ins,
    "particles": partial(timed, particles),
    "particles-shapes": partial(timed, shapes, svl.SMC()),
    "particles-needles": partial(timed, shapes, svl.SMC(), 10, NEEDLES),
    "particles-far": partial(shapes, svl.SMC(), 8, FAR_MODES),
    "particles-published": partial(timed, published),
    "auto-shapes": partial(shapes, svl.Auto(), 2),
    "batches": batches,
    "edges": partial(timed, edges),
    "factors": partial(timed, factors),
    "weak-effects": partial(timed, weak_effects),
    "five-priors": partial(timed, five_priors),
    "drifting": drifting,
    "awkward-studies": awkward_studies,
    "odd-studies": odd_studies,
    "studies-float32": partial(studies, np.float32),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({name: list(TRIALS[name]()) for name in sys.argv[1:]}, default=float))
