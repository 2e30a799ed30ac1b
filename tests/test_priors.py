"""Groups, non-negative weights and bounds."""

import itertools

import hard_models
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import linear_gaussian, on_a_grid, product, regression
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logit, logsumexp, softmax
from sklearn.linear_model import Lasso

import sparsevl_jax as svl


@pytest.mark.parametrize("n", [60, 15])
def test_laplace_meets_the_group_lassos_optimality_conditions(n):
    X, y, _ = regression(n, 24, sd=0.5)
    labels, scale = np.repeat([7, 2, 3, 9, 4, 0, 1], [2, 3, 4, 1, 5, 6, 3]), 0.02
    prior = svl.SparsePrior(24, scale=scale, rho=0.0, groups=labels)
    w = np.asarray(svl.fit(svl.Linear(X), y, prior, likelihood=svl.GaussianNoise(0.5)).estimate)
    pull = X.T @ (y - X @ w) / 0.5**2 * 2 * scale
    lengths = {label: np.linalg.norm(w[labels == label]) for label in labels}
    assert 0 < sum(length < 1e-8 for length in lengths.values()) < 7
    for label, length in lengths.items():
        if length < 1e-8:
            assert np.linalg.norm(pull[labels == label]) <= 1 + 1e-3
        else:
            assert_allclose(pull[labels == label], w[labels == label] / length, atol=1e-3)


@pytest.mark.slow
def test_ep_gives_the_inclusion_and_evidence_of_groups_as_enumeration_does():
    X, y, _ = regression(40, 12, sd=3.0)
    labels = np.repeat(np.arange(4), [2, 3, 3, 4])
    supports = np.array(list(itertools.product([0, 1], repeat=4)))
    fits = [linear_gaussian(X, y, 3.0, np.zeros(12), np.diag(on[labels] * 1.0)) for on in supports]
    scores = np.array([fit[2] for fit in fits]) + stats.bernoulli(0.3).logpmf(supports).sum(axis=1)
    prior = svl.SpikeSlabPrior(12, scale=1.0, share=0.3, groups=labels)
    post = svl.fit(svl.Linear(X), y, prior, likelihood=svl.GaussianNoise(3.0), method=svl.EP())
    assert_allclose(post.inclusion, (softmax(scores) @ supports)[labels], atol=0.03)
    assert_allclose(post.estimate, softmax(scores) @ np.array([fit[0] for fit in fits]), atol=0.03)
    assert_allclose(post.free_energy, logsumexp(scores), atol=0.05)
    assert (post.summary().groupby("group")[["p_value", "inclusion", "selected"]].nunique() == 1).all(axis=None)
    assert set(np.count_nonzero(post.sample(jax.random.key(0), 400)[:, 5:8], axis=1)) == {0, 3}


PAIRS = np.repeat(np.arange(3), 2)


def fit_pairs(g, X, y, *others, init=None):
    prior = svl.SpikeSlabPrior(6, scale=1.0, share=0.3, groups=PAIRS)
    prior = (*others, prior) if others else prior
    args = () if isinstance(g, svl.Linear) else (X,)
    return svl.fit(g, y, prior, args=args, likelihood=svl.GaussianNoise(0.5), method=svl.EP(), init=init)


def with_gain(params, X):
    return params[0] * X @ params[1]


@pytest.mark.parametrize("truth", [[2, -1, 0, 0, 0, 0], [2, -1, 1, 1, 0, 0]])
def test_a_gain_does_not_make_a_needed_group_seem_dispensable(truth):
    rng = np.random.default_rng(1)
    X, gains = rng.standard_normal((40, 6)), np.linspace(-8, 10, 91)
    y, supports = X @ truth + 0.5 * rng.standard_normal(40), np.array(list(itertools.product([0, 1], repeat=3)))
    given = [[linear_gaussian(a * X, y, 0.5, np.zeros(6), np.diag(on[PAIRS]))[2] for a in gains] for on in supports]
    scores = logsumexp(given + stats.norm.logpdf(gains, 1, 2), axis=1) + stats.bernoulli(0.3).logpmf(supports).sum(1)
    post = fit_pairs(with_gain, X, y, svl.GaussianPrior(mean=1.0, scale=2.0))
    assert_allclose(post.inclusion[1], (softmax(scores) @ supports)[PAIRS], atol=0.02)
    assert post.support(0.001)[1].tolist() == [w != 0 for w in truth]


def test_groups_get_the_same_from_a_plain_function_as_from_linear():
    X, y, _ = regression(40, 6, sd=0.5)
    plain, linear = (fit_pairs(g, X / 8, y / 8).summary() for g in (product, svl.Linear(X / 8)))
    for column in ("estimate", "inclusion", "p_value"):
        assert_allclose(plain[column], linear[column], atol=1e-4)


@pytest.mark.slow
def test_g_may_be_undefined_where_a_group_is_zero():
    def with_log_length(params, X):
        return with_gain(params, X) + 0.1 * jnp.log(params[1][:2] @ params[1][:2])

    def evidence(y):
        post = fit_pairs(with_log_length, X, y, svl.GaussianPrior(mean=1.0, scale=2.0), init=(1.0, np.ones(6)))
        return post.free_energy, post

    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 6))
    y = X[:, :2] @ [2, -1] + 0.5 * rng.standard_normal(40)
    gradient, post = jax.jit(jax.grad(evidence, has_aux=True))(y)
    assert post.converged
    assert np.isfinite(gradient).all()


def test_a_factor_alone_gets_the_f_tests_p_value():
    rng, level = np.random.default_rng(0), np.arange(200) % 20
    X = np.column_stack([np.ones(200), np.eye(20)[level][:, 1:]])
    prior = svl.GaussianPrior(scale=100.0), svl.SpikeSlabPrior(19, groups=0)
    for effect in (0.0, 0.3, 0.4):
        y = effect * rng.standard_normal(20)[level] + rng.standard_normal(200)
        found = svl.fit(svl.Linear(X), y, prior, method=svl.EP()).summary()["p_value"].iloc[1:]
        expected = stats.f_oneway(*(y[level == k] for k in range(20))).pvalue
        assert_allclose(stats.norm.isf(found), stats.norm.isf(expected), atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 104])
def test_groups_over_a_networks_inputs_find_friedmans_five(seed):
    x, y = hard_models.friedman(300, seed)
    prior = hard_models.network_prior() | {"first": svl.SpikeSlabPrior((20, 8), groups=np.arange(20)[:, None])}
    post = svl.fit(hard_models.network, y, prior, args=(x,), method=svl.EP())
    assert_allclose(post.inclusion["first"][:, 0], np.arange(20) < 5, atol=0.01)
    assert post.support(1e-6)["first"][:, 0].tolist() == [k < 5 for k in range(20)]


@pytest.mark.parametrize("n", [60, 15])
def test_laplace_is_the_non_negative_lasso(n):
    X, y, _ = regression(n, 24)
    prior = svl.SparsePrior(24, scale=0.1, rho=0.0, nonnegative=True)
    post = svl.fit(svl.Linear(X), y, prior, likelihood=svl.GaussianNoise(0.5))
    peer = Lasso(0.5**2 / (2 * n * 0.1), positive=True, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(X, y)
    assert_allclose(post.estimate, peer.coef_, atol=1e-6)
    assert np.min(post.interval()[0]) >= 0


@pytest.mark.parametrize(("method", "nats"), [(svl.EP(), 0.02), (svl.Importance(), 0.05)])
@pytest.mark.parametrize("form", [{"nonnegative": True}, {"groups": 0}], ids=list)
def test_evidence_and_means_agree_with_quadrature(form, method, nats):
    X, y, _ = regression(12, 2, sd=1.5)

    def params(theta):
        length = np.linalg.norm(theta, axis=1, keepdims=True)
        return theta * np.tanh(length / 2) * length if "groups" in form else np.abs(np.tanh(theta / 2)) * theta**2

    def log_joint(theta):
        return stats.norm.logpdf(theta).sum(axis=1) + stats.norm.logpdf(y, params(theta) @ X.T, 1.5).sum(axis=1)

    axis = np.linspace(-4, 4, 200)
    points = np.array(list(itertools.product(axis, axis)))
    post = svl.fit(svl.Linear(X), y, svl.SparsePrior(2, **form), likelihood=svl.GaussianNoise(1.5), method=method)
    assert_allclose(post.free_energy, on_a_grid(log_joint, axis, axis)[0], atol=nats)
    assert_allclose(post.estimate, softmax(log_joint(points)) @ params(points), atol=0.03)


def test_ep_unmixes_overlapping_spectra_better_than_nnls():
    rng, errors = np.random.default_rng(0), []
    X = np.exp(-(((np.linspace(0, 1, 120)[:, None] - np.linspace(0.05, 0.95, 24)) / 0.04) ** 2) / 2)
    for _ in range(6):
        w = np.zeros(24)
        w[rng.choice(24, 3, replace=False)] = rng.uniform(0.5, 2, 3)
        y = X @ w + 0.1 * rng.standard_normal(120)
        post = svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(24, nonnegative=True), method=svl.EP())
        assert min(np.min(post.estimate), np.min(post.interval()[0])) >= 0
        assert np.asarray(post.support())[w > 0].all()
        errors.append([np.sum((found - w) ** 2) for found in (post.estimate, optimize.nnls(X, y)[0])])
    assert np.less(*np.mean(errors, axis=0))


@pytest.mark.parametrize("truth", [2.1, 4.9, 5.3])
def test_bounded_parameter_agrees_with_quadrature_against_its_bound(truth):
    x = np.linspace(0.2, 1, 15)
    y = truth * x + 0.4 * np.random.default_rng(0).standard_normal(15)

    def log_joint(theta):
        misfit = stats.norm.logpdf(y, (2 + 3 * expit(theta)) * x, 0.4).sum(axis=1)
        return stats.norm.logpdf(theta[:, 0], logit(1 / 3), 1.5) + misfit

    theta = np.linspace(-14, 14, 20001)
    w, weights = 2 + 3 * expit(theta), softmax(log_joint(theta[:, None]))
    mean, sd = weights @ w, np.sqrt(weights @ (w - weights @ w) ** 2)
    prior = svl.BoundedPrior(low=2.0, high=5.0, median=3.0)
    post = svl.fit(svl.Linear(x[:, None]), y, prior, likelihood=svl.GaussianNoise(0.4), method=svl.EP())
    assert_allclose([post.estimate, post.sd], [mean, sd], atol=0.002 * sd)
    assert_allclose(post.interval(), np.interp([0.025, 0.975], np.cumsum(weights), w), atol=0.02 * sd)
    assert_allclose(post.free_energy, on_a_grid(log_joint, theta)[0], atol=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: svl.SparsePrior(4, groups=[0, 1, 1]), "groups"),
        (lambda: svl.SparsePrior(4, groups=[0.5] * 4), "integer labels"),
        (lambda: svl.SpikeSlabPrior(4, groups=0, nonnegative=True), "both"),
        (lambda: svl.BoundedPrior(low=1.0), "below high"),
        (lambda: svl.BoundedPrior(median=1.0), "between"),
        (lambda: svl.BoundedPrior(high=np.inf), "PositivePrior"),
        (lambda: svl.fit(svl.Linear(np.eye(2)), [1, 2], svl.BoundedPrior(2), init=[0.5, 2.0]), "init"),
        (lambda: svl.fit(svl.Linear(np.eye(2)), [1, 2], svl.SpikeSlabPrior(2, groups=0), method=svl.Gibbs()), "EP"),
        (lambda: svl.fit(svl.Linear(np.eye(2)), [1, 2], svl.SpikeSlabPrior(2, nonnegative=True)), "EP"),
    ],
)
def test_bad_settings_name_their_cause(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
