"""What a posterior offers: draws, predictions, tables, comparison and files."""

import dataclasses
import io
import json
from typing import Any, NamedTuple

import arviz
import jax
import numpy as np
import pytest
from helpers import REFERENCE, flat, linear_gaussian, regression
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sparsevl_jax as svl

X, y, _ = regression(20, 30)
KEY = jax.random.key(0)


class Params(NamedTuple):
    offset: Any
    slopes: Any


def nested(params, X):
    return params.offset + X @ params.slopes["<b>w"][0]


@pytest.fixture(scope="module")
def fits():
    known, line = svl.GaussianNoise(0.3), svl.Linear(X)
    prior = Params(svl.PositivePrior(), {"<b>w": [svl.SparsePrior(30, scale="learn")]})
    return {
        "known noise": svl.fit(line, y, svl.GaussianPrior(30), likelihood=known),
        "sparse": svl.fit(line, y, svl.SparsePrior(30), likelihood=known),
        "ep": svl.fit(line, y, svl.SparsePrior(30, scale="learn", omega="learn"), method=svl.EP()),
        "bernoulli": svl.fit(line, y > 0, svl.GaussianPrior(30), likelihood=svl.Bernoulli()),
        "nested": svl.fit(nested, y + 1, prior, args=(X,), likelihood=known),
    }


@pytest.mark.slow
def test_draws_and_predictions_equal_the_closed_form(fits):
    mean, cov, _ = linear_gaussian(X, y, 0.3, np.zeros(30), np.eye(30))
    post, new = fits["known noise"], regression(5, 30, seed=1)[0]
    assert_allclose(np.cov(post.sample(KEY, 40_000).T), cov, atol=0.02)
    assert_allclose(post.predict(svl.Linear(new)), [new @ mean, np.diag(new @ cov @ new.T) ** 0.5])
    assert_allclose(post.predict(svl.Linear(new), noise=True).sd ** 2, np.diag(new @ cov @ new.T) + 0.09)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sparse", "ep"])
def test_draws_agree_with_sds_and_intervals(fits, name):
    post, (low, high) = fits[name], fits[name].interval(0.9)
    draws = post.sample(KEY, 40_000)
    assert_allclose(draws.std(axis=0), post.sd, rtol=0.15)
    assert np.max(np.mean(draws < low, axis=0)) < 0.056
    assert np.max(np.mean(draws > high, axis=0)) < 0.056
    assert_allclose(np.mean(draws[:, 0] > high[0]), 0.05, atol=0.005)


def test_fdr_selection_is_benjamini_hochberg(fits):
    adjusted = stats.false_discovery_control(fits["ep"].summary()["p_value"])
    for rate in (0.01, 0.5, 0.9):
        assert_array_equal(fits["ep"].support(rate, fdr=True), adjusted <= rate)
    with pytest.raises(ValueError, match="EP"):
        fits["sparse"].support(fdr=True)


def test_shows_as_a_short_table(fits):
    for post in fits.values():
        assert_array_equal(post.summary()["estimate"], flat(post.estimate))
        assert len(repr(post).splitlines()) < 16
        assert "Array" not in repr(post)
    assert "slopes.&lt;b&gt;w.0[0]" in fits["nested"]._repr_html_()
    assert "<b>" not in fits["nested"]._repr_html_()


def test_is_immutable(fits):
    with pytest.raises(AttributeError):
        fits["sparse"].free_energy = 0


def test_compare(fits):
    both = {name: fits[name] for name in ("known noise", "sparse")}
    comparison, difference = svl.compare(both), fits["sparse"].free_energy - fits["known noise"].free_energy
    assert_allclose(comparison.delta["known noise"], -difference)
    assert_allclose(comparison.probability["known noise"], 1 / (1 + np.exp(difference)))
    assert comparison.summary().index[0] == "sparse"
    assert svl.compare({"only": fits["bernoulli"]}).probability["only"] == 1
    assert_allclose(jax.jit(svl.compare)(both).delta["known noise"], -difference)


def test_compare_refuses_different_data(fits):
    shuffled = svl.fit(svl.Linear(X), (y > 0)[::-1], svl.GaussianPrior(30), likelihood=svl.Bernoulli())
    pair = {"a": fits["bernoulli"], "b": shuffled}
    with pytest.raises(ValueError, match="different data"):
        svl.compare(pair)
    assert np.isnan(jax.jit(svl.compare)(pair).probability["a"])


def test_saved_posteriors_come_back_whole(fits, tmp_path):
    for post in fits.values():
        post.save(tmp_path / "fit.svl")
        loaded = svl.load(tmp_path / "fit.svl")
        assert jax.tree.structure(loaded) == jax.tree.structure(post)
        jax.tree.map(assert_array_equal, loaded, post)
    assert isinstance(loaded.estimate, Params)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.svl"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Custom:
    w: Any


def test_custom_pytree_is_restored_from_the_prior(tmp_path):
    prior = Custom(svl.GaussianPrior(2))
    post = svl.fit(lambda params: params.w, [1.0, 2.0], prior, likelihood=svl.GaussianNoise(1.0))
    post.save(tmp_path / "fit")
    assert_allclose(svl.load(tmp_path / "fit").estimate.w, [0.5, 1.0])
    assert isinstance(svl.load(tmp_path / "fit", like=prior).estimate, Custom)


def test_float64_file_keeps_its_digits_under_float32(fits, tmp_path):
    fits["sparse"].save(tmp_path / "fit")
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float64"):
        estimate = svl.load(tmp_path / "fit").estimate
    assert_array_equal(estimate, fits["sparse"].estimate)


def test_failed_save_leaves_the_old_file(fits, tmp_path, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    fits["sparse"].save(tmp_path / "fit")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        fits["ep"].save(tmp_path / "fit")
    assert svl.load(tmp_path / "fit").free_energy == fits["sparse"].free_energy


def archive(**arrays):
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def test_foreign_truncated_and_newer_files_are_refused(fits, tmp_path):
    fits["sparse"].save(path := tmp_path / "fit")
    whole = path.read_bytes()
    middle = whole.index(np.asarray(fits["sparse"].estimate).tobytes())
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for content in (b"", b"a,b\n1,2\n", whole[: len(whole) // 2], whole[:-5], flipped, archive(x=X)):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved posterior"):
            svl.load(path)
    newer = json.dumps({"format": "sparsevl-jax posterior", "format_version": 99}).encode()
    path.write_bytes(archive(manifest=np.frombuffer(newer, np.uint8)))
    with pytest.raises(ValueError, match="version 99"):
        svl.load(path)


@pytest.mark.parametrize("name", ["laplace", "ep"])
def test_version_1_files_still_open(name):
    folder = REFERENCE.parent / "fixtures"
    post, expected = (
        svl.load(folder / f"posterior_v1_{name}.svl"),
        json.loads((folder / "posterior_v1.json").read_text()),
    )
    members = (
        post.estimate,
        post.sd,
        post.interval(),
        post.native_cov(),
        post.free_energy,
        post.hyperparameters,
    )
    assert_allclose(flat(members), expected[name], rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_arviz_reads_the_draws(fits):
    post = fits["nested"]
    table = arviz.summary(post.to_arviz(KEY), round_to="none")
    assert len(table) == 31
    assert_allclose(float(table.loc["offset", "mean"]), post.estimate.offset, atol=0.02)
    assert_allclose(float(table.loc["offset", "sd"]), post.sd.offset, rtol=0.1)
