"""`is_rough` tells the approximations that are far off from those that are not."""

import jax
import jax.numpy as jnp
import multilevel
import numpy as np
import pytest
from helpers import regression
from scipy.special import expit

import sparsevl_jax as svl

T = np.linspace(0, 4, 40)
DECAY = {"height": svl.GaussianPrior(scale=10.0), "rate": svl.PositivePrior()}


def decay(p):
    return p["height"] * jnp.exp(-p["rate"] * T)


@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=repr)
def test_models_that_are_nearly_gaussian_are_not_rough(method):
    rng = np.random.default_rng(0)
    assert (
        svl.fit(decay, 2 * np.exp(-T) + rng.normal(0, 0.1, 40), DECAY, method=method).diagnostics["is_rough"] is False
    )
    X = rng.standard_normal((500, 50))
    y = rng.binomial(1, expit(X @ rng.normal(0, 0.3, 50)))
    post = svl.fit(svl.Linear(X), y, svl.GaussianPrior(50), likelihood=svl.Bernoulli(), method=method)
    assert post.diagnostics["is_rough"] is False


def test_it_is_not_looked_at_under_a_sparse_prior_or_inside_a_trace():
    X, y, _ = regression(40, 8)
    assert svl.fit(svl.Linear(X), y, svl.SparsePrior(8)).diagnostics["is_rough"] is None
    traced, eager = jax.eval_shape(lambda: svl.fit(decay, y, DECAY)), svl.fit(decay, np.exp(-T) + y / 100, DECAY)
    assert jax.tree.structure(traced) == jax.tree.structure(eager)
    seen = []
    jax.eval_shape(lambda: seen.append(svl.fit(decay, y, DECAY).diagnostics["is_rough"]))
    assert seen == [None]


def test_a_spread_beside_plain_leaves_is_named_with_its_remedy():
    rng, levels = np.random.default_rng(0), np.repeat(np.arange(40), 3)
    y = rng.normal(0, 0.4, 40)[levels] + rng.standard_normal(120)
    post = svl.fit(
        lambda p: p["spread"] * p["u"][levels], y, {"spread": svl.PositivePrior(), "u": svl.GaussianPrior(40)}
    )
    assert post.estimate["spread"] > 2
    assert post.diagnostics["is_rough"]
    assert post.status is svl.Status.CONVERGED
    assert "worst for spread; use method=Auto(), or RandomEffects" in repr(post)


def volatile_learner(p, outcomes):
    """The logits of a hierarchical Gaussian filter of three levels, which breaks down where a precision is negative."""

    def step(state, outcome):
        tendency, variance, volatility, its_variance = state
        chance, drift = jax.nn.sigmoid(tendency), jnp.exp(volatility + p["omega_2"])
        expected = variance + drift
        variance = 1 / (1 / expected + chance * (1 - chance))
        move, share = variance * (outcome - chance), drift / expected
        surprise = (variance + move**2) / expected - 1
        precision = 1 / (its_variance + jnp.exp(p["omega_3"])) + share * (share + (2 * share - 1) * surprise) / 2
        its_variance = jnp.where(precision > 0, 1 / precision, jnp.nan)
        return (tendency + move, variance, volatility + share * surprise * its_variance / 2, its_variance), tendency

    return p["sharpness"] * jax.lax.scan(step, (0.0, 0.1, 1.0, 1.0), outcomes)[1]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "is_far_off"), [(7, True), (4, False), (42, False)])
def test_a_peak_at_a_cliff_is_rough_but_a_cliff_in_a_tail_is_not(seed, is_far_off):
    rng = np.random.default_rng(seed)
    outcomes = 1.0 * rng.binomial(1, np.repeat([0.8, 0.2, 0.8, 0.2, 0.8, 0.2, 0.8, 0.5], 40))
    y = rng.binomial(1, expit(volatile_learner({"omega_2": -3.0, "omega_3": -3.0, "sharpness": 2.0}, outcomes)))
    prior = {f"omega_{level}": svl.GaussianPrior(mean=mean, scale=4.0) for level, mean in ((2, -3.0), (3, -6.0))}
    prior["sharpness"] = svl.PositivePrior(median=2.0)
    post, checked = (
        svl.fit(volatile_learner, y, prior, args=(outcomes,), likelihood=svl.Bernoulli(), method=method)
        for method in (svl.Laplace(), svl.Importance())
    )
    assert (abs(post.estimate["omega_3"] - checked.estimate["omega_3"]) > checked.sd["omega_3"] / 2) == is_far_off
    assert ("a rough approximation, and worst for omega_3;" in repr(post)) == is_far_off


@pytest.mark.parametrize("name", ["radon_mn", "cbpp"])
def test_multilevel_models_with_plain_leaves_are_rough(name, shared_data):
    post = multilevel.read(shared_data, name)[0].with_plain_leaves().fit(svl.Laplace())
    assert "worst for sd;" in repr(post)


@pytest.mark.slow
def test_ep_under_a_joint_prior_comes_down_from_the_mode_of_a_spread(shared_data):
    model, reference = multilevel.read(shared_data, "sleepstudy")
    wider = model._replace(prior=model.prior | {"sd": multilevel.dist.HalfNormal(np.full(2, 70.0))})
    post = wider.with_plain_leaves().fit(svl.EP())
    del reference["subject"]
    assert multilevel.largest_errors(post, reference)[0] < 0.5
    assert post.diagnostics["is_rough"] is False


@pytest.mark.exhaustive
def test_an_integral_that_is_far_off_is_rough(shared_data):
    model, reference = multilevel.read(shared_data, "irt_2pl")
    post = model.fit(svl.Laplace())
    assert multilevel.errors(post, reference)["sd_slope"][0] > 1
    assert "worst for sd_slope; use method=Auto()" in repr(post)
    assert multilevel.read(shared_data, "epil")[0].fit(svl.Laplace()).diagnostics["is_rough"] is False
