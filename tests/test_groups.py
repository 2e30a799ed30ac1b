"""Studies of many subjects."""

import pickle

import hard_models
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import flat, on_a_grid, reference, regression
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import sparsevl_jax as svl

STUDIES = reference("group_comparison.json")


def named(rows):
    return dict(zip("abcd", np.array(rows), strict=False))


@pytest.mark.parametrize("study", STUDIES, ids=lambda study: str(np.shape(study["free_energy"])))
def test_model_selection_agrees_with_vba(study):
    result = svl.compare_group(named(study["free_energy"]))
    for name, error in {
        "frequency": 1e-5,
        "omnibus_risk": 1e-5,
        "exceedance": 0.01,
        "protected_exceedance": 0.01,
    }.items():
        assert_allclose(flat(getattr(result, name)), study[name], atol=error)
    assert_allclose(sum(result.attribution.values()), 1)
    assert svl.plots.comparison(result).patches[0].get_width() == max(result.frequency.values())


@pytest.mark.parametrize("counts", [(1, 0, 0), (7, 5), (2000, 1950, 30, 0)])
def test_exceedance_equals_sampling_also_in_a_float32_trace(counts):
    energies = named(np.repeat(100 * np.eye(len(counts), dtype=np.float32), counts, axis=1))
    draws = np.random.default_rng(0).dirichlet(np.add(counts, 1 / len(counts)), 400_000)
    expected = np.bincount(draws.argmax(axis=1), minlength=len(counts)) / len(draws)
    assert_allclose(flat(svl.compare_group(energies).exceedance), expected, atol=0.003)
    with jax.enable_x64(False):
        assert_allclose(flat(jax.jit(svl.compare_group)(energies).exceedance), expected, atol=0.003)


def test_a_family_does_not_gain_from_its_size():
    energies = named(np.repeat(100 * np.eye(4), [12, 10, 1, 1], axis=1))
    result = svl.compare_group(energies, families={"one": ["a"], "three": ["b", "c", "d"]})
    merged = svl.compare_group({"one": energies["a"], "three": 100 - energies["a"]})
    pd.testing.assert_frame_equal(result.summary().sort_index(), merged.summary().sort_index())
    assert_allclose(result.omnibus_risk, merged.omnibus_risk)
    assert_allclose(result.models.frequency["b"], (10 + 1 / 6) / 25)
    with pytest.raises(ValueError, match="'d' is not"):
        svl.compare_group(energies, families={"one": ["a"], "two": ["b", "c"]})


def test_a_failed_fit_is_named_and_left_out():
    data = [regression(20, 3, seed)[:2] for seed in range(4)]
    wide, narrow = ([svl.fit(svl.Linear(X), y, svl.GaussianPrior(3, scale=s)) for X, y in data] for s in (1.0, 0.01))
    with pytest.warns(svl.ConvergenceWarning):
        failed = svl.fit(svl.Linear(data[2][0]), data[2][1], svl.SparsePrior(3), method=svl.Laplace(max_iterations=1))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *wide)
    with pytest.warns(svl.ConvergenceWarning, match="subject 2, .* 'narrow'"):
        result = svl.compare_group({"wide": batch, "narrow": [*narrow[:2], failed, narrow[3]]})
    assert_array_equal(result.excluded, [0, 0, 1, 0])
    assert_allclose(result.frequency["wide"], 3.5 / 4, atol=1e-4)
    assert "subject 2" in repr(result)
    with pytest.raises(ValueError, match="different data"):
        svl.compare_group({"wide": batch, "narrow": narrow[::-1]})
    with pytest.raises(ValueError, match="same subjects"):
        svl.compare_group({"wide": batch, "narrow": narrow[1:]})


def line(params, trials):
    return params["level"] + params["slope"] * trials["x"]


@pytest.mark.parametrize("method", [svl.EP(), svl.Laplace()], ids=["ep", "laplace"])
def test_linear_model_with_a_covariate_and_unequal_trials_agrees_with_mixedlm(method, tmp_path):
    rng, arm = np.random.default_rng(0), np.array(["control", "patient"])[np.arange(60) % 2]
    frames = [pd.DataFrame({"x": rng.normal(1, 1, rng.integers(8, 25)), "subject": k}) for k in range(60)]
    for frame, patient in zip(frames, arm == "patient", strict=True):
        frame["y"] = rng.normal(rng.normal(1 + patient, 0.7) + rng.normal(-0.5, 0.4) * frame["x"], 0.6)
        frame["arm"] = patient - 0.5
    prior = dict.fromkeys(("level", "slope"), svl.GaussianPrior(scale=100.0))
    group = svl.fit_group(line, [f["y"] for f in frames], prior, args=(frames,), method=method, covariates={"arm": arm})
    table = pd.concat(frames, ignore_index=True)
    peer = smf.mixedlm("y ~ x * arm", table, groups="subject", re_formula="1", vc_formula={"x": "0 + x"}).fit()
    effect = group.effects["arm=patient"]
    assert_allclose(flat([group.mean, effect.estimate]), peer.fe_params, atol=1e-3)
    assert_allclose(flat([group.mean_sd, effect.sd]), peer.bse_fe, rtol=0.02)
    assert_allclose(flat(group.between_sd), np.sqrt([peer.cov_re.iloc[0, 0], peer.vcomp[0]]), rtol=0.02)
    assert_allclose(group.subjects[0].noise_precision, 1 / peer.scale, rtol=0.01)
    assert_allclose(effect.p_value["slope"], peer.pvalues["x:arm"], atol=0.02)
    own = peer.fe_params.to_numpy().reshape(2, 2).T @ [1, 0.5] + peer.random_effects[7].to_numpy()
    assert_allclose(flat(group.subjects[7].estimate), own, atol=0.01)

    group.save(tmp_path / "group")
    for again in (svl.load(tmp_path / "group"), pickle.loads(pickle.dumps(group))):
        pd.testing.assert_frame_equal(again.summary(), group.summary())
        pd.testing.assert_frame_equal(again.subjects.summary(), group.subjects.summary())
    assert "slope:arm=patient" in repr(group)


def test_binary_outcomes_agree_with_quadrature():
    rng, z = np.random.default_rng(0), np.linspace(-6, 6, 61)
    successes = rng.binomial(8, expit(rng.normal(1, 1.2, 40)))

    def log_joint(points):
        mean, log_sd = points.T
        rates = expit(mean[:, None] + np.exp(log_sd)[:, None] * z)
        each = logsumexp(stats.binom.logpmf(np.arange(9)[:, None, None], 8, rates), -1, stats.norm.pdf(z) * 0.2)
        priors = stats.norm.logpdf(mean, 0, 2) + stats.halfcauchy.logpdf(np.exp(log_sd), 0, 2) + log_sd
        return each[successes].sum(axis=0) + priors

    evidence, mean, sd = on_a_grid(log_joint, np.linspace(-1, 3, 60), np.linspace(-2, 1.5, 60))
    mean[1] = optimize.fmin(lambda point: -log_joint(point[None])[0], mean, disp=False)[1]  # the spread is a mode
    group = svl.fit_group(lambda w: w, successes, svl.GaussianPrior(scale=2.0), likelihood=svl.Binomial(8))
    assert_allclose(([group.mean, np.log(group.between_sd)] - mean) / sd, 0, atol=0.15)
    assert_allclose(group.mean_sd, sd[0], rtol=0.05)
    # The Laplace integral over the spread loses 0.06 here, and 0.11 more by taking its curvature from the stand-ins.
    assert_allclose(group.free_energy, evidence, atol=0.25)


@pytest.mark.slow
def test_learners_agree_with_nuts_in_float32():
    choices, rewards, _ = hard_models.bandit_study(20, 50, 0)
    choices[3, 30:] = rewards[3, 30:] = np.nan
    with jax.enable_x64(False):
        group = hard_models.fit_learners(choices, rewards)
    means, spreads = hard_models.learners_by_nuts(jax.random.key(0), choices, rewards, 1500)
    assert_allclose((flat(group.mean) - means.mean(axis=0)) / means.std(axis=0), 0, atol=0.2)
    assert_allclose(flat(group.mean_sd), means.std(axis=0), rtol=0.15)
    assert_allclose((flat(group.between_sd) - spreads.mean(axis=0)) / spreads.std(axis=0), 0, atol=0.5)


@pytest.mark.parametrize("prior", [svl.SparsePrior(30), svl.SpikeSlabPrior(30)], ids=["sparse", "spike"])
def test_subjects_share_their_support(prior):
    rng, w = np.random.default_rng(0), np.zeros((20, 30))
    w[:, :4] = rng.normal([1, -0.5, 0.3, 0], [0.3, 0.3, 0.1, 1], (20, 4))  # the last differs only in its sign
    X = rng.standard_normal((20, 15, 30))
    y = np.einsum("snp,sp->sn", X, w) + 0.5 * rng.standard_normal((20, 15))
    group = svl.fit_group(lambda w, X: X @ w, y, prior, args=(X,))
    assert_array_equal(group.subjects.support(), w != 0)
    assert group.inclusion[4:].max() < 0.5
    alone = [svl.fit(svl.Linear(X[k]), y[k], prior, method=svl.EP()).estimate for k in range(5)]
    assert np.mean((group.subjects.estimate - w)[:5] ** 2) < 0.3 * np.mean((alone - w[:5]) ** 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.ones((1, 5))}, "two or more subjects"),
        ({"y": np.r_[np.ones((3, 5)), np.full((1, 5), np.nan)]}, "subject 3, y has no observed value"),
        ({"args": (np.ones(5),)}, "first axis"),
        ({"method": svl.Gibbs()}, "EP"),
        ({"prior": svl.SparsePrior(nonnegative=True)}, "nonnegative"),
        ({"covariates": {"age": [1, 2, 3]}}, "4 subjects"),
        ({"covariates": {"age": [1, 2, 3, np.nan]}}, "missing"),
        ({"covariates": {"arm": ["a"] * 4}}, "same for every subject"),
        ({"covariates": {"a": [1, 2, 3, 4], "b": [2, 4, 6, 8]}}, "collinear"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    given = {"y": np.ones((4, 5)), "prior": svl.GaussianPrior(), "args": (np.ones((4, 5)),)}
    with pytest.raises(ValueError, match=message):
        svl.fit_group(lambda w, x: w * x, **given | changes)
