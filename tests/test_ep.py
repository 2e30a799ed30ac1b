"""EP against quadrature, exact posteriors and NUTS, and its calibration."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import QUICKLY, linear_gaussian, reference, regression, seeded_dataset
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import sparsevl_jax as svl
from sparsevl_jax.priors.tilted import Cavity

EP = svl.EP()


def learned(p):
    return svl.SparsePrior(p, scale="learn", omega="learn")


@pytest.mark.parametrize(("rho", "omega"), [(1.0, 2.0), (0.0, 2.0), (0.0, 1.0), (0.1, 1.5), (3.0, 1.0), (1.0, 4.0)])
@pytest.mark.parametrize("sd", [0.05, 1.0])
@pytest.mark.slow
def test_orthogonal_design_equals_quadrature(rho, omega, sd):
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    projections, scale = np.array([0.0, 0.1, -1.0, 2.5, 6.0, -12.0]), 0.7
    prior = svl.SparsePrior(6, scale=scale, rho=rho, omega=omega)
    post = svl.fit(svl.Linear(Q), Q @ projections, prior, likelihood=svl.GaussianNoise(sd), method=EP)

    theta = np.linspace(-21, 21, 1_500_001)[:, None]
    w = scale * (np.tanh(theta / (2 * rho)) if rho else np.sign(theta)) * np.abs(theta) ** omega
    joint = stats.norm.logpdf(theta) + stats.norm.logpdf(projections, w, sd) + np.log(theta[1] - theta[0])
    evidence, weights = special.logsumexp(joint, axis=0), special.softmax(joint, axis=0)
    mean = np.sum(weights * w, axis=0)
    spread = np.sum(weights * (w - mean) ** 2, axis=0) ** 0.5
    assert_allclose(post.free_energy, evidence.sum(), atol=2e-3)
    assert_allclose((post.estimate - mean) / spread, 0, atol=2e-3)
    assert_allclose(post.sd, spread, rtol=2e-3)
    assert_allclose(post.prob_zero, special.expit(stats.norm.logpdf(projections, 0, sd) - evidence), atol=1e-3)
    for level, bound in zip((0.05, 0.95), post.interval(0.9), strict=True):
        assert_allclose(np.sum(weights * (w < np.asarray(bound)), axis=0), level, atol=2e-3)
    assert post.support(0.05).tolist() == (np.abs(projections) / sd > 1.96).tolist()


@pytest.mark.slow
def test_spike_and_slab_marginal_equals_its_closed_form():
    score, one = np.array([0.0, 1.5, -3.0, 8.0]), np.ones(4)
    prior = svl.SparsePrior(4, rho=0, omega=1).flat(float)._replace(gain=1.5 * one, slab=0.2 * one)
    cavity = Cavity(2 * one, score)
    variance = 1 / (4 + 1 / 1.5**2)
    slab, spike = 0.2 * stats.norm.pdf(score, 0, 10**0.5), 0.8 * stats.norm.pdf(score)
    nonzero, mean = slab / (slab + spike), variance * 2 * score
    moments = jax.jit(prior.tilted_moments)(cavity)
    assert_allclose(moments.mean, nonzero * mean, atol=1e-9)
    assert_allclose(moments.variance, nonzero * (variance + mean**2) - (nonzero * mean) ** 2, rtol=1e-8)
    low = jax.jit(lambda: prior.tilted_table(cavity).quantile(jnp.array(0.1)))()
    assert low[:2].tolist() == [0, 0]
    assert_allclose(low[2], stats.norm.ppf(0.1 / nonzero[2], mean[2], variance**0.5), atol=1e-3)


def test_gaussian_prior_is_exact():
    X, y, _ = regression(6, 15)
    post = svl.fit(svl.Linear(X), y, svl.GaussianPrior(15, mean=0.3), likelihood=svl.GaussianNoise(0.5), method=EP)
    mean, cov, evidence = linear_gaussian(X, y, 0.5, np.full(15, 0.3), np.eye(15))
    assert_allclose(post.estimate, mean, atol=1e-9)
    assert_allclose(post.native_cov(), cov, atol=1e-9)
    assert_allclose(post.free_energy, evidence)


@pytest.mark.parametrize("case", reference("exact_posteriors.json"), ids=lambda case: str(case["seed"]))
def test_matches_exact_posteriors(case):
    X, y, _ = seeded_dataset(case["seed"], case["precision"], case["sparsity"])
    post = svl.fit(
        svl.Linear(X),
        y,
        svl.SparsePrior(128),
        likelihood=svl.GaussianNoise(case["precision"] ** -0.5),
        method=EP,
    )
    assert abs(post.free_energy - case["log_evidence"]) < 0.5
    assert np.sqrt(np.mean(((post.estimate - np.array(case["mean"])) / np.array(case["sd"])) ** 2)) < 0.1


@pytest.mark.filterwarnings("ignore:.*carry no weight")
@pytest.mark.slow
def test_calibrated_with_everything_learned():
    grid, rows = reference("grid.csv"), []
    for row in grid.itertuples():
        X, y, w = seeded_dataset(row.seed, row.precision, row.sparsity)
        post = svl.fit(svl.Linear(X), y, learned(128), method=EP)
        (low, high), found = post.interval(), np.asarray(post.support(0.1, fdr=True))
        rows.append(
            {
                "r": np.corrcoef(post.estimate, w)[0, 1],
                "false": np.sum(post.support(0.05)[w == 0]).item(),
                "zeros": np.sum(w == 0),
                "covered": np.mean((low <= w) & (w <= high)).item(),
                "false_share": np.sum(found & (w == 0)) / max(found.sum(), 1),
                "found": found.sum(),
            }
        )
    mean = pd.DataFrame(rows).mean()
    assert mean.r > grid.r_oracle.mean() - 0.02
    assert 0.03 < mean.false / mean.zeros < 0.065
    assert 0.92 < mean.covered < 0.98
    assert mean.false_share < 0.1
    assert mean.found > 3


def test_evidence_picks_the_right_end():
    for sparsity, winner in ((0.95, "spike-and-slab"), (0.0, "gaussian")):
        X, y, _ = seeded_dataset(0, 100.0, sparsity, 150, 128)
        report = svl.fit(svl.Linear(X), y, learned(128), method=EP).hyperparameters
        assert max(report["weights"], key=report["weights"].get) == winner
        assert_allclose(sum(report["weights"].values()), 1)


def test_priors_of_little_weight_are_fitted_as_closely_as_the_average_needs():
    X, y, _ = seeded_dataset(1, 10.0, 0.9, 20, 30)
    usual, exact = (svl.fit(svl.Linear(X), y, learned(30), method=m) for m in (svl.EP(), svl.EP(tolerance=0.0)))
    weights, energies = (list(usual.hyperparameters[name].values()) for name in ("weights", "free_energies"))
    assert min(weights) < 1e-3
    assert_allclose((usual.estimate - exact.estimate) / exact.sd, 0, atol=2e-3)
    assert_allclose(usual.free_energy, exact.free_energy, atol=2e-3)
    assert_allclose(energies, list(exact.hyperparameters["free_energies"].values()), atol=0.1)


def test_a_dense_prior_is_printed_by_its_tests_and_not_by_its_inclusions():
    X, y, _ = seeded_dataset(1, 1.0, 0.0, 20, 60)
    dense, sparse = (svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(60, share=s), method=EP) for s in (0.6, 0.1))
    assert "p_value" in str(dense)
    assert "inclusion" in str(sparse)


def test_failed_runs_are_reported_and_carry_no_weight():
    X, y, _ = seeded_dataset(1, 1.0, 0.5, 20, 30)
    with pytest.warns(svl.ConvergenceWarning, match="carry no weight"):
        post = svl.fit(
            svl.Linear(X), y, learned(30), likelihood=svl.GaussianNoise(1.0), method=svl.EP(max_iterations=12)
        )
    report = post.hyperparameters
    kept = [name for name, converged in report["converged"].items() if converged]
    assert 0 < len(kept) < 5
    assert all(weight == 0 for name, weight in report["weights"].items() if name not in kept)
    assert_allclose(post.free_energy, special.logsumexp([report["free_energies"][k] for k in kept], b=1 / len(kept)))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "responses"), [("gasoline", 1), ("cookie", 4)])
def test_collinear_spectra_do_not_diverge(shared_data, name, responses):
    table = pd.read_csv(shared_data / "regression" / f"{name}.csv").to_numpy()
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    X, y = table[:, responses:], table[:, 0]
    post = svl.fit(svl.Linear(X), y, (svl.GaussianPrior(1), learned(X.shape[1] - 1)), method=EP)
    assert np.std(y - X @ np.concatenate(post.estimate)) < 0.3
    assert np.ptp(list(post.hyperparameters["free_energies"].values())) < 15


def leukemia(shared_data):
    table = pd.read_csv(shared_data / "regression" / "leukemia.csv").to_numpy()[1:]
    return (table[:, 1:] - table[:, 1:].mean(axis=0)) / table[:, 1:].std(axis=0), table[:, 0] - 1


def classify(X, y, **settings):
    prior = svl.SpikeSlabPrior(X.shape[1], **settings)
    return svl.fit(svl.Linear(X), y, prior, likelihood=svl.Bernoulli(), method=EP)


def test_a_prior_that_learns_from_look_alike_genes_does_not_diverge(shared_data):
    X, y = leukemia(shared_data)
    post = classify(X, y)
    assert post.converged
    assert_allclose(post.inclusion, classify(X, y, **post.hyperparameters).inclusion, atol=2e-3)


@pytest.mark.slow
def test_one_lane_of_a_batch_starts_again_alone(shared_data):
    genes, y = leukemia(shared_data)
    designs = np.stack([genes, np.random.default_rng(0).standard_normal(genes.shape)])
    batch = jax.jit(jax.vmap(classify, (0, None)), compiler_options=QUICKLY)(designs, y)
    assert batch.converged.all()
    assert_allclose(batch.inclusion, [classify(X, y).inclusion for X in designs], atol=2e-3)


def assert_close_to_nuts(post, model, names):
    sampler = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=500, num_samples=3000, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = np.column_stack([sampler.get_samples()[name] for name in names])
    ours, sd = (np.hstack(jax.tree.leaves(member)) for member in (post.estimate, post.sd))
    assert np.sqrt(np.mean(((ours - draws.mean(axis=0)) / draws.std(axis=0)) ** 2)) < 0.15
    assert 0.8 < np.median(sd / draws.std(axis=0)) < 1.2


def sparse_weights(p):
    return numpyro.deterministic("w", svl.sparsify(numpyro.sample("theta", dist.Normal().expand([p]))))


@pytest.mark.slow
def test_logistic_model_matches_nuts():
    X, _, w = regression(80, 30)
    y = np.random.default_rng(1).binomial(1, special.expit(X @ w))
    post = svl.fit(svl.Linear(X), y, svl.SparsePrior(30), likelihood=svl.Bernoulli(), method=EP)
    assert_close_to_nuts(post, lambda: numpyro.sample("y", dist.Bernoulli(logits=X @ sparse_weights(30)), obs=y), ["w"])


@pytest.mark.slow
def test_nonlinear_model_matches_nuts():
    (X, _, w), t = regression(60, 20), np.linspace(0, 2, 60)

    def g(params):
        return X @ params["w"] * jnp.exp(-params["rate"] * t)

    def model():
        params = {"rate": numpyro.sample("rate", dist.LogNormal()), "w": sparse_weights(20)}
        numpyro.sample("y", dist.Normal(g(params), 0.3), obs=y)

    y = g({"w": w, "rate": 0.6}) + 0.3 * np.random.default_rng(1).standard_normal(60)
    prior = {"rate": svl.PositivePrior(), "w": svl.SparsePrior(20)}
    assert_close_to_nuts(svl.fit(g, y, prior, likelihood=svl.GaussianNoise(0.3), method=EP), model, ["rate", "w"])


@pytest.mark.parametrize("likelihood", [svl.Binomial(4), svl.Poisson()], ids=["binomial", "poisson"])
def test_count_evidence_equals_quadrature(likelihood):
    x, y, w = np.array([0.5, -1.0, 2.0]), np.array([3, 0, 4]), np.linspace(-12, 12, 4001)[:, None]
    law = stats.poisson(np.exp(w * x)) if isinstance(likelihood, svl.Poisson) else stats.binom(4, special.expit(w * x))
    joint = law.pmf(y).prod(axis=1) * stats.norm.pdf(w[:, 0], scale=2) * (w[1] - w[0])
    post = svl.fit(svl.Linear(x[:, None]), y, svl.GaussianPrior(1, scale=2.0), likelihood=likelihood, method=EP)
    assert_allclose(post.free_energy, np.log(joint.sum()), atol=0.03)
    assert_allclose(post.estimate, joint @ w / joint.sum(), atol=0.02)
