"""Whole NumPyro models, against closed forms, quadrature of NumPyro's own log density, and its NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import numpyro_models
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions import constraints, transforms
from numpyro.infer import Predictive, reparam
from numpyro.infer.util import log_density
from numpyro_cases import GROUP, GROUPED, KEY, LAPLACE, SPARSE, X, Y, grid
from scipy import stats
from scipy.special import logsumexp, softmax

import sparsevl_jax as svl
from sparsevl_jax.numpyro import choice, fit, forms
from sparsevl_jax.numpyro import sample as sample_ours
from sparsevl_jax.numpyro.dependence import ModelTrace


def by_quadrature(model, **axes):
    """The log evidence, and each site's mean and SD."""
    points = dict(zip(axes, (one.ravel() for one in np.meshgrid(*axes.values())), strict=True))
    logs = np.nan_to_num(jax.jit(jax.vmap(lambda one: log_density(model, (), {}, one)[0]))(points), nan=-np.inf)
    weights, volume = softmax(logs), np.prod([one[1] - one[0] for one in axes.values()])
    means = {name: weights @ one for name, one in points.items()}
    sds = {name: np.sqrt(weights @ (one - means[name]) ** 2) for name, one in points.items()}
    return logsumexp(logs) + np.log(volume), means, sds


def forms_of(model):
    trace = ModelTrace(model)
    plain = choice.plain_forms(trace)
    return {name: type(form) for name, form in (plain | choice.worth_integrating(trace, plain)).items()}


# Sites that depend on each other.


def dependent_spread():
    a = sample("a", dist.HalfNormal(1.0))
    sample("y", dist.Normal(sample("b", dist.Normal(0.5, a)), 2), obs=Y)


def dependent_support():
    a = sample("a", dist.Beta(3, 2))
    b = sample("b", dist.Uniform(0, 1 - a))
    sample("y", dist.Normal(a - b, 1), obs=Y)


def dependent_shape():
    a = sample("a", dist.Gamma(6, 3))
    sample("y", dist.Poisson(sample("b", dist.Gamma(a + 1, 2))), obs=np.array([1, 0, 2, 1]))


def scaled_and_weighed():
    with handlers.scale(scale=2.5):
        a = sample("a", dist.Normal(0, 1))
    b = sample("b", dist.LogNormal(0, 0.3))
    factor("penalty", -((a - b) ** 2))
    with handlers.scale(scale=np.linspace(0.5, 2, 8)), handlers.mask(mask=np.arange(8) != 2):
        sample("y", dist.StudentT(4, a, b), obs=Y)
    sample("count", dist.Binomial(10, logits=a), obs=7)
    sample("gap", dist.Normal(0, 1), obs=a - 0.2)


class Tilted(dist.Distribution):
    """Its pytree leaves out its slope."""

    support = constraints.unit_interval

    def __init__(self, slope):
        self.slope = slope
        super().__init__()

    def log_prob(self, value):
        return self.slope * value - jnp.log(jnp.expm1(self.slope) / self.slope)


def of_the_users_class():
    a = sample("a", dist.LogNormal(0, 0.3))
    b = sample("b", Tilted(3 * a))
    cond(a > 1, lambda _: sample("y", dist.Normal(b, 1), obs=Y), lambda _: sample("y", dist.Normal(b, 1), obs=Y), None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "a", "b"),
    [
        (dependent_spread, (0, 5), (-3, 4)),
        (dependent_support, (0, 1), (0, 1)),
        (dependent_shape, (0, 8), (0, 5)),
        (scaled_and_weighed, (-2, 3), (0.1, 3)),
        (of_the_users_class, (0.1, 4), (0, 1)),
    ],
)
def test_the_posterior_and_the_evidence_are_those_of_numpyros_density(model, a, b):
    evidence, means, sds = by_quadrature(model, a=grid(*a), b=grid(*b, 1201))
    post = fit(model)
    assert post.converged and post.estimate.keys() == {"a", "b"}
    assert_allclose(post.free_energy, evidence, atol=0.04)
    for name, sd in sds.items():
        assert_allclose([post.estimate[name], post.sd[name]], [means[name], sd], atol=0.06 * sd)


ROOT = np.linalg.cholesky([[2.0, 0.5], [0.5, 1.0]])
DISTRIBUTIONS = [
    dist.Normal(np.array([1.0, 2]), 3),
    dist.MultivariateNormal(np.ones((3, 2)), scale_tril=ROOT),
    dist.GaussianRandomWalk(np.array([0.5, 2]), 3),
    dist.LogNormal(1, 0.5).expand([2]).to_event(),
    dist.TransformedDistribution(dist.Normal(np.arange(3.0), 0.5), transforms.OrderedTransform()),
    dist.Gamma(np.array([3.0, 40]), 2),
    dist.InverseGamma(3, 2),
    dist.Exponential(200.0),
    dist.Beta(20, 3),
    dist.Dirichlet(np.array([[3.0, 20, 5], [2, 2, 9]])),
    dist.StudentT(5, 2000, 30),
    dist.HalfCauchy(0.01),
    dist.TruncatedNormal(3000, 100, low=0),
    dist.TruncatedNormal(3, 1, high=-2),
    dist.TruncatedNormal(0.3, 0.01, low=0, high=1),
]


@pytest.mark.parametrize("stated", DISTRIBUTIONS, ids=lambda one: type(one).__name__)
def test_a_chart_makes_its_distribution_nearly_standard_normal(stated):
    form, shape = forms.NonCentred(stated.shape(), is_exact=False), stated.shape()

    def log_density_of_leaf(leaf):
        value, own = form.placed(stated, leaf.reshape(shape))
        return stated.log_prob(value).sum() - own.sum()

    def findings(leaf):
        back = form.unplaced(stated, form.placed(stated, leaf.reshape(shape))[0])
        again = form.placed(stated, back)[0] - form.placed(stated, leaf.reshape(shape))[0]
        return again, jax.grad(log_density_of_leaf)(0 * leaf), jax.hessian(log_density_of_leaf)(0 * leaf)

    size, rng = np.prod(shape, dtype=int), np.random.default_rng(0)
    again, slope, curvature = jax.jit(findings)(rng.standard_normal(size))
    assert_allclose(again, 0, atol=1e-9)
    assert_allclose(slope, 0, atol=0.2)
    assert_allclose(curvature, -np.eye(size), atol=0.55)
    leaves = stats.t(4).rvs((100_000, size), rng)
    logs = jax.jit(jax.vmap(log_density_of_leaf))(leaves) - stats.t(4).logpdf(leaves).sum(axis=1)
    assert_allclose(np.exp(np.nan_to_num(logs, nan=-np.inf)).mean(), 1, atol=0.03)


def test_an_approximation_keeps_a_site_inside_a_support_that_moves(tmp_path):
    post = fit(dependent_support, method=LAPLACE, init={"a": 0.9, "b": 0.05})
    post.save(tmp_path / "fit.svl")
    for one in (post, svl.load(tmp_path / "fit.svl")):
        draws = one.sample(KEY, 2000)
        assert np.all((draws["b"] > 0) & (draws["b"] < 1 - draws["a"]))
        assert_allclose([draws["b"].std(), np.quantile(draws["b"], 0.975)], [one.sd["b"], one.interval()[1]["b"]], 0.1)
        assert one.support() == {"a": True, "b": True} and str(one) == str(post)
    with pytest.raises(ValueError, match=r"init\['b'\] must lie inside its support"):
        fit(dependent_support, method=LAPLACE, init={"a": 0.9, "b": 0.2})
    with pytest.raises(ValueError, match="reduce cannot take sites that depend on each other"):
        svl.reduce(post, {"a": svl.GaussianPrior(), "b": svl.GaussianPrior()})


@pytest.mark.slow
def test_init_chooses_the_mode_of_a_dependent_site():
    def model():
        root = sample("root", dist.Normal(sample("centre", dist.Normal(0, 1)), 3))
        sample("y", dist.Normal(root**2, 0.1), obs=np.full(3, 4.0))

    for start in (-1.0, 1.0):
        assert_allclose(fit(model, method=LAPLACE, init={"root": start}).estimate["root"], 2 * start, atol=0.01)


@pytest.mark.slow
def test_latent_states_in_a_scan_have_the_closed_form():
    def model(y):
        def step(state, own):
            state = sample("state", dist.Normal(0.8 * state, 0.5))
            sample("y", dist.Normal(state, 0.7), obs=own)
            return state, None

        scan(step, sample("first", dist.Normal(0, 2)), y)

    lags = np.arange(1, 9)[:, None] - np.arange(9)
    root = np.where(lags >= 0, 0.8**lags, 0) * np.r_[2, np.full(8, 0.5)]
    of_states, of_y = root @ root.T, root @ root.T + 0.49 * np.eye(8)
    post = fit(model, Y, method=LAPLACE)
    assert_allclose(post.free_energy, stats.multivariate_normal(cov=of_y).logpdf(Y), rtol=1e-6)
    assert_allclose(post.estimate["state"], of_states @ np.linalg.solve(of_y, Y), atol=1e-5)
    assert_allclose(post.sd["state"], np.diag(of_states - of_states @ np.linalg.solve(of_y, of_states)) ** 0.5, 0.05)
    replicates = Predictive(model, post.sample(KEY, 5), return_sites=["state"])(KEY, Y)
    assert_array_equal(replicates["state"], post.sample(KEY, 5)["state"])


# Masks.


def plain_mean(y, **masking):
    mean = sample("mean", dist.Normal(0, 2))
    with plate("rows", len(y)):
        sample("y", dist.Normal(mean, 1), obs=y, **masking)


@pytest.mark.slow
def test_masked_rows_tell_nothing_and_missing_ones_are_predicted():
    kept = np.arange(8) % 3 > 0
    spoiled, alone = np.where(kept, Y, 1e6), fit(plain_mean, Y[kept], method=LAPLACE)
    masked = fit(handlers.mask(plain_mean, np.True_), np.where(kept, Y, np.nan), method=LAPLACE)
    imputed = fit(plain_mean, spoiled, obs_mask=kept, method=LAPLACE)
    evidence = stats.multivariate_normal(cov=4 + np.eye(kept.sum())).logpdf(Y[kept])
    assert_allclose([one.free_energy for one in (alone, masked, imputed)], evidence, rtol=1e-6)
    assert_allclose(imputed.estimate["y_unobserved"], alone.estimate["mean"], atol=1e-5)
    assert_allclose(imputed.sd["y_unobserved"], np.hypot(alone.sd["mean"], 1), rtol=0.05)
    assert_allclose(svl.compare({"alone": alone, "imputed": imputed}).probability["alone"], 0.5, atol=1e-5)


@pytest.mark.slow
def test_a_masked_site_on_which_others_depend_is_flat():
    def model():
        with handlers.mask(mask=np.array([True, False])):
            means = sample("means", dist.Normal(0, 1).expand([2]))
        sample("y", dist.Normal(means, 1), obs=np.array([4.0, 4.0]))

    post = fit(model, method=LAPLACE)
    assert_allclose(post.estimate["means"], [2, 4], atol=1e-5)
    with pytest.raises(ValueError, match="improper prior"):
        svl.compare({"one": post, "other": post})


# Random effects.


def hierarchy(y=None, *, form="centred", sd=None):
    mean = sample("mean", dist.Normal(0, 3))
    sd = sample("sd", dist.HalfNormal(1.5)) if sd is None else sd
    with plate("groups", 6):
        if form == "centred":
            own = sample("own", dist.Normal(mean, sd))
        else:
            own = deterministic("own", mean + sd * sample("z", dist.Normal()))
    with plate("rows", 24):
        sample("y", dist.Normal(deterministic("fitted", own[GROUP]), 0.5), obs=y)


def test_which_sites_become_random_effects():
    def of(stated, use):
        def model():
            sd = sample("sd", dist.HalfNormal())
            sample("y", dist.Normal(use(sample("z", stated(sd)), sd).sum(), 1), obs=1.0)

        return forms_of(model)["z"]

    def standard(_):
        return dist.Normal(jnp.zeros(6), jnp.ones(6))

    assert of(standard, lambda z, sd: z[GROUP] * sd) is forms.Integrated
    assert of(standard, lambda z, sd: jnp.einsum("ij,j", sd * X, z)) is forms.Integrated
    assert of(standard, lambda z, sd: X @ z / jnp.sqrt(sd)) is forms.Integrated
    assert of(standard, lambda z, sd: X @ z + sd) is forms.AsStated
    assert of(standard, lambda z, sd: (SPARSE - X @ z) / sd) is forms.AsStated
    assert of(lambda sd: dist.GaussianRandomWalk(sd, 6), lambda z, _: z) is forms.NonCentred
    assert of(standard, lambda z, sd: jax.nn.sigmoid(X @ z) * sd) is forms.AsStated
    assert of(standard, lambda z, sd: z[0] * jnp.exp(-sd * Y)) is forms.AsStated
    assert of(lambda _: dist.Normal(0, 10).expand([6]), lambda z, sd: z * sd) is forms.AsStated
    assert of(lambda sd: dist.Normal(0, sd).expand([6]), lambda z, _: z) is forms.Integrated
    assert of(lambda sd: dist.Normal(0, sd).expand([2]), lambda z, _: z) is forms.NonCentred
    assert (
        of(lambda sd: dist.Normal(0, sd).expand([6]), lambda z, _: jax.lax.scan(divmod, 1.0, z)[1]) is forms.NonCentred
    )
    decentred = handlers.reparam(lambda: hierarchy(GROUPED), {"own": reparam.LocScaleReparam(0)})
    assert forms_of(decentred)["own_decentered"] is forms.Integrated


@pytest.fixture(scope="module")
def multilevel_fit():
    return fit(hierarchy, GROUPED, method=LAPLACE)


@pytest.mark.slow
def test_a_centred_site_and_a_scaled_one_are_integrated_out_alike(multilevel_fit):
    scaled = fit(hierarchy, GROUPED, form="scaled", method=LAPLACE)
    assert "and 6 random effects" in str(scaled) and "z: 6 levels" in str(scaled)
    assert "own: 6 levels" in str(multilevel_fit)
    assert_allclose(scaled.free_energy, multilevel_fit.free_energy, rtol=1e-7)

    def marginal():
        mean, sd = sample("mean", dist.Normal(0, 3)), sample("sd", dist.HalfNormal(1.5))
        cov = sd**2 * np.equal.outer(GROUP, GROUP) + np.eye(24) / 4
        sample("y", dist.MultivariateNormal(mean, cov), obs=GROUPED)

    by_hand = fit(marginal, method=LAPLACE)
    assert_allclose([scaled.free_energy, scaled.estimate["sd"]], [by_hand.free_energy, by_hand.estimate["sd"]], 1e-5)


@pytest.mark.slow
def test_levels_may_lie_along_the_last_axis():
    times = np.tile(np.arange(4.0), 6)

    def model():
        scale = sample("scale", dist.Normal(1, 1e-4))
        own = sample("own", dist.Normal(0, scale * np.array([[1.0], [0.3]])).expand([2, 6]))
        sample("y", dist.Normal(own[0, GROUP] + own[1, GROUP] * times, 0.5), obs=GROUPED)

    design, sds = np.hstack([np.eye(6)[GROUP], np.eye(6)[GROUP] * times[:, None]]), np.repeat([1, 0.3], 6)
    cov = np.linalg.inv(4 * design.T @ design + np.diag(sds**-2.0))
    post = fit(model, method=LAPLACE)
    assert "own: 6 levels" in str(post)
    assert_allclose(post.estimate["own"].ravel(), 4 * cov @ design.T @ GROUPED, atol=1e-4)
    assert_allclose(post.sd["own"].ravel(), np.diag(cov) ** 0.5, rtol=0.05)


@pytest.mark.exhaustive
def test_levels_that_are_not_normal_have_the_posterior_of_their_closed_form():
    hits = np.array([18, 3, 9, 12, 30, 7, 10, 22])

    def model(is_summed):
        a, b = sample("a", dist.Gamma(4, 1)), sample("b", dist.Gamma(4, 0.5))
        with plate("players", 8):
            summed = dist.BetaBinomial(a, b, 45)
            sample("y", summed if is_summed else dist.Binomial(45, sample("chance", dist.Beta(a, b))), obs=hits)

    evidence, means, sds = by_quadrature(lambda: model(True), a=grid(0, 15), b=grid(0, 30))
    post = fit(model, False)
    assert post.converged and "chance: 8 levels" in str(post)
    assert_allclose(post.free_energy, evidence, atol=0.05)
    for name, sd in sds.items():
        assert_allclose([post.estimate[name], post.sd[name]], [means[name], sd], atol=0.1 * sd)
    assert_allclose(post.estimate["chance"], (hits + means["a"]) / (45 + means["a"] + means["b"]), atol=0.01)


@pytest.mark.slow
def test_the_integral_over_levels_that_are_not_normal_is_near_its_closed_form():
    def model(is_summed):
        rate = sample("rate", dist.LogNormal())
        with plate("pumps", 5):
            own = dist.GammaPoisson(2.0, rate) if is_summed else dist.Poisson(sample("own", dist.Gamma(2.0, rate)))
            sample("y", own, obs=np.array([5, 1, 0, 14, 3]))

    found, wanted = (fit(model, is_summed, method=LAPLACE) for is_summed in (False, True))
    assert "own: 5 levels" in str(found) and np.all(found.sample(KEY, 100)["own"] > 0)
    assert_allclose([found.free_energy, found.estimate["rate"]], [wanted.free_energy, wanted.estimate["rate"]], 1e-3)


@pytest.mark.slow
def test_an_integral_that_would_cost_too_much_is_not_taken(monkeypatch):
    def ridge():
        weights = sample("w", dist.Normal(0, sample("sd", dist.LogNormal(0, 0.01))).expand([6]))
        sample("y", dist.Normal(X @ weights, 0.5), obs=SPARSE)

    integrated = fit(ridge, method=LAPLACE)
    monkeypatch.setattr(choice, "_MOST_DENSE_WORK", 100)
    plain = fit(ridge, method=LAPLACE)
    assert "random effects" in str(integrated) and "random effects" not in str(plain)
    assert_allclose(plain.estimate["w"], integrated.estimate["w"], atol=1e-3)


# The result.


@pytest.mark.slow
def test_draws_go_into_predictive_and_the_tree_has_every_site(multilevel_fit, tmp_path):
    draws = multilevel_fit.sample(KEY, 2000)
    replicates = Predictive(hierarchy, draws)(KEY)
    assert_allclose(np.std(replicates["y"] - draws["own"][:, GROUP]), 0.5, rtol=0.02)

    tree = multilevel_fit.to_arviz(KEY, 200)
    own, fitted = tree.posterior["own"], tree.posterior["fitted"]
    assert own.dims[2:] == ("groups",) and fitted.dims[2:] == ("rows",)
    assert_array_equal(fitted, own.values[..., GROUP])
    assert_allclose(tree.log_likelihood["y"], stats.norm(fitted, 0.5).logpdf(GROUPED))
    assert_allclose((tree.posterior_predictive["y"] - fitted).std(), 0.5, rtol=0.03)
    assert_array_equal(tree.observed_data["y"], GROUPED)

    multilevel_fit.save(tmp_path / "fit.svl")
    assert svl.load(tmp_path / "fit.svl").to_arviz(KEY, 200).posterior["own"].equals(own)


@pytest.mark.slow
def test_a_masked_scan_of_counts_keeps_what_was_observed():
    counts, is_seen = np.arange(12).reshape(4, 3) % 5, np.arange(4)[:, None] < [4, 3, 1]

    def model():
        rate = sample("rate", dist.Gamma(2, 1))

        def step(carry, row):
            with plate("subjects", 3), handlers.mask(mask=row[1]):
                return carry, sample("y", dist.Poisson(rate), obs=row[0])

        scan(step, 0.0, (counts, is_seen))

    post = fit(model, method=LAPLACE)
    assert_allclose(post.estimate["rate"], (2 + counts[is_seen].sum()) / (1 + is_seen.sum()), rtol=1e-6)
    tree = post.to_arviz(KEY, 10)
    assert_array_equal(tree.observed_data["y"], counts[is_seen], strict=True)
    assert tree.posterior_predictive["y"].shape == tree.log_likelihood["y"].shape == (4, 10, 8)


@pytest.mark.slow
def test_compare_takes_models_with_other_terms_and_refuses_other_data():
    def simple(y):
        sample("y", dist.Normal(sample("b", dist.Normal()), 1), obs=y)

    moving, plain = fit(dependent_support, method=LAPLACE), fit(simple, Y, method=LAPLACE)
    by_hand = svl.fit(lambda b: b + 0 * Y, Y, svl.GaussianPrior(), likelihood=svl.GaussianNoise(1.0))
    found = svl.compare({"moving": moving, "plain": plain, "by hand": by_hand})
    assert_allclose(found.free_energy["plain"], found.free_energy["by hand"])
    with pytest.raises(ValueError, match="different data"):
        svl.compare({"moving": moving, "other": fit(simple, Y + 1, method=LAPLACE)})


@pytest.mark.slow
def test_a_batch_inside_jit_gives_the_single_fits():
    def of(y):
        return fit(hierarchy, y, form="scaled", method=svl.Laplace(search="plain"))

    batch, single = jax.jit(jax.vmap(of))(np.stack([GROUPED, -2 * GROUPED])), of(-2 * GROUPED)
    assert str(batch[1]).splitlines()[-1] == str(single).splitlines()[-1]
    assert_allclose([batch.free_energy[1], batch.sd["sd"][1]], [single.free_energy, single.sd["sd"]], rtol=1e-6)


@pytest.mark.slow
def test_the_evidence_has_a_gradient_in_a_setting_and_serves_inside_another_model():
    def inner(width):
        mean = sample("mean", dist.Normal(sample("centre", dist.Normal(0, width)), 1))
        sample("y", dist.Normal(mean, 1), obs=Y)

    def outer():
        factor("inner", fit(inner, sample("width", dist.HalfNormal()), method=svl.Laplace(search="plain")).free_energy)

    def by_hand(width):
        evidence = dist.MultivariateNormal(jnp.zeros(8), width**2 + 1 + np.eye(8)).log_prob(Y)
        return evidence + dist.HalfNormal().log_prob(width)

    found = jax.jit(jax.value_and_grad(lambda width: log_density(outer, (), {}, {"width": width})[0]))(0.7)
    assert_allclose(found, jax.value_and_grad(by_hand)(0.7), rtol=1e-5)


def refused(body):
    def model():
        body()
        sample("y", dist.Normal(sample("mean", dist.Normal()), 1), obs=Y)

    return model


def subsampled():
    with plate("rows", 100, subsample_size=10):
        pass


def in_a_scan(site, **options):
    return lambda: scan(lambda carry, _: (carry, site()), 0.0, None, length=3, **options)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda: sample("k", dist.Bernoulli(0.5)), "site 'k' is discrete.*sum it out"),
        (in_a_scan(lambda: sample("k", dist.Poisson(2.0))), "site 'k' is discrete"),
        (lambda: numpyro.param("p", 1.0), "site 'p' is a param.*sample it from a prior"),
        (subsampled, "plate 'rows' is subsampled.*drop subsample_size"),
        (lambda: sample("d", dist.Delta(1.0)), "site 'd' is a Delta.*deterministic"),
        (lambda: sample("mean", dist.Normal()), "two sites are named 'mean'"),
        (in_a_scan(lambda: sample("x", dist.Normal()), reverse=True), "site 'x' is latent in a scan with reverse"),
        (in_a_scan(lambda: sample_ours("w", svl.SparsePrior())), "site 'w' has one of our priors inside a scan"),
        (handlers.scale(lambda: sample_ours("w", svl.SparsePrior()), 2.0), "site 'w' .* under a mask or a scale"),
        (lambda: sample_ours("w", svl.SpikeSlabPrior(share=sample("s", dist.Uniform()))), "only its scale may depend"),
        (lambda: sample("z", dist.Normal(np.zeros(8)), obs=Y[:, None]), r"site 'z' observes shape \(8, 1\)"),
    ],
)
def test_a_refusal_is_one_line_that_names_the_site(body, message):
    with pytest.raises(ValueError, match=message) as error:
        fit(refused(body))
    assert "\n" not in str(error.value)


def test_forgotten_data_and_times_that_float32_loses_are_errors():
    with pytest.raises(ValueError, match="observes nothing"):
        fit(hierarchy)

    def trend(times):
        sample("y", dist.Normal(sample("slope", dist.Normal()) * times, 1), obs=Y)

    with jax.enable_x64(False), pytest.raises(ValueError, match="an argument, which the model reads, holds values"):
        fit(trend, 1.7e9 + np.arange(8.0))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", numpyro_models.NAMES)
def test_public_models_are_verified_with_no_other_argument(name, shared_data):
    case = numpyro_models.read(shared_data, name)
    with jax.enable_x64(False):
        post = fit(case.model, case.data)
        assert post.converged and np.all(case.errors(post) <= 0.15)


# Our priors in a model.


def test_a_normal_or_log_normal_prior_shares_the_program_of_our_own(compilations):
    def of(mean, sd):
        return svl.fit(lambda p: dist.Normal(p["mean"], p["sd"]), Y, {"mean": mean, "sd": sd})

    ours = of(svl.GaussianPrior(mean=1.0, scale=2.0), svl.PositivePrior(median=np.exp(0.5), log_scale=0.3))
    compilations.clear()
    theirs = of(dist.Normal(1, 2), dist.LogNormal(0.5, 0.3))
    assert not compilations and theirs.summary().equals(ours.summary())
