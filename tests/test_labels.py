"""Labelled data never meet by position against their labels."""

import pickle

import jax
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_same_fit, flat, product, regression
from numpy.testing import assert_allclose

import sparsevl_jax as svl
from sparsevl_jax.sklearn import SparseVLRegressor

values, target, _ = regression(20, 3)
X, y = pd.DataFrame(values, columns=list("abc")), pd.Series(target)
SHUFFLED, PRIOR, ONES = y.sample(frac=1, random_state=0), svl.GaussianPrior(3), pd.Series(1.0, list("cba"))
SUBJECTS = [f"s{k}" for k in range(20)]


def as_linear(frame):
    return (svl.Linear(frame),)


def as_function(frame):
    return product, frame


def fitted(call):
    g, *args = call
    return svl.fit(g, y, PRIOR, args=tuple(args))


@pytest.mark.parametrize("fitted_as", [as_linear, as_function])
@pytest.mark.parametrize("asked_as", [as_linear, as_function])
def test_columns_are_matched_by_name(fitted_as, asked_as, tmp_path):
    post = fitted(fitted_as(X))
    post.save(tmp_path / "fit")
    for same in (post, svl.load(tmp_path / "fit"), pickle.loads(pickle.dumps(post))):
        for predict in (same.predict, same.predict_response):
            assert_allclose(predict(*asked_as(X[["c", "a", "b"]])).mean, values @ post.estimate)
            with pytest.raises(ValueError, match=r"columns \['d'\] in place of \['b'\]"):
                predict(*asked_as(X.rename(columns={"b": "d"})))
    assert_allclose(post.predict(*asked_as(values[:, ::-1])).mean, values[:, ::-1] @ post.estimate)


def test_a_g_that_reads_by_name_may_get_other_columns():
    post = svl.fit(lambda w, d: w * d["a"], y, svl.GaussianPrior(), args=(X,))
    assert_allclose(post.predict(lambda w, d: w * d["a"], X.rename(columns={"b": "d"})).mean, post.estimate * X["a"])


def of_subjects(**changes):
    given = {"y": pd.DataFrame(values, SUBJECTS), "prior": svl.GaussianPrior(), "args": (values,)}
    return svl.fit_group(lambda w, x: w * x, **given | changes)


OUT_OF_ORDER = {
    "y": lambda: svl.fit(svl.Linear(X), SHUFFLED, PRIOR),
    "y and args": lambda: svl.fit(product, SHUFFLED, PRIOR, args=(X,)),
    "two args": lambda: svl.fit(lambda w, X, z: X @ w + z, target, PRIOR, args=(X, SHUFFLED)),
    "two matrices": lambda: svl.fit(lambda w, A, B: (A + B) @ w, y, PRIOR, args=(X, X[["b", "a", "c"]])),
    "xarray": lambda: svl.fit(svl.Linear(X), xr.DataArray(SHUFFLED), PRIOR),
    "weights": lambda: svl.fit(svl.Linear(values), y, PRIOR, likelihood=svl.GaussianNoise(weights=SHUFFLED**2)),
    "trials": lambda: svl.fit(svl.Linear(values), y * 0, PRIOR, likelihood=svl.Binomial(SHUFFLED * 0 + 1)),
    "scale": lambda: svl.fit(svl.Linear(X), y, svl.SparsePrior(3, scale=ONES)),
    "part of the columns": lambda: svl.fit(svl.Linear(X), y, (svl.GaussianPrior(), svl.SparsePrior(2, scale=ONES[:2]))),
    "init": lambda: svl.fit(product, y, PRIOR, args=(X,), init=ONES),
    "log_density": lambda: svl.log_density(svl.Linear(X), SHUFFLED, PRIOR),
    "reduce": lambda: svl.reduce(fitted(as_linear(X)), svl.GaussianPrior(3, scale=ONES)),
    "new noise": lambda: fitted(as_linear(X)).predict(svl.Linear(X), noise=svl.GaussianNoise(SHUFFLED**2)),
    "plot": lambda: svl.plots.fit(fitted(as_linear(X)), svl.Linear(X), SHUFFLED),
    "arviz": lambda: fitted(as_linear(X)).to_arviz(jax.random.key(0), 5, g=svl.Linear(X), y=SHUFFLED),
    "compare_group": lambda: svl.compare_group({"a": y, "b": SHUFFLED}),
    "covariates": lambda: of_subjects(covariates={"age": pd.Series(target, SUBJECTS[::-1])}),
    "subjects' args": lambda: of_subjects(args=(pd.DataFrame(values, SUBJECTS[::-1]),)),
    "a subject's trials": lambda: of_subjects(y=[y, y, SHUFFLED], args=([X["a"]] * 3,)),
}


@pytest.mark.parametrize("case", OUT_OF_ORDER)
def test_labels_in_different_orders_are_refused(case):
    with pytest.raises(ValueError, match="labels in different orders"):
        OUT_OF_ORDER[case]()


def test_different_subjects_are_refused():
    with pytest.raises(ValueError, match="different subjects: only the former has 's0'"):
        svl.compare_group({"a": y.set_axis(SUBJECTS), "b": y.set_axis([*SUBJECTS[1:], "s20"])})


@pytest.mark.parametrize(
    ("rows", "of_y"),
    [
        (SHUFFLED.index, SHUFFLED.index),
        (range(20), range(1, 21)),
        (SHUFFLED.index * 2, range(20)),
        (SUBJECTS, range(20)),
    ],
    ids=["shuffled alike", "lagged", "one was reset", "one is named"],
)
def test_labels_that_do_not_conflict_change_nothing(rows, of_y):
    post = svl.fit(svl.Linear(X.set_axis(rows)), y.set_axis(of_y), PRIOR)
    assert_same_fit(post, svl.fit(svl.Linear(values), target, PRIOR))


def test_the_estimators_follow_scikit_learn_and_say_so():
    with pytest.warns(UserWarning, match="labels in different orders"):
        SparseVLRegressor(omega=2.0).fit(X, SHUFFLED)


@pytest.mark.parametrize("g", [product, lambda w, d: d[["a", "b", "c"]] @ w], ids=["matrix", "by name"])
@pytest.mark.slow
def test_subjects_may_have_their_columns_in_any_order(g):
    data = [regression(20, 3, seed)[:2] for seed in range(5)]
    frames, ys = [pd.DataFrame(own, columns=list("abc")) for own, _ in data], [own for _, own in data]
    mixed = [own[list(order)] for own, order in zip(frames, ["abc", "cba", "bca", "abc", "acb"], strict=True)]
    group, expected = (svl.fit_group(g, ys, PRIOR, args=(own,)) for own in (mixed, frames))
    assert_allclose(flat(group.subjects.estimate), flat(expected.subjects.estimate))
    assert_allclose(group.subjects[1].predict(g, mixed[1]).mean, data[1][0] @ group.subjects.estimate[1])
    if g is product:
        with pytest.raises(ValueError, match=r"subject 4 has the columns \['d'\]"):
            svl.fit_group(g, ys, PRIOR, args=([*frames[:4], frames[4].rename(columns={"a": "d"})],))
