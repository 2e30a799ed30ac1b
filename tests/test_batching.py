"""The batched path: loops that do not wait for stragglers, and chunks that suit a device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import regression
from numpy.testing import assert_allclose, assert_array_equal

import sparsevl_jax as svl
from sparsevl_jax._core.batching import loop
from sparsevl_jax.montecarlo import devices, sizing
from sparsevl_jax.numerics import linalg


def count_down(turns, rate, shared, watch=lambda _: None):
    def advance(fixed, carry):
        watch(carry[0])
        return carry[0] - 1, carry[1] + fixed[0] * fixed[1]

    return loop(lambda carry: carry[0] > 0, advance, (rate, shared), (turns, jnp.zeros(2)))[1]


@pytest.mark.parametrize("shape", [(1,), (7,), (64,), (301,), (260, 3), (3, 260)])
def test_every_lane_ends_as_it_would_alone(shape):
    rng, shared, function = np.random.default_rng(len(shape)), np.array([1.0, -2.0]), count_down
    turns, rates = rng.geometric(0.15, shape) - 1, rng.standard_normal(shape)
    for _ in shape:
        function = jax.vmap(function, (0, 0, None))
    assert_allclose(jax.jit(function)(turns, rates, shared), (turns * rates)[..., None] * shared)


def test_stragglers_do_not_hold_up_a_batch():
    turns, lanes = np.round(np.exp(np.random.default_rng(0).normal(2, 0.5, 1024))), []

    @jax.custom_batching.custom_vmap
    def watch(x):
        jax.debug.callback(lambda x: lanes.append(x.size), x)
        return x

    watch.def_vmap(lambda _size, _mapped, x: (watch(x), True))
    jax.vmap(lambda turns: count_down(turns, 1.0, 1.0, watch))(turns)
    jax.effects_barrier()
    assert turns.mean() / turns.max() < 0.25
    assert turns.sum() / sum(lanes) > 0.7
    # The pool needs at most the stragglers' work over its size, and then the slowest lane's turns.
    assert len(lanes) < turns.max() + np.sum(np.maximum(turns - np.quantile(turns, 0.6), 0)) / 22


@pytest.mark.parametrize("n", [12, pytest.param(20, marks=pytest.mark.slow)], ids=["pooled", "one by one"])
@pytest.mark.slow
def test_batched_fits_equal_single_ones(n, monkeypatch):
    monkeypatch.setattr("sparsevl_jax._core.batching._MANY_LANES", 64)
    Xs, ys = map(np.stack, zip(*(regression(n, 30, seed=seed)[:2] for seed in range(64)), strict=True))
    Xs[5] *= 1e5  # has no closed-form start, and so climbs twice
    ys[9, 0] = np.inf

    def one(X, y):
        post = svl.fit(svl.Linear(X), y, svl.SparsePrior(30))
        return post.free_energy, post.estimate, post.iterations, post.status

    batch = jax.jit(jax.vmap(one))(Xs, ys)
    assert batch[3][9] == svl.Status.INVALID_INPUT
    for lane in (0, 5, 63, *np.argsort(batch[2])[-3:]):
        alone = one(Xs[lane], ys[lane])
        for k in (0, 1, 3):
            assert_allclose(batch[k][lane], alone[k], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("flattest", [1.0, 1e-5, 1e-14])
def test_shortcuts_and_an_accelerators_forms_equal_the_careful_one(flattest):
    rng = np.random.default_rng(0)
    A, residual, extra = 3 * rng.standard_normal((20, 40)), rng.standard_normal(20), rng.standard_normal(40)
    c = np.r_[flattest, rng.uniform(0.5, 2, 39)]
    cov = np.linalg.inv(A.T @ A + np.diag(c))
    step = cov @ (A.T @ residual + extra)
    expected = step, residual - A @ step, 1 - c * cov.diagonal(), cov.diagonal(), np.diag(A @ cov @ A.T)
    factor = jax.jit(linalg._with_one_branch)(A, c)
    in_step = linalg.Digest.of(factor, c, residual, extra)
    for digest in (linalg.quick_digest(A, c, residual, extra), in_step):
        for found, true in zip(digest, (*expected, -np.linalg.slogdet(cov)[1]), strict=False):
            assert_allclose(found, true, rtol=1e-7)


def draw(key, sd):
    return {"x": sd * jnp.sort(jax.random.normal(key, (1000,)) ** 3)[:2]}


@pytest.fixture
def chunks(monkeypatch):
    """The size of each batch that is run, on a CPU that is taken for an accelerator."""
    sizes, call = [], jax.stages.Compiled.__call__

    def record(self, arrays, inputs, count):
        sizes.append(len(inputs.repeat))
        return call(self, arrays, inputs, count)

    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    monkeypatch.setattr(jax.stages.Compiled, "__call__", record)
    return sizes


@pytest.mark.parametrize("chunk_size", [None, 500])
def test_a_chunk_is_no_larger_than_the_run(chunks, chunk_size):
    svl.monte_carlo(draw, {"sd": [1.0, 2.0]}, repeats=5, chunk_size=chunk_size)
    assert chunks == [10]


@pytest.mark.slow
def test_a_chunk_follows_the_compiled_memory(chunks, monkeypatch):
    def hoarder(key):
        return {f"x{k}": k * jax.random.normal(key, (1000,)) for k in range(20)}

    monkeypatch.setattr(sizing, "free_memory", lambda _: 50 * 2 * 20 * 8000)  # the outputs of two chunks of 50
    svl.monte_carlo(hoarder, {}, repeats=200)
    assert 30 <= max(chunks) <= 50
    assert sum(chunks) < 200 + len(chunks)


@pytest.mark.slow
def test_running_out_of_memory_halves_the_chunk_and_loses_nothing(chunks, monkeypatch, tmp_path):
    whole, call, room = svl.monte_carlo(draw, {"sd": [1.0]}, repeats=40), jax.stages.Compiled.__call__, [16, 4]

    def crowded(self, arrays, inputs, count):
        if len(inputs.repeat) > (room.pop(0) if len(room) > 1 else room[0]):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes")
        return call(self, arrays, inputs, count)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", crowded)
    xr.testing.assert_allclose(
        svl.monte_carlo(draw, {"sd": [1.0]}, repeats=40, chunk_size=16, checkpoint=tmp_path), whole
    )
    assert_array_equal(chunks, [40, 16, *[4] * 6])
    room[0] = 0
    with pytest.raises(MemoryError, match="even one data set"):
        svl.monte_carlo(draw, {"sd": [1.0]}, repeats=2)
