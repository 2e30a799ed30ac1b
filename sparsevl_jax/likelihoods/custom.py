"""A likelihood that the user writes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.layout import Layout
from sparsevl_jax.likelihoods.base import Likelihood, Pair
from sparsevl_jax.models import flatten_model


class Custom(Likelihood, saved_as="custom"):
    """`log_density(eta, y)` gives the log density of each element of y, where eta is g's output there.

    Both arrays have the shape of y, so the function may close over others of that shape, such as who was censored.
    A saved posterior does not hold the function.
    """

    function: Any = None
    program: Any = None  # once prepared: its trace, whose last constant is y

    static = ("function",)
    is_concave = knows_typical_eta = False

    def __init__(self, log_density: Callable[[jax.Array, jax.Array], jax.Array]) -> None:
        if not callable(log_density):
            raise TypeError(f"log_density must be a function of eta and y, not a {type(log_density).__name__}")
        self._store(function=log_density)

    def prepared(self, y: Any, dtype: Any) -> Self:
        """Traced as g is, so that programs are shared by what it computes."""
        like = np.zeros(y.shape, dtype)
        try:
            program: Any = flatten_model(self.function, (like,), Layout.of(like), [like], exactly=True)[0]
        except TypeError as error:
            raise TypeError(f"Custom's log_density(eta, y) failed: {error}") from error
        if program.outputs != Layout.of(like):
            shapes = ", ".join(map(str, program.outputs.shapes))
            raise ValueError(f"log_density must return a value for each element of y, {y.shape}, but returns {shapes}")
        if not program.program.allows_forward:
            raise TypeError("log_density must allow forward-mode derivatives, which a custom_vjp does not")
        return self._of(program=replace(program, constants=[*program.constants[:-1], None], may_have_gaps=False))

    def resized(self, y: np.ndarray, rows: int) -> None:
        return None

    def bound(self, y: jax.Array, shape: tuple[int, ...], interpolating: Any) -> Self:
        observed = self.is_observed(y).ravel()
        # A gap takes an observed value, of which the function can make sense.
        return self._replace(y=jnp.where(observed, y.ravel(), y.ravel()[jnp.argmax(observed)]), observed=observed)

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        y = self.y.reshape(self.program.outputs.shapes[0])
        program = replace(self.program, constants=[*self.program.constants[:-1], y])
        return jnp.vectorize(program, signature="(n)->(n)")(eta)

    def positive_information(self, score: jax.Array, information: jax.Array) -> jax.Array:
        is_concave = information > (jnp.finfo(score.dtype).eps * score) ** 2
        return jnp.where(is_concave, information, (score**2 + jnp.abs(information)) / 100)

    def saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return Likelihood.saved(self._of())

    def pointwise(self, y: jax.Array, shape: tuple[int, ...], eta: jax.Array) -> Pair:
        if self.program is None:
            raise ValueError("a saved posterior does not hold Custom's log_density; call to_arviz without g and y")
        return super().pointwise(y, shape, eta)
