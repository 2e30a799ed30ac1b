"""A population from its long table: correlations, the check by a sampler, and the export."""

import pickle

import arviz
import hard_models
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import two_step
from helpers import flat, on_a_grid
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logsumexp

import sparsevl_jax as svl
from sparsevl_jax.groups import correlations

LINE = {"level": svl.GaussianPrior(scale=10.0), "slope": svl.GaussianPrior(scale=10.0)}
NAMES = [f"s{k:02}" for k in range(14)]


def line(p, trials):
    return p["level"] + p["slope"] * trials["x"]


def long_table():
    """The subjects have unequal numbers of rows, and those are interleaved."""
    rng = np.random.default_rng(0)
    own = rng.permutation(np.repeat(np.arange(14), rng.integers(8, 15, 14)))
    x, age = rng.standard_normal(len(own)), rng.integers(20, 70, 14)
    y = rng.normal(age / 20, 0.5)[own] + rng.normal(1, 0.4, 14)[own] * x + rng.normal(0, 0.5, len(own))
    return pd.DataFrame({"who": np.array(NAMES)[own], "age": age[own], "x": x, "y": y})


TABLE = long_table()


def fit_table(**changes):
    given = {"y": TABLE["y"], "args": (TABLE,), "subject": "who", "covariates": ["age"], "correlated": True}
    return svl.fit_group(line, prior=LINE, **given | {"affects": {"age": "level"}} | changes)


@pytest.fixture(scope="module")
def group():
    return fit_table()


@pytest.mark.slow
def test_a_long_table_agrees_with_lists_and_with_generalised_least_squares(group):
    people, ages = [own for _, own in TABLE.groupby("who")], TABLE.groupby("who")["age"].first()
    by_lists = fit_table(y=[own["y"] for own in people], args=(people,), subject=None, covariates={"age": ages})
    pd.testing.assert_frame_equal(by_lists.summary(), group.summary())
    for covariates in (TABLE[["age"]], TABLE["age"], {"age": ages[::-1]}):
        pd.testing.assert_frame_equal(fit_table(subject=TABLE["who"], covariates=covariates).summary(), group.summary())

    x, spreads = TABLE["x"].to_numpy(), flat(group.between_sd)
    Z, is_same = np.column_stack([np.ones_like(x), x]), np.equal.outer(*[TABLE["who"].to_numpy()] * 2)
    cov = is_same * (Z @ (np.outer(spreads, spreads) * group.correlation) @ Z.T)
    cov += np.eye(len(x)) / float(group.subjects[0].noise_precision)
    X, scales = np.column_stack([Z, TABLE["age"] - ages.mean()]), np.array([10, 10, 10 / ages.std(ddof=0)])
    weighted = np.linalg.solve(cov, X)
    expected = np.linalg.solve(X.T @ weighted + np.diag(scales**-2), TABLE["y"] @ weighted)
    assert group.summary().index.tolist() == ["level", "slope", "level:age", "corr(level, slope)"]
    assert_allclose(group.summary()["estimate"][:3], expected, rtol=1e-4)
    assert group.effects["age"].estimate["slope"] == group.effects["age"].sd["slope"] == 0
    assert "an approximation, which method=Auto() checks" in repr(group)


@pytest.mark.slow
def test_subjects_keep_their_labels(group, tmp_path):
    group.save(tmp_path / "group")
    for one in (group, svl.load(tmp_path / "group"), pickle.loads(pickle.dumps(group)), jax.jit(lambda x: x)(group)):
        assert one.labels == NAMES
        assert one.subjects.summary()["lane"].unique().tolist() == NAMES
        assert repr(one) == repr(group)
    assert group.subjects[2:4].summary()["lane"].unique().tolist() == NAMES[2:4]


@pytest.mark.slow
def test_arviz_gets_the_population_the_subjects_and_their_replicates(group, tmp_path):
    tree = group.to_arviz(jax.random.key(0), 500)
    found, table = tree.posterior.mean(("chain", "draw")), group.summary()
    assert_allclose(found["mean"], flat(group.mean), atol=0.02)
    assert_allclose(tree.posterior["effect"].sel(parameter="level").std(), table["sd"]["level:age"], rtol=0.06)
    assert_allclose(found["slope"].sel(subject="s03"), group.subjects[3].estimate["slope"], atol=0.02)
    assert_allclose(np.median(tree.posterior["correlation"], axis=(0, 1)), group.correlation, atol=0.03)

    own, draws = TABLE[TABLE["who"] == "s03"], tree.posterior.sel(subject="s03")
    eta = draws["level"].to_numpy()[..., None] + draws["slope"].to_numpy()[..., None] * own["x"].to_numpy()
    sd = group.subjects[3].noise_precision ** -0.5
    expected = stats.norm.logpdf(own["y"].to_numpy(), eta, sd).sum(axis=-1)
    assert_allclose(tree.log_likelihood["subjects"].sel(subject="s03"), expected, atol=0.02)
    assert_array_equal(tree.observed_data["y"].sel(y_subject="s03"), own["y"])
    assert_allclose(np.std(tree.posterior_predictive["y"].sel(y_subject="s03").to_numpy() - eta), sd, rtol=0.03)
    assert len(arviz.summary(tree, var_names="between_sd")) == 2

    group.save(tmp_path / "group")
    loaded, data = svl.load(tmp_path / "group"), {"g": line, "y": TABLE["y"], "args": (TABLE,), "subject": "who"}
    assert not hasattr(loaded.to_arviz(jax.random.key(0), 500), "log_likelihood")
    again = loaded.to_arviz(jax.random.key(0), 500, **data)
    assert_allclose(again.log_likelihood["subjects"], tree.log_likelihood["subjects"])


@pytest.mark.slow
def test_a_setting_for_each_row_follows_its_subject():
    trials = 1 + np.arange(len(TABLE)) % 5
    counts = TABLE.assign(y=np.random.default_rng(0).binomial(trials, expit(TABLE["y"] - 2)), n=trials)
    people = [own for _, own in counts.groupby("who")]
    long = svl.fit_group(line, counts["y"], LINE, args=(counts,), likelihood=svl.Binomial(counts["n"]), subject="who")
    likelihood = svl.Binomial([own["n"].to_numpy() for own in people])
    listed = svl.fit_group(line, [own["y"] for own in people], LINE, args=(people,), likelihood=likelihood)
    pd.testing.assert_frame_equal(long.summary(), listed.summary())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariates": ["x"], "affects": None}, "'x' varies within subject 's00'; put it in g"),
        ({"covariates": {"age": np.arange(14)}}, "not sorted by subject"),
        ({"covariates": {"age": {"s00": 1}}}, "no value for subject 's01'"),
        ({"subject": "nobody"}, "no table in args has a column 'nobody'"),
        ({"subject": TABLE["who"].where(TABLE.index != 5)}, "no label in row 5"),
        ({"subject": TABLE["who"][::-1]}, "labels in different orders"),
        ({"y": TABLE["y"].to_numpy()[1:]}, "rows, but y has"),
        ({"y": TABLE["y"].where(TABLE["who"] != "s04", np.inf)}, "for subject s04"),
        ({"affects": {"sex": "level"}}, r"the covariates are \['age'\]"),
        ({"affects": {"age": ["levle"]}}, r"the parameters are \['level', 'slope'\]"),
        ({"init": {"level": np.nan, "slope": 0.0}}, "^init must be finite"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        fit_table(**changes)


@pytest.mark.parametrize(
    ("options", "message"), [({"correlated": True}, "use GaussianPrior"), ({"method": svl.Auto()}, r"use EP\(\)")]
)
def test_a_sparse_population_says_what_it_cannot_do(options, message):
    with pytest.raises(ValueError, match=message):
        svl.fit_group(svl.Linear(np.eye(3)), np.eye(3), svl.SparsePrior(3), **options)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 13])
def test_affects_leaves_the_other_parameters_as_they_are_without_the_covariate(size):
    rng, age = np.random.default_rng(0), np.arange(20.0)
    y = rng.normal(0, 1, (20, size, 1)) + 0.1 * age[:, None, None] + rng.normal(0, 0.5, (20, size, 4))

    def fit(y, **options):
        prior, noise = svl.GaussianPrior(y.shape[1], scale=3.0), svl.GaussianNoise(0.5)
        return svl.fit_group(lambda w: jnp.tile(w[:, None], 4), y, prior, likelihood=noise, **options)

    group = fit(y, covariates={"age": age}, affects={"age": "params[0]"})
    first, rest = fit(y[:, :1], covariates={"age": age}), fit(y[:, 1:])
    assert_allclose(group.between_sd, np.append(first.between_sd, rest.between_sd), rtol=1e-3)
    assert_allclose(group.summary()["high"].iloc[[0, -1]], first.summary()["high"], rtol=1e-3)
    assert_allclose(group.free_energy, first.free_energy + rest.free_energy, atol=0.02 * size)


def test_the_prior_of_the_correlations_is_uniform():
    """Of three variables. The set of such matrices has the volume π² / 2."""

    def below(partials):
        root = correlations.root(partials, 3)
        return (root @ root.T)[correlations.pairs(3)]

    for partials in np.random.default_rng(0).standard_normal((3, 3)):
        found = correlations.log_prior(jnp.zeros(3), jnp.asarray(partials), np.ones(3, bool)) + 3 * np.log(np.pi)
        assert_allclose(found - np.linalg.slogdet(jax.jacfwd(below)(partials))[1], -np.log(np.pi**2 / 2))


@pytest.mark.slow
def test_correlations_are_recovered_and_covered():
    """100 studies of 50 subjects for each truth, so the coverage has a standard error of 0.02."""
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 12)
    fit = jax.jit(lambda y: svl.fit_group(lambda p: line(p, {"x": x}), y, LINE, correlated=True))
    for truth in (0.0, 0.6):
        own = rng.multivariate_normal([1, 2], [[1, truth], [truth, 1]], (100, 50))
        groups = list(map(fit, own[..., :1] + own[..., 1:] * x + rng.normal(0, 1, (100, 50, 12))))
        assert all(one.converged for one in groups)
        rows = pd.DataFrame([one.summary().iloc[-1] for one in groups])
        assert_allclose(rows["estimate"].mean(), truth, atol=0.05)
        assert_allclose(np.mean((rows["low"] < truth) & (truth < rows["high"])), 0.95, atol=0.05)
    new = flat(groups[0].sample(jax.random.key(0), 4000)).reshape(2, -1)
    assert_allclose(np.corrcoef(new), groups[0].correlation, atol=0.04)


@pytest.mark.slow
def test_correlated_learners_are_recovered_in_float32():
    choices, rewards, native = hard_models.bandit_study(100, 200, 0, correlation=0.6)
    with jax.enable_x64(False):
        row = hard_models.fit_learners(choices, rewards, correlated=True).summary().iloc[-1]
    assert 0 < row["low"] < np.corrcoef(native.T)[0, 1] < row["high"]


@pytest.mark.slow
def test_auto_agrees_with_quadrature_under_a_skewed_prior():
    import numpyro.distributions as dist

    rng, z = np.random.default_rng(0), np.linspace(-6, 6, 121)
    successes = rng.binomial(8, expit(rng.normal(1, 1.2, 15)))
    prior, likelihood = dist.Gumbel(0.0, 0.5), svl.Binomial(8)
    group = svl.fit_group(lambda w: w, successes, prior, likelihood=likelihood, method=svl.Auto())
    scale = float(svl.priors.space.Space.of(svl.priors.space.prepared(prior, float), float).native_sd[0])

    def log_joint(points):
        mean, log_sd = points.T
        rates = expit(mean[:, None] + np.exp(log_sd)[:, None] * z)
        each = logsumexp(stats.binom.logpmf(np.arange(9)[:, None, None], 8, rates), -1, stats.norm.pdf(z) * 0.1)
        priors = stats.gumbel_r.logpdf(mean, 0, 0.5) + stats.halfcauchy.logpdf(np.exp(log_sd), 0, scale) + log_sd
        return each[successes].sum(axis=0) + priors

    evidence, mean, sd = on_a_grid(log_joint, np.linspace(-1, 3, 80), np.linspace(-8, 2, 120))
    draws = group.to_arviz(jax.random.key(0)).posterior
    assert "checked by four chains" in repr(group)
    assert_allclose(([group.mean, np.log(draws["between_sd"]).mean()] - mean) / sd, 0, atol=0.12)
    assert_allclose(group.mean_sd, sd[0], rtol=0.08)
    assert_allclose(group.free_energy, evidence, atol=0.1)


@pytest.mark.slow
def test_auto_learns_the_noise_and_the_correlation_too(group):
    checked = fit_table(method=svl.Auto())
    ours, theirs = group.summary(), checked.summary()
    assert checked.converged
    assert_allclose((ours["estimate"] - theirs["estimate"]) / theirs["sd"], 0, atol=0.25)
    assert_allclose(group.free_energy, checked.free_energy, atol=0.5)
    assert_allclose(flat(group.subjects.estimate), flat(checked.subjects.estimate), atol=0.05)
    assert_allclose(group.subjects.noise_precision, checked.subjects.noise_precision, rtol=0.05)


@pytest.mark.slow
def test_init_chooses_the_mode_and_progress_counts_the_rounds(capsys):
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 40)
    y = np.sin(rng.normal(9, 0.1, (8, 1)) * t) + rng.normal(0, 0.2, (8, 40))
    group = svl.fit_group(lambda w: jnp.sin(w * t), y, svl.GaussianPrior(scale=10.0), init=8.8, progress=True)
    assert_allclose(group.mean, 9, atol=0.1)
    assert f"{int(group.iterations)} iterations" in capsys.readouterr().err


@pytest.mark.slow
def test_a_fit_that_cannot_settle_stops_early_and_names_the_parameter():
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 20)

    def g(p):
        """Its value is noise in one parameter, and its derivative does not show that."""
        return p["level"] + t * (p["noisy"] + jax.lax.stop_gradient(3 * jnp.sin(1e7 * p["noisy"])))

    prior = {"level": svl.GaussianPrior(), "noisy": svl.GaussianPrior()}
    with pytest.warns(svl.ConvergenceWarning, match="STALLED.* noisy has not settled; use method=Auto"):
        group = svl.fit_group(g, rng.normal(t, 0.05, (8, 20)), prior, likelihood=svl.GaussianNoise(0.05))
    assert group.iterations < 60


@pytest.mark.slow
def test_the_two_step_task_agrees_with_nuts(shared_data):
    table, reference = two_step.read(shared_data)
    with jax.enable_x64(False):
        group = two_step.fit(table)
    assert group.converged
    errors = two_step.errors(group, reference)
    assert errors["mean"] < 0.3 and errors["between_sd"] < 1


@pytest.mark.exhaustive
@pytest.mark.parametrize(("method", "subjects"), [(svl.EP(), 20), (svl.Laplace(), 40)], ids=["ep", "laplace"])
def test_the_two_step_task_converges_with_age(method, subjects, shared_data):
    table, _ = two_step.read(shared_data)
    with jax.enable_x64(False):
        assert two_step.fit(table[table["subject"] < subjects], method=method, covariates="age").converged


@pytest.mark.exhaustive
def test_auto_verifies_the_two_step_task(shared_data):
    table, reference = two_step.read(shared_data)
    with jax.enable_x64(False):
        group = two_step.fit(table, method=svl.Auto())
    assert group.converged
    assert max(two_step.errors(group, reference).values()) < 0.25  # the reference has 200 effective draws
