"""`expected_information` and `average`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from designs import CURVE, DESIGNS, DOSES, Design, decay, hyperbola
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import entr, softmax

import sparsevl_jax as svl

RNG = np.random.default_rng(0)
X, NOISE = RNG.standard_normal((12, 3)), svl.GaussianNoise(0.7)
Y = X @ [1.0, 0.4, 0.0] + 0.7 * RNG.standard_normal(12)


@pytest.mark.slow
def test_a_linear_gaussian_design_has_its_closed_form_and_gradient():
    cov = np.diag([1.0, 4, 0.25]) + 0.1

    def ours(X):
        models = {"line": (lambda w, X: X @ w, svl.GaussianPrior(3, mean=2.0, cov=cov))}
        found = svl.expected_information(models, args=(X,), likelihood=NOISE, n_datasets=2)
        return found.parameters["line"] + found.model

    def exact(X):
        return jnp.linalg.slogdet(jnp.eye(12) + X @ cov @ X.T / 0.49)[1] / 2

    for found, wanted in zip(jax.jit(jax.value_and_grad(ours))(X), jax.value_and_grad(exact)(X), strict=True):
        assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_other_designs_are_as_near_nested_monte_carlo_as_the_manual_says(name):
    error = {"a slope under Student's t": 0.2, "two sparse weights": 0.3}.get(name, 0.1)
    assert_allclose(DESIGNS[name].ours(), DESIGNS[name].by_nested_monte_carlo(), atol=error)


def of_the_model_by_monte_carlo(designs):
    y = np.vstack([one.data(one.outputs(2, 1000), seed) for seed, one in enumerate(designs)])
    probabilities = softmax(np.column_stack([one.evidences(y) for one in designs]), axis=1)
    return np.log(len(designs)) - entr(probabilities).sum(axis=1).mean()


@pytest.mark.slow
def test_the_information_on_the_model_is_near_nested_monte_carlo_and_has_its_gradient():
    t, models = np.linspace(0, 4, 8), {"decay": (decay, CURVE), "hyperbola": (hyperbola, CURVE)}

    @jax.jit
    @jax.value_and_grad
    def ours(stretch):
        return svl.expected_information(models, args=(stretch * t,), likelihood=svl.GaussianNoise(0.1)).model

    value, slope = ours(1.0)
    assert_allclose(value, of_the_model_by_monte_carlo([Design(*one, t, 0.1) for one in models.values()]), atol=0.03)
    assert_allclose(slope, (ours(1.0001)[0] - ours(0.9999)[0]) / 0.0002, rtol=1e-3)


@pytest.mark.slow
def test_the_gradient_counts_how_the_design_moves_the_odds_of_choices():
    models = {
        "rising": (lambda w, x: w + x, svl.GaussianPrior()),
        "level": (lambda w, x: w + 0 * x, svl.GaussianPrior()),
    }

    def ours(width):
        return svl.expected_information(
            models, args=(width * DOSES,), likelihood=svl.Bernoulli(), n_datasets=2000
        ).model

    low, high = (
        of_the_model_by_monte_carlo([Design(*one, width * DOSES, None) for one in models.values()])
        for width in (0.4, 0.6)
    )
    value, slope = jax.jit(jax.value_and_grad(ours))(0.5)
    assert_allclose(value, (low + high) / 2, atol=0.02)
    assert_allclose(slope, (high - low) / 0.2, rtol=0.2)


@pytest.mark.slow
def test_data_sets_that_fail_are_left_out_with_a_warning_and_spoil_no_gradient():
    def of(x):
        models = {"root": (lambda w, x: jnp.sqrt(w) * x, svl.GaussianPrior(mean=1.0))}
        return svl.expected_information(models, args=(x,), likelihood=NOISE).parameters["root"]

    with pytest.warns(svl.ConvergenceWarning, match=r"leaves out 1\d% of the data sets"):
        above = of(np.full(2, 1.0001))
    value, slope = jax.jit(jax.value_and_grad(lambda size: of(size * np.ones(2))))(1.0)
    assert_allclose(slope, (above - value) / 0.0001, rtol=1e-3)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (svl.SpikeSlabPrior(3, scale=1.0, share=0.5), "cannot take a spike"),
        (dist.Dirichlet(np.ones(3)), "a joint distribution"),
        (svl.RandomEffects(3), "cannot take RandomEffects"),
        (svl.SparsePrior(3, scale="learn"), "give a number as its scale"),
    ],
)
def test_a_prior_without_such_a_score_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        svl.expected_information({"line": (svl.Linear(X), prior)}, likelihood=NOISE)


@pytest.mark.slow
def test_a_task_with_feedback_has_a_score_and_refuses_a_gradient():
    g, prior, likelihood, feedback = svl.catalogue.q_learning()

    def of(gap):
        task = {"odds": 0.5 + gap * np.repeat([[1, -1], [-1, 1]] * 2, 20, axis=0)}
        found = svl.expected_information({"q": (g, prior)}, args=(task,), likelihood=likelihood, feedback=feedback)
        return found.parameters["q"]

    assert 1 < of(0.3) < 4
    with pytest.raises(TypeError, match="no derivative with feedback"):
        jax.eval_shape(jax.grad(of), 0.3)


# Averaging.

TABLE, SUBSETS = pd.DataFrame(X, columns=["a", "b", "c"]), ["a", "ab", "ca", "abc"]


def fits(y=Y):
    return {
        one: svl.fit(svl.Linear(TABLE[list(one)]), y, svl.GaussianPrior(len(one)), likelihood=NOISE) for one in SUBSETS
    }


def test_an_average_over_subsets_of_columns_has_its_closed_form():
    kept = np.array([[name in one for name in "abc"] for one in SUBSETS])
    covs = [X * own @ X.T + 0.49 * np.eye(12) for own in kept]
    weights = softmax([stats.multivariate_normal(cov=cov).logpdf(Y) for cov in covs])
    means = kept * np.array([X.T @ np.linalg.solve(cov, Y) for cov in covs])
    variances = kept * np.array([1 - np.diag(X.T @ np.linalg.solve(cov, X)) for cov in covs])
    mean, found = weights @ means, svl.average(fits())
    wanted = np.column_stack([mean, np.sqrt(weights @ (variances + means**2) - mean**2), weights @ kept])
    assert_allclose(found.summary().loc[["a", "b", "c"]], wanted, atol=1e-8)
    assert_allclose([found.estimate["b"], found.sd["b"], found.inclusion["b"]], wanted[1], atol=1e-8)


def test_a_zero_scale_removes_a_parameter_and_a_spike_counts():
    priors = {"two": svl.GaussianPrior(3, scale=[1, 1, 0]), "spike": svl.SpikeSlabPrior(3, scale=1.0, share=0.5)}
    found = {name: svl.fit(svl.Linear(X), Y, one, likelihood=NOISE, method=svl.EP()) for name, one in priors.items()}
    share = svl.compare(found).probability["two"]
    assert_allclose(svl.average(found).inclusion, share * np.array([1, 1, 0]) + (1 - share) * found["spike"].inclusion)


def test_a_fit_that_failed_takes_no_part():
    good = svl.fit(svl.Linear(X), Y, svl.GaussianPrior(3), likelihood=NOISE)
    with pytest.warns(svl.ConvergenceWarning):
        bad = svl.fit(lambda w: X @ jnp.log(w - 9), Y, svl.GaussianPrior(3), likelihood=NOISE)
        assert_allclose(svl.average({"good": good, "bad": bad}).sd, good.sd)
        assert np.isnan(svl.average({"bad": bad}).summary()).all(axis=None)


def test_average_refuses_what_compare_does_and_what_it_cannot_match():
    def of(y, prior):
        return svl.fit(lambda w: X[:, : len(w)] @ w, y, prior, likelihood=NOISE)

    first, flat = of(Y, svl.GaussianPrior(3)), dist.ImproperUniform(dist.constraints.real, (3,), ())
    others = {"different data": of(-Y, svl.GaussianPrior(3)), "improper": of(Y, flat)}
    for message, other in (others | {"cannot be matched": of(Y, svl.GaussianPrior(2))}).items():
        with pytest.raises(ValueError, match=message):
            svl.average({"first": first, "other": other})
