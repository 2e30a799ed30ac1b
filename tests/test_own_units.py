"""Years, prices, offsets and large counts, in float32 unless a test says otherwise."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import flat, on_a_grid
from numpy.testing import assert_allclose
from scipy import special, stats

import sparsevl_jax as svl

KEY, UNIT_NOISE = jax.random.key(0), svl.GaussianNoise(1.0)


@pytest.fixture(autouse=True)
def _at_the_default_precision():
    with jax.enable_x64(False):
        yield


def by_enumeration(X, y, sd, plain_scales, scale, share):
    """Inclusions, means, SDs and the log evidence. The first columns have Gaussian priors, and the others a spike."""
    found, plain = [], len(plain_scales)
    for support in itertools.product([False, True], repeat=X.shape[1] - plain):
        kept, scales = np.r_[[True] * plain, support].astype(bool), np.r_[plain_scales, [scale] * sum(support)]
        Q, R = np.linalg.qr(np.vstack([X[:, kept] / sd, np.diag(1 / scales)]))
        target, (mean, variance) = np.r_[y / sd, 0 * scales], np.zeros((2, X.shape[1]))
        mean[kept], variance[kept] = np.linalg.solve(R, target @ Q), np.sum(np.linalg.inv(R) ** 2, axis=1)
        log_joint = stats.norm.logpdf(target - Q @ (target @ Q)).sum() + len(scales) * np.log(2 * np.pi) / 2
        log_joint += stats.bernoulli.logpmf(support, share).sum() - len(y) * np.log(sd)
        found.append((kept, mean, variance, log_joint - np.log(abs(R.diagonal()) * scales).sum()))
    kept, means, variances, logs = map(np.array, zip(*found, strict=True))
    weights = special.softmax(logs)
    mean = weights @ means
    return weights @ kept, mean, (weights @ (variances + (means - mean) ** 2)) ** 0.5, special.logsumexp(logs)


def with_a_year(seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(100), rng.integers(1990, 2021, 100), rng.standard_normal((100, 7))])
    return X, 0.1 * (X[:, 1] - 2000) + rng.standard_normal(100)


def hard_design(name):
    """X, y, the noise SD, and the prior scales of its first columns."""
    X, y = with_a_year()
    noise = y - 0.1 * (X[:, 1] - 2000)
    if name == "year":
        return X, y, 1.0, [1000.0]
    if name == "year without a spike":
        return X, y + 0.3 * X[:, 2], 1.0, [1000.0, 1.0]
    if name == "intercept with a spike":
        return X * np.r_[200, np.ones(8)], y, 1.0, []
    if name.startswith("offset"):
        return np.delete(X, 1, axis=1), float(name[7:]) + X[:, 2] + noise, 1.0, [1e6]
    sd = float(name[10:])
    return X[:, [2, 2, 3, 4]], X[:, 2] + sd * noise, sd, []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "x64"),
    [
        *[(name, False) for name in ("year", "year without a spike", "intercept with a spike")],
        *[(name, False) for name in ("offset 1e3", "offset 1e5", "duplicate 0.1", "duplicate 0.01")],
        ("duplicate 1e-3", True),
    ],
)
def test_gibbs_equals_enumeration(name, x64):
    X, y, sd, scales = hard_design(name)
    inclusion, mean, spread, evidence = by_enumeration(X, y, sd, scales, 1.0, 0.2)
    prior = [svl.GaussianPrior(scale=scale) for scale in scales]
    prior.append(svl.SpikeSlabPrior(X.shape[1] - len(scales), scale=1, share=0.2))
    with jax.enable_x64(x64):
        post = svl.fit(svl.Linear(X), y, prior, likelihood=svl.GaussianNoise(sd), method=svl.Gibbs(100_000))
        assert_allclose(flat(post.inclusion), inclusion, atol=0.02)
        assert_allclose((flat(post.estimate) - mean) / spread, 0, atol=0.1)
        assert_allclose(flat(post.sd), spread, rtol=0.05)
        assert_allclose(post.free_energy, evidence, atol=0.15)
        assert "checked" in repr(post)


@pytest.mark.slow
@pytest.mark.parametrize("method", [svl.EP(), svl.Auto()], ids=["EP", "Auto"])
@pytest.mark.parametrize("column", ["year", "price"])
def test_a_learned_scale_keeps_the_effects_of_columns_in_other_units(column, method):
    X, y = with_a_year()
    y += X[:, 2]
    if column == "price":
        X[:, 1] = 3e5 + 1e4 * (X[:, 1] - 2000)
    expected = np.linalg.lstsq(X[:, :3], y)[0]
    post = svl.fit(svl.Linear(X), y, (svl.GaussianPrior(scale=1000.0), svl.SpikeSlabPrior(8)), method=method)
    assert_allclose((flat(post.estimate)[:3] - expected) / flat(post.sd)[:3], 0, atol=1)  # the prior shrinks them
    assert_allclose(flat(post.inclusion)[:3], 1, atol=1e-3)
    assert sorted(post.credible_sets()) == [[1], [2]]


def mean_of(y, sd, prior, method):
    return svl.fit(lambda m: m + jnp.zeros(len(y)), y, prior, likelihood=svl.GaussianNoise(sd), method=method)


@pytest.mark.slow
@pytest.mark.parametrize("method", [svl.EP(), svl.Auto()], ids=["EP", "Auto"])
@pytest.mark.parametrize(
    ("prior", "law", "centre", "sd"),
    [
        (lambda: dist.LogNormal(30, 1), stats.lognorm(1, scale=np.exp(30)), 2.1e13, 1e12),
        (lambda: dist.LogNormal(-30, 1), stats.lognorm(1, scale=np.exp(-30)), 2e-13, 1e-14),
        (lambda: dist.Normal(2e13, 1e13), stats.norm(2e13, 1e13), 2.1e13, 1e12),
        (lambda: dist.HalfCauchy(1e6), stats.halfcauchy(scale=1e6), 3, 0.1),
        (lambda: dist.Uniform(-1e6, 1e6), stats.uniform(-1e6, 2e6), 3, 0.1),
        (lambda: dist.Uniform(-1e6, 0), stats.uniform(-1e6, 1e6), -3, 0.1),
        (lambda: dist.Gamma(1e-3, 1e-3), stats.gamma(1e-3, scale=1e3), 3, 0.1),
        (lambda: dist.Gamma(1e6, 5e2), stats.gamma(1e6, scale=2e-3), 2001, 3),
        (lambda: svl.BoundedPrior(low=-1e6, high=1e6), stats.norm(0, 0.75e6), 3, 0.1),
    ],
    ids=["large", "small", "far normal", "near its bound", "wide", "negative", "vague", "tight", "bounded"],
)
def test_a_mean_equals_quadrature_at_any_size(prior, law, centre, sd, method):
    y = np.random.default_rng(0).normal(centre, sd, 10)
    axis = y.mean() + sd * np.linspace(-3, 3, 400)
    evidence, mean, spread = on_a_grid(lambda m: stats.norm.logpdf(y, m, sd).sum(axis=1) + law.logpdf(m[:, 0]), axis)
    post = mean_of(y, sd, prior(), method)
    assert_allclose((post.estimate - mean) / spread, 0, atol=0.06)
    assert_allclose(post.sd, spread, rtol=0.04)
    assert_allclose((np.array(post.interval(0.9)) - mean) / spread, [-1.645, 1.645], atol=0.15)
    assert_allclose(post.free_energy, evidence, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [dist.Cauchy, dist.HalfCauchy, lambda: svl.HorseshoePrior(scale=1.0)])
def test_ep_finds_data_far_out_in_a_heavy_tail(prior):
    y = np.random.default_rng(0).normal(3e5, 3e4, 10)
    post = mean_of(y, 3e4, prior(), svl.EP())
    assert_allclose([post.estimate, post.sd], [y.mean(), 3e4 / 10**0.5], rtol=0.01)


@pytest.mark.slow
def test_ep_finds_the_height_of_a_curve_far_out_in_a_heavy_tail():
    t, noise = np.linspace(0, 2, 10), svl.GaussianNoise(3e4)
    y = np.random.default_rng(0).normal(3e5 * np.exp(-0.7 * t), 3e4)
    prior = dist.HalfCauchy(), svl.PositivePrior()
    post = svl.fit(lambda p: p[0] * jnp.exp(-p[1] * t), y, prior, likelihood=noise, method=svl.EP())
    assert abs(post.estimate[0] - 3e5) < post.sd[0] < 3e4


@pytest.mark.slow
@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP(), svl.Auto()], ids=["Laplace", "EP", "Auto"])
@pytest.mark.parametrize(
    "prior", [lambda: dist.Uniform(-1e6, 3e6), lambda: svl.GaussianPrior(mean=1e6, scale=1e6)], ids=["range", "mean"]
)
def test_a_value_that_floats_cannot_place_from_its_origin_asks_for_float64(prior, method):
    with pytest.warns(svl.ConvergenceWarning, match="float64"):
        mean_of(np.random.default_rng(0).normal(3, 0.1, 10), 0.1, prior(), method)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("value", [0, 1])
def test_mass_that_rounds_to_a_bound_is_kept(value, x64):
    with jax.enable_x64(x64):
        post = svl.fit(dist.Bernoulli, np.full(20, value), dist.Beta(0.01, 0.01), method=svl.Auto())
    assert_allclose(post.free_energy, special.betaln(20.01, 0.01) - special.betaln(0.01, 0.01), atol=0.04)


@pytest.mark.slow
def test_so_is_mass_that_underflows():
    post = svl.fit(dist.Poisson, np.zeros(20), dist.Gamma(0.01, 0.01), method=svl.Auto())
    assert_allclose(post.free_energy, 0.01 * np.log(0.01 / 20.01), atol=0.04)
    counts, alpha = np.array([20, 0, 0]), np.full(3, 0.05)
    post = svl.fit(lambda p: dist.Multinomial(20, p), counts, dist.Dirichlet(alpha), method=svl.Auto())
    assert_allclose(post.free_energy, stats.dirichlet_multinomial.logpmf(counts, alpha, 20), atol=0.1)


@pytest.mark.slow
def test_the_evidence_of_large_counts_is_within_its_error():
    y = np.random.default_rng(0).binomial(100_000, 0.3, 50)
    expected = special.betaln(1 + y.sum(), 1 + 5e6 - y.sum())
    expected -= np.sum(special.betaln(y + 1, 1e5 - y + 1) + np.log(1e5 + 1))
    post = svl.fit(lambda p: dist.Binomial(100_000, p), y, dist.Uniform(), method=svl.Auto())
    assert abs(post.free_energy - expected) < 4 * post.diagnostics["free_energy_error"] < 0.1


def test_a_density_of_ones_own_that_loses_its_digits_asks_for_float64():
    y = np.random.default_rng(0).binomial(100_000, 0.3, 50)
    likelihood = svl.LogLikelihood(lambda p, y: jax.scipy.stats.binom.logpmf(y, 100_000, p))
    with pytest.warns(svl.ConvergenceWarning, match="float64"):
        svl.fit(lambda p: p, y, svl.BoundedPrior(), likelihood=likelihood)
    likelihood = svl.LogLikelihood(lambda p, y: jax.scipy.stats.binom.logpmf(y, 100, p))
    assert svl.fit(lambda p: p, y // 1000, svl.BoundedPrior(), likelihood=likelihood).converged


def level_slope_and_season():
    F = np.zeros((8, 8))
    F[0, :2] = F[1, 1] = 1
    F[2, 2:], F[3:, 2:7] = -1, np.eye(5)
    return F, np.r_[1.0, 0, 1, np.zeros(5)], np.r_[0.02, 0.005, 0.01, np.zeros(5)]


def smoothed_by_least_squares(F, H, state_sds, initial_sd, y, sd):
    """Every state is linear in the first one and in all the shocks. `state_sds` has a row for each step."""
    size = len(F)
    maps = [initial_sd * np.eye(size, size * len(y))]
    for t in range(1, len(y)):
        maps.append(F @ maps[-1] + state_sds[t - 1][:, None] * np.eye(size, size * len(y), size * t))
    maps = np.array(maps)
    Q, R = np.linalg.qr(np.vstack([H @ maps / sd, np.eye(size * len(y))]))
    roots = maps @ np.linalg.inv(R)
    return roots @ (y / sd @ Q[: len(y)]), np.linalg.norm(roots, axis=2)


@pytest.mark.parametrize(
    ("system", "initial_sd", "x64"),
    [("season", 10.0, False), ("season", 1000.0, True), ("without noise", 10.0, False)],
)
def test_smoothed_states_survive_a_vague_start(system, initial_sd, x64):
    F, H, state_sd = level_slope_and_season()
    if system == "without noise":  # one direction grows and one dies out
        F, H, state_sd = np.array([[0.8, 0.3], [0.3, 0.8]]), np.array([1.0, 0.0]), np.zeros(2)
    y = 0.05 * np.random.default_rng(0).standard_normal(70) + 0.3 * np.sin(np.arange(70) * 2 * np.pi / 7)
    mean, sd = smoothed_by_least_squares(F, H, np.tile(state_sd, (70, 1)), initial_sd, y, 0.05)
    model = svl.Dynamic(
        lambda _, x, u: H @ x,
        lambda _: jnp.zeros(len(F)),
        evolve=lambda _, x, u: F @ x,
        state_sd=lambda _: state_sd,
        initial_sd=lambda _: initial_sd,
    )
    with jax.enable_x64(x64):
        post = svl.fit(model, y, svl.GaussianPrior(), likelihood=svl.GaussianNoise(0.05))
        states = model.states(post, y)
    assert_allclose(states.sd, sd, rtol=1e-3)
    assert_allclose((np.asarray(states.mean) - mean) / sd, 0, atol=0.02)


def test_state_noise_may_depend_on_the_step():
    rng = np.random.default_rng(0)
    gaps = np.r_[rng.exponential(size=39), np.nan]
    walk = svl.Dynamic(lambda _, x, u: x, lambda _: 0.0, state_sd=lambda sd, u: sd * u**0.5, initial_sd=lambda _: 2.0)
    options = {"args": (gaps,), "likelihood": svl.GaussianNoise(0.1)}
    y = np.asarray(svl.simulate(walk, 0.5, KEY, **options).y)
    post = svl.fit(walk, y, svl.PositivePrior(median=0.5, log_scale=0.0), **options)
    times = np.r_[0, np.cumsum(gaps[:-1])]
    law = stats.multivariate_normal(cov=4 + 0.25 * np.minimum.outer(times, times) + 0.01 * np.eye(40))
    assert_allclose(post.free_energy, law.logpdf(y), atol=1e-3)
    expected = smoothed_by_least_squares(np.eye(1), np.ones(1), 0.5 * gaps[:, None] ** 0.5, 2.0, y, 0.1)
    assert_allclose(walk.states(post, y, gaps), np.squeeze(expected), atol=1e-4)

    many = jax.vmap(lambda key: svl.simulate(walk, 0.5, key, **options).states)(jax.random.split(KEY, 4000))
    assert_allclose(np.diff(many).std(axis=0), 0.5 * gaps[:-1] ** 0.5, rtol=0.05)
    gaps[5] = np.nan
    with pytest.raises(ValueError, match="every input that it reads must be known"):
        svl.fit(walk, y, svl.PositivePrior(median=0.5, log_scale=0.0), **options)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("g", "likelihood", "law"),
    [
        (lambda z: z + np.log(1e8), svl.Poisson(), stats.poisson(1e8)),
        (lambda z: z + np.log(1500), svl.Poisson(), stats.poisson(1500)),
        (lambda z: z + special.logit(1e-7), svl.Binomial(1e8), stats.binom(10**8, 1e-7)),
        (lambda z: z + special.logit(0.999), svl.Binomial(2000), stats.binom(2000, 0.999)),
        (lambda z: z + np.log(1e7), svl.NegativeBinomial(1e-7), stats.nbinom(1e7, 0.5)),
        (lambda z: dist.Poisson(z + 1e8), None, stats.poisson(1e8)),
        (lambda z: dist.Binomial(10**8, z + 0.3), None, stats.binom(10**8, 0.3)),
        (lambda z: dist.NegativeBinomial2(z + 1e7, 1e7).mask(True), None, stats.nbinom(1e7, 0.5)),
    ],
    ids=["rate", "lower rate", "rare", "nearly all", "dispersed", "Poisson", "Binomial", "NegativeBinomial2"],
)
def test_large_counts_are_drawn_from_their_distribution(g, likelihood, law, x64):
    with jax.enable_x64(x64):
        y = np.asarray(svl.simulate(g, np.zeros(40_000), KEY, likelihood=likelihood).y)
    edges = np.unique(law.ppf(np.linspace(0.001, 0.999, 15)))
    expected = np.diff(np.r_[0, law.cdf(edges), 1])
    seen = np.bincount(np.searchsorted(edges, y), minlength=len(expected))
    assert stats.chisquare(seen[expected > 0], len(y) * expected[expected > 0]).pvalue > 1e-3
    assert_allclose(y.var(), law.var(), rtol=0.03)


@pytest.mark.parametrize(
    ("g", "value", "likelihood", "message"),
    [
        (jnp.log, 1e10, svl.Poisson(), "too large for JAX's integers.*jax_enable_x64"),
        (dist.Poisson, 1e10, None, "too large for JAX's integers"),
        (jnp.abs, 200.0, svl.Poisson(), "infinite rate"),
        (dist.Poisson, -1.0, None, "outside its range"),
        (dist.Bernoulli, 1.5, None, "outside its range"),
        (dist.Geometric, -0.5, None, "outside its range"),
        (lambda p: dist.Binomial(5000, p), 1.5, None, "outside its range"),
        (lambda p: dist.Categorical(jnp.stack([p, p], axis=-1)), 0.8, None, "outside its range"),
        (lambda p: dist.ZeroInflatedPoisson(p, 2.0), 1.5, None, "outside its range"),
    ],
)
def test_a_count_that_cannot_be_drawn_is_an_error(g, value, likelihood, message):
    with pytest.raises(ValueError, match=message):
        svl.simulate(g, np.full(3, value), KEY, likelihood=likelihood)


def test_a_real_draw_that_overflows_warns():
    with pytest.warns(UserWarning, match="overflows"):
        svl.simulate(jnp.exp, np.full(3, 200.0), KEY, likelihood=UNIT_NOISE)


def agreement(fit, members):
    """The float32 fit, and how far it is from the float64 one: in estimates, in SDs, and in free energy."""
    single = fit()
    with jax.enable_x64(True):
        double = fit()
    (mean, sd), (exact_mean, exact_sd) = (map(flat, members(result)) for result in (single, double))
    free = exact_sd > 0
    errors = abs(mean - exact_mean)[free] / exact_sd[free], abs(sd[free] / exact_sd[free] - 1)
    return single, [*map(np.max, errors), abs(float(single.free_energy) - float(double.free_energy))]


@pytest.mark.slow
def test_a_reduced_sparse_fit_keeps_a_year_apart_from_its_intercept():
    (X, y), intercept = with_a_year(), svl.GaussianPrior(scale=1000.0)

    def reduced():
        full = svl.fit(svl.Linear(X), y, (intercept, svl.SparsePrior(8)), method=svl.EP())
        return svl.reduce(full, (intercept, svl.SparsePrior(8, scale=1.0 * (np.arange(8) < 2))))

    post, errors = agreement(reduced, lambda post: (post.estimate, post.sd))
    assert post.converged
    assert max(errors) < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:fit_group. ILL_CONDITIONED")
def test_a_group_fit_on_years_and_offsets_is_right_or_says_that_it_cannot_be():
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 0.5, (15, 1)) + rng.standard_normal((15, 30))

    def line(w, x):
        return w[0] + w[1] * x

    for first, years, offset, is_within_reach in [
        (1990, 31, 0, True),
        (0, 31, 2e4, True),
        (2015, 3, 0, True),
        (2015, 2, 0, True),
        (0, 31, 2e6, False),
    ]:
        x, prior = (
            first + rng.integers(0, years, noise.shape) * 1.0,
            svl.GaussianPrior(2, scale=np.array([1e3 + 5 * offset, 1])),
        )
        y = offset + 0.1 * (x - first) + noise
        group, errors = agreement(
            functools.partial(svl.fit_group, line, y, prior, args=(x,)), lambda group: (group.mean, group.mean_sd)
        )
        assert group.status == (svl.Status.CONVERGED if is_within_reach else svl.Status.ILL_CONDITIONED)
        assert max(errors) < 0.05 or not is_within_reach


def _with_a_learned_scale(y):
    return svl.fit(
        svl.Linear(np.vander(np.linspace(-1, 1, 12), 4)), y, svl.GaussianPrior(4, scale="learn"), method=svl.EP()
    )


def _with_an_angle_at_the_cut(y):
    return svl.fit(lambda phase: -jnp.cos(np.arange(12) + phase), y, dist.VonMises(0, 0.5))


def _with_unequal_steps(y):
    walk = svl.Dynamic(lambda _, x, u: x, lambda _: 0.0, state_sd=lambda sd, u: sd * u**0.5, initial_sd=lambda _: 2.0)
    return svl.fit(walk, y, svl.PositivePrior(), args=(1.0 + np.arange(12) % 3,), likelihood=svl.GaussianNoise(0.3))


@pytest.mark.slow
@pytest.mark.parametrize("fit", [_with_a_learned_scale, _with_an_angle_at_the_cut, _with_unequal_steps])
def test_every_way_of_calling_gives_the_eager_fit(fit, tmp_path):
    y = np.cos(np.arange(12)) + np.linspace(-1, 1, 12) + 0.2 * np.random.default_rng(0).standard_normal(12)

    def estimate(factor):
        return fit(y * jnp.r_[factor, np.ones(11)]).estimate.sum()

    with jax.enable_x64(True):
        factors = np.array([0.99, 1, 1.01])
        eager = np.array([estimate(factor) for factor in factors])
        assert_allclose(jax.jit(jax.vmap(estimate))(factors), eager, atol=1e-4)
        assert_allclose(jax.grad(estimate)(1.0), (eager[2] - eager[0]) / 0.02, rtol=0.02)
        (post := fit(y)).save(tmp_path / "fit.npz")
        assert_allclose(svl.load(tmp_path / "fit.npz").interval(), post.interval())


@pytest.mark.parametrize("tiny", [1e-12, 1e-21, 1e-30])
def test_a_weight_next_to_zero_does_not_spoil_a_learned_scale_in_float32(tiny):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 3)) * [1, 1, 1e-20]
    y, prior = X[:, 0] + 0.3 * rng.standard_normal(30), svl.SparsePrior(3, scale="learn", omega="learn")
    with jax.enable_x64(False):
        at_zero, beside = (svl.fit(svl.Linear(X), y, prior, init=np.array([1.0, 0.1, w])) for w in (0, tiny))
    assert_allclose(beside.free_energy, at_zero.free_energy, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("constant", "tolerance"), [(3, 1e-3), (2000, 0.01)])
def test_an_intercept_that_cancels_leaves_the_other_weights_as_they_were(constant, tolerance):
    """Its row of the Hessian of Cox's likelihood is nothing but rounding."""
    likelihood = svl.catalogue.cox(1).likelihood
    for rng in map(np.random.default_rng, range(3)):
        X = rng.standard_normal((100, 4))
        y = np.column_stack([rng.exponential(size=100) * np.exp(-X[:, 0]), rng.random(100) < 0.6])
        without, post = (
            svl.fit(svl.Linear(columns), y, svl.GaussianPrior(columns.shape[1]), likelihood=likelihood, method=svl.EP())
            for columns in (X, np.column_stack([X, np.ones(100), np.full(100, constant)]))
        )
        assert_allclose(post.sd, np.r_[without.sd, 1, 1], rtol=tolerance)
        assert_allclose(post.free_energy, without.free_energy, atol=10 * tolerance)
