"""`Dynamic` models with noise in their state, against statsmodels, closed forms, quadrature and a particle filter."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from dynamic_models import activity, by_particles, edges_of, fixed, network, noisy_pendulum, stable_network
from helpers import assert_same_fit, on_a_grid
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sklearn.linear_model import LassoCV
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import sparsevl_jax as svl
from sparsevl_jax.likelihoods.filtering.information import gradient_and_information
from sparsevl_jax.likelihoods.filtering.kalman import log_densities
from sparsevl_jax.methods.inputs import Inputs

NILE = nile.load_pandas().data["volume"].to_numpy()
GAPPED = np.where(np.isin(np.arange(100) // 20, [1, 3]), np.nan, NILE)
LEVEL = svl.Dynamic(lambda p, x, u: x, lambda p: 1000.0, state_sd=lambda p: p, initial_sd=lambda p: 1000.0)
SPREAD = svl.PositivePrior((), median=50.0)


def local_level(y):
    peer = UnobservedComponents(y, "llevel", loglikelihood_burn=0)
    peer.ssm.initialize_known([1000.0], [[1e6]])
    peer.ssm.tolerance = 0
    return peer


@pytest.mark.parametrize("y", [NILE, GAPPED], ids=["whole", "gaps"])
@pytest.mark.slow
def test_the_nile_equals_statsmodels(y):
    post, peer = (
        svl.fit(LEVEL, y, fixed(38.0), likelihood=svl.GaussianNoise(123.0)),
        local_level(y).smooth([123**2, 38**2]),
    )
    assert_allclose(post.free_energy, peer.llf, atol=1e-8, rtol=0)
    mean, sd = LEVEL.states(post, y)
    assert_allclose([mean, sd**2], [peer.smoothed_state[0], peer.smoothed_state_cov[0, 0]], rtol=1e-9)
    ahead, expected = post.predict(LEVEL, np.zeros(110), noise=True), peer.get_prediction(0, 109)
    assert_allclose(ahead, [expected.predicted_mean, expected.se_mean], rtol=1e-9)
    assert np.all(np.diff(ahead.sd[100:]) > 0)
    assert_allclose(post.to_arviz(jax.random.key(0), 2).log_likelihood["y"][0, 0], peer.llf_obs[~np.isnan(y)])


@pytest.mark.parametrize(
    ("method", "allowed"), [(svl.Laplace(), 0.25), (svl.EP(), 0.25), (svl.Auto(), 0.04)], ids=["laplace", "ep", "auto"]
)
@pytest.mark.slow
def test_both_noise_levels_are_learned_with_their_joint_uncertainty(method, allowed):
    peer, prior = local_level(NILE), stats.gamma(2, scale=1 / 3e4)

    def log_joint(logs):
        of_data = [peer.loglike([np.exp(-h), np.exp(2 * theta)]) for theta, h in logs]
        return of_data + stats.norm(np.log(50)).logpdf(logs[:, 0]) + prior.logpdf(np.exp(logs[:, 1])) + logs[:, 1]

    evidence, mean, sd = on_a_grid(log_joint, np.linspace(1.5, 5, 24), np.linspace(-10.6, -8.2, 20))
    post = svl.fit(LEVEL, NILE, SPREAD, likelihood=svl.GaussianNoise(precision_prior=(2, 3e4)), method=method)
    logs = np.log(post.sample(jax.random.key(0), 20_000))
    assert_allclose(post.free_energy, evidence, atol=allowed)
    assert_allclose([logs.mean() - mean[0], logs.std() - sd[0]], 0, atol=allowed * sd[0])
    assert_allclose(np.log(post.noise_precision), mean[1], atol=(allowed + 0.1) * sd[1])


def as_one_gaussian(A, C, state_sd, initial_sd, noise_sd, drive, starts):
    """The mean and covariance of all states, and the matrix and noise through which they are seen."""
    steps, n = drive.shape
    spread = [np.diag(initial_sd if start else state_sd) for start in starts]
    shifts = np.where(starts[:, None], 0.5, np.roll(drive, 1, axis=0)).ravel()
    solve = np.linalg.inv(np.eye(steps * n) - np.kron(np.eye(steps, k=-1) * ~starts[:, None], A))
    root = solve @ linalg.block_diag(*spread)
    return solve @ shifts, root @ root.T, np.kron(np.eye(steps), C), np.diag(np.tile(noise_sd, steps) ** 2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_linear_model_with_blocks_gaps_and_zero_sds_equals_one_large_gaussian(seed):
    rng, steps = np.random.default_rng(seed), 14
    A, C, drive = 0.5 * rng.standard_normal((3, 3)), rng.standard_normal((2, 3)), rng.standard_normal((steps, 3))
    sds, starts = (np.array([0.7, 0, 0.2]), np.array([0, 2.0, 0]), np.array([0.5, 1.5])), np.arange(steps) % 9 == 0
    y = np.where(rng.random((steps, 2)) < 0.3, np.nan, rng.normal(0, 2, (steps, 2)))
    mean, cov, H, noise = as_one_gaussian(A, C, *sds, drive, starts)
    seen = ~np.isnan(y.ravel())
    H, total = H[seen], (H @ cov @ H.T + noise)[seen][:, seen]
    gain = cov @ H.T @ np.linalg.inv(total)

    model = svl.Dynamic(
        observe=lambda p, x, u: {"a": C[0] @ x, "b": dist.Normal(C[1] @ x, 1.5)},
        initial=lambda p: jnp.full(3, 0.5),
        evolve=lambda p, x, u: p @ x + u["drive"],
        reset=lambda u: u["start"],
        state_sd=lambda p: sds[0],
        initial_sd=lambda p: sds[1],
    )
    data, inputs = {"a": y[:, 0], "b": y[:, 1]}, {"drive": drive, "start": starts}
    likelihood = {"a": svl.GaussianNoise(0.5), "b": svl.GaussianNoise()}
    post = svl.fit(model, data, fixed(A), args=(inputs,), likelihood=likelihood, method=svl.Laplace("gauss-newton"))
    assert_allclose(post.free_energy, stats.multivariate_normal(H @ mean, total).logpdf(y.ravel()[seen]), rtol=1e-9)
    found = model.states(post, data, inputs)
    assert_allclose(found.mean.ravel(), mean + gain @ (y.ravel()[seen] - H @ mean), atol=1e-9)
    assert_allclose(found.sd.ravel() ** 2, np.diag(cov - gain @ H @ cov), atol=1e-9)


@pytest.mark.slow
def test_learning_from_y_beside_state_noise_equals_an_input_that_holds_y():
    learner = replace(LEVEL, learn=lambda p, x, u, y: x + 0.1 * (y - x))
    driven = replace(LEVEL, evolve=lambda p, x, u: x + 0.1 * u["seen"] * (u["y"] - x))
    inputs = {"seen": ~np.isnan(GAPPED), "y": np.nan_to_num(GAPPED)}
    post, expected = (svl.fit(g, GAPPED, SPREAD, args=(inputs,), method=svl.EP()) for g in (learner, driven))
    assert_same_fit(post, expected, 1e-6)
    reduced = svl.reduce(post, svl.PositivePrior((), median=50.0, log_scale=0.99))
    assert_allclose(reduced.predict(learner, inputs).mean, expected.predict(driven, inputs).mean, rtol=1e-3)


def filter_and_point(y, matrix):
    model, prior = network(len(matrix))
    filter = jax.jit(lambda inputs: inputs.problem()[0].data.integral.filter)(
        Inputs.of(model, y, prior, (), svl.GaussianNoise(), None, 1)
    )
    return filter, np.append(edges_of(matrix), [1.0, 0.7, -2 * np.log(1.5)])


@pytest.mark.slow
def test_a_settled_covariance_changes_neither_gradient_nor_information():
    rng = np.random.default_rng(0)
    y = activity(rng, matrix := stable_network(rng, 6), 257)
    y[100, 2] = y[180:184] = np.nan
    filter, x = filter_and_point(y, matrix)
    assert filter.settles
    quick, plain = (
        gradient_and_information(one, x, np.eye(len(x))) for one in (filter, replace(filter, settles=False))
    )
    assert_allclose(quick[1], plain[1], atol=1e-11 * plain[1].max())
    assert not np.array_equal(quick[1], plain[1])
    assert_allclose(quick[0], jax.grad(lambda x: log_densities(filter, x).sum())(x), atol=1e-9)


@pytest.mark.slow
def test_the_information_is_the_mean_square_of_the_score():
    rng = np.random.default_rng(1)
    filter, x = filter_and_point(activity(rng, matrix := stable_network(rng, 3), 30_000), matrix)
    scores = jax.jacfwd(lambda x: log_densities(filter, x))(x)
    whitener = np.linalg.inv(np.linalg.cholesky(gradient_and_information(filter, x, np.eye(len(x)))[1]))
    assert_allclose(whitener @ scores.T @ scores @ whitener.T, np.eye(len(x)), atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["Gaussian", "Bernoulli", "Poisson"])
def test_a_nonlinear_model_agrees_with_a_particle_filter(likelihood):
    model, stated, density, y = noisy_pendulum(likelihood)
    expected, mean, sd = by_particles(density, y, 0.4)
    post = svl.fit(model, y, fixed(0.4), likelihood=stated, method=svl.Laplace("gauss-newton"))
    found = post.predict(model)
    assert_allclose(post.free_energy, expected, atol=1.0)
    assert np.sqrt(np.mean(((found.mean[:, 0] - mean)[3:] / sd[3:]) ** 2)) < 0.15
    assert_allclose(np.median(found.sd[3:, 0] / sd[3:]), 1, atol=0.15)


@pytest.mark.slow
def test_counts_of_independent_steps_equal_quadrature():
    rng, nodes = np.random.default_rng(0), np.linspace(-8, 8, 2001)
    y = rng.poisson(np.exp(rng.normal(1, 1, (60, 1))) * np.ones(4))
    model = svl.Dynamic(
        lambda p, x, u: dist.Poisson(jnp.exp(p + x)).expand((4,)),
        lambda p: 0.0,
        evolve=lambda p, x, u: 0 * x,
        state_sd=lambda p: 1.0,
        initial_sd=lambda p: 1.0,
    )
    heights = stats.poisson.pmf(y[..., None], np.exp(1 + nodes)).prod(axis=1) * stats.norm.pdf(nodes)
    post = svl.fit(model, y, fixed(1.0), method=svl.Laplace("gauss-newton"))
    assert_allclose(post.free_energy, np.log(heights.sum(axis=1) * 0.008).sum(), atol=0.3)
    assert_allclose(model.states(post, y).mean, heights @ nodes / heights.sum(axis=1), atol=0.01)


@pytest.mark.slow
def test_float32_holds_through_a_diffuse_start_or_says_that_it_does_not():
    trend = svl.Dynamic(
        lambda p, x, u: x[0],
        lambda p: jnp.zeros(2),
        evolve=lambda p, x, u: jnp.array([x[0] + x[1], x[1]]),
        state_sd=lambda p: jnp.array([p, 1.0]),
        initial_sd=lambda p: 1e7,
    )
    diffuse = replace(LEVEL, initial_sd=lambda p: 1e7)
    expected = svl.fit(diffuse, NILE, SPREAD)
    with jax.enable_x64(False):
        assert_same_fit(svl.fit(diffuse, NILE, SPREAD), expected, 5e-3)
        with warnings.catch_warnings(action="ignore", category=svl.ConvergenceWarning):
            assert svl.fit(trend, NILE, SPREAD).status in (svl.Status.ILL_CONDITIONED, svl.Status.NOT_FINITE)
    assert svl.fit(trend, NILE, SPREAD).converged


@pytest.mark.slow
def test_what_the_filter_cannot_take_is_refused():
    with pytest.raises(ValueError, match=r"state_sd must return finite SDs of at least 0, but gives -50"):
        svl.fit(replace(LEVEL, state_sd=lambda p: -p), NILE, SPREAD)
    with pytest.raises(ValueError, match="noise level that depends on a noisy state"):
        svl.fit(replace(LEVEL, observe=lambda p, x, u: dist.Normal(0.0, x)), NILE, SPREAD)
    with pytest.raises(TypeError, match="give it to fit itself"):
        svl.fit(lambda p: LEVEL(p, y=NILE), NILE, SPREAD)


@pytest.mark.slow
def test_a_sparse_network_is_found_in_any_order_of_its_nodes():
    rng, (model, prior) = np.random.default_rng(0), network(8)
    y = activity(rng, matrix := stable_network(rng, 8))
    post, order, off_diagonal = svl.fit(model, y, prior, method=svl.EP()), rng.permutation(8), ~np.eye(8, dtype=bool)
    lasso = np.array([LassoCV().fit(y[:-1], column).coef_ for column in y[1:].T])
    errors = [np.sum((found - edges_of(matrix)) ** 2) for found in (post.estimate["edges"], edges_of(lasso))]
    assert errors[0] < errors[1] / 3

    found = np.zeros((8, 8))
    found[off_diagonal] = post.estimate["edges"]
    shuffled = svl.fit(model, y[:, order], prior, method=svl.EP())
    assert_allclose(shuffled.estimate["edges"], edges_of(found[order][:, order]), atol=1e-4)
    assert_allclose(shuffled.free_energy, post.free_energy, atol=1e-3)

    ax, places = svl.plots.network(post, fdr=True), np.arange(8) * np.pi / 4
    places = np.column_stack([np.sin(places), np.cos(places)])
    arrows = [text for text in ax.texts if not text.get_text()]
    drawn = [[np.argmax(places @ end) for end in (one.xy, one.xyann)] for one in arrows]
    assert drawn == np.argwhere(off_diagonal)[np.asarray(post.support(fdr=True)["edges"])].tolist()


@pytest.mark.slow
def test_a_group_shares_its_edges():
    rng, (model, prior) = np.random.default_rng(0), network(4)
    matrix = stable_network(rng, 4)
    y = [activity(rng, matrix * rng.normal(1, 0.05, matrix.shape), 150 + 5 * k) for k in range(10)]
    group = svl.fit_group(model, y, prior)
    assert group.converged
    assert_allclose(group.inclusion["edges"] > 0.5, edges_of(matrix) != 0)
    assert_allclose(group.subjects.noise_precision**-0.5, 1.5, rtol=0.05)
