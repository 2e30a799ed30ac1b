"""What 32 bits lose."""

import contextlib
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import sparsevl_jax as svl
from sparsevl_jax._core.checks import check_survives_jax

METHODS = pytest.mark.parametrize("method", [svl.Laplace(), svl.EP()], ids=["laplace", "ep"])
WIDE = svl.GaussianPrior(scale=100.0)
rng = np.random.default_rng(0)
x, noise = np.linspace(0, 1, 30), rng.standard_normal(30)


def scaled(a, x):
    return a * x


# What is lost on the way into JAX.

LOSSY = {
    "populations": np.linspace(1e6, 8e9, 30).astype(np.int64),
    "milliseconds": 1_700_000_000_000 + 1000 * np.arange(30),
    "unsigned": np.arange(30, dtype=np.uint64) << 40,
    "seconds": 1.7e9 + np.arange(30.0),
    "huge": 1e50 * x,
}


@pytest.mark.parametrize("name", LOSSY)
def test_values_that_32_bits_cannot_hold_are_refused(name):
    values = LOSSY[name]
    with jax.enable_x64(False):
        post = svl.fit(scaled, x + noise, WIDE, args=(x,))
        calls = [
            ("args", lambda: svl.fit(scaled, x, WIDE, args=(values,))),
            ("args", lambda: svl.fit(lambda a, d: a * d["t"], x, WIDE, args=(pd.DataFrame({"t": values}),))),
            ("args", lambda: post.predict(scaled, values)),
            ("values, which g reads", lambda: svl.fit(lambda a: a * values, x, WIDE)),
            ("experiment", lambda: svl.monte_carlo(jax.tree_util.Partial(scaled, values), {}, repeats=1)),
        ]
        for source, call in calls:
            with pytest.raises(ValueError, match=f"{source}.*jax_enable_x64"):
                call()
        rescaled = svl.fit(lambda a: a * ((values - values[0]) / np.ptp(values)), x / 2 + noise / 1e3, WIDE)
    assert_allclose(rescaled.estimate, 0.5, atol=2e-3)


def test_a_table_is_refused_just_when_float32_blurs_one_of_its_columns():
    rng, verdicts = np.random.default_rng(1), []
    for _ in range(500):
        table = (10 ** rng.uniform(0, 7, 3) + rng.standard_normal((6, 3))) * 10 ** rng.uniform(-1, 1, 3)
        verdicts.append(np.any(abs(table.astype(np.float32) - table) > 0.01 * np.ptp(table, axis=0)))
        expected = pytest.raises(ValueError, match="cannot keep") if verdicts[-1] else contextlib.nullcontext()
        with jax.enable_x64(False), expected:
            check_survives_jax(table, "X")
    assert 0.2 < np.mean(verdicts) < 0.8


@METHODS
@pytest.mark.parametrize("kind", ["masked", "masked integers", "nullable"])
def test_missing_values_in_args_are_nan(kind, method):
    missing, whole = np.arange(30) % 10 == 3, np.arange(30)
    gappy = {
        "masked": np.ma.masked_equal(np.where(missing, -999.0, whole), -999),
        "masked integers": np.ma.masked_equal(np.where(missing, -999, whole), -999),
        "nullable": pd.Series(whole, dtype="Int64").mask(missing),
    }[kind]
    y = 2 * whole + noise
    with pytest.raises(ValueError, match=r"args.*y\[3\], y\[13\], y\[23\]"):
        svl.fit(scaled, y, WIDE, args=(gappy,), method=method)
    post = svl.fit(scaled, np.where(missing, np.nan, y), WIDE, args=(gappy,), method=method)
    assert_same_fit(post, svl.fit(scaled, y[~missing], WIDE, args=(1.0 * whole[~missing],), method=method), 1e-6)


@pytest.mark.parametrize("dtype", ["boolean", "bfloat16"])
def test_y_of_other_types(dtype):
    plain = np.where(np.arange(30) == 4, np.nan, noise > 0)
    y = pd.Series(plain).astype("boolean") if dtype == "boolean" else jnp.asarray(plain, jnp.bfloat16)
    assert_same_fit(*(svl.fit(svl.Linear(x[:, None]), data, WIDE, likelihood=svl.Bernoulli()) for data in (y, plain)))


# A change of precision between two calls.


def _fitted(g, prior, likelihood):
    return svl.fit(g, noise, prior, likelihood=likelihood).estimate


def _with_random_effects(g, prior, likelihood):
    return _fitted(g, svl.RandomEffects(3, sd=1.0), likelihood)


def _simulated(g, prior, likelihood):
    return svl.simulate(g, np.ones(3), jax.random.key(0), likelihood=likelihood).y


def _in_monte_carlo(*problem):
    return svl.monte_carlo(lambda key, unit: {"w": unit * _fitted(*problem)}, {"unit": [1.0]}, repeats=1)["w"]


def _recovered(g, prior, likelihood):
    found = svl.recover({"a": (g, prior)}, likelihood=likelihood, n_datasets=2, method=svl.Laplace())
    return found.results["a_estimate"]


@pytest.mark.parametrize("x64", [True, False], ids=["to float64", "to float32"])
@pytest.mark.parametrize(
    "call",
    [_fitted, _with_random_effects, _simulated, _in_monte_carlo, pytest.param(_recovered, marks=pytest.mark.slow)],
)
def test_a_model_that_has_run_in_one_precision_runs_as_a_new_one_in_the_other(call, x64):
    def problem():
        levels, weights, gain = np.arange(30) % 3, x.copy(), np.array(0.7)
        # Its last term gives each direction a trace of its own, as only the first of equal traces is kept.
        return (
            lambda a: gain * a[levels] * weights + x64 * a[0],
            svl.GaussianPrior(3, scale=0.3),
            svl.GaussianNoise(0.9),
        )

    used = problem()
    with jax.enable_x64(not x64):
        call(*used)
    with jax.enable_x64(x64):
        assert_array_equal(call(*used), call(*problem()))


# Evidence that cancels in float32.


@METHODS
@pytest.mark.parametrize("name", ["poisson", "binomial", "categorical", "sharp noise prior"])
def test_large_counts_keep_their_evidence_in_float32(name, method):
    own, X = np.random.default_rng(1), np.c_[np.ones(60), np.linspace(-1, 1, 60)]
    likelihood, y, shape = {
        "poisson": (svl.Poisson(), own.poisson(np.exp(X @ [14, 0.05])), 2),
        "binomial": (svl.Binomial(3_000_000), own.binomial(3_000_000, special.expit(X @ [0.3, 0.5])), 2),
        "categorical": (svl.Categorical(), own.multinomial(2_000_000, [0.2, 0.3, 0.5], 60), (2, 3)),
        "sharp noise prior": (svl.GaussianNoise(precision_prior=(1e7, 1e7)), own.normal(X[:, 1]), 2),
    }[name]
    prior = svl.GaussianPrior(shape, scale=[0, 10, 10] if name == "categorical" else 10)
    double = svl.fit(svl.Linear(X), y, prior, likelihood=likelihood, method=method)
    with jax.enable_x64(False):
        single = svl.fit(svl.Linear(X), y, prior, likelihood=likelihood, method=method)
    assert_allclose(single.free_energy, double.free_energy, atol=0.1)


@pytest.mark.slow
def test_no_fit_of_an_ep_sweep_fails_in_float32():
    results = svl.sweep([0.01, 0.1, 1, 10, 100], [0, 0.25, 0.5, 0.9], n_datasets=8, method=svl.EP(), dtype=np.float32)
    assert results.attrs["n_failed"] == 0


@pytest.mark.parametrize("smoothness", [1, 2])
def test_ep_on_look_alike_columns_is_the_same_in_float32(smoothness):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 400))
    for _ in range(smoothness):
        X = X.cumsum(axis=1)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = X[:, 100] - X[:, 300] + 0.01 * rng.standard_normal(40)
    single, double = (
        svl.fit(svl.Linear(X.astype(dtype)), y.astype(dtype), svl.SparsePrior(400), method=svl.EP())
        for dtype in (np.float32, np.float64)
    )
    assert_allclose(single.free_energy, double.free_energy, atol=0.01)
    assert_allclose(single.noise_precision, double.noise_precision, rtol=0.005)
    assert_allclose((single.estimate - double.estimate) / double.sd, 0, atol=0.005)


@pytest.mark.slow
def test_a_checkpoint_resumes_in_its_own_precision(tmp_path, capsys):
    from sparsevl_jax.cli import main

    command = (
        f"sweep --precision 1 --sparsity 0.5 --n-datasets 4 --n-obs 8 --n-params 6 --checkpoint {tmp_path}".split()
    )
    assert main([*command, "--dtype", "float32"]) == main(command) == 0
    assert json.loads((tmp_path / "manifest.json").read_text())["run"]["dtype"] == "float32"
    assert main([*command, "--dtype", "float64"]) == 1
    assert "dtype is float32 there" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": "1000", "slurm/cpu.max": "150000 100000", "cpu.max": "max 1"}),
        (
            "4:memory:/docker/x\n3:cpu,cpuacct:/docker/x",
            {
                "memory/docker/x/memory.limit_in_bytes": "1000",
                "cpu,cpuacct/docker/cpu.cfs_quota_us": "200000",
                "cpu,cpuacct/docker/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_limits_of_nested_control_groups_are_honoured(membership, files, tmp_path, monkeypatch):
    from sparsevl_jax._core import machine

    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert (machine.memory(), machine.cores()) == (1000, 2)
