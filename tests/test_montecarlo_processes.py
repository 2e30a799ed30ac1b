"""Kills, interrupts, several devices and several hosts, each in real processes."""

import json
import os
import signal
import socket
import subprocess
import sys

import montecarlo_worker as worker
import numpy as np
import pytest
import xarray as xr

from sparsevl_jax.montecarlo import monte_carlo

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
HANG_SECONDS = 180


@pytest.fixture
def start():
    started = []
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}

    def start(task, **options):
        command = [sys.executable, worker.__file__, json.dumps({"task": task, **options}, default=str)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(subprocess.Popen(command, text=True, env=environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def finish(process, code=0):
    out, err = process.communicate(timeout=HANG_SECONDS)
    assert process.returncode == code, err
    return out + err


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_here(**options):
    return monte_carlo(worker.experiment, worker.GRID, repeats=worker.REPEATS, **options)


def stored_positions(folder):
    return sorted(int(p) for path in folder.glob("chunk-*.npz") for p in np.load(path)["positions"])


@pytest.mark.parametrize(("write", "mid_write"), [(1, True), (4, True), (2, False)])
def test_killed_run_resumes_and_computes_only_the_rest(start, tmp_path, write, mid_write):
    folder, kill = tmp_path / "run", {"number": write, "mid_write": mid_write}
    finish(start("run", out=tmp_path / "x.nc", checkpoint=folder, chunk_size=1, kill=kill), -signal.SIGKILL)
    assert any(path.name.startswith(".partial") for path in folder.iterdir()) == mid_write
    assert (0 < len(stored_positions(folder)) < 42) == (write > 1)

    xr.testing.assert_identical(run_here(checkpoint=folder, chunk_size=5), run_here())
    assert stored_positions(folder) == list(range(42))
    assert not list(folder.glob(".partial*.npz"))


@pytest.mark.slow
def test_two_devices_resume_a_single_device_run(start, tmp_path):
    folder = tmp_path / "run"
    expected = run_here(checkpoint=folder, chunk_size=1)
    for path in sorted(folder.glob("chunk-*"))[1:]:
        path.unlink()
    finish(start("run", devices=2, out=tmp_path / "two.nc", checkpoint=folder, chunk_size=2))
    result = xr.load_dataset(tmp_path / "two.nc", engine="h5netcdf")
    assert result.attrs["devices_used"] == 2
    xr.testing.assert_allclose(result, expected, rtol=1e-14)


@pytest.mark.slow
def test_two_hosts_share_the_work_and_both_get_everything(start, tmp_path):
    expected = run_here(checkpoint=tmp_path / "own-1", chunk_size=1)  # a disk that only process 1 sees
    for path in sorted((tmp_path / "own-1").glob("chunk-*"))[2:]:
        path.unlink()
    port = free_port()

    processes = [start("host", port=port, index=index, folder=tmp_path) for index in range(2)]
    first, second = map(finish, processes)

    for name in ("shared-0", "shared-1", "own-0", "own-1"):
        result = xr.load_dataset(tmp_path / f"{name}.nc", engine="h5netcdf")
        assert result.attrs["devices_used"] == 1
        xr.testing.assert_allclose(result, expected, rtol=1e-14)
    assert stored_positions(tmp_path / "shared") == list(range(42))
    assert sorted(stored_positions(tmp_path / "own-0") + stored_positions(tmp_path / "own-1")) == [*range(42)]
    assert all("smallest row sum 65" in output for output in (first, second))  # a message of many pieces
    assert "process 1 was given another run: seed is 1 there and 0 here" in first
    assert "failed in process 0: ValueError('chunk_size" in second


@pytest.mark.slow
def test_recover_gives_the_same_on_two_hosts_of_two_devices(start, tmp_path):
    port = free_port()
    processes = [start("host", devices=2, port=port, index=k, folder=tmp_path, recovers=True) for k in range(2)]
    assert [" data sets" in finish(process) for process in processes] == [True, False]  # the progress bar
    for index in range(2):
        xr.testing.assert_allclose(xr.load_dataset(tmp_path / f"{index}.nc", engine="h5netcdf"), worker.recovered())


def test_ctrl_c_ends_a_run_that_would_take_hours(start):
    process = start("endless")
    assert process.stdout.readline().startswith("running")
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in finish(process, -signal.SIGINT)


def test_sigterm_ends_a_distributed_run(start):
    process = start("endless", port=free_port())
    assert process.stdout.readline().startswith("running")
    process.terminate()
    finish(process, -signal.SIGTERM)


@pytest.mark.slow
def test_batched_lapack_inside_an_experiment_does_not_hang(start):
    finish(start("lapack"))
