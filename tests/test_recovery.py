"""`recover`, against what can be worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from dynamic_models import LEARNER, LEARNER_PRIOR, pay, task
from helpers import flat
from numpy.testing import assert_allclose
from scipy import stats

import sparsevl_jax as svl
from sparsevl_jax.montecarlo import FailedDatasetsWarning

X = np.linspace(-1, 1, 10)
NESTED = {"slope": (lambda w: w * X, svl.GaussianPrior()), "none": (lambda w: w * X, svl.GaussianPrior(scale=0.0))}
NOISE = {"likelihood": svl.GaussianNoise(1.0), "method": svl.Laplace()}


@pytest.mark.slow
def test_scores_equal_their_closed_forms(tmp_path):
    result, power = svl.recover(NESTED, n_datasets=4000, **NOISE), X @ X
    threshold = (1 + power) * np.log1p(power) / power  # of the squared score, beyond which the slope wins
    wins = stats.chi2(1).sf([threshold / (1 + power), threshold])
    assert_allclose(result.confusion, np.column_stack([wins, 1 - wins]), atol=0.025)
    found = [result.correlation["slope"], result.coverage["slope"], result.bias["slope"]]
    assert_allclose(found, [(power / (1 + power)) ** 0.5, 0.95, 0], atol=0.015)
    assert "all fits converged" in repr(result) and "<table" in result._repr_html_()
    assert result.summary().loc[("slope", "params"), "coverage"] == result.coverage["slope"]

    assert [text.get_text() for text in svl.plots.confusion(result).texts][:2] == [
        f"{x:.0%}" for x in result.confusion.iloc[0]
    ]
    points = svl.plots.recovery(result).lines[0].get_xydata()
    assert_allclose(np.corrcoef(points.T)[0, 1], result.correlation["slope"])
    result.results.to_netcdf(tmp_path / "results.nc", engine="h5netcdf")


@pytest.mark.slow
def test_any_chunk_size_and_a_checkpoint_give_the_same(tmp_path):
    first = svl.recover(NESTED, n_datasets=30, chunk_size=7, checkpoint=tmp_path, **NOISE).results
    for options in ({"chunk_size": 64}, {"checkpoint": tmp_path}):
        xr.testing.assert_equal(svl.recover(NESTED, n_datasets=30, **NOISE, **options).results, first)
    with pytest.raises(ValueError, match=r"another run|differs|not the same| there and "):
        svl.recover(NESTED, n_datasets=30, checkpoint=tmp_path, truth={"slope": 2.0}, **NOISE)


@pytest.mark.slow
def test_failed_fits_are_counted_and_shown():
    models = {"root": (lambda w: jnp.sqrt(w) * X, svl.PositivePrior()), "slope": NESTED["slope"]}
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = svl.recover(models, truth={"root": svl.GaussianPrior()}, n_datasets=40, **NOISE)
    count = int((result.results["root_true"].sel(truth="root") < 0).sum())
    assert result.failed.to_numpy().tolist() == [[count, count], [0, 0]] and count > 5
    assert f"{2 * count} fits failed" in repr(result)
    assert_allclose(result.confusion.sum(axis=1), 1)
    assert str(count) in svl.plots.confusion(result).get_title("right")


@pytest.mark.slow
def test_sparse_weights_get_the_papers_rates_and_noise_comes_from_its_prior():
    design = np.random.default_rng(0).standard_normal((60, 20))
    models = {"sparse": (svl.Linear(design), svl.SpikeSlabPrior(20, scale=1.0, share=0.25))}
    result = svl.recover(models, likelihood=svl.GaussianNoise(precision_prior=(5, 1)), n_datasets=200)
    table, own = result.summary(), result.results.sel(truth="sparse")
    assert_allclose([table["fpr"].mean(), own["sparse_fpr"].mean()], 0.05, atol=0.015)
    assert 0.8 < table["tpr"].mean() < 0.95 < table["coverage"].mean()
    assert "params (all 20)" in repr(result)


@pytest.mark.slow
def test_a_posterior_gives_the_truth_and_its_noise():
    x = np.linspace(-1, 1, 200)
    models = {"line": (lambda w: w * x, svl.GaussianPrior(scale=10.0))}
    post = svl.fit(models["line"][0], 3 * x + 0.1 * np.random.default_rng(0).standard_normal(200), models["line"][1])
    own = svl.recover(models, truth={"line": post}, n_datasets=400).results
    assert_allclose([own["line_true"].mean(), own["line_true"].std()], [post.estimate, post.sd], rtol=0.1)
    assert_allclose((own["line_estimate"] - own["line_true"]).std(), post.sd, rtol=0.1)
    with pytest.raises(ValueError, match=r"give it as GaussianNoise\(sd=\.\.\.\)"):
        svl.recover(models)
    with pytest.raises(ValueError, match="structure and shapes of that model's prior"):
        svl.recover(models, truth={"line": svl.GaussianPrior(2)}, **NOISE)


@pytest.mark.slow
def test_coverage_of_a_learner_is_nominal_under_auto():
    options = {"args": (task(60),), "likelihood": svl.Bernoulli(), "feedback": pay}
    with jax.enable_x64(False):
        result = svl.recover({"learner": (LEARNER, LEARNER_PRIOR)}, n_datasets=200, method=svl.Auto(), **options)
    assert_allclose(flat(result.coverage), 0.95, atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["batch", "population"])
def test_many_subjects_give_the_truth_and_its_noise(kind):
    rng, (g, prior) = np.random.default_rng(0), NESTED["slope"]
    y = rng.normal(1, 0.5, (30, 1)) * X + 0.1 * rng.standard_normal((30, 10))
    source = jax.vmap(lambda y: svl.fit(g, y, prior))(y) if kind == "batch" else svl.fit_group(g, y, prior)
    own = svl.recover({"slope": (g, prior)}, truth={"slope": source}, n_datasets=500, method=svl.Laplace()).results
    slopes, error = y @ X / (X @ X), (own["slope_estimate"] - own["slope_true"]).std()
    assert_allclose([own["slope_true"].mean(), own["slope_true"].std()], [slopes.mean(), slopes.std()], rtol=0.12)
    assert_allclose(error, 0.1 / (X @ X) ** 0.5, rtol=0.2)


def test_one_cause_of_failure_is_named_once():
    with pytest.warns(FailedDatasetsWarning):
        result = svl.recover({"root": (lambda w: jnp.sqrt(w) * X, svl.GaussianPrior())}, n_datasets=8, **NOISE)
    result.results["status"][0, :2, 0] = [0, 1]  # two ways to converge, on data that could not be drawn
    result.results["converged"][0, :2, 0] = False
    assert repr(result).count("g was NaN") == 1
