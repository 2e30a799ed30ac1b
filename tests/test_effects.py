"""Random effects, against the closed form of a Gaussian linear model, quadrature, and a dense Laplace approximation."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import multilevel
import numpy as np
import pandas as pd
import pytest
from helpers import flat, linear_gaussian
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.special import expit

import sparsevl_jax as svl
from sparsevl_jax._core import machine
from sparsevl_jax._core.execution import program
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.numerics import bordered

NOISE, PLAIN = svl.GaussianNoise(0.7), svl.Laplace(search="plain")
COV = np.array([[1.0, 0.3], [0.3, 0.5]])
SCHOOL_OF_CLASS = np.arange(9) % 3


def table(rows=40, seed=0):
    """Level 8 of `a` has no rows."""
    rng = np.random.default_rng(seed)
    return {"a": rng.integers(0, 8, rows), "b": rng.integers(0, 4, rows), "x": rng.standard_normal(rows)}


def spline(x):
    return jnp.exp(-((x[:, None] - np.linspace(-2, 2, 5)) ** 2))


# Each is g, its random effects, and which leaves the plan is to have in each factor and as dense ones.
LINEAR = {
    "one factor": (
        lambda p, d: p["a"][d["a"]] + p["w"] * d["x"],
        {"a": svl.RandomEffects(9, mean=lambda p: 2 * p["w"], sd=0.8)},
        ([["a"]], []),
    ),
    "correlated": (
        lambda p, d: p["w"] + p["a"][d["a"], 0] + p["a"][d["a"], 1] * d["x"] + p["c"][d["a"]] * d["x"] ** 2,
        {"a": svl.RandomEffects((9, 2), mean=[1.0, 0.0], cov=COV), "c": svl.RandomEffects(9, sd=np.arange(9) / 9)},
        ([["a", "c"]], []),
    ),
    "nested": (
        lambda p, d: p["a"][d["a"]],
        {
            "a": svl.RandomEffects(9, mean=lambda p: p["school"][SCHOOL_OF_CLASS], sd=0.5),
            "school": svl.RandomEffects(3, mean=lambda p: p["w"]),
        },
        ([["a"], ["school"]], []),
    ),
    "crossed, with a spline": (
        lambda p, d: p["w"] + jax.nn.one_hot(d["a"], 9) @ p["a"] + p["b"][d["b"], 0] * d["x"] + spline(d["x"]) @ p["s"],
        {"a": svl.RandomEffects(9), "b": svl.RandomEffects((4, 2), cov=COV), "s": svl.RandomEffects(5, sd=2.0)},
        ([["a"], ["b"]], ["s"]),
    ),
    "a spline alone": (lambda p, d: p["w"] + spline(d["x"]) @ p["s"], {"s": svl.RandomEffects(5)}, ([], ["s"])),
}


def closed_form(g, prior, d, y):
    """The design, and the posterior's mean, covariance and evidence. The prior's moments are written out by hand."""
    like = {name: np.zeros(one.shape) for name, one in prior.items()}
    zero, unflatten = jax.flatten_util.ravel_pytree(like)

    def values(standard):
        p = unflatten(standard)
        p["w"] *= 3
        for name in sorted(set(p) - {"w"}, reverse=True):
            one = prior[name]
            spread = p[name] * one.sd if one.cov is None else p[name] @ np.linalg.cholesky(one.cov).T
            p[name] = (one.mean(p) if callable(one.mean) else one.mean) + spread
        return jax.flatten_util.ravel_pytree(p)[0]

    X, root = (np.asarray(jax.jit(jax.jacfwd(f))(zero)) for f in (lambda w: g(unflatten(w), d), values))
    return X, *linear_gaussian(X, y, 0.7, np.asarray(jax.jit(values)(zero)), root @ root.T)


def linear_case(name):
    g, effects, _ = LINEAR[name]
    d, prior = table(), {"w": svl.GaussianPrior(scale=3.0), **effects}
    return g, np.sin(d["a"] + 2.0 * d["b"]) + d["x"], prior, d


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "one factor")) for name in LINEAR]
)
def test_a_gaussian_linear_model_is_exact(name):
    g, y, prior, d = linear_case(name)
    plan, names = Inputs.of(g, y, prior, (d,), NOISE, None, 1).effects.plan, sorted(prior)
    assert ([[names[k] for k in one.leaves] for one in plan.factors], [names[k] for k in plan.dense]) == LINEAR[name][2]

    post, (X, mean, cov, evidence) = svl.fit(g, y, prior, args=(d,), likelihood=NOISE), closed_form(g, prior, d, y)
    assert_allclose(post.free_energy, evidence, atol=1e-8)
    assert_allclose(flat(post.estimate), mean, atol=1e-8)
    assert_allclose(post.native_cov(), cov, atol=1e-8)
    assert_allclose(flat(post.sd), np.sqrt(cov.diagonal()), atol=1e-8)
    assert_allclose(post.predict(g, d), [X @ mean, np.sqrt(np.diag(X @ cov @ X.T))], atol=1e-8)
    if name == "crossed, with a spline":
        draws = np.hstack([x.reshape(40_000, -1) for x in jax.tree.leaves(post.sample(jax.random.key(0), 40_000))])
        assert_allclose((np.cov(draws.T) - cov) / np.outer(*[flat(post.sd)] * 2), 0, atol=0.03)


@pytest.fixture(scope="module")
def one_factor():
    g, y, prior, d = linear_case("one factor")
    return g, y, prior, d, svl.fit(g, y, prior, args=(d,), likelihood=NOISE)


def test_a_new_level_is_predicted_as_one_without_rows_is(one_factor):
    g, _, _, _, post = one_factor
    new = {"a": np.array([8, 9, 50, -1, 0]), "x": np.full(5, 1.5)}
    mean, sd = post.predict(g, new)
    assert_allclose([mean[1:4], sd[1:4]], [[mean[0]] * 3, [sd[0]] * 3])
    assert_allclose(mean[4], post.estimate["a"][0] + 1.5 * post.estimate["w"])
    assert_allclose(jax.jit(lambda post, new: post.predict(g, new))(post, new), [mean, sd])


def test_effects_are_never_selected_and_the_printout_leads_with_the_others(one_factor):
    *_, post = one_factor
    assert np.max(abs(post.estimate["a"] / post.sd["a"])) > 3
    assert not post.support()["a"].any()
    lines = repr(post).splitlines()
    assert "1 parameters and 9 random effects" in lines[0]
    assert [line.split()[0] for line in lines[4:6]] == ["w", "a:"]


def test_a_posterior_with_effects_is_saved_whole(one_factor, tmp_path):
    g, y, _, _, post = one_factor
    post.save(tmp_path / "fit")
    new, key = {"a": np.array([9, 0]), "x": np.ones(2)}, jax.random.key(0)
    for copy in (svl.load(tmp_path / "fit"), pickle.loads(pickle.dumps(post))):
        assert repr(copy) == repr(post)
        assert_allclose(
            flat([copy.predict(g, new), copy.sample(key, 3)]), flat([post.predict(g, new), post.sample(key, 3)])
        )
    tree = post.to_arviz(key, 5)
    assert tree.posterior["a"].shape == (4, 5, 9)
    assert tree.log_likelihood["y"].shape == tree.posterior_predictive["y"].shape == (4, 5, len(y))


def test_the_log_density_is_that_of_the_other_parameters(one_factor):
    g, y, prior, d, post = one_factor
    density, start, to_params = svl.log_density(g, y, prior, args=(d,), likelihood=NOISE)
    exact = stats.norm(post.estimate["w"], post.sd["w"]).logpdf(to_params(start + 0.1)["w"]) + np.log(3)
    assert to_params(start)["a"] is None
    assert_allclose(jax.jit(density)(start + 0.1), post.free_energy + exact)


def test_responses_and_plots_take_effects(one_factor):
    g, y, _, d, post = one_factor
    new = {"a": np.array([0, -1]), "x": np.ones(2)}
    (mean, sd), response = post.predict(g, new), post.predict_response(g, new)
    assert_allclose([response.mean, response.high], [mean, mean + 1.96 * sd], rtol=1e-3)
    assert svl.plots.coefficients(post).has_data()
    assert np.ravel(svl.plots.fit(post, g, y, args=(d,)))[0].has_data()


@pytest.mark.slow
def test_a_linear_and_a_dynamic_model_take_effects(one_factor):
    g, y, prior, d, post = one_factor
    X = np.column_stack([d["x"], np.eye(9)[d["a"]]])
    as_tuple = prior["w"], svl.RandomEffects(9, mean=lambda p: 2 * p[0], sd=0.8)
    learner = svl.Dynamic(lambda p, x, u: x + g(p, u), lambda p: 0.0, learn=lambda p, x, u, y: 0 * y)
    for other in (
        svl.fit(svl.Linear(X), y, as_tuple, likelihood=NOISE),
        svl.fit(learner, y, prior, args=(d,), likelihood=NOISE),
    ):
        assert_allclose(other.free_energy, post.free_energy)
        assert_allclose(np.sort(flat(other.sd)), np.sort(flat(post.sd)))


def test_the_prior_is_drawn_level_within_level():
    draws = svl.sample_prior(linear_case("nested")[2], jax.random.key(0), 20_000)
    assert_allclose(np.std(draws["a"] - draws["school"][:, SCHOOL_OF_CLASS], axis=0), 0.5, rtol=0.03)
    assert_allclose(np.std(draws["a"], axis=0), np.sqrt(9 + 1 + 0.25), rtol=0.03)


def test_a_sparse_border_gives_what_a_dense_one_does(monkeypatch):
    monkeypatch.setattr(bordered, "_COST_OF_A_PAIR", 0)
    rng = np.random.default_rng(0)
    is_cell = rng.random((6, 5)) < 0.5
    border = rng.standard_normal((6, 2, 5)) * is_cell[:, None]
    pattern = bordered.Pattern.if_it_pays(*np.tile(np.nonzero(is_cell), 2), is_cell.shape)
    precision = bordered.Bordered(np.tile(5 * COV, (6, 1, 1)), border, 30 * np.eye(5), pattern)
    whole = np.block([[np.kron(np.eye(6), 5 * COV), border.reshape(12, 5)], [border.reshape(12, 5).T, 30 * np.eye(5)]])
    found = jax.jit(lambda one: (one.log_det(), jax.vmap(one.root().solve)(whole), jax.vmap(one.times)(np.eye(17))))
    assert_allclose(flat(found(precision)), flat([np.linalg.slogdet(whole)[1], np.eye(17), whole]), atol=1e-10)


@program
def integral_at(inputs, x):
    """ℓ, its gradient and its Hessian."""
    term = inputs.problem()[0].data.integral
    found = term.derivatives(x)
    return term.log_density(x, x[:0]), found.gradient, found.of_gradient


def assert_has_these_derivatives(inputs, x, exact, tolerance):
    steps = 1e-3 * np.eye(len(x))
    gradient = [(exact(x + a) - exact(x - a)) / 2e-3 for a in steps]
    hessian = [
        [exact(x + a + b) - exact(x + a - b) - exact(x - a + b) + exact(x - a - b) for a in steps] for b in steps
    ]
    assert_allclose(
        flat(integral_at(inputs, x)), flat([exact(x), np.array(gradient), np.array(hessian) / 4e-6]), atol=tolerance
    )


@pytest.mark.slow
def test_one_factor_is_integrated_as_adaptive_quadrature_does():
    d = table()
    y = np.where(np.arange(40) == 3, np.nan, np.random.default_rng(1).binomial(1, expit(d["x"] + np.sin(d["a"]))))
    prior = {"a": svl.RandomEffects(9, sd=lambda p: p["sd"]), "sd": svl.PositivePrior(), "w": svl.GaussianPrior()}
    inputs = Inputs.of(lambda p, d: p["a"][d["a"]] + p["w"] * d["x"], y, prior, (d,), svl.Bernoulli(), None, 1)

    def exact(x):
        def of_level(b, rows):
            return np.prod(expit((2 * y[rows] - 1) * (b + x[1] * d["x"][rows]))) * np.exp(-((b / x[0]) ** 2) / 2) / x[0]

        rows = ((d["a"] == level) & (y == y) for level in range(9))
        return sum(np.log(integrate.quad(of_level, -20, 20, (own,), epsabs=0)[0] / np.sqrt(2 * np.pi)) for own in rows)

    assert_has_these_derivatives(inputs, np.array([1.2, 0.8]), exact, 1e-4)


@pytest.mark.slow
def test_crossed_factors_are_integrated_as_a_dense_laplace_approximation_does():
    d = table()
    y = np.random.default_rng(1).poisson(np.exp(1 + np.sin(d["a"]) + np.cos(d["b"]) / 2))
    prior = {"a": svl.RandomEffects(9, sd=lambda p: p["sd"]), "b": svl.RandomEffects(4, mean=lambda p: p["w"], sd=0.4)}
    prior |= {"sd": svl.PositivePrior(), "w": svl.GaussianPrior()}
    inputs = Inputs.of(lambda p, d: p["a"][d["a"]] + p["b"][d["b"]], y, prior, (d,), svl.Poisson(), None, 1)

    def exact(x):
        Z = np.hstack([x[0] * np.eye(9)[d["a"]], 0.4 * np.eye(4)[d["b"]]])
        u = optimize.root(lambda u: (y - np.exp(x[1] + Z @ u)) @ Z - u, np.zeros(13), tol=1e-14).x
        rate = np.exp(x[1] + Z @ u)
        return stats.poisson(rate).logpmf(y).sum() - u @ u / 2 - np.linalg.slogdet(np.eye(13) + Z.T * rate @ Z)[1] / 2

    assert_has_these_derivatives(inputs, np.array([0.9, 1.1]), exact, 1e-3)


def survey(subjects=30, seed=0):
    """In its own units: a price by year, with a level for each shop."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"shop": np.repeat(np.arange(subjects), 6), "year": rng.integers(2000, 2020, 6 * subjects)})
    return d, 5000 + rng.normal(0, 300, subjects)[d["shop"]] + 40 * (d["year"] - 2000) + rng.normal(0, 100, len(d))


def price(p, d):
    return p["shop"][d["shop"]] + p["trend"] * d["year"]


PRICES = {
    "mean": svl.GaussianPrior(scale=1e6),
    "trend": svl.GaussianPrior(scale=100.0),
    "sd": svl.PositivePrior(median=100.0, log_scale=2.0),
    "shop": multilevel.around(30),
}


@pytest.mark.slow
def test_data_in_their_own_units_give_the_mixed_model_of_statsmodels_in_either_precision():
    from statsmodels.formula.api import mixedlm

    d, y = survey()
    peer = mixedlm("y ~ I(year - 2010)", d.assign(y=y), groups=d["shop"]).fit(reml=False)
    post = svl.fit(price, y, PRICES, args=(d,))
    assert_allclose([post.estimate["trend"], post.sd["trend"]], [peer.fe_params.iloc[1], peer.bse.iloc[1]], rtol=0.01)
    assert_allclose(
        [post.estimate["sd"] ** 2, 1 / post.noise_precision], [peer.cov_re.iloc[0, 0], peer.scale], rtol=0.02
    )
    with jax.enable_x64(False):
        single = svl.fit(price, y, PRICES, args=(d,))
    assert_allclose((flat(single.estimate) - flat(post.estimate)) / flat(post.sd), 0, atol=0.03)
    assert_allclose(flat(single.sd), flat(post.sd), rtol=0.01)
    assert_allclose(single.free_energy, post.free_energy, atol=0.03)


@pytest.mark.slow
def test_traced_levels_are_found_in_each_lane_and_checked():
    g, y, prior, d = linear_case("correlated")
    tables = [d, table(seed=1), d | {"a": d["a"] + 2}]
    fit = jax.vmap(lambda d: svl.fit(g, y, prior, args=(d,), likelihood=NOISE, method=PLAIN))
    batch = jax.jit(fit)(jax.tree.map(lambda *leaves: np.stack(leaves), *tables))
    assert batch.status.tolist() == [svl.Status.CONVERGED] * 2 + [svl.Status.INVALID_INPUT]
    assert_allclose(batch.free_energy[:2], [closed_form(g, prior, own, y)[3] for own in tables[:2]], atol=1e-8)


@pytest.mark.slow
def test_a_design_is_recovered():
    prior = {"sd": svl.PositivePrior(log_scale=0.4), "mean": svl.GaussianPrior(), "a": multilevel.around(9)}
    models = {"levels": (lambda p, d: p["a"][d["a"]], prior)}
    found = svl.recover(models, args=(table(),), likelihood=NOISE, n_datasets=128, method=PLAIN, progress=False)
    assert found.failed.to_numpy().sum() == 0
    assert abs(flat(found.coverage).mean() - 0.95) < 0.025


def by_level(p, d):
    return p["a"][d["a"]]


def with_levels(effects, **others):
    return {"a": effects, "w": svl.GaussianPrior(), **others}


REFUSED = {
    "an index that is too large": (by_level, with_levels(svl.RandomEffects(7)), "outside 0 to 6, first at g"),
    "an index of -1": (lambda p, d: p["a"][d["a"] - 1], with_levels(svl.RandomEffects(9)), "outside 0 to 8"),
    "such an index in a setting": (
        by_level,
        with_levels(svl.RandomEffects(9, mean=lambda p: p["b"][SCHOOL_OF_CLASS]), b=svl.RandomEffects(2)),
        "a setting of random effects reads b at an index outside 0 to 1",
    ),
    "an SD that may be negative": (by_level, with_levels(svl.RandomEffects(9, sd=lambda p: p["w"])), "PositivePrior"),
    "an indefinite cov": (
        lambda p, d: p["a"][d["a"], 0],
        with_levels(svl.RandomEffects((9, 2), cov=lambda p: (2 + p["w"]) * np.ones((2, 2)) - np.eye(2))),
        "positive definite",
    ),
    "a Cholesky factor for a cov": (
        lambda p, d: p["a"][d["a"], 0],
        with_levels(svl.RandomEffects((9, 2), cov=lambda p: np.linalg.cholesky(COV))),
        "symmetric",
    ),
    "a circle": (by_level, with_levels(svl.RandomEffects(9, mean=lambda p: p["a"].mean())), "a, which reads a"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_bad_model_is_named(name):
    g, prior, message = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        svl.fit(g, np.ones(40), prior, args=(table(),))


def test_bad_settings_are_named():
    for settings, message in [
        ({"cov": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"cov": np.eye(9)}, "one level's values"),
        ({"sd": -1.0}, "at least 0"),
        ({"sd": 2.0, "cov": COV}, "not both"),
        ({"mean": np.zeros(9)}, "does not fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            svl.RandomEffects((9, 2), **settings)
    with pytest.raises(TypeError, match="leaf of its own"):
        svl.RandomEffects(9, sd=svl.PositivePrior())


def test_a_row_that_is_not_observed_or_that_uses_no_level_may_have_any_index():
    d, prior = table(), with_levels(svl.RandomEffects(7))
    Inputs.of(by_level, np.where(d["a"] == 7, np.nan, 1), prior, (d,), NOISE, None, 1)
    inputs = Inputs.of(lambda p, d: jnp.where(d["a"] < 7, by_level(p, d), 0), np.ones(40), prior, (d,), NOISE, None, 1)
    assert inputs.effects.levels[0][:40].tolist() == np.where(d["a"] < 7, d["a"], 0).tolist()


def test_a_row_that_ignores_its_level_near_the_start_is_still_found():
    d, prior = table(), with_levels(svl.RandomEffects(9))
    inputs = Inputs.of(lambda p, d: jax.nn.relu(by_level(p, d) - 50 + d["x"]), np.ones(40), prior, (d,), NOISE, None, 1)
    assert inputs.effects.levels[0][:40].tolist() == d["a"].tolist()


@pytest.mark.slow
def test_levels_that_change_with_the_parameters_are_refused():
    def g(p, d):
        return p["w"] + p["a"][jnp.where(p["w"] > 3, d["b"], d["a"])]

    with pytest.raises(ValueError, match="changes with the parameters"):
        svl.fit(g, np.full(40, 9.0), with_levels(svl.RandomEffects(9, sd=0.1)), args=(table(),), likelihood=NOISE)


def test_a_problem_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: 2**30)
    rows, prior = np.arange(9000), {"a": svl.RandomEffects(3000), "b": svl.RandomEffects(2999)}
    with pytest.raises(MemoryError, match="2,999 are factorised densely"):
        svl.fit(lambda p: p["a"][rows % 3000] + p["b"][rows % 2999], np.ones(9000), prior)


def test_what_cannot_take_effects_says_so(one_factor):
    g, y, prior, d, post = one_factor
    with pytest.raises(ValueError, match="reduce cannot take RandomEffects"):
        svl.reduce(post, prior)
    with pytest.raises(ValueError, match="fit_group cannot take RandomEffects"):
        svl.fit_group(lambda p: g(p, d), np.stack([y] * 3), prior)
    drifting = svl.Dynamic(lambda p, x, u: x + p["a"][u["a"]], lambda p: 0.0, evolve=lambda p, x, u: x)
    with pytest.raises(ValueError, match="cannot go with state noise"):
        svl.fit(replace(drifting, state_sd=lambda p: 1.0), y, prior, args=(d,))


@pytest.mark.slow
def test_a_level_with_settings_of_its_own_cannot_be_new():
    g, y, prior, d = linear_case("nested")
    post = svl.fit(g, y, prior, args=(d,), likelihood=NOISE)
    with pytest.raises(ValueError, match="new level of a, whose settings differ"):
        post.predict(g, {"a": np.array([9])})


def spreads_that_may_be_zero(name, errors):
    """Without them. Their likelihood peaks at or near zero."""
    return errors | {"sd": errors["sd"][:, 1:]} if name in ("dyestuff2", "theoph") else errors


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name == "radon_mn" else pytest.mark.exhaustive)
        for name in ("radon_mn", "sleepstudy", "dyestuff2", "cbpp", "theoph")
    ],
)
def test_the_default_method_is_near_nuts(name, shared_data):
    model, reference = multilevel.read(shared_data, name)
    with jax.enable_x64(False):
        post = model.fit(svl.Laplace())
    errors = np.hstack(list(spreads_that_may_be_zero(name, multilevel.errors(post, reference)).values()))
    assert np.all(errors.max(axis=1) < [0.5, 0.2])
    assert post.diagnostics["is_rough"] is False


@pytest.mark.slow
def test_idle_covariates_are_not_selected(shared_data):
    model = multilevel.with_idle_covariates(multilevel.read(shared_data, "epil")[0])
    post = model.fit(svl.EP())
    assert post.inclusion["idle"].max() < 0.5
    assert not post.support(fdr=True)["idle"].any()
    assert post.support()["beta"][1]


@pytest.mark.exhaustive
def test_crossed_ratings_give_the_values_of_lme4(shared_data):
    """REML integrates the weights out too, and its spreads are the mode under a prior that is flat in their logs."""
    model = multilevel.insteval(multilevel.table(shared_data, "insteval"))
    prior = model.prior | {"sd": svl.PositivePrior(3, log_scale=10.0), "beta": svl.RandomEffects((1, 2), sd=10.0)}
    post = model._replace(g=lambda p, d: model.g(p | {"beta": p["beta"][0]}, d), prior=prior).fit(svl.Laplace())
    assert_allclose([*post.estimate["sd"], post.noise_precision**-0.5], [0.3256, 0.5150, 0.083, 1.1775], atol=2e-3)
    assert_allclose([*post.estimate["beta"], *post.sd["beta"]], [[3.2826, -0.0926], [0.0293, 0.0134]], atol=5e-4)


@pytest.mark.slow
def test_compare_weighs_effects_against_none_by_their_exact_evidence():
    rng, levels = np.random.default_rng(0), np.repeat(np.arange(12), 4)
    y, noise = rng.normal(0, 0.6, 12)[levels] + rng.standard_normal(48), svl.GaussianNoise(1.0)
    prior = {"mean": svl.GaussianPrior(), "u": svl.RandomEffects(12, sd=0.6)}
    mixed = svl.fit(lambda p: p["mean"] + p["u"][levels], y, prior, likelihood=noise)
    pooled = svl.fit(svl.Linear(np.ones((48, 1))), y, svl.GaussianPrior(1), likelihood=noise)
    covariances = (np.eye(48) + 1 + sd**2 * np.equal.outer(levels, levels) for sd in (0.6, 0))
    with_effects, without = (stats.multivariate_normal(cov=cov).logpdf(y) for cov in covariances)
    found = svl.compare({"mixed": mixed, "pooled": pooled}).probability["mixed"]
    assert_allclose(found, 1 / (1 + np.exp(without - with_effects)), rtol=1e-6)
