"""A likelihood that the user writes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.layout import Layout
from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.protocols.definition import Pair
from sparsevl_jax.models import flatten_model


class Custom(Likelihood, saved_as="custom"):
    """A density of your own, element by element. A saved posterior does not hold the function.

    Args:
        log_density: `log_density(eta, y)` gives the log density of each element of y, where eta is g's output there.
            Both arrays have the shape of y, so it may close over others of that shape, such as who was censored.

    Examples:
        >>> model, prior = svl.Linear(np.ones((4, 1))), svl.GaussianPrior(1, scale=10.0)
        >>> post = svl.fit(model, [1.0, 2.0, 2.0, 3.0], prior, likelihood=svl.Custom(jax.scipy.stats.logistic.logpdf))
        >>> print(f"{post.estimate[0]:.1f}")
        2.0
    """

    function: Any = None
    program: Any = None  # once prepared: its trace, whose last constant is y

    # If the function takes all the subjects of a study at once: y's shape there, and which subject this is.
    study: tuple[int, ...] | None = None
    subject: Any = None

    is_users = True

    static = ("function", "study", "has_curvature")
    is_concave = knows_typical_eta = False

    def __init__(self, log_density: Callable[[jax.Array, jax.Array], jax.Array]) -> None:
        if not callable(log_density):
            raise TypeError(f"log_density must be a function of eta and y, not a {type(log_density).__name__}")
        self._store(function=log_density)

    def prepared(self, y: Any, dtype: Any) -> Self:
        """Traced as g is, so that programs are shared by what it computes."""
        like = np.zeros(self.study or y.shape, dtype)
        try:
            program: Any = flatten_model(self.function, (like,), Layout.of(like), [like], exactly=True)[0]
        except TypeError as error:
            raise TypeError(f"Custom's log_density(eta, y) failed: {error}") from error
        if program.outputs != Layout.of(like):
            shapes = ", ".join(map(str, program.outputs.shapes))
            raise ValueError(
                f"log_density must return a value for each element of y, {like.shape}, but returns {shapes}"
            )
        if not program.program.allows_forward:
            raise TypeError("log_density must allow forward-mode derivatives, which a custom_vjp does not")
        program = replace(program, constants=[*program.constants[:-1], None], may_have_gaps=False)
        return self._of(
            program=program, has_curvature=not program.program.is_affine, study=self.study, subject=self.subject
        )

    def by_subject(self, y: Any) -> tuple[Self, dict[str, Any]]:
        try:
            self.prepared(y[0], y.dtype)
        except (TypeError, ValueError, IndexError):  # it may close over arrays that hold all the subjects
            return self._replace(study=y.shape), {"subject": np.arange(len(y), dtype=np.int32)}
        return self, {}

    def resized(self, y: np.ndarray, rows: int) -> None:
        return None

    def bound(self, y: jax.Array, shape: tuple[int, ...], interpolating: Any) -> Self:
        observed = self.is_observed(y).ravel()
        # A gap takes an observed value, of which the function can make sense.
        return self._replace(y=jnp.where(observed, y.ravel(), y.ravel()[jnp.argmax(observed)]), observed=observed)

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        def of_all(eta: jax.Array, y: jax.Array) -> jax.Array:
            return self.program.reading({len(self.program.constants) - 1: y.reshape(self.program.outputs.shapes[0])})(
                eta
            )

        def of_subject(eta: jax.Array) -> jax.Array:
            count = self.program.outputs.shapes[0][0]
            is_own = np.arange(count)[:, None] == self.subject
            spread = jnp.where(is_own, eta, jax.lax.stop_gradient(eta))  # the others' derivatives may be NaN
            return of_all(spread.ravel(), jnp.tile(self.y, count)).reshape(count, -1)[self.subject]

        return jnp.vectorize(of_subject if self.study else lambda eta: of_all(eta, self.y), signature="(n)->(n)")(eta)

    def couples_rows(self, eta: jax.Array) -> jax.Array:
        """Move the rows that have one binary digit of their number, and see whether any other responds."""
        rows, eta = np.arange(len(eta)), self.where_observed(eta)
        digits = (rows >> np.arange(len(eta).bit_length())[:, None]) % 2 == 1
        moved = np.vstack([digits, ~digits]) & self.observed
        changes = jax.vmap(lambda move: jax.jvp(lambda x: self.log_densities(x, x[:0]), (eta,), (move,))[1])(
            moved * (2 + np.cos(rows**2)).astype(eta.dtype)
        )
        return jnp.any((jnp.abs(changes) > 0) & ~moved & self.observed)

    def positive_information(self, score: jax.Array, information: jax.Array) -> jax.Array:
        is_concave = information > (jnp.finfo(score.dtype).eps * score) ** 2
        return jnp.where(is_concave, information, (score**2 + jnp.abs(information)) / 100)

    def fitted(self, h: jax.Array, weights: jax.Array) -> Self:
        return self._of() if self.study else self  # each subject would hold the arrays of all

    def saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return Likelihood.saved(self._of())

    def pointwise(self, y: jax.Array, shape: tuple[int, ...], eta: jax.Array) -> Pair:
        if self.program is None:
            raise ValueError("this posterior does not hold Custom's log_density; call to_arviz without g and y")
        return super().pointwise(y, shape, eta)
