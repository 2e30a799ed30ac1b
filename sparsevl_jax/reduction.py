"""`reduce`: a posterior under a narrower prior, from the likelihood that it implies (Friston et al. 2016)."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import labels
from sparsevl_jax._core.checks import Condition, all_hold
from sparsevl_jax._core.execution import is_tracing
from sparsevl_jax._core.status import Status, warn
from sparsevl_jax._core.tree import PyTree, take
from sparsevl_jax.likelihoods import GaussianNoise
from sparsevl_jax.likelihoods.base import flatten_likelihoods
from sparsevl_jax.likelihoods.repeated import SummarisedNoise
from sparsevl_jax.methods.dispatch import sparsevl_fit
from sparsevl_jax.methods.ep import inference as ep
from sparsevl_jax.methods.ep.update import NOISE_RESERVE
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.methods.laplace import inference as laplace
from sparsevl_jax.methods.options import EP
from sparsevl_jax.models import Linear
from sparsevl_jax.numerics.acceleration import Secant
from sparsevl_jax.numerics.linalg import Factor, factorise, inverse_cholesky
from sparsevl_jax.numerics.special import divide_or_zero
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.priors import MappedPrior, Prior, Space
from sparsevl_jax.priors.distributions import Stated
from sparsevl_jax.priors.space import flatten_priors, layout_of

_SLACK = 1e-3  # relative; by which rounding may make a prior seem wider
_INFORMED = 0.99  # a weight that keeps more of its prior variance under Laplace has been zeroed
_NOISE_ERROR = 0.5  # nats, that the free energy may lose by keeping the noise as it was
_MOST_ITERATIONS = 100
_UNJUDGED_MISFIT = 10.0  # costs about that among 40 observations


def reduce(posterior: Posterior, prior: PyTree) -> Posterior:
    """The posterior and free energy under a narrower `prior`, without g or the data. It works under `jit` and `vmap`.

    A zero scale removes a parameter, which is Eq. 11. Gaussian noise that was learned is learned again.

    >>> import sparsevl_jax as svl
    >>> full = svl.fit(svl.Linear(np.eye(2)), [3.0, 0.0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1.0))
    >>> reduced = reduce(full, svl.GaussianPrior(2, scale=[1.0, 0.0]))
    >>> round(float(reduced.free_energy - full.free_energy), 3)
    0.347
    """
    _check(posterior, prior)
    reduced, checks = posterior._compute(_reduce, posterior, prior)
    if not is_tracing():
        if not np.all(checks.pop(_UNJUDGED, True)):
            warn(_UNJUDGED, UserWarning)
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
    for axis in Prior.axes(prior):
        fitted = [
            labels.Axis("the columns of the fit", type(axis.labels)(names))
            for names in posterior._signature.columns
            if axis.labels.inferred_type == "string"
        ]
        labels.check_order([axis], fitted)
    labels.check_order(Prior.axes(prior))
    if posterior._learned:
        raise ValueError(
            f"reduce needs a fit whose prior was fixed, and this one learned its {' and '.join(posterior._learned)}; "
            "fit again with numbers, or use prob_zero for single weights"
        )
    kept = [*posterior._approximation.space.priors, *(own.prior for own in posterior._approximation.tilted if own)]  # type: ignore[union-attr]
    if any(one.is_a_record for one in kept) or any(
        isinstance(one, MappedPrior | Stated) for one in flatten_priors(prior)[0]
    ):
        raise ValueError(
            "reduce cannot take a MappedPrior, a distribution or a horseshoe's slab; fit again under that prior"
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
    freedom = _freedom_of_white_noise(posterior)
    reduced, conditions, noise = (_in_closed_form if is_conjugate else _by_ep)(posterior, prior, new, freedom)
    likelihoods = posterior._likelihoods
    if freedom is not None:
        (own,), outputs = flatten_likelihoods(likelihoods)
        likelihoods = outputs.unflatten([own._replace(precision=own.precision * noise.ratio)])
    else:
        conditions += _noise_stays(posterior, noise.added_misfit)
    conditions += [condition for one in flatten_priors(prior)[0] for condition in one.conditions()]
    checks: dict[str, jax.Array] = {}
    for holds, message in conditions:
        checks[message] = checks.get(message, True) & jnp.all(holds)
    valid = all_hold(one for one in conditions if one[1] != _UNJUDGED)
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
        _likelihoods=likelihoods,
        _diagnostics={name: found for name, found in posterior._diagnostics.items() if name == "noise_freedom"},
    ), {message: holds | ~posterior.converged for message, holds in checks.items()}


class _Noise(NamedTuple):
    ratio: jax.Array  # of the new precision to the old
    added_misfit: jax.Array  # in the old noise's variances


def _freedom_of_white_noise(posterior: Posterior) -> jax.Array | None:
    """If all that was learned is one precision, which only scales the likelihood."""
    first, *others = flatten_likelihoods(posterior._likelihoods)[0]
    is_white = not others and isinstance(first, GaussianNoise) and not first.ar
    return posterior._diagnostics.get("noise_freedom", [None])[0] if is_white else None


def _noise_stays(posterior: Posterior, added_misfit: jax.Array) -> list[Condition]:
    """Any other learned noise is kept, as long as learning it again would gain little."""
    freedoms = jax.tree.leaves(posterior._diagnostics.get("noise_freedom"))
    if not freedoms:
        terms = flatten_likelihoods(posterior._likelihoods)[0]
        may_be_learned = any(one.noise_precision is not None and one.sd is None for one in cast(Any, terms))
        return [(added_misfit < _UNJUDGED_MISFIT, _UNJUDGED)] * may_be_learned
    freedom = jnp.min(jnp.stack(freedoms))
    return [(added_misfit - freedom * jnp.log1p(added_misfit / freedom) < 2 * _NOISE_ERROR, _NOISE_CHANGES)]


def _are_alike(old: Prior, new: Prior) -> bool:
    return (old.is_gaussian and new.is_gaussian) or type(old) is type(new)


def _in_closed_form(
    posterior: Posterior, _: PyTree, new: Space, freedom: jax.Array | None
) -> tuple[Posterior, list[Condition], _Noise]:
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
        widest = jnp.where(jnp.isfinite(inverse_cholesky((1 + _SLACK) * jnp.diag(unit) - basis.T @ basis)).all(), 1, 2)

        def to_old(u: jax.Array) -> jax.Array:
            return basis @ u

    gap, used = centre - offset, jnp.sum(1 - covariance.variances())

    def added_misfit(move: jax.Array) -> jax.Array:
        return jnp.sum((A @ move) ** 2) + (c - 1) @ move**2 - 2 * centre @ move

    def under(ratio: jax.Array) -> tuple[Factor, jax.Array, jax.Array]:
        """With the likelihood to this power: the new factor and mean, and what the move adds to the misfit."""
        factor, pull = factorise(ratio**0.5 * rows, identity + ratio * own), ratio * (c * gap + offset)
        u = factor.solve(ratio**0.5 * (A @ gap), pull * basis if basis.ndim == 1 else pull @ basis)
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
    gain, noise = (log_det - factor.log_det + centre @ centre - u @ u - ratio * added) / 2, _Noise(ratio, added)
    if freedom is not None:
        gain += (freedom * log_ratio - (ratio - 1) * (freedom - used)) / 2

    if posterior._method == "EP":
        approximation = ep.of_gaussian(new, u, factor.covariance)
    else:
        approximation, copies = laplace.of_gaussian(new, u, factor.covariance)
        gain += copies - laplace.of_gaussian(space, centre, covariance)[1]
    conditions = [(widest <= 1 + _SLACK, _WIDER), *_same_maps(space, new, offset, to_old)]
    if space.is_sparse:
        zeroed = space.sparse & space.is_testable() & (covariance.variances() > _INFORMED) & (jnp.abs(centre) < 0.01)
        conditions.append((~zeroed, _ZEROED))
    return replace(posterior, free_energy=posterior.free_energy + gain, _approximation=approximation), conditions, noise


def _root(shift: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    """Where `shift`, the plain update of a log precision, is zero. It has a derivative."""
    tolerance = max(float(jnp.finfo(start.dtype).eps) ** 0.7, 300 * float(jnp.finfo(start.dtype).eps))

    def solve(shift: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
        def advance(state: tuple) -> tuple:
            secant = state[1].advance(shift(state[0])[None], trusted=True, limit=10.0)
            return state[0] + secant.move[0], secant, state[2] + 1

        def goes_on(state: tuple) -> jax.Array:
            return (state[2] == 0) | ((jnp.abs(state[1].shift[0]) > tolerance) & (state[2] < _MOST_ITERATIONS))

        root, secant, _ = jax.lax.while_loop(goes_on, advance, (start, Secant.start(start[None]), jnp.int32(0)))
        return jnp.where(jnp.abs(secant.shift[0]) < 1e-2, root, jnp.nan)

    return jax.lax.custom_root(shift, start, solve, lambda linear, push: push / linear(jnp.ones_like(push)))


_WIDER = (
    "prior is wider than that of the fit, which says little beyond its own; fit under the wider one, and reduce that"
)
_ZEROED = (
    "Laplace has set a weight to zero, where its posterior is its prior whatever the data say, so it cannot be "
    "reduced; fit with method=EP()"
)
_NOISE_CHANGES = (
    "that prior fits so much worse that the learned noise would change, and reduce learns only white Gaussian noise "
    "of one output again; fit the model under that prior"
)
_UNJUDGED = (
    "reduce: this posterior was saved without what it takes to learn its noise again, and the fit is now worse, so the "
    "free energy and the SDs are too low; fit the full model again, and reduce that"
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


def _by_ep(
    posterior: Posterior, prior: PyTree, new: Space, freedom: jax.Array | None
) -> tuple[Posterior, list[Condition], _Noise]:
    """EP on the linear Gaussian model that stands in for g and the likelihood."""
    old: Any = posterior._approximation
    space, (A, residual, log_likelihood) = old.space, _stand_in(posterior)
    y = residual + A @ old.centres[0]
    g: Any = _through_coordinates
    if space.is_gaussian and all(len(shape) < 2 for shape in new.layout.shapes):
        X = space.each(lambda prior, unit: prior.uncolour(unit), jnp.eye(A.shape[1], dtype=A.dtype)) @ A.T
        g, y, prior = Linear(X.T), y + space.params(0 * A[0]) @ X, tuple(flatten_priors(prior)[0])
    args = () if isinstance(g, Linear) else (A, space)
    likelihood: Any = GaussianNoise(1.0)
    if freedom is not None:
        used = jnp.sum(A * take(old.covariances, 0).times(A))
        reserve = NOISE_RESERVE * any(own and own.prior.sticks_at_zero for own in old.tilted)
        likelihood = SummarisedNoise(freedom, freedom - used - reserve - residual @ residual)
    reduced = sparsevl_fit(Inputs.of(g, y, prior, args, likelihood, None, 1), EP())
    before = likelihood.bound(residual, residual.shape, False)
    as_fitted = jnp.zeros(before.learned_size, A.dtype)
    energy = (
        reduced.free_energy + log_likelihood - before.log_density(0 * y, as_fitted) - before.learning_gain(as_fitted)
    )
    left = residual + A @ (old.centres[0] - space.standardise(reduced._marginals.estimate))
    noise = _Noise(reduced.noise_precision, left @ left - residual @ residual)
    approximation = reduced._approximation
    approximation = replace(approximation, space=replace(approximation.space, layout=new.layout))
    priors = space.mapped(lambda own, tilted: take(tilted.prior, 0) if tilted else own, old.tilted)
    narrower = _spread(new) <= (1 + _SLACK) * _spread(priors)
    stays = ~priors.each(lambda prior: prior.is_fixed()) | (approximation.marginals.estimate == old.marginals.estimate)
    reduced = replace(reduced, free_energy=energy, _approximation=approximation)
    return reduced, [(narrower, _WIDER), (stays | ~narrower, _UNLIKE)], noise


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
