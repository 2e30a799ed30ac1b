"""Working sets and sparse matrices, against the full method on dense ones."""

import tracemalloc

import combinations
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import QUICKLY, assert_same_fit, fine_mapping, flat, regression
from jax.experimental import sparse
from numpy.testing import assert_allclose

import sparsevl_jax as svl
from sparsevl_jax._core.execution import program
from sparsevl_jax.methods import large
from sparsevl_jax.numerics import working_set
from sparsevl_jax.numerics.matrices import Sparse
from sparsevl_jax.sklearn import SparseVLClassifier, SparseVLRegressor

N, P = 260, 600
EP = svl.EP()


def design(kind, seed=0, n=N, p=P):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    if kind == "factors":
        X += rng.standard_normal((n, 5)) @ rng.standard_normal((5, p)) / 2
    if kind == "neighbours":
        for j in range(1, p):
            X[:, j] = 0.9 * X[:, j - 1] + 0.19**0.5 * X[:, j]
    if kind == "uncentred":
        X = 1.0 * rng.binomial(2, rng.uniform(0.02, 0.5, p), (n, p))
    return X * (rng.random((n, p)) < 0.15) if kind == "sparse" else X


def signal(X, count=6, seed=0):
    rng, w = np.random.default_rng(seed), np.zeros(X.shape[1])
    w[rng.choice(len(w), count, replace=False)] = rng.standard_normal(count)
    return X @ w / np.std(X @ w)


def noisy(X, count=6):
    return signal(X, count) + 0.5 * np.random.default_rng(1).standard_normal(X.shape[0])


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(large, "LEAST_WORK", 0)
    monkeypatch.setattr(large, "LARGEST_DENSE", 0)


@pytest.fixture
def both_ways(monkeypatch):
    """The fit as it is made of a large X, and the full method's."""

    def fit(X, y, prior, **options):
        full = svl.fit(svl.Linear(X.toarray() if scipy.sparse.issparse(X) else X), y, prior, **options)
        with monkeypatch.context() as patch:
            patch.setattr(large, "LEAST_WORK", 0)
            patch.setattr(large, "LARGEST_DENSE", 0)
            return svl.fit(svl.Linear(X), y, prior, **options), full

    return fit


def is_on_a_set(post):
    return post.diagnostics["free_energy_error"] is not None


def assert_agree(post, full):
    assert post.converged
    assert not is_on_a_set(full)
    assert np.sqrt(np.mean(((post.estimate - full.estimate) / full.sd) ** 2)) < 0.05
    assert np.sqrt(np.mean(np.log(post.sd / full.sd) ** 2)) < 0.05
    assert_allclose(post.prob_zero, full.prob_zero, atol=0.1)
    assert_allclose(post.free_energy, full.free_energy, atol=1)


@program
def factorised(entries, rows, c, residual):
    A = working_set.Large.of(entries, rows != 0, 64).scaled(rows=rows)
    factor = working_set.factorise(A, c)
    return factor.marginals(c), factor.leverage, factor.log_det, factor.solve(residual, c), working_set.errors(A, c)


@pytest.mark.parametrize("kind", ["independent", "factors", "neighbours", "uncentred", "sparse"])
@pytest.mark.parametrize("strong", [0.02, 0.25])
def test_a_factor_is_near_dense_algebra_or_knows_that_it_is_not(kind, strong):
    X, rng = design(kind), np.random.default_rng(1)
    rows, residual = rng.lognormal(0, 0.5, N) * (np.arange(N) > 9), rng.standard_normal(N)
    A = rows[:, None] * X
    c = N * A.var(axis=0) / np.where(rng.random(P) < strong, 300, rng.lognormal(-5, 1.3, P))
    entries = Sparse.of(scipy.sparse.csr_array(X)) if kind == "sparse" else X
    (explained, variances), leverage, log_det, mean, errors = factorised(entries, rows, c, residual)
    H = A.T @ A + np.diag(c)
    covariance, error = np.linalg.inv(H), abs(log_det - np.linalg.slogdet(H)[1]) / 2
    assert error < 3 * errors.log_evidence + 0.3
    assert (log_det - np.linalg.slogdet(H)[1]) / 2 < 3 * errors.shortfall + 0.3
    if strong > 0.1:
        assert errors.noise > 0.25
        return
    assert error < 0.1
    assert_allclose(variances, covariance.diagonal(), rtol=0.03)
    assert_allclose(explained, 1 - c * covariance.diagonal(), rtol=0.15)
    assert_allclose(leverage, np.sum(A @ covariance * A, axis=1), rtol=0.2, atol=1e-12)
    exact = covariance @ (residual @ A + c)
    assert (mean - exact) @ H @ (mean - exact) < 0.15**2 * exact @ H @ exact


def test_the_mean_is_exact_where_the_rest_is_far_noisier_than_the_data():
    X, rng = design("independent"), np.random.default_rng(1)
    c, residual = rng.lognormal(2, 0.5, P), rng.standard_normal(N)
    *_, mean, errors = factorised(X, np.ones(N), c, residual)
    H = X.T @ X + np.diag(c)
    exact = np.linalg.solve(H, residual @ X + c)
    assert errors.noise > 20
    assert (mean - exact) @ H @ (mean - exact) < 0.1**2 * exact @ H @ exact


@pytest.mark.parametrize("kind", ["independent", "factors", "neighbours", "uncentred", "sparse"])
def test_ep_on_a_set_equals_the_full_method(kind, both_ways):
    X = design(kind)
    given = scipy.sparse.csr_array(X) if kind == "sparse" else X
    post, full = both_ways(given, noisy(X), svl.SpikeSlabPrior(P), method=EP)
    assert is_on_a_set(post)
    assert_agree(post, full)
    assert_allclose(post.summary()["p_value"], full.summary()["p_value"], atol=0.03)
    for rows in (given, design(kind, 1)):
        assert_allclose(post.predict(svl.Linear(rows)).sd, full.predict(svl.Linear(rows)).sd, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, P])
def test_the_average_over_five_priors_equals_the_full_method(count, both_ways):
    """On a set the two with a spike share a start, which must not lose a dense truth."""
    X = design("independent")
    y = signal(X, count) + 0.2 * np.random.default_rng(1).standard_normal(N)
    post, full = both_ways(X, y, svl.SparsePrior(P, scale="learn", omega="learn"), method=EP)
    assert is_on_a_set(post) == (count < P)
    assert_agree(post, full)


def test_a_truth_that_is_not_sparse_is_noticed(both_ways):
    X = design("neighbours")
    post, full = both_ways(X, noisy(X, P), svl.SpikeSlabPrior(P, share=0.5), method=EP)
    assert not is_on_a_set(post)
    assert_same_fit(post, full)


@pytest.mark.slow
def test_a_set_grows_until_it_serves(both_ways):
    X = design("independent", n=480)
    X[:, 40:80] = 0.7 * (X[:, 40:80] + X[:, :40])  # more pairs of true weights than the first set holds
    y = X[:, :80].sum(axis=1) + 0.3 * np.random.default_rng(1).standard_normal(len(X))
    post, full = both_ways(X, y, svl.SpikeSlabPrior(P), method=EP)
    assert post._approximation.covariances.root.shape[1] == 120
    assert_agree(post, full)


@pytest.mark.slow
def test_real_genotypes_and_spectra(shared_data, both_ways, monkeypatch):
    """EP has several fixed points on such genotypes, and a change of y by 0.1% of its noise can lead to another."""
    pairs = [both_ways(X, y, svl.SpikeSlabPrior(300), method=EP) for X, y, _ in fine_mapping(shared_data, range(6))]
    assert all(is_on_a_set(post) for post, _ in pairs)
    assert np.median([np.sqrt(np.mean(((a.estimate - b.estimate) / b.sd) ** 2)) for a, b in pairs]) < 0.05
    assert np.median([abs(a.free_energy - b.free_energy) for a, b in pairs]) < 1
    monkeypatch.setattr(large, "FIRST_SIZE", 14)  # they have only 60 rows
    table = pd.read_csv(shared_data / "regression" / "gasoline.csv").to_numpy()
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    assert_agree(*both_ways(table[:, 1:], table[:, 0], svl.SpikeSlabPrior(401), method=EP))


@pytest.mark.slow
def test_a_fit_on_a_set_can_be_reduced(both_ways):
    X, scales = design("factors"), np.ones(P)

    def prior(scales):
        return svl.SpikeSlabPrior(P, scale=scales, share=0.01)

    post, full = both_ways(X, noisy(X), prior(scales), method=EP, likelihood=svl.GaussianNoise(0.5))
    scales[np.argsort(np.abs(full.estimate))[: P // 2]] = 0
    assert is_on_a_set(post)
    ours, theirs = (svl.reduce(one, prior(scales)) for one in (post, full))
    assert_allclose(ours.free_energy - post.free_energy, theirs.free_energy - full.free_energy, atol=0.2, rtol=0.02)
    assert_allclose((ours.estimate - theirs.estimate) / full.sd, 0, atol=0.2)


def test_what_takes_a_model_takes_a_sparse_one():
    X, y, _ = regression(30, 3)
    X *= np.abs(X) > 0.5
    prior, key, found = svl.GaussianPrior(3), jax.random.key(0), []
    for model in (svl.Linear(X), svl.Linear(scipy.sparse.csr_array(X))):
        post = svl.fit(model, y > 0, prior, likelihood=svl.Bernoulli())
        density, start, _ = svl.log_density(model, y, prior)
        found.append([post.predict_response(model), density(start), post.to_arviz(key, 5).log_likelihood["y"].data])
    assert_allclose(*map(flat, found), rtol=1e-9)


WITH_GAPS = [
    ("Sparse, learned", "learned noise", "EP"),
    ("Horseshoe", "known noise", "EP"),
    ("SpikeSlab, nonnegative", "StudentT", "EP"),
    ("SpikeSlab", "Bernoulli", "EP"),
    ("SpikeSlab", "NegativeBinomial", "EP"),
    ("ElasticNet", "known noise", "Laplace"),
    ("Sparse", "Poisson", "Laplace"),
    ("Sparse, nonnegative", "Binomial", "Gauss-Newton"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "likelihood", "method"), WITH_GAPS)
def test_priors_and_likelihoods_on_a_set_with_gaps(prior, likelihood, method, both_ways):
    X, (stated, draw) = design("independent"), combinations.LIKELIHOODS[likelihood]
    y = 1.0 * draw(np.random.default_rng(0), X[:, :2] @ [1.0, 0.7])
    X[:5], y[:9] = np.nan, np.nan
    scale = 0.5 if method == "EP" else {"ElasticNet": 0.007, "Sparse": 0.02}.get(prior, 0.015)
    options = {"likelihood": stated(N), "method": EP if method == "EP" else combinations.METHODS[method]}
    post, full = both_ways(X, y, combinations.PRIORS[prior]((P,), scale), **options)
    assert is_on_a_set(post)
    assert_agree(post, full)


@pytest.mark.parametrize(
    ("prior", "likelihood", "method"),
    [
        (svl.SparsePrior(P, groups=np.arange(P) // 2), svl.GaussianNoise(), EP),
        (svl.GaussianPrior(P), svl.GaussianNoise(), EP),
        (svl.SpikeSlabPrior(P), svl.GaussianNoise(ar=1), EP),
        (svl.SparsePrior(P), svl.GaussianNoise(), svl.Laplace()),
        (svl.SparsePrior(P, scale="learn"), svl.GaussianNoise(1.0), svl.Laplace()),
        (svl.SpikeSlabPrior(P), svl.GaussianNoise(), svl.Gibbs()),
    ],
)
def test_what_a_set_cannot_stand_in_for_gets_the_full_method(prior, likelihood, method, as_if_large):
    inputs = svl.fitting.Inputs.of(svl.Linear(design("independent")), np.arange(N), prior, (), likelihood, None, 1)
    assert large.sizes(inputs, method, may_repeat=True) == [0]


@pytest.mark.parametrize(("omega", "sizes"), [(2.0, [0]), ("learn", [64, 0])])
def test_five_searches_repay_a_set_sooner_than_one(omega, sizes):
    g, prior = svl.Linear(np.zeros((300, 6000))), svl.SparsePrior(6000, omega=omega)
    inputs = svl.fitting.Inputs.of(g, np.arange(300), prior, (), svl.GaussianNoise(), None, 1)
    assert large.sizes(inputs, EP, may_repeat=True) == sizes


def test_a_set_grows_only_as_far_as_memory_allows(monkeypatch):
    g, prior = svl.Linear(scipy.sparse.eye_array(5000)), svl.SparsePrior(5000)
    inputs = svl.fitting.Inputs.of(g, np.ones(5000), prior, (), svl.GaussianNoise(), None, 1)
    for capacity, sizes in [(1e10, [64, 256, 1024, 0]), (2e9, [64, 256]), (5e8, [64])]:
        monkeypatch.setattr(large.memory, "_capacity", lambda capacity=capacity: capacity)
        assert large.sizes(inputs, EP, may_repeat=True) == sizes


def faint_beyond_six(case, seed=0):
    """Six columns matter, so that a set serves under any prior."""
    rng = np.random.default_rng(seed)
    X = design("sparse", seed, 150, 200) / 50
    X[:, :6] = rng.standard_normal((150, 6))
    return X, 1.0 * combinations.LIKELIHOODS[case.likelihood][1](rng, X[:, :2] @ [1.2, 0.7])


def choices(case, y):
    return combinations.PRIORS[case.prior]((200, *y.shape[1:]), 1.0), combinations.LIKELIHOODS[case.likelihood][0](150)


@pytest.mark.parametrize(
    ("choice", "entry"),
    [(choice, entry) for choice in ("prior", "likelihood", "method") for entry in combinations.ENTRIES[choice]],
)
def test_the_table_lists_what_takes_a_set(choice, entry, as_if_large):
    case = combinations.Case("Sparse", "known noise", "EP", "sparse", "eager", "float64")._replace(**{choice: entry})
    X, y = faint_beyond_six(case)
    g, (prior, likelihood) = svl.Linear(scipy.sparse.csr_array(X)), choices(case, y)
    g = combinations.with_varying_noise(g) if entry == "Normal from g" else g
    inputs = svl.fitting.Inputs.of(g, y, prior, (), likelihood, None, 1)
    takes_one = large.sizes(inputs, combinations.METHODS[case.method], may_repeat=True) != [0]
    assert takes_one == (entry in combinations.ON_A_SET[choice])


@pytest.mark.parametrize("method", combinations.ON_A_SET["method"])
def test_a_fit_on_a_set_can_be_traced(method, as_if_large):
    case = combinations.Case("Sparse", "learned noise", method, "sparse", "vmap", "float64")
    X, y = faint_beyond_six(case)
    prior, likelihood = choices(case, y)

    def fit(X, y):
        return svl.fit(svl.Linear(X), y, prior, likelihood=likelihood, method=combinations.METHODS[method])

    batch = jax.eval_shape(jax.vmap(fit, (None, 0)), sparse.BCOO.fromdense(X), np.stack([y, y]))
    assert batch.free_energy.shape == (2,)
    assert jax.eval_shape(lambda post: post.diagnostics["free_energy_error"], batch) is not None


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", combinations.on_a_set(), ids=str)
def test_each_entry_on_a_set_equals_the_full_method(case, as_if_large, tmp_path):
    (X, y), method = faint_beyond_six(case), combinations.METHODS[case.method]
    prior, likelihood = choices(case, y)

    def fit(X, y):
        return svl.fit(svl.Linear(X), y, prior, likelihood=likelihood, method=method)

    with jax.enable_x64(case.precision == "float64"):
        given = sparse.BCOO.fromdense(X)
        if case.call == "jit":
            post = jax.jit(fit, compiler_options=QUICKLY)(given, y)
        elif case.call == "vmap":
            post = jax.jit(jax.vmap(fit, (None, 0)), compiler_options=QUICKLY)(given, np.stack([y[::-1], y]))[1]
        else:
            post = fit(given, y)
        if case.call == "saved and loaded":
            post.save(tmp_path / "fit")
            post = svl.load(tmp_path / "fit")
    assert is_on_a_set(post)
    assert post.trace.dtype == case.precision
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(large, "LEAST_WORK", np.inf)
        assert_agree(post, fit(X, y))


def test_a_gaussian_mean_on_a_set_is_the_closed_form(as_if_large):
    X = design("sparse")
    y, prior = noisy(X), svl.GaussianPrior(P, scale=0.02)
    post = svl.fit(svl.Linear(scipy.sparse.csr_array(X)), y, prior, likelihood=svl.GaussianNoise(0.5), method=EP)
    assert is_on_a_set(post)
    assert_allclose(post.estimate, np.linalg.solve(X.T @ X + (0.5 / 0.02) ** 2 * np.eye(P), X.T @ y), atol=1e-5)


def with_repeated_places(X):
    stored = scipy.sparse.coo_array(X / 2)
    return scipy.sparse.coo_matrix((np.tile(stored.data, 2), np.tile(stored.coords, 2)), X.shape)


FORMATS = {
    "CSC": scipy.sparse.csc_array,
    "COO with repeats": with_repeated_places,
    "padded BCOO": lambda X: sparse.BCOO.fromdense(X, nse=X.size),
    "BCSR": sparse.BCSR.fromdense,
}


@pytest.mark.parametrize("form", FORMATS.values(), ids=FORMATS)
def test_a_small_sparse_matrix_is_the_dense_one(form):
    X, y, w = regression(20, 8)
    X *= np.abs(X) > 0.7
    post, model = svl.fit(svl.Linear(X), y, svl.SparsePrior(8)), svl.Linear(form(X))
    assert_same_fit(svl.fit(model, y, svl.SparsePrior(8)), post)
    assert_allclose(post.predict(model), post.predict(svl.Linear(X)))
    assert_allclose(model(w), X @ w)


@pytest.mark.slow
def test_a_sparse_fit_in_traces_files_and_float32(as_if_large, tmp_path):
    X, prior = design("sparse"), svl.SpikeSlabPrior(P)
    given, ys = sparse.BCOO.fromdense(X), np.stack([noisy(X), -noisy(X)])

    def fit(X, y):
        return svl.fit(svl.Linear(X), y, prior, method=EP)

    post = fit(given, ys[0])
    batch = jax.jit(jax.vmap(fit, (None, 0)), compiler_options=QUICKLY)(given, ys)
    assert_allclose((batch.estimate * np.array([[1], [-1]]) - post.estimate) / post.sd, 0, atol=0.01)
    with jax.enable_x64(False):
        assert_allclose((fit(scipy.sparse.csr_array(X), ys[0]).estimate - post.estimate) / post.sd, 0, atol=0.02)
    with pytest.raises(TypeError, match="give Linear a dense X"):
        jax.eval_shape(jax.grad(lambda y: fit(given, y).free_energy), ys[0])
    post.save(tmp_path / "fit")
    draws = svl.load(tmp_path / "fit").sample(jax.random.key(0), 4000)
    assert_allclose(np.std(draws @ X.T, axis=0).mean(), post.predict(svl.Linear(given)).sd.mean(), rtol=0.1)
    drawn = svl.simulate(svl.Linear(given), post.estimate, jax.random.key(0), likelihood=svl.GaussianNoise(1e-9))
    assert_allclose(drawn.y, X @ post.estimate, atol=1e-7)


def test_a_sparse_matrix_that_no_set_serves_says_so(as_if_large, monkeypatch):
    monkeypatch.setattr(large, "LARGEST_FALLBACK", 0)
    monkeypatch.setattr(large, "_LARGEST_WHOLE", 0)
    X = design("sparse")
    with pytest.warns(svl.ConvergenceWarning, match="no working set"):
        post = svl.fit(svl.Linear(scipy.sparse.csr_array(X)), noisy(X), svl.GaussianPrior(P, scale=0.3), method=EP)
    assert post.status is svl.Status.UNVERIFIED


@pytest.mark.parametrize("method", [svl.Laplace(), EP], ids=["Laplace", "EP"])
def test_a_set_of_all_columns_is_the_full_method(method, as_if_large, monkeypatch):
    monkeypatch.setattr(large, "sizes", lambda inputs, *_, **__: [P * isinstance(inputs.model.matrix, large.Sparse)])
    X = design("sparse")
    y, options = 1 * (noisy(X) > 0), {"likelihood": svl.Bernoulli(), "method": method}
    prior = svl.BoundedPrior(P, low=-1.0)
    whole, full = (svl.fit(svl.Linear(given), y, prior, **options) for given in (scipy.sparse.csr_array(X), X))
    assert_same_fit(whole, full, 1e-3)


def test_bad_sparse_input_is_named(as_if_large):
    X = scipy.sparse.csr_array(design("sparse"))
    with pytest.raises(ValueError, match="holds inf"):
        svl.Linear(X * np.inf)
    y, X.data[X.indptr[3]] = noisy(X), np.nan
    with pytest.raises(ValueError, match=r"NaN or inf at y\[3\]$"):
        svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(P), method=EP)
    huge = svl.Linear(scipy.sparse.eye_array(10**6))
    with pytest.raises(MemoryError, match="sparse matrix"):
        svl.fit(huge, np.ones(10**6), svl.SpikeSlabPrior(10**6), method=svl.Gibbs())


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [SparseVLRegressor, SparseVLClassifier])
def test_estimators_centre_a_sparse_matrix_implicitly(estimator, monkeypatch):
    X = np.abs(design("sparse")) * np.linspace(1, 50, P)
    X[:, 7], X[:, 8], weights = 0, 3, np.minimum(np.arange(N) % 20, 2) / 2
    y = 3 * X[:, 0] + X[:, 1] + 0.3 * np.random.default_rng(0).standard_normal(N)
    y = y if estimator is SparseVLRegressor else y > 0.6
    dense = estimator(omega=8.0).fit(X, y, weights)
    monkeypatch.setattr(large, "LARGEST_DENSE", 0)
    monkeypatch.setattr(Sparse, "dense", None)
    given = scipy.sparse.csr_array(X)
    kept = estimator(omega=8.0).fit(given, y, weights)
    assert np.sqrt(np.mean(((kept.coef_ - dense.coef_) / (dense.coef_sd_ + 1e-300)) ** 2)) < 0.05
    new = np.abs(design("sparse", 1)) * np.linspace(1, 50, P)
    X, given = new, scipy.sparse.csr_array(new)
    if estimator is SparseVLRegressor:
        assert_allclose(kept.predict(given, return_std=True), dense.predict(X, return_std=True), atol=0.03)
    else:
        assert_allclose(kept.predict_proba(given), dense.predict_proba(X), atol=0.02)


@pytest.mark.slow
def test_a_large_fit_holds_one_copy_of_x():
    X = design("independent", n=1500, p=3000)
    y = noisy(X)
    tracemalloc.start()
    post = svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(3000), method=EP)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert post.converged
    assert X.nbytes < peak < 2 * X.nbytes  # the squares of X, the panels of the set, and the trace
