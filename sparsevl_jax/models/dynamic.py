"""A g with a hidden state that it carries from step to step."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import PyTree, flatten, is_distribution, select, take
from sparsevl_jax.models.arguments import Call, by_column
from sparsevl_jax.models.steps import Row, Stepwise, checked_inputs, rows_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Dynamic:
    """A model that runs along y's first axis. Its one optional argument is a pytree or a DataFrame of inputs, of which
    each step gets its row `u`.

    Args:
        observe: `observe(params, state, u)` gives a step's prediction: arrays, or a distribution.
        initial: `initial(params)` gives the state, any pytree, at the first step and wherever `reset(u)` is true.
        learn: `learn(params, state, u, y)` gives the state once y has been seen. A missed step skips it.
        evolve: `evolve(params, state, u)` then gives the state of the next step.
        reset: `reset(u)` says whether a step begins a new block.
        state_sd: `state_sd(params)` gives the SD of Gaussian noise that joins the state after `evolve`; or
            `state_sd(params, u)`, with the `u` that `evolve` got.
        initial_sd: `initial_sd(params)` gives that of the initial state.

    Examples:
        >>> average = svl.Dynamic(lambda r, m, u: m, lambda r: 0.0, learn=lambda r, m, u, y: m + r * (y - m))
        >>> average(0.5, y=np.array([4.0, np.nan, 6.0, 0.0])).tolist()
        [0.0, 2.0, 2.0, 4.0]
    """

    observe: Callable[..., PyTree]
    initial: Callable[..., PyTree]
    _: dataclasses.KW_ONLY
    evolve: Callable[..., PyTree] | None = None
    learn: Callable[..., PyTree] | None = None
    reset: Callable[..., Any] | None = None
    state_sd: Callable[..., PyTree] | None = None
    initial_sd: Callable[..., PyTree] | None = None

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            if not callable(function) and (function is not None or name in ("observe", "initial")):
                example = f", such as lambda params: {function!r}" if name.endswith(("initial", "_sd")) else ""
                raise TypeError(f"{name} must be a function{example[:60]}, not a {type(function).__name__}")
        if self.initial_sd and _takes_inputs(self.initial_sd):
            raise TypeError("initial_sd takes params alone, as initial does; only state_sd may also take u")

    def __call__(self, params: PyTree, inputs: PyTree = None, *, y: PyTree = None) -> PyTree:
        """What `observe` gives at every step, for a model without noise in its state."""
        if has_noise(self):
            raise TypeError("a Dynamic model with state noise is no plain function; give it to fit itself, unwrapped")
        if y is None and (self.learn or inputs is None):
            raise TypeError("this Dynamic model needs y: give it to fit itself, unwrapped, or call it with y=...")
        y = jax.tree.map(lambda leaf: jnp.asarray(leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)), y)
        call = Call.of(by_column(inputs))
        inputs = call.given(call.arrays)
        whole = [leaf.dtype.kind in "biu" for leaf in jax.tree.leaves(y)]
        run = Run.of(self, params, inputs, y, jax.tree.map(lambda leaf: leaf == leaf, y), whole)
        return run.outputs(run.states())

    def states(self, posterior: Any, y: PyTree, *args: Any) -> Any:
        """`(mean, sd)` of the state that `observe` gets at each step, with the steps on a first axis.

        The SD holds the uncertainty of the parameters. With state noise, the states are smoothed: given all of y.

        Args:
            posterior: a fit of this model.
            y, args: the data and the inputs, if there are any.

        Examples:
            >>> average = svl.Dynamic(lambda r, m, u: m, lambda r: 0.0, learn=lambda r, m, u, y: m + r * (y - m))
            >>> y = np.array([4.0, 2.0, 2.0, 2.0])
            >>> post = svl.fit(average, y, svl.BoundedPrior(), likelihood=svl.GaussianNoise(0.1))
            >>> print(np.asarray(average.states(post, y).mean).round(1))
            [0. 2. 2. 2.]
        """
        return posterior._states(self, y, args)


def _takes_inputs(function: Callable[..., Any]) -> bool:
    """Whether it needs an argument after the parameters. One with a default is the function's own."""
    try:
        inspect.signature(function).bind(None)
    except ValueError:  # it does not tell its arguments
        return False
    except TypeError:
        return True
    return False


def has_noise(model: Dynamic) -> bool:
    return bool(model.state_sd or model.initial_sd)


def uses_y(model: Dynamic) -> bool:
    return bool(model.learn) or has_noise(model)


class Stepper(NamedTuple):
    """The user's functions at some parameters, with their results checked."""

    model: Dynamic
    params: PyTree
    whole: list[bool]  # which leaves of y reach `learn` as integers

    def initial(self, row: Callable[[], Row]) -> PyTree:
        """In the types that the state keeps: an integer stays one only if a step leaves it so."""
        state = jax.tree.map(jnp.asarray, self.model.initial(self.params))
        dtype = jnp.result_type(*jax.tree.leaves(self.params), float)
        state = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, state)
        if all(leaf.dtype == dtype for leaf in jax.tree.leaves(state)):
            return state
        later = jax.eval_shape(self._advance, state, row())
        return jax.tree.map(lambda x, new: x.astype(dtype if new.dtype.kind == "f" else new.dtype), state, later)

    def resets(self, u: PyTree) -> jax.Array:
        assert self.model.reset
        if jnp.shape(answer := self.model.reset(u)) != ():
            raise ValueError(f"reset must return one true or false value, not an array of shape {jnp.shape(answer)}")
        return jnp.nan_to_num(answer) != 0

    def advance(self, state: PyTree, row: Row) -> PyTree:
        return jax.tree.map(lambda old, new: new.astype(old.dtype), state, self._advance(state, row))

    def _advance(self, state: PyTree, row: Row) -> PyTree:
        if self.model.learn:
            state = self._learned(state, row)
        if self.model.evolve:
            state = _like(state, self.model.evolve(self.params, state, row.u), "evolve")
        return state

    def _learned(self, state: PyTree, row: Row) -> PyTree:
        (values, structure), observed = flatten(row.y), jax.tree.leaves(row.observed)

        def given(values: list[jax.Array]) -> PyTree:
            assert self.model.learn
            y = [x.astype(int) if whole else x for x, whole in zip(values, self.whole, strict=True)]
            try:
                return _like(state, self.model.learn(self.params, state, row.lesson, structure.unflatten(y)), "learn")
            except (TypeError, IndexError) as error:
                if not all(self.whole):
                    error.add_note("y reaches learn as floats. To index by a choice, give fit its likelihood=.")
                raise

        new = select(jnp.any(jnp.stack([one.any() for one in observed])), given(values), state)
        if sum(one.size for one in observed) == 1:
            return new
        # Of a row that is partly missing, whatever would depend on a gap is not learned.
        other = jax.lax.stop_gradient(given([jnp.where(s, x, x - 1) for x, s in zip(values, observed, strict=True)]))
        is_whole = jnp.all(jnp.stack([one.all() for one in observed]))
        return jax.tree.map(lambda old, a, b: jnp.where(is_whole | (a == b), a, old), state, new, other)

    def sd(self, name: str, state: PyTree, u: PyTree = None) -> PyTree:
        """`state_sd` or `initial_sd`, spread over the state."""
        function = getattr(self.model, name)
        sd = 0.0 if function is None else function(self.params, u) if _takes_inputs(function) else function(self.params)

        def spread(own: Any, part: PyTree) -> PyTree:
            return jax.tree.map(lambda x: jnp.broadcast_to(own, x.shape) * (1.0 if x.dtype.kind == "f" else 0.0), part)

        try:
            return jax.tree.map(spread, sd, state)
        except (ValueError, TypeError):
            raise ValueError(f"{name} returns {_described(sd)}, but the state is {_described(state)}") from None


def _described(tree: PyTree) -> str:
    shapes = jax.tree.map(lambda leaf: f"<shape {jnp.shape(leaf)}>", tree)
    return repr(shapes).replace("'<", "<").replace(">'", ">")


def _like(state: PyTree, new: PyTree, name: str) -> PyTree:
    (old, structure), (leaves, found) = flatten(state), flatten(new)
    if found != structure or any(jnp.shape(a) != jnp.shape(b) for a, b in zip(old, leaves, strict=True)):
        raise ValueError(
            f"{name} must return a state like the one that initial gives, {_described(state)}, but returns "
            f"{_described(new)}"
        )
    return jax.tree.map(jnp.asarray, new)


class Run(NamedTuple):
    """A model on its data, without noise."""

    stepper: Stepper
    rows: Row  # of all steps
    first: PyTree  # the initial state

    @classmethod
    def of(
        cls, model: Dynamic, params: PyTree, inputs: PyTree, y: PyTree, observed: PyTree, whole: list[bool]
    ) -> "Run":
        inputs = checked_inputs(inputs, y)
        if model.reset and inputs is None:
            raise ValueError(
                "reset needs inputs that say where a block begins: give fit args=(inputs,), and give states and "
                "predict the inputs as their last argument"
            )
        rows = rows_of(inputs, y, observed)
        if model.learn and not all(whole):
            output = model.observe(params, jax.tree.map(jnp.asarray, model.initial(params)), take(rows.u, 0))
            if len(parts := jax.tree.leaves(output, is_distribution)) == len(whole):
                whole = [own or is_discrete(part) for own, part in zip(whole, parts, strict=True)]
        stepper = Stepper(model, params, whole)
        return cls(stepper, rows, stepper.initial(lambda: take(rows, 0)))

    def states(self) -> PyTree:
        stepper = self.stepper

        def step(state: PyTree, row: Row) -> tuple[PyTree, PyTree]:
            if stepper.model.reset:
                state = select(stepper.resets(row.u), self.first, state)
            return stepper.advance(state, row), state

        return jax.lax.scan(step, self.first, self.rows)[1]

    def outputs(self, states: PyTree) -> PyTree:
        """All steps at once, since they no longer depend on each other."""
        observe, steps = partial(self.stepper.model.observe, self.stepper.params), (states, self.rows.u)
        size, found = len(jax.tree.leaves(self.rows)[0]), []

        def arrays(state: PyTree, u: PyTree) -> list[Any]:
            leaves, structure = flatten(observe(state, u), is_distribution)
            found.append(structure)
            return [None if is_distribution(leaf) else leaf for leaf in leaves]

        leaves = jax.vmap(arrays, axis_size=size)(*steps)
        parts = [Stepwise(observe, k, steps, size) if leaf is None else leaf for k, leaf in enumerate(leaves)]
        return found[0].unflatten(parts)


def is_discrete(output: Any) -> bool:
    return is_distribution(output) and getattr(getattr(output, "support", None), "is_discrete", False) is True
