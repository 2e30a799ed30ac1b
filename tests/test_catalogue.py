"""Each model of the catalogue against a peer or a closed form, and in every entry point."""

import ast
from pathlib import Path

import catalogue_tasks
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import two_step
from catalogue_tasks import OUTCOMES, TASKS
from helpers import reference
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import log_expit
from statsmodels.duration.hazard_regression import PHReg

import sparsevl_jax as svl
from sparsevl_jax import catalogue

KEY = jax.random.key(0)


def test_the_models_use_public_names_alone():
    for path in Path(catalogue.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sparsevl_jax"):
                assert node.module.startswith("sparsevl_jax.catalogue"), path
            if isinstance(node, ast.Attribute):
                assert not node.attr.startswith("_"), path
                assert getattr(node.value, "id", "") != "svl" or node.attr in svl.__all__, path


@pytest.mark.slow
@pytest.mark.parametrize("name", TASKS)
def test_a_fit_from_the_default_start_finds_what_was_simulated_in_float32(name):
    with jax.enable_x64(False):
        task = TASKS[name]()
        post = task.fit(task.simulate(KEY), method=svl.EP())
        errors = jax.tree.map(lambda own, true, sd: abs(own - true) - 3.5 * sd, post.estimate, task.truth, post.sd)
        assert post.converged and all(np.all(one <= 0) for one in jax.tree.leaves(errors)), post.summary()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", TASKS)
def test_each_is_recovered_from_its_own_prior(name):
    result = TASKS[name]().recover(32)
    assert result.failed.to_numpy().sum() <= 3 and result.summary()["coverage"].mean() > 0.85


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", TASKS)
def test_each_makes_a_population_of_subjects_with_unequal_lengths(name):
    task = source = TASKS[name]()
    if name == "dcm_fmri":  # a population shares its noise, which a simulation would draw for each subject
        source = task._replace(model=task.model._replace(likelihood=svl.GaussianNoise(0.15)))
    data = [source.simulate(key) for key in jax.random.split(KEY, 6)]
    data[0] = jax.tree.map(lambda leaf: leaf[:-20], data[0])
    y, tables = [one.y for one in data], [one.args[0] for one in data]
    group = svl.fit_group(task.model.g, y, task.model.prior, args=(tables,), likelihood=task.model.likelihood)
    draws = group.sample(KEY, 2000)
    errors = jax.tree.map(lambda own, true: abs(own.mean(0) - true) - 3.5 * own.std(0) - 0.02, draws, task.truth)
    assert group.converged and all(np.all(one <= 0) for one in jax.tree.leaves(errors)), group


def test_q_learning_follows_its_rule_and_its_task_pays_at_its_odds():
    task, values = catalogue_tasks.bandit(), np.zeros(3)
    y, (table,), states = jax.device_get(task.simulate(KEY))
    for choice, reward, state in zip(y, table["reward"], states, strict=True):
        assert_allclose(state, values)
        values[choice] += 0.3 * (reward - values[choice])
    odds = table["odds"][np.arange(300), y]
    assert abs(np.sum(table["reward"] - odds)) < 3 * np.sqrt(300 * 0.16)
    assert stats.binomtest(np.sum(odds > 0.5), 300, 1 / 3, alternative="greater").pvalue < 0.001
    assert_allclose(task.model.g(task.truth, table, y=y), 4 * states)


def test_two_step_has_the_likelihood_that_the_data_sets_notes_state(shared_data):
    table, (g, _, likelihood, _) = two_step.read(shared_data)[0].query("subject == 3"), catalogue.two_step()
    y, params = table[["first", "state", "second"]].to_numpy(), catalogue_tasks.two_step().truth
    wanted = log_expit((2 * y[:, ::2] - 1) * two_step.logits(params, {k: v.to_numpy() for k, v in table.items()}))
    assert_allclose(likelihood.function(g(params, table, y=y), y)[:, ::2], wanted, atol=1e-6)


def test_two_step_draws_from_its_own_density():
    likelihood, logits = catalogue.two_step().likelihood, jnp.array([0.5, -1.0, 1.5])
    drawn = jax.vmap(likelihood.sampler, (0, None))(jax.random.split(KEY, 20_000), logits)
    rows, counts = np.unique(drawn, axis=0, return_counts=True)
    chances = np.exp(likelihood.function(np.tile(logits, (8, 1)), 1.0 * rows).sum(axis=1))
    assert stats.chisquare(counts, 20_000 * chances).pvalue > 0.001


@pytest.mark.parametrize("case", reference("hgf.json"), ids=lambda case: str(case["params"]))
def test_the_filters_trajectories_are_pyhgfs(case):
    g, _, likelihood, _ = catalogue.hgf(1 + len(case["params"]))
    outcomes = {"outcome": np.append(OUTCOMES, 0)}
    states = svl.simulate(g, case["params"] | {"sharpness": 1.0}, KEY, args=(outcomes,), likelihood=likelihood).states
    for name, wanted in case["every_tenth"].items():
        assert_allclose(states[name][10::10], wanted, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_where_the_filter_would_break_down_it_stays_finite_and_a_fit_comes_back():
    task, wild = catalogue_tasks.hgf(), np.mgrid[-3:5, -6:4].reshape(2, -1) * 1.0
    with jax.enable_x64(False):
        params = {"omega_2": wild[0], "omega_3": wild[1], "sharpness": np.ones(80)}
        assert np.isfinite(jax.vmap(task.model.g, (0, None))(params, task.table)).all()
    data = task.simulate(KEY)
    usual, from_far = task.fit(data), task.fit(data, init={"omega_2": -0.6, "omega_3": 0.0, "sharpness": 1.0})
    assert_allclose(from_far.free_energy, usual.free_energy, atol=1e-3)


DIFFUSIONS = [(1.5, 1.0, 0.5), (0.6, -4.0, 0.3), (3.0, 0.01, 0.85), (2.5, 5.0, 0.2)]


@pytest.mark.parametrize(("boundary", "drift", "bias"), DIFFUSIONS)
def test_the_diffusions_density_and_draws_have_the_closed_forms(boundary, drift, bias):
    g, _, likelihood, _ = catalogue.drift_diffusion(bias=True)
    params = {"boundary": boundary, "drift": drift, "bias": bias, "delay": 0.3}
    upper = np.expm1(-2 * drift * boundary * bias) / np.expm1(-2 * drift * boundary)
    mean = 0.3 + boundary * (upper - bias) / drift

    times = np.append(np.linspace(0.01, 0.3, 50), 0.3 + np.geomspace(1e-5, 80, 4001))
    densities = np.exp([likelihood.function(g(params, times), sign * times) for sign in (1, -1)])
    masses = integrate.simpson(densities, times)
    assert_allclose(
        [masses.sum(), masses[0], integrate.simpson(times * densities.sum(0), times)], [1, upper, mean], 1e-7
    )

    y = np.asarray(svl.simulate(g, params, KEY, args=(np.zeros(20_000),), likelihood=likelihood).y)
    assert stats.binomtest(np.sum(y > 0), len(y), upper).pvalue > 0.001
    assert stats.ttest_1samp(abs(y), mean).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("fastest", [0.02, 0.25, 1.5])
def test_the_diffusions_default_start_suits_any_fastest_response(fastest):
    g, prior, likelihood, _ = catalogue.drift_diffusion()
    trials, truth = pd.DataFrame({"word": ["a"] * 200}), {"boundary": 1.0, "drift": 1.0, "delay": fastest}
    with jax.enable_x64(False):
        y = svl.simulate(g, truth, KEY, args=(trials,), likelihood=likelihood).y
        default, told = (svl.fit(g, y, prior, args=(trials,), likelihood=likelihood, init=one) for one in (None, truth))
    assert default.converged and default.estimate["delay"] < np.abs(y).min()
    assert_allclose(default.free_energy, told.free_energy, atol=0.01)


def test_the_balloons_integrator_agrees_with_diffrax():
    task = catalogue_tasks.network(scans=20)
    p, inputs = task.truth, task.table["inputs"].reshape(-1, 2)

    def slopes(_, x, u):
        z, s, f, v, q = x
        coupling = p["connections"] - np.diag(p["decay"]) + jnp.tensordot(u, p["modulations"], 1)
        extraction, outflow = 1 - 0.66 ** (1 / f), v ** (1 / 0.32)
        of_vessels = (f - outflow) / p["transit"], (f * extraction / 0.34 - outflow * q / v) / p["transit"]
        return jnp.stack([coupling @ z + p["drives"] @ u, z - p["signal_decay"] * s - 0.41 * (f - 1), s, *of_vessels])

    def through_a_bin(x, u):
        tight = diffrax.PIDController(rtol=1e-10, atol=1e-12)
        solved = diffrax.diffeqsolve(
            diffrax.ODETerm(slopes), diffrax.Tsit5(), 0, 0.5, None, x, u, stepsize_controller=tight
        )
        return solved.ys[0], x

    *_, v, q = jax.lax.scan(through_a_bin, np.outer([0, 0, 1, 1, 1], np.ones(4)), inputs)[1][::4].swapaxes(0, 1)
    bold = 4 * (4.3 * 40.3 * 0.34 * 0.04 * (1 - q) + 25 * 0.34 * 0.04 * (1 - q / v))
    wanted = bold + p["intercept"] + task.table["confounds"] @ p["confounds"]
    for options, share in (({}, 1e-3), ({"step": 0.02}, 1e-7)):
        found = catalogue.dcm_fmri(4, 2, confounds=1, **options).g(p, task.table)
        assert_allclose(np.column_stack(list(found.values())), wanted, atol=share * np.abs(bold).max(), rtol=0)


def tied_survival():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(1990, 2020, 120), rng.integers(2, size=120), rng.standard_normal(120)])
    times = np.ceil(8 * rng.exponential(np.exp(-(X - X.mean(axis=0)) @ [0.05, -0.7, 0.3]))) / 10
    return X, np.column_stack([times, rng.uniform(size=120) < 0.7])


@pytest.mark.slow
def test_cox_equals_statsmodels_with_ties_and_gaps_and_predicts_relative_risks():
    (X, y), (g, _, likelihood, _) = tied_survival(), catalogue.cox(3)
    peer = PHReg(y[5:, 0], X[5:], y[5:, 1], ties="efron").fit()
    y[:5], wide = np.nan, {"weights": svl.GaussianPrior(3, scale=1e4)}
    post = svl.fit(g, y, wide, args=(X,), likelihood=likelihood)
    assert_allclose([post.estimate["weights"], post.sd["weights"]], [peer.params, peer.bse], rtol=1e-5)
    risks = np.exp(post.predict_response(g, np.eye(3)))
    assert_allclose(np.log(risks[1:]).T, peer.conf_int(), atol=0.15 * peer.bse.max())
    with jax.enable_x64(False):
        single = svl.fit(g, y, wide, args=(X,), likelihood=likelihood)
    assert single.converged and np.all(abs(single.estimate["weights"] - peer.params) < 0.01 * peer.bse)


def test_codes_from_one_are_no_events_and_no_choices():
    X, y = tied_survival()
    assert np.isnan(catalogue.cox(3).likelihood.function(X[:, 2], y + np.array([0, 1]))).any()
    assert np.isnan(catalogue.two_step().likelihood.function(np.zeros((1, 3)), np.array([[1.0, 2, 1]]))).any()


# A log density that can be drawn from.


def pair_of_outputs():
    def f(eta, y):
        return {"size": -((y["size"] - eta[0]) ** 2) / 2, "count": y["count"] * eta[1] - jnp.exp(eta[1])}

    def sample(key, eta):
        keys = jax.random.split(key)
        return {
            "size": eta[0] + jax.random.normal(keys[0], (50,)),
            "count": jax.random.poisson(keys[1], jnp.exp(eta[1]), (50,)),
        }

    return lambda w: (w[0], w[1]), svl.LogLikelihood(f, sample)


@pytest.mark.slow
def test_a_log_likelihood_with_a_sample_is_simulated_replicated_and_recovered():
    (g, likelihood), prior = pair_of_outputs(), svl.GaussianPrior(2)
    y = svl.simulate(g, np.array([-2.0, 1.0]), KEY, likelihood=likelihood).y
    assert y["count"].dtype.kind == "i" and y["size"].dtype.kind == "f"
    post = svl.fit(g, y, prior, likelihood=likelihood)
    replicates = post.to_arviz(KEY, 100).posterior_predictive
    assert_allclose(
        [replicates["size"].mean(), replicates["count"].mean()], [y["size"].mean(), y["count"].mean()], 0.05
    )
    plain = svl.Laplace(search="plain")
    result = svl.recover({"own": (g, prior)}, likelihood=likelihood, truth={"own": post}, n_datasets=64, method=plain)
    assert np.all(result.coverage["own"] > 0.85)


def test_a_log_likelihood_without_a_sample_says_what_it_needs_and_keeps_its_repr():
    g, likelihood = pair_of_outputs()
    with pytest.raises(ValueError, match=r"LogLikelihood\(f, sample\)"):
        svl.simulate(g, np.zeros(2), KEY, likelihood=svl.LogLikelihood(likelihood.function))
    assert "sample" not in repr(svl.LogLikelihood(abs))


def test_a_stated_prior_of_the_noise_gives_each_simulation_its_level():
    def precision(key):
        noise = svl.GaussianNoise(precision_prior=(3.0, 2.0))
        return 1 / svl.simulate(lambda _: jnp.zeros(4000), 0.0, key, likelihood=noise).y.var()

    assert stats.kstest(jax.vmap(precision)(jax.random.split(KEY, 300)), stats.gamma(3, scale=0.5).cdf).pvalue > 0.001
