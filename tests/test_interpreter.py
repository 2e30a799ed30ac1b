"""The NumPy interpreter against XLA, primitive by primitive and on awkward values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCSR
from numpy.testing import assert_allclose

from sparsevl_jax._core.execution import interpreter, rules

AWKWARD = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3e10, -3e10, np.inf, -np.inf, np.nan, 1e-20]
UNARY = """abs atanh ceil cos erf erf_inv erfc exp expm1 floor is_finite lgamma log log1p logistic neg rsqrt sign sqrt
square tanh sinh cosh asinh"""
BINARY = "add div eq ge gt le lt max min mul ne pow rem sub"


def spd(x):
    return x @ x.T + jnp.eye(len(x), dtype=x.dtype)


def solves(x, y, i):
    flags = [(left, lower, turn, unit) for left in (0, 1) for lower in (0, 1) for turn in (0, 1) for unit in (0, 1)]
    names = ("left_side", "lower", "transpose_a", "unit_diagonal")
    a = x[:, :3] + 4 * jnp.eye(3, dtype=x.dtype)
    return [
        lax.linalg.triangular_solve(a, y if f[0] else y.T, **dict(zip(names, map(bool, f), strict=True))) for f in flags
    ]


def halvings(x):
    return lax.while_loop(lambda s: s[0].sum() > 0.1, lambda s: (s[0] / 2, s[1] + 1), (abs(x), 0))


# Each takes two (3, 4) arrays of floats, and five integers that may be out of any range.
ON_ANY_VALUES = {
    **{name: lambda x, y, i, name=name: getattr(lax, name)(x) for name in UNARY.split()},
    **{name: lambda x, y, i, name=name: getattr(lax, name)(x, y) for name in BINARY.split()},
    "powers": lambda x, y, i: [x**k for k in (0, 1, 2, 3, -1, -2, 7)] + [i**3, lax.pow(x, i[0])],
    "casts": lambda x, y, i: [x.astype(t) for t in (bool, "i4", "u1", "f4")] + [i.astype(x.dtype)],
    "integers": lambda x, y, i: [i // 3, i % -4, lax.div(i, 2 + 0 * i), ~i & 5 | i ^ 9, i.astype("u4") >> 3],
    "bits": lambda x, y, i: lax.bitcast_convert_type(i.astype("f4"), "u4") * np.uint32(0x9E3779B9),
    "round": lambda x, y, i: [jnp.round(x), lax.clamp(-1.0 + 0 * x[0, :1].astype("i4").astype(x.dtype)[0], x, abs(y))],
    "select": lambda x, y, i: [jnp.where(x > 0, x, y[0]), lax.select_n(abs(i[0]) % 3, x, y, -x)],
    "large select": lambda x, y, i: [
        jnp.where(rows[:, None], jnp.tile(x, (1, 2000)), other)
        for rows in (i[:3] == i[:3], i[:3] != i[:3], jnp.arange(3) <= i[0] % 2)
        for other in (y[0, 0], jnp.tile(y, (1, 2000)))
    ],
    "reductions": lambda x, y, i: [f(x, a) for f in (jnp.max, jnp.min, jnp.argmax, jnp.argmin) for a in (0, 1, None)],
    "logic": lambda x, y, i: [(x > y).all(0), (x > y).any(), (x > y).sum(1), x[:0].sum(0), x[:0].max(initial=0)],
    "order": lambda x, y, i: [jnp.sort(x, 0), jnp.argsort(x), lax.top_k(x, 3), lax.top_k(jnp.tile(x.ravel(), 9), 5)],
    "shapes": lambda x, y, i: [x.T, x[::-1], x[1:, ::2], x.reshape(2, 6), jnp.stack([x, y], 1), jnp.tile(x, (2, 1))],
    "parts": lambda x, y, i: [jnp.split(x, [1], 1), jnp.unstack(x, axis=1), jnp.r_[x, y], jnp.tri(3, 4), jnp.diag(x)],
    "broadcasts": lambda x, y, i: [
        lax.broadcast_in_dim(x[:, 0], (2, 3, 4), (1,)) + y,
        jnp.ones((2, 3), x.dtype) * x[0, 0],
    ],
    "pads": lambda x, y, i: [lax.pad(x, y[0, 0], [(1, 2, 1), (0, 1, 0)]), lax.pad(x, y[0, 0], [(-1, 0, 0), (0, 0, 0)])],
    "windows": lambda x, y, i: [lax.dynamic_slice(x, i[:2], (2, 2)), lax.dynamic_update_slice(x, y[:2, :2], i[:2])],
    "gathers": lambda x, y, i: [
        z.at[at].get(mode=mode)
        for mode in ("clip", "fill")
        for z, at in [(x, i), (x, (..., i)), (x, (i, i)), (x[0], i)]
    ],
    "batched gathers": lambda x, y, i: [
        jnp.take_along_axis(x, i[:3, None], 1),
        jax.vmap(lambda row, k: lax.dynamic_slice(row, (k,), (2,)))(x, i[:3]),
    ],
    "control": lambda x, y, i: [
        lax.switch(i[0], [jnp.sin, jnp.negative, abs], x),
        lax.scan(lambda c, row: (jnp.maximum(c, row), c - y[0]), y[1], x, reverse=True),
    ],
}
ON_ORDINARY_VALUES = {
    "sparse": lambda x, y, i: BCSR((x[0], np.int32([1, 3, 0, 1]), np.int32([0, 2, 2, 4])), shape=(3, 4)) @ y[0],
    "sums": lambda x, y, i: [x.sum(0), x.prod(), x.cumsum(1), lax.cummax(x, 0, True), x.cumprod(0), lax.cummin(x, 1)],
    "scatters": lambda x, y, i: [
        *(x.at[:, i].add(y[:, :1], mode=mode) for mode in ("clip", "drop")),
        x.at[i, i].mul(2),
        x.at[i[0]].set(y[0]),
        x.at[1:, ::2].set(y[:2, :2]),
        jax.vmap(lambda row, k: row.at[k].set(7))(x, i[:3]),
    ],
    "products": lambda x, y, i: [
        jnp.einsum(spec, x, y) for spec in ("ab,cb->ca", "ab,ab->b", "ab,ab->", "ab,cd->abcd", "ab,ac->acb")
    ],
    "cholesky": lambda x, y, i: [jnp.linalg.cholesky(spd(x)), jnp.isnan(jnp.linalg.cholesky(-spd(x)).diagonal())],
    "spectra": lambda x, y, i: [jax.tree.map(abs, (jnp.linalg.eigh(spd(x)), jnp.linalg.qr(x.T)))],
    "solves": solves,
    "loops": lambda x, y, i: [halvings(x), jax.vmap(halvings)(x)],
    "derivatives": lambda x, y, i: jax.hessian(lambda v: jnp.tanh(jax.nn.softplus(x @ v) @ y)[i[0] % 4])(y[0]),
    "special": lambda x, y, i: [
        *(f(1 + abs(x), 1 + abs(y)) for f in (lax.igamma, lax.igammac)),
        lax.digamma(1 + abs(x)),
        lax.polygamma(1 + 0 * x, 1 + abs(x)),
        lax.betainc(1 + abs(x), 1 + abs(y), lax.logistic(x)),
    ],
    "without a rule": lambda x, y, i: [jnp.fft.rfft(x).real.sum(), lax.bessel_i0e(x), jax.scipy.special.ndtri(x / 9)],
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ON_ANY_VALUES | ON_ORDINARY_VALUES)
def test_equals_xla(name, dtype):
    function, rng = (ON_ANY_VALUES | ON_ORDINARY_VALUES)[name], np.random.default_rng(0)
    compiled, routine = jax.jit(function), None
    for trial in range(12):
        x, y = rng.standard_normal((2, 3, 4)).astype(dtype)
        if name in ON_ANY_VALUES and trial % 2:
            x, y = (rng.permutation(AWKWARD).reshape(3, 4).astype(dtype) for _ in range(2))
        arguments = x, y, rng.integers(-6, 7, 5, dtype=np.int32)
        routine = routine or interpreter.Routine(jax.make_jaxpr(function)(*arguments))
        ours, _ = interpreter.run(routine, arguments)
        for k, (a, b) in enumerate(zip(ours, jax.tree.leaves(compiled(*arguments)), strict=True)):
            assert (a.shape, a.dtype) == (b.shape, b.dtype), k
            tolerance = 200 * np.finfo(np.float32 if a.dtype == np.float32 else dtype).eps
            assert_allclose(a, b, tolerance, tolerance, err_msg=f"output {k} of {arguments}")


def test_the_gradient_of_a_long_branch_stays_on_numpy():
    def branching(x):
        return lax.cond(x > 0, lambda x: functools.reduce(lambda y, _: y * y, range(60), x), jnp.exp, x)

    closed = jax.make_jaxpr(jax.grad(branching))(np.float64(1))
    assert interpreter.can_run(closed)
    assert_allclose(interpreter.run(interpreter.Routine(closed), [np.float64(-1)])[0], [np.exp(-1)])


def test_a_parameter_that_a_rule_does_not_know_goes_to_xla(monkeypatch):
    monkeypatch.setitem(rules.RULES, "cumsum", lambda inputs, output, axis: lambda x: np.cumsum(x, axis))
    closed = jax.make_jaxpr(lambda x: lax.cumsum(x, reverse=True))(np.ones(3))
    assert interpreter.run(interpreter.Routine(closed), [np.ones(3)])[0][0].tolist() == [3, 2, 1]


@pytest.mark.parametrize("turns", [10, 300_000])
def test_only_a_long_loop_is_compiled(turns, compilations):
    def count(x):
        scanned = lax.scan(lambda c, _: (c + x, None), 0 * x, length=turns)[0]
        return scanned, lax.while_loop(lambda c: c < turns, lambda c: c + x, 0 * x)

    outputs, _ = interpreter.run(interpreter.Routine(jax.make_jaxpr(count)(np.float64(1))), [np.float64(1)])
    assert list(outputs) == [turns, turns]
    assert len(compilations) == (0 if turns == 10 else 2)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.random.normal(jax.random.key(0)) * x,
        lambda x: x.astype(jnp.bfloat16),
        lambda x: jax.debug.print("{}", x),
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: x * jnp.ones(2**22),
    ],
    ids=["keys", "narrow floats", "effects", "callbacks", "large arrays"],
)
def test_what_numpy_cannot_do_is_left_to_xla(function):
    assert interpreter.can_run(jax.make_jaxpr(jnp.sin)(np.ones(())))
    assert not interpreter.can_run(jax.make_jaxpr(function)(np.ones(())))
