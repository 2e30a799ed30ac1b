"""Our priors as sites of a NumPyro model, under our `fit` and under NumPyro's own inference."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import plate, sample
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro_cases import KEY, LAPLACE, SPARSE, X, Y, grid
from scipy import stats
from scipy.special import softmax

import sparsevl_jax as svl
from sparsevl_jax.numpyro import fit
from sparsevl_jax.numpyro import sample as sample_ours


def sparse_regression(prior, y=None):
    weights = sample_ours("w", prior() if callable(prior) else prior)
    sample("y", dist.Normal(X @ weights, 0.5), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "method"), [(svl.SpikeSlabPrior(6, scale=2.0), svl.EP()), (svl.SparsePrior(6, scale="learn"), LAPLACE)]
)
def test_under_our_fit_a_site_is_that_prior_and_its_draws_go_into_predictive(prior, method):
    post = fit(sparse_regression, prior, y=SPARSE, method=method)
    by_hand = svl.fit(lambda p: dist.Normal(X @ p["w"], 0.5), SPARSE, {"w": prior}, method=method)
    assert post.summary().equals(by_hand.summary()) and post.free_energy == by_hand.free_energy
    draws = post.sample(KEY, 500)
    replicates = Predictive(sparse_regression, draws)(KEY, prior)
    assert_allclose(np.std(replicates["y"] - draws["w"] @ X.T), 0.5, rtol=0.02)


@pytest.mark.slow
def test_a_scale_that_is_another_site_keeps_the_inclusions():
    def prior():
        scale = sample("scale", dist.LogNormal(np.log(2), 1e-3))
        return svl.SpikeSlabPrior(6, scale=scale, share=0.3)

    post = fit(sparse_regression, prior, y=SPARSE, method=svl.EP())
    fixed = fit(sparse_regression, svl.SpikeSlabPrior(6, scale=2.0, share=0.3), y=SPARSE, method=svl.EP())
    assert_allclose(post.inclusion["w"], fixed.inclusion["w"], atol=0.01)
    assert_allclose(post.estimate["w"], fixed.estimate["w"], atol=0.01)
    assert post.credible_sets() == [[1], [2]] and "w[0]" in str(post)


@pytest.mark.slow
def test_any_other_setting_may_be_another_site():
    def ours():
        a = sample("a", dist.Normal(0, 1))
        sample("y", dist.Normal(sample_ours("b", svl.PositivePrior(median=jnp.exp(a), log_scale=0.5)), 1), obs=Y)

    def theirs():
        sample("y", dist.Normal(sample("b", dist.LogNormal(sample("a", dist.Normal(0, 1)), 0.5)), 1), obs=Y)

    found, wanted = (fit(model, method=LAPLACE, init={"b": 2.0}) for model in (ours, theirs))
    assert_allclose(found.summary().to_numpy(float), wanted.summary().to_numpy(float), atol=1e-6)


@pytest.mark.parametrize(
    "prior",
    [
        svl.SparsePrior(3, scale=2.0),
        svl.SparsePrior(3, nonnegative=True),
        svl.SparsePrior(3, groups=[0, 0, 1]),
        svl.HorseshoePrior(3, scale=0.5),
        svl.ElasticNetPrior(3),
        svl.GaussianPrior(3, cov=1 + np.eye(3)),
        svl.BoundedPrior(3),
        svl.MappedPrior(3, jnp.sinh),
        svl.RandomEffects(3, mean=1.0, sd=2.0),
        svl.SpikeSlabPrior(3, scale=1.0, share=0.3),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_numpyro_draws_a_site_as_sample_prior_does(prior):
    drawn = Predictive(lambda: sample_ours("w", prior), num_samples=4000, parallel=True)
    theirs, ours = jax.jit(drawn)(KEY)["w"], svl.sample_prior(prior, jax.random.key(1), 4000)
    assert stats.ks_2samp(theirs.sum(axis=1), ours.sum(axis=1)).pvalue > 0.001


@pytest.mark.slow
def test_under_nuts_and_svi_a_site_is_a_standard_normal_one_and_the_map():
    def model():
        with plate("weights", 2):
            weights = sample_ours("w", svl.SparsePrior(scale=0.5))
        sample("y", dist.Normal(weights, 0.5), obs=np.array([3.0, 0.2]))

    theta = grid(-6, 6, 4000)
    w = 0.5 * np.asarray(svl.sparsify(theta))
    means = [softmax(-(theta**2) / 2 - 2 * (y - w) ** 2) @ w for y in (3.0, 0.2)]
    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False)
    sampler.run(KEY)
    draws = sampler.get_samples()
    assert_allclose(draws["w"], 0.5 * svl.sparsify(draws["w_base"]))
    assert_allclose(draws["w"].mean(axis=0), means, atol=0.04)
    assert_allclose(fit(model).estimate["w"], means, atol=0.03)

    guide = autoguide.AutoNormal(model, init_loc_fn=numpyro.infer.init_to_value(values={"w_base": np.ones(2)}))
    learned = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO(16)).run(KEY, 1000, progress_bar=False).params
    assert_allclose(guide.sample_posterior(KEY, learned, sample_shape=(2000,))["w"].mean(axis=0), means, atol=0.1)


@pytest.mark.parametrize(
    ("prior", "message"),
    [(svl.SpikeSlabPrior(6, scale=1.0), "no density for NumPyro"), (svl.HorseshoePrior(6), 'has scale="learn"')],
)
def test_a_prior_that_numpyro_cannot_take_says_so(prior, message):
    with pytest.raises(ValueError, match=f"site 'w'.*{message}"):
        MCMC(NUTS(sparse_regression), num_warmup=1, num_samples=1).run(KEY, prior, SPARSE)
