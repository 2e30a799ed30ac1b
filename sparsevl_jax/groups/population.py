"""The population, given each subject's stand-in: a linear Gaussian model, and what it says of each subject.

A subject's x is design · coefficients plus independent Gaussian deviations. The first row of the coefficients is the
mean, and the others are the covariates' effects.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.groups.stand_ins import SubjectLikelihood, SubjectPrior
from sparsevl_jax.numerics.linalg import inverse_cholesky


class Population(NamedTuple):
    coefficients: jax.Array  # (rows, parameters)
    variances: jax.Array  # of those
    log_evidence: jax.Array  # without the coefficients' prior at their mean, and its normaliser
    inflation: jax.Array  # how much the coefficients' covariance magnifies a relative error in the subjects' precisions
    # For each subject:
    x: jax.Array  # the posterior mean
    fitted: jax.Array  # the mean and covariance of design · coefficients
    fitted_cov: jax.Array
    gradient: jax.Array  # the slope and curvature of the subject's log evidence, as a function of that
    information: jax.Array
    unexplained: jax.Array  # the share of each deviation's variance that the subject's data leave


def solve(
    stand_ins: SubjectLikelihood,
    design: jax.Array,
    variance: jax.Array,
    prior: tuple[jax.Array, jax.Array],
    guess: jax.Array,
) -> Population:
    """`prior` is the flat coefficients' precision and shift. Working from a `guess` at them saves digits."""
    sd, unit, (rows, size) = jnp.sqrt(variance), jnp.eye(len(variance), dtype=guess.dtype), guess.shape

    def integrated(own: SubjectLikelihood, mean: jax.Array) -> tuple[jax.Array, ...]:
        root = inverse_cholesky(unit + sd[:, None] * own.precision * sd)
        inverse = root @ root.T
        sensitivity = sd[:, None] * inverse / sd
        information, gradient = (
            own.precision @ sensitivity,
            (own.slope - own.precision @ (mean - own.mode)) @ sensitivity,
        )
        return gradient, (information + information.T) / 2, sensitivity, jnp.sum(jnp.log(root.diagonal()))

    gradient, information, sensitivity, log_roots = jax.vmap(integrated)(stand_ins, design @ guess)
    of_data = jnp.einsum("sa,sb,sij->aibj", design, design, information).reshape(rows * size, -1)
    root = inverse_cholesky(prior[0] + of_data)
    covariance = root @ root.T
    step = (covariance @ ((design.T @ gradient).ravel() + prior[1] - prior[0] @ guess.ravel())).reshape(rows, size)
    gradient -= jnp.einsum("sij,sj->si", information, design @ step)
    fitted = design @ (guess + step)
    x = fitted + variance * gradient
    gap = x - stand_ins.mode
    at_mean = stand_ins.value + jnp.sum(
        gap * (stand_ins.slope - jnp.einsum("sij,sj->si", stand_ins.precision, gap) / 2), 1
    )
    passed_on = jnp.sum((sensitivity @ jnp.einsum("sa,aik->sik", design, root.reshape(rows, size, -1))) ** 2, axis=2)
    return Population(
        coefficients=guess + step,
        variances=covariance.diagonal().reshape(rows, size),
        log_evidence=jnp.sum(at_mean + log_roots - gradient**2 @ variance / 2) + jnp.sum(jnp.log(root.diagonal())),
        inflation=jnp.max(jnp.sum(stand_ins.precision.diagonal(axis1=1, axis2=2) * passed_on, axis=0)),
        x=x,
        fitted=fitted,
        fitted_cov=jnp.einsum("sa,sb,aibj->sij", design, design, covariance.reshape(rows, size, rows, size)),
        gradient=gradient,
        information=information,
        unexplained=sensitivity.diagonal(axis1=1, axis2=2),
    )


def cavities(population: Population, variance: jax.Array) -> SubjectPrior:
    """Each subject's prior, without what that subject has told the coefficients."""

    def of_subject(mean: jax.Array, covariance: jax.Array, gradient: jax.Array, information: jax.Array) -> SubjectPrior:
        root = inverse_cholesky(covariance)
        root = inverse_cholesky(root @ root.T - information)
        # A subject who alone settles a coefficient may leave no digits for the others' share.
        others = jnp.where(jnp.isfinite(root).all(), root @ root.T, covariance)
        return SubjectPrior(mean - others @ gradient, inverse_cholesky(others + jnp.diag(variance)))

    return jax.vmap(of_subject)(population.fitted, population.fitted_cov, population.gradient, population.information)
