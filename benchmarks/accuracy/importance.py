"""Importance sampling against quadrature in accuracy, and against compiled NUTS in effective draws a second."""

import jax
import numpy as np
from common import seconds, show
from hard_models import skewed_problem
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.hmc import hmc
from scipy import special

import sparsevl_jax as svl

jax.config.update("jax_enable_x64", True)
AXIS = np.linspace(-6, 6, 301)
GRID = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)


def errors(problem):
    density = svl.log_density(**problem).log_density
    joint = np.asarray(jax.vmap(density)(GRID)) + 2 * np.log(AXIS[1] - AXIS[0])
    weights, w = special.softmax(joint), np.exp(GRID)
    mean, sd = weights @ w, (weights @ (w - weights @ w) ** 2) ** 0.5
    posts = (svl.fit(**problem, method=method) for method in (svl.Importance(), svl.Laplace(), svl.EP()))
    return [
        [abs(p.free_energy - special.logsumexp(joint)), np.max(abs(p.estimate - mean) / sd), np.max(abs(p.sd / sd - 1))]
        for p in jax.device_get(list(posts))
    ]


def rates(problem):
    density, start, _ = svl.log_density(**problem)
    initialise, step = hmc(lambda x: -density(x), algo="NUTS")
    state = initialise(start, 500, rng_key=jax.random.key(0))
    run = jax.jit(lambda state: jax.lax.scan(lambda state, _: (step(state), state.z), state, length=1500)[1][500:])
    nuts = effective_sample_size(np.asarray(run(state))[None]).min() / seconds(
        lambda: run(state).block_until_ready(), 5
    )
    effective = svl.fit(**problem, method=svl.Importance()).diagnostics["effective_draws"]
    ours = float(effective) / seconds(lambda: svl.fit(**problem, method=svl.Importance()), 11)
    return {"effective draws a second": ours, "× NUTS": ours / nuts}


for name in ("saturation", "q-learning"):
    worst = np.max([errors(skewed_problem(name, seed)) for seed in range(10)], axis=0)
    titles = ("evidence, nats", "means, SD", "SDs, share")
    rows = zip(("Importance", "Laplace", "EP"), worst, strict=True)
    show({f"{name}, worst of 10": method, **dict(zip(titles, row, strict=True))} for method, row in rows)
    show([rates(skewed_problem(name, 0))])
