"""`fit`: check the inputs, state the problem, run a method, and report how it went."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.execution import is_tracing, program
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.status import Status, warn
from sparsevl_jax._core.tree import PyTree, take
from sparsevl_jax.effects import survey
from sparsevl_jax.likelihoods import GaussianNoise, LogLikelihood
from sparsevl_jax.likelihoods.base import flatten_likelihoods
from sparsevl_jax.methods import auto, diagnostics, large
from sparsevl_jax.methods.dispatch import sparsevl_fit
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.methods.multilevel import marginal
from sparsevl_jax.methods.options import EP, Auto, Gibbs, Laplace, Method, check_method
from sparsevl_jax.methods.running import running
from sparsevl_jax.models import Linear
from sparsevl_jax.models.signature import Signature
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.posterior.export import KEPT_VALUES, Origin, Source, copy_if_mutable

_NO_MODE = "; or the random effects have no mode, as under a density with a kink"
_GAPS = (
    "y has NaN that its log density cannot leave out; have a term for each row of y, in which all values or none are "
    "missing, or replace NaN and leave out its share inside LogLikelihood's f"
)


def fit(
    g: Callable[..., PyTree],
    y: PyTree,
    prior: PyTree,
    *,
    args: tuple[Any, ...] = (),
    likelihood: PyTree = GaussianNoise(),
    method: Method = Laplace(),
    init: PyTree = None,
    starts: int | PyTree = 1,
    progress: bool = False,
) -> Posterior:
    """Fit `y ≈ g(params, *args)`. A pure function: it works under `jit`, `vmap` and `grad`.

    Args:
        g: any JAX callable, `Linear(X)` or a `Dynamic` model. It receives `params` in the structure of `prior`, and
            returns arrays, or else distributions, which are then the likelihood.
        y: the data, in the shape of g's output. NaN means not observed.
        prior: a prior or a NumPyro distribution, or a pytree of them.
        args: further arguments of g. Arrays and floats are traced; a DataFrame also gives its columns by name.
        likelihood: a likelihood, or a pytree of them that matches y.
        method: `Laplace()`, `EP()`, `Gibbs()`, `Importance()`, `NUTS()`, `SMC()`, or `Auto()` to have one chosen.
        init: where to start, in the units of `params`. A `None` leaf, or all zeros for a sparse
            prior, leaves that start to the method.
        starts: search from several starts at once and keep the best. Either their number (`init`,
            then fixed draws from the prior), or a pytree like `init` with the starts on a first axis.
        progress: whether to count the iterations on standard error. Inside a trace it does nothing.

    Examples:
        >>> line, noise = svl.Linear(np.eye(3)), svl.GaussianNoise(sd=1.0)
        >>> posterior = svl.fit(line, [5.0, 0.0, 0.0], svl.SparsePrior(3), likelihood=noise)
        >>> posterior.support().tolist()
        [True, False, False]
    """
    check_method(method)
    inputs = Inputs.of(g, y, prior, args, likelihood, init, starts)
    posterior = solved(inputs, method, progress)
    names = g.names(posterior._layout) if isinstance(g, Linear) else None
    origin = _origin(inputs, g, y, args, likelihood)
    return replace(posterior, _names=names, _signature=Signature.of(g, args), _origin=origin)


def solved(inputs: Inputs, method: Method, progress: bool) -> Posterior:
    if is_tracing():
        return sparsevl_fit(inputs.on_set(*large.sizes(inputs, method, may_repeat=False)), method)
    return _fit_now(inputs, method, progress)


def _origin(inputs: Inputs, g: Any, y: PyTree, args: Any, likelihood: PyTree) -> Origin:
    """With copies of the model and y, unless they are large or traced."""
    has_function = any(isinstance(one, LogLikelihood) for one in flatten_likelihoods(likelihood)[0])
    origin = Origin(likelihood=likelihood if has_function else None)
    source = Source(inputs.model, inputs.model.outputs.structure.unflatten([y for y, _ in inputs.pairs]))
    if is_tracing() or sum(map(np.size, jax.tree.leaves(source))) > KEPT_VALUES:
        return origin
    source, g, y, args = jax.tree.map(copy_if_mutable, (source, g, y, args))
    return origin._replace(source=source, g=g, y=y, args=args)


def _fit_now(inputs: Inputs, method: Method, progress: bool) -> Posterior:
    sizes = large.sizes(inputs, method, may_repeat=True)
    shared = inputs.with_shared_rows(method) if sizes == [0] else inputs
    with running("fit", inputs.work, isinstance(method, Gibbs) or method.is_checked, progress) as watch:
        posterior = _in_steps(replace(shared, watch=watch, is_eager=True), method, sizes)
        status = posterior.status
    diagnostics.check_independent(posterior._diagnostics)
    if status in (Status.NOT_FINITE, Status.INVALID_INPUT):
        _explain_failure(inputs.on_set(sizes[0]), posterior)
    elif status is Status.UNVERIFIED and 0 not in sizes:
        warn(f"fit: {status.name}: {large.ADVICE}")
    elif not status.is_converged():
        warn(f"fit: {status}")
    elif failed := [name for name, ok in posterior._families.get("converged", {}).items() if not ok]:
        warn(f"fit: EP did not converge under these priors, which carry no weight: {'; '.join(failed)}")
    if shared is inputs:
        return posterior
    ((padded, _),), ((y, _),) = shared.pairs, inputs.pairs
    return replace(posterior, _likelihoods=posterior._likelihoods.trimmed(padded.shape, len(y)))


def _in_steps(inputs: Inputs, method: Method, sizes: list[int]) -> Posterior:
    for size in filter(None, sizes):
        posterior = sparsevl_fit(inputs.on_set(size), method)
        if size == sizes[-1] or large.has_served(posterior, for_evidence=0 in sizes):
            return posterior
    if isinstance(method, Laplace | EP) and (through_eta := inputs.through_eta()):
        posterior = sparsevl_fit(through_eta, method)
        if posterior._diagnostics["is_concave"]:
            return posterior
    if not isinstance(method, Auto):
        return sparsevl_fit(inputs, method)
    step: auto.AutoStep | None = auto.AutoStep(method.seed)
    while step is not None:
        posterior = sparsevl_fit(inputs, step)
        step = auto.next_step(step, posterior)
    return posterior


@program
def _undefined_rows(inputs: Inputs, estimate: jax.Array) -> tuple[Any, ...]:
    """Where g or its Jacobian is not finite; where g itself is NaN at the start; and `Inputs.leaves_out_gaps`."""
    problem, start, _ = inputs.problem(integrated=False)
    first = jnp.atleast_2d(start.params)[0]
    if inputs.effects:
        first = marginal.at_their_means(inputs.effects, first)
    at_end = problem.undefined_rows(*problem.model.linearise(jnp.where(jnp.isfinite(estimate).all(), estimate, first)))
    return at_end, jnp.isnan(problem.data.where_observed(problem.model(first))), inputs.leaves_out_gaps(problem, first)


@program
def _sds_at_start(inputs: Inputs) -> list[jax.Array]:
    problem, start, _ = inputs.problem()
    filter, first = problem.data.integral.filter, jnp.atleast_2d(start.params)[0]
    return [filter.system.beginning(first, take(filter.rows, 0))[1], inputs.state_sds(problem, first)]


def _check_sds(inputs: Inputs) -> None:
    for name, sd in zip(("initial_sd", "state_sd"), map(np.asarray, _sds_at_start(inputs)), strict=True):
        if len(wrong := sd[~(np.isfinite(sd) & (sd >= 0))]):
            advice = "a PositivePrior keeps a parameter above 0"
            if np.isnan(wrong[0]):
                advice += ", and every input that it reads must be known"
            raise ValueError(
                f"{name} must return finite SDs of at least 0, but gives {wrong[0]:g} at the start; {advice}"
            )


def _explain_failure(inputs: Inputs, posterior: Posterior) -> None:
    """Raise an error if the inputs are at fault, and otherwise warn."""
    if inputs.has_state_noise:
        _check_sds(inputs)
    if posterior._diagnostics.get("levels_changed", False):
        raise ValueError(survey.LEVELS_CHANGE)
    undefined, at_start, leaves_out_gaps = map(np.asarray, _undefined_rows(inputs, posterior._marginals.estimate))
    if not leaves_out_gaps:
        raise ValueError(_GAPS)
    labels = _labels(inputs, undefined)
    rows = ", ".join(labels[:5]) + (f" and {len(labels) - 5:,} more" if len(labels) > 5 else "")
    if inputs.model.is_linear and rows:
        raise ValueError(f"X must be finite where y is observed, but holds NaN or inf at {rows}")
    if at_start.any() and not _reads_only_finite_values(inputs):
        raise ValueError(f"args hold NaN or inf (or masked values), and g is not finite at {rows}")
    if rows and _has_fractional_counts(inputs):
        raise ValueError(f"y must be whole numbers under g's distribution, which has no density at {rows}")
    cause = _where_and_why(inputs, rows) or (_NO_MODE if inputs.effects else "")
    warn(f"fit: {posterior.status}{cause}")


def _reads_only_finite_values(inputs: Inputs) -> bool:
    floats = (leaf for leaf in jax.tree.leaves(inputs.model) if jnp.issubdtype(jnp.result_type(leaf), float))
    return all(np.isfinite(np.asarray(leaf)).all() for leaf in floats)


def _has_fractional_counts(inputs: Inputs) -> bool:
    counts = (y for y, one in inputs.pairs if one.is_log_density and getattr(one, "values_are", "") == "whole")
    return any(np.any(y % 1 > 0) for y in counts)


def _where_and_why(inputs: Inputs, rows: str) -> str:
    has_log_densities = any(one.is_log_density for _, one in inputs.pairs)
    if rows and has_log_densities:
        return f" (at {rows}); y may lie outside the support of its distribution"
    if rows:
        return f" (at {rows})"
    if has_log_densities and any(np.isnan(y).any() for y, _ in inputs.pairs):
        return f"; {_GAPS}"
    return ""


def _labels(inputs: Inputs, chosen: np.ndarray) -> np.ndarray:
    """Of the observations that have a `chosen` element of eta. That may have more axes than y."""
    outputs = inputs.model.outputs
    parts = zip(jax.tree.leaves(outputs.unflatten(chosen)), inputs.pairs, strict=True)
    marks = [part.any(axis=tuple(range(y.ndim, part.ndim))) for part, (y, _) in parts]
    names = Layout(outputs.structure, tuple(mark.shape for mark in marks)).names("y")
    return np.array(names)[np.concatenate([mark.ravel() for mark in marks])]
