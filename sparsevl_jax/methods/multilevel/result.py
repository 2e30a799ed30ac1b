"""Putting the random effects back, once a method has fitted the other parameters.

Given those, the effects are taken to be Gaussian. A Gaussian posterior of the others passes its uncertainty on through
the derivative of the effects' mean (Kass and Steffey 1989). A sampler's draws each get one of the effects.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import memory
from sparsevl_jax._core.batching import in_batches
from sparsevl_jax._core.execution import whole_pass
from sparsevl_jax._core.layout import consecutive
from sparsevl_jax.effects import integral, probing
from sparsevl_jax.effects.plan import Plan
from sparsevl_jax.effects.rows import OfRows
from sparsevl_jax.effects.term import Multilevel
from sparsevl_jax.methods import diagnostics, sampled
from sparsevl_jax.methods.problem import Inference, Problem
from sparsevl_jax.methods.verdicts import Verdict
from sparsevl_jax.numerics.bordered import BorderedCovariance
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.posterior.approximation import Approximation, Marginals, WithEffects
from sparsevl_jax.posterior.draws import Draws
from sparsevl_jax.priors import Space
from sparsevl_jax.priors.random_effects import Effects

# Fitted effects leave the residuals of a level correlated, whether or not the model is right.
_MISLEADING = ("residual_autocorrelation", "autocorrelation_score")


def with_effects(
    problem: Problem, inference: Inference, verdict: Verdict, seed: int
) -> tuple[Space, Inference, Verdict]:
    """The stated priors, the inference and the verdict, each now of all the parameters."""
    term: Multilevel = problem.data.integral
    plan, found = term.integrand.plan, inference.approximation
    whole: Approximation | Draws
    if isinstance(found, Draws):
        whole, points = _of_draws(term.integrand, found, inference.effects, seed), found.params
    else:
        whole, points = _of_gaussians(term, found), found.space.params(found.centres)
    learned = _by_leaf(plan, inference.learned, [{}] * len(plan.effects))
    inference = inference._replace(approximation=whole, noise=term.integrand.noise(points), learned=learned)

    stated = _by_leaf(plan, problem.space.priors, [whole.space.priors[leaf] for leaf in plan.effects])
    renumbered = verdict.diagnostics | _renumbered(plan, verdict.diagnostics)
    verdict = verdict._replace(diagnostics=renumbered | _of_residuals(term.integrand, inference))
    return Space(tuple(stated), plan.layout), inference, verdict


def _by_leaf(plan: Plan, of_others: Any, of_effects: Any) -> list[Any]:
    """Without the placeholder of the noise."""
    found = dict(zip(plan.others, of_others, strict=False)) | dict(zip(plan.effects, of_effects, strict=True))
    return [found[leaf] for leaf in sorted(found)]


def _values(integrand: OfRows, x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """b; and for the leaves that can have a new level, its mean and a root of its covariance."""
    leaves, model = integrand.leaves(x, u), integrand.structure.new_levels
    values = integrand.placed.values(leaves)
    if model is None:
        return values, values[:0], jnp.zeros((0, 0), x.dtype)
    leaves |= integrand.plan.split(values, integrand.plan.effects)
    means, roots = zip(
        *model.outputs.unflatten(model.at_leaves([leaves[k] for k in sorted(leaves)])).values(), strict=True
    )
    return values, jnp.concatenate(means), jax.scipy.linalg.block_diag(*roots)


def _placeholders(integrand: OfRows, centres: jax.Array, root: jax.Array | None) -> list[Effects]:
    """For each leaf of effects, with its own part of the new levels' distribution."""
    plan, model = integrand.plan, integrand.structure.new_levels
    widths = (
        {}
        if model is None
        else {k: len(one[0]) for k, one in model.outputs.unflatten(np.arange(model.outputs.size)).items()}
    )
    places, found = dict(zip(widths, consecutive(widths.values()), strict=True)), []
    for leaf in plan.effects:
        zeros = jnp.zeros(plan.size_of([leaf]), centres.dtype)
        found.append(Effects.of(plan.layout.shapes[leaf], zeros, zeros + 1))
        if (at := places.get(leaf)) is not None:
            found[-1] = found[-1]._replace(new_centres=centres[:, at], new_root=None if root is None else root[:, at])
    return found


def _marginals(plan: Plan, others: Marginals, mean: jax.Array, sd: jax.Array) -> Marginals:
    """No test applies to an effect."""
    never, unknown = jnp.zeros(len(mean), bool), jnp.full_like(mean, jnp.nan)
    own = Marginals(mean, sd, mean, sd, unknown, never, unknown, jnp.zeros_like(mean), jnp.ones_like(mean), never)
    pairs = zip(others._replace(lead=None), own, strict=True)
    members: list[Any] = [None if first is None else plan.interleaved(first, second) for first, second in pairs]
    return Marginals(*members)


# From a Gaussian posterior, or a mixture of several.


class _Linearised(NamedTuple):
    """b, and then the new levels, as linear functions. Each matrix has a row for each of them."""

    mean: jax.Array
    slopes: jax.Array  # by the other parameters
    root: jax.Array  # by standard normal values: of the border, and then of the new levels
    loadings: jax.Array  # by those of its own level of the largest factor


@whole_pass
def _linearised(integrand: OfRows, x: jax.Array, mode: jax.Array, slopes_of_u: jax.Array) -> _Linearised:
    plan, (u, root) = integrand.plan, integral.conditional(integrand, x, mode)
    (*means, of_new), linear = jax.linearize(lambda x, u: _values(integrand, x, u), x, u)

    def changes(of_x: jax.Array, of_u: jax.Array) -> jax.Array:
        return jnp.concatenate(linear(of_x, of_u)[:2])

    of_border = jnp.eye(plan.border_size, plan.size, plan.largest.size, x.dtype)
    of_levels = jnp.tile(jnp.eye(plan.largest.width, dtype=x.dtype), plan.largest.levels)
    standard = jnp.vstack([of_border, jnp.pad(of_levels, ((0, 0), (0, plan.border_size)))])
    by_standard = jax.vmap(lambda one: changes(0 * x, root.times(one)), out_axes=1)(standard)
    shared, loadings = jnp.split(by_standard, [plan.border_size], axis=1)
    return _Linearised(
        mean=jnp.concatenate(means),
        slopes=jax.vmap(changes, out_axes=1)(jnp.eye(len(x), dtype=x.dtype), slopes_of_u),
        root=jnp.hstack([shared, jnp.pad(of_new, ((plan.size, 0), (0, 0)))]),
        loadings=loadings,
    )


def _of_gaussians(term: Multilevel, found: Approximation) -> WithEffects:
    integrand, plan, x, size = term.integrand, term.integrand.plan, found.marginals.estimate, term.integrand.plan.size
    linear = _linearised(integrand, x, term.mode(x), term.derivatives(x).of_centre.mean)
    centre = found.weights @ found.centres
    slopes = found.space.by_z(linear.slopes, found.space.native(centre))
    centres = linear.mean + (found.centres - centre) @ slopes.T
    own = jnp.broadcast_to(linear.root, (len(centres), *linear.root.shape))
    roots = jnp.concatenate([slopes @ found.covariances.root, own], axis=2)

    of_others = jnp.pad(found.covariances.root, ((0, 0), (0, 0), (0, own.shape[2])))
    loadings = plan.interleaved(jnp.zeros((len(x), plan.largest.width), x.dtype), linear.loadings, axis=0)
    levels = integrand.structure.levels[0][probing.row_count(integrand.placed) :] if plan.factors else np.zeros(size)
    block = plan.interleaved(jnp.zeros(len(x), jnp.int32), jnp.asarray(levels, jnp.int32))
    by_family = (jnp.broadcast_to(one, (len(centres), *one.shape)) for one in (loadings, block))
    covariances = BorderedCovariance(plan.interleaved(of_others, roots, axis=1), *by_family)

    variances = jnp.sum(roots**2, axis=2) + jnp.sum(linear.loadings**2, axis=1) + (centres - linear.mean) ** 2
    marginals = _marginals(plan, found.marginals, linear.mean[:size], safe_sqrt(found.weights @ variances)[:size])
    priors = _by_leaf(plan, found.space.priors, _placeholders(integrand, centres[:, size:], roots[:, size:]))
    tilted = tuple(_by_leaf(plan, found.tilted, [None] * len(plan.effects)))
    centres = plan.interleaved(found.centres, centres)
    return WithEffects(Space(tuple(priors), plan.layout), found.weights, centres, covariances, tilted, marginals)


# From draws.


@whole_pass
def _drawn(integrand: OfRows, x: jax.Array, given: jax.Array | None, seed: Any) -> tuple[jax.Array, jax.Array]:
    """b and the new levels, for each row of x. A sampler may have `given` u already."""

    def of_draw(own: tuple[jax.Array, jax.Array | None, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, u, standard = own
        if u is None:
            mean, root = integral.conditional(integrand, x, integral.at_mode(integrand, x).u)
            u = mean + root.times(standard[-len(mean) :])
        values, mean, root_of_new = _values(integrand, x, u)
        return values, mean + root_of_new @ standard[: len(mean)]

    count = jax.eval_shape(_values, integrand, x[0], jnp.zeros(integrand.plan.size, x.dtype))[1].size
    shape = (len(x), count + integrand.plan.size * (given is None))
    standard = jax.random.normal(jax.random.fold_in(jax.random.key(seed), 2**31 - 1), shape, x.dtype)
    if given is not None:
        return jax.vmap(of_draw)((x, given, standard))
    return in_batches(of_draw, (x, None, standard), integral.at_once(integrand))


def _of_draws(integrand: OfRows, found: Draws, given: jax.Array | None, seed: int) -> Draws:
    plan, count = integrand.plan, len(found.weights)
    what = f"holding {count:,} draws of {plan.size:,} random effects"
    memory.require(4 * count * plan.size * found.z.dtype.itemsize, what, "Use fewer draws, or Laplace().")
    values, new_levels = _drawn(integrand, found.params, given, np.uint32(seed % 2**32))
    marginals = _marginals(plan, found.marginals, *sampled.moments(found.weights, values))
    priors = _by_leaf(plan, found.space.priors, _placeholders(integrand, new_levels, None))
    return Draws(Space(tuple(priors), plan.layout), found.weights, plan.interleaved(found.z, values), marginals)


# Diagnostics.


def _renumbered(plan: Plan, found: dict[str, Any]) -> dict[str, jax.Array]:
    """Those that hold positions of parameters. The noise has none, and gets −1."""
    if "roughest" in found:
        places = jnp.append(plan.positions_of_others, -1).astype(jnp.int32)
        return {"roughest": places[jnp.minimum(found["roughest"], len(places) - 1)]}
    if "leads" not in found:
        return {}
    unlike = jnp.zeros((len(found["leads"]), plan.size), found["likeness"].dtype)
    leads = jnp.asarray(plan.positions_of_others)[found["leads"]]
    return {"leads": leads, "likeness": plan.interleaved(found["likeness"], unlike)}


def _of_residuals(integrand: OfRows, inference: Inference) -> dict[str, Any]:
    """Those of the stated likelihoods, at the estimates of the effects."""
    data, layout = integrand.data, integrand.plan.layout
    eta = integrand.model.at_leaves(jax.tree.leaves(layout.unflatten(inference.approximation.marginals.estimate)))
    found = diagnostics.of_residuals(
        Problem(integrand.model, data, inference.approximation.space), eta, inference.mean_noise
    )
    freedoms = [term.noise_freedom if term.learned_size else None for term in data.terms]
    return {name: value for name, value in found.items() if name not in _MISLEADING} | {"noise_freedom": freedoms}
