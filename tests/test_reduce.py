"""`reduce` against new fits, and the lanes of a batch."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, flat, linear_gaussian, regression
from numpy.testing import assert_allclose
from scipy.special import expit

import sparsevl_jax as svl

NOISE = svl.GaussianNoise(0.3)


def covariance(size, seed):
    root = np.random.default_rng(seed).standard_normal((size, 2 * size))
    return root @ root.T / np.linalg.norm(root, 2) ** 2


@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])
@pytest.mark.parametrize("n", [30, 5])
def test_equals_a_new_fit_of_a_linear_model(n, method):
    X, y, _ = regression(n, 8)
    scale, mean = np.array([1, 0.5, 2, 0, 0, 1e-3, 2, 0]), np.array([1, 0, 0, 0, 0.3, 0, -1, 0])
    pairs = [
        (svl.GaussianPrior(8, mean=0.5, scale=2.0), svl.GaussianPrior(8, mean=mean, scale=scale)),
        (svl.GaussianPrior(8, cov=4 * np.eye(8) + covariance(8, 0)), svl.GaussianPrior(8, cov=covariance(8, 1))),
    ]
    for wide, narrow in pairs:
        full, again = (svl.fit(svl.Linear(X), y, one, likelihood=NOISE, method=method) for one in (wide, narrow))
        reduced = svl.reduce(full, narrow)
        assert_same_fit(reduced, again, 1e-7)
        assert_allclose(reduced.native_cov(), again.native_cov(), atol=1e-8)
        assert_allclose(svl.compare({"reduced": reduced, "again": again}).probability["again"], 0.5)


@pytest.mark.slow
def test_batch_of_reduced_models_has_the_closed_form_and_voids_a_wider_prior():
    X, y, _ = regression(30, 4)
    full = svl.fit(svl.Linear(X), y, svl.GaussianPrior(4), likelihood=NOISE)
    scales = np.r_[np.random.default_rng(0).integers(2, size=(6, 4)), [[1, 1, 1, 2.0]]]
    batch = jax.vmap(lambda scale: svl.reduce(full, svl.GaussianPrior(4, scale=scale)))(scales)
    expected = [linear_gaussian(X, y, 0.3, np.zeros(4), np.diag(scale))[2] for scale in scales[:-1]]
    assert_allclose(batch.free_energy, [*expected, np.nan], atol=1e-7)
    assert batch[-1].status is svl.Status.INVALID_INPUT


def decay(params, t):
    return params["level"] + jnp.exp(-params["rate"] * t) * params["share"]


@pytest.mark.slow
def test_nonlinear_model_gives_eq_11_and_comes_near_a_new_fit(tmp_path):
    t = np.linspace(0, 4, 200)
    y = 0.7 * np.exp(-1.2 * t) + 0.03 * np.random.default_rng(0).standard_normal(200)
    prior = {"level": svl.GaussianPrior(), "rate": svl.PositivePrior(), "share": svl.BoundedPrior()}
    narrow = prior | {"level": svl.GaussianPrior(scale=0.0), "rate": svl.PositivePrior(log_scale=0.1)}
    for method in (svl.Laplace(), svl.EP()):
        full, again = (
            svl.fit(decay, y, one, args=(t,), likelihood=svl.GaussianNoise(0.03), method=method)
            for one in (prior, narrow)
        )
        without = svl.reduce(full, prior | {"level": narrow["level"]})
        assert_allclose(expit(without.free_energy - full.free_energy), full.prob_zero["level"], atol=1e-4)
        svl.reduce(full, narrow).save(tmp_path / "fit")
        reduced = svl.load(tmp_path / "fit")
        assert_allclose(reduced.free_energy, again.free_energy, atol=0.1)
        assert_allclose(flat(reduced.estimate), flat(again.estimate), atol=0.1 * float(again.sd["share"]) + 1e-3)


@pytest.mark.parametrize("n", [40, 8])
def test_sparse_priors_reduce_as_ep_would_fit_them(n):
    X, y, _ = regression(n, 12)
    narrow = svl.SparsePrior(12, scale=0.5 * (np.arange(12) % 4 != 3))
    again = svl.fit(svl.Linear(X), y, narrow, likelihood=NOISE, method=svl.EP())
    for wide, method in ((svl.SparsePrior(12), svl.EP()), (svl.GaussianPrior(12, scale=3.0), svl.Laplace())):
        assert_same_fit(
            svl.reduce(svl.fit(svl.Linear(X), y, wide, likelihood=NOISE, method=method), narrow), again, 1e-3
        )


@pytest.mark.parametrize(
    ("fitted", "method", "prior", "message"),
    [
        (svl.SparsePrior(6), svl.Laplace(), svl.SparsePrior(6, scale=[1, 1, 1, 1, 1, 0]), "set a weight to zero.*EP"),
        (svl.SparsePrior(6), svl.Laplace(), svl.GaussianPrior(6), "EP"),
        (svl.SparsePrior(6, scale="learn"), svl.EP(), svl.SparsePrior(6), "learned its scale"),
        (svl.GaussianPrior(6), svl.Laplace(), svl.GaussianPrior(6, scale=2.0), "wider"),
        (svl.GaussianPrior(6), svl.Laplace(), svl.GaussianPrior(5), "shapes"),
        (svl.GaussianPrior(6), svl.Laplace(), svl.SpikeSlabPrior(6), "learn"),
        (svl.GaussianPrior(6, scale=[1, 1, 1, 1, 1, 0]), svl.Laplace(), svl.GaussianPrior(6), "did not"),
        (svl.BoundedPrior(6, low=-3, high=3), svl.Laplace(), svl.BoundedPrior(6), "bounds"),
    ],
)
def test_refuses_what_it_cannot_reduce(fitted, method, prior, message):
    X, y, _ = regression(30, 6)
    with pytest.raises(ValueError, match=message):
        svl.reduce(svl.fit(svl.Linear(X), y, fitted, likelihood=NOISE, method=method), prior)


@pytest.mark.slow
def test_lanes_are_picked_and_tabulated():
    X, y, _ = regression(30, 3)
    fits = [[svl.fit(svl.Linear(X), k * y, svl.GaussianPrior(3, scale=s)) for k in (1, 2, 3)] for s in (1.0, 0.01)]
    grid = jax.tree.map(lambda *leaves: jnp.stack(leaves).reshape(2, 3, *leaves[0].shape), *fits[0], *fits[1])
    assert (len(grid), len(grid[:, 0]), len(list(grid[1]))) == (2, 2, 3)
    assert_same_fit(grid[1, -1], fits[1][2])
    assert_same_fit(jax.jit(lambda batch, i: batch[..., i][0])(grid, 1), fits[0][1])
    table = grid[0].summary()
    assert table["converged"].all()
    pd.testing.assert_frame_equal(table[table["lane"] == 2].drop(columns=["lane", "converged"]), fits[0][2].summary())
    assert grid.summary()["lane"].iloc[-1] == (1, 2)
    table = svl.compare({"narrow": grid[1], "wide": grid[0]}).summary()
    single = svl.compare({"narrow": fits[1][1], "wide": fits[0][1]}).summary()
    pd.testing.assert_frame_equal(table[table["lane"] == 1].drop(columns="lane"), single)
    for wrong in (2, (0, 0, 0)):
        with pytest.raises(IndexError):
            grid[wrong]
    with pytest.raises(TypeError, match="no lanes"):
        fits[0][0][0]


SCALES = np.array([0.0, 3, 3, 3])


@pytest.mark.parametrize(
    ("wide", "narrow", "method", "noise"),
    [
        (svl.GaussianPrior(4, scale=3.0), svl.GaussianPrior(4, scale=SCALES), svl.Laplace(), svl.GaussianNoise()),
        (
            svl.GaussianPrior(4, scale=3.0),
            svl.GaussianPrior(4, cov=np.diag(SCALES)),
            svl.EP(),
            svl.GaussianNoise(precision_prior=(2, 1)),
        ),
        (svl.SparsePrior(4, scale=3.0), svl.SparsePrior(4, scale=SCALES), svl.EP(), svl.GaussianNoise()),
    ],
    ids=["laplace", "correlated", "sparse"],
)
def test_noise_is_learned_again_when_a_strong_predictor_goes(wide, narrow, method, noise, tmp_path):
    X, y, _ = regression(100, 4)
    full, again = (svl.fit(svl.Linear(X), y, one, likelihood=noise, method=method) for one in (wide, narrow))
    svl.reduce(full, wide).save(tmp_path / "same")
    reduced = svl.reduce(svl.load(tmp_path / "same"), narrow)
    assert_same_fit(reduced, again, 1e-4)
    assert_allclose(reduced.noise_precision, again.noise_precision, rtol=1e-4)


@pytest.mark.slow
def test_the_noise_that_is_learned_again_has_its_derivative():
    X, y, _ = regression(30, 4)
    full = svl.fit(svl.Linear(X), y, svl.GaussianPrior(4))
    found = jax.grad(lambda scale: svl.reduce(full, svl.GaussianPrior(4, scale=scale)).sd[3])(0.2)
    above, below = (svl.fit(svl.Linear(X), y, svl.GaussianPrior(4, scale=0.2 + d)).sd[3] for d in (1e-4, -1e-4))
    assert_allclose(found, (above - below) / 2e-4, rtol=1e-3)


@pytest.mark.parametrize("noise", [svl.StudentT(), svl.GaussianNoise(ar=1)], ids=["student", "ar"])
def test_other_noise_is_refused_only_where_it_would_change(noise):
    X, y, _ = regression(100, 4)
    full = svl.fit(svl.Linear(X), y, svl.GaussianPrior(4, scale=3.0), likelihood=noise)
    with pytest.raises(ValueError, match="noise would change"):
        svl.reduce(full, svl.GaussianPrior(4, scale=SCALES))
    idle = svl.GaussianPrior(4, scale=SCALES[::-1])
    assert_allclose(
        svl.reduce(full, idle).free_energy, svl.fit(svl.Linear(X), y, idle, likelihood=noise).free_energy, atol=0.1
    )


def test_a_released_file_warns_where_its_noise_would_change():
    post = svl.load(Path(__file__).parent / "fixtures" / "released" / "0.3.1" / "batch.svl")[0]
    with pytest.warns(UserWarning, match="saved without"):
        svl.reduce(post, svl.GaussianPrior(3, scale=0.0))
