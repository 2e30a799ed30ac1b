"""Dynamic causal modelling of fMRI (Friston et al. 2003), with the BOLD signal of Stephan et al. (2007)."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sparsevl_jax as svl
from sparsevl_jax.catalogue.entry import Entry, require_count

AUTOREGULATION, STIFFNESS, EXTRACTION = 0.41, 0.32, 0.34  # γ, α and ρ of the balloon model
VOLUME, ECHO_TIME, OFFSET, RELAXATION = 4.0, 0.04, 40.3, 25.0  # V₀ in percent, TE, ϑ₀ and r₀, at 1.5 tesla
LEAST_FLOW = 0.05  # as a share of that at rest. Under strong inhibition the equations would make it negative
STATES = {"activity": 0.0, "signal": 0.0, "flow": 1.0, "volume": 1.0, "deoxygenated": 1.0}  # at rest


def dcm_fmri(
    regions: int | Sequence[str], inputs: int = 1, *, scan_time: float = 2.0, confounds: int = 0, step: float = 0.25
) -> Entry:
    """Regions drive each other, inputs u drive them and change their connections, and blood flow blurs what is seen.

        dz/dt = (connections − diag(decay) + Σⱼ uⱼ modulations[j]) z + drives u

    Row i and column k are the effect of region k on region i, in hertz. Each region's activity z widens its vessels, in
    a balloon model with its own `signal_decay` and `transit` time. `ratio` is that of the signal inside the vessels to
    that outside. The priors of `connections`, `modulations` and `drives` are sparse.

    y is a dict with each region's series, in percent of its baseline, and each learns its own noise. The argument is a
    dict too. Its `inputs` have the shape (scans, bins, inputs), with any number of bins from one scan to the next. Its
    `confounds`, if there are any, have a row for each scan. Each region has an intercept besides.

    Args:
        regions: their names, in the order of the matrices; or their number, which names them "0", "1" and so on.
        inputs, confounds: their numbers.
        scan_time: in seconds.
        step: the longest of Runge and Kutta's steps, in seconds.

    Examples:
        >>> svl.catalogue.dcm_fmri(["V1", "V5", "SPC"], inputs=2).prior["modulations"].shape
        (2, 3, 3)
    """
    names = [str(k) for k in range(regions)] if isinstance(regions, int | np.integer) else list(regions)
    require_count(inputs, "inputs", 1)
    require_count(confounds, "confounds", 0)
    if isinstance(regions, str) or not names or len(set(names)) < len(names):
        raise ValueError(f"regions must be their number, or a list of different names, not {regions!r}")
    if not (scan_time > 0 and step > 0):
        raise ValueError("scan_time and step must be above 0")
    count = len(names)

    def observe(params: Any, state: Any, scan: Any) -> dict[str, jax.Array]:
        if ("confounds" in scan) != bool(confounds) or (confounds and scan["confounds"].shape != (confounds,)):
            raise ValueError(
                f"the model was made with confounds={confounds}, and must be given as many columns of them"
            )
        nuisance = params["intercept"] + (scan["confounds"] @ params["confounds"] if confounds else 0)
        return dict(zip(names, _bold(params, state) + nuisance, strict=True))

    def evolve(params: Any, state: Any, scan: Any) -> Any:
        if scan["inputs"].shape[1:] != (inputs,):
            raise ValueError(f"inputs must have the shape (scans, bins, {inputs}); reshape(scans, -1, {inputs}) them")
        repeats = math.ceil(scan_time / len(scan["inputs"]) / step)
        by_step = jnp.repeat(scan["inputs"], repeats, axis=0)
        advance = partial(_runge_kutta, params, scan_time / len(by_step))
        states = jax.lax.scan(lambda x, u: (advance(x, u), None), jnp.stack([state[name] for name in STATES]), by_step)
        return dict(zip(STATES, states[0], strict=True))

    prior = {
        "connections": svl.SparsePrior((count, count), scale=0.2 * (1 - np.eye(count))),
        "modulations": svl.SparsePrior((inputs, count, count), scale=0.08),
        "drives": svl.SparsePrior((count, inputs), scale=0.15),
        "decay": svl.PositivePrior(count, median=1.0, log_scale=0.3),
        "signal_decay": svl.PositivePrior(count, median=0.65, log_scale=0.19),
        "transit": svl.PositivePrior(count, median=0.98, log_scale=0.24),
        "ratio": svl.PositivePrior(median=1.0, log_scale=0.5),
        "intercept": svl.GaussianPrior(count, scale=10.0),
    }
    if confounds:
        prior["confounds"] = svl.GaussianPrior((confounds, count), scale=10.0)
    g = svl.Dynamic(
        observe, lambda params: {name: jnp.full(count, rest) for name, rest in STATES.items()}, evolve=evolve
    )
    return Entry(g, prior, {name: svl.GaussianNoise(precision_prior=(1.0, 0.02)) for name in names})


def _slopes(params: Any, coupling: jax.Array, drive: jax.Array, states: jax.Array) -> jax.Array:
    activity, signal, flow, volume, deoxygenated = states
    inflow = jnp.maximum(flow, LEAST_FLOW)
    outflow = jnp.exp(jnp.log(volume) / STIFFNESS)
    extracted = -jnp.expm1(math.log(1 - EXTRACTION) / inflow) / EXTRACTION
    return jnp.stack(
        [
            jnp.sum(coupling * activity, axis=1) + drive,
            activity - params["signal_decay"] * signal - AUTOREGULATION * (flow - 1),
            signal,
            (inflow - outflow) / params["transit"],
            (inflow * extracted - outflow * deoxygenated / volume) / params["transit"],
        ]
    )


def _runge_kutta(params: Any, seconds: float, states: jax.Array, u: jax.Array) -> jax.Array:
    """One step of the fourth order, during which the inputs stay as they are."""
    modulation = jnp.sum(u[:, None, None] * params["modulations"], axis=0)
    coupling = params["connections"] - jnp.diag(params["decay"]) + modulation
    slopes = partial(_slopes, params, coupling, jnp.sum(params["drives"] * u, axis=1))
    first = slopes(states)
    second = slopes(states + seconds / 2 * first)
    third = slopes(states + seconds / 2 * second)
    return states + seconds / 6 * (first + 2 * second + 2 * third + slopes(states + seconds * third))


def _bold(params: Any, state: Any) -> jax.Array:
    volume, deoxygenated, ratio = state["volume"], state["deoxygenated"], params["ratio"]
    outside = 4.3 * OFFSET * EXTRACTION * ECHO_TIME * (1 - deoxygenated)
    inside = ratio * RELAXATION * EXTRACTION * ECHO_TIME * (1 - deoxygenated / volume)
    return VOLUME * (outside + inside + (1 - ratio) * (1 - volume))
