"""What was released keeps working: its names, and the files that it wrote."""

import json
import pickle
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import released_examples
import surface
import xarray as xr
from helpers import assert_runs_in_a_fresh_interpreter, flat
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import sparsevl_jax as svl

RELEASED = Path(__file__).parent / "fixtures" / "released"
FIRST, SECOND, THIRD = RELEASED / "0.1.0", RELEASED / "0.3.1", RELEASED / "0.4.0"
EACH_RELEASE = pytest.mark.parametrize("release", [FIRST, SECOND, THIRD], ids=lambda folder: folder.name)
SWEEP = {"precision": [0.1, 10], "sparsity": [0.5, 0.9], "n_datasets": 300, "n_obs": 32, "n_params": 48, "seed": 3}


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*/names.json")), ids=lambda path: path.parent.name)
def test_names_and_signatures_stay(path):
    today = surface.describe()
    for name, released in json.loads(path.read_text()).items():
        assert name in today
        positional = [p for p in released if p["kind"].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        assert all(p in today[name] for p in released if not p["kind"].startswith("VAR")), name
        added = [p for p in today[name] if p not in released]
        assert all(p["default"] is not None or p["kind"].startswith("VAR") for p in added), name


EXAMPLES = released_examples.scripts()


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_of_released_manuals_still_run(name, tmp_path, shared_compilations):
    assert_runs_in_a_fresh_interpreter(EXAMPLES[name], tmp_path)


def test_an_example_that_manuals_share_runs_once_unless_its_inputs_differ():
    seen, start = set(), "import m\nrng = m.generator(0)\nx = rng.normal()\n"
    first = f"{start}a = m.fit(x)\nb = m.fit(2 * x)\nprint(a)\n"
    assert released_examples.unseen_part(first, seen) == first
    assert released_examples.unseen_part(first, seen) == ""
    assert released_examples.unseen_part(f"{first}print(b)\n", seen) == f"{start}b = m.fit(2 * x)\nprint(b)\n"
    for changed in (first.replace("x = ", "rng.normal()\nx = "), first.replace("rng = ", "m.config.update()\nrng = ")):
        assert released_examples.unseen_part(changed, seen) == changed


def members(post):
    return {
        "estimate": post.estimate,
        "sd": post.sd,
        "interval": post.interval(0.9),
        "prob_zero": post.prob_zero,
        "support": post.support(),
        "cov": post.native_cov(),
        "free_energy": post.free_energy,
        "noise": jax.tree.leaves(post.noise_precision) or np.zeros(0),
        "learned": post.hyperparameters or np.zeros(0),
    }


@pytest.mark.parametrize(
    "path",
    sorted({*RELEASED.glob("*/*.svl")} - {*RELEASED.glob("*/population.svl")}),
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_saved_posterior_opens_whole_and_saves_again(path, tmp_path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    svl.load(path).save(tmp_path / "again")
    for post in (svl.load(path), svl.load(tmp_path / "again"), pickle.loads(pickle.dumps(svl.load(path)))):
        for name, value in members(post).items():
            assert_allclose(flat(value), expected[name], rtol=1e-9, atol=1e-12, err_msg=name)
        assert "Posterior" in repr(post)
        assert np.isfinite(flat(post.sample(jax.random.key(0), 3))).all()


def test_saved_group_opens_whole():
    path = RELEASED / "0.3.0" / "study.group"
    expected = json.loads((path.parent / "expected.json").read_text())["study"]
    for group in (svl.load(path), pickle.loads(pickle.dumps(svl.load(path)))):
        assert_allclose(group.summary().to_numpy().ravel(), np.array(expected["summary"], float), rtol=1e-9)
        assert_allclose(flat(group.subjects.interval(0.9)), expected["interval"], rtol=1e-9)
        assert group.free_energy == expected["free_energy"]


@pytest.mark.parametrize("release", [SECOND, THIRD, RELEASED / "0.5.0"], ids=lambda folder: folder.name)
def test_saved_population_opens_whole_and_saves_again(release, tmp_path):
    expected = json.loads((release / "expected.json").read_text())["population"]
    opened = svl.load(release / "population.svl")
    opened.save(tmp_path / "again")
    for group in (opened, svl.load(tmp_path / "again"), pickle.loads(pickle.dumps(opened))):
        for name, values in expected.items():
            found = group.subjects.estimate if name == "subjects" else getattr(group, name)
            assert_allclose(flat(found), values, rtol=1e-9, err_msg=name)
        assert "Population" in repr(group)


@EACH_RELEASE
def test_pickled_regressor_predicts_as_it_did(release):
    model, X, expected = pickle.loads((release / "regressor.pkl").read_bytes())
    for same in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(same.predict(X, return_std=True), expected, rtol=1e-10)
        assert_array_equal(same.posterior_.support()["coefficients"], same.support_)
        assert_array_equal(same.posterior_.summary()["sd"][1:], same.coef_sd_)


def test_other_pickled_objects_open():
    old = pickle.loads((FIRST / "pickles.pkl").read_bytes())
    post = old["posterior"]
    assert_allclose(flat(post.interval()), old["interval"], rtol=1e-9)
    assert_allclose(post.native_cov(), old["cov"], rtol=1e-9)
    assert_allclose(post.predict(old["model"], noise=True).sd, old["predicted_sd"], rtol=1e-9)
    # 0.1 took the probit approximation of the predictive probability, which is good to 0.02.
    assert_allclose(old["classifier"].predict_proba(old["X"])[:, 1], expit(old["decision_function"]), atol=0.02)
    assert old["classifier"].method == svl.Laplace(max_iterations=60)
    assert old["status"] is svl.Status.CONVERGED
    assert old["comparison"].summary().loc["a", "probability"] == 1
    again = svl.fit(old["model"], old["y"], old["prior"], method=old["method"])
    assert_allclose(flat(again.estimate), flat(post.estimate), atol=0.02)
    for likelihood in old["likelihoods"][:-1]:
        assert svl.fit(old["model"], old["y"] > 0, svl.GaussianPrior(4), likelihood=likelihood).converged


@pytest.mark.slow
def test_pickled_models_and_comparisons_open():
    old = pickle.loads((SECOND / "pickles.pkl").read_bytes())
    assert_allclose(old["posterior"].predict(old["model"], noise=True).sd, old["predicted_sd"], rtol=1e-9)
    for prior, likelihood, method, expected in old["fits"]:
        again = svl.fit(old["model"], old["y"], prior, likelihood=likelihood, method=method)
        assert_allclose(flat(again.estimate), expected, atol=0.01)
    assert_allclose(old["selection"].summary()["frequency"], [0.7, 0.3], atol=1e-3)
    assert "4 subjects" in repr(old["selection"])


@EACH_RELEASE
def test_sweep_results_open_and_plot(release):
    results = xr.load_dataset(release / "sweep.nc")
    assert results.attrs["format_version"] == 1
    assert_allclose(svl.plots.heatmap(results).images[0].get_array(), results["delta_f"].mean("dataset"))


@pytest.mark.slow
@EACH_RELEASE
def test_killed_sweep_resumes_with_its_rows(release, tmp_path):
    folder = shutil.copytree(release / "killed_sweep", tmp_path / "run")
    with warnings.catch_warnings(record=True, action="always") as caught:
        resumed, released = svl.sweep(**SWEEP, checkpoint=folder), xr.load_dataset(release / "sweep.nc")
    has_another_search = release != THIRD
    assert any("now gives other results" in str(one.message) for one in caught) == has_another_search
    for path in (release / "killed_sweep").glob("chunk-*"):
        assert (folder / path.name).read_bytes() == path.read_bytes()
        with np.load(path) as chunk:
            for name in set(released) - {"failed"}:
                assert_array_equal(resumed[name].data.ravel()[chunk["positions"]], chunk[f"outputs/{name}"])
    assert not resumed["failed"].any()
    assert resumed.attrs["sparsevl_jax_version"] == svl.__version__ != release.name
    assert json.loads(resumed.attrs["other_versions"]) == [{"jax": "0.10.2", "sparsevl_jax": release.name}]
    assert svl.__version__ in (folder / "manifest.json").read_text()
    assert_allclose(resumed["r_gaussian"], released["r_gaussian"], atol=1e-3)
    assert_allclose(resumed["r_sparse"].mean("dataset"), released["r_sparse"].mean("dataset"), atol=0.005)
    xr.testing.assert_identical(svl.sweep(**SWEEP, checkpoint=folder), resumed)
