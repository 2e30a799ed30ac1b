"""A model means the same on every call, in every way of calling, and under any of JAX's settings."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_runs_in_a_fresh_interpreter, assert_same_fit, flat, regression
from jax.experimental import checkify
from numpy.testing import assert_allclose

import sparsevl_jax as svl
from sparsevl_jax._core.execution import compiler, interpreter, programs, rules

x, noise = np.linspace(0.1, 1, 30), np.random.default_rng(0).standard_normal(30)
WIDE, KNOWN = svl.GaussianPrior(scale=100.0), svl.GaussianNoise(0.1)


def by_custom_jvp(slope):
    function = jax.custom_jvp(jnp.tanh)
    function.defjvp(lambda primals, tangents: (jnp.tanh(*primals), slope(*primals) * tangents[0]))
    return function


def by_equinox(slope):
    function = eqx.filter_custom_jvp(jnp.tanh)
    function.def_jvp(lambda primals, tangents: (jnp.tanh(*primals), slope(*primals) * tangents[0]))
    return function


def by_custom_gradient(slope):
    return jax.custom_gradient(lambda v: (jnp.tanh(v), lambda pull: slope(v) * pull))


def by_custom_root(slope):
    def function(v):
        return jax.lax.custom_root(
            lambda u: u - jnp.tanh(v), v, lambda *_: jnp.tanh(v), lambda _, push: push * slope(v) * jnp.cosh(v) ** 2
        )

    return function


@pytest.mark.parametrize("ruled", [by_custom_jvp, by_equinox, by_custom_gradient, by_custom_root])
def test_a_corrected_rule_is_used(ruled):
    def fit(tanh):
        return svl.fit(lambda w: tanh(w * x), np.tanh(x), WIDE, likelihood=KNOWN, method=svl.Laplace("gauss-newton"))

    wrong, right = fit(ruled(lambda v: 1 + 0 * v)), fit(ruled(lambda v: jnp.cosh(v) ** -2))
    assert_allclose(right.sd, fit(jnp.tanh).sd, rtol=1e-6)
    assert wrong.sd < 0.8 * right.sd


@pytest.mark.parametrize(
    "variant",
    [
        lambda k: jnp.searchsorted(x, jnp.asarray(x), side=("left", "right")[k]),
        lambda k: jax.lax.custom_root(lambda u: u - x - k, jnp.asarray(x), lambda _, u: u + k, lambda _, push: push),
    ],
    ids=["searchsorted", "custom_root"],
)
def test_what_an_operation_holds_is_part_of_g(variant):
    for k in (0, 1):
        post = svl.fit(lambda w, k=k: w * variant(k), 2.0 * variant(k), WIDE, likelihood=KNOWN)
        assert_allclose(post.estimate, 2, rtol=1e-4)


@pytest.mark.slow
def test_a_corrected_rule_of_a_rule_is_used():
    def fit(tanh):
        return svl.fit(lambda w: tanh(w * x), np.tanh(x) + 0.3, WIDE, likelihood=KNOWN).sd

    def with_slope_of_slope(factor):
        slope = jax.custom_jvp(lambda v: jnp.cosh(v) ** -2)
        slope.defjvps(lambda tangent, value, v: factor * value * jnp.tanh(v) * tangent)
        return by_custom_jvp(slope)

    wrong, right = fit(with_slope_of_slope(0.5)), fit(with_slope_of_slope(-2.0))
    assert_allclose(right, fit(jnp.tanh), rtol=1e-6)
    assert abs(wrong / right - 1) > 0.02


def test_a_file_that_g_reads_may_change(tmp_path):
    path = str(tmp_path / "x.npy")

    def g(w):
        return w * np.load(path)

    for stretch in (1, 2):
        np.save(path, stretch * x)
        assert_allclose(svl.fit(g, 2 * x, WIDE, likelihood=KNOWN).estimate, 2 / stretch, rtol=1e-5)


@pytest.mark.slow
def test_a_setting_that_g_depends_on_may_change():
    def g(w):
        return w * jax.random.normal(jax.random.key(0), (30,))

    for partitionable in (True, False, True):
        with jax.threefry_partitionable(partitionable):
            assert_allclose(svl.fit(g, g(2.0), WIDE, likelihood=KNOWN).estimate, 2, rtol=1e-5)


@pytest.mark.parametrize("make", [lambda: {0: 1.0}, lambda: [1.0], lambda: ["1"]], ids=["dict", "list", "texts"])
def test_each_fit_calls_its_own_callback(make):
    def fit(held):
        def g(w):
            return w * jax.pure_callback(lambda: np.float32(float(held[0]) * x), jax.ShapeDtypeStruct((30,), "f4"))

        return svl.fit(g, 2 * x, WIDE, likelihood=KNOWN).estimate

    first, second = make(), make()
    assert_allclose(fit(first), 2, rtol=1e-5)
    first[0] = type(first[0])(4)
    assert_allclose([fit(second), fit(first)], [2, 0.5], rtol=1e-5)


def test_a_callback_whose_variable_was_rebound_is_not_taken_for_its_old_self():
    def make(factor):
        def rebind(new):
            nonlocal factor
            factor = new

        return (
            lambda w: w * jax.pure_callback(lambda: np.float32(factor * x), jax.ShapeDtypeStruct((30,), "f4")),
            rebind,
        )

    first, rebind = make(1.0)
    svl.fit(first, 2 * x, WIDE, likelihood=KNOWN)
    rebind(4.0)
    assert_allclose(svl.fit(make(1.0)[0], 2 * x, WIDE, likelihood=KNOWN).estimate, 2, rtol=1e-5)


treated, codes = np.arange(30) % 2 == 1, np.arange(30, dtype=np.int8) * 4
dose = np.where(treated, x, 0)
AWKWARD = {
    "mask": (lambda w, treated, dose: (treated[:, None] * jnp.log(dose)) @ w, treated, np.c_[dose, dose**2 / 2]),
    "one_hot": (lambda w, group, x: jax.nn.one_hot(group, 2)[:, 1] * jnp.log(x) * w[0] + w[1], treated * 1, dose),
    "one_hot of columns": (
        lambda w, group, x: (jax.nn.one_hot(group, 2) * jnp.log(x)) @ w,
        treated * 1,
        np.c_[x, dose],
    ),
    "take": (lambda w, codes: w[0] + jnp.take(w[1] * jnp.arange(200.0), codes), codes),
    "select": (lambda w, k: jnp.select([k == i for i in range(70)], [w[0] + i * w[1] for i in range(70)]), codes),
    "erfinv": (lambda w, x: w[0] + w[1] * 1e16 * jax.scipy.special.erfinv(1e-16 * x), x),
}


def outcome(call):
    """A fit that g's NaN ends raises or warns outside a trace, and has a status inside one."""
    try:
        post = call()
    except (ValueError, svl.ConvergenceWarning):
        return np.full(4, np.nan)
    return flat((post.estimate, post.sd)) if post.converged else np.full(4, np.nan)


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.slow
def test_one_result_always(name, monkeypatch):
    g, *args = AWKWARD[name]

    def fit(*args):
        return svl.fit(g, noise, svl.GaussianPrior(2), args=args, likelihood=KNOWN)

    first = outcome(lambda: fit(*args))
    monkeypatch.setattr(programs, "CALLS_BEFORE_COMPILING", 0)
    for call in (lambda: fit(*args), lambda: jax.jit(fit)(*args), jax.jit(lambda: fit(*args))):
        assert_allclose(outcome(call), first, rtol=1e-6)
    assert np.isfinite(first).all() == np.isfinite(jax.jit(g)(np.ones(2), *args)).all()


def test_an_error_in_the_interpreter_reruns_the_call_on_xla(monkeypatch):
    monkeypatch.setitem(rules.RULES, "exp", lambda inputs, output: lambda x: x[(0,) * 9])
    assert_allclose(programs.program(lambda x: jnp.exp(x))(x), np.exp(x))


def test_an_option_that_xla_refuses_is_dropped(monkeypatch, compilations):
    monkeypatch.setattr(compiler, "CPU_OPTIONS", compiler.CPU_OPTIONS | {"xla_cpu_long_gone": True})
    twice = programs.program(lambda x: interpreter.on_xla(jnp.exp)(x) + jax.lax.bessel_i0e(0 * x))
    for _ in range(20):
        assert_allclose(twice(x), np.exp(x) + 1)
    assert compilations
    assert svl.monte_carlo(lambda key: {"one": jnp.ones(())}, {}, repeats=1)["one"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])
def test_strict_promotion_does_not_reach_the_package(method):
    X, y, _ = regression(20, 3)

    def fit(y, scale):
        prior = svl.GaussianPrior(), svl.SparsePrior(2, scale=scale)
        return svl.fit(svl.Linear(X), y, prior, likelihood=svl.GaussianNoise(weights=scale + 0 * y), method=method)

    expected = fit(y, 2.0)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        post = fit(y, 2.0)
        str(post), post.summary(), post.predict(svl.Linear(X), noise=True)
        post.sample(jax.random.key(0), 2), svl.sparsify(X, np.ones(3))
        svl.compare({"a": post, "b": post}), svl.compare_group({"a": x, "b": noise}, exact=False)
        jax.eval_shape(
            jax.vmap(jax.grad(lambda y, scale: fit(y, scale).free_energy, (0, 1))), np.stack([y, y]), np.ones(2)
        )
        with pytest.raises(ValueError, match="rank_promotion"):  # the user's own code is still held to them
            svl.fit(lambda w: (X * w).sum(axis=1), y, svl.GaussianPrior(3))
    assert_same_fit(post, expected)


@pytest.mark.slow
def test_sharded_rows_and_shard_map():
    script = """
import jax, numpy as np, pytest, sparsevl_jax as svl
from jax.sharding import NamedSharding, PartitionSpec as P
jax.config.update("jax_num_cpu_devices", 2)
rng = np.random.default_rng(0)
X, ys = np.float32(rng.standard_normal((20, 3))), np.float32(rng.standard_normal((2, 20)))
mesh = jax.make_mesh((2,), ("i",))
rows = lambda array: jax.device_put(array, NamedSharding(mesh, P("i")))
linear = lambda X, y: svl.fit(svl.Linear(X), y, svl.GaussianPrior(3)).estimate
general = lambda X, y: svl.fit(lambda w, X: X @ w, y, svl.GaussianPrior(3), args=(X,)).estimate
expected = linear(X, ys[0])
for fit in (linear, general):
    np.testing.assert_allclose(fit(rows(X), rows(ys[0])), expected, atol=1e-4)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(fit(rows(X), rows(ys[0])), expected, atol=1e-4)
    with pytest.raises(TypeError, match="AxisType.Auto"):
        jax.jit(fit)(rows(X), rows(ys[0]))
auto = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))
spread = jax.device_put((X, ys[0]), NamedSharding(auto, P("i")))
np.testing.assert_allclose(jax.jit(linear)(*spread), expected, atol=1e-4)
specs = dict(mesh=mesh, in_specs=P("i"), out_specs=P("i"))
each = lambda **options: jax.jit(jax.shard_map(lambda y: linear(X, y[0])[None], **specs, **options))
np.testing.assert_allclose(np.asarray(each(check_vma=False)(rows(ys)))[0], expected, atol=1e-4)
with pytest.raises(TypeError, match="check_vma=False"):
    each()(rows(ys))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.slow
def test_checkify():
    def checked(w):
        checkify.check(w < 50, "too large")
        return w * x

    with pytest.raises(TypeError, match="return NaN"):
        checkify.checkify(lambda y: svl.fit(checked, y, WIDE).estimate)(x + noise)
    error, estimate = checkify.checkify(lambda y: svl.fit(lambda w: w * x, y, WIDE).estimate)(x + noise)
    assert error.get() is None
    assert_allclose(estimate, svl.fit(lambda w: w * x, x + noise, WIDE).estimate)


@pytest.mark.slow
def test_a_small_checkpointed_loop_does_not_abort_xla(tmp_path):
    code = """
import jax, jax.numpy as jnp, numpy as np, sparsevl_jax as svl

def g(p):
    return jax.lax.scan(jax.checkpoint(lambda x, _: (jnp.sin(x) * p, x)), 1.0, length=30)[1]

y = g(0.9) + 0.01 * np.random.default_rng(0).standard_normal(30)
assert abs(svl.fit(g, y, svl.GaussianPrior((), mean=0.8), method=svl.EP()).estimate - 0.9) < 0.01
slopes = svl.monte_carlo(lambda key, p: {"slope": jax.grad(lambda p: g(p)[1])(p)}, {"p": [0.9]}, repeats=2)
assert np.allclose(slopes["slope"], np.sin(1))
"""
    assert_runs_in_a_fresh_interpreter(code, tmp_path)
