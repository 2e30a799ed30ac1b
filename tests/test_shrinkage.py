"""The priors that are a Gaussian and a map: the horseshoe, the elastic net, and the user's own."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_fit, horseshoe_by_gibbs, linear_gaussian, regression, seeded_dataset
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import ElasticNet

import sparsevl_jax as svl


@pytest.mark.parametrize("slab", [None, 1.5])
def test_the_horseshoes_map_gives_its_distribution(slab):
    rng, theta = np.random.default_rng(0), np.array([-3.0, -1.0, 0.01, 0.3, 1.0, 2.0])
    sds = 0.4 * np.abs(rng.standard_cauchy((400_000, 1)))
    sds = sds if slab is None else (sds**-2 + slab**-2) ** -0.5
    prior, noise = svl.HorseshoePrior(6, scale=0.4, slab=slab), svl.GaussianNoise(1.0)
    w = svl.log_density(svl.Linear(np.eye(6)), np.zeros(6), prior, likelihood=noise).to_params(theta)
    assert_allclose(special.ndtr(np.asarray(w) / sds).mean(axis=0), special.ndtr(theta), atol=1e-3)


@pytest.mark.parametrize(
    ("seed", "precision", "sparsity", "scale"),
    [(21, 1, 0.9, 0.1), (22, 0.1, 0.5, 1.0)],
)
@pytest.mark.slow
def test_the_horseshoe_under_ep_equals_an_exact_sampler(seed, precision, sparsity, scale):
    (X, y, _), sd = seeded_dataset(seed, precision, sparsity), precision**-0.5
    prior, noise = svl.HorseshoePrior(128, scale=scale), svl.GaussianNoise(sd)
    post = svl.fit(svl.Linear(X), y, prior, likelihood=noise, method=svl.EP())
    mean, spread = horseshoe_by_gibbs(X, y, scale, sd, 6000)
    assert np.mean(((post.estimate - mean) / spread) ** 2) ** 0.5 < 0.05
    assert 0.85 < np.median(post.sd / spread) < 1.05


def test_a_learned_horseshoe_has_the_best_scale():
    X, y, _ = regression(40, 30)

    def fitted(scale):
        prior = svl.HorseshoePrior(30, scale=scale)
        return svl.fit(svl.Linear(X), y, prior, likelihood=svl.GaussianNoise(0.3), method=svl.EP())

    scales = float(fitted("learn").hyperparameters["scale"]) * np.array([0.8, 1, 1.25])
    of_log_scale = stats.logistic.logpdf(np.log(scales**2 * 30 * np.sum(X**2) / (40 * y.var())))
    assert np.argmax(of_log_scale + [fitted(scale).free_energy for scale in scales]) == 1


@pytest.mark.parametrize(("n", "p", "l1_ratio"), [(50, 20, 0.5), (30, 60, 0.9), (50, 20, 1.0), (50, 20, 0.02)])
def test_the_elastic_net_equals_scikit_learns(n, p, l1_ratio):
    (X, y, _), sd, scale = regression(n, p), 0.8, 0.2
    prior = svl.ElasticNetPrior(p, scale=scale, l1_ratio=l1_ratio)
    post = svl.fit(svl.Linear(X), y, prior, likelihood=svl.GaussianNoise(sd))
    l1, l2 = sd**2 / n * np.array([l1_ratio / (2 * scale), (1 - l1_ratio) / scale**2])
    peer = ElasticNet(alpha=l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=False, tol=1e-12, max_iter=10**6)
    assert_allclose(post.estimate, peer.fit(X, y).coef_, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP(tolerance=1e-8)], ids=["Laplace", "EP"])
def test_a_map_equals_the_prior_that_has_it(method):
    X, y, _ = regression(25, 5)
    for to_params, prior in ((svl.sparsify, svl.SparsePrior(5)), (lambda theta: 2 * theta + 1, None)):
        fit = {"g": svl.Linear(X), "y": y, "likelihood": svl.GaussianNoise(0.3), "method": method}
        post = svl.fit(prior=svl.MappedPrior(5, to_params), **fit)
        if prior is None:
            mean, covariance, evidence = linear_gaussian(X, y, 0.3, np.ones(5), 4 * np.eye(5))
            assert_allclose(
                [*post.estimate, *post.sd**2, post.free_energy], [*mean, *covariance.diagonal(), evidence], 1e-5
            )
        else:
            assert_same_fit(post, svl.fit(prior=prior, **fit), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP(), svl.Importance()], ids=lambda method: method.name)
def test_a_posterior_opens_without_its_map(method, tmp_path):
    X, y, _ = regression(25, 3)
    post = svl.fit(svl.Linear(X), y, svl.MappedPrior(3, lambda theta: jnp.sinh(theta) + 0.1), method=method)
    post.save(tmp_path / "fit")
    for loaded in (svl.load(tmp_path / "fit"), pickle.loads(pickle.dumps(post))):
        assert_same_fit(loaded, post)
        draws = loaded.sample(jax.random.key(0), 20_000)
        assert_allclose((np.quantile(draws, [0.1, 0.9], axis=0) - np.array(post.interval(0.8))) / post.sd, 0, atol=0.06)
        assert_allclose((draws.mean(axis=0) - post.estimate) / post.sd, 0, atol=0.06)


@pytest.mark.parametrize(
    ("to_params", "message"),
    [
        (jnp.negative, "must be increasing"),
        (jnp.square, "must be increasing"),
        (jnp.sin, "must be increasing"),
        (jnp.log, "must be finite"),
        (jnp.cumsum, "element by element"),
        (jnp.sum, "one array of shape"),
        (lambda theta: theta**3 + 1, "must be 0 there"),
    ],
)
def test_a_bad_map_is_refused(to_params, message):
    X, y, _ = regression(10, 3)
    with pytest.raises(ValueError, match=message):
        svl.fit(svl.Linear(X), y, svl.MappedPrior(3, to_params))


@pytest.mark.slow
def test_one_weight_under_any_map_equals_quadrature():
    theta = np.linspace(-8, 8, 40_001)
    w, y = np.sinh(theta) ** 3, np.array([0.9, 1.6])
    joint = stats.norm.logpdf(theta) + stats.norm(w[:, None], 0.7).logpdf(y).sum(axis=1) + np.log(theta[1] - theta[0])
    prior, weights = svl.MappedPrior(1, lambda theta: jnp.sinh(theta) ** 3), special.softmax(joint)
    post = svl.fit(svl.Linear(np.ones((2, 1))), y, prior, likelihood=svl.GaussianNoise(0.7), method=svl.EP())
    expected = [weights @ w, (weights @ (w - weights @ w) ** 2) ** 0.5, special.logsumexp(joint)]
    assert_allclose([post.estimate[0], post.sd[0], post.free_energy], expected, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [svl.HorseshoePrior(12), svl.ElasticNetPrior(12), svl.MappedPrior(12, lambda theta: theta**3)],
    ids=["horseshoe", "elastic net", "map"],
)
def test_each_can_be_swept(prior, tmp_path):
    options = {"n_datasets": 4, "n_obs": 30, "n_params": 12, "prior": prior, "method": svl.EP()}
    results = svl.sweep(100.0, 0.75, checkpoint=tmp_path, **options)
    assert results.r_sparse.min() > 0.99
    assert results.equals(svl.sweep(100.0, 0.75, checkpoint=tmp_path, **options))
