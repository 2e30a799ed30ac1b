"""`simulate` and `sample_prior` against the densities that they draw from, and what ArviZ gets."""

from dataclasses import replace

import arviz
import combinations
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from dynamic_models import LEARNER, LEARNER_PRIOR, SWITCHER, bandit, fixed, pay, task
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from scipy.special import expit, softmax

import sparsevl_jax as svl

KEY, COUNT = jax.random.key(0), 20_000


def constant(eta):
    return jnp.broadcast_to(eta, (COUNT, *jnp.shape(eta)))


@pytest.mark.parametrize(
    ("likelihood", "eta", "expected"),
    [
        (svl.GaussianNoise(2.0, weights=4.0), 1.0, stats.norm(1, 1)),
        (svl.StudentT(3, 2.0), 1.0, stats.t(3, 1, 2)),
        (svl.Bernoulli(), 1.0, stats.bernoulli(expit(1))),
        (svl.Bernoulli(logits=False), 0.2, stats.bernoulli(0.2)),
        (svl.Binomial(7), -0.5, stats.binom(7, expit(-0.5))),
        (svl.Poisson(), 3.0, stats.poisson(np.exp(3))),
        (svl.NegativeBinomial(0.5), np.log(4), stats.nbinom(2, 1 / 3)),
        (svl.Categorical(), np.array([0, 1, -1.0]), stats.rv_discrete(values=(range(3), softmax([0, 1, -1])))),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_likelihood_draws_from_its_own_density(likelihood, eta, expected):
    y = np.asarray(svl.simulate(constant, eta, KEY, likelihood=likelihood).y)
    assert (y.dtype.kind == "i") == hasattr(expected, "pmf")
    points = np.unique(y)[:: 1 if y.dtype.kind == "i" else 100]
    assert_allclose(np.mean(y[:, None] <= points, axis=0), expected.cdf(points), atol=1.7 / COUNT**0.5)
    density = expected.logpmf if hasattr(expected, "pmf") else expected.logpdf
    post = svl.fit(constant, y, fixed(eta), likelihood=likelihood, method=svl.Laplace("gauss-newton"))
    assert_allclose(post.free_energy, density(y).sum(), rtol=1e-9)


@pytest.mark.slow
def test_correlated_and_autoregressive_noise():
    matrix, keys = linalg.toeplitz([1, 0.5, -0.2]), jax.random.split(KEY, COUNT)
    likelihood = svl.GaussianNoise([1.0, 2, 3], correlation=matrix)
    y = jax.vmap(lambda key: svl.simulate(lambda w: w, np.zeros(3), key, likelihood=likelihood).y)(keys)
    assert_allclose(np.cov(y.T) / np.outer([1, 2, 3], [1, 2, 3]), matrix, atol=0.03)

    # Stationary from the first row on, with a coefficient that is uniform from -1 to 1.
    noise = svl.GaussianNoise(2.0, ar=1)
    y = jax.vmap(lambda key: svl.simulate(lambda w: w, np.zeros(5), key, likelihood=noise).y)(keys)
    assert_allclose(np.cov(y.T) / 4, linalg.toeplitz([1, 0, 1 / 3, 0, 1 / 5]), atol=0.035)


@pytest.mark.slow
def test_replicates_have_the_autoregression_that_was_fitted():
    rng, y = np.random.default_rng(0), np.zeros(1500)
    for t in range(2, len(y)):
        y[t] = 0.9 * y[t - 1] - 0.4 * y[t - 2] + rng.standard_normal()
    post = svl.fit(svl.Linear(np.ones((1500, 1))), y, svl.GaussianPrior(1), likelihood=svl.GaussianNoise(ar=2))
    z = post.to_arviz(KEY, 25).posterior_predictive["y"].to_numpy().reshape(100, -1)
    found = np.linalg.lstsq(np.column_stack([z[:, 1:-1].ravel(), z[:, :-2].ravel()]), z[:, 2:].ravel())[0]
    assert_allclose([*found, z.var()], [*post.hyperparameters["ar"], 1 / post.noise_precision], rtol=0.03)


@pytest.mark.slow
def test_distributions_and_pytrees_under_jit_and_vmap():
    def g(p, x):
        return {"count": dist.Poisson(jnp.exp(p["a"] * x)), "size": (dist.Gamma(2.0, p["b"]), p["a"] * x)}

    def one(key):
        likelihood = {"count": svl.GaussianNoise(), "size": (svl.GaussianNoise(), svl.StudentT(sd=1e-9))}
        return svl.simulate(g, {"a": 1, "b": 4}, key, args=(np.arange(2.0),), likelihood=likelihood).y

    keys = jax.random.split(KEY, COUNT)
    y = jax.jit(jax.vmap(one))(keys)
    assert_allclose([*y["count"].mean(axis=0), y["size"][0].mean(), y["size"][1][0, 1]], [1, np.e, 0.5, 1], rtol=0.03)
    assert_array_equal(one(keys[3])["count"], y["count"][3])


def test_a_repeated_simulation_compiles_once_and_sees_what_g_reads(compilations):
    gain = np.ones(3)

    def draw():
        return svl.simulate(lambda w: gain * w, 2.0, KEY, likelihood=svl.GaussianNoise(1e-9)).y

    draw()
    count, gain[:] = len(compilations), 5
    assert_allclose(draw(), 10)
    assert len(compilations) == count


@pytest.mark.slow
def test_the_closed_loop_is_the_model_that_is_fitted():
    truth, options = {"alpha": 0.3, "beta": 4.0}, {"likelihood": svl.Bernoulli()}
    y, (table,), states = svl.simulate(LEARNER, truth, KEY, args=(task(8000),), feedback=pay, **options)
    assert isinstance(table, pd.DataFrame) and table["task"].eq("bandit").all()
    assert_allclose(table["reward"].groupby(np.asarray(y) == table["better"]).mean(), [0.2, 0.8], atol=0.03)
    post = svl.fit(LEARNER, y, jax.tree.map(fixed, truth), args=(table,), **options)
    assert_allclose(LEARNER.states(post, y, table).mean, states, atol=1e-12)
    post = svl.fit(LEARNER, y, LEARNER_PRIOR, args=(table,), **options)
    assert all(abs(post.estimate[name] - truth[name]) < 3 * post.sd[name] for name in truth)


@pytest.mark.slow
def test_state_noise_and_each_steps_own_settings():
    model = svl.Dynamic(
        observe=lambda p, x, u: x,
        initial=lambda p: 5.0,
        evolve=lambda p, x, u: p * x,
        reset=lambda u: u,
        state_sd=lambda p: 1.0,
        initial_sd=lambda p: 2.0,
    )
    options = {"args": (np.array([0, 0, 1, 0]),), "likelihood": svl.GaussianNoise([1.0, 2, 3, 4])}
    found = jax.vmap(lambda key: svl.simulate(model, 0.5, key, **options))(jax.random.split(KEY, COUNT))
    assert_allclose(found.states.mean(axis=0), [5, 2.5, 5, 2.5], atol=0.05)
    assert_allclose(np.cov(found.states.T), np.kron(np.eye(2), [[4, 2], [2, 2]]), atol=0.12)
    assert_allclose((found.y - found.states).std(axis=0), [1, 2, 3, 4], rtol=0.02)
    with pytest.raises(ValueError, match="state_sd must return SDs of at least 0"):
        svl.simulate(replace(model, state_sd=lambda p: -1.0), 0.5, KEY, **options)
    with pytest.raises(ValueError, match="number of steps"):
        svl.simulate(model, 0.5, KEY)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (None, r"GaussianNoise\(sd=\.\.\.\)"),
        (svl.StudentT(), r"StudentT\(sd=\.\.\.\)"),
        (svl.NegativeBinomial(), r"NegativeBinomial\(dispersion=\.\.\.\)"),
        (svl.Custom(lambda eta, y: -((y - eta) ** 2)), "returns a NumPyro distribution"),
        (svl.LogLikelihood(lambda eta, y: -((y - eta) ** 2)), "returns a NumPyro distribution"),
        (svl.Bernoulli(logits=False), "no count or choice can be drawn"),
    ],
)
def test_an_error_says_what_to_give(likelihood, message):
    with pytest.raises(ValueError, match=message):
        svl.simulate(lambda w: w, np.full(3, 2.0), KEY, likelihood=likelihood)


@pytest.mark.slow
def test_priors_draw_from_their_own_densities():
    rng = np.random.default_rng(0)
    normal, other = rng.standard_normal((2, 10 * COUNT))
    cases = {
        "gaussian": (svl.GaussianPrior(mean=1.0, scale=2.0), 1 + 2 * normal),
        "positive": (svl.PositivePrior(median=2.0, log_scale=0.5), 2 * np.exp(0.5 * normal)),
        "sparse": (svl.SparsePrior(scale=2.0), 2 * svl.sparsify(normal)),
        "omega": (svl.SparsePrior(omega="learn"), svl.sparsify(normal, 1.0, 1 + np.exp(other))),
        "nonnegative": (svl.SparsePrior(nonnegative=True), abs(svl.sparsify(normal))),
        "spike": (svl.SpikeSlabPrior(scale=2.0, share=0.3), 2 * normal * (rng.random(len(normal)) < 0.3)),
        "horseshoe": (svl.HorseshoePrior(scale=0.1), 0.1 * normal * abs(rng.standard_cauchy(len(normal)))),
        "net": (svl.ElasticNetPrior(l1_ratio=1.0), normal * abs(normal)),
        "mapped": (svl.MappedPrior((), jnp.sinh), np.sinh(normal)),
        "distribution": (dist.Gamma(2.0, 3.0), rng.gamma(2, 1 / 3, len(normal))),
    }
    draws = svl.sample_prior({name: prior for name, (prior, _) in cases.items()}, KEY, COUNT)
    for name, (_, expected) in cases.items():
        assert stats.ks_2samp(draws[name], np.asarray(expected)).pvalue > 0.001, name
    assert abs(np.corrcoef(draws["gaussian"], draws["mapped"])[0, 1]) < 0.03


@pytest.mark.slow
def test_joint_and_grouped_priors():
    cov = np.array([[1, 0.6], [0.6, 2]])
    prior = svl.GaussianPrior(2, cov=cov), svl.SpikeSlabPrior(12, scale=1.0, groups=np.arange(12) // 2)
    joint, grouped = map(np.asarray, svl.sample_prior(prior, KEY, COUNT))
    assert_allclose(np.cov(joint.T), cov, atol=0.05)
    assert_array_equal(grouped[:, ::2] == 0, grouped[:, 1::2] == 0)
    counts = np.bincount((grouped[:, ::2] != 0).sum(axis=1)) / COUNT
    assert_allclose(counts, stats.betabinom(6, 1, 2).pmf(range(7)), atol=0.012)


@pytest.mark.parametrize("name", combinations.PRIORS)
def test_every_prior_is_drawn_in_float32_or_refused(name):
    prior = combinations.PRIORS[name]((4,), 1.0)
    with jax.enable_x64(False):
        if name in ("Sparse, learned", "Horseshoe"):
            with pytest.raises(ValueError, match="give a number as its scale"):
                svl.sample_prior(prior, KEY, 3)
        else:
            found = jax.eval_shape(lambda key: svl.sample_prior(prior, key, 3), KEY)
            assert (found.shape, found.dtype) == ((3, 4), np.float32)


def test_an_improper_prior_is_refused_by_name():
    with pytest.raises(ValueError, match="level is improper"):
        svl.sample_prior({"level": dist.ImproperUniform(dist.constraints.real, (), ())}, KEY, 3)


@pytest.mark.slow
def test_a_population_draws_new_subjects(tmp_path):
    rng, X = np.random.default_rng(0), np.random.default_rng(1).standard_normal((60, 30, 3))
    y = X[..., 0] * rng.lognormal(0.5, 0.3, (60, 1)) + X[..., 1] * rng.normal(1, 0.2, (60, 1))
    prior = {"gain": svl.PositivePrior(), "w": svl.SpikeSlabPrior(2)}
    y, noise = y + 0.2 * rng.standard_normal(y.shape), svl.GaussianNoise(0.2)
    group = svl.fit_group(lambda p, X: p["gain"] * X[:, 0] + X[:, 1:] @ p["w"], y, prior, args=(X,), likelihood=noise)
    group.save(tmp_path / "group")
    new = svl.load(tmp_path / "group").sample(KEY, COUNT)
    logs, w = np.log(new["gain"]), np.asarray(new["w"])
    assert_allclose([logs.mean(), logs.std(), w[:, 0].mean(), w[:, 0].std()], [0.5, 0.3, 1, 0.2], atol=0.06)
    assert_allclose(logs.std(), np.hypot(group.between_sd["gain"], group.mean_sd["gain"]), rtol=0.02)
    assert_allclose(np.mean(w != 0, axis=0), group.inclusion["w"], atol=0.01)


@pytest.mark.parametrize("way", ["Linear", "Normal", "another distribution"])
@pytest.mark.slow
def test_arviz_gets_replicates_of_the_observed_values(way):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 2))
    y = np.where(np.arange(40) % 10 == 3, np.nan, X @ [1.0, -2] + 0.5 * rng.standard_normal(40))
    g = {
        "Linear": svl.Linear(X),
        "Normal": lambda w: dist.Normal(X @ w, 0.5),
        "another distribution": lambda w: dist.Logistic(X @ w, 0.3),
    }[way]
    post = svl.fit(g, y, svl.GaussianPrior(2))
    data, (mean, sd), seen = post.to_arviz(KEY), post.predict(g, noise=True), ~np.isnan(y)
    replicates = data.posterior_predictive["y"].to_numpy().reshape(4000, -1)
    assert_array_equal(data.observed_data["y"], y[seen])
    assert_allclose((replicates.mean(axis=0) - mean[seen]) / sd[seen], 0, atol=0.07)
    assert_allclose(replicates.std(axis=0), sd[seen], rtol=0.06)
    if arviz.__version__.startswith("0."):
        assert stats.kstest(arviz.loo_pit(data, y="y"), "uniform").pvalue > 0.01


def test_replicates_are_left_out_if_g_has_changed():
    x = np.linspace(0, 1, 20)
    post = svl.fit(lambda w: w * x, 2 * x + np.cos(np.arange(20)), svl.GaussianPrior())
    x *= 2
    with pytest.warns(UserWarning, match="g has changed"):
        assert "posterior_predictive" not in post.to_arviz(KEY, 10)


@pytest.mark.slow
def test_a_predictive_check_catches_the_wrong_learner():
    """The statistic is how often a choice is repeated after a loss that follows a win."""
    table, p_values = bandit(0, 600, alpha=0.2, missed=0)[0], []
    choices, rewards = table.choice.to_numpy(), table.reward.to_numpy()
    is_case = (rewards[:-2] == 1) & (rewards[1:-1] == 0) & (choices[:-2] == choices[1:-1])
    for model, prior in ((LEARNER, LEARNER_PRIOR), (SWITCHER, LEARNER_PRIOR["beta"])):
        post = svl.fit(model, choices, prior, args=(table,), likelihood=svl.Bernoulli())
        y = post.to_arviz(KEY, 100).posterior_predictive["y"].to_numpy()
        stays = np.mean(y[..., 2:] == choices[1:-1], axis=-1, where=is_case)
        p_values.append(np.mean(stays >= np.mean(choices[2:] == choices[1:-1], where=is_case)))
    assert p_values[1] < 0.005 < 0.01 < p_values[0] < 0.99

    # In closed loop it follows the better arm, whatever the real choices were.
    table = table.assign(better=1)
    post = svl.fit(LEARNER, choices, LEARNER_PRIOR, args=(table,), likelihood=svl.Bernoulli())
    assert choices.mean() < 0.6 and post.to_arviz(KEY, 10, feedback=pay).posterior_predictive["y"].mean() > 0.75
