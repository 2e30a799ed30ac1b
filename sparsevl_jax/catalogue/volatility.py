"""The hierarchical Gaussian filter for binary inputs (Mathys et al. 2011), and its responses (Mathys et al. 2014)."""

from typing import Any

import jax
import jax.numpy as jnp

import sparsevl_jax as svl
from sparsevl_jax.catalogue.entry import Entry

LEAST_PRECISION = 0.1  # of x₃ after an outcome, as a share of that before it
LARGEST_LOG_STEP = 2.0  # of the variance of x₂, under three levels


def hgf(levels: int = 3) -> Entry:
    """A learner that tracks the tendency x₂ of a binary outcome, and at a third level how fast that changes.

    It believes that an outcome is 1 with probability sigmoid(x₂), that x₂ takes steps of variance exp(x₃ + `omega_2`),
    and that x₃ takes steps of variance exp(`omega_3`). With two levels x₃ is 0. Its beliefs are Gaussian, and start as
    N(0, 1). y holds its guess of each outcome, whose logit is `sharpness` times the mean of x₂. The argument is a table
    with each trial's `outcome`.

    Near `omega_2` = 0 the paper's updates overshoot and turn chaotic, so its prior ends at −0.5. They can also break
    down, with a negative precision of x₃. Here that keeps at least a tenth of its size, and x₃ + `omega_2` counts as at
    most 2, so that all parameters have a finite likelihood.

    Args:
        levels: 2 or 3.

    Examples:
        >>> model, trials = svl.catalogue.hgf(2), {"outcome": np.array([1.0, 1.0])}
        >>> print(f"{model.g({'omega_2': 0.0, 'sharpness': 1.0}, trials)[1]:.2f}")
        0.67
    """
    if levels not in (2, 3):
        raise ValueError(f"levels must be 2 or 3, not {levels!r}")
    prior: dict[str, Any] = {"omega_2": svl.BoundedPrior(low=-10.0, high=-0.5, median=-3.0, logit_scale=1.2)}
    prior["sharpness"] = svl.PositivePrior(median=3.0)
    if levels == 3:
        prior["omega_3"] = svl.GaussianPrior(mean=-6.0, scale=2.0)

    def initial(params: Any) -> dict[str, float]:
        return {"mean_2": 0.0, "variance_2": 1.0} | ({"mean_3": 0.0, "variance_3": 1.0} if levels == 3 else {})

    g = svl.Dynamic(lambda params, beliefs, trial: params["sharpness"] * beliefs["mean_2"], initial, evolve=_updated)
    return Entry(g, prior, svl.Bernoulli())


def _updated(params: Any, beliefs: Any, trial: Any) -> dict[str, jax.Array]:
    outcome = jnp.where((trial["outcome"] >= 0) & (trial["outcome"] <= 1), trial["outcome"], jnp.nan)
    chance, against = jax.nn.sigmoid(beliefs["mean_2"]), jax.nn.sigmoid(-beliefs["mean_2"])
    log_step = params["omega_2"]
    step = jnp.exp(jnp.minimum(log_step + beliefs["mean_3"], LARGEST_LOG_STEP) if "mean_3" in beliefs else log_step)
    predicted = beliefs["variance_2"] + step
    variance = 1 / (1 / predicted + chance * against)
    move = variance * (outcome * against - (1 - outcome) * chance)
    second = {"mean_2": beliefs["mean_2"] + move, "variance_2": variance}
    if "mean_3" not in beliefs:
        return second

    weight, error = step / predicted, (variance + move**2) / predicted - 1
    before = 1 / (beliefs["variance_3"] + jnp.exp(params["omega_3"]))
    precision = jnp.maximum(before + weight * (weight + (2 * weight - 1) * error) / 2, LEAST_PRECISION * before)
    return second | {"mean_3": beliefs["mean_3"] + weight * error / (2 * precision), "variance_3": 1 / precision}
