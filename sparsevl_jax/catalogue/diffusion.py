"""The drift-diffusion model (Ratcliff 1978), by Navarro and Fuss's (2009) series. The priors are near those of
Wiecki et al. (2013)."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sparsevl_jax as svl
from sparsevl_jax.catalogue.entry import Entry

SHORT = 0.5  # a time over the squared boundary. Below it the first series is exact to 1e-10, and above it the second
EARLIEST = 0.004  # a time over the squared distance to the bound, at which the density has fallen by a factor of e¹²⁵
CELLS = 256  # of the grid from which times are drawn


def drift_diffusion(*, bias: bool = False, drift_by: Sequence[str] = ()) -> Entry:
    """Evidence drifts, under unit noise, until it meets one of two bounds. The response follows after a `delay`.

    The bounds lie `boundary` apart, and a positive `drift` leads to the upper one. y is the response time in seconds,
    negative at the lower bound. The argument is a table with a row for each trial.

    A response that comes before its delay has no density. Its log is still finite, below −100, and leads a search back
    from any start.

    Args:
        bias: whether the start is a parameter, `bias`, as a share of the way up. Otherwise it is the middle.
        drift_by: columns of the table. Each adds itself times its parameter, `drift_<column>`, to the trial's drift.

    Examples:
        >>> sorted(svl.catalogue.drift_diffusion(bias=True, drift_by=["contrast"]).prior)
        ['bias', 'boundary', 'delay', 'drift', 'drift_contrast']
    """
    columns = [drift_by] if isinstance(drift_by, str) else list(drift_by)

    def g(params: Any, trials: Any) -> dict[str, jax.Array]:
        count = len(jax.tree.leaves(trials)[0])
        drift = params["drift"] + sum(params[f"drift_{name}"] * trials[name] for name in columns)
        own = {"boundary": params["boundary"], "drift": drift, "delay": params["delay"]}
        return {
            name: jnp.broadcast_to(value, count) for name, value in (own | {"bias": params.get("bias", 0.5)}).items()
        }

    prior: dict[str, Any] = {
        name: svl.GaussianPrior(scale=3.0) for name in ("drift", *(f"drift_{one}" for one in columns))
    }
    prior["boundary"] = svl.PositivePrior(median=1.5, log_scale=0.5)
    prior["delay"] = svl.PositivePrior(median=0.3, log_scale=0.6)
    if bias:
        prior["bias"] = svl.BoundedPrior(logit_scale=0.5)
    return Entry(g, prior, svl.LogLikelihood(_log_density, _sample))


def _log_density(trials: Any, y: jax.Array) -> jax.Array:
    """The upper bound is the lower one of the mirrored process."""
    is_upper = y > 0
    drift = jnp.where(is_upper, -trials["drift"], trials["drift"])
    start = jnp.where(is_upper, 1 - trials["bias"], trials["bias"])
    return _at_the_lower_bound(jnp.abs(y) - trials["delay"], trials["boundary"], drift, start)


def _at_the_lower_bound(time: jax.Array, boundary: jax.Array, drift: jax.Array, start: jax.Array) -> jax.Array:
    """The log density of a first passage. The drift only tilts that of a process without any, between 0 and 1."""
    scaled, earliest = time / boundary**2, EARLIEST * start**2
    is_early, is_short = scaled < earliest, scaled < SHORT
    short = _by_images(jnp.where(is_early, earliest, jnp.where(is_short, scaled, SHORT)), start)
    without_drift = jnp.where(is_short, short, _by_waves(jnp.where(is_short, SHORT, scaled), start))

    lead = jnp.where(is_early, 1 - scaled / earliest, 0)
    too_early = (lead + lead**2) / (2 * EARLIEST)  # the short series' exponent goes on as its Taylor polynomial
    tilt = -drift * boundary * start - drift**2 * jnp.maximum(time, 0) / 2
    return without_drift - too_early + tilt - 2 * jnp.log(boundary)


def _by_images(time: jax.Array, start: jax.Array) -> jax.Array:
    """ln of (2π t³)^(−½) Σ (w + 2k) exp(−(w + 2k)² / 2t), over all integers k."""
    images = sum((start + 2 * k) * jnp.exp(-2 * k * (start + k) / time) for k in (-2, -1, 1, 2))
    return jnp.log(start + images) - start**2 / (2 * time) - 1.5 * jnp.log(time) - np.log(2 * np.pi).item() / 2


def _by_waves(time: jax.Array, start: jax.Array) -> jax.Array:
    """ln of π Σ k sin(kπw) exp(−k²π² t / 2), over k from 1."""
    waves = sum(k * jnp.sin(k * np.pi * start) * jnp.exp(-(k**2 - 1) * np.pi**2 * time / 2) for k in (1, 2, 3))
    return jnp.log(np.pi * waves) - np.pi**2 * time / 2


def _sample(key: jax.Array, trials: Any) -> jax.Array:
    """From the density itself, on a grid in the log of the time that leaves out less than 1e-9 of it."""

    def of_trial(own: tuple[Any, jax.Array]) -> jax.Array:
        trial, (level, within) = own
        boundary, drift, bias = trial["boundary"], trial["drift"], trial["bias"]
        decay = (drift**2 + (np.pi / boundary) ** 2) / 2
        first = jnp.log(EARLIEST * (boundary * jnp.minimum(bias, 1 - bias)) ** 2)
        width = (jnp.log((25 + jnp.abs(drift) * boundary) / decay) - first) / CELLS
        times = jnp.exp(first + width * (jnp.arange(CELLS) + 0.5))
        lower, upper = (_at_the_lower_bound(times, boundary, *side) for side in ((drift, bias), (-drift, 1 - bias)))
        masses = jnp.cumsum(jnp.exp(jnp.stack([lower, upper])) * times)
        is_upper, cell = jnp.divmod(jnp.sum(masses < level * masses[-1]), CELLS)
        return (2 * is_upper - 1) * (trial["delay"] + jnp.exp(first + width * (cell + within)))

    return jax.lax.map(of_trial, (trials, jax.random.uniform(key, (len(trials["drift"]), 2))), batch_size=256)
