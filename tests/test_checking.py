"""Ways to check a fit: importance sampling, other libraries' samplers, leave-one-out, and diagnostics."""

import arviz
import jax
import numpy as np
import pytest
from hard_models import skewed_problem
from helpers import lane, linear_gaussian, regression, seeded_dataset
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import sparsevl_jax as svl
from sparsevl_jax.numerics.pareto import tail_index

IMPORTANCE, KEY = svl.Importance(), jax.random.key(0)


@pytest.mark.parametrize("name", ["saturation", pytest.param("q-learning", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_skewed_posteriors_equal_quadrature(name):
    axis = np.linspace(-6, 6, 301)
    theta = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    for seed in range(3):
        problem, w = skewed_problem(name, seed), np.exp(theta)
        eta = np.asarray(jax.jit(jax.vmap(problem["g"], (0, *[None] * len(problem["args"]))))(w, *problem["args"]))
        law = stats.norm(eta, 0.15).logpdf if name == "saturation" else stats.bernoulli(special.expit(eta)).logpmf
        joint = law(problem["y"]).sum(axis=1) + stats.norm.logpdf(theta).sum(axis=1) + 2 * np.log(axis[1] - axis[0])
        weights, post = special.softmax(joint), svl.fit(**problem, method=IMPORTANCE)
        mean, sd = weights @ w, (weights @ (w - weights @ w) ** 2) ** 0.5
        assert_allclose(post.free_energy, special.logsumexp(joint), atol=0.03)
        assert_allclose((post.estimate - mean) / sd, 0, atol=0.05)
        assert_allclose(post.sd, sd, rtol=0.07)
        assert_allclose(weights @ (w < np.asarray(post.interval(0.8)[1])), 0.9, atol=0.03)
        predicted = post.predict(problem["g"], *problem["args"])
        assert_allclose(predicted, [weights @ eta, (weights @ (eta - weights @ eta) ** 2) ** 0.5], atol=0.02)


@pytest.mark.slow
def test_a_linear_model_with_learned_noise_equals_quadrature(tmp_path):
    X, y, _ = regression(12, 5, sd=1.0)
    precisions = np.exp(np.linspace(-5, 4, 181))

    def evidences(columns):
        fits = [linear_gaussian(X * columns, y, p**-0.5, np.zeros(5), np.eye(5))[2] for p in precisions]
        return fits + stats.gamma.logpdf(precisions, 2) + np.log(precisions * 0.05)

    noise = svl.GaussianNoise(precision_prior=(2, 1))
    svl.fit(svl.Linear(X), y, svl.GaussianPrior(5), likelihood=noise, method=IMPORTANCE).save(tmp_path / "fit")
    post, whole = svl.load(tmp_path / "fit"), special.logsumexp(evidences(1))
    assert_allclose(post.free_energy, whole, atol=0.03)
    assert_allclose(post.noise_precision, special.softmax(evidences(1)) @ precisions, rtol=0.02)
    assert_allclose(
        post.prob_zero, [special.expit(special.logsumexp(evidences(c)) - whole) for c in 1 - np.eye(5)], atol=0.03
    )
    assert_allclose(post.sample(KEY, 20_000).std(axis=0), post.sd, rtol=0.03)
    assert "Pareto k" in repr(post)
    assert len(svl.plots.fit(post, svl.Linear(X), y).lines) == len(svl.plots.coefficients(post).collections) == 2


@pytest.mark.slow
def test_importance_batches_and_has_gradients():
    X, ys = regression(10, 3)[0], np.random.default_rng(0).standard_normal((2, 10))

    ys += X @ [2.0, -1.0, 1.5]  # far from zero, where a derivative by the scale is hardest

    def evidence(y, scale):
        prior, noise = svl.GaussianPrior(3, scale=scale), svl.GaussianNoise(0.5)
        post = svl.fit(svl.Linear(X), y, prior, likelihood=noise, method=IMPORTANCE)
        return post.free_energy, post

    (by_y, by_scale), batch = jax.jit(jax.vmap(jax.grad(evidence, (0, 1), has_aux=True), (0, None)))(ys, 1.0)
    precision = np.linalg.inv(X @ X.T + 0.25 * np.eye(10))
    assert_allclose(by_y, -ys @ precision, atol=0.01)
    assert_allclose(by_scale, np.sum((ys @ precision @ X) ** 2, axis=1) - np.trace(X.T @ precision @ X), atol=0.03)
    assert_allclose(batch.interval()[0][1], lane(batch, 1).interval()[0])


@pytest.mark.slow
def test_importance_says_when_it_could_not_verify():
    def products(p):
        return p[0] * p[1]

    prior, noise = svl.GaussianPrior((2, 8), mean=1.0), svl.GaussianNoise(0.02)
    with pytest.warns(svl.ConvergenceWarning, match="could not verify"):
        post = svl.fit(products, np.ones(8), prior, likelihood=noise, method=IMPORTANCE)
    assert not post.converged
    assert post.diagnostics["pareto_k"] > 0.7


@pytest.mark.parametrize("k", [0.1, 0.5, 1.0])
def test_pareto_k_of_a_known_tail(k):
    weights = stats.genpareto(k).rvs(40_000, random_state=0)
    assert_allclose(jax.jit(tail_index)(np.log(weights)), k, atol=0.15)


@pytest.mark.slow
def test_numpyro_samples_the_log_density():
    X, y, _ = regression(15, 4, sd=0.5)
    prior = {"offset": svl.PositivePrior(), "w": svl.SparsePrior(4, scale="learn")}
    problem = {"g": lambda p: p["offset"] + X @ p["w"], "y": y + 1, "prior": prior}
    density, start, to_params = svl.log_density(**problem)
    sampler = MCMC(
        NUTS(potential_fn=lambda x: -density(x), target_accept_prob=0.95),
        num_warmup=500,
        num_samples=4000,
        progress_bar=False,
    )
    sampler.run(KEY, init_params=start)
    draws, post = to_params(sampler.get_samples()), svl.fit(**problem, method=svl.EP())
    for name in prior:
        assert_allclose((draws[name].mean(axis=0) - post.estimate[name]) / post.sd[name], 0, atol=0.25)
        assert_allclose(draws[name].std(axis=0), post.sd[name], rtol=0.35)


@pytest.mark.slow
def test_leave_one_out_equals_its_closed_form(tmp_path):
    X, y, _ = regression(40, 3)
    y[0], precision = np.nan, np.linalg.inv(X[1:] @ X[1:].T + 0.09 * np.eye(39))
    expected = stats.norm.logpdf(precision @ y[1:] / precision.diagonal(), scale=precision.diagonal() ** -0.5).sum()
    post = svl.fit(svl.Linear(X), y, svl.GaussianPrior(3), likelihood=svl.GaussianNoise(0.3))
    post.save(tmp_path / "fit")
    for tree in (post.to_arviz(KEY), svl.load(tmp_path / "fit").to_arviz(KEY, g=svl.Linear(X), y=y)):
        result = arviz.loo(tree)
        assert_allclose(result.elpd if hasattr(result, "elpd") else result.elpd_loo, expected, atol=0.2)


ADVICE = ("autocorrelated", "outliers", "have look-alikes")


def test_each_fault_gets_its_line():
    X, y, w = regression(200, 6)
    noise, twins = np.random.default_rng(1).standard_normal(205), X.copy()
    twins[:, 5] = X[:, 0] + 0.05 * noise[:200]
    faults = [(X, X @ w + np.convolve(noise, np.ones(6), "valid")), (X, y + 6 * (np.arange(200) % 50 == 0)), (twins, y)]
    for fault, (design, data) in zip(ADVICE, faults, strict=True):
        post = svl.fit(svl.Linear(design), data, svl.SparsePrior(6), method=svl.EP())
        assert [word for word in ADVICE if word in repr(post)] == [fault]
        residual, found = data - design @ np.asarray(post.estimate), post.diagnostics
        assert_allclose(found["r_squared"], 1 - np.mean(residual**2) / data.var())
        assert_allclose(found["residual_autocorrelation"], residual[1:] @ residual[:-1] / (residual @ residual))
        assert found["outliers"] == 4 * (fault == "outliers")


@pytest.mark.parametrize(
    ("n", "p", "method"),
    [(12, 3, svl.Laplace()), *(pytest.param(64, 128, m, marks=pytest.mark.slow) for m in (svl.EP(), svl.Laplace()))],
)
@pytest.mark.slow
def test_well_specified_fits_seldom_get_a_line(n, p, method):
    texts = []
    for seed in range(200):
        X, y, _ = seeded_dataset(seed, [0.1, 1, 10][seed % 3], 0.7, n, p)
        post = svl.fit(svl.Linear(X), y, svl.SparsePrior(p), method=method)
        texts.append(" ".join(svl.posterior.display.advice(post, np.asarray(post.support()), post._labels())))
    assert np.mean([bool(text) for text in texts]) <= 0.02, set(texts)
