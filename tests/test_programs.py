"""When a fit compiles, which fits share a program, and what a long or busy process keeps."""

import copy
import dataclasses
import functools
import gc
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from helpers import assert_same_fit, flat, regression, seeded_dataset
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import sparsevl_jax as svl
from sparsevl_jax import fitting
from sparsevl_jax._core.execution import interpreter, programs
from sparsevl_jax._core.layout import Layout
from sparsevl_jax.methods import sizes
from sparsevl_jax.methods.laplace import search
from sparsevl_jax.models import flatten_model

WIDE, KNOWN = svl.GaussianPrior(scale=100.0), svl.GaussianNoise(0.01)
x = np.linspace(0, 1, 20)
settings = types.ModuleType("settings")


@pytest.fixture
def traces(monkeypatch):
    """Grows by one whenever a solver is traced, in a process that has met no size yet."""
    calls, problem = [], fitting.Inputs.problem
    monkeypatch.setattr(fitting.Inputs, "problem", lambda self: calls.append(None) or problem(self))
    sizes._sizes.clear()
    programs._programs.clear()
    return calls


@pytest.mark.slow
def test_a_first_answer_compiles_nothing_and_writes_nothing(tmp_path):
    script = """
import sys, jax, numpy as np, sparsevl_jax as svl
events, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
X = np.random.default_rng(0).standard_normal((20, 30))
prior = svl.GaussianPrior(), svl.PositivePrior(), svl.SparsePrior(28, scale="learn", omega="learn")
for method in svl.EP(), svl.Laplace():
    post = svl.fit(svl.Linear(X), X[:, :4].sum(1) + X[::-1, 0] / 9, prior, method=method)
    print(post, post.interval(), post.estimate, post.support(), post.converged, post.predict(svl.Linear(X)))
assert not {"pandas", "scipy.linalg"} & set(sys.modules)
assert any("trace" in event for event in events) and not any("backend_compile" in event for event in events)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path, env={"HOME": str(tmp_path)})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])
@pytest.mark.parametrize("groups", [None, np.arange(14) // 2], ids=["single", "grouped"])
def test_looking_at_a_fit_compiles_nothing(method, groups, compilations):
    X, y, _ = regression(37, 14)
    post = svl.fit(svl.Linear(X), y, svl.SparsePrior(14, groups=groups), method=method)
    compilations.clear()
    axes = Figure().subplots(3)
    str(post), post._repr_html_(), post.summary(), post.interval(0.9)
    svl.plots.coefficients(post, ax=axes[0])
    svl.plots.fit(post, svl.Linear(X), y, ax=axes[1])
    svl.plots.trace(post, ax=axes[2])
    assert not compilations


def test_an_interval_does_not_depend_on_those_asked_for_before():
    X, y, _ = regression(37, 14)
    post = svl.fit(svl.Linear(X), y, svl.SparsePrior(14), method=svl.EP())
    jax.eval_shape(lambda: post.interval(0.9))
    for level in (0.9, 0.9, 0.5, 0.9):
        assert_allclose(post.interval(level), copy.copy(post).interval(level), atol=1e-10)
    with jax.enable_x64(False):
        low = post.interval(0.9)[0]
    assert isinstance(low, np.ndarray) and not low.flags.writeable


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tolerance"), [(svl.Laplace(), 1e-7), (svl.EP(), 1e-4)], ids=["laplace", "ep"])
def test_a_repeated_fit_is_compiled_once_and_keeps_its_answer(method, tolerance, compilations, traces):
    X, y, _ = regression(21, 33)
    fits = [svl.fit(svl.Linear(X), y, svl.SparsePrior(33), method=method) for _ in range(20)]
    assert len(compilations) == len(traces) == 1
    assert_same_fit(fits[0], fits[-1], tolerance)


@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])
@pytest.mark.parametrize("name", ["wide", "tall", "by row", "classes"])
def test_fewer_rows_share_a_program_and_change_nothing(name, method, traces):
    X, y, _ = regression(30, 40 if name == "wide" else 5)

    def fit(n):
        prior, data, likelihood = svl.SparsePrior(X.shape[1]), y, svl.GaussianNoise(precision_prior=(1, 1))
        if name == "by row":
            likelihood = svl.GaussianNoise(np.linspace(0.2, 0.5, 30)[:n])
        if name == "classes":
            prior, data, likelihood = svl.GaussianPrior((5, 3)), np.digitize(y, [-1, 1]), svl.Categorical()
        return svl.fit(svl.Linear(X[:n]), data[:n], prior, likelihood=likelihood, method=method)

    fit(30)
    padded = fit(26)
    assert len(traces) == 1
    sizes._sizes.clear()
    exact = fit(26)
    assert len(traces) == 2
    assert_same_fit(padded, exact, 1e-6)
    assert padded._data == exact._data
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-6), padded.noise_precision, exact.noise_precision)


@pytest.mark.slow
def test_wide_sparse_fits_in_float32_converge_on_either_engine(traces):
    """Of a thousand data sets, these are some that rounding tips into another mode, or that creep past a saddle."""
    seeds = 77, 104, 381, 611, 735, 1168, 1260
    datasets = [
        np.float32(np.column_stack(seeded_dataset(s, 10.0 ** (s % 4 - 1), (0, 0.5, 0.9)[s % 3])[:2])) for s in seeds
    ]
    rounds = [[svl.fit(svl.Linear(d[:, :-1]), d[:, -1], svl.SparsePrior(128)) for d in datasets] for _ in range(4)]
    assert all(post.converged for post in (*rounds[0], *rounds[-1]))
    for before, after in zip(rounds[0], rounds[1], strict=True):
        assert np.array_equal(before.estimate, after.estimate)


def test_new_data_and_settings_share_the_program(traces):
    for seed in range(3):
        (X, y, _), prior, noise = (
            regression(10, 3, seed),
            svl.GaussianPrior(3, scale=1 + seed),
            svl.GaussianNoise(1 + seed),
        )
        svl.fit(lambda w, X, gain: gain * X @ w, y, prior, args=(X, 1.0 + seed), likelihood=noise)
    assert len(traces) == 1


@pytest.mark.parametrize(("transform", "rows"), [(jax.grad, 211), (lambda f: lambda y: jax.vmap(f)(y[None]), 223)])
def test_a_transformation_does_not_trace_an_iteration_again(transform, rows, monkeypatch):
    calls, iterate = [], search.iterate
    monkeypatch.setattr(search, "iterate", lambda *arguments: calls.append(None) or iterate(*arguments))
    t = np.linspace(0, 1, rows)  # of a size that no other test has traced
    jax.eval_shape(transform(lambda y: svl.fit(lambda w: jnp.exp(-w * t), y, WIDE).free_energy), t)
    assert len(calls) == 1


def test_credible_sets_do_not_depend_on_those_asked_for_before():
    X = np.array([[1, 1], [0, 0.1]])
    post = svl.fit(svl.Linear(X), [9.0, 0.0], svl.SpikeSlabPrior(2), likelihood=svl.GaussianNoise(1.0), method=svl.EP())
    post.credible_sets()[0].clear()
    assert [len(post.credible_sets(level)[0]) for level in (0.95, 0.3, 0.95)] == [2, 1, 2]


def test_a_new_lambda_with_the_same_code_shares_the_program(traces):
    for stretch in (1.0, 10.0):
        t = stretch * x
        assert_allclose(svl.fit(lambda a, t=t: a * t, 2 * t, WIDE, likelihood=KNOWN).estimate, 2, rtol=1e-5)
    assert_allclose(svl.fit(lambda b: b * x, 3 * x, WIDE, likelihood=KNOWN).estimate, 3, rtol=1e-5)
    assert len(traces) == 1


@dataclasses.dataclass(eq=False)
class Holder:
    x: object

    def __call__(self, slope):
        return slope * self.x


def of_global(slope):
    return slope * x


def of_module(slope):
    return slope * settings.x


def of_own_attribute(slope):
    return slope * of_own_attribute.x


@jax.custom_jvp
def with_own_rule(slope):
    return slope * x


with_own_rule.defjvp(lambda primals, tangents: (primals[0] * x, tangents[0] * x))


@pytest.mark.parametrize(
    "way",
    ["global", "helper", "in place", "scalar", "module", "function", "callable", "method", "args", "dict", "rule"],
)
def test_a_second_fit_reads_what_has_changed(way, monkeypatch):
    base, own, holder, table = x, x.copy(), Holder(None), {}
    g, args = {
        "global": (of_global, ()),
        "helper": (lambda slope: of_global(slope), ()),
        "in place": (lambda slope: slope * own, ()),
        "scalar": (lambda slope: slope * stretch * base, ()),
        "module": (of_module, ()),
        "function": (of_own_attribute, ()),
        "callable": (holder, ()),
        "method": (holder.__call__, ()),
        "args": (lambda slope, held: slope * held.x, (holder,)),
        "dict": (lambda slope: slope * table["x"], ()),
        "rule": (with_own_rule, ()),
    }[way]
    for stretch in (1.0, 10.0, 1.0):
        own[:] = holder.x = table["x"] = settings.x = of_own_attribute.x = new = stretch * base
        monkeypatch.setitem(globals(), "x", new)
        post = svl.fit(g, 2 * new, WIDE, args=args, likelihood=KNOWN)
        assert_allclose([post.estimate, post.sd], [2, 0.01 / np.linalg.norm(new)], rtol=1e-5)
        assert_allclose(post.predict(g, *args).mean, 2 * new, rtol=1e-5)


def program_of(g):
    return flatten_model(g, (), Layout.of(0.0), [np.ones(1)])[0].program


@pytest.mark.slow
def test_programs_differ_exactly_when_the_computation_does():
    def solved(end):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return lambda rate: diffrax.diffeqsolve(term, diffrax.Euler(), 0, end, 0.1, 1.0, rate).ys

    def ruled(factor):
        identity = jax.custom_jvp(lambda v: v)
        identity.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
        return identity

    def calling(function):
        return lambda v: jax.pure_callback(function, v, jax.lax.stop_gradient(v))

    def jitted(array):
        return jax.jit(lambda v: v * array)

    for make, one, other in [(solved, 1, 2), (ruled, 1.0, 2.0), (calling, np.sin, np.cos), (jitted, x, x + 1)]:
        kept = program_of(make(one))
        assert program_of(make(one)) is kept, make
        assert program_of(make(other)) is not kept, make


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="memory maps are counted on Linux")
@pytest.mark.slow
def test_old_programs_give_back_their_memory_maps(monkeypatch, request):
    monkeypatch.setattr(programs, "_CAPACITY", 1)
    monkeypatch.setattr(programs, "CALLS_BEFORE_COMPILING", 0)
    gc.freeze()  # or each collection below would go through all that earlier tests have left
    request.addfinalizer(gc.unfreeze)
    counts = []
    for n in range(3, 7):
        svl.fit(lambda a, n=n: a * jnp.arange(n), np.arange(n), WIDE, likelihood=KNOWN)
        gc.collect()
        counts.append(len(Path("/proc/self/maps").read_text().splitlines()))
    assert counts[-1] - counts[1] < 100  # a program holds about 300


def test_small_fits_use_one_blas_thread_and_large_ones_keep_theirs(monkeypatch):
    def threads():
        return {library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"}

    seen, run = [], interpreter.run
    monkeypatch.setattr(interpreter, "run", lambda *args: seen.append(threads()) or run(*args))
    with threadpoolctl.threadpool_limits(2, "blas"):
        for n, p in ((20, 5), (600, 500)):
            X, y, _ = regression(n, p)
            svl.fit(svl.Linear(X), y, svl.GaussianPrior(p))
        assert (seen, threads()) == ([{1}, {2}], {2})


@pytest.mark.slow
def test_threads_fit_side_by_side():
    def fit(seed):
        X, y, _ = regression(15 + seed % 3, 4, seed)
        return flat(svl.fit(lambda w: jnp.sinh(X @ w / 9), y / 9, svl.GaussianPrior(4)).estimate)

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(fit, range(9))), list(map(fit, range(9))), rtol=1e-7)


def test_monte_carlo_reads_what_has_changed(monkeypatch):
    def experiment(key):
        return {"last": x[-1] * jnp.ones(())}

    assert svl.monte_carlo(experiment, {}, repeats=1)["last"] == 1
    monkeypatch.setitem(globals(), "x", 10 * x)
    assert svl.monte_carlo(experiment, {}, repeats=1)["last"] == 10
