"""What a checkpoint accepts, what it refuses, and that stored ones keep opening."""

import functools
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import run_grid

from sparsevl_jax._core.files import atomic_write
from sparsevl_jax.montecarlo import checkpoint

VERSION_1 = Path(__file__).parent / "fixtures" / "montecarlo_checkpoint_v1"
TABLE = np.arange(3.0)


def shifted(key, a, shift=0.0):
    return {"x": a + shift + jax.random.key_data(key)[0] % 1000}


def closure(shift):
    return lambda key, a: shifted(key, a, shift)


def run(folder, experiment=shifted, **changes):
    arguments = {"grid": {"a": [0.25, 0.5]}, "repeats": 3, "settings": {"prior": {"rho": 1.0}}}
    return run_grid(experiment, checkpoint=folder, **arguments | changes)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_refused(folder, message, **changes):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        run(folder, **changes)
    assert contents(folder) == before


def edit_manifest(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_version_1_checkpoint_opens(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "run")
    xr.testing.assert_identical(run(folder), run(None))
    added = [np.load(folder / name)["positions"] for name in contents(folder).keys() - contents(VERSION_1)]
    assert sorted(np.concatenate(added)) == [4, 5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"repeats": 4}, "repeats is 3 there and 4 here"),
        ({"grid": {"a": [0.5, 0.25]}}, r"grid.a is \[0.25, 0.5\] there and \[0.5, 0.25\] here"),
        ({"dtype": "float32"}, "dtype is float64 there and float32 here"),
        ({"settings": {"prior": {"rho": 0.5}}}, "settings.prior.rho is 1.0 there and 0.5 here"),
        ({"experiment": closure(1.0)}, "experiment is shifted there and <lambda> here"),
    ],
)
def test_other_settings_are_refused_by_name(tmp_path, change, message):
    run(tmp_path)
    assert_refused(tmp_path, message, **change)


def test_reordered_axes_are_refused(tmp_path):
    run(tmp_path, grid={"a": [1.0, 2.0], "shift": [1.0, 2.0]})
    assert_refused(tmp_path, "order of the grid axes", grid={"shift": [1.0, 2.0], "a": [1.0, 2.0]})


@pytest.mark.parametrize(
    "bind",
    [
        closure,
        lambda shift: functools.partial(shifted, shift=shift),
        lambda shift: jax.tree_util.Partial(shifted, shift=np.array(shift)),
    ],
)
def test_other_bound_values_are_refused_by_name(tmp_path, bind):
    first = run(tmp_path, bind(1.0))
    xr.testing.assert_identical(run(tmp_path, bind(1.0)), first)
    assert_refused(tmp_path, "experiment.shift is 1.0 there and 2.0 here", experiment=bind(2.0))


def test_edited_code_and_globals_are_refused(tmp_path, monkeypatch):
    def fresh():
        return lambda key, a: {"x": jax.jit(lambda a: jax.nn.relu(a * TABLE))(a)}

    run(tmp_path, fresh())
    run(tmp_path, fresh())
    assert_refused(tmp_path, "experiment's code", experiment=lambda key, a: {"x": jnp.cos(a * TABLE)})
    monkeypatch.setitem(globals(), "TABLE", TABLE + 1)
    assert_refused(tmp_path, "a value that it reads", experiment=fresh())


def test_finished_run_computes_nothing_although_its_closure_changed(tmp_path):
    calls = []

    def counted(key, a):
        jax.debug.callback(lambda: calls.append(None))
        return {"x": a}

    run(tmp_path, counted)
    run(tmp_path, counted)
    assert len(calls) == 6


def test_under_other_versions_the_results_decide(tmp_path):
    run(tmp_path, lambda key, a: {"x": 2 * a})
    edit_manifest(tmp_path, versions={"jax": "0.0.1"})
    assert (run(tmp_path, lambda key, a: {"x": a + a}).x[1] == 1).all()
    assert_refused(tmp_path, "now gives other results", experiment=lambda key, a: {"x": 3 * a})
    assert_refused(tmp_path, "outputs are", experiment=lambda key, a: {"y": 2 * a})


@pytest.mark.parametrize(("name", "text"), [("notes.txt", ""), ("manifest.json", "{}"), ("manifest.json", "{")])
def test_foreign_folder_or_file_is_refused(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert_refused(tmp_path, "is not a checkpoint")
    with pytest.raises(ValueError, match="is a file"):
        run(tmp_path / name)


def test_newer_format_is_refused(tmp_path):
    run(tmp_path)
    np.savez(tmp_path / "chunk-new.npz", format_version=2)
    assert_refused(tmp_path, "format version 2 in chunk-new.npz")
    edit_manifest(tmp_path, format_version=2)
    assert_refused(tmp_path, "format version 2 in manifest.json")


def test_chunk_of_another_run_is_refused(tmp_path):
    run(tmp_path / "a")
    run(tmp_path / "b", seed=1)
    shutil.copy(next((tmp_path / "b").glob("chunk-*")), tmp_path / "a")
    assert_refused(tmp_path / "a", "holds chunk-.* another run")


def test_damaged_chunk_is_computed_again(tmp_path):
    expected = run(tmp_path)
    path = next(tmp_path.glob("chunk-*"))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.warns(RuntimeWarning, match="damaged"):
        xr.testing.assert_identical(run(tmp_path), expected)


def test_small_files_are_merged_without_loss(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_MERGE_EVERY", 20)
    writes, save = [], checkpoint.Checkpoint.save
    monkeypatch.setattr(checkpoint.Checkpoint, "save", lambda *args: writes.append(save(*args)))
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0}, raising=False)
    expected = run(tmp_path, repeats=25, chunk_size=1)
    n_writes = len(writes)
    assert len(list(tmp_path.glob("chunk-*"))) == n_writes // 20 + n_writes % 20 < n_writes
    xr.testing.assert_identical(run(tmp_path, repeats=25), expected)
    assert len(writes) == n_writes


def test_atomic_write_keeps_the_old_file_on_error(tmp_path):
    (tmp_path / "plain").write_text("")
    with atomic_write(tmp_path / "file") as temporary:
        temporary.write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_write(tmp_path / "file") as temporary:
        temporary.write_text("new")
        raise ZeroDivisionError
    assert contents(tmp_path) == {"plain": b"", "file": b"old"}
    assert (tmp_path / "file").stat().st_mode == (tmp_path / "plain").stat().st_mode
