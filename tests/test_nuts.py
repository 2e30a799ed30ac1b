"""`NUTS` against quadrature and closed forms, what makes it unverified, and when `Auto` takes it."""

import re

import jax
import jax.numpy as jnp
import multilevel
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import sparsevl_jax as svl
from sparsevl_jax.methods import auto
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.methods.nuts.metric import Metric


def moments(weights, values):
    mean = np.sum(weights * values)
    return mean, np.sqrt(np.sum(weights * (values - mean) ** 2))


def assert_has_moments(post, name, wanted, at=()):
    assert abs(post.estimate[name][at] - wanted[0]) < 0.1 * wanted[1]
    assert_allclose(post.sd[name][at], wanted[1], rtol=0.1)


def test_the_metric_of_a_gaussian_is_learned_from_few_draws():
    rng = np.random.default_rng(0)
    root = np.diag([0.01, 1, 30]) @ (np.eye(3) + np.tril(np.ones((3, 3))))
    cov, draws = root @ root.T, rng.standard_normal((40, 3)) @ root.T
    found = jax.jit(Metric.refitted)(Metric.standard(3, float), np.full(40, 1 / 40), draws, -draws @ np.linalg.inv(cov))
    whitened = np.linalg.solve(root, found.root)
    assert_allclose(whitened @ whitened.T, np.eye(3), atol=0.03)
    assert_allclose(found.inverse @ found.root, np.eye(3), atol=1e-9)


@pytest.mark.slow
def test_a_skewed_posterior_and_its_evidence():
    t = np.linspace(0, 3, 8)
    y = 2 * np.exp(-t) + 0.4 * np.random.default_rng(0).standard_normal(8)
    prior = {"height": svl.GaussianPrior(scale=3.0), "rate": svl.PositivePrior()}
    with jax.enable_x64(False):
        post = svl.fit(
            lambda p: p["height"] * jnp.exp(-p["rate"] * t),
            y,
            prior,
            likelihood=svl.GaussianNoise(0.4),
            method=svl.NUTS(),
        )
    height, log_rate = np.meshgrid(np.arange(-1, 5, 0.02), np.arange(-5, 5, 0.02))
    logs = stats.norm(height[..., None] * np.exp(-np.exp(log_rate)[..., None] * t), 0.4).logpdf(y).sum(axis=2)
    logs += stats.norm(0, 3).logpdf(height) + stats.norm.logpdf(log_rate)
    assert_has_moments(post, "height", moments(softmax(logs), height))
    assert_allclose(
        np.log(post.interval(0.5)[1]["rate"]), log_rate[np.cumsum(softmax(logs).sum(axis=1)) < 0.75].max(), atol=0.06
    )
    assert abs(post.free_energy - logsumexp(logs) - 2 * np.log(0.02)) < 4 * post.diagnostics["free_energy_error"] < 0.1
    assert "checked by four chains, with R-hat 1.00" in repr(post)


@pytest.mark.slow
def test_random_effects_are_sampled_and_not_approximated():
    """Pairs of binary rows under a large SD, where one node would be far off."""
    rng, levels = np.random.default_rng(0), np.repeat(np.arange(30), 2)
    y = rng.binomial(1, expit(rng.normal(0.5, 2.5, 30)[levels]))
    prior = {"mean": svl.GaussianPrior(), "sd": dist.HalfNormal(3.0), "level": multilevel.around(30)}
    post = svl.fit(lambda p: p["level"][levels], y, prior, likelihood=svl.Bernoulli(), method=svl.Auto())

    mean, sd, u = np.meshgrid(np.arange(-3, 4, 0.1), np.arange(0.05, 14, 0.1), np.arange(-6, 6, 0.05), indexing="ij")
    b, successes = mean + sd * u, y.reshape(30, 2).sum(axis=1)
    by_count = [expit(b) ** k * expit(-b) ** (2 - k) * stats.norm.pdf(u) * 0.05 for k in range(3)]
    logs = sum(np.sum(successes == k) * np.log(by_count[k].sum(axis=2, keepdims=True)) for k in range(3))
    logs += stats.norm.logpdf(mean[..., :1]) + stats.halfnorm(0, 3).logpdf(sd[..., :1])
    first = softmax(logs) * by_count[successes[0]] / by_count[successes[0]].sum(axis=2, keepdims=True)
    assert repr(post).startswith("Posterior (Auto, by NUTS)")
    assert_has_moments(post, "sd", moments(first, sd))
    assert_has_moments(post, "level", moments(first, b), 0)
    assert abs(post.free_energy - logsumexp(logs) - 2 * np.log(0.1)) < 4 * post.diagnostics["free_energy_error"] < 0.3
    new = post.predict(lambda p: p["level"][np.array([30])])
    assert_allclose(new.sd[0], np.sqrt(moments(first, mean)[1] ** 2 + np.sum(first * sd**2)), rtol=0.1)


@pytest.mark.slow
def test_a_funnel_is_not_verified():
    def funnel(p, _):
        return dist.Normal(0, jnp.exp(p["log_sd"])).log_prob(p["x"]).sum()

    prior = {"log_sd": svl.GaussianPrior(scale=3.0), "x": svl.GaussianPrior(8, scale=100.0)}
    with pytest.warns(svl.ConvergenceWarning, match="UNVERIFIED"):
        post = svl.fit(lambda p: p, 0.0, prior, likelihood=svl.LogLikelihood(funnel), method=svl.NUTS(800))
    assert "of the transitions diverged" in repr(post)


@pytest.mark.slow
def test_auto_still_looks_for_another_mode_among_random_effects():
    """A sign that no chain can change, and all start with the same one."""
    levels = np.repeat(np.arange(5), 4)
    prior = {"w": svl.GaussianPrior(scale=3.0), "level": svl.RandomEffects(5, sd=0.1)}
    with pytest.warns(svl.ConvergenceWarning, match="UNVERIFIED"):
        post = svl.fit(
            lambda p: p["w"] ** 2 + p["level"][levels],
            np.full(20, 9.0),
            prior,
            likelihood=svl.GaussianNoise(0.3),
            method=svl.Auto(),
            init={"w": 3.0, "level": None},
        )
    assert "has found another mode" in repr(post)


@pytest.mark.parametrize(
    ("rows", "prior", "steps"),
    [
        (20, svl.GaussianPrior(3), ["Importance", "SMC"]),
        (1000, svl.GaussianPrior(3), ["Importance", "NUTS", "SMC"]),
        (1000, svl.GaussianPrior(150), ["NUTS", "SMC"]),
        (64, svl.SparsePrior(128), ["SMC"]),
    ],
)
def test_auto_takes_nuts_where_smc_would_be_slow(rows, prior, steps):
    inputs = Inputs.of(svl.Linear(np.ones((rows, *prior.shape))), np.ones(rows), prior, (), svl.Poisson(), None, 1)
    assert auto._steps(jax.eval_shape(lambda: inputs.problem()[0])) == steps


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", multilevel.MODELS)
def test_auto_verifies_the_multilevel_models(name, shared_data):
    model, reference = multilevel.read(shared_data, name)
    assert np.all(multilevel.largest_errors(model.fit(svl.Auto()), reference) < 0.15)


@pytest.mark.exhaustive
def test_auto_verifies_a_multilevel_model_with_plain_leaves(shared_data):
    model, reference = multilevel.read(shared_data, "radon_mn")
    post = model.with_plain_leaves().fit(svl.Auto())
    del reference["county"]
    assert np.all(multilevel.largest_errors(post, reference) < 0.15)


@pytest.mark.slow
def test_float32_data_keep_their_precision_in_a_float64_process_and_progress_is_shown(capsys):
    y, noise = np.arange(4, dtype=np.float32), svl.GaussianNoise(1.0)
    post = svl.fit(lambda w: w + 0 * y, y, svl.GaussianPrior(), likelihood=noise, method=svl.NUTS(), progress=True)
    assert post.estimate.dtype == np.float32
    assert_allclose([post.estimate, post.sd], [6 / 5, 5**-0.5], atol=0.04)
    assert int(re.findall(r"fit: (\d+) iterations", capsys.readouterr().err)[-1]) >= int(post.iterations) // 25
