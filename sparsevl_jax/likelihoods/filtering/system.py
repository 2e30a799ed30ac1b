"""A noisy `Dynamic` model as traced pieces of one step, on a flat state."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from sparsevl_jax._core.jaxprs import depends
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import PyTree, record
from sparsevl_jax.likelihoods import distributions
from sparsevl_jax.models import flatten_model
from sparsevl_jax.models.dynamic import Dynamic, Run, Stepper
from sparsevl_jax.models.flattening import Reader
from sparsevl_jax.models.steps import Row
from sparsevl_jax.models.traced import TracedModel


@record
class Piece:
    """A function of w, the state and one step's row, which are the last constants of its model."""

    model: TracedModel

    def __call__(self, w: jax.Array, x: jax.Array, row: Row) -> jax.Array:
        given = [x, *jax.tree.leaves(row)]
        return self.model.reading(dict(enumerate(given, len(self.model.constants) - len(given))))(w)

    def linearise(self, w: jax.Array, x: jax.Array, row: Row) -> tuple[jax.Array, jax.Array]:
        """Its value, and its Jacobian in the state."""
        return jax.jacfwd(lambda x: (self(w, x, row),) * 2, has_aux=True)(x)[::-1]


class Blueprint(NamedTuple):
    """What tracing a whole run has shown of one step."""

    model: Dynamic
    whole: list[bool]
    layout: Layout  # of the parameters
    state: PyTree  # arrays of zeros
    row: Row

    @classmethod
    def of(cls, run: Run) -> "Blueprint":
        state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), run.first)
        row = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), run.rows)
        return cls(run.stepper.model, run.stepper.whole, Layout.of(run.stepper.params), state, row)

    def piece(self, function: Callable[..., PyTree], dtype: Any, read: Reader = None) -> Piece:
        """Of `function(stepper, state, row)`."""
        shapes = Layout.of(self.state)

        def g(params: PyTree, x: jax.Array, row: Row) -> PyTree:
            state = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), shapes.unflatten(x), self.state)
            return function(Stepper(self.model, params, self.whole), state, row)

        like = np.zeros(shapes.size, dtype)
        model: Any = flatten_model(g, (like, self.row), self.layout, [like], read, exactly=True).model
        if not model.program.allows_forward:
            raise TypeError(
                "the filter of state noise needs forward-mode derivatives, which a custom_vjp in the model forbids; "
                "with diffrax, give adjoint=diffrax.ForwardMode()"
            )
        return Piece(model)


def observed(stepper: Stepper, state: PyTree, row: Row) -> PyTree:
    """As from a run of one step."""
    states, rows = jax.tree.map(lambda leaf: leaf[None], (state, row))
    return Run(stepper, rows, state).outputs(states)


@record
class System:
    start: Piece  # the initial state, and its SD
    state_sd: Piece
    resets: Piece | None
    observe: Piece
    advance: Piece
    scales: Piece  # of the Gaussian distributions that it observes, if any

    @classmethod
    def of(cls, blueprint: Blueprint, dtype: Any, read: Reader) -> "System":
        def start(stepper: Stepper, _: PyTree, row: Row) -> list[jax.Array]:
            state = jax.tree.map(lambda leaf: leaf.astype(dtype), first := stepper.initial(lambda: row))
            return [ravel_pytree(part)[0] for part in (state, stepper.sd("initial_sd", first))]

        def state_sd(stepper: Stepper, state: PyTree, row: Row) -> PyTree:
            return stepper.sd("state_sd", state, row.u)

        def scales(stepper: Stepper, state: PyTree, row: Row) -> list[Any]:
            return [0.0, *distributions.scales(stepper.model.observe(stepper.params, state, row.u))]

        piece = partial(blueprint.piece, dtype=dtype)
        resets = piece(lambda stepper, _, row: stepper.resets(row.u)) if blueprint.model.reset else None
        of_step = piece(observed, read=read), piece(Stepper.advance), piece(scales)
        return cls(piece(start), piece(state_sd), resets, *of_step)

    @property
    def allows_reverse(self) -> bool:
        return all(piece.model.allows_reverse for piece in (self.start, self.state_sd, self.observe, self.advance))

    @property
    def size(self) -> int:
        """Of the state."""
        return self.advance.model.outputs.size

    def beginning(self, w: jax.Array, row: Row) -> list[jax.Array]:
        return jnp.split(self.start(w, jnp.zeros(self.size, w.dtype), row), 2)

    def varies(self, w: jax.Array, row: Row) -> tuple[bool, bool]:
        """Whether its Jacobians or its noise may change with the state; and whether with that or the inputs."""

        def parts(x: jax.Array, given: Row) -> tuple[Any, ...]:
            own = given._replace(observed=row.observed)
            slopes = (piece.linearise(w, x, own)[1] for piece in (self.observe, self.advance))
            return self.scales(w, x, own), self.state_sd(w, x, own), *slopes

        jaxpr = jax.make_jaxpr(parts)(jnp.zeros(self.size, w.dtype), row._replace(observed=None)).jaxpr
        if (with_state := depends(jaxpr, [0]))[0]:
            raise ValueError(
                "observe gives a noise level that depends on a noisy state, which the filter cannot see; let it depend "
                "on the parameters and the inputs alone"
            )
        return any(with_state), any(depends(jaxpr, list(range(len(jaxpr.invars)))))
