"""What a GPU would do, found without one: by lowering for CUDA, and by standing in for its backend."""

import json
import re
import subprocess
import sys
import tomllib
import types
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import flat, regression
from jax._src import xla_bridge
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import sparsevl_jax as svl
from sparsevl_jax._core import memory
from sparsevl_jax.montecarlo.experiment import split
from sparsevl_jax.montecarlo.grid import Grid
from sparsevl_jax.montecarlo.program import programs_for
from sparsevl_jax.numerics import eigen, sparse_product
from sparsevl_jax.study.experiment import Experiment

ROOT = Path(__file__).resolve().parents[1]


def for_cuda(function, *arguments):
    with jax.enable_x64(False):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def batch_for_cuda(experiment, axes):
    with jax.enable_x64(False):
        (skeleton, arrays), grid = split(experiment), Grid(axes, 8, 0)
        (program,) = programs_for(skeleton, arrays, grid)
        traced = program.chunks.batch.trace(arrays, program.inputs(grid, np.arange(8), 8), 8)
        return traced.lower(lowering_platforms=("cuda",)).as_text()


# The precision of products.


def precisions(module):
    products = re.findall(r"stablehlo.dot_general.*", module)
    return {(re.findall(r"precision = \[(\w+)", line) or ["DEFAULT"])[0] for line in products}


@pytest.mark.slow
@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["Laplace", "EP"])
@pytest.mark.parametrize("model", ["Linear", "function"])
def test_no_product_is_left_at_a_gpus_default_precision(model, method):
    X, y, _ = regression(6, 9)
    prior = (svl.GaussianPrior(2, cov=[[1, 0.5], [0.5, 1]]), svl.SparsePrior(7, scale="learn"))

    def everything(X, y, key):
        g = svl.Linear(X) if model == "Linear" else lambda w: jnp.tanh(X @ jnp.concatenate(w))
        post = svl.fit(g, y, prior, method=method)
        total = sum(leaf.sum() for leaf in jax.tree.leaves((post.free_energy, post.predict(g), post.native_cov())))
        return total, (post.sample(key, 3), post.interval())

    module = for_cuda(jax.grad(everything, (0, 1), has_aux=True), X, y, jax.random.key(0))
    assert module.count("dot_general") > 100
    assert precisions(module) == {"HIGHEST"}


def with_own_rule(kind, X):
    """tanh(X w), whose rule multiplies, and calls the function again."""
    g = getattr(jax, kind)(lambda w: jnp.tanh(X @ w))
    if kind == "custom_jvp":
        g.defjvp(lambda w, change: (g(*w), (1 - g(*w) ** 2) * (X @ change[0])))
    else:
        g.defvjp(lambda w: (g(w), jnp.tanh(X @ w)), lambda eta, cotangent: ((cotangent * (1 - eta**2)) @ X,))
    return g


@pytest.mark.parametrize("use", ["density", "Hessian", "fit", pytest.param("grad of a fit", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["custom_jvp", "custom_vjp"])
def test_a_custom_rule_multiplies_at_the_highest_precision(kind, use):
    X, y, _ = regression(6, 3)
    g, prior = with_own_rule(kind, X.astype(np.float32)), svl.GaussianPrior(3)

    def free_energy(y):
        return svl.fit(g, y, prior).free_energy

    if "fit" in use:
        module = for_cuda(free_energy if use == "fit" else jax.grad(free_energy), y)
    else:
        with jax.enable_x64(False):
            density, start, _ = svl.log_density(g, y, prior)
        module = for_cuda(jax.grad(density) if use == "density" else jax.jacrev(jax.grad(density)), start)
    assert precisions(module) == {"HIGHEST"}


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("high", "HIGH"), ("default", "DEFAULT")])
def test_a_users_own_products_are_precise_unless_they_have_chosen(chosen, expected):
    X = np.ones((6, 3), np.float32)

    def experiment(key):
        w = jax.random.normal(key, (3,))
        return {"y": X @ w, "slope": jax.grad(lambda w: with_own_rule("custom_vjp", X)(w).sum())(w)}

    with jax.default_matmul_precision(chosen):
        assert precisions(batch_for_cuda(experiment, {})) == {expected}
        assert precisions(for_cuda(jax.grad(lambda w: (svl.Linear(X)(w) ** 2).sum()), X[0])) == {expected}


def test_a_solvers_products_stay_precise_whatever_was_chosen():
    X, y, _ = regression(6, 3)
    with jax.default_matmul_precision("bfloat16"):
        module = for_cuda(lambda y: svl.fit(svl.Linear(X), y, svl.GaussianPrior(3)).estimate, y)
    assert precisions(module) == {"HIGHEST"}


# Without a CPU backend.


@pytest.mark.parametrize("case", ["rows", "scan", "starts", pytest.param("Gibbs", marks=pytest.mark.slow)])
def test_a_watched_fit_needs_no_cpu_backend(case, monkeypatch, capsys):
    """As under JAX_PLATFORMS=cuda. A committed y makes XLA run the whole fit."""
    find = xla_bridge.local_devices

    def local_devices(process_index=None, backend=None, **options):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return find(process_index, backend, **options)

    X, y, _ = regression(*((1000, 100) if case == "rows" else (20, 3)))
    g = svl.Linear(X) if case in ("rows", "Gibbs") else lambda w: jax.lax.map(lambda row: row @ w, X)
    prior = (svl.SpikeSlabPrior if case == "Gibbs" else svl.GaussianPrior)(X.shape[1])
    options = {"Gibbs": {"method": svl.Gibbs(2000)}, "starts": {"starts": 2}}.get(case, {})
    monkeypatch.setattr(xla_bridge, "local_devices", local_devices)
    post = svl.fit(g, jax.device_put(y, jax.devices()[0]), prior, progress=True, **options)
    assert_allclose(post.estimate, np.linalg.lstsq(X, y)[0], atol=0.05)
    assert re.search(r"fit: [1-9]\d* iterations", capsys.readouterr().err)


# Eigenvalues.


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1, 2, 7, 64])
def test_jacobis_rotations_give_lapacks_eigenvalues(size, dtype):
    rng = np.random.default_rng(size)
    A, B = rng.standard_normal((size, size)), rng.standard_normal((size, 3)) * [1e9, 1e6, 1]
    matrices = np.stack([A @ A.T, A + A.T, B @ B.T, 1e-20 * (np.eye(size) + 1), 0 * A]).astype(dtype)
    for matrix, *found in zip(matrices.astype(float), *jax.jit(jax.vmap(eigen.by_jacobi))(matrices), strict=True):
        values, vectors = (np.asarray(one, float) for one in found)
        rounding, norm = 16 * np.finfo(dtype).eps, np.linalg.norm(matrix, 2)
        assert_allclose(values, np.linalg.eigvalsh(matrix), rtol=0, atol=rounding * norm)
        assert_allclose(vectors * values @ vectors.T, matrix, rtol=0, atol=rounding * norm)
        assert_allclose(vectors.T @ vectors, np.eye(size), rtol=0, atol=rounding)


@pytest.mark.parametrize("solver", ["_by_library", "by_jacobi"])
def test_a_lane_of_nan_reaches_no_eigensolver_and_harms_no_other(solver, monkeypatch):
    solve, seen = getattr(eigen, solver), []

    def watched(matrix):
        jax.debug.callback(seen.append, matrix)
        return solve(matrix)

    monkeypatch.setattr(eigen, "_by_library", watched)
    values, vectors = jax.vmap(eigen.eigh)(np.array([[[2.0, 1], [1, 2]], [[np.nan, 1], [1, np.inf]], [[5, 0], [0, 4]]]))
    assert_allclose(values, [[1, 3], [np.nan, np.nan], [4, 5]])
    assert np.isnan(vectors).any(axis=(1, 2)).tolist() == [False, True, False]
    assert len(seen) == 3 and np.isfinite(seen).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [svl.Laplace(), svl.Laplace(search="paper"), svl.EP()], ids=repr)
def test_a_sweep_calls_no_eigensolver_on_a_gpu(method):
    solvers = re.compile("syev|Eigh")
    assert solvers.search(for_cuda(jnp.linalg.eigh, np.eye(64)))
    module = batch_for_cuda(Experiment(svl.SparsePrior(128), method, 64), {"precision": [1.0], "sparsity": [0.5]})
    assert not solvers.search(module)


def test_large_matrices_take_the_eigensolver_one_at_a_time():
    module = for_cuda(jax.vmap(eigen.eigh), jax.ShapeDtypeStruct((5, 600, 600), np.float32))
    (call,) = re.findall(".*custom_call.*syev.*", module)
    assert "tensor<600x600xf32>" in call and "5x600" not in call


# Where a fit runs.


@pytest.fixture
def compiled_for(monkeypatch):
    """Beside a pretended GPU: for each compilation, whether it was made for that or for the host."""
    targets = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            targets.append("gpu" if jax.default_device.value is None else "host")

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield targets
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_first_small_fit_compiles_nothing_for_the_gpu(compiled_for):
    X, y, w = regression(37, 53)
    post = svl.fit(svl.Linear(X), y, svl.SparsePrior(53, scale="learn", omega="learn"), method=svl.EP())
    assert_array_equal(post.summary(fdr=True)["selected"], w != 0)
    assert "converged" in repr(post)
    assert "gpu" not in compiled_for

    t, prior = np.linspace(0, 4, 43), svl.PositivePrior()
    y = svl.simulate(decay, 0.7, jax.random.key(0), args=(t,), likelihood=svl.GaussianNoise(0.01)).y
    compiled_for[:] = [one for one in compiled_for if one == "host"]  # the key is JAX's own affair
    post = svl.fit(decay, y, prior, args=(t,))
    assert_allclose(post.estimate, 0.7, atol=0.02)
    assert "converged" in repr(post)
    assert set(compiled_for) == {"host"}
    assert not post.estimate.committed  # so the user's next step runs wherever JAX would run it


def decay(rate, t):
    return jnp.exp(-rate * t)


@pytest.mark.parametrize("reason", ["large", "committed"])
def test_the_gpu_takes_large_work_and_data_that_were_put_on_it(reason, compiled_for):
    from sparsevl_jax._core.execution import program

    x = np.ones(2**21 + 1) if reason == "large" else jax.device_put(np.ones(3), jax.devices()[0])
    assert program(lambda x: (2 * x).sum())(x).item() == 2 * x.size
    assert compiled_for == ["gpu"]


def test_memory_is_that_of_the_default_device(monkeypatch):
    def local_devices(backend=None):
        limit = {None: 80e9, "cpu": 1e9}[backend]
        return [types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": limit})]

    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert memory.allows(2e9)
    with jax.default_device("cpu"):
        assert not memory.allows(2e9)


# Sparse X.


def sparse_matrix():
    return scipy.sparse.random_array((30, 20), density=0.2, random_state=0, format="csr")


USES = {
    "vector": lambda g, w: g(w[0]),
    "batch": lambda g, w: jax.vmap(g)(w),
    "batch of matrices": lambda g, w: jax.vmap(g, 2)(w.T.reshape(20, 2, 2)),
    "forward mode": lambda g, w: jax.jacfwd(lambda w: jnp.sin(g(w)))(w[0]),
    "reverse mode": lambda g, w: jax.jacrev(lambda w: jnp.sin(g(w)))(w[0]),
    "Hessian": lambda g, w: jax.hessian(lambda w: jnp.sin(g(w)).sum())(w[0]),
}


@pytest.mark.parametrize("use", USES)
def test_a_sparse_product_is_the_dense_one_and_scatters_nothing_on_a_gpu(use):
    X, w = sparse_matrix(), np.random.default_rng(0).standard_normal((4, 20))
    sparse, dense = (partial(USES[use], svl.Linear(one)) for one in (X, X.toarray()))
    assert_allclose(jax.jit(sparse)(w), jax.jit(dense)(w), atol=1e-12)
    assert "scatter" not in for_cuda(sparse, w)


@pytest.mark.parametrize("terms_at_once", [1, 500, 2**22])
@pytest.mark.parametrize("rows", ["even", "one full", "one alone", "a single one"])
def test_an_accelerators_sparse_product_is_scipys(rows, terms_at_once, monkeypatch):
    monkeypatch.setattr(sparse_product, "_TERMS_AT_ONCE", terms_at_once)
    rng = np.random.default_rng(0)
    shares = {"even": [0.3] * 16, "one full": [0.02] * 7 + [1, 0], "one alone": [0] * 15 + [1], "a single one": [0.5]}
    shares = np.array(shares[rows])[:, None]
    X = scipy.sparse.csr_array(rng.standard_normal((len(shares), 50)) * (rng.random((len(shares), 50)) < shares))
    x = rng.standard_normal((50, 3))
    x[X.indices[-1], 0] = np.inf  # which must reach only the rows that have an entry there
    for own in (x, x[:, 1]):
        assert_allclose(jax.jit(partial(sparse_product.by_tiles))(X.data, X.indices, X.indptr, own), X @ own)


def test_a_gpu_forms_no_array_of_entries_by_columns():
    X = scipy.sparse.random_array((2000, 2000), density=0.05, random_state=0)
    module = for_cuda(svl.Linear(X), jax.ShapeDtypeStruct((2000, 512), np.float32))
    largest = max(np.prod(list(map(int, shape.split("x")))) for shape in re.findall(r"tensor<([\dx]+)xf32>", module))
    assert largest < X.nnz * 512 / 20


def test_a_sparse_product_has_batches_and_derivatives_in_its_values():
    X, w = BCOO.from_scipy_sparse(sparse_matrix()), np.random.default_rng(0).standard_normal(20)

    def slopes(as_matrix):
        def loss(values, w):
            return jnp.sin(svl.Linear(as_matrix(BCOO((values, X.indices), shape=X.shape)))(w)).sum()

        mixed = jax.grad(lambda values: jnp.sum(jax.grad(loss, 1)(values, w) ** 2))
        return jax.jit(jax.vmap(lambda values: (jax.grad(loss)(values, w), mixed(values))))(np.outer([1, 2], X.data))

    assert_allclose(flat(slopes(lambda X: X)), flat(slopes(BCOO.todense)), atol=1e-10)


# Last bits.


def scaled(factors, key):
    return {"x": jnp.asarray(factors)[:2] * jax.random.normal(key)}


@pytest.mark.parametrize("is_closed_over", [False, True])
def test_a_checkpoint_resumes_from_float32_arrays_that_another_device_has_rounded(is_closed_over, tmp_path):
    def run(factors):
        bound = partial(scaled, factors) if is_closed_over else jax.tree_util.Partial(scaled, factors)
        with jax.enable_x64(False):
            return svl.monte_carlo(bound, {}, repeats=4, checkpoint=tmp_path)["x"].values

    rng = np.random.default_rng(0)
    factors = rng.standard_normal(10_000).astype(np.float32)
    rounded = np.nextafter(factors, rng.choice([-np.inf, np.inf], 10_000).astype(np.float32))
    first = run(factors)
    assert_array_equal(run(rounded), first)
    for changed in (factors + np.float32(0.001) * (np.arange(10_000) == 77), np.r_[factors[:-1], np.float32("nan")]):
        with pytest.raises(ValueError, match="belongs to another run"):
            run(changed)
    assert json.loads((tmp_path / "manifest.json").read_text())["format_version"] == 1


def test_gaps_are_filled_although_two_runs_of_g_differ_in_their_last_bit():
    X, y, _ = regression(12, 14)
    X[3], y[3] = np.nan, np.nan

    def g(w, X):
        return (X @ w) * (1 + np.finfo(float).eps * jnp.isnan(X).any())

    with_gap, without = (svl.fit(g, y[rows], svl.GaussianPrior(14), args=(X[rows],)) for rows in (np.s_[:], y == y))
    assert_allclose(with_gap.estimate, without.estimate, atol=1e-6)


# Installing, and the check itself.


def test_there_is_an_extra_for_each_cuda():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert extras["cuda"] == extras["cuda12"] == ["jax[cuda12]"] and extras["cuda13"] == ["jax[cuda13]"]


def run_check(*arguments, script=ROOT / "benchmarks" / "gpu.py"):
    done = subprocess.run([sys.executable, "-X", "utf8", script, *arguments], capture_output=True, encoding="utf-8")
    return done.returncode, done.stdout


@pytest.mark.slow
@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_the_check_says_that_there_is_no_gpu():
    status, printed = run_check()
    assert status == 0 and printed.startswith("No GPU was found")


@pytest.mark.parametrize(
    ("rows", "lines"),
    [
        pytest.param(["a lane of NaN", "Laplace sweep, float32"], 2, marks=pytest.mark.slow, id="some rows"),
        pytest.param([], 21, marks=pytest.mark.exhaustive, id="all rows"),
    ],
)
def test_the_check_passes_with_the_cpu_standing_in(rows, lines):
    status, printed = run_check("--stand-in", *rows)
    assert status == 0 and printed.count(" ok ") == lines, printed
    assert "compiles in" in printed and "on the CPU" in printed


@pytest.mark.slow
def test_the_check_goes_on_after_a_crash_and_fails_on_a_disagreement(tmp_path):
    (tmp_path / "faulty.py").write_text(f"""
import os, sys
sys.path.insert(0, {str(ROOT / "benchmarks")!r})
import gpu

is_device, gpu.__file__ = "stand-in" in sys.argv, __file__
gpu.CHECKS["EP"] = gpu.Check(lambda small: os.abort() if is_device else ([1], [1]), 0.1, "SDs")
gpu.CHECKS["SMC"] = gpu.Check(lambda small: ([1 + is_device], [1]), 0.1, "SDs")
gpu.CHECKS["Auto"] = gpu.Check(lambda small: ([1], [1]), 0.1, "SDs")
sys.exit(gpu.main())
""")
    status, printed = run_check("--stand-in", "EP", "SMC", "Auto", script=tmp_path / "faulty.py")
    verdicts = [line.split()[:2] for line in printed.splitlines()[1:]]
    assert status == 1 and verdicts == [["EP", "FAILED"], ["SMC", "FAILED"], ["Auto", "ok"], ["2", "failed,"]]
