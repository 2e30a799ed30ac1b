import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import regression
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from sklearn.feature_selection import SelectFromModel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

from sparsevl_jax.sklearn import SparseVLClassifier, SparseVLRegressor

X, y, w = regression(100, 10)


@pytest.mark.filterwarnings("ignore:.*carry no weight")
@pytest.mark.slow
@pytest.mark.parametrize("estimator", [SparseVLRegressor(), SparseVLClassifier()], ids=["regressor", "classifier"])
def test_passes_scikit_learns_checks(estimator):
    check_estimator(estimator, on_skip=None)


@pytest.mark.parametrize("method", ["ep", "laplace"])
def test_does_not_depend_on_units(method):
    plain, stretch = SparseVLRegressor(method=method).fit(X, y + 5), np.r_[1e4, np.ones(9)]
    assert plain.support_[:3].all()
    assert_allclose(np.r_[plain.intercept_, plain.coef_], np.r_[5, w], atol=0.1)
    for factor in (1e6, 1e-6):
        scaled = SparseVLRegressor(method=method).fit(X * stretch + 3, factor * (y + 5))
        assert_array_equal(scaled.support_, plain.support_)
        assert_allclose(scaled.coef_ * stretch / factor, plain.coef_, atol=1e-6)
        assert_allclose(
            np.array(scaled.predict(X * stretch + 3, return_std=True)) / factor,
            plain.predict(X, True),
            atol=1e-5,
        )


def test_predictive_sd_covers_new_data():
    new, truth, _ = regression(4000, 10, seed=1)
    mean, sd = SparseVLRegressor().fit(X, y).predict(new, return_std=True)
    assert 0.92 < np.mean(abs(truth - mean) < 1.96 * sd) < 0.98


def test_constant_column_and_constant_target():
    with_constant = np.c_[X[:, :9], np.full(100, 0.1)]
    model = SparseVLRegressor().fit(with_constant, y)
    assert (model.coef_[-1], model.support_[-1]) == (0, False)
    flat = SparseVLRegressor().fit(X, np.full(100, 7.0))
    assert_allclose(flat.predict(X), 7)
    assert not flat.support_.any()


def test_selects_named_features():
    frame = pd.DataFrame(X, columns=list("abcdefghij"))
    assert SelectFromModel(SparseVLRegressor()).fit(frame, y).get_feature_names_out().tolist() == [
        "a",
        "b",
        "c",
    ]


def test_the_posterior_reads_a_table_by_its_names():
    frame = pd.DataFrame(X, columns=list("abcdefghij"))
    model = SparseVLRegressor().fit(frame, y)
    predicted = model.posterior_.predict(lambda p, rows: rows @ p["coefficients"], frame.iloc[:, ::-1])
    assert_allclose(predicted.mean, X @ model.coef_)


def test_uses_float64_whatever_the_callers_setting():
    expected = SparseVLRegressor().fit(X, y).predict(X, return_std=True)
    with jax.enable_x64(False):
        model = pickle.loads(pickle.dumps(SparseVLRegressor().fit(X, y)))
        assert_allclose(model.predict(X, return_std=True), expected, rtol=1e-12)


def test_class_probabilities_are_near_the_truth():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((250, 10))
    model = SparseVLClassifier().fit(features, np.where(rng.logistic(size=250) < features @ w, "yes", "no"))
    assert np.mean(abs(model.predict_proba(X)[:, 1] - 1 / (1 + np.exp(-X @ w)))) < 0.06
    assert model.support_[0, :3].all()


@pytest.mark.slow
def test_probabilities_of_a_rare_event_equal_quadrature():
    features, events = np.random.default_rng(0).standard_normal((2000, 5)), np.arange(2000) == 0
    model, z = SparseVLClassifier().fit(features, events), np.linspace(-10, 10, 2001)[:, None]
    mean, sd = model.posteriors_[0].predict(
        lambda p, X: p["centred_intercept"] + X @ p["coefficients"], features - features.mean(axis=0)
    )
    expected = integrate.trapezoid(special.expit(mean + sd * z) * stats.norm.pdf(z), z, axis=0)
    assert_allclose(model.predict_proba(features)[:, 1], expected, rtol=1e-6)


def test_the_posterior_keeps_float64_in_a_float32_program():
    def intercept():
        posterior = SparseVLRegressor().fit(X, 1e6 + 1e-3 * y).posterior_
        draws = posterior.sample(jax.random.key(0), 100)["centred_intercept"]
        return [bound["centred_intercept"] - 1e6 for bound in posterior.interval()], np.std(draws)

    expected = intercept()
    with jax.enable_x64(False):
        assert_allclose(np.hstack(intercept()), np.hstack(expected), rtol=1e-4)
    assert expected[0][1] - expected[0][0] > 1e-4


def test_takes_a_one_hot_pipeline():
    levels = np.random.default_rng(0).integers(12, size=(100, 2))
    dense, default = (
        make_pipeline(OneHotEncoder(sparse_output=flag), SparseVLRegressor()).fit(levels, y + levels[:, 0])
        for flag in (False, True)
    )
    assert_allclose(default.predict(levels), dense.predict(levels), atol=1e-6)


@pytest.mark.parametrize("method", ["ep", "laplace"])
@pytest.mark.parametrize("estimator", [SparseVLRegressor, SparseVLClassifier])
def test_a_weight_counts_as_that_many_rows(estimator, method):
    repeats, target = np.arange(100) % 4, y + X[::-1, 0] if estimator is SparseVLRegressor else y > 2 * X[::-1, 0]
    weighted = estimator(method=method).fit(X, target, sample_weight=repeats)
    # The jitter keeps the copies from being merged into weighted rows again.
    copies = X.repeat(repeats, axis=0) + 1e-9 * np.random.default_rng(0).standard_normal((150, 10))
    repeated = estimator(method=method).fit(copies, target.repeat(repeats))
    assert_allclose(weighted.coef_, repeated.coef_, atol=0.01)
    assert_allclose(weighted.coef_sd_, repeated.coef_sd_, atol=0.01)


def test_estimators_reach_groups_signs_and_robust_noise():
    grouped = SparseVLRegressor(groups=np.arange(10) // 2).fit(X, y)
    assert grouped.support_[:4].all()
    assert_array_equal(grouped.support_[::2], grouped.support_[1::2])
    positive = SparseVLClassifier(nonnegative=True).fit(X, y > 0)
    assert positive.coef_.min() >= 0
    assert positive.support_[0, :3].tolist() == [True, False, True]
    spoiled = y + 50 * (np.arange(100) % 20 == 0)
    assert_allclose(SparseVLRegressor(robust=True).fit(X, spoiled).coef_, w, atol=0.1)
