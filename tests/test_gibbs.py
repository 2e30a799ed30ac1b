"""The spike-and-slab prior under Gibbs and EP, against enumeration and SuSiE."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import fine_mapping, flat, lane, linear_gaussian, on_a_grid, reference, regression
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import sparsevl_jax as svl
from sparsevl_jax.cli import main
from sparsevl_jax.sklearn import SparseVLRegressor

GIBBS = svl.Gibbs()


def correlated(n, p, seed, correlation=0.9):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) @ np.linalg.cholesky(correlation ** abs(np.subtract.outer(*[np.arange(p)] * 2))).T
    return X, X[:, [1, p - 2]] @ [0.8, -0.6] + rng.standard_normal(n)


@pytest.mark.slow
def test_equals_enumeration():
    supports = np.array(list(itertools.product([0, 1], repeat=12)))
    for seed in range(2):
        X, y = correlated(30, 12, seed)
        means, covs, evidences = zip(
            *(linear_gaussian(X, y, 1.0, np.zeros(12), np.diag(0.49 * s)) for s in supports), strict=True
        )
        joint = evidences + stats.bernoulli.logpmf(supports, 0.2).sum(axis=1)
        weights, means = special.softmax(joint), np.array(means)
        prior = svl.SpikeSlabPrior(12, scale=0.7, share=0.2)
        post = svl.fit(svl.Linear(X), y, prior, likelihood=svl.GaussianNoise(1.0), method=GIBBS)
        mean = weights @ means
        cov = np.tensordot(weights, covs, 1) + (means - mean).T * weights @ (means - mean)
        assert_allclose(post.inclusion, weights @ supports, atol=0.007)
        assert_allclose(post.free_energy, special.logsumexp(joint), atol=0.1)
        assert_allclose([post.estimate, post.sd], [mean, cov.diagonal() ** 0.5], atol=0.007)
        parities = np.sum(post.sample(jax.random.key(0), 4000) != 0, axis=1) % 2
        assert_allclose(parities.mean(), weights @ (supports.sum(axis=1) % 2), atol=0.05)
        assert_allclose(post.native_cov(), cov, atol=0.02)
        assert_allclose(post.prob_zero, special.expit(np.log(weights @ (1 - supports) / 0.8)), atol=0.02)
        for members in post.credible_sets(0.9):
            assert weights @ supports[:, members].any(axis=1) > 0.88
    again = svl.fit(svl.Linear(X), y, prior, likelihood=svl.GaussianNoise(1.0), method=GIBBS)
    assert_allclose(again.inclusion, post.inclusion)


@pytest.mark.slow
def test_learned_noise_scale_and_share_equal_quadrature():
    X, y = correlated(25, 6, 0, 0.7)
    supports, logs = np.array(list(itertools.product([0, 1], repeat=6))), np.linspace(-6, 6, 81)
    precision, slab_precision, reference_square = (
        np.exp(logs / 2)[:, None],
        np.exp(logs),
        0.02 * 6 * y.var() * 25 / np.sum(X**2),
    )
    joint = []
    for support in supports:
        spectrum, vectors = np.linalg.eigh(X * support @ X.T * reference_square)
        variances = 1 / precision[..., None] + spectrum / slab_precision[:, None]
        hyperprior = stats.gamma.logpdf(precision, 2) + np.log(precision) + logs - slab_precision
        share = special.betaln(1 + support.sum(), 2 + 6 - support.sum()) - special.betaln(1, 2)
        joint.append(stats.norm.logpdf(y @ vectors, scale=variances**0.5).sum(axis=-1) + hyperprior + share)
    weights, options = special.softmax(joint), {"likelihood": svl.GaussianNoise(precision_prior=(2, 1))}
    sampled, approximate = (
        svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(6), method=m, **options) for m in (GIBBS, svl.EP())
    )
    assert_allclose(sampled.inclusion, weights.sum(axis=(1, 2)) @ supports, atol=0.01)
    assert_allclose(sampled.noise_precision, np.sum(weights * precision), rtol=0.03)
    assert_allclose(sampled.free_energy, special.logsumexp(joint) + np.log(0.15 * 0.075), atol=0.1)
    assert_allclose(approximate.inclusion, sampled.inclusion, atol=0.15)
    assert_allclose(approximate.free_energy, special.logsumexp(joint) + np.log(0.15 * 0.075), atol=0.7)


@pytest.mark.slow
def test_the_evidence_of_fifteen_weights_equals_enumeration_and_can_be_compared():
    (X, y), supports = correlated(40, 15, 3), np.array(list(itertools.product([0, 1], repeat=15)))
    precisions = X.T @ X * supports[:, None] * supports[:, :, None] + np.eye(15)
    pulls = (y @ X * supports)[..., None]
    gains = np.sum(pulls * np.linalg.solve(precisions, pulls), axis=(1, 2)) - np.linalg.slogdet(precisions)[1]
    fits, expected = {}, []
    for share in (0.1, 0.6):
        prior = svl.SpikeSlabPrior(15, scale=1.0, share=share)
        fits[share] = svl.fit(svl.Linear(X), y, prior, likelihood=svl.GaussianNoise(1.0), method=svl.Auto())
        joint = stats.norm.logpdf(y).sum() + gains / 2 + stats.bernoulli.logpmf(supports, share).sum(axis=1)
        expected.append(special.logsumexp(joint))
    assert_allclose([*svl.compare(fits).free_energy.values()], expected, atol=0.2)
    assert "Gibbs" in repr(fits[0.1])


@pytest.mark.slow
def test_a_stand_in_is_verified_only_if_the_true_likelihood_agrees():
    x, prior = np.linspace(-1, 1, 20), {"rate": svl.GaussianPrior(), "w": svl.SpikeSlabPrior(scale=1.0, share=0.5)}
    axis, noise = np.linspace(-6, 6, 401), np.random.default_rng(0).standard_normal(20)

    def fit(y):
        return svl.fit(
            lambda p: p["w"] * jnp.exp(p["rate"] * 3 * x), y, prior, likelihood=svl.GaussianNoise(0.3), method=GIBBS
        )

    def log_joint(p, y):
        return stats.norm.logpdf(y, p[:, 1:] * np.exp(p[:, :1] * 3 * x), 0.3).sum(axis=1) + stats.norm.logpdf(p).sum(
            axis=1
        )

    clear = 1.5 * np.exp(0.3 * x) + 0.3 * noise
    assert_allclose(
        fit(clear).free_energy, on_a_grid(lambda p: log_joint(p, clear), axis / 6, axis / 2)[0] + np.log(0.5), atol=0.1
    )
    with pytest.warns(svl.ConvergenceWarning, match="UNVERIFIED"):
        fit(0.1 * np.exp(2 * x) + 0.3 * noise)


def test_ep_is_exact_on_an_orthogonal_design():
    z, prior = np.array([0.0, 1.5, -3.0, 8.0]), svl.SpikeSlabPrior(4, scale=2.0, share=0.3)
    post = svl.fit(svl.Linear(np.eye(4)), z, prior, likelihood=svl.GaussianNoise(1.0), method=svl.EP())
    slab, spike = 0.3 * stats.norm.pdf(z, scale=5**0.5), 0.7 * stats.norm.pdf(z)
    assert_allclose(post.inclusion, slab / (slab + spike), atol=1e-6)
    assert_allclose(post.free_energy, np.log(slab + spike).sum(), atol=1e-4)


@pytest.mark.slow
def test_beats_susie_on_real_genotypes(shared_data):
    susie, rows, sure, sets = reference("fine_mapping.csv"), [], [], []
    for X, y, w in fine_mapping(shared_data, susie.seed):
        post = svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(300), method=GIBBS)
        inclusion = np.asarray(post.inclusion)
        rows.append([np.mean((X @ (np.asarray(post.estimate) - w)) ** 2), np.sum((inclusion - (w != 0)) ** 2)])
        sure += list(w[inclusion > 0.9] != 0)
        sets += [w[members].any() for members in post.credible_sets()]
    assert (np.mean(rows, axis=0) < [0.9 * susie.error_susie.mean(), susie.brier_susie.mean()]).all()
    assert min(np.mean(sure), np.mean(sets)) >= 0.9
    assert len(sure) >= 25 and len(sets) >= 60


@pytest.mark.parametrize("method", [GIBBS, svl.EP()], ids=["gibbs", "ep"])
@pytest.mark.slow
def test_eight_copies_of_a_column_give_one_set_of_eight(method, tmp_path):
    X, y, _ = regression(100, 20)
    X[:, 13:] = X[:, :1]
    svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(20), method=method).save(tmp_path / "fit")
    post = svl.load(tmp_path / "fit")
    assert sorted(map(sorted, post.credible_sets())) == [[0, *range(13, 20)], [1], [2]]
    assert "set 1: one of 8" in repr(post)
    assert repr(post).splitlines()[3].split()[0] == "inclusion"


@pytest.mark.slow
def test_a_dense_truth_gets_more_slots():
    rng = np.random.default_rng(0)
    X, w = rng.standard_normal((200, 60)), rng.choice([-1, 1], 60) * (np.arange(60) < 35)
    post = svl.fit(
        svl.Linear(X), X @ w + 0.5 * rng.standard_normal(200), svl.SpikeSlabPrior(60), method=svl.Gibbs(8000)
    )
    assert_array_equal(post.support(), w != 0)


@pytest.mark.slow
def test_other_models_go_through_ep_and_batch():
    X, _, w = regression(150, 8)
    ys = np.random.default_rng(1).binomial(1, special.expit(X @ w), (2, 150))
    prior = {"level": svl.GaussianPrior(), "w": svl.SpikeSlabPrior(8, scale=2.0, share=0.3)}

    def fit(y, method=svl.Gibbs(8000)):  # noqa: B008
        return svl.fit(lambda p: p["level"] + X @ p["w"], y, prior, likelihood=svl.Bernoulli(), method=method)

    batch = jax.jit(jax.vmap(fit))(ys)
    assert batch.converged.all()
    for i, y in enumerate(ys):
        sampled, approximate = lane(batch, i), fit(y, svl.EP())
        assert_allclose(flat(sampled.inclusion), flat(approximate.inclusion), atol=0.05)
        assert_allclose(flat(sampled.estimate), flat(approximate.estimate), atol=0.15)
        assert_allclose(flat(sampled.sd), flat(approximate.sd), atol=0.05)


@pytest.mark.slow
def test_chains_that_disagree_have_not_converged():
    X, y = correlated(40, 48, 0, 0.99)
    with pytest.warns(svl.ConvergenceWarning, match="chains disagree"):
        assert not svl.fit(svl.Linear(X), 5 * y, svl.SpikeSlabPrior(48), method=svl.Gibbs(100)).converged


def test_pairs_that_cannot_work_name_the_one_to_use():
    line, y = svl.Linear(np.eye(3)), np.ones(3)
    for prior, method, advice in [
        (svl.SpikeSlabPrior(3), svl.Laplace(), "Gibbs"),
        (svl.SpikeSlabPrior(3), svl.Importance(), "Gibbs"),
        (svl.SparsePrior(3), GIBBS, "SpikeSlabPrior"),
    ]:
        with pytest.raises(ValueError, match=advice):
            svl.fit(line, y, prior, method=method)
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(
            jax.grad(lambda y: svl.fit(line, y, svl.SpikeSlabPrior(3), method=GIBBS).estimate[0]), jnp.ones(3)
        )
    with pytest.raises(ValueError, match="spike"):
        _ = svl.fit(line, y, svl.SparsePrior(3)).inclusion


@pytest.mark.slow
def test_the_estimators_and_the_command_take_it(tmp_path, capsys):
    X, y, w = regression(100, 10)
    X[:, 9] = X[:, 0]
    model = SparseVLRegressor(method="gibbs").fit(10 * X + 3, y)
    assert_allclose(model.coef_[1:9], w[1:9] / 10, atol=0.01)
    assert_allclose(model.predict(10 * X + 3, return_std=True)[1], 0.3, atol=0.06)
    pd.DataFrame(X, columns=list("abcdefghij")).assign(y=y).to_csv(path := tmp_path / "t.csv", index=False)
    assert main(["fit", str(path), "--target", "y", "--method", "gibbs", "--json"]) == 0
    assert sorted(map(sorted, json.loads(capsys.readouterr().out)["credible_sets"])) == [["a", "j"], ["b"], ["c"]]
    assert main(["fit", str(path), "--target", "y", "--method", "gibbs", "--out", str(tmp_path)]) == 0
    assert "set 1: one of 2" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("others", "scale", "share"), [(0, 0.7, 0.001), (100, 0.4, 0.015)])
def test_sets_of_many_look_alikes_hold_an_effect_as_often_as_they_say(others, scale, share):
    rng = np.random.default_rng(0)
    X = np.hstack(
        [rng.standard_normal((300, 1)) + 0.02 * rng.standard_normal((300, 200)), rng.standard_normal((300, others))]
    )
    model = (
        svl.Linear(X),
        0.7 * X[:, 0] + rng.standard_normal(300),
        svl.SpikeSlabPrior(200 + others, scale=scale, share=share),
    )
    (members,) = svl.fit(*model, method=svl.Gibbs()).credible_sets()
    draws = svl.fit(*model, method=svl.Gibbs(100_000, seed=1)).sample(jax.random.key(0), 20_000)
    assert max(members) < 200
    assert_allclose(np.mean((draws[:, np.array(members)] != 0).any(axis=1)), 0.95, atol=0.025)
