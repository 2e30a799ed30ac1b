"""Choices among several classes."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp

from sparsevl_jax._core.checks import Condition, as_flag
from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.protocols.definition import Pair, is_count, or_missing, safe_log
from sparsevl_jax.likelihoods.protocols.draws import counts
from sparsevl_jax.likelihoods.protocols.least_squares import floored_root, scale_rows
from sparsevl_jax.numerics.counts import multinomial
from sparsevl_jax.numerics.densities import log_multinomial


class Categorical(Likelihood, saved_as="categorical"):
    """Each y is one of several classes, which lie on the last axis of g's output.

    y holds class numbers from 0, or has the shape of g's output and holds one-hot rows or counts.

    Args:
        logits: whether g returns logits, or else probabilities.

    Examples:
        >>> model, prior = svl.Linear(np.ones((4, 1))), svl.GaussianPrior((1, 3))
        >>> post = svl.fit(model, [2, 2, 0, 2], prior, likelihood=svl.Categorical())
        >>> int(post.estimate.argmax())
        2
    """

    logits: bool = True
    replicated: Any = None  # see `like`
    # Once bound, y holds counts of shape (observations, classes), and `observed` has one column.

    static = ("logits",)
    has_row_sites = responds_by_row = False
    is_discrete = True

    def __init__(self, logits: bool = True) -> None:
        self._store(logits=as_flag(logits, "logits"))

    def data_conditions(self, y: Any) -> Iterator[Condition]:
        yield or_missing(y, is_count(y)), "y must be whole numbers of at least 0 under Categorical"

    def output_conditions(self, y: Any, shape: tuple[int, ...]) -> Iterator[Condition]:
        if len(shape) < 2 or shape[-1] < 2:
            raise ValueError(f"Categorical needs logits of shape (observations, classes), but g returns {shape}")
        if y.shape == shape[:-1]:
            yield ~(y >= shape[-1]), f"y must be below {shape[-1]}, the number of logits that g returns"
        else:
            yield from super().output_conditions(y, shape)

    @property
    def link(self) -> Callable[[jax.Array], jax.Array] | None:
        return None if self.logits else safe_log

    def bound(self, y: jax.Array, shape: tuple[int, ...], interpolating: Any) -> Self:
        if y.shape == shape:
            counts = jnp.where((y == y).all(axis=-1, keepdims=True), y, 0)
        else:
            counts = (y[..., None] == jnp.arange(shape[-1])).astype(y.dtype)
        counts = counts.reshape(-1, shape[-1])
        return self._replace(y=counts, observed=counts.any(axis=1, keepdims=True))

    def where_observed(self, eta: jax.Array) -> jax.Array:
        return jnp.where(self.observed, eta.reshape(self.y.shape), 0).ravel()

    def _log_probabilities(self, eta: jax.Array) -> jax.Array:
        return jax.nn.log_softmax(self.where_observed(eta).reshape(self.y.shape))

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return log_multinomial(self.y, self._log_probabilities(eta))

    def log_density(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return jnp.sum(self.log_densities(eta, h), where=self.observed[:, 0])

    def etas_per_row(self, shape: tuple[int, ...]) -> int:
        return shape[-1]

    def log_density_by_row(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return jnp.where(self.observed[:, 0], self.log_densities(eta, h), 0)

    def expected(self, eta: jax.Array) -> jax.Array:
        return jnp.exp(self._log_probabilities(eta)) * self.y.sum(axis=1, keepdims=True)

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> Pair:
        probability = jnp.exp(self._log_probabilities(eta))
        expected = probability * self.y.sum(axis=1, keepdims=True)
        # A class that cannot be chosen has an infinite logit.
        by_class = jnp.where(expected[..., None] > 0, jacobian.reshape(*self.y.shape, -1), 0)
        centred = by_class - jnp.sum(probability[..., None] * by_class, axis=1, keepdims=True)
        root = floored_root(expected)
        rows = scale_rows((root * self.observed).ravel(), centred.reshape(jacobian.shape))
        return rows, ((self.y - expected) / root).ravel()

    def restricted(self, kept: jax.Array) -> Self:
        observed = self.observed & kept.reshape(self.y.shape).all(axis=1, keepdims=True)
        return self._replace(y=jnp.where(observed, self.y, 0), observed=observed)

    def without_certain_rows(self, eta: jax.Array) -> Self:
        return self

    def like(self, y: Any) -> Self:
        return self._replace(replicated=y)

    def givens(self, key: jax.Array, like: jax.ShapeDtypeStruct) -> dict[str, jax.Array]:
        if self.replicated is None or self.replicated.shape != like.shape:
            return {}
        return {"totals": jnp.asarray(self.replicated, like.dtype).sum(axis=-1)}

    def draw(self, key: jax.Array, eta: jax.Array, givens: dict[str, jax.Array]) -> jax.Array:
        """Class numbers, or as many counts as the data had."""
        if not eta.ndim:
            raise ValueError("Categorical needs a logit for each class, but g returns one number")
        if givens:
            return multinomial(key, givens["totals"], jax.nn.softmax(eta))
        return counts(jax.random.categorical(key, eta), eta.max(axis=-1))

    def response(self, eta: jax.Array) -> jax.Array:
        return jax.nn.softmax(eta)

    def diagnostics(self, eta: jax.Array, h: jax.Array) -> dict[str, jax.Array]:
        by_class = eta.reshape(self.y.shape)
        like = (by_class >= 0) & (jnp.abs(by_class.sum(axis=1, keepdims=True) - 1) < 1e-3)
        return {"logits_look_like_probabilities": jnp.all(like, where=self.observed)} if self.logits else {}
