"""Under the stand-ins and the sites, a population of given spreads is a linear Gaussian model.

A subject's x is design · coefficients plus independent Gaussian deviations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax.groups.stand_ins import SubjectLikelihood, SubjectPrior
from sparsevl_jax.numerics.blocks import times
from sparsevl_jax.numerics.linalg import inverse_cholesky


class Solved(NamedTuple):
    coefficients: jax.Array  # (rows, parameters)
    variances: jax.Array  # of those
    log_evidence: jax.Array  # without the coefficients' prior at their mean, and its normaliser
    inflation: jax.Array  # how much the coefficients' covariance magnifies a relative error in the subjects' precisions
    # For each subject:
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
) -> Solved:
    """`prior` is the flat coefficients' precision and shift. Working from a `guess` at them saves digits."""
    sd, unit, (rows, size) = jnp.sqrt(variance), jnp.eye(len(variance), dtype=guess.dtype), guess.shape

    def integrated(own: SubjectLikelihood, mean: jax.Array) -> tuple[jax.Array, ...]:
        precision = own.rows.T @ own.rows
        slope = (own.residual - own.rows @ (mean - own.place.centre)) @ own.rows + own.skew
        root = inverse_cholesky(unit + sd[:, None] * precision * sd)
        sensitivity = sd[:, None] * (root @ root.T) / sd
        information = precision @ sensitivity
        return slope @ sensitivity, (information + information.T) / 2, sensitivity, jnp.sum(jnp.log(root.diagonal()))

    gradient, information, sensitivity, log_roots = jax.vmap(integrated)(stand_ins, jnp.sum(design * guess, axis=1))
    of_data = jnp.einsum("sai,sbj,sij->aibj", design, design, information).reshape(rows * size, -1)
    root = inverse_cholesky(prior[0] + of_data)
    covariance, slope = root @ root.T, jnp.sum(design * gradient[:, None], axis=0).ravel()
    step = (covariance @ (slope + prior[1] - prior[0] @ guess.ravel())).reshape(rows, size)
    gradient -= times(information, jnp.sum(design * step, axis=1))
    fitted = jnp.sum(design * (guess + step), axis=1)
    moves = fitted + variance * gradient - stand_ins.place.centre
    at_mean = stand_ins.value + jax.vmap(SubjectLikelihood.gain)(stand_ins, moves) + jnp.sum(stand_ins.skew * moves, 1)
    fitted_root = jnp.einsum("sai,aik->sik", design, root.reshape(rows, size, -1))
    passed_on = jnp.sum((sensitivity @ fitted_root) ** 2, axis=2)
    return Solved(
        coefficients=guess + step,
        variances=covariance.diagonal().reshape(rows, size),
        log_evidence=jnp.sum(at_mean + log_roots - gradient**2 @ variance / 2) + jnp.sum(jnp.log(root.diagonal())),
        inflation=jnp.max(jnp.sum(jnp.sum(stand_ins.rows**2, axis=1) * passed_on, axis=0)),
        fitted=fitted,
        fitted_cov=fitted_root @ fitted_root.mT,
        gradient=gradient,
        information=information,
        unexplained=sensitivity.diagonal(axis1=1, axis2=2),
    )


def cavities(solved: Solved, variance: jax.Array) -> SubjectPrior:
    """Each subject's prior, without what that subject has told the coefficients."""

    def of_subject(mean: jax.Array, covariance: jax.Array, gradient: jax.Array, information: jax.Array) -> SubjectPrior:
        root = inverse_cholesky(covariance)
        root = inverse_cholesky(root @ root.T - information)
        # A subject who alone settles a coefficient may leave no digits for the others' share.
        others = jnp.where(jnp.isfinite(root).all(), root @ root.T, covariance)
        return SubjectPrior(mean - others @ gradient, inverse_cholesky(others + jnp.diag(variance)))

    return jax.vmap(of_subject)(solved.fitted, solved.fitted_cov, solved.gradient, solved.information)
