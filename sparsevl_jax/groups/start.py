"""Where a population sets out."""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import take
from sparsevl_jax.groups.stand_ins import Place, SubjectPrior
from sparsevl_jax.groups.study import Cohort, linearised, mean_over
from sparsevl_jax.methods.plateaus import look_around
from sparsevl_jax.methods.problem import Start
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.numerics.special import irregular


def first(study: Cohort, start: Start) -> tuple[SubjectPrior, Place, jax.Array]:
    """The prior of any subject, where the search for their mode begins, and the noise."""
    centre, noise, information = _first_guesses(study, start)
    # As wide as the prior, unless a subject's precision could then not be factorised.
    precision = 1 + jnp.finfo(centre.dtype).eps ** 0.5 * information
    sd = jax.lax.rsqrt(precision + information)
    off_centre = centre + 0.01 * sd * irregular(len(sd), sd.dtype)  # a product of two parameters has a saddle at zero
    return SubjectPrior(centre, jnp.diag(jnp.sqrt(precision))), Place(off_centre, jnp.diag(sd)), noise


def _first_guesses(study: Cohort, start: Start) -> tuple[jax.Array, ...]:
    """The population's mean; the noise; and the information that a subject has on each parameter."""
    origin, count = study.space.standardise(start.params) * start.given, study.subjects.count

    def at_origin(problem: Any) -> tuple[jax.Array, ...]:
        noise = problem.data.at_noise_share(1.0)
        *_, rows, residual = linearised(problem, origin, noise)
        return noise, residual @ rows, (rows.T @ rows).ravel()

    noise, gradient, precision = (mean_over(study.present, part) for part in study.each(at_origin))
    precision = precision.reshape(study.size, study.size)
    information = precision.diagonal()
    if study.fullest.model.is_affine and study.space.is_gaussian:
        return origin, noise, information

    def pooled(x: jax.Array) -> jax.Array:
        return study.log_likelihoods(jnp.tile(x, (count, 1)), noise).sum() - x @ x / 2

    # A population that starts on a plateau would fail, or stay there. The look sets out after one Gauss-Newton step,
    # since a point far out in the prior could else win by doing a little of what that step does.
    root = inverse_cholesky(jnp.eye(study.size, dtype=origin.dtype) + count * precision)
    points = jnp.stack([origin, origin + root @ ((count * gradient - origin) @ root)])
    heights = jax.lax.map(pooled, points)
    point, height = take((points, heights), (heights[1] > heights[0]).astype(jnp.int32))
    better, is_better = look_around(pooled, point, height, lambda rows: rows / (1 + count * information))
    return jnp.where(is_better, better, origin), noise, information
