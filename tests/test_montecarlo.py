"""The runner in one process: keys, axes, compilation, precision, failures and bad input."""

import dataclasses
import functools
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
import xarray as xr
from helpers import run_grid

from sparsevl_jax._core.threads import single_threaded_blas
from sparsevl_jax.montecarlo import FailedDatasetsWarning, devices, monte_carlo
from sparsevl_jax.montecarlo.experiment import split
from sparsevl_jax.montecarlo.grid import Grid
from sparsevl_jax.montecarlo.program import programs_for

GRID = {"a": [0.1, 0.3, 1.0], "b": [1, 10]}


def echo(key, a, b):
    return {"key": jax.random.key_data(key), "value": a + b}


def ridge(key, penalty):
    x = jnp.cos(jnp.arange(16.0).reshape(4, 4) * (jax.random.key_data(key)[0] % 100))
    factor = jnp.linalg.cholesky(x @ x.T + penalty * jnp.eye(4))
    halvings = jax.lax.while_loop(lambda i: factor[3, 3] > 0.1 * 2.0**i, lambda i: i + 1, 0)
    return {"factor": factor, "halvings": halvings}


@dataclasses.dataclass(frozen=True)
class Size:
    n: int


def scaled(size, scale, key, a):
    return {"value": scale * a * jnp.ones(size.n)}


def test_each_data_set_gets_its_own_point_and_key():
    result = monte_carlo(echo, GRID, repeats=5)
    assert result.key.dims == ("a", "b", "dataset", "key_dim_0")
    np.testing.assert_array_equal(result.value, (result.a + result.b).broadcast_like(result.value))
    keys = np.concatenate([result.key, monte_carlo(echo, GRID, repeats=5, seed=1).key]).reshape(-1, 2)
    assert len(np.unique(keys, axis=0)) == 60


def test_keys_depend_on_values_and_not_on_layout_spelling_or_precision():
    full = monte_carlo(echo, GRID, repeats=5).key.sel(a=[1.0, 0.3], b=[10], dataset=[0, 1])
    for a in ([1, 0.1 + 0.2], np.float32([1, 0.3])):
        part = run_grid(echo, {"b": [10.0], "a": a}, repeats=2, dtype="float32").key
        np.testing.assert_array_equal(part.transpose(*full.dims), full)


@pytest.mark.parametrize("chunk_size", [1, 7, 1000])
def test_chunk_size_does_not_change_results(chunk_size):
    expected = monte_carlo(echo, GRID, repeats=5)
    xr.testing.assert_identical(monte_carlo(echo, GRID, repeats=5, chunk_size=chunk_size), expected)


def test_padding_is_not_computed_on_a_cpu():
    calls = []

    def counted(key):
        jax.debug.callback(lambda: calls.append(None))
        return {"x": 1.0}

    monte_carlo(counted, {}, repeats=3, chunk_size=50)
    assert len(calls) == 3


def test_only_axes_that_must_be_static_compile_for_each_value(compilations):
    def experiment(key, precision, n, kind, negate):
        total = precision * (jnp.arange(n).sum() if kind == "sum" else n)
        return {"total": -total if negate else total}

    grid = {"precision": [1, 10, 100], "n": [4, 5], "kind": ["count", "sum"], "negate": [True]}
    result = monte_carlo(experiment, grid, repeats=1).total.squeeze()
    np.testing.assert_array_equal(result.sel(precision=10), [[-40, -60], [-50, -100]])
    assert len(compilations) == 3  # "count" once, and "sum" for each n


@pytest.mark.parametrize("wrapper", ["pytree", "partial"])
def test_second_call_does_not_compile(compilations, wrapper):
    def bind(scale):
        if wrapper == "partial":
            return functools.partial(scaled, Size(2), np.array(scale))
        return jax.tree_util.Partial(scaled, Size(2), np.array(scale))

    monte_carlo(bind(2.0), {"a": [1.0]}, repeats=1)
    assert len(compilations) == 1
    assert (monte_carlo(bind(2.0), {"a": [3.0, 4.0]}, repeats=3000, seed=5).value[1] == 8).all()
    assert len(compilations) == 1
    assert (monte_carlo(bind(5.0), {"a": [3.0]}, repeats=2).value == 15).all()
    assert len(compilations) == (1 if wrapper == "pytree" else 2)


def test_mutable_callable_is_not_served_from_the_cache():
    @dataclasses.dataclass
    class Constant:
        value: float

        def __call__(self, key):
            return {"x": self.value}

    experiment = Constant(1.0)
    monte_carlo(experiment, {}, repeats=1)
    experiment.value = 2.0
    assert monte_carlo(experiment, {}, repeats=1).x == 2.0


@pytest.mark.parametrize("x64", [False, True])
def test_precision(x64):
    with jax.enable_x64(x64):
        assert monte_carlo(echo, GRID, repeats=1).value.dtype == (np.float64 if x64 else np.float32)
        assert run_grid(echo, GRID, repeats=1).value[0, 0] == 0.1 + 1
        assert run_grid(echo, GRID, repeats=1, dtype=jnp.float32).value.dtype == np.float32
        assert jax.config.jax_enable_x64 == x64


def test_accelerator_path_matches_the_loop(monkeypatch):
    looped = monte_carlo(ridge, {"penalty": [0.1, 10.0]}, repeats=9)
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    for chunk_size in (None, 4):
        batched = monte_carlo(ridge, {"penalty": [0.1, 10.0]}, repeats=9, chunk_size=chunk_size)
        xr.testing.assert_allclose(batched, looped, rtol=1e-12)
    with jax.enable_x64(False):
        assert run_grid(echo, GRID, repeats=1).value.dtype == np.float32


@pytest.mark.parametrize("x64", [False, True])
def test_batch_lowers_for_cuda(x64):
    with jax.enable_x64(x64):
        grid, (skeleton, arrays) = Grid({"penalty": [1.0]}, repeats=8, seed=0), split(ridge)
        (program,) = programs_for(skeleton, arrays, grid)
        inputs = program.inputs(grid, np.arange(8), capacity=1024)
        exported = jax.export.export(program.chunks.batch, platforms=["cuda"])(arrays, inputs, 8)
    assert exported.out_avals[0].shape == (1024, 4, 4)
    assert "callback" not in exported.mlir_module()


def test_chunks_run_at_once_with_one_blas_thread(monkeypatch):
    together, blas_threads = threading.Barrier(2, timeout=60), set()
    call = jax.stages.Compiled.__call__

    def meet(self, *args):
        blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
        blas_threads.update(library["num_threads"] for library in blas.info())
        together.wait()
        return call(self, *args)

    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
    monkeypatch.setattr(jax.stages.Compiled, "__call__", meet)
    monte_carlo(ridge, {"penalty": [1.0]}, repeats=2, chunk_size=1)
    assert blas_threads <= {1}


def test_one_thread_does_not_keep_another_from_limiting_blas():
    def limited():
        with single_threaded_blas():
            return {
                library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"
            }

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == limited() == pool.submit(limited).result() == {1}


def test_batched_lapack_runs_alone_where_it_can_hang(monkeypatch):
    def threads(experiment):
        return devices._cpu_threads(jax.jit(experiment).trace(jax.random.key(0), 1.0), n_devices=2)

    def stacked(key, penalty):
        return jax.vmap(ridge, in_axes=(None, 0))(key, penalty * jnp.ones(3))

    monkeypatch.setattr(jax, "__version_info__", (0, 10, 2))
    assert threads(stacked) == 1 < threads(ridge)
    monkeypatch.setattr(jax, "__version_info__", (0, 12, 1))
    assert threads(stacked) > 1


def test_chunks_in_flight_are_bounded():
    started, delivered = [], []

    def compute(chunk):
        started.append(chunk)
        return devices._Finished(devices.Rows(chunk, {}), seconds=1.0)

    def deliver(rows):
        assert len(started) - len(delivered) <= 4
        delivered.extend(rows.positions)

    devices._dispatch(compute, np.arange(200), deliver, n_threads=2, capacity=1, adaptive=False)
    assert sorted(delivered) == list(range(200))


def test_nan_marks_a_failure():
    with pytest.warns(FailedDatasetsWarning, match="3 of 6 data sets gave NaN") as caught:
        result = monte_carlo(lambda key, a: {"x": jnp.log(jnp.array([1, a]))}, {"a": [-1.0, 0.0]}, repeats=3)
    assert caught[0].filename == __file__
    assert result.attrs["n_failed"] == 3
    np.testing.assert_array_equal(result.failed, [[True] * 3, [False] * 3])


def test_converged_alone_decides_when_present():
    with pytest.warns(FailedDatasetsWarning, match="1 of 2 data sets did not converge"):
        result = monte_carlo(lambda key, a: {"x": jnp.log(a), "converged": a < 0}, {"a": [-1.0, 1.0]}, repeats=1)
    np.testing.assert_array_equal(result.failed, [[False], [True]])
    assert result.x[1] == 0


def test_result_round_trips_through_netcdf(tmp_path):
    def experiment(key, kind, flag, a):
        return {"matrix": a * jnp.eye(2), "half": jnp.bfloat16(1), "count": 3, "converged": True}

    grid, settings = {"kind": ["x", "yz"], "flag": [False], "a": [0.5]}, {"prior": {"rho": None}}
    result = run_grid(experiment, grid, repeats=2, settings=settings)
    result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    loaded = xr.load_dataset(tmp_path / "result.nc", engine="h5netcdf")
    xr.testing.assert_identical(loaded, result)
    assert loaded.failed.dtype == bool
    assert (loaded.attrs["format_version"], json.loads(loaded.attrs["settings"])) == (1, settings)


def test_progress_is_shown_only_on_request(capsys):
    monte_carlo(echo, GRID, repeats=2)
    assert capsys.readouterr().err == ""
    monte_carlo(echo, GRID, repeats=2, progress=True)
    assert "12/12" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"experiment": 3}, "experiment must be callable"),
        ({"experiment": lambda key: {}}, r"called as experiment\(key, a\)"),
        ({"experiment": lambda key, a: {"x": jnp.ones(a)}}, "give sizes as ints"),
        ({"experiment": lambda key, a: a}, "experiment must return a non-empty dict"),
        ({"experiment": lambda key, a: {"x": "text"}}, "output 'x' must be an array"),
        ({"experiment": lambda key, a: {"x": key}}, "output 'x' must be an array"),
        ({"experiment": lambda key, a: {"a": a}}, "output 'a' has the name of a dimension"),
        ({"experiment": lambda key, a: {"failed": a}}, "output names.*'failed'"),
        ({"experiment": lambda key, a: {"x": jnp.ones(a)}, "grid": {"a": [1, 2]}}, "same names and shapes"),
        ({"grid": [1.0]}, "grid must be a dict"),
        ({"grid": {"dataset": [1]}}, "grid names"),
        ({"grid": {"a": 1.0}}, r"grid\['a'\] must be a list"),
        ({"grid": {"a": "text"}}, r"grid\['a'\] must be a list"),
        ({"grid": {"a": []}}, r"grid\['a'\] is empty"),
        ({"grid": {"a": np.ones((2, 2))}}, r"grid\['a'\] must hold single"),
        ({"grid": {"a": [None]}}, r"grid\['a'\] must hold single"),
        ({"grid": {"a": [1, "x"]}}, r"grid\['a'\] mixes int and str"),
        ({"grid": {"a": [1, 1.0]}}, r"grid\['a'\] has 1 more than once"),
        ({"grid": {"a": [np.nan]}}, r"grid\['a'\] contains NaN"),
        ({"repeats": 0}, "repeats must be at least 1"),
        ({"repeats": 2.5}, "repeats must be an integer"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"seed": "key"}, "seed must be an integer"),
        ({"chunk_size": 0}, "chunk_size must be at least 1"),
        ({"checkpoint": True}, "checkpoint must be the path"),
        ({"dtype": "float16"}, "dtype must be float32 or float64"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"experiment": lambda key, a: {"x": a}, "grid": {"a": [1.0]}, "repeats": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        run_grid(**arguments | change)


def test_a_random_key_is_refused_as_the_seed():
    with pytest.raises(TypeError, match="seed must be an integer"):
        monte_carlo(echo, GRID, repeats=1, seed=jax.random.key(0))
