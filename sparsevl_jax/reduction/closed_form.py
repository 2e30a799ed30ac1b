"""Reducing to a prior of the same kind, under which a Gaussian posterior stays Gaussian."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.checks import Condition
from sparsevl_jax._core.tree import PyTree, take
from sparsevl_jax.methods.ep import marginals as ep
from sparsevl_jax.methods.laplace import inference as laplace
from sparsevl_jax.numerics.acceleration import Secant
from sparsevl_jax.numerics.linalg import Factor, factorise, inverse_cholesky
from sparsevl_jax.numerics.special import divide_or_zero
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.posterior.stand_in import FoldedStandIn
from sparsevl_jax.priors import Space
from sparsevl_jax.reduction.outcome import SLACK, UNLIKE, WIDER, NoiseChange

_INFORMED = 0.99  # a weight that keeps more of its prior variance under Laplace has been zeroed
_MOST_ITERATIONS = 100
_ZEROED = (
    "Laplace has set a weight to zero, where its posterior is its prior whatever the data say, so it cannot be "
    "reduced; fit with method=EP()"
)


def in_closed_form(
    posterior: Posterior, _: PyTree, new: Space, freedom: jax.Array | None
) -> tuple[Posterior, list[Condition], NoiseChange]:
    """The old standardised parameters are offset + basis · the new ones."""
    old: Any = posterior._approximation
    space, (centre, covariance) = old.space, take((old.centres, old.covariances), 0)
    A, c, log_det = covariance.precision()
    fixed, unit = new.each(lambda prior: prior.is_fixed()), jnp.ones_like(centre)
    offset = space.standardise(new.params(0 * unit))
    offset = jnp.where(space.each(lambda prior: prior.is_fixed()), 0, offset)
    if all(prior.correlation_root is None for prior in (*space.priors, *new.priors)):
        basis = divide_or_zero(new.native_sd, space.native_sd) * ~fixed
        rows, own, identity, widest = A * basis, (c - 1) * basis**2, unit, jnp.max(basis**2)

        def to_old(u: jax.Array) -> jax.Array:
            return basis * u
    else:
        moves = new.each(lambda prior, z: prior.colour(z), jnp.diag(unit)) * ~fixed
        basis = space.each(lambda prior, move: prior.uncolour(move), moves).T
        rows, own, identity = A @ basis, basis.T @ ((c - 1)[:, None] * basis), jnp.diag(unit)
        widest = jnp.where(jnp.isfinite(inverse_cholesky((1 + SLACK) * jnp.diag(unit) - basis.T @ basis)).all(), 1, 2)

        def to_old(u: jax.Array) -> jax.Array:
            return basis @ u

    gap, used = centre - offset, jnp.sum(1 - covariance.variances())

    def added_misfit(move: jax.Array) -> jax.Array:
        return jnp.sum((A @ move) ** 2) + (c - 1) @ move**2 - 2 * centre @ move

    def under(ratio: jax.Array) -> tuple[Factor, jax.Array, jax.Array]:
        """With the likelihood to this power: the new factor and mean, and what the move adds to the misfit."""
        factor, gradient = factorise(ratio**0.5 * rows, identity + ratio * own), ratio * (c * gap + offset)
        u = factor.solve(ratio**0.5 * (A @ gap), gradient * basis if basis.ndim == 1 else gradient @ basis)
        return factor, u, added_misfit(to_old(u) - gap)

    def shift(log_ratio: jax.Array, freedom: jax.Array) -> jax.Array:
        """At the old noise's own fixed point, the misfit was the freedom that the fit left."""
        factor, _, added = under(jnp.exp(log_ratio))
        return jnp.log((freedom - jnp.sum(1 - factor.covariance.variances())) / (freedom - used + added)) - log_ratio

    log_ratio = 0 * log_det
    if freedom is not None:  # it starts as a fit does, with all of y as noise
        start = jnp.log(freedom / jnp.maximum(freedom - used + added_misfit(-gap), freedom))
        log_ratio = _root(partial(shift, freedom=freedom), jax.lax.stop_gradient(start))
    factor, u, added = under(ratio := jnp.exp(log_ratio))
    gain, noise = (log_det - factor.log_det + centre @ centre - u @ u - ratio * added) / 2, NoiseChange(ratio, added)
    if freedom is not None:
        gain += (freedom * log_ratio - (ratio - 1) * (freedom - used)) / 2

    if posterior._method == "EP":
        approximation = ep.of_gaussian(new, u, factor.covariance)
    else:
        approximation, copies = laplace.of_gaussian(new, u, factor.covariance)
        gain += copies - laplace.of_gaussian(space, centre, covariance)[1]
    if not new.is_sparse:
        stand_in = FoldedStandIn.under_standard_prior(u, posterior.free_energy + gain, factor.log_det)
        approximation = replace(approximation, stand_in=stand_in)
    conditions = [(widest <= 1 + SLACK, WIDER), *_same_maps(space, new, offset, to_old)]
    if space.is_sparse:
        zeroed = space.sparse & space.is_testable() & (covariance.variances() > _INFORMED) & (jnp.abs(centre) < 0.01)
        conditions.append((~zeroed, _ZEROED))
    return replace(posterior, free_energy=posterior.free_energy + gain, _approximation=approximation), conditions, noise


class _RootSearch(NamedTuple):
    x: jax.Array
    secant: Secant
    turns: jax.Array


def _root(shift: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    """Where `shift`, the plain update of a log precision, is zero. It has a derivative."""
    tolerance = max(float(jnp.finfo(start.dtype).eps) ** 0.7, 300 * float(jnp.finfo(start.dtype).eps))

    def solve(shift: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
        def advance(last: _RootSearch) -> _RootSearch:
            secant = last.secant.advance(shift(last.x)[None], trusted=True, limit=10.0)
            return _RootSearch(last.x + secant.move[0], secant, last.turns + 1)

        def goes_on(last: _RootSearch) -> jax.Array:
            return (last.turns == 0) | ((jnp.abs(last.secant.shift[0]) > tolerance) & (last.turns < _MOST_ITERATIONS))

        root, secant, _ = jax.lax.while_loop(
            goes_on, advance, _RootSearch(start, Secant.start(start[None]), jnp.int32(0))
        )
        return jnp.where(jnp.abs(secant.shift[0]) < 1e-2, root, jnp.nan)

    return jax.lax.custom_root(
        shift, start, solve, lambda linear, right_side: right_side / linear(jnp.ones_like(right_side))
    )


def _same_maps(old: Space, new: Space, offset: jax.Array, to_old: Any) -> Iterator[Condition]:
    for probe in (-1.0, 0.0, 2.0):
        u = jnp.full_like(offset, probe) * jnp.cos(jnp.arange(len(offset), dtype=offset.dtype))
        wanted, spread = new.params(u), jnp.abs(old.params(offset + 1) - old.params(offset))
        slack = SLACK * spread + 100 * jnp.finfo(u.dtype).eps * jnp.abs(wanted)
        yield jnp.abs(old.params(offset + to_old(u)) - wanted) <= slack, UNLIKE
