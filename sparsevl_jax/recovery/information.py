"""`expected_information`: what a design will tell, before there are any data."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import check_count
from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.execution import by_trace, is_tracing
from sparsevl_jax._core.status import warn
from sparsevl_jax._core.tree import PyTree, is_traced, take
from sparsevl_jax.fitting import fit
from sparsevl_jax.likelihoods import GaussianNoise
from sparsevl_jax.likelihoods.computed import ComputedNoise
from sparsevl_jax.likelihoods.noise import Noise
from sparsevl_jax.methods.implicit import without_derivative
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.methods.options import Laplace, Method, check_method
from sparsevl_jax.numerics.linalg import factorise_in_two_passes
from sparsevl_jax.priors import Space
from sparsevl_jax.recovery.experiment import check_models, with_noise_from_its_prior
from sparsevl_jax.simulation import sample_prior
from sparsevl_jax.simulation.data import drawn
from sparsevl_jax.simulation.loop import Feedback

_AT_ONCE = 64  # data sets, each of which holds a Jacobian
_MOST_LEFT_OUT = 0.02  # a share of the data sets, beyond which a warning says so


class Information(NamedTuple):
    """In nats."""

    parameters: dict[str, jax.Array]  # for each model, were it true
    model: jax.Array  # at most the log of their number


class _Planned(NamedTuple):
    args: tuple[Any, ...]
    likelihood: PyTree
    feedback: Feedback | None
    is_in_a_trace: bool


class _Simulated(NamedTuple):
    """One data set, as `fit` takes it."""

    params: PyTree
    y: PyTree
    args: tuple[Any, ...]
    known: PyTree  # the likelihood, with its true noise
    is_defined: jax.Array


class _Outcome(NamedTuple):
    """Of one data set."""

    value: jax.Array
    log_density: jax.Array  # of its y, if the value's gradient must come from that; otherwise 0
    counts: jax.Array


def expected_information(
    models: Mapping[str, tuple[Any, PyTree]],
    *,
    args: tuple[Any, ...] = (),
    likelihood: PyTree = None,
    feedback: Feedback | None = None,
    n_datasets: int = 256,
    method: Method = Laplace(search="plain"),
    seed: int = 0,
) -> Information:
    """What the data of a design will tell, in nats. Both members have gradients in `args`.

    `.parameters[name]` is the mutual information of y and that model's parameters, by Laplace's approximation: the mean
    over its prior of ½ ln |I + AᵀA|, where AᵀA is the data's information on the standardised parameters. That is exact
    for a linear Gaussian model. `.model` is the mutual information of y and which model is true, from equal odds: the
    mean fall in the entropy of the models' probabilities, once each is fitted to data that each has simulated.

    Args:
        models: for each name, `(g, prior)`.
        args, likelihood, feedback: as for `recover`. With `feedback` there is no gradient.
        n_datasets: how many to simulate from each model.
        method: for the fits behind `.model`. Under a sparse prior give `EP()`.
        seed: of the draws. They are the same for every design, so that designs can be compared and optimised.

    Examples:
        >>> line = {"line": (lambda slope, x: slope * x, svl.GaussianPrior())}
        >>> found = svl.expected_information(line, args=(np.ones(3),), likelihood=svl.GaussianNoise(1.0))
        >>> print(f"{found.parameters['line']:.3f}")  # ½ ln 4
        0.693
    """
    check_method(method)
    check_models(models, args)
    check_count(n_datasets, "n_datasets", 2)
    args = tuple(args) if feedback is None else jax.tree.map(_without_gradient, tuple(args))
    planned = _Planned(args, GaussianNoise() if likelihood is None else likelihood, feedback, is_tracing())

    def of_all(key: jax.Array) -> tuple[Information, jax.Array]:
        keys = jax.random.split(key, (len(models), n_datasets))
        of_parameters = [_mean(partial(_of_parameters, *one), planned, keys[0]) for one in models.values()]
        of_model = _of_model(dict(models), method, planned, keys)
        found = Information({name: own for name, (own, _) in zip(models, of_parameters, strict=True)}, of_model[0])
        return found, jnp.max(jnp.stack([left_out for _, left_out in (*of_parameters, of_model)]))

    found, left_out = by_trace(of_all, jax.random.key(seed))
    if not is_traced(left_out) and left_out > _MOST_LEFT_OUT:
        warn(f"expected_information leaves out {float(left_out):.0%} of the data sets, where g or a fit has failed")
    return found


def _without_gradient(leaf: Any) -> Any:
    message = "expected_information has no derivative with feedback, whose own draws have none; compare designs instead"
    return without_derivative(lambda own: own, message, leaf) if is_traced(leaf) else leaf


def _simulated(g: Any, prior: PyTree, planned: _Planned, key: jax.Array) -> _Simulated:
    of_params, of_noise, of_y = jax.random.split(key, 3)
    params = take(sample_prior(prior, of_params, 1), 0)
    known = with_noise_from_its_prior(planned.likelihood, of_noise)
    y, played = drawn(g, params, of_y, planned.args, known, planned.feedback)
    return _Simulated(
        params, y, planned.args if planned.feedback is None else (played.inputs,), known, played.is_defined
    )


def _moves_with_the_design(inputs: Inputs) -> bool:
    """Whether y is a smooth function of the design and of noise. A choice or a count only jumps."""
    return all(isinstance(one, Noise | ComputedNoise) for _, one in inputs.pairs)


def _stated(g: Any, prior: PyTree, data: _Simulated) -> Inputs:
    inputs = Inputs.unchecked(g, data.y, prior, data.args, data.known, None, 1)
    if inputs.has_effects:
        raise ValueError("expected_information cannot take RandomEffects; use recover")
    return inputs if _moves_with_the_design(inputs) else inputs.with_fixed_data()


def _of_parameters(g: Any, prior: PyTree, planned: _Planned, key: jax.Array) -> _Outcome:
    data = _simulated(g, prior, planned, key)
    inputs = _stated(g, prior, data)
    with own_settings():
        problem, _, _ = inputs.problem()
        space, no_noise = _checked(problem.space), jnp.zeros(0, inputs.dtype)
        z = space.standardise(
            jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(data.params)]).astype(inputs.dtype)
        )
        stand_in = problem.stand_in(space, z, partial(problem.data.least_squares, noise=no_noise))
        value = factorise_in_two_passes(stand_in.A * _prior_sds(space, z.dtype), jnp.ones_like(z)).log_det / 2

        reads_y = problem.data.has_log_densities or getattr(inputs.model, "needs_y", False)
        needs_score = reads_y and not _moves_with_the_design(inputs)
        log_density = problem.data.log_likelihood(stand_in.eta, no_noise) if needs_score else 0 * value
    return _Outcome(value, log_density, data.is_defined & jnp.isfinite(value))


def _checked(space: Space) -> Space:
    if space.is_joint or space.learned_size or not all(prior.has_density for prior in space.priors):
        raise ValueError(
            "expected_information cannot take a spike, a joint distribution or a prior that learns; use SparsePrior "
            "with numbers, or recover"
        )
    return space.mapped(lambda prior: prior.for_sampling())


def _prior_sds(space: Space, dtype: Any) -> jax.Array:
    """Of z. A distribution with a density of its own counts as the Gaussian with its Fisher information."""
    if space.is_standard:
        return jnp.ones(space.layout.size, dtype)
    u = jnp.linspace(-6, 6, 200, dtype=dtype)[:, None] + jnp.zeros(space.layout.size, dtype)

    def of_prior(prior: Any, u: jax.Array) -> jax.Array:
        if prior.is_standard:
            return jnp.ones_like(u[0])
        weights = jax.nn.softmax(prior.log_densities(jnp.sinh(u)) + jnp.log(jnp.cosh(u)), axis=0)
        return jax.lax.rsqrt(jnp.sum(weights * jnp.where(weights > 0, prior.gradient(jnp.sinh(u)), 0) ** 2, axis=0))

    return space.each(of_prior, u)


def _of_model(
    models: dict[str, Any], method: Method, planned: _Planned, keys: jax.Array
) -> tuple[jax.Array, jax.Array]:
    if len(models) == 1:
        return jnp.zeros(()), jnp.zeros(())

    def outcome(planned: _Planned, own: tuple[jax.Array, jax.Array]) -> _Outcome:
        """The true model is a traced number, so that each fit compiles once."""
        key, truth = own
        branches = [partial(_without_truth, g, prior, planned) for g, prior in models.values()]
        if len({str(jax.tree.map(jnp.shape, jax.eval_shape(one, key))) for one in branches}) > 1:
            raise ValueError("all models must give data of one structure and shape")
        y, inputs, is_defined = jax.lax.switch(truth, branches, key)
        args = planned.args if inputs is None else inputs
        stated = (Inputs.unchecked(g, y, prior, args, planned.likelihood, None, 1) for g, prior in models.values())
        is_smooth = all(map(_moves_with_the_design, stated))
        y = y if is_smooth else jax.lax.stop_gradient(y)
        fits = [
            fit(g, y, prior, args=args, likelihood=planned.likelihood, method=method) for g, prior in models.values()
        ]

        energies = jnp.stack([one.free_energy for one in fits])
        logs = jax.nn.log_softmax(energies)
        value = np.log(len(models)).item() + jnp.exp(logs) @ logs
        counts = is_defined & jnp.all(jnp.stack([one.converged for one in fits]))
        return _Outcome(value, 0 * value if is_smooth else jax.nn.logsumexp(energies), counts)

    return _mean(outcome, planned, (keys.ravel(), jnp.repeat(jnp.arange(len(models)), keys.shape[1])))


def _without_truth(g: Any, prior: PyTree, planned: _Planned, key: jax.Array) -> tuple[Any, ...]:
    data = _simulated(g, prior, planned, key)
    return data.y, None if planned.feedback is None else data.args, data.is_defined


def _mean(outcome: Any, planned: _Planned, datasets: PyTree) -> tuple[jax.Array, jax.Array]:
    """Over the data sets that count, and the share of those that do not.

    Where y only jumps, the design moves its probability instead. The gradient of the mean then gains the covariance of
    the value with the gradient of y's log density.
    """

    def outcomes(datasets: PyTree) -> _Outcome:
        return jax.lax.map(partial(outcome, planned), datasets, batch_size=_AT_ONCE)

    value, log_density, counts = outcomes(datasets)
    if planned.is_in_a_trace:  # a weight of zero times NaN would spoil a gradient, so one that counts takes its place
        value, log_density, _ = outcomes(take(datasets, jnp.where(counts, jnp.arange(len(counts)), counts.argmax())))
    value, log_density = (jnp.where(counts, own, 0) for own in (value, log_density))
    mean = value.sum() / counts.sum()
    score = log_density - jax.lax.stop_gradient(log_density)
    return mean + jax.lax.stop_gradient(value - mean) @ score / counts.sum(), 1 - counts.mean()
