"""Where EP first linearises a model that is not linear, and in which coordinates."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import take
from sparsevl_jax.methods.laplace import inference as laplace
from sparsevl_jax.methods.laplace.equations import Result, with_prior_at
from sparsevl_jax.methods.options import Laplace
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.priors import Space

_LARGEST_EXPONENT = 2.0  # where g overflows on one side, the measured one is infinite, and spoils the means


def prepare(problem: Problem, starts: Start) -> tuple[Problem, Start]:
    """EP's steps do not climb any objective, so such a model is first fitted by Laplace."""
    if problem.model.is_linear and problem.data.knows_typical_eta and not problem.space.is_joint:
        return problem, starts if starts.params.ndim == 1 else take(starts, 0)
    filtered, space = problem.data.filtered, problem.space.mapped(lambda prior: prior.for_start())
    if filtered:  # a sparse search would take most of the time of a large network, and change nothing
        space = space.relaxed()
    rough, starts = jax.lax.stop_gradient((replace(problem, space=space).for_start(), starts))
    result = laplace.solve(Laplace("gauss-newton", 100 if rough.space.is_sparse else 500, 1e-2), rough, starts).result
    rough = with_prior_at(rough, result.point)
    if not problem.model.is_linear and any(prior.straightens for prior in problem.space.priors):
        exponents = jnp.zeros_like(result.point.z) if filtered else _exponents(rough, result)  # it has no g to measure
        problem = replace(problem, space=_straightened(problem.space, exponents))
    if filtered:
        terms = (filtered.marginal(problem.space.site_coordinates()),)
        problem = replace(problem, data=replace(problem.data, terms=terms))
    return problem, Start(rough.space.params(result.point.z), jnp.array(True))


def _straightened(space: Space, exponents: jax.Array) -> Space:
    return space.mapped(lambda prior, at: prior.straightened(exponents[at]), space.layout.slices)


def _exponents(problem: Problem, result: Result) -> jax.Array:
    """How g grows with each theta that can be straightened, so that it is nearly linear in EP's coordinates.

    Each exponent is measured along its own axis. They are dropped if g is straighter without them along the
    posterior's own directions, as when it multiplies two such parameters. Keeping them then would double the error
    of the means.
    """
    (z, noise, _), space = result.point, problem.space
    eta, jacobian = problem.linearise(space.params(z))
    chosen, variances = np.flatnonzero(space.where(lambda prior: prior.straightens)), result.covariance.variances()
    prior_sd = jnp.where(space.native_sd > 0, space.native_sd, 1)
    strides = prior_sd * jnp.sqrt(variances)  # in theta

    def either_way(move: jax.Array) -> tuple[jax.Array, jax.Array]:
        """w on both sides of the mode, and how g changes there, in noise SDs."""
        w = space.params(z + jnp.stack([move, -move]))
        return w, problem.data.least_squares(eta, (jax.vmap(problem.model)(w) - eta).T, noise)[0].T

    def along_axis(i: jax.Array) -> jax.Array:
        up, down = jnp.linalg.norm(either_way((jnp.arange(len(z)) == i) * strides / prior_sd)[1], axis=1)
        exponent = jnp.log(up / down) / strides[i]
        # In halves, so that a small change of the data does not change it.
        return jnp.where(jnp.isnan(exponent), 0, jnp.round(2 * exponent) / 2).clip(
            -_LARGEST_EXPONENT, _LARGEST_EXPONENT
        )

    batch = min(len(chosen), 64)
    exponents = jnp.zeros_like(z).at[chosen].set(jax.lax.map(along_axis, chosen, batch_size=batch))
    rows, _ = problem.data.least_squares(eta, jacobian, noise)

    def bends(i: jax.Array) -> jax.Array:
        """What a linearisation misses one SD away, without the exponents and with them."""
        direction = result.covariance.times(jax.nn.one_hot(i, len(z), dtype=z.dtype)) / variances[i] ** 0.5
        w, change = either_way(direction)

        def miss(trial: jax.Array) -> jax.Array:
            coordinates = _straightened(space, trial).site_coordinates()
            x = coordinates.each(lambda prior, w: prior.to_native(w), jnp.vstack([space.params(z), w]))
            return jnp.sum((change - ((x[1:] - x[0]) * coordinates.slope(x[0])) @ rows.T) ** 2)

        return jnp.log1p(jax.vmap(miss)(jnp.stack([0 * exponents, exponents])))

    without, with_them = jnp.nansum(jax.lax.map(bends, chosen, batch_size=batch), axis=0)
    return jnp.where(with_them <= without, exponents, 0)
