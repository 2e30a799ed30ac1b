"""`SMC`, and `Auto`, which chooses a method whose answer it can verify."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import ranks
from helpers import linear_gaussian, on_a_grid, reference, regression, seeded_dataset
from numpy.testing import assert_allclose
from scipy import special, stats

import sparsevl_jax as svl

SMC, AUTO, KEY = svl.SMC(), svl.Auto(), jax.random.key(0)


@pytest.mark.slow
def test_a_linear_model_with_learned_noise_equals_quadrature(tmp_path, capfd):
    X, y, _ = regression(12, 5, sd=1.0)
    precisions = np.exp(np.linspace(-5, 4, 181))
    means, _, evidences = zip(
        *(linear_gaussian(X, y, p**-0.5, np.zeros(5), np.eye(5)) for p in precisions), strict=True
    )
    joint = evidences + stats.gamma.logpdf(precisions, 2) + np.log(precisions * 0.05)
    noise = svl.GaussianNoise(precision_prior=(2, 1))
    fit = partial(svl.fit, svl.Linear(X), y, svl.GaussianPrior(5), likelihood=noise, method=SMC, progress=True)
    fit().save(tmp_path / "fit")
    post, weights = svl.load(tmp_path / "fit"), special.softmax(joint)
    assert_allclose(fit().estimate, post.estimate)
    assert abs(post.free_energy - special.logsumexp(joint)) < 4 * post.diagnostics["free_energy_error"] < 0.3
    assert_allclose((post.estimate - weights @ means) / post.sd, 0, atol=0.06)
    assert_allclose(post.noise_precision, weights @ precisions, rtol=0.03)
    assert "SMC" in repr(post)
    assert "fit" in capfd.readouterr().err


def two_modes(p):
    """Far apart, and the lighter one nearer to the start."""
    return jnp.logaddexp(
        np.log(0.7) + dist.Normal(2.0, 0.08).log_prob(p).sum(), np.log(0.3) + dist.Normal(-1.0, 0.08).log_prob(p).sum()
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [SMC, AUTO], ids=["SMC", "Auto"])
def test_two_modes_get_their_weights(method):
    likelihood = svl.LogLikelihood(lambda p, _: two_modes(p) - dist.Normal(0, 2.0).log_prob(p).sum())
    post = svl.fit(lambda p: p, np.zeros(1), svl.GaussianPrior(2, scale=2.0), likelihood=likelihood, method=method)
    assert post.converged
    assert_allclose(np.mean(post.sample(KEY, 10_000)[:, 0] > 0), 0.7, atol=0.05)
    assert_allclose(post.free_energy, 0, atol=0.2)


@pytest.mark.slow
def test_a_funnel():
    """Neal's, in which x ~ N(0, exp(v)) is stated as the likelihood."""
    prior = {"v": svl.GaussianPrior(scale=1.5), "x": dist.ImproperUniform(dist.constraints.real, (), (5,))}
    likelihood = svl.LogLikelihood(lambda p, _: dist.Normal(0, jnp.exp(p["v"] / 2)).log_prob(p["x"]))
    post = svl.fit(lambda p: p, np.zeros(1), prior, likelihood=likelihood, method=SMC)
    v = post.sample(KEY, 20_000)["v"]
    assert post.converged
    assert_allclose([v.mean(), v.std(), np.quantile(v, 0.05)], [0, 1.5, -1.645 * 1.5], atol=0.2)


@pytest.mark.slow
def test_particles_that_still_spread_along_a_curved_ridge_are_not_verified():
    """The first coordinate is standard normal. After one attempt all groups can agree on too small an SD."""

    def ridge(p, scale):
        density = dist.Normal().log_prob(p[0]) + dist.Normal(p[0] ** 2, 0.1).log_prob(p[1:]).sum()
        return density - dist.Normal(0, scale[0]).log_prob(p).sum()

    likelihood = svl.LogLikelihood(ridge)
    for scale in np.linspace(1.5, 2.5, 4):
        with warnings.catch_warnings(action="ignore", category=svl.ConvergenceWarning):
            post = svl.fit(jnp.asarray, [scale], svl.GaussianPrior(3, scale=scale), likelihood=likelihood, method=SMC)
        assert not post.converged or abs(post.sd[0] - 1) < 0.2


@pytest.mark.slow
def test_the_global_scale_of_a_horseshoe_written_as_a_product_equals_quadrature():
    """With orthogonal columns each estimate y is N(0, (tau · local)² + sd²), so tau's posterior is two integrals."""
    y, sd, logs = np.r_[2, -1, 0.5, 0.1 * np.random.default_rng(0).standard_normal(7)], 0.1, np.linspace(-10, 8, 400)
    sizes, prior_weights = np.exp(logs), stats.halfcauchy.pdf(np.exp(logs)) * np.exp(logs)
    densities = stats.norm.pdf(y[:, None, None], 0, np.hypot(np.outer(sizes, sizes), sd)) @ prior_weights
    weights = special.softmax(np.log(densities).sum(axis=0) + np.log(prior_weights))
    mean, spread = weights @ logs, (weights @ logs**2 - (weights @ logs) ** 2) ** 0.5

    prior = {"tau": dist.HalfCauchy(), "local": dist.HalfCauchy().expand([10]), "z": dist.Normal().expand([10])}
    post = svl.fit(lambda p: p["tau"] * p["local"] * p["z"], y, prior, likelihood=svl.GaussianNoise(sd), method=SMC)
    draws = np.log(post.sample(KEY, 20_000)["tau"])
    assert post.converged
    assert_allclose(draws.mean(), mean, atol=0.1 * spread)
    assert_allclose(draws.std(), spread, rtol=0.1)


@pytest.mark.slow
def test_a_year_inside_a_nonlinear_function_is_kept_apart_from_its_intercept():
    """With the year centred, and the prior moved to match, it is the same posterior and has no ridge."""
    rng = np.random.default_rng(0)
    year = rng.integers(1990, 2021, 100) * 1.0
    y = np.tanh(0.04 * (year - 2000)) + 0.2 * rng.standard_normal(100)
    prior = {"a": svl.GaussianPrior(scale=1e4), "b": svl.SparsePrior(scale=0.1)}

    def fit(origin):
        return svl.fit(lambda p: jnp.tanh(p["a"] + p["b"] * (year - origin)), y, prior, method=SMC)

    post, centred = fit(0), fit(2005)
    assert post.converged
    assert_allclose(post.estimate["b"], centred.estimate["b"], atol=0.1 * centred.sd["b"])
    assert_allclose(post.sd["b"], centred.sd["b"], rtol=0.1)


@pytest.mark.slow
def test_groups_that_disagree_are_not_verified():
    with pytest.warns(svl.ConvergenceWarning, match="UNVERIFIED"):
        svl.fit(
            lambda p: p**2,
            np.ones(12),
            svl.GaussianPrior(12, mean=0.1),
            likelihood=svl.GaussianNoise(0.01),
            method=svl.SMC(100),
        )


@pytest.mark.slow
def test_the_papers_problem_equals_its_exact_posterior():
    for case in reference("exact_posteriors.json")[:2]:
        X, y, _ = seeded_dataset(case["seed"], case["precision"], case["sparsity"])
        noise = svl.GaussianNoise(case["precision"] ** -0.5)
        post = svl.fit(svl.Linear(X), y, svl.SparsePrior(128), likelihood=noise, method=AUTO)
        assert "SMC" in repr(post)
        assert_allclose(post.free_energy, case["log_evidence"], atol=0.25)
        assert np.mean(((post.estimate - np.array(case["mean"])) / np.array(case["sd"])) ** 2) ** 0.5 < 0.05


@pytest.mark.slow
def test_a_learned_scale_and_omega_equal_quadrature():
    problem = svl.Linear(np.ones((3, 1))), np.array([0.9, 1.6, 0.4]), svl.SparsePrior(1, scale="learn", omega="learn")
    density, _, to_params = svl.log_density(*problem, likelihood=svl.GaussianNoise(0.7))
    axis = np.linspace(-7, 7, 141)
    grid = np.stack(np.meshgrid(axis / 1.5, axis, axis), axis=-1).reshape(-1, 3)
    joint = np.asarray(jax.jit(jax.vmap(density))(grid)) + np.log(0.1**3 / 1.5)
    post = svl.fit(*problem, likelihood=svl.GaussianNoise(0.7), method=SMC)
    w = np.asarray(to_params(grid))[np.isfinite(joint), 0]
    assert_allclose(post.free_energy, special.logsumexp(joint), atol=0.15)
    assert_allclose((post.estimate - special.softmax(joint[np.isfinite(joint)]) @ w) / post.sd, 0, atol=0.07)


@pytest.mark.slow
def test_a_g_without_reverse_derivatives():
    def g(w):
        return jax.lax.while_loop(
            lambda state: state[0] < 3, lambda state: (state[0] + 1, state[1] + jnp.tanh(w)), (0, 0 * w)
        )[1]

    evidence, mean, sd = on_a_grid(
        lambda w: stats.norm.logpdf(w[:, 0]) + stats.norm.logpdf(2, 3 * np.tanh(w[:, 0])), np.linspace(-7, 7, 999)
    )
    post = svl.fit(g, np.array([2.0]), svl.GaussianPrior(1), likelihood=svl.GaussianNoise(1.0), method=SMC)
    assert_allclose([post.free_energy, *post.estimate, *post.sd], [evidence, *mean, *sd], atol=0.07)


@pytest.mark.slow
def test_auto_gives_an_easy_model_to_importance():
    X, y, _ = regression(30, 3)
    auto, importance = (svl.fit(svl.Linear(X), y, svl.GaussianPrior(3), method=m) for m in (AUTO, svl.Importance()))
    assert_allclose(auto.estimate, importance.estimate)
    assert "Importance" in repr(auto)
    assert "Pareto k" in repr(auto)


def test_an_approximation_says_so_unless_it_is_exact():
    X, y, _ = regression(30, 3)
    for method in (svl.Laplace(), svl.EP()):
        for sd in (None, 0.3):
            post = svl.fit(svl.Linear(X), y, svl.GaussianPrior(3), likelihood=svl.GaussianNoise(sd), method=method)
            assert ("Auto()" in repr(post)) == (sd is None)


@pytest.mark.slow
def test_the_ranks_of_a_sparse_nonlinear_model_are_uniform():
    p_values, converged = ranks.calibration("sparse nonlinear", AUTO, 48)
    assert p_values.min() > 0.002
    assert converged > 0.95
