"""What a fit claims of itself holds for every column and every source of error, or the fit says that it does not."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.sparse
from helpers import assert_same_fit, flat, regression
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy import special, stats

import sparsevl_jax as svl

KEY = jax.random.key(0)


def with_an_outlier():
    X, y, _ = regression(25, 2, sd=0.7)
    y[3] += 5
    return X, y


@pytest.mark.slow
@pytest.mark.parametrize("precision_prior", [None, (20.0, 10.0)])
def test_loo_allows_for_the_noise_that_an_outlier_has_widened(precision_prior):
    X, y = with_an_outlier()
    shape, rate = precision_prior or (1e-3, 0)
    likelihood = svl.GaussianNoise(precision_prior=precision_prior)
    post = svl.fit(svl.Linear(X), y, svl.GaussianPrior(2, scale=100.0), likelihood=likelihood, method=svl.Auto())
    refitted = []
    for row in range(25):  # under so wide a prior, each prediction is Student's t
        others = np.arange(25) != row
        w, (misfit,), *_ = np.linalg.lstsq(X[others], y[others])
        df, leverage = 22 + 2 * shape, X[row] @ np.linalg.solve(X[others].T @ X[others], X[row])
        refitted.append(stats.t.logpdf(y[row], df, X[row] @ w, ((misfit + 2 * rate) / df * (1 + leverage)) ** 0.5))
    tree = post.to_arviz(KEY)
    found = arviz.loo(tree, pointwise=True)
    each = np.asarray(found.elpd_i if hasattr(found, "elpd_i") else found.loo_i)
    assert_allclose(np.delete(each, 3).sum(), np.delete(refitted, 3).sum(), atol=0.15)
    assert abs(each[3] - refitted[3]) < 0.5 or found.pareto_k[3] > 0.7

    w = np.asarray(tree.posterior["params"]).reshape(-1, 2)
    misfits = np.sum((np.asarray(tree.posterior_predictive["y"]).reshape(-1, 25) - w @ X.T) ** 2, axis=1)
    ratios = misfits / 25 / ((np.sum((y - w @ X.T) ** 2, axis=1) + 2 * rate) / (25 + 2 * shape))
    assert stats.kstest(ratios, stats.f(25, 25 + 2 * shape).cdf).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["StudentT", "NegativeBinomial", "ar", "filter"])
def test_whatever_a_likelihood_learns_varies_among_the_draws(name):
    """The parameter is fixed, so the log likelihood falls short of its peak by half a χ² of what is learned."""
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(1, 0.2, 200) if name == "NegativeBinomial" else rng.standard_normal(200)
    options = {"StudentT": svl.StudentT(), "NegativeBinomial": svl.NegativeBinomial(), "ar": svl.GaussianNoise(ar=1)}
    g = svl.Linear(np.full((200, 1), np.log(4) * (name == "NegativeBinomial")))
    if name == "filter":
        g = svl.Dynamic(lambda w, x, u: x, lambda w: 0 * w[0], state_sd=lambda w: 0.01)
    post = svl.fit(g, y, svl.GaussianPrior(1, mean=1.0, scale=0.0), likelihood=options.get(name, svl.GaussianNoise()))
    totals = np.asarray(post.to_arviz(KEY).log_likelihood["y"]).sum(axis=-1)
    if name == "ar":  # each term is given all the others, so their sum is no likelihood
        assert 0.3 < totals.std() < 5
    else:
        assert_allclose(np.mean(totals.max() - totals), 0.5, atol=0.08)


def test_the_log_likelihood_has_the_names_and_shapes_of_y():
    X, y, _ = regression(12, 2)
    y = {"table": np.column_stack([y, -y]), "gaps": np.where(np.arange(12) == 4, np.nan, y), "choice": 1 * (y > 0)}

    def g(w):
        return {"table": jnp.outer(X @ w, jnp.array([1, -1])), "gaps": X @ w, "choice": dist.Bernoulli(logits=X @ w)}

    tree = svl.fit(g, y, svl.GaussianPrior(2), likelihood=svl.GaussianNoise()).to_arviz(KEY, 100)
    for name, shape in {"table": (12, 2), "gaps": (11,), "choice": (12,)}.items():
        assert tree.log_likelihood[name].shape == tree.posterior_predictive[name].shape == (4, 100, *shape)
        assert tree.log_likelihood[name].dims[2:] == tree.observed_data[name].dims
    logits = np.asarray(tree.posterior["params"]) @ X.T
    assert_allclose(tree.log_likelihood["choice"], stats.bernoulli.logpmf(y["choice"], special.expit(logits)))


@pytest.mark.slow
def test_a_working_set_does_not_miss_two_rare_equal_columns():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((40_000, 1000), density=0.003, rng=rng).ceil().tolil()
    X[:, 500:502] = np.arange(40_000)[:, None] % 2000 == 7
    X = X.tocsr()
    y = X @ rng.standard_normal(1000) + rng.standard_normal(40_000)
    cov = np.linalg.inv((X.T @ X).toarray() + np.eye(1000))
    with jax.enable_x64(False):
        post = svl.fit(svl.Linear(X), y, svl.GaussianPrior(1000), likelihood=svl.GaussianNoise(1.0), method=svl.EP())
    assert_allclose(post.sd, cov.diagonal() ** 0.5, rtol=0.01)
    assert_allclose(post.estimate, cov @ (y @ X), atol=0.01)
    evidence = stats.norm.logpdf(y).sum() + ((y @ X) @ cov @ (y @ X) + np.linalg.slogdet(cov)[1]) / 2
    assert_allclose(post.free_energy, evidence, atol=0.2)


@pytest.mark.slow
def test_nor_an_intercept_beside_the_levels_of_two_factors():
    rng = np.random.default_rng(0)
    levels = [pd.get_dummies(rng.integers(count, size=40_000), sparse=True).sparse.to_coo() for count in (600, 300)]
    X = scipy.sparse.hstack([np.ones((40_000, 1)), *levels], "csr", float)
    y = X @ np.r_[3, rng.normal(0, 0.3, 600), rng.normal(0, 0.5, 300)] + rng.standard_normal(40_000)
    prior = (svl.GaussianPrior(scale=10.0), *(svl.GaussianPrior(count, scale="learn") for count in (600, 300)))
    post = svl.fit(svl.Linear(X), y, prior, method=svl.EP())
    assert_allclose(scales := flat(post.hyperparameters["scale"]), [0.3, 0.5], rtol=0.12)
    precision = post.noise_precision * (X.T @ X).toarray() + np.diag(np.repeat([10, *scales], [1, 600, 300]) ** -2)
    assert_allclose(flat(post.sd), np.linalg.inv(precision).diagonal() ** 0.5, rtol=0.01)


def by_a_grid_filter(y, initial_sd, state_sd):
    x = np.arange(-6 * initial_sd - 10, 10, 0.02)
    density, total = stats.norm.pdf(x, 0, initial_sd) * 0.02, 0.0
    step = stats.norm.pdf(np.arange(-30, 31) * 0.02, 0, state_sd) * 0.02
    for count in y:
        density = density * stats.poisson.pmf(count, np.exp(x))
        total += np.log(density.sum())
        density = np.convolve(density / density.sum(), step, "same")
    return total


def test_a_filter_that_is_rough_says_so():
    def walk(initial_sd, y):
        model = svl.Dynamic(lambda _, x, u: x, lambda _: 0.0, state_sd=lambda _: 0.1, initial_sd=lambda sd: sd)
        return svl.fit(model, y, svl.GaussianPrior(mean=initial_sd, scale=0.0), likelihood=svl.Poisson())

    for first in ([0, 1, 1], [0, 0, 0, 0, 2], [3, 1, 1], [4, 6, 3, 5, 4] * 10):
        y = np.r_[first, np.zeros(50 - len(first))]
        for initial_sd in (1.0, 3.0, 10.0, 100.0):
            post = walk(initial_sd, y)
            error = abs(post.free_energy - by_a_grid_filter(y, initial_sd, 0.1))
            assert error < 1 or "the filter is rough" in repr(post)
            assert error > 0.3 or "the filter is rough" not in repr(post)


def test_unequal_noise_in_the_columns_of_y_is_named():
    rng = np.random.default_rng(0)
    X, noise = rng.standard_normal((60, 4)), rng.standard_normal((60, 3))
    unequal, equal, outlier = (
        repr(svl.fit(svl.Linear(X), X[:, :3] + y, svl.GaussianPrior((4, 3))))
        for y in (noise * [0.1, 0.1, 2], noise, noise + 9 * (np.arange(180).reshape(60, 3) == 7))
    )
    assert "unequal noise" in unequal and "dict of columns" in unequal and "outliers" not in unequal
    assert "unequal noise" not in equal + outlier and "outliers" in outlier


@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["Laplace", "EP"])
def test_a_prior_in_other_units_than_its_weight_is_named(method):
    X, y, _ = regression(100, 5)
    assert "the prior holds" not in repr(svl.fit(svl.Linear(X), y, svl.SparsePrior(5), method=method))
    assert "the prior holds params[0]" in repr(svl.fit(svl.Linear(X), 1e5 * y, svl.SparsePrior(5), method=method))


def test_a_gaussian_prior_learns_its_scale():
    X, y, _ = regression(30, 5)
    ours, theirs = svl.GaussianPrior(5, scale="learn"), svl.SparsePrior(5, scale="learn", rho=0, omega=1)
    assert_same_fit(post := svl.fit(svl.Linear(X), y, ours), svl.fit(svl.Linear(X), y, theirs))
    assert 0.7 < post.hyperparameters["scale"] < 2
    with pytest.raises(ValueError, match="add the mean"):
        svl.GaussianPrior(5, mean=1.0, scale="learn")


def test_negative_indices_of_a_bcoo_count_from_the_end():
    places = np.array([[0, 0], [-1, -1], [1, -2], [3, 1], [-3, 1], [-9, 0], [4, 0]])
    X, y = BCOO((np.arange(1.0, 8), places), shape=(4, 2)), np.arange(4.0)
    expected = svl.fit(svl.Linear(X.todense()), y, svl.GaussianPrior(2)).estimate
    assert_allclose(svl.fit(svl.Linear(X), y, svl.GaussianPrior(2)).estimate, expected)
    assert_allclose(jax.jit(lambda X: svl.Linear(X)(expected))(X), X.todense() @ expected)


@pytest.mark.parametrize("inputs", [{"trial": np.zeros(9)}, {"room": np.zeros(9, int)}], ids=["absent", "a blank"])
def test_a_stage_that_depends_on_a_choice_of_the_same_row_needs_its_own(inputs):
    task = svl.Dynamic(lambda w, x, u: {"first": w, "second": w * u["room"]}, lambda w: 0.0)

    def answer(_, u, y):
        return u | {"room": y["first"]}

    with pytest.raises(ValueError, match="give each stage of a trial a row"):
        svl.simulate(
            task,
            1.0,
            KEY,
            args=(inputs,),
            likelihood=svl.Bernoulli(),
            feedback=answer,
        )
