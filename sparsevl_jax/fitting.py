"""`fit`: check the inputs, state the problem, run a method, and report how it went."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import Condition, all_hold, check_count, raise_on_failure
from sparsevl_jax._core.execution import is_tracing, program
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.status import Status, warn
from sparsevl_jax._core.threads import single_threaded_blas
from sparsevl_jax._core.tree import PyTree, record, static
from sparsevl_jax._core.watching import Watch, watching
from sparsevl_jax.likelihoods import GaussianNoise, observations
from sparsevl_jax.methods import diagnostics, importance, sizes
from sparsevl_jax.methods import starts as starting
from sparsevl_jax.methods.ep import inference as ep
from sparsevl_jax.methods.gibbs import inference as gibbs
from sparsevl_jax.methods.laplace import inference as laplace
from sparsevl_jax.methods.options import EP, Gibbs, Importance, Laplace, Method, check_method
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.models import Linear, LinearModel, Model, flatten_model
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.priors.space import Space, flatten_priors, layout_of

_INFER: dict[type, Callable[..., Inference]] = {
    Laplace: laplace.infer,
    EP: ep.infer,
    Gibbs: gibbs.infer,
    Importance: importance.infer,
}
_KEPT_VALUES = 2**18  # a fit of no more data remembers them, outside its pytree, for `to_arviz`
# Products in one factorisation, from which ...
_THREADED_WORK = 1e8  # BLAS threads save more than they cost
_WATCHED_WORK = 1e7  # a fit may take long enough to be interrupted


@record
class Inputs:
    """The arguments of `fit`, checked and flattened."""

    model: Model
    pairs: observations.Pairs
    prior: PyTree
    init: starting.Values
    starts: starting.Values
    count: int = static()  # of starts to draw
    dtype: Any = static()
    watch: Watch | None = None

    @classmethod
    def of(cls, g: Any, y: PyTree, prior: PyTree, args: Any, likelihood: PyTree, init: PyTree, starts: Any) -> "Inputs":
        if not callable(g):
            raise TypeError(f"g must be callable, not a {type(g).__name__}; for a design matrix use Linear(X)")
        count = starts if isinstance(starts, int | np.integer) else 1
        check_count(count, "starts")
        y, layout = observations.as_data(y), layout_of(prior)
        pairs = observations.pair_with_likelihoods(y, likelihood)
        links = tuple(one.link for _, one in pairs)
        model, dtype = flatten_model(g, args, layout, [leaf for leaf, _ in pairs], links)
        if jax.tree.structure(y) != model.outputs.structure:
            raise ValueError(f"y has structure {jax.tree.structure(y)}, but g returns {model.outputs.structure}")
        listed = starting.as_values(None if count is starts else starts, prior, "starts")
        inputs = cls(model, pairs, prior, starting.as_values(init, prior, "init"), listed, int(count), dtype)
        raise_on_failure(inputs.conditions())
        return inputs

    def conditions(self) -> Iterator[Condition]:
        yield from observations.conditions(self.pairs, self.model.outputs)
        yield from starting.conditions(self.init, self.prior, "init")
        yield from starting.conditions(self.starts, self.prior, "starts")

    def problem(self) -> tuple[Problem, Start, jax.Array]:
        """Inside a trace: the problem, its starts, and whether the inputs are valid."""
        space = Space.of(self.prior, self.dtype)
        data = observations.Observations.of(self.pairs, self.model.outputs, space.layout.size, self.dtype)
        start = starting.single(space, self.init)
        if jax.tree.leaves(self.starts):
            start = starting.listed(space, self.init, self.starts)
        first = jnp.atleast_2d(start.params)[0]
        problem = Problem(self.model.in_precision(self.dtype), data, space, self.watch).without_idle_rows(first)
        problem = problem.with_reference_scales(first)
        if self.count > 1:
            start = starting.drawn(problem.space, start, self.count)
        # Priors check themselves when they are built, so theirs count only here.
        traced = [condition for prior in flatten_priors(self.prior)[0] for condition in prior.conditions()]
        valid = all_hold([*self.conditions(), *traced, *problem.model.conditions()])
        return problem, jax.lax.stop_gradient(start), valid

    def with_shared_rows(self, method: Method) -> "Inputs":
        """For a `Linear` model on the host, with as many rows as a program that exists already."""
        if not isinstance(self.model, LinearModel):
            return self
        ((y, likelihood),), (rows, columns) = self.pairs, self.model.matrix.shape
        family = (method, jax.tree.structure((self.prior, likelihood)), self.dtype, y.shape[1:])
        size = sizes.shared_rows(family, rows, columns)
        if size == rows or (resized := likelihood.resized(y, size)) is None:
            return self

        def padded(array: Any, value: float) -> np.ndarray:
            return np.concatenate([array, np.full((size - rows, *array.shape[1:]), value, array.dtype)])

        outputs = Layout(self.model.outputs.structure, ((size, *self.model.outputs.shapes[0][1:]),))
        model = LinearModel(padded(self.model.matrix, 0), outputs)
        return replace(self, model=model, pairs=[(padded(y, np.nan), resized)])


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
        g: any JAX callable, or `Linear(X)`. It receives `params` in the structure of `prior`.
        y: the data, in the shape of g's output. NaN means not observed.
        prior: a prior, or a pytree of them.
        args: further arguments of g. Arrays and floats are traced; a DataFrame also gives its columns by name.
        likelihood: a likelihood, or a pytree of them that matches y.
        method: `Laplace()`, `EP()`, `Gibbs()` or `Importance()`.
        init: where to start, in the units of `params`. A `None` leaf, or all zeros for a sparse
            prior, leaves that start to the method.
        starts: search from several starts at once and keep the best. Either their number (`init`,
            then fixed draws from the prior), or a pytree like `init` with the starts on a first axis.
        progress: whether to count the iterations on standard error. Inside a trace it does nothing.

    >>> import sparsevl_jax as svl
    >>> line, noise = svl.Linear(np.eye(3)), svl.GaussianNoise(sd=1.0)
    >>> posterior = svl.fit(line, [5.0, 0.0, 0.0], svl.SparsePrior(3), likelihood=noise)
    >>> posterior.support().tolist()
    [True, False, False]
    """
    check_method(method)
    inputs = Inputs.of(g, y, prior, args, likelihood, init, starts)
    posterior = sparsevl_fit(inputs, method) if is_tracing() else _fit_now(inputs, method, progress)
    names = g.names(posterior._layout) if isinstance(g, Linear) else None
    posterior = posterior if names is None else replace(posterior, _names=names)
    source = inputs.model, inputs.model.outputs.structure.unflatten([leaf for leaf, _ in inputs.pairs])
    if not is_tracing() and sum(map(np.size, jax.tree.leaves(source))) <= _KEPT_VALUES:
        vars(posterior)["_source"] = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, source)
    return posterior


def _fit_now(inputs: Inputs, method: Method, progress: bool) -> Posterior:
    shared, model = inputs.with_shared_rows(method), inputs.model
    n, p = model.outputs.size, layout_of(inputs.prior).size
    work = n * p * (min(n, p) if model.is_linear else p)
    with contextlib.ExitStack() as context:
        context.enter_context(_explaining_solver_errors())
        if work < _THREADED_WORK:
            context.enter_context(single_threaded_blas())
        watch = None
        if progress or work >= _WATCHED_WORK or (not isinstance(model, LinearModel) and model.program.has_loops):
            watch = context.enter_context(watching(16 if work < _WATCHED_WORK else 1, progress))
        posterior = sparsevl_fit(replace(shared, watch=watch), method)
        status = posterior.status
    if status in (Status.NOT_FINITE, Status.INVALID_INPUT):
        _explain_failure(inputs, posterior)
    elif not status.is_converged():
        warn(f"fit: {status}")
    elif failed := [name for name, ok in posterior._families.get("converged", {}).items() if not ok]:
        warn(f"fit: EP did not converge under these priors, which carry no weight: {'; '.join(failed)}")
    if shared is inputs:
        return posterior
    added, rows = len(shared.pairs[0][0]), len(inputs.pairs[0][0])
    return replace(posterior, _likelihoods=posterior._likelihoods.trimmed(added, rows))


@program
def sparsevl_fit(inputs: Inputs, method: Method) -> Posterior:
    """Checkpoints look for this name in a trace."""
    # A GPU would otherwise multiply float32 matrices with fewer digits.
    with jax.default_matmul_precision("highest"):
        problem, start, valid = inputs.problem()
        return _posterior(_INFER[type(method)](method, problem, start), problem, inputs, method, valid)


def _posterior(inference: Inference, problem: Problem, inputs: Inputs, method: Method, valid: jax.Array) -> Posterior:
    approximation, report, data = inference.approximation, inference.report, problem.data
    still, estimate = jax.lax.stop_gradient((problem, approximation.marginals.estimate))
    status, weights = report.status, approximation.weights if len(inference.noise) > 1 else jnp.ones(1, estimate.dtype)
    eta, jacobian = still.model.linearise(estimate)
    if not problem.model.is_linear:
        status = jnp.where(still.undefined_rows(eta, jacobian).any(), int(Status.NOT_FINITE), status)
    noise, seen = jax.lax.stop_gradient((weights @ inference.noise, approximation.marginals))
    found = diagnostics.of_residuals(still, eta, noise) | (inference.diagnostics or {})
    if problem.space.is_sparse and (seen.score is not None or seen.inclusion is not None):
        found |= diagnostics.of_design(still, seen, still.data.least_squares(eta, jacobian, noise)[0])
    status = jnp.where(valid, status, int(Status.INVALID_INPUT))
    failed = (status == Status.NOT_FINITE) | ~valid
    marginals = approximation.marginals._replace(estimate=jnp.where(valid, approximation.marginals.estimate, jnp.nan))
    noises = zip(inputs.pairs, data.split(inference.noise), strict=True)
    names = dict.fromkeys(name for learned in inference.learned for name in learned)
    return Posterior(
        free_energy=jnp.where(failed, jnp.nan, inference.free_energy),
        iterations=report.iterations,
        trace=report.trace,
        _status=status,
        _approximation=replace(approximation, marginals=marginals).voided(failed),
        _likelihoods=data.layout.structure.unflatten([one.fitted(h, weights) for (_, one), h in noises]),
        _learned={name: [learned.get(name) for learned in inference.learned] for name in names},
        _families=inference.families,
        _diagnostics=found,
        _data=observations.fingerprint(inputs.pairs),
        _method=type(method).__name__,
    )


@program
def _undefined_rows(inputs: Inputs, estimate: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where g or its Jacobian is not finite, and where g itself is NaN at the start."""
    problem, start, _ = inputs.problem()
    first = jnp.atleast_2d(start.params)[0]
    at_end = problem.undefined_rows(*problem.model.linearise(jnp.where(jnp.isfinite(estimate).all(), estimate, first)))
    return at_end, jnp.isnan(problem.data.where_observed(problem.model(first)))


def _explain_failure(inputs: Inputs, posterior: Posterior) -> None:
    undefined, at_start = map(np.asarray, _undefined_rows(inputs, posterior._marginals.estimate))
    labels = np.array(inputs.model.outputs.names("y"))[undefined]
    rows = ", ".join(labels[:5]) + (f" and {len(labels) - 5:,} more" if len(labels) > 5 else "")
    if inputs.model.is_linear and len(labels):
        raise ValueError(f"X must be finite where y is observed, but holds NaN or inf at {rows}")
    arrays = [
        np.asarray(leaf) for leaf in jax.tree.leaves(inputs.model) if jnp.issubdtype(jnp.result_type(leaf), float)
    ]
    if at_start.any() and not all(np.isfinite(array).all() for array in arrays):
        raise ValueError(f"args hold NaN or inf (or masked values), and g is not finite at {rows}")
    where = f" (at {rows})" if len(labels) else ""
    warn(f"fit: {posterior.status}{where}")


@contextlib.contextmanager
def _explaining_solver_errors() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "maximum number of solver steps" not in str(error) and "max_steps" not in str(error):
            raise
        raise RuntimeError(
            "g's solver ran out of steps at a trial point: pass throw=False to diffeqsolve, so that fit can step back"
        ) from None
