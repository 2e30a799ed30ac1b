"""What a fit's residuals and design say about whether to trust it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.projection import Residuals
from sparsevl_jax.numerics.special import divide_or_zero, irregular
from sparsevl_jax.posterior.approximation import Marginals

_LEADS = 64  # the strongest weights, whose look-alikes are recorded
_CONFLICT = 3.0  # in standard errors, beyond the largest score that chance gives
_SHORT = 0.05  # in posterior SDs


def of_residuals(problem: Problem, eta: jax.Array, noise: jax.Array) -> dict[str, list[Any]]:
    """Each with an entry for every output."""
    data = problem.data
    outputs = zip(data, data.split(noise), data.layout.shapes, strict=True)
    found = [term.diagnosed(eta[at], h, shape) for (term, at), h, shape in outputs]
    if problem.model.is_linear:
        found[0].pop("logits_look_like_probabilities", None)
    return {name: [one.get(name) for one in found] for name in dict.fromkeys(name for one in found for name in one)}


def of_design(problem: Problem, marginals: Marginals, rows: Any) -> dict[str, jax.Array]:
    """How the strongest sparse weights' columns correlate with all others, given a few plain covariates."""
    sparse = problem.space.sparse
    strength: Any = marginals.inclusion if marginals.score is None else jnp.abs(marginals.score)
    leads = jax.lax.top_k(jnp.where(sparse, strength, -1).astype(jnp.float32), min(_LEADS, int(sparse.sum())))[1]
    apart = Residuals.of(rows, np.flatnonzero(~sparse), problem.space.native_sd > 0)
    return {"leads": leads, "likeness": (apart.correlations(leads) * sparse).astype(jnp.float32)}


def held_back(problem: Problem, rows: Any, residual: jax.Array) -> jax.Array:
    """The position of a weight whose column the residuals still follow, far beyond chance; otherwise -1.

    A prior in the wrong units does that. One that keeps weights from being negative is meant to.
    """
    space = problem.space
    counts = space.where(lambda prior: not (prior.mixes or prior.one_sided))
    scores = divide_or_zero(abs(residual @ rows), jnp.sqrt((rows**2).sum(axis=0)))
    scores = jnp.where(counts & space.each(lambda prior: ~prior.is_fixed()), scores, 0)
    return jnp.where(scores.max() > _CONFLICT + np.sqrt(2 * np.log(len(scores))).item(), jnp.argmax(scores), -1)


def has_learned_nothing(problem: Problem, marginals: Marginals) -> jax.Array:
    prior_sd = problem.space.native_sd
    return jnp.all(jnp.abs(marginals.native_sd - prior_sd) <= 0.01 * prior_sd) & (not problem.space.is_sparse)


def misses_curvature(
    problem: Problem, marginals: Marginals, eta: jax.Array, jacobian: jax.Array, noise: jax.Array
) -> jax.Array:
    """Whether g's own curvature would halve the SDs, as when the likelihood is the log of what g returns."""
    data, w = problem.data, marginals.estimate
    move = _SHORT * marginals.sd * jnp.sign(irregular(len(w), w.dtype))
    second_difference = data.where_observed(jax.vmap(problem.model)(w + jnp.stack([move, -move])).sum(axis=0) - 2 * eta)
    rows, residual = data.least_squares(eta, jnp.column_stack([jacobian @ move, second_difference]), noise)
    return -residual @ rows[:, 1] > 3 * (rows[:, 0] @ rows[:, 0] + _SHORT**2 * len(w))


def check_independent(found: dict[str, Any]) -> None:
    if np.any(found.get("coupled", False)):
        raise ValueError(
            "Custom's log_density makes one element depend on the eta of another, which only Importance() takes; "
            "for correlated noise use GaussianNoise(correlation=...), or decorrelate inside g"
        )
