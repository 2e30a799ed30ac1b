"""Predictions and states of a `Dynamic` model, which depend on y."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import labels
from sparsevl_jax._core.execution import whole_pass
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import PyTree, flatten, is_traced, record, static, take
from sparsevl_jax.likelihoods import observations, reading
from sparsevl_jax.likelihoods.base import flatten_likelihoods
from sparsevl_jax.likelihoods.filtering import kalman
from sparsevl_jax.likelihoods.filtering.smoother import smoothed
from sparsevl_jax.likelihoods.filtering.system import Piece, observed
from sparsevl_jax.likelihoods.observations import Observations
from sparsevl_jax.likelihoods.unrolling import Unrolled, Unroller
from sparsevl_jax.models.dynamic import Dynamic, has_noise, uses_y
from sparsevl_jax.models.flattening import Reader
from sparsevl_jax.models.traced import over_unit_vectors

_AT_ONCE = 16  # draws or derivatives, each of which stores a covariance for every step


@record
class Estimated:
    """In the place of a model: what the filter makes of the states."""

    model: Unrolled
    report: Piece | None  # of a state predicted from the steps before it; None for the smoothed state itself
    of_step: Layout = static()
    steps: int = static()
    fitted_steps: int | None = static()  # if y is the fit's own, made longer or shorter

    @property
    def outputs(self) -> Layout:
        return Layout(self.of_step.structure, tuple((self.steps, *shape[1:]) for shape in self.of_step.shapes))

    def moments(self, approximation: Any, likelihoods: PyTree, own: dict[int, Any]) -> tuple[jax.Array, jax.Array]:
        """The variance joins the filter's own and that which the parameters give its mean."""
        model: Any = self.model.reading(own)
        pairs = list(zip(model.y, (one.as_known() for one in flatten_likelihoods(likelihoods)[0]), strict=True))
        if self.fitted_steps is not None:
            pairs = [(y, one.resized(np.empty((self.fitted_steps, *y.shape[1:])), self.steps)) for y, one in pairs]
        w = approximation.marginals.estimate
        filter = filter_of(model, pairs, w)
        mean, variance = (jnp.split(x, 2) for x in approximation.predict(_StateMoments(filter, self.report)))

        def by_output(flat: jax.Array) -> jax.Array:
            rows = flat.reshape(self.steps, -1)
            return jnp.concatenate([rows[:, at].ravel() for at in self.of_step.slices])

        return by_output(mean[0]), by_output(variance[0] + mean[1])


def filter_of(model: Unrolled, pairs: observations.Pairs, w: jax.Array) -> kalman.Filter:
    for _ in observations.conditions(pairs, model.outputs):  # raises where the shapes differ
        pass
    return model.filter(Observations.of(pairs, model.outputs, 0, w.dtype), pairs, w)


@record
class _StateMoments:
    """A model of w whose outputs are the means and then the variances."""

    filter: kalman.Filter
    report: Piece | None

    is_linear: ClassVar[bool] = False
    at_once: ClassVar[int] = _AT_ONCE

    def __call__(self, w: jax.Array) -> jax.Array:
        return _moments(self.filter, self.report, w)

    def linearise(self, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _linearised(self.filter, self.report, w)


@whole_pass
def _moments(filter: kalman.Filter, report: Piece | None, w: jax.Array) -> jax.Array:
    if report is None:
        return jnp.stack(smoothed(filter, w)).ravel()

    def predicted(belief: kalman.Belief, row: Any) -> tuple[jax.Array, jax.Array]:
        mean, slope = report.linearise(w, belief.mean, row)
        return mean, jnp.sum((slope @ belief.cov) * slope, axis=1)

    return jnp.stack(jax.vmap(predicted)(filter.run(w, lambda step: step.before), filter.rows)).ravel()


@whole_pass
def _linearised(filter: kalman.Filter, report: Piece | None, w: jax.Array) -> tuple[jax.Array, jax.Array]:
    def along(direction: jax.Array) -> Any:
        return jax.jvp(lambda w: _moments(filter, report, w), (w,), (direction,))

    values, columns = over_unit_vectors(along, len(w), w.dtype, _AT_ONCE)
    return values[0], columns.T


def moments(approximation: Any, likelihoods: PyTree, own: dict[int, Any], model: Any) -> tuple[jax.Array, jax.Array]:
    """Of the outputs of any model, given one lane's `own` arrays."""
    if isinstance(model, Estimated):
        return model.moments(approximation, likelihoods, own)
    return approximation.predict(model.reading(own).in_precision(approximation.weights.dtype))


class _History(NamedTuple):
    like: PyTree  # one lane's y, as zeros of its types
    values: list[Any]  # of every lane
    fitted_steps: int | None


def _history(posterior: Any, g: Dynamic, args: Any, y: PyTree) -> _History:
    batch, stored = np.shape(posterior._status), posterior._history
    steps = posterior._signature.steps(args, batch)
    if y is None and steps is not None and not uses_y(g):
        return _History(None, [], None)
    if y is None and stored is None:
        raise ValueError("this Dynamic model needs y, and the posterior is not that of such a model; give y=...")
    structure = flatten_likelihoods(posterior._likelihoods)[1]
    given = structure.unflatten(stored["y"]) if y is None else y
    (values, found), types = flatten(observations.as_data(given)), observations.integer_types(given)
    if found != structure:
        raise ValueError(f"y has structure {found}, but that of the fit had {structure}")
    if y is None:
        fitted_steps = values[0].shape[len(batch)]
        values = [_resized(leaf, len(batch), steps or fitted_steps) for leaf in values]
    else:
        fitted_steps, ranks = None, [np.ndim(leaf) for leaf in stored["y"]] if stored else [None] * len(values)
        values = [_for_each_lane(leaf, batch, rank) for leaf, rank in zip(values, ranks, strict=True)]
    like = [np.zeros(leaf.shape[len(batch) :], kind or leaf.dtype) for leaf, kind in zip(values, types, strict=True)]
    dtypes = (leaf.dtype for leaf in observations.as_data(like))
    values = [leaf.astype(jax.dtypes.canonicalize_dtype(dtype)) for leaf, dtype in zip(values, dtypes, strict=True)]
    return _History(structure.unflatten(like), values, fitted_steps)


def _resized(y: Any, axis: int, steps: int) -> Any:
    widths = [(0, max(steps - size, 0) * (k == axis)) for k, size in enumerate(y.shape)]
    padded = (jnp if is_traced(y) else np).pad(y, widths, constant_values=np.nan)
    return padded[(*[slice(None)] * axis, slice(steps))]


def _for_each_lane(y: Any, batch: tuple[int, ...], rank: int | None) -> Any:
    is_own = y.shape[: len(batch)] == batch and y.ndim > len(batch) and rank in (None, y.ndim)
    return y if is_own else (jnp if is_traced(y) else np).broadcast_to(y, batch + y.shape)


def model_for(
    posterior: Any, g: Dynamic, args: Any, y: PyTree, read: Reader, beside: Any, layout: Layout
) -> tuple[Any, dict[int, Any]]:
    """As `Signature.model`. Without a reader, the model gives the states."""
    history, own = _history(posterior, g, args, y), {}

    def trace(read: Reader, _: Any) -> Any:
        flattened, found = posterior._traced(g, args, read, [*beside, *labels.axes_of(y, "y")[:1]], layout)
        own.update(found)
        return flattened

    unroller = Unroller(trace, g, history.like, posterior._likelihoods)
    model: Any
    result: Any
    if has_noise(g):
        (model, dtype, _), _ = reading.read_with(unroller, g, history.like, posterior._likelihoods, stated=False)
        report = read and unroller.blueprint.piece(observed, dtype, read)
        of_step = report.model.outputs if report else Layout.of(take(unroller.blueprint.state, None))
        result = Estimated(model, report, of_step, len(jax.tree.leaves(history.like)[0]), history.fitted_steps)
    else:
        result = model = unroller(read, []).model
    own |= model.places(history.values)
    if history.fitted_steps is not None and not is_traced((posterior, own, model)):
        _check_inputs(posterior, replace(model, system=None), own)
    return result, own


def _check_inputs(posterior: Any, model: Unrolled, own: dict[int, Any]) -> None:
    found, stored = map(np.asarray, (posterior._compute(_hash_of_inputs, own, model), posterior._history["inputs"]))
    if np.any((found != stored) & (stored != 0)):  # where the fit had none, they only set the number of steps
        raise ValueError(
            "this model learns from y, and these inputs are not those of the fit, so its y does not go with them; give "
            "theirs as y=..., with NaN where there is none"
        )


def _hash_of_inputs(own: dict[int, Any], model: Any) -> jax.Array:
    return model.reading(own).history()["inputs"]
