"""Studies of many subjects."""

import pickle

import chex
import hard_models
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import flat, on_a_grid, reference, regression
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.special import comb, expit, logsumexp, softmax

import sparsevl_jax as svl

STUDIES = reference("group_comparison.json")


def named(rows):
    return dict(zip("abcd", np.array(rows), strict=False))


@pytest.mark.parametrize("study", STUDIES, ids=lambda study: str(np.shape(study["free_energy"])))
def test_model_selection_agrees_with_vba(study):
    result = svl.compare_group(named(study["free_energy"]), exact=False)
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
@pytest.mark.slow
def test_exceedance_equals_sampling_also_in_a_float32_trace(counts):
    energies = named(np.repeat(100 * np.eye(len(counts), dtype=np.float32), counts, axis=1))
    draws = np.random.default_rng(0).dirichlet(np.add(counts, 1 / len(counts)), 400_000)
    expected = np.bincount(draws.argmax(axis=1), minlength=len(counts)) / len(draws)
    assert_allclose(flat(svl.compare_group(energies).exceedance), expected, atol=0.003)
    optimised = jax.jit(svl.compare_group, compiler_options={"xla_backend_optimization_level": 2})  # it runs for long
    with jax.enable_x64(False):
        assert_allclose(flat(optimised(energies).exceedance), expected, atol=0.003)


def by_weighing_the_prior(energies, members):
    """Frequencies, exceedance probabilities and the omnibus risk of families, each a row of `members`."""
    prior = (members / members.sum(axis=1, keepdims=True)).mean(axis=0)
    draws, likelihoods = np.random.default_rng(0).dirichlet(prior, 300_000), softmax(energies, axis=0)
    totals = draws @ members.T
    free, equal = (np.log(r @ likelihoods).sum(axis=1) for r in (draws, draws / (totals @ members) / len(members)))
    weights = softmax(free)
    assert 1 / (weights @ weights) > 20_000
    exceedance = np.bincount(totals.argmax(axis=1), weights, len(members))
    return weights @ totals, exceedance, expit(logsumexp(equal) - logsumexp(free))


@pytest.mark.parametrize(
    ("sizes", "spread", "lead"), [((2, 6), 0, 0), ((2, 6), 0.3, 0.5), ((1, 1, 1, 1), 0.3, 0), ((1, 2, 1), 1, 0)]
)
def test_weak_evidence_gets_the_exact_answer(sizes, spread, lead):
    members = np.repeat(np.eye(len(sizes)), sizes, axis=1)
    energies = spread * np.random.default_rng(1).standard_normal((sum(sizes), 20)) + lead * members[-1, :, None]
    families = {k: np.flatnonzero(own).tolist() for k, own in enumerate(members)} if max(sizes) > 1 else None
    result = svl.compare_group(dict(enumerate(energies)), families=families, exact=None if spread < 1 else True)
    found = result.frequency, result.exceedance, result.omnibus_risk
    assert_allclose(flat(found), flat(by_weighing_the_prior(energies, members)), atol=0.02)
    # A frequency's mean is that of the counts, to which each subject adds their attribution.
    assert_allclose(
        (flat(result.frequency) * 21 - 1 / len(sizes)), [a.sum() for a in result.attribution.values()], atol=0.2
    )
    assert "exact answer" in repr(result)
    assert "variational answer" in repr(svl.compare_group(dict(enumerate(energies)), families=families, exact=False))


@pytest.mark.parametrize("counts", [1, [0.3, 2, 5], 20])
def test_prior_counts_and_groups_equal_weighed_prior_draws(counts):
    energies, is_patient = np.random.default_rng(2).normal(0, 1.5, (3, 24)), np.arange(24) < 10
    energies[0, is_patient] += 1.5
    full, likelihoods = np.broadcast_to(counts, 3), softmax(energies, axis=0)
    draws = np.random.default_rng(0).dirichlet(full, 300_000)
    logs = np.log(draws @ likelihoods)
    whole, *parts = (logsumexp(logs[:, rows].sum(axis=1), b=1 / len(draws)) for rows in (..., is_patient, ~is_patient))
    risk = expit(np.log(full / full.sum() @ likelihoods).sum() - whole)

    labels = np.where(is_patient, "patient", "control")
    result = svl.compare_group(named(energies), prior_counts=counts, between=labels, exact=True)
    assert_allclose([result.same_frequencies, result.omnibus_risk], [expit(whole - sum(parts)), risk], atol=0.02)
    for found, rows in ((result, ...), (result.groups["patient"], is_patient)):
        assert_allclose(flat(found.frequency), softmax(logs[:, rows].sum(axis=1)) @ draws, atol=0.02)
    assert "frequency in control" in repr(result) and "10 subjects" in repr(result.groups["patient"])


@pytest.mark.slow
def test_groups_with_decisive_evidence_have_a_closed_form():
    def log_evidence(counts):
        return stats.dirichlet_multinomial([1, 1], sum(counts)).logpmf(counts) - np.log(comb(sum(counts), counts[0]))

    energies, labels = named(np.repeat(100 * np.tile(np.eye(2), 2), [9, 3, 2, 8], axis=1)), [0] * 12 + [1] * 10
    options = {"prior_counts": {"b": 1, "a": 1}, "between": labels, "exact": False}
    expected = expit(log_evidence([11, 11]) - log_evidence([9, 3]) - log_evidence([2, 8]))
    assert_allclose(svl.compare_group(energies, **options).same_frequencies, expected)
    assert_allclose(jax.jit(lambda e: svl.compare_group(e, **options))(energies).groups[1].frequency["a"], 3 / 12)
    for wrong, message in (([0] * 22, "two or more"), ([0, 1], "each of the 22"), ([np.nan, *labels[1:]], "subject 0")):
        with pytest.raises(ValueError, match=message):
            svl.compare_group(energies, between=wrong)
    with pytest.raises(ValueError, match="above 0"):
        svl.compare_group(energies, prior_counts=0)


def test_decisive_evidence_keeps_the_variational_answer_which_is_then_exact():
    energies = named(np.repeat(100 * np.eye(4), [40, 35, 1, 0], axis=1))
    default, exact = svl.compare_group(energies), svl.compare_group(energies, exact=True)
    assert (default.exact, exact.exact) == (False, True)
    chex.assert_trees_all_close(*({**vars(one), "exact": 0} for one in (default, exact)), atol=0.02)


@pytest.mark.slow
def test_a_batch_of_studies_chooses_its_answer_lane_by_lane():
    rng = np.random.default_rng(0)
    studies = np.stack([0.3 * rng.standard_normal((3, 15)), 30 * rng.standard_normal((3, 15))])
    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(lambda rows: svl.compare_group(dict(zip("abc", rows, strict=True)))))(studies)
    assert batch.exact.tolist() == [True, False]
    for k, study in enumerate(studies):
        assert_allclose(
            [batch.frequency[name][k] for name in "abc"], flat(svl.compare_group(named(study)).frequency), atol=0.02
        )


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


@pytest.mark.slow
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


def slope(w, x):
    return w * x


def ragged_study(seed=0):
    rng = np.random.default_rng(seed)
    x = [rng.standard_normal(count) for count in (20, 14, 17, 20, 9, 12, 20, 16)]
    return x, [rng.normal(rng.normal(0.8, 0.3) * own, 0.5) for own in x]


def padded(arrays, fill=np.nan):
    return np.array([np.r_[own, np.full(20 - len(own), fill)] for own in arrays])


def assert_same_population(a, b):
    pd.testing.assert_frame_equal(a.summary(), b.summary(), rtol=2e-3)
    assert_allclose(a.free_energy, b.free_energy, atol=0.01)


@pytest.mark.slow
def test_categories_are_levels_with_the_first_declared_as_reference():
    (x, y), dose = ragged_study(), np.array([1, 2, 3, 1, 2, 3, 1, 2])
    group = svl.fit_group(
        slope, y, svl.GaussianPrior(), args=(x,), covariates={"dose": pd.Categorical(dose, [3, 1, 4, 2])}
    )
    by_hand = {"dose=1": dose == 1, "dose=2": dose == 2}
    assert_same_population(group, svl.fit_group(slope, y, svl.GaussianPrior(), args=(x,), covariates=by_hand))


@pytest.mark.parametrize("as_lists", [True, False])
def test_a_subject_without_data_changes_nothing_and_gets_the_populations_prediction(as_lists):
    (x, y), prior, ages = ragged_study(), svl.GaussianPrior(scale=1e-6), np.arange(9.0) ** 2
    y = [1e-6 * own for own in y]  # in small units, so that no default can stand in for the missing data
    more_x, more_y = [np.zeros(0), *x], [np.zeros(0), *y]
    if not as_lists:
        more_x, more_y = padded(more_x), padded(more_y)
    group = svl.fit_group(slope, more_y, prior, args=(more_x,), covariates={"age": ages})
    assert_same_population(group, svl.fit_group(slope, y, prior, args=(x,), covariates={"age": ages[1:]}))
    assert_allclose(group.subjects.estimate[0], group.mean - group.effects["age"].estimate * ages[1:].mean(), rtol=1e-3)
    assert group.subjects.sd[0] > group.between_sd


def test_settings_may_be_ragged():
    (x, _), rng = ragged_study(), np.random.default_rng(1)
    trials = [rng.integers(1, 9, len(own)) for own in x]
    y = [rng.binomial(count, expit(own)) for count, own in zip(trials, x, strict=True)]
    group = svl.fit_group(slope, y, svl.GaussianPrior(), args=(x,), likelihood=svl.Binomial(trials))
    by_hand = {"args": (padded(x, 0),), "likelihood": svl.Binomial(padded(trials, 1))}
    assert_same_population(group, svl.fit_group(slope, padded(y), svl.GaussianPrior(), **by_hand))


@pytest.mark.slow
def test_a_custom_density_may_read_an_array_of_all_the_subjects():
    x, y = map(padded, ragged_study())
    sd = np.where(np.isnan(y), np.nan, np.random.default_rng(0).uniform(0.3, 1, y.shape))
    custom = svl.Custom(lambda eta, y: jax.scipy.stats.norm.logpdf(y, eta, sd))
    groups = (
        svl.fit_group(slope, y, svl.GaussianPrior(), args=(x,), likelihood=one)
        for one in (custom, svl.GaussianNoise(sd))
    )
    assert_same_population(*groups)


def test_padding_is_never_silent():
    x, y = ragged_study()
    with pytest.raises(ValueError, match=r"subject \d, g's output changes when args are padded"):
        svl.fit_group(lambda w, x: w * (x - x.mean()), y, svl.GaussianPrior(), args=(x,))
    with pytest.warns(UserWarning, match="last trials are missing, in subjects 1, 2, 4, 5, 7"):
        svl.fit_group(slope, y, svl.GaussianPrior(), args=(padded(x, 0),))


@pytest.mark.slow
def test_a_population_leaves_a_plateau():
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 30)
    rates = 0.5 * np.exp(0.1 * rng.standard_normal(8))
    y = np.exp(-rates[:, None] * t) + 0.02 * rng.standard_normal((8, 30))
    group = svl.fit_group(lambda k: jnp.exp(-k * t), y, svl.BoundedPrior(high=100.0))
    assert_allclose(group.subjects.estimate, rates, atol=0.03)


@pytest.mark.slow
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
        group, checked = (hard_models.fit_learners(choices, rewards, method=one) for one in (svl.EP(), svl.Auto()))
    means, spreads = hard_models.learners_by_nuts(jax.random.key(0), choices, rewards, 1500)
    assert_allclose((flat(group.mean) - means.mean(axis=0)) / means.std(axis=0), 0, atol=0.2)
    assert_allclose(flat(group.mean_sd), means.std(axis=0), rtol=0.15)
    assert_allclose((flat(group.between_sd) - spreads.mean(axis=0)) / spreads.std(axis=0), 0, atol=0.5)

    assert "checked by its importance weights" in repr(checked)
    for found, draws in ((checked.mean, means), (checked.between_sd, spreads)):
        assert_allclose((flat(found) - draws.mean(axis=0)) / draws.std(axis=0), 0, atol=0.15)
    assert_allclose(flat(checked.mean_sd), means.std(axis=0), rtol=0.1)
    assert_allclose(checked.free_energy, group.free_energy, atol=0.5)


@pytest.mark.parametrize("prior", [svl.SparsePrior(30), svl.SpikeSlabPrior(30)], ids=["sparse", "spike"])
@pytest.mark.slow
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
        ({"y": np.r_[np.ones((1, 5)), np.full((3, 5), np.nan)]}, "observed values for two or more"),
        ({"args": (np.ones(5),)}, "first axis"),
        ({"method": svl.Gibbs()}, "EP"),
        ({"prior": svl.SparsePrior(nonnegative=True)}, "nonnegative"),
        ({"covariates": {"age": [1, 2, 3]}}, "4 subjects"),
        ({"covariates": {"age": [1, 2, 3, np.nan]}}, "missing"),
        ({"covariates": {"arm": ["a", "b", np.nan, "a"]}}, "none missing"),
        ({"covariates": {"arm": pd.Categorical([1, 2, None, 1])}}, "none missing"),
        ({"covariates": {"arm": pd.Series(["a", "b", None, "a"])}}, "none missing"),
        (
            {"y": [np.ones(5), *np.ones((3, 4))], "args": (list(np.ones((4, 5))),)},
            r"subject 1, y has shape \(4,\), but g",
        ),
        ({"args": ([np.ones(5), np.ones(5), np.ones(4), np.ones(5)],)}, r"subject 2, y has shape \(5,\), but g"),
        ({"covariates": {"arm": ["a"] * 4}}, "same for every subject"),
        ({"covariates": {"a": [1, 2, 3, 4], "b": [2, 4, 6, 8]}}, "collinear"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    given = {"y": np.ones((4, 5)), "prior": svl.GaussianPrior(), "args": (np.ones((4, 5)),)}
    with pytest.raises(ValueError, match=message):
        svl.fit_group(lambda w, x: w * x, **given | changes)
