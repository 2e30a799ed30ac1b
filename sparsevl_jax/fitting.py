"""`fit`: check the inputs, state the problem, run a method, and report how it went."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax import memory, observations
from sparsevl_jax import starts as starting
from sparsevl_jax._checks import Condition, all_hold, check_count, finite, raise_on_failure
from sparsevl_jax._tree import Packed, PyTree, is_traced
from sparsevl_jax.likelihoods import Categorical, GaussianNoise, Likelihood
from sparsevl_jax.methods.ep import inference as ep
from sparsevl_jax.methods.laplace import curvature
from sparsevl_jax.methods.laplace import inference as laplace
from sparsevl_jax.methods.options import EP, Laplace, Method
from sparsevl_jax.methods.problem import Inference, Problem, Start
from sparsevl_jax.models import Linear, flatten_model, pack_model
from sparsevl_jax.parameters import Layout, Space, flatten_priors
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.priors import Prior
from sparsevl_jax.status import ConvergenceWarning, Status


class _Inputs(NamedTuple):
    model: Packed  # g and args
    y: PyTree
    prior: PyTree
    likelihood: PyTree
    init: starting.Values
    starts: starting.Values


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
) -> Posterior:
    """Fit `y ≈ g(params, *args)`. A pure function: it works under `jit`, `vmap` and `grad`.

    Args:
        g: any JAX callable, or `Linear(X)`. It receives `params` in the structure of `prior`.
        y: the data, in the shape of g's output. NaN means not observed.
        prior: a prior, or a pytree of them.
        args: further arguments of g. Data passed here, not closed over, do not compile again.
        likelihood: a likelihood, or a pytree of them that matches y.
        method: `Laplace()` or `EP()`.
        init: where to start, in the units of `params`. A `None` leaf, or all zeros for a sparse
            prior, leaves that start to the method.
        starts: search from several starts at once and keep the best. Either their number (`init`,
            then fixed draws from the prior), or a pytree like `init` with the starts on a first axis.

    >>> import sparsevl_jax as svl
    >>> line, noise = svl.Linear(np.eye(3)), svl.GaussianNoise(sd=1.0)
    >>> posterior = svl.fit(line, [5.0, 0.0, 0.0], svl.SparsePrior(3), likelihood=noise)
    >>> posterior.support().tolist()
    [True, False, False]
    """
    if not callable(g):
        raise TypeError(f"g must be callable, not a {type(g).__name__}; for a design matrix use Linear(X)")
    if not isinstance(method, Laplace | EP):
        raise TypeError(f"method must be Laplace() or EP(), not {method!r}")
    count = starts if isinstance(starts, int | np.integer) else 1
    check_count(count, "starts")
    inputs = _Inputs(
        pack_model(g, args),
        observations.as_data(y),
        prior,
        likelihood,
        starting.as_values(init, prior, "init"),
        starting.as_values(None if count is starts else starts, prior, "starts"),
    )
    raise_on_failure(_conditions(inputs, _outputs_if_needed(inputs)))
    posterior = _fit(inputs, method, int(count))
    if not is_traced(posterior._status):
        _report(posterior, args)
    return posterior


def _outputs_if_needed(inputs: _Inputs) -> Layout | None:
    """Only class labels cannot be checked without knowing the shape of g's output."""
    if not any(
        isinstance(one, Categorical) for _, one in observations.pair_with_likelihoods(inputs.y, inputs.likelihood)
    ):
        return None
    priors, structure = flatten_priors(inputs.prior)
    g, args = inputs.model.unpack()
    return Layout.of(jax.eval_shape(lambda: g(structure.unflatten([jnp.ones(p.shape) for p in priors]), *args)))


def _conditions(inputs: _Inputs, outputs: Layout | None) -> Iterator[Condition]:
    """Priors, likelihoods and `Linear` check themselves when built, so theirs count only once traced."""
    yield from observations.data_conditions(inputs.y, inputs.likelihood, outputs)
    yield from starting.conditions(inputs.init, inputs.prior, "init")
    yield from starting.conditions(inputs.starts, inputs.prior, "starts")
    for settings in (inputs.model.unpack()[0], *flatten_priors(inputs.prior)[0]):
        if isinstance(settings, Linear | Prior) and is_traced(settings):
            yield from settings._conditions()


@partial(jax.jit, static_argnums=(1, 2))
def _fit(inputs: _Inputs, method: Method, count: int) -> Posterior:
    floats = [leaf for leaf in jax.tree.leaves((inputs.y, inputs.model)) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    dtype = jnp.promote_types(jnp.result_type(*floats), jnp.float32)
    # A GPU would otherwise multiply float32 matrices with fewer digits.
    with jax.default_matmul_precision("highest"):
        space = Space.of(inputs.prior, dtype)
        model = flatten_model(inputs.model, space.layout, dtype)
        valid = all_hold(_conditions(inputs, model.outputs))
        data = observations.bind(inputs.y, inputs.likelihood, model.outputs, space.layout.size, dtype)
        start = starting.single(space, inputs.init)
        if jax.tree.leaves(inputs.starts):
            start = starting.listed(space, inputs.init, inputs.starts)
        problem = Problem(model, data, space).with_reference_scales(jnp.atleast_2d(start.params)[0])
        if count > 1:
            start = starting.drawn(problem.space, start, count)
        _require_memory(problem, method, start)
        start = jax.lax.stop_gradient(start)
        inference = (
            ep.infer(method, problem, start) if isinstance(method, EP) else laplace.infer(method, problem, start)
        )
    return _posterior(inference, inputs, space, valid)


def _require_memory(problem: Problem, method: Method, start: Start) -> None:
    n, p = problem.data.layout.size, problem.space.layout.size
    what = f"a fit of {p:,} parameters to {n:,} observations"
    lanes, width = start.given.size, start.params.dtype.itemsize
    if isinstance(method, Laplace) and curvature.is_dense(problem, method.curvature == "hessian") and p > n:
        advice = 'Use Laplace(curvature="gauss-newton") or Linear(X), which form no such matrix.'
        memory.require(12 * p * p * width * lanes, f"{what}, with its {p:,} × {p:,} Hessian,", advice)
    averaged = isinstance(method, EP) and any(block.learns_omega for block in problem.space.blocks)
    advice = "Use fewer parameters, observations or starts, or float32."
    memory.require((16 if averaged else 6) * n * p * width * lanes, f"{what}, with its Jacobian,", advice)


def _noise_precision(likelihood: Likelihood, fitted: jax.Array) -> jax.Array | None:
    if not isinstance(likelihood, GaussianNoise):
        return None
    return fitted if likelihood.sd is None else jnp.asarray(likelihood.sd, fitted.dtype) ** -2


def _posterior(inference: Inference, inputs: _Inputs, space: Space, valid: jax.Array) -> Posterior:
    pairs = observations.pair_with_likelihoods(inputs.y, inputs.likelihood)
    precisions = [
        _noise_precision(one, fitted) for (_, one), fitted in zip(pairs, inference.noise_precision, strict=True)
    ]
    learned = {
        name: [
            values[k] if getattr(block, f"learns_{name}") else None
            for block, values in zip(space.blocks, inference.learned, strict=True)
        ]
        for k, name in enumerate(("scale", "omega"))
    }
    approximation, report = inference.approximation, inference.report
    return Posterior(
        free_energy=jnp.where(valid, inference.free_energy, jnp.nan),
        noise_precision=jax.tree.unflatten(jax.tree.structure(inputs.y), precisions),
        iterations=report.iterations,
        trace=report.trace,
        _status=jnp.where(valid, report.status, int(Status.INVALID_INPUT)),
        _approximation=replace(approximation, estimate=jnp.where(valid, approximation.estimate, jnp.nan)),
        _learned={name: values for name, values in learned.items() if jax.tree.leaves(values)},
        _families=inference.families,
        _data=observations.fingerprint(inputs.y, inputs.likelihood),
    )


def _report(posterior: Posterior, args: Any) -> None:
    if posterior.status == Status.NOT_FINITE and not is_traced(args):
        numbers = [np.asarray(leaf) for leaf in Packed.of(args).arrays if leaf is not None]
        raise_on_failure((finite(leaf), "args hold NaN or inf, and g is not finite") for leaf in numbers)
    if not posterior.converged:
        warnings.warn(f"fit: {posterior.status}", ConvergenceWarning, stacklevel=3)
    elif failed := [name for name, ok in posterior._families.get("converged", {}).items() if not ok]:
        message = f"fit: EP did not converge under these priors, which carry no weight: {'; '.join(failed)}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
