"""Where a population sets out."""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.groups.stand_ins import Place, SubjectPrior
from sparsevl_jax.groups.study import Cohort, linearised, mean_over
from sparsevl_jax.methods.plateaus import look_around
from sparsevl_jax.methods.problem import Start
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

    def at_origin(problem: Any) -> tuple[jax.Array, jax.Array]:
        noise = problem.data.at_noise_share(1.0)
        return noise, jnp.sum(linearised(problem, origin, noise)[2] ** 2, axis=0)

    noise, information = (mean_over(study.present, part) for part in study.each(at_origin))
    if study.fullest.model.is_affine and study.space.is_gaussian:
        return origin, noise, information

    def pooled(x: jax.Array) -> jax.Array:
        return study.log_likelihoods(jnp.tile(x, (count, 1)), noise).sum() - x @ x / 2

    # A population that starts on a plateau would fail, or stay there.
    better, is_better = look_around(pooled, origin, pooled(origin), lambda rows: rows / (1 + count * information))
    return jnp.where(is_better, better, origin), noise, information
