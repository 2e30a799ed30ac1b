"""`Dynamic` models without noise in their state, against the same models written by hand."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from dynamic_models import LEARNER, LEARNER_PRIOR, bandit, learner_by_scan
from helpers import assert_same_fit, flat
from numpy.testing import assert_allclose

import sparsevl_jax as svl

TRIALS, VALUES = bandit(0)
TRUTH = {"alpha": 0.3, "beta": 4.0}


def columns(table):
    return tuple(table[name].to_numpy() for name in ("choice", "reward", "first"))


def fit(table=TRIALS, model=LEARNER, **options):
    return svl.fit(model, table.choice, LEARNER_PRIOR, args=(table,), **{"likelihood": svl.Bernoulli()} | options)


def by_hand(table=TRIALS, **options):
    return svl.fit(
        learner_by_scan, table.choice, LEARNER_PRIOR, args=columns(table), likelihood=svl.Bernoulli(), **options
    )


@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])
@pytest.mark.slow
def test_a_learner_with_blocks_and_missed_trials_equals_its_scan(method):
    assert TRIALS.reward.isna().sum() > 3
    assert_same_fit(fit(method=method), by_hand(method=method))


@pytest.mark.parametrize(
    ("observe", "likelihood"),
    [
        (lambda p, q, u: dist.Bernoulli(logits=p["beta"] * (q[1] - q[0])), svl.GaussianNoise()),
        (lambda p, q, u: dist.Categorical(logits=p["beta"] * q), svl.GaussianNoise()),
        (lambda p, q, u: dist.Binomial(1, logits=p["beta"] * (q[1] - q[0])), svl.GaussianNoise()),
        (lambda p, q, u: p["beta"] * q, svl.Categorical()),
        (lambda p, q, u: jax.nn.softmax(p["beta"] * q)[1], svl.Bernoulli(logits=False)),
    ],
    ids=["Bernoulli", "Categorical", "any distribution", "logits", "probability"],
)
@pytest.mark.slow
def test_every_way_to_state_the_choice_gives_one_fit(observe, likelihood):
    assert_same_fit(fit(model=replace(LEARNER, observe=observe), likelihood=likelihood), by_hand(), 1e-6)


@pytest.mark.slow
def test_missed_trials_spoil_no_gradient():
    model = replace(LEARNER, observe=lambda p, q, u: p["beta"] * (q[1] - q[0]) * u["gain"])
    gain = np.where(TRIALS.choice.isna(), np.nan, 1.0)
    density = svl.log_density(
        model, TRIALS.choice, LEARNER_PRIOR, args=(TRIALS.assign(gain=gain),), likelihood=svl.Bernoulli()
    ).log_density
    x, steps = np.array([0.3, -0.2]), 1e-5 * np.eye(2)
    assert_allclose(jax.grad(density)(x), [(density(x + h) - density(x - h)) / 2e-5 for h in steps], rtol=1e-6)


def test_of_a_partly_missing_row_only_what_is_known_is_learned():
    model = svl.Dynamic(lambda p, m, u: m, lambda p: jnp.zeros(2), learn=lambda p, m, u, y: m + p * (y - m))
    y = np.array([[2.0, 4], [np.nan, 4], [np.nan, np.nan], [3, 3]])
    assert_allclose(model(0.5, y=y), [[0, 0], [1, 2], [1, 3], [1, 3]])
    assert np.isfinite(jax.grad(lambda p: model(p, y=y).sum())(0.5))


def test_the_order_of_a_step_and_the_types_of_its_state():
    model = svl.Dynamic(
        observe=lambda p, s, u: s["x"] + 100 * s["count"],
        initial=lambda p: {"x": 1, "count": 0},
        learn=lambda p, s, u, y: s | {"x": s["x"] + y},
        evolve=lambda p, s, u: {"x": p * s["x"], "count": jnp.arange(1, 9)[s["count"]]},
        reset=lambda u: u,
    )
    found = model(0.5, np.array([0, 0, 0, 1, 0]), y=np.array([2.0, np.nan, 9, 4, 0]))
    assert_allclose(found, [1, 101.5, 200.75, 1, 102.5])


@pytest.mark.slow
def test_states_are_the_values_with_the_uncertainty_of_the_rate():
    known = {name: svl.GaussianPrior((), mean=value, scale=0.0) for name, value in TRUTH.items()}
    post = svl.fit(LEARNER, TRIALS.choice, known, args=(TRIALS,), likelihood=svl.Bernoulli())
    assert_allclose(LEARNER.states(post, TRIALS.choice, TRIALS).mean, VALUES, atol=1e-12)

    post = fit()
    mean, sd = LEARNER.states(post, TRIALS.choice, TRIALS)
    as_output, choices = replace(LEARNER, observe=lambda p, q, u: q), TRIALS.choice.fillna(0).astype(int)
    run = jax.vmap(lambda p: as_output(p, TRIALS, y=choices))
    early = slice(int(TRIALS.choice.isna().argmax()))
    assert_allclose(sd[early], run(post.sample(jax.random.key(0), 4000)).std(axis=0)[early], rtol=0.15, atol=0.005)
    assert_allclose(post.predict(LEARNER, TRIALS).mean, post.estimate["beta"] * (mean[:, 1] - mean[:, 0]), atol=1e-12)


@pytest.mark.slow
def test_predictions_use_the_fits_y_also_once_saved_and_never_with_other_inputs(tmp_path):
    post, other = fit(), bandit(1, 120)[0]
    post.save(tmp_path / "fit")
    expected = by_hand().predict_response(learner_by_scan, *columns(TRIALS))
    for same in (post, svl.load(tmp_path / "fit"), pickle.loads(pickle.dumps(post))):
        assert_allclose(same.predict_response(LEARNER, TRIALS), expected, atol=1e-7)
    with pytest.raises(ValueError, match=r"not those of the fit.*y=\.\.\."):
        post.predict(LEARNER, other)
    expected = by_hand().predict(learner_by_scan, *columns(other))
    assert_allclose(post.predict(LEARNER, other, y=other.choice), expected, atol=1e-7)
    likelihood = post.to_arviz(jax.random.key(0), 10).log_likelihood["y"]
    assert likelihood.shape[-1] == TRIALS.choice.count()


@pytest.mark.slow
def test_each_lane_of_a_batch_has_its_own_states():
    tables = [bandit(seed, 60)[0] for seed in range(3)]
    y, reward, first = (np.stack(part) for part in zip(*map(columns, tables), strict=True))
    inputs = {"reward": reward, "first": first}
    posts = jax.vmap(lambda y, u: svl.fit(LEARNER, y, LEARNER_PRIOR, args=(u,), likelihood=svl.Bernoulli()))(y, inputs)
    alone = fit(tables[2])
    assert_same_fit(posts[2], alone, 1e-6)
    assert_allclose(LEARNER.states(posts, y, inputs).sd[2], LEARNER.states(alone, y[2], tables[2]).sd, atol=1e-6)
    assert_allclose(posts.predict(LEARNER, inputs).mean[2], alone.predict(LEARNER, tables[2]).mean, atol=1e-6)


@pytest.mark.slow
def test_subjects_with_different_numbers_of_trials():
    tables = [bandit(seed, 80 + 10 * seed, alpha=0.2 + 0.03 * seed)[0] for seed in range(8)]
    y, options = [table.choice for table in tables], {"likelihood": svl.Bernoulli()}
    group = svl.fit_group(LEARNER, y, LEARNER_PRIOR, args=(tables,), **options)
    args = tuple(map(list, zip(*map(columns, tables), strict=True)))
    expected = svl.fit_group(learner_by_scan, y, LEARNER_PRIOR, args=args, **options)
    assert_allclose(flat(group.subjects.estimate), flat(expected.subjects.estimate), rtol=1e-6)
    found = group.subjects[1].predict(LEARNER, tables[1]).mean
    assert_allclose(found, learner_by_scan(group.subjects[1].estimate, *columns(tables[1])), atol=1e-9)
    with pytest.raises(ValueError, match="for subject 2"):
        svl.fit_group(LEARNER, y, LEARNER_PRIOR, args=([*tables[:2], tables[2][:-5], *tables[3:]],), **options)


@pytest.mark.slow
def test_evolve_integrates_an_ode_over_uneven_steps():
    def evolve(p, x, u):
        return jax.lax.fori_loop(0, 8, lambda _, x: x - u / 8 * p[1] * (x - u / 16 * p[1] * x), x)

    rng = np.random.default_rng(0)
    times = np.append(0, np.sort(rng.uniform(0, 4, 39)))
    y, prior = 3 * np.exp(-0.7 * times) + 0.05 * rng.standard_normal(40), svl.PositivePrior(2)
    model, lengths = svl.Dynamic(lambda p, x, u: x, lambda p: p[0], evolve=evolve), np.diff(times, append=np.nan)
    post = svl.fit(model, y, prior, args=(lengths,), method=svl.EP())
    assert_same_fit(post, svl.fit(lambda p: p[0] * jnp.exp(-p[1] * times), y, prior, method=svl.EP()), 2e-3)
    assert_allclose(
        post.predict(model, np.ones(3)).mean, post.estimate[0] * np.exp(-post.estimate[1] * np.arange(3)), 2e-3
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"learn": lambda p, q, u, y: q[:1]}, r"learn must return a state like.*\(2,\).*\(1,\)"),
        ({"learn": lambda p, q, u, y: None}, "learn must return a state like"),
        ({"evolve": lambda p, q, u: {"q": q}}, "evolve must return a state like"),
        ({"reset": lambda u: jnp.ones(2)}, "reset must return one true or false"),
        ({"state_sd": lambda p: jnp.ones(3)}, r"state_sd returns <shape \(3,\)>, but the state is"),
        ({"initial_sd": lambda p: {"q": 1.0}}, "initial_sd returns"),
        ({"observe": lambda p, q, u: q}, r"y has shape \(200,\), but g returns shape \(200, 2\)"),
    ],
)
def test_an_error_names_the_function_at_fault(changes, message):
    with pytest.raises(ValueError, match=message):
        fit(model=replace(LEARNER, **changes))


def test_errors_in_the_inputs():
    options = {"likelihood": svl.Bernoulli()}
    with pytest.raises(ValueError, match=r"inputs\['\w+'\] has length 199 and y has length 200"):
        svl.fit(LEARNER, TRIALS.choice.to_numpy(), LEARNER_PRIOR, args=(TRIALS[:-1],), **options)
    with pytest.raises(TypeError, match="takes one argument"):
        svl.fit(LEARNER, TRIALS.choice, LEARNER_PRIOR, args=columns(TRIALS), **options)
    with pytest.raises(ValueError, match="reset needs inputs"):
        svl.fit(LEARNER, TRIALS.choice, LEARNER_PRIOR, **options)
    with pytest.raises(ValueError, match="args hold NaN"):
        fit(TRIALS.assign(reward=TRIALS.reward.mask(TRIALS.index == 7)))
    with pytest.raises(TypeError, match=r"state_sd must be a function, such as lambda params: 0\.5"):
        replace(LEARNER, state_sd=0.5)


def test_plot_of_the_states():
    post = fit()
    ax = svl.plots.states(post, LEARNER, TRIALS.choice, args=(TRIALS,), names=[None, "right"])
    (line,) = ax.lines
    assert line.get_label() == "right"
    assert_allclose(line.get_ydata(), LEARNER.states(post, TRIALS.choice, TRIALS).mean[:, 1])
