"""The Laplace engine against closed forms, VBA, scikit-learn and NIST."""

import jax
import jax.numpy as jnp
import nist
import numpy as np
import optax
import pytest
from helpers import assert_same_fit, flat, lane, linear_gaussian, product, reference, regression, seeded_dataset
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from sklearn.linear_model import Lasso

import sparsevl_jax as svl

VBA_NOISE = svl.GaussianNoise(precision_prior=(1, 1))


def decay(theta, t):
    return theta[0] * jnp.exp(-jnp.exp(theta[1]) * t) + theta[2]


@pytest.mark.parametrize(("options", "tolerance"), [({}, 1e-3), ({"tolerance": 1e-12}, 1e-5)])
@pytest.mark.parametrize("case", reference("vba_fits.json"), ids=lambda case: case["name"])
def test_agrees_with_vba(case, options, tolerance):
    X, y, mean = (np.array(case[name]) for name in ("X", "y", "mean"))
    g, args = (decay, (X,)) if case["model"] == "decay" else (svl.Linear(X), ())
    prior, init = svl.GaussianPrior(len(mean), mean=case["prior_mean"], cov=case["prior_cov"]), None
    if case["model"] == "sparse":
        prior, init = svl.SparsePrior(len(mean)), svl.sparsify(mean)
    likelihood = svl.Bernoulli() if case["model"] == "logistic" else VBA_NOISE
    method = svl.Laplace("gauss-newton", **options)
    post = svl.fit(g, y, prior, args=args, likelihood=likelihood, method=method, init=init)
    ours = {"mean": post.native_mean, "cov": post.native_cov(), "prob_zero": post.prob_zero}
    for name, value in (ours | {"free_energy": post.free_energy}).items():
        if name in case:
            assert_allclose(value, case[name], atol=tolerance, rtol=0, err_msg=name)


@pytest.mark.slow
def test_beats_vba_on_its_grid():
    grid = reference("grid.csv")
    correlations, energies, converged = [], [], []
    for row in grid.itertuples():
        X, y, w = seeded_dataset(row.seed, row.precision, row.sparsity)
        post = svl.fit(svl.Linear(X), y, svl.SparsePrior(128), likelihood=VBA_NOISE, method=svl.Laplace("gauss-newton"))
        correlations.append(np.corrcoef(post.estimate, w)[0, 1])
        energies.append(post.free_energy)
        converged.append(post.converged)
    assert np.mean(correlations) >= grid.r_sparse.mean()
    assert np.mean(energies) >= grid.f_sparse.mean()
    assert np.mean(converged) >= 0.99


@pytest.mark.parametrize(("n", "p"), [(30, 5), (6, 15)])
def test_linear_gaussian_model_equals_its_closed_form(n, p):
    for seed in range(5):
        X, y, _ = regression(n, p, seed)
        rng = np.random.default_rng(seed)
        root, prior_mean, sd = rng.standard_normal((p, p)), rng.standard_normal(p), rng.uniform(0.2, 1, n)
        prior = svl.GaussianPrior(p, mean=prior_mean, cov=root @ root.T)
        post = svl.fit(svl.Linear(X), y, prior, likelihood=svl.GaussianNoise(sd))
        mean, cov, evidence = linear_gaussian(X, y, sd, prior_mean, root @ root.T)
        assert_allclose(post.estimate, mean, atol=1e-8)
        assert_allclose(post.native_cov(), cov, atol=1e-8)
        assert_allclose(post.free_energy, evidence, atol=1e-7)
        at_zero = (
            stats.norm.logpdf(0, mean, np.diag(cov) ** 0.5),
            stats.norm.logpdf(0, prior_mean, np.linalg.norm(root, axis=1)),
        )
        assert_allclose(post.prob_zero, special.expit(at_zero[0] - at_zero[1]), atol=1e-7)


@pytest.mark.parametrize(("n", "p"), [(50, 20), (30, 80)])
@pytest.mark.slow
def test_rho_zero_is_the_lasso(n, p):
    for seed in range(12):
        X, y, _ = regression(n, p, seed)
        X = X + (seed % 3 == 0) * X[:, :1]  # correlated columns
        sd, scale = (0.1, 0.5, 1.0)[seed // 4], (0.03, 0.2, 1.0, 5.0)[seed % 4]
        post = svl.fit(svl.Linear(X), y, svl.SparsePrior(p, scale=scale, rho=0), likelihood=svl.GaussianNoise(sd))
        lasso = Lasso(sd**2 / (2 * n * scale), fit_intercept=False, tol=1e-12, max_iter=10**7).fit(X, y)
        assert_allclose(post.estimate, lasso.coef_, atol=1e-4, err_msg=f"seed {seed}")


@pytest.mark.parametrize(("n", "p", "curvature"), [(40, 12, "hessian"), (20, 40, "hessian"), (20, 40, "gauss-newton")])
@pytest.mark.slow
def test_tuned_path_equals_the_general_one(n, p, curvature):
    options = {"likelihood": VBA_NOISE, "method": svl.Laplace(curvature)}
    for seed in range(8):
        X, y, _ = seeded_dataset(seed, 4.0, 0.7, n, p)
        tuned = svl.fit(svl.Linear(X), y, svl.SparsePrior(p), **options)
        general = svl.fit(product, y, svl.SparsePrior(p), args=(X,), **options)
        assert_same_fit(tuned, general)
        assert_allclose(tuned.native_cov(), general.native_cov(), atol=1e-8)


def fading(params, basis, t):
    return basis @ params["w"] * jnp.exp(-params["rate"] * t) + params["offset"]


FADING_PRIOR = {"offset": svl.GaussianPrior(scale=2.0), "rate": svl.PositivePrior(), "w": svl.SparsePrior(8)}


def fading_data():
    rng, t = np.random.default_rng(0), np.linspace(0, 2, 60)
    basis, truth = (
        rng.standard_normal((60, 8)),
        {"w": np.r_[2.0, -3, np.zeros(6)], "rate": 0.7, "offset": 1.0},
    )
    return fading(truth, basis, t) + 0.1 * rng.standard_normal(60), (basis, t)


@pytest.mark.slow
def test_nonlinear_fit_satisfies_equations_8_to_10():
    y, args = fading_data()
    post = svl.fit(fading, y, FADING_PRIOR, args=args, likelihood=svl.GaussianNoise(precision_prior=(2, 0.1)))
    mu, cov, precision = post.native_mean, post.native_cov(), post.noise_precision
    prior_variance = np.r_[4.0, np.ones(9)]

    def residual(theta):
        return y - fading({"offset": theta[0], "rate": jnp.exp(theta[1]), "w": svl.sparsify(theta[2:])}, *args)

    def energy(theta):
        return -precision * jnp.sum(residual(theta) ** 2) / 2 - jnp.sum(theta**2 / prior_variance) / 2

    assert_allclose(jax.jit(jax.grad(energy))(mu), 0, atol=1e-5)
    assert_allclose(cov, -np.linalg.inv(jax.jit(jax.hessian(energy))(mu)), atol=1e-9)
    J = jax.jit(jax.jacfwd(residual))(mu)
    a, b = 2 + 30, 0.1 + np.sum(residual(mu) ** 2) / 2 + np.trace(J @ cov @ J.T) / 2
    assert_allclose(precision, a / b, rtol=1e-7)
    q, prior = stats.gamma(a, scale=1 / b), stats.gamma(2, scale=10)
    divergence = q.expect(lambda x: q.logpdf(x) - prior.logpdf(x))
    expected = energy(mu) + 30 * (special.digamma(a) - np.log(2 * np.pi * b)) - divergence
    assert_allclose(post.free_energy, expected + np.linalg.slogdet(cov / prior_variance)[1] / 2, atol=1e-6)


@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
@pytest.mark.slow
def test_optax_searches_for_the_mode(optimizer):
    t = np.linspace(0, 5, 40)
    y = decay(np.array([3.0, -0.4, 0.5]), t) + 0.1 * np.random.default_rng(0).standard_normal(40)
    newton = svl.fit(decay, y, svl.GaussianPrior(3, mean=1.0), args=(t,))
    own = svl.fit(decay, y, svl.GaussianPrior(3, mean=1.0), args=(t,), method=svl.Laplace(optimizer=optimizer))
    assert_same_fit(own, newton, 1e-6)
    assert abs(own.trace[0] - newton.trace[0]) > 0.1


def wave(frequency, t):
    return jnp.sin(frequency * t)


@pytest.mark.parametrize("starts", [24, np.array([1.0, 3.9, 6.0])], ids=["drawn", "listed"])
@pytest.mark.slow
def test_several_starts_find_the_best_mode(starts):
    t = np.linspace(0, 6, 80)
    y, prior = (
        np.sin(4 * t) + 0.1 * np.random.default_rng(0).standard_normal(80),
        svl.GaussianPrior(mean=1.5, scale=2.0),
    )
    single, several = (svl.fit(wave, y, prior, args=(t,), init=1.5, starts=s) for s in (1, starts))
    assert abs(single.estimate - 4) > 1
    assert_allclose(several.estimate, 4, atol=0.02)


@pytest.mark.slow
def test_learned_scale_integrates_the_evidence():
    """With an identity transform the model is Gaussian, so the evidence is a one-dimensional integral."""
    X, y, _ = seeded_dataset(0, 1.0, 0.0, 60, 30)
    prior, noise = svl.SparsePrior(30, scale="learn", rho=0, omega=1), svl.GaussianNoise(1.0)
    log_scales = np.linspace(-2, 2, 81)
    joint = np.array([linear_gaussian(X, y, 1.0, np.zeros(30), np.exp(2 * s) * np.eye(30))[2] for s in log_scales])
    centre = np.log(np.var(y) * len(y) / np.sum(X**2)) / 2
    joint += -2 * np.log(np.cosh(log_scales - centre)) - np.log(2)
    for method in (svl.Laplace(), svl.EP()):
        post = svl.fit(svl.Linear(X), y, prior, likelihood=noise, method=method)
        assert_allclose(post.free_energy, np.log(integrate.trapezoid(np.exp(joint), log_scales)), atol=0.2)
        assert_allclose(np.log(post.hyperparameters["scale"]), log_scales[joint.argmax()], atol=0.05)


def test_learned_omega_follows_the_tails():
    rng = np.random.default_rng(0)
    X, theta, noise = rng.standard_normal((200, 60)), rng.standard_normal(60), rng.standard_normal(200)
    prior, learned = svl.SparsePrior(60, scale="learn", rho=0, omega="learn"), []
    for omega in (1.0, 3.0):
        post = svl.fit(svl.Linear(X), X @ svl.sparsify(theta, 0, omega) + 1e-3 * noise, prior)
        learned.append(post.hyperparameters["omega"])
    # The smallest weights are zeroed and then tell nothing, so a large omega is underestimated.
    assert learned[0] < 1.3
    assert 2 < learned[1] < 3.5


def saturating(params, x):
    return params[0] * (1 - jnp.exp(-params[1] * x))


def test_search_does_not_depend_on_units():
    x = np.linspace(1, 10, 20)
    y, fits = saturating([5, 0.3], x) + 0.05 * np.random.default_rng(0).standard_normal(20), []
    for y_unit, x_unit in ((1.0, 1.0), (1e7, 1e5)):
        units = np.array([y_unit, 1 / x_unit])
        prior = svl.GaussianPrior(2, mean=units, scale=100 * units)
        post = svl.fit(saturating, y * y_unit, prior, args=(x * x_unit,))
        fits.append(np.r_[post.estimate / units, post.sd / units, post.trace[:4] + 20 * np.log(y_unit)])
    assert_allclose(*fits, rtol=1e-7)


@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_certified_values(shared_data, name):
    case = nist.read(shared_data, name)
    for start in case.starts:
        post = nist.fit(name, case, start)
        assert_allclose(post.estimate, case.certified, rtol=1e-4)
        if name != "Lanczos1":  # its certified residual is below float64 rounding
            assert_allclose(post.sd, case.certified_sd, rtol=0.01)


@pytest.mark.slow
def test_running_out_of_iterations_is_reported(shared_data):
    case = nist.read(shared_data, "MGH10")
    with pytest.warns(svl.ConvergenceWarning, match="max_iterations"):
        post = nist.fit("MGH10", case, case.starts[0], 2)
    batch = jax.jit(jax.vmap(lambda start: nist.fit("MGH10", case, start, 2)))(case.starts)
    assert not post.converged
    assert post.status == svl.Status.MAX_ITERATIONS
    assert batch.status.tolist() == [svl.Status.MAX_ITERATIONS] * 2
    assert post.trace.shape == (2,)
    assert np.isfinite(flat((post.trace, post.sd))).all()
    assert_allclose(batch.trace[0], post.trace)


@pytest.mark.slow
def test_the_papers_search_gives_vbas_results():
    grid, rows, method = reference("grid.csv"), [], svl.Laplace(search="paper")
    for row in grid.itertuples():
        X, y, w = seeded_dataset(row.seed, row.precision, row.sparsity)
        sparse, gaussian = (
            svl.fit(svl.Linear(X), y, prior(128), likelihood=VBA_NOISE, method=method)
            for prior in (svl.SparsePrior, svl.GaussianPrior)
        )
        assert sparse.converged
        assert sparse.status == gaussian.status == svl.Status.PAPER_RULE
        selected, delta_f = np.asarray(sparse.support()), float(sparse.free_energy) - float(gaussian.free_energy)
        tnr = 1 - selected[w == 0].mean() if row.sparsity else np.nan
        rows.append([1 - selected.mean(), selected[w != 0].mean(), tnr, np.corrcoef(sparse.estimate, w)[0, 1], delta_f])
    vba = grid.assign(delta_f=grid.f_sparse - grid.f_gaussian)[
        ["estimated_sparsity", "tpr", "tnr", "r_sparse", "delta_f"]
    ]
    for axis in ("precision", "sparsity"):
        gap = (vba - np.array(rows)).groupby(grid[axis]).mean().abs().max()
        assert (gap < [0.015, 0.015, 0.015, 0.015, 2]).all(), gap


@pytest.mark.slow
def test_the_papers_search_batches_and_names_what_it_cannot_do():
    X, ys = regression(12, 20)[0], np.array([regression(12, 20, sd=sd)[1] for sd in (0.1, 1, 3)])

    def fit(y, **prior):
        method = svl.Laplace(search="paper")
        return svl.fit(svl.Linear(X), y, svl.SparsePrior(20, **prior), likelihood=VBA_NOISE, method=method)

    batch = jax.jit(jax.vmap(fit))(ys)
    for i, y in enumerate(ys):
        assert_same_fit(lane(batch, i), fit(y), 1e-6)
    assert "stopped by the paper's rule" in repr(fit(ys[0]))
    with pytest.raises(ValueError, match="learns no scale"):
        fit(ys[0], scale="learn")
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda y: fit(y).free_energy), ys[0])
