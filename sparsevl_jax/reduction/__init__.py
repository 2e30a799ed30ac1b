"""`reduce`: a posterior under a narrower prior, from the likelihood that it implies (Friston et al. 2016)."""

from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import labels
from sparsevl_jax._core.checks import Condition, all_hold
from sparsevl_jax._core.execution import is_tracing
from sparsevl_jax._core.status import Status, warn
from sparsevl_jax._core.tree import PyTree
from sparsevl_jax.likelihoods import GaussianNoise
from sparsevl_jax.likelihoods.base import flatten_likelihoods
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.posterior.draws import Draws
from sparsevl_jax.priors import MappedPrior, Prior, Space
from sparsevl_jax.priors.distributions import Stated
from sparsevl_jax.priors.space import flatten_priors, layout_of
from sparsevl_jax.reduction.by_ep import by_ep, is_on_a_working_set
from sparsevl_jax.reduction.closed_form import in_closed_form

_NOISE_ERROR = 0.5  # nats, that the free energy may lose by keeping the noise as it was
_UNJUDGED_MISFIT = 10.0  # costs about that among 40 observations
_NOISE_CHANGES = (
    "that prior fits so much worse that the learned noise would change, and reduce learns only white Gaussian noise "
    "of one output again; fit the model under that prior"
)
_UNJUDGED = (
    "reduce: this posterior was saved without what it takes to learn its noise again, and the fit is now worse, so the "
    "free energy and the SDs are too low; fit the full model again, and reduce that"
)


def reduce(posterior: Posterior, prior: PyTree) -> Posterior:
    """The posterior and free energy under a narrower prior, without g or the data. It works under `jit` and `vmap`.

    Args:
        posterior: a fit by `Laplace` or `EP`. Gaussian noise that it learned is learned again.
        prior: in the structure of the fit's. A zero scale removes a parameter, which is Eq. 11.

    Examples:
        >>> full = svl.fit(svl.Linear(np.eye(2)), [3.0, 0.0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1.0))
        >>> reduced = svl.reduce(full, svl.GaussianPrior(2, scale=[1.0, 0.0]))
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
    if posterior._approximation.space.effects.any() or any(one.is_integrated for one in flatten_priors(prior)[0]):
        raise ValueError("reduce cannot take RandomEffects; fit again under the other prior, and use compare")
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
    if isinstance(posterior._approximation, Draws):
        raise ValueError("reduce cannot take sites that depend on each other; fit again, and use compare")
    kept = [*posterior._approximation.space.priors, *(own.prior for own in posterior._approximation.tilted if own)]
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
    """The reduced posterior, and for each message whether its condition holds. One that fails voids the result."""
    old: Any = posterior._approximation
    new = Space.of(prior, old.weights.dtype)
    if new.learned_size:
        raise ValueError('reduce needs a prior with numbers in place of "learn"')
    is_conjugate = not any(old.tilted) and all(map(_are_alike, old.space.priors, new.priors))
    if old.space.is_sparse and not is_conjugate:
        raise ValueError("under Laplace a sparse prior can only be reduced to one of its own kind; fit with EP()")
    # The stand-in for a working set has more rows than the data had, and cannot tell their misfit.
    freedom = None if is_on_a_working_set(posterior) and not is_conjugate else _freedom_of_white_noise(posterior)
    reduced, conditions, noise = (in_closed_form if is_conjugate else by_ep)(posterior, prior, new, freedom)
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
        message = _UNJUDGED if posterior._history is None else _NOISE_CHANGES  # a filter's noise has no such count
        return [(added_misfit < _UNJUDGED_MISFIT, message)] if may_be_learned else []
    freedom = jnp.min(jnp.stack(freedoms))
    return [(added_misfit - freedom * jnp.log1p(added_misfit / freedom) < 2 * _NOISE_ERROR, _NOISE_CHANGES)]


def _are_alike(old: Prior, new: Prior) -> bool:
    return (old.is_gaussian and new.is_gaussian) or type(old) is type(new)
