"""A run in a process of its own, for the tests of kills, devices and hosts. Its argument is JSON."""

import json
import os
import signal
import sys
import warnings

import jax
import jax.numpy as jnp

import sparsevl_jax as svl
from sparsevl_jax.montecarlo import monte_carlo

GRID = {"sd": [0.5, 1.0, 2.0], "kind": ["raw", "squared"]}
REPEATS = 7


def experiment(key, sd, kind):
    draws = sd * jax.random.key_data(key) / 2.0**32  # uniform, and quick to compile
    return {"draws": draws**2 if kind == "squared" else draws, "large": draws[0] > 0.5}


def batched_lapack(key):
    def step(_, x):
        factor = jnp.linalg.cholesky(x @ x.mT + jnp.eye(64))
        return jax.scipy.linalg.solve_triangular(factor, x, lower=True)

    x = jnp.cos(jnp.arange(32 * 64 * 64.0) * (jax.random.key_data(key)[0] % 100)).reshape(32, 64, 64)
    return {"total": jax.lax.fori_loop(0, 5, step, x).sum()}


def kill_at_write(number, *, mid_write):
    """SIGKILL this process at its `number`-th write: with the file half written, or once it is in place."""
    replace, writes = os.replace, []

    def replace_or_die(source, target):
        writes.append(target)
        if len(writes) == number and mid_write:
            os.truncate(source, os.path.getsize(source) // 2)
        else:
            replace(source, target)
        if len(writes) == number:
            os.kill(os.getpid(), signal.SIGKILL)

    os.replace = replace_or_die


def record_devices():
    """The set of devices on which chunks will have run."""
    call, used = jax.stages.Compiled.__call__, set()

    def recording_call(self, *args):
        outputs = call(self, *args)
        used.update(device.id for output in outputs.values() for device in output.devices())
        return outputs

    jax.stages.Compiled.__call__ = recording_call
    return used


def run(out, **options):
    used = record_devices()
    result = monte_carlo(experiment, GRID, repeats=REPEATS, **options)
    result.assign_attrs(devices_used=len(used)).to_netcdf(out, engine="h5netcdf")


def recovered(**options):
    x, noise = jnp.linspace(-1, 1, 10), svl.GaussianNoise(1.0)
    models = {"slope": (lambda w: w * x, svl.GaussianPrior()), "level": (lambda w: w + 0 * x, svl.GaussianPrior())}
    return svl.recover(models, likelihood=noise, method=svl.Laplace(), n_datasets=9, chunk_size=2, **options).results


def run_as_host(port, index, folder, recovers=False):
    jax.config.update("jax_cpu_collectives_implementation", None)  # gloo would listen beyond loopback
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    if recovers:
        recovered(progress=True).to_netcdf(f"{folder}/{index}.nc", engine="h5netcdf")
        return
    run(f"{folder}/shared-{index}.nc", checkpoint=f"{folder}/shared", chunk_size=4)
    run(f"{folder}/own-{index}.nc", checkpoint=f"{folder}/own-{index}")
    wide = monte_carlo(lambda key: {"x": jax.random.uniform(key, (2**17,))}, {}, repeats=12)
    print("smallest row sum", int(wide.x.sum("x_dim_0").min()))
    for options in ({"seed": index}, {"chunk_size": index}):
        try:
            monte_carlo(experiment, GRID, repeats=REPEATS, **options)
        except (ValueError, RuntimeError) as error:
            print(error)


def run_until_interrupted(port=None):
    if port is not None:
        jax.config.update("jax_cpu_collectives_implementation", None)
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 1, 0, coordinator_bind_address=address, cluster_detection_method="deactivate"
        )

    def endless(key):
        jax.debug.callback(lambda: print("running", flush=True))
        return {"x": jax.lax.fori_loop(0, 10**6, lambda _, x: jnp.cos(x), jax.random.uniform(key))}

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    monte_carlo(endless, {}, repeats=10**6)


def main(task, devices=1, kill=None, **options):
    warnings.simplefilter("error", RuntimeWarning)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_enable_x64", True)
    if kill:
        kill_at_write(**kill)
    tasks = {
        "run": run,
        "host": run_as_host,
        "endless": run_until_interrupted,
        "lapack": lambda: monte_carlo(batched_lapack, {}, repeats=50),
    }
    tasks[task](**options)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
