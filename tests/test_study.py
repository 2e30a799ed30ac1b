"""The paper's experiment, and its claims."""

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import conditions_in_an_iteration, reference
from numpy.testing import assert_allclose

import sparsevl_jax as svl
from sparsevl_jax.study import claims, experiment

GRID = ([0.1, 100.0], [0.0, 0.9])


@pytest.fixture(scope="module")
def results():
    return svl.sweep(*GRID, n_datasets=24)


def test_sweep_agrees_with_vba_in_each_cell(results):
    assert results["delta_f"].dims == ("precision", "sparsity", "dataset")
    assert results["converged"].all()
    assert np.isnan(results["tnr"].sel(sparsity=0)).all()
    vba = (
        reference("grid.csv")
        .groupby(["precision", "sparsity"])
        .mean()
        .to_xarray()
        .sel(precision=GRID[0], sparsity=GRID[1])
    )
    for name in ("r_gaussian", "r_sparse", "tnr", "estimated_sparsity"):
        assert_allclose(results[name].mean("dataset"), vba[name], atol=0.1, err_msg=name)


@pytest.mark.slow
def test_float32_gives_the_same_cell_means(results):
    single = svl.sweep(*GRID, n_datasets=24, dtype=np.float32)
    assert single["delta_f"].dtype == np.float32
    assert single["converged"].all()
    for name in ("delta_f", "r_sparse", "r_gaussian", "tpr", "estimated_sparsity"):
        error = results[name].std("dataset") / np.sqrt(24)
        assert (abs((single[name] - results[name]).mean("dataset")) < error + 1e-5).all(), name


@pytest.mark.parametrize(("scale", "search"), [(1.0, "converged"), (0.5, "converged"), (1.0, "paper")])
@pytest.mark.slow
def test_scores_are_those_of_two_plain_fits(scale, search):
    X, w, y = data = experiment.simulate(jax.random.key(0), 16, 24, 4.0, 0.75)
    noise, method = svl.GaussianNoise(precision_prior=(1, 1)), svl.Laplace(search=search)
    sparse, gaussian = (
        svl.fit(svl.Linear(X), y, prior, likelihood=noise, method=method)
        for prior in (svl.SparsePrior(24, scale=scale), svl.GaussianPrior(24))
    )
    scores = experiment.score(data, svl.SparsePrior(24, scale=scale), method)
    assert np.sum(w == 0) == 18
    assert_allclose(scores["delta_f"], sparse.free_energy - gaussian.free_energy, atol=1e-7)
    assert_allclose(scores["r_gaussian"], np.corrcoef(gaussian.estimate, w)[0, 1], atol=1e-7)
    assert_allclose(scores["tpr"], np.mean(sparse.prob_zero[w != 0] < 0.05))
    assert_allclose(scores["tnr"], np.mean(sparse.prob_zero[w == 0] >= 0.05))


@pytest.mark.slow
@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])
@pytest.mark.parametrize("x64", [False, True])
def test_batched_experiment_lowers_for_cuda(method, x64):
    with jax.enable_x64(x64):
        batched = jax.jit(jax.vmap(experiment.Experiment(svl.SparsePrior(128), method, 64), (0, None, None)))
        module = jax.export.export(batched, platforms=["cuda"])(
            jax.random.split(jax.random.key(0), 1024), 1.0, 0.5
        ).mlir_module()
    assert "callback" not in module
    assert "lapack" not in module
    assert x64 or "xf64" not in module


@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])
@pytest.mark.slow
def test_a_batch_asks_the_host_little(method):
    assert 2 <= conditions_in_an_iteration(experiment.Experiment(svl.SparsePrior(128), method, 64)) <= 4


@pytest.mark.slow
def test_a_sweeps_tolerance_hardly_moves_its_results(results):
    exact = svl.sweep(*GRID, n_datasets=24, method=svl.Laplace(tolerance=1e-7))
    assert results["iterations"].mean() < 0.85 * exact["iterations"].mean()
    assert abs(results["delta_f"] - exact["delta_f"]).quantile(0.9) < 0.05
    assert_allclose(results["r_sparse"].mean(), exact["r_sparse"].mean(), atol=0.001)


def test_tuned_path_forms_no_p_by_p_matrix():
    fit = jax.jit(lambda X, y: svl.fit(svl.Linear(X), y, svl.SparsePrior(1001)).interval())
    program = fit.lower(np.ones((7, 1001)), np.ones(7)).as_text()
    assert "7x1001x" in program
    assert "1001x1001x" not in program


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"precision": [0]}, "precision"),
        ({"sparsity": [1.5]}, "sparsity"),
        ({"prior": svl.SparsePrior(3)}, "prior"),
        ({"n_obs": 0}, "n_obs"),
    ],
)
def test_bad_settings_are_named(options, name):
    with pytest.raises(ValueError, match=name):
        svl.sweep(**{"precision": [1], "sparsity": [0.5]} | options)


@pytest.mark.parametrize(("slope", "verdict"), [(3.0, "holds"), (-3.0, "does not hold"), (0.0, "undecided")])
def test_a_trend_is_judged_against_its_error(slope, verdict):
    sparsity, noise = np.linspace(0, 1, 5), np.random.default_rng(0).standard_normal((2, 5, 400))
    values = xr.DataArray(
        slope * sparsity[:, None] + noise, {"precision": [1, 10], "sparsity": sparsity, "dataset": range(400)}
    )
    rise = claims.rise(values, "sparsity")
    assert_allclose(rise.error, (800 * np.sum((sparsity - 0.5) ** 2)) ** -0.5, rtol=0.1)
    assert abs(rise.value - slope) < 3 * rise.error
    assert claims.is_positive(rise) == verdict


@pytest.mark.slow
def test_the_rival_that_ep_has_averaged_over_is_the_gaussian_fit_itself():
    prior, method = svl.SparsePrior(24, scale="learn", omega="learn"), svl.EP()
    score = jax.jit(experiment.score, static_argnames="method")
    for sparsity in (0.0, 0.9):
        data = experiment.simulate(jax.random.key(0), 16, 24, 1.0, sparsity)
        found, (sparse, rival) = score(data, prior, method), experiment.fit_both(data, prior, method)
        assert_allclose(found["delta_f"], sparse.free_energy - rival.free_energy, atol=0.05)
        assert_allclose(found["r_gaussian"], np.corrcoef(rival.estimate, data.w)[0, 1], atol=0.002)
