"""`reduce`: a posterior under a narrower prior, from the likelihood that it implies (Friston et al. 2016)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import Condition, all_hold
from sparsevl_jax._core.execution import is_tracing
from sparsevl_jax._core.status import Status, warn
from sparsevl_jax._core.tree import PyTree, take
from sparsevl_jax.likelihoods import GaussianNoise
from sparsevl_jax.methods.dispatch import sparsevl_fit
from sparsevl_jax.methods.ep import inference as ep
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.methods.laplace import inference as laplace
from sparsevl_jax.methods.options import EP
from sparsevl_jax.models import Linear
from sparsevl_jax.numerics.linalg import factorise, inverse_cholesky
from sparsevl_jax.numerics.special import LOG_2PI, divide_or_zero
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.priors import Prior, Space
from sparsevl_jax.priors.space import flatten_priors, layout_of

_SLACK = 1e-3  # relative; by which rounding may make a prior seem wider
_INFORMED = 0.99  # a weight that keeps more of its prior variance under Laplace has been zeroed


def reduce(posterior: Posterior, prior: PyTree) -> Posterior:
    """The posterior and free energy under a narrower `prior`, without g or the data. It works under `jit` and `vmap`.

    A zero scale removes a parameter, which is Eq. 11. Noise that was learned stays as it was.

    >>> import sparsevl_jax as svl
    >>> full = svl.fit(svl.Linear(np.eye(2)), [3.0, 0.0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1.0))
    >>> reduced = reduce(full, svl.GaussianPrior(2, scale=[1.0, 0.0]))
    >>> round(float(reduced.free_energy - full.free_energy), 3)
    0.347
    """
    _check(posterior, prior)
    reduced, checks = posterior._compute(_reduce, posterior, prior)
    if not is_tracing():
        if failed := [message for message, holds in checks.items() if not np.all(holds)]:
            raise ValueError(failed[0])
        if np.any(np.asarray(posterior.converged) & ~np.asarray(reduced.converged)):
            warn("reduce: the posterior under that prior could not be found; fit the model again under it")
    return reduced


def _check(posterior: Any, prior: PyTree) -> None:
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be the result of fit, not a {type(posterior).__name__}")
    if posterior._method not in ("Laplace", "EP"):
        raise ValueError(f"reduce needs a fit by Laplace() or EP(), and this one is {posterior._method}")
    if layout_of(prior) != posterior._layout:
        own, new = (layout.structure.unflatten(layout.shapes) for layout in (posterior._layout, layout_of(prior)))
        raise ValueError(f"prior has the shapes {new}, but the posterior has {own}; remove a parameter by a zero scale")
    if posterior._learned:
        raise ValueError(
            f"reduce needs a fit whose prior was fixed, and this one learned its {' and '.join(posterior._learned)}; "
            "fit again with numbers, or use prob_zero for single weights"
        )
    if posterior._marginals.lead is not None:
        raise ValueError("reduce cannot take a fit with groups; use prob_zero for one group, or fit again")
    if isinstance(status := posterior.status, Status) and not status.is_converged():
        raise ValueError(f"reduce needs a fit that converged, and this one ended with {status}")


def _reduce(posterior: Posterior, prior: PyTree) -> tuple[Posterior, dict[str, jax.Array]]:
    old: Any = posterior._approximation
    new = Space.of(prior, old.weights.dtype)
    if new.learned_size:
        raise ValueError('reduce needs a prior with numbers in place of "learn"')
    is_conjugate = not any(old.tilted) and all(map(_are_alike, old.space.priors, new.priors))
    if old.space.is_sparse and not is_conjugate:
        raise ValueError("under Laplace a sparse prior can only be reduced to one of its own kind; fit with EP()")
    reduced, conditions = (_in_closed_form if is_conjugate else _by_ep)(posterior, prior, new)
    conditions += [condition for one in flatten_priors(prior)[0] for condition in one.conditions()]
    checks: dict[str, jax.Array] = {}
    for holds, message in conditions:
        checks[message] = checks.get(message, True) & jnp.all(holds)
    valid = all_hold(conditions)
    status = jnp.where(jnp.isfinite(reduced.free_energy), reduced._status, int(Status.NOT_FINITE))
    status = jnp.where(posterior.converged, jnp.where(valid, status, int(Status.INVALID_INPUT)), posterior._status)
    failed = ~Status.is_converged(status)
    approximation, energy = reduced._approximation.voided(failed), jnp.where(failed, jnp.nan, reduced.free_energy)
    marginals = approximation.marginals._replace(estimate=jnp.where(failed, jnp.nan, approximation.marginals.estimate))
    return replace(
        posterior,
        free_energy=energy,
        iterations=jnp.ones_like(posterior.iterations),
        trace=energy[None],
        _status=status,
        _approximation=replace(approximation, marginals=marginals),
        _diagnostics={},
    ), {message: holds | ~posterior.converged for message, holds in checks.items()}


def _are_alike(old: Prior, new: Prior) -> bool:
    return (old.is_gaussian and new.is_gaussian) or type(old) is type(new)


def _in_closed_form(posterior: Posterior, _: PyTree, new: Space) -> tuple[Posterior, list[Condition]]:
    """The old standardised parameters are offset + basis · the new ones."""
    old: Any = posterior._approximation
    space, (centre, covariance) = old.space, take((old.centres, old.covariances), 0)
    A, c, log_det = covariance.precision()
    fixed, unit = new.each(lambda prior: prior.is_fixed()), jnp.ones_like(centre)
    offset = space.standardise(new.params(0 * unit))
    offset = jnp.where(space.each(lambda prior: prior.is_fixed()), 0, offset)
    if all(prior.correlation_root is None for prior in (*space.priors, *new.priors)):
        basis = divide_or_zero(new.native_sd, space.native_sd) * ~fixed
        rows, C, widest = A * basis, 1 + (c - 1) * basis**2, jnp.max(basis**2)

        def to_old(u: jax.Array) -> jax.Array:
            return basis * u
    else:
        moves = new.each(lambda prior, z: prior.colour(z), jnp.diag(unit)) * ~fixed
        basis = space.each(lambda prior, move: prior.uncolour(move), moves).T
        rows, C = A @ basis, jnp.diag(unit) + basis.T @ ((c - 1)[:, None] * basis)
        widest = jnp.where(jnp.isfinite(inverse_cholesky((1 + _SLACK) * jnp.diag(unit) - basis.T @ basis)).all(), 1, 2)

        def to_old(u: jax.Array) -> jax.Array:
            return basis @ u

    factor, gap = factorise(rows, C), centre - offset
    pull = c * gap + offset
    u = factor.solve(A @ gap, pull * basis if basis.ndim == 1 else pull @ basis)
    z, miss = offset + to_old(u), gap - to_old(u)
    gain = (log_det - factor.log_det + z @ z - u @ u - jnp.sum((A @ miss) ** 2) - c @ miss**2) / 2

    if posterior._method == "EP":
        approximation = ep.of_gaussian(new, u, factor.covariance)
    else:
        approximation, copies = laplace.of_gaussian(new, u, factor.covariance)
        gain += copies - laplace.of_gaussian(space, centre, covariance)[1]
    conditions = [(widest <= 1 + _SLACK, _WIDER), *_same_maps(space, new, offset, to_old)]
    if space.is_sparse:
        zeroed = space.sparse & space.is_testable() & (covariance.variances() > _INFORMED) & (jnp.abs(centre) < 0.01)
        conditions.append((~zeroed, _ZEROED))
    return replace(posterior, free_energy=posterior.free_energy + gain, _approximation=approximation), conditions


_WIDER = (
    "prior is wider than that of the fit, which says little beyond its own; fit under the wider one, and reduce that"
)
_ZEROED = (
    "Laplace has set a weight to zero, where its posterior is its prior whatever the data say, so it cannot be "
    "reduced; fit with method=EP()"
)
_UNLIKE = (
    "prior allows values that the fit's own did not, or changes its bounds or its sparsify transform other than by "
    "a zero scale; fit again, or with method=EP() for a sparse prior"
)


def _same_maps(old: Space, new: Space, offset: jax.Array, to_old: Any) -> Iterator[Condition]:
    for probe in (-1.0, 0.0, 2.0):
        u = jnp.full_like(offset, probe) * jnp.cos(jnp.arange(len(offset), dtype=offset.dtype))
        wanted, spread = new.params(u), jnp.abs(old.params(offset + 1) - old.params(offset))
        slack = _SLACK * spread + 100 * jnp.finfo(u.dtype).eps * jnp.abs(wanted)
        yield jnp.abs(old.params(offset + to_old(u)) - wanted) <= slack, _UNLIKE


def _by_ep(posterior: Posterior, prior: PyTree, new: Space) -> tuple[Posterior, list[Condition]]:
    """EP on the linear Gaussian model that stands in for g and the likelihood."""
    old: Any = posterior._approximation
    space, (A, residual, log_likelihood) = old.space, _stand_in(posterior)
    y = residual + A @ old.centres[0]
    g: Any = _through_coordinates
    if space.is_gaussian and all(len(shape) < 2 for shape in new.layout.shapes):
        X = space.each(lambda prior, unit: prior.uncolour(unit), jnp.eye(A.shape[1], dtype=A.dtype)) @ A.T
        g, y, prior = Linear(X.T), y + space.params(0 * A[0]) @ X, tuple(flatten_priors(prior)[0])
    args = () if isinstance(g, Linear) else (A, space)
    reduced = sparsevl_fit(Inputs.of(g, y, prior, args, GaussianNoise(1.0), None, 1), EP())
    energy = reduced.free_energy + log_likelihood + (residual @ residual + len(y) * LOG_2PI) / 2
    approximation = reduced._approximation
    approximation = replace(approximation, space=replace(approximation.space, layout=new.layout))
    before = space.mapped(lambda own, tilted: take(tilted.prior, 0) if tilted else own, old.tilted)
    narrower = _spread(new) <= (1 + _SLACK) * _spread(before)
    stays = ~before.each(lambda prior: prior.is_fixed()) | (approximation.marginals.estimate == old.marginals.estimate)
    reduced = replace(reduced, free_energy=energy, _approximation=approximation)
    return reduced, [(narrower, _WIDER), (stays | ~narrower, _UNLIKE)]


def _through_coordinates(params: PyTree, A: jax.Array, space: Space) -> jax.Array:
    return A @ space.standardise(jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)]))


def _spread(space: Space) -> jax.Array:
    """Of each native parameter; under a sparse prior, of the weights that are not zero."""
    return space.each(lambda prior: prior.as_slab()[0].native_sd)


def _stand_in(posterior: Posterior) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Rows and a residual at the posterior mean, and the log likelihood there."""
    old: Any = posterior._approximation
    centre, covariance, tilted = take((old.centres, old.covariances, old.tilted), 0)
    (A, _, log_det), variance = covariance.precision(), covariance.variances()
    sites, pull, of_priors = jnp.ones_like(centre), centre, -(centre**2) / 2
    for (_, at), own in zip(old.space, tilted, strict=True):
        if own is not None:
            root, miss = own.cavity.root, own.cavity.score - own.cavity.root * centre[at]
            evidence = own.prior.tilted_moments(own.cavity).log_normaliser + (miss**2 - jnp.log(variance[at])) / 2
            sites, pull = sites.at[at].set(1 / variance[at] - root**2), pull.at[at].set(root * miss)
            of_priors = of_priors.at[at].set(evidence)
    eps, scales = jnp.finfo(centre.dtype).eps, jnp.sum(A**2, axis=0)
    if covariance.remainder is None:
        A = jnp.linalg.cholesky(A.T @ A + jnp.diag(32 * len(A) * eps * scales - sites)).T
    weights = jax.lax.rsqrt(scales + sites)
    columns = (A * weights).T
    residual = factorise(columns, jnp.full(len(A), eps, A.dtype)).solve(pull * weights, jnp.zeros(len(A), A.dtype))
    return A, residual, posterior.free_energy - of_priors.sum() + log_det / 2
