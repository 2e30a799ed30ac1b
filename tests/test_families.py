"""Each of NumPyro's distributions, plain, expanded and masked, gives the right answer or a clear refusal.

NumPyro's own sampler is the independent witness: it knows nothing of a support, a mean or our densities.
"""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import QUICKLY, on_a_grid
from numpy.testing import assert_allclose
from numpyro_families import CENSORED, CONTINUOUS, HALVES, JOINT, OTHERS, WITH_ATOMS
from scipy import special, stats

import sparsevl_jax as svl
from sparsevl_jax.likelihoods import distributions
from sparsevl_jax.likelihoods.families.densities import log_density
from sparsevl_jax.likelihoods.families.draws import draw
from sparsevl_jax.priors.space import Space, prepared

KEY, MASK, DRAWS = jax.random.key(0), np.array([True, False, True]), 6000
OF_DATA = CONTINUOUS | JOINT | WITH_ATOMS


def each_of(table):
    return pytest.mark.parametrize("name", [name for name in sorted(table) if hasattr(dist, name.split(",")[0])])


def quickly(function, *arguments):
    return jax.device_get(jax.jit(function, compiler_options=QUICKLY)(*arguments))


def forms(one):
    return one, one.expand([3]), one.expand([3]).mask(MASK), one.expand([3]).to_event(1)


def test_every_distribution_has_an_example():
    classes = {name for name, one in vars(dist).items() if inspect.isclass(one) and issubclass(one, dist.Distribution)}
    assert classes <= {*OF_DATA, *CENSORED, *OTHERS}


@pytest.mark.slow
@each_of(OF_DATA.keys() - {"GaussianCopulaBeta"})  # which NumPyro cannot draw from without TensorFlow Probability
def test_as_a_likelihood(name):
    def theirs_and_ours(a):
        plain = OF_DATA[name](a)
        sample = plain.sample(KEY, (DRAWS,)) * 1.0
        y, moments = sample[:3], {}
        for moment in ("mean", "variance"):
            try:
                moments[moment] = [distributions.moment(one, moment) for one in forms(plain)]
            except ValueError as error:
                assert "does not know its" in str(error)
        terms = []
        for one in forms(plain):
            eta, likelihood = distributions.read(one, y)
            terms.append(likelihood.bound(y, eta.shape, False).log_density(eta.ravel(), jnp.zeros(0)))
        expected = plain.log_prob(y.astype(int) if plain.support.is_discrete else y)
        if name == "MixtureGeneral, of counts":  # NumPyro gives it the support of its first component
            expected = jax.nn.logsumexp(plain.component_log_probs(y.astype(int)), axis=-1)
        return sample, draw(plain.expand([DRAWS]).mask(np.arange(DRAWS) > 0), KEY, float), moments, terms, expected

    sample, ours, moments, terms, expected = quickly(theirs_and_ours, 1.1)
    if name.startswith("MixtureGeneral") and name in CONTINUOUS:
        expected = np.log(mixture_of_uniforms(CONTINUOUS[name](1.1), sample[:3]))
    if name.startswith("Hurdle"):  # and a continuous hurdle no mass at 0
        expected = np.where(sample[:3] == 0, np.log(OF_DATA[name](1.1).gate), expected)
    assert_allclose(terms, [expected.sum(), expected.sum(), expected @ MASK, expected.sum()], rtol=1e-6, atol=1e-6)
    assert ours.shape == sample.shape
    for theirs, own in zip(sample.reshape(DRAWS, -1).T, ours.reshape(DRAWS, -1).T, strict=True):
        assert stats.ks_2samp(theirs.round(9), own.round(9)).pvalue > 1e-4

    if "mean" in moments and moments["mean"][0].shape != sample.shape[1:]:
        sample = sample[:, None] == np.arange(moments["mean"][0].shape[-1])
    for moment, (plain, *wrapped) in moments.items():
        assert all(one.shape == (3, *plain.shape) and np.all(one == plain) for one in wrapped)
        values = sample if moment == "mean" else (sample - sample.mean(axis=0)) ** 2
        assert np.all(abs(plain - values.mean(axis=0)) <= 5 * values.std(axis=0) / DRAWS**0.5 + 1e-9), moment


def mixture_of_uniforms(mixture, y):
    low, high = np.transpose([(part.low, part.high) for part in mixture.component_distributions])
    return stats.uniform.pdf(y[:, None], low, high - low) @ HALVES.probs


@pytest.mark.slow
@each_of(CONTINUOUS)
def test_as_a_prior_of_one_value(name):
    """Its density on the fit's own coordinate integrates to 1, with the sampler's quantiles."""
    plain, u = CONTINUOUS[name](1.1), np.linspace(-14, 14, 40_001)
    priors = [prepared(one, np.float64) for one in forms(plain)]

    def densities(z):
        flat = [Space.of(prior, z.dtype).priors[0] for prior in priors]
        logs = [-(z**2) / 2 if one.is_standard else one.log_densities(z[:, None])[:, 0] for one in flat]
        return [(one.params(z[:, None])[:, 0], own) for one, own in zip(flat, logs, strict=True)], plain.sample(
            KEY, (DRAWS,)
        )

    found, sample = quickly(densities, np.sinh(u))
    assert [prior.is_proper for prior in priors] == [True, True, False, True]
    for w, log_densities in found:
        below = np.cumsum(np.exp(log_densities) * np.cosh(u)) * (u[1] - u[0]) / (2 * np.pi) ** 0.5
        assert_allclose(below[-1], 1, atol=0.003)
        if name != "TruncatedPolyaGamma":  # NumPyro's draws of it are a short sum, and only approximate
            assert stats.kstest(np.interp(sample, w, below), "uniform").pvalue > 1e-4


@pytest.mark.slow
@each_of(JOINT.keys() - {"ProjectedNormal"})
def test_as_a_joint_prior(name):
    """Without data that tell anything, the fit's own density integrates to 1, and has the prior's mean."""
    plain = JOINT[name](1.1)
    density, start, to_params = svl.log_density(lambda w: 0 * w.sum(), 0.0, plain, likelihood=svl.GaussianNoise(1.0))
    rng = np.random.default_rng(0)
    if name == "GaussianCopulaBeta":
        sample = rng.beta(plain.concentration1, plain.concentration0, (DRAWS, 2))
    else:
        sample = np.asarray(plain.sample(KEY, (DRAWS,)))
    proposal = stats.multivariate_t(start, 0.5 * np.eye(len(start)), df=3)
    weigh = jax.jit(lambda x: (jax.vmap(density)(x), to_params(x)), compiler_options=QUICKLY)
    for _ in range(4):
        x = proposal.rvs(30_000, rng)
        logs, w = jax.device_get(weigh(x))
        weights = special.softmax(logs := logs - proposal.logpdf(x))
        proposal = stats.multivariate_t(weights @ x, np.cov(x.T, aweights=weights), df=4)
    assert_allclose(special.logsumexp(logs) - np.log(len(x)), stats.norm.logpdf(0), atol=0.03)
    w, sd = np.nan_to_num(w) * (weights > 0).reshape(-1, *[1] * (w.ndim - 1)), sample.std(axis=0) + 1e-6
    assert_allclose((np.tensordot(weights, w, 1) - sample.mean(axis=0)) / sd, 0, atol=0.08)


@each_of(WITH_ATOMS | CENSORED | {"Unit": None, "ProjectedNormal": None})
def test_what_is_no_density_of_a_parameter_is_refused_as_a_prior(name):
    for prior in forms((OF_DATA | CENSORED | OTHERS)[name](1.1)):
        with pytest.raises(ValueError, match=r"prior (has the discrete prior|is a |has the support)"):
            svl.fit(jnp.sum, 0.0, prior)


@pytest.mark.parametrize(
    ("one", "law", "y"),
    [
        (lambda: dist.Binomial(10**7, 0.3), stats.binom(10**7, np.float32(0.3)), 3_001_000),
        (lambda: dist.Binomial(10**7, logits=-12.0), stats.binom(10**7, special.expit(-12)), 70),
        (lambda: dist.Poisson(1e6).mask(np.array(True)), stats.poisson(1e6), 1_001_000),
        (lambda: dist.NegativeBinomial2(1e6, 1e5), stats.nbinom(1e5, 1 / 11), 1_003_000),
        (lambda: dist.NegativeBinomial2(5.0, 1e7), stats.poisson(5), 3),
        (lambda: dist.BetaBinomial(3e3, 7e3, 10**6), stats.betabinom(10**6, 3e3, 7e3), 305_000),
        (lambda: dist.Gamma(1e6, 1e3), stats.gamma(1e6, scale=1e-3), 1001),
        (lambda: dist.InverseGamma(1e6, 1e9), stats.invgamma(1e6, scale=1e9), 1001),
        (lambda: dist.Beta(3e5, 9e5), stats.beta(3e5, 9e5), 0.25),
        (lambda: dist.StudentT(1e6, 0, 1), stats.t(1e6), 1),
        (
            lambda: dist.Multinomial(10**6, np.array([0.25, 0.75])),
            stats.multinomial(10**6, [0.25, 0.75]),
            [250_400, 749_600],
        ),
    ],
)
def test_large_counts_and_shapes_keep_their_digits_in_float32(one, law, y):
    with jax.enable_x64(False):
        found = quickly(lambda y: log_density(one(), y), np.float32(y))
    assert_allclose(found, (law.logpmf if hasattr(law, "logpmf") else law.logpdf)(y), atol=0.003)


X = np.linspace(-2, 2, 40)


@pytest.mark.parametrize(
    "g",
    [
        lambda w, x: dist.OrderedLogistic(w * x, np.array([-0.5, 0.5])),
        lambda w, x: dist.Categorical(logits=w * x[:, None] * np.arange(3)).mask(x < 1.5),
        lambda w, x: dist.Categorical(logits=w * np.arange(3)).expand(x.shape),
    ],
    ids=["ordered", "masked", "expanded"],
)
def test_predictions_of_classes_are_each_rows_probabilities(g):
    post = svl.fit(g, g(1.0, X).sample(KEY), svl.GaussianPrior(), args=(X,))
    expected = np.exp(g(post.estimate, X[:30]).log_prob(np.arange(3)[:, None])).T
    mean, sd = post.predict(g, X[:30])
    assert_allclose(mean, expected, rtol=1e-6)
    assert (sd > 0).all()
    assert_allclose(post.predict_response(g, X[:30]).mean, expected, atol=0.02)


def mean_of(y, sd, prior, method):
    return svl.fit(lambda m: m + jnp.zeros(len(y)), y, prior, likelihood=svl.GaussianNoise(sd), method=method)


@pytest.mark.slow
@pytest.mark.parametrize("method", [svl.EP(), svl.Auto()], ids=["EP", "Auto"])
def test_a_mixture_prior_has_the_support_of_all_its_components(method):
    y = np.array([3.2, 2.5, 3.4, 2.9, 3.3])
    post = mean_of(y, 0.5, CONTINUOUS["MixtureGeneral"](1.0), method)
    assert_allclose([post.estimate, post.sd], [y.mean(), 0.5 / 5**0.5], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP(), svl.Auto()], ids=["Laplace", "EP", "Auto"])
def test_an_angle_may_lie_where_its_range_is_cut(method):
    t = np.linspace(0, 12, 40)
    y = np.cos(t + 3.13) + 0.3 * np.random.default_rng(0).standard_normal(40)

    def log_joint(phase):
        return stats.norm.logpdf(y, np.cos(t + phase), 0.3).sum(axis=1) + stats.vonmises.logpdf(phase[:, 0], 0.5)

    evidence, mean, sd = on_a_grid(log_joint, np.linspace(2, 4.3, 500))
    options = {"likelihood": svl.GaussianNoise(0.3), "method": method}
    post = svl.fit(lambda phase: jnp.cos(t + phase), y, dist.VonMises(0, 0.5), **options)
    assert abs(np.angle(np.exp(1j * (post.estimate - mean)))) < 0.1 * sd
    assert_allclose(post.sd, sd, rtol=0.1 if isinstance(method, svl.EP) else 0.04)  # EP linearises the cosine
    assert_allclose(post.free_energy, evidence, atol=0.15 if isinstance(method, svl.EP) else 0.03)


@pytest.mark.slow
def test_an_angle_in_which_g_is_not_periodic_keeps_its_range():
    post = mean_of(np.full(4, 3.1), 0.5, dist.VonMises(0, 0.5), svl.EP())
    _, mean, _ = on_a_grid(lambda m: -8 * (m[:, 0] - 3.1) ** 2 + 0.5 * np.cos(m[:, 0]), np.linspace(1, np.pi, 2000))
    assert_allclose(post.estimate, mean, atol=0.005)


@pytest.mark.slow
def test_parameters_that_are_not_valid_have_no_density():
    post = svl.fit(lambda m: dist.Binomial(1, probs=m), np.ones(20), svl.PositivePrior(), method=svl.Auto())
    _, mean, sd = on_a_grid(
        lambda m: 20 * np.log(m[:, 0]) + stats.lognorm.logpdf(m[:, 0], 1), np.linspace(0.3, 1, 5000)
    )
    assert_allclose([post.estimate, post.sd], [mean[0], sd[0]], atol=0.004)


@pytest.mark.parametrize("g", [dist.Poisson, lambda rate: dist.Poisson(rate).mask(np.array([True, True, False]))])
def test_a_fraction_is_no_count(g):
    with pytest.raises(ValueError, match="y must be whole numbers"):
        svl.fit(g, np.array([1.5, 2, 3]), svl.PositivePrior())


def test_censored_data_are_fitted_and_cannot_be_drawn():
    low = np.floor(np.random.default_rng(0).normal(1, 1, 40))
    y, is_open = np.column_stack([low, np.where(low >= 2, np.inf, low + 1)]), low >= 2

    def g(m):
        return dist.IntervalCensoredDistribution(dist.Normal(m, 1.0), np.zeros(40, bool), is_open)

    def log_joint(m):
        return np.log(stats.norm.cdf(y[:, 1] - m) - stats.norm.cdf(low - m)).sum(axis=1) + stats.norm.logpdf(m[:, 0])

    evidence, mean, sd = on_a_grid(log_joint, np.linspace(0, 2, 300))
    post = svl.fit(g, y, svl.GaussianPrior())
    assert_allclose([post.free_energy, post.estimate, post.sd], [evidence, mean[0], sd[0]], atol=0.003)
    for one in CENSORED.values():
        with pytest.raises(ValueError, match="simulate its base distribution"):
            svl.simulate(one, 1.0, KEY)


def test_a_column_of_y_is_not_crossed_with_a_vector_of_predictions():
    rng = np.random.default_rng(0)
    model, y, prior = svl.Linear(rng.standard_normal((25, 2))), rng.standard_normal((25, 1)), svl.GaussianPrior(2)
    for f in (lambda eta, y: -((y - eta) ** 2) / 2, lambda eta, y: -jnp.sum((y - eta) ** 2) / 2):
        with pytest.raises(ValueError, match=r"y has shape \(25, 1\) and g returns shape \(25,\)"):
            svl.fit(model, y, prior, likelihood=svl.LogLikelihood(f))
    post = svl.fit(model, y, prior, likelihood=svl.LogLikelihood(lambda eta, y: -((y[:, 0] - eta) ** 2) / 2))
    assert_allclose(post.estimate, svl.fit(model, y[:, 0], prior, likelihood=svl.GaussianNoise(1.0)).estimate)
