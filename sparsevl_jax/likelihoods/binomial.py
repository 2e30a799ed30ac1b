"""Successes in a number of trials, or in one."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition, as_flag, as_setting
from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.protocols.definition import Pair, is_count, or_missing, or_unknown, safe_log
from sparsevl_jax.likelihoods.protocols.draws import counts
from sparsevl_jax.likelihoods.protocols.least_squares import by_row_with_score
from sparsevl_jax.numerics.counts import binomial
from sparsevl_jax.numerics.densities import log_binomial
from sparsevl_jax.numerics.quadrature import log_mean_sigmoid


def logit(probability: jax.Array) -> jax.Array:
    return safe_log(probability) - safe_log(1 - probability)


class _Successes(Likelihood):
    trials: Any
    logits: bool = True

    static = ("logits",)
    is_discrete = can_be_filtered = True

    @property
    def link(self) -> Callable[[jax.Array], jax.Array] | None:
        return None if self.logits else logit

    def score_and_information(self, eta: jax.Array, h: jax.Array) -> Pair:
        success, failure = jax.nn.sigmoid(eta), jax.nn.sigmoid(-eta)
        return self.y * failure - (self.trials - self.y) * success, self.trials * success * failure

    def log_density_by_row(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return by_row_with_score(self, eta)

    def expected(self, eta: jax.Array) -> jax.Array:
        return self.trials * jax.nn.sigmoid(eta)

    def typical_eta(self) -> jax.Array:
        return jnp.log(self.y + 0.5) - jnp.log(self.trials - self.y + 0.5)

    def response(self, eta: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(eta)

    def mean_response(self, mean: jax.Array, sd: jax.Array) -> jax.Array:
        return jnp.exp(log_mean_sigmoid(mean, sd))

    def diagnostics(self, eta: jax.Array, h: jax.Array) -> dict[str, jax.Array]:
        in_range = jnp.all((eta >= 0) & (eta <= 1), where=self.observed)
        return {"logits_look_like_probabilities": in_range} if self.logits else {}


class Bernoulli(_Successes, saved_as="bernoulli"):
    """Each y is 0 or 1.

    Args:
        logits: whether g returns logits, or else probabilities.

    Examples:
        >>> model, prior = svl.Linear(np.ones((4, 1))), svl.GaussianPrior(1, scale=10.0)
        >>> post = svl.fit(model, [1, 1, 1, 0], prior, likelihood=svl.Bernoulli())
        >>> print(f"{post.estimate[0]:.1f}")
        1.1
    """

    trials = 1

    def __init__(self, logits: bool = True) -> None:
        self._store(logits=as_flag(logits, "logits"))

    def data_conditions(self, y: Any) -> Iterator[Condition]:
        yield or_missing(y, (y == 0) | (y == 1)), "y must be 0 or 1 under Bernoulli"

    def draw(self, key: jax.Array, eta: jax.Array, givens: dict[str, jax.Array]) -> jax.Array:
        return counts(givens["threshold"] < eta, eta)

    def givens(self, key: jax.Array, like: jax.ShapeDtypeStruct) -> dict[str, jax.Array]:
        return {"threshold": jax.random.logistic(key, like.shape, like.dtype)}

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return -jax.nn.softplus(eta * (1 - 2 * self.y))


class Binomial(_Successes, saved_as="binomial"):
    """Each y counts the successes in some trials.

    Args:
        trials: their number, or an array that broadcasts to y.
        logits: whether g returns logits, or else probabilities.

    Examples:
        >>> model, prior = svl.Linear(np.ones((4, 1))), svl.GaussianPrior(1, scale=10.0)
        >>> post = svl.fit(model, [7, 8, 8, 7], prior, likelihood=svl.Binomial(10))
        >>> print(f"{post.estimate[0]:.1f}")
        1.1
    """

    by_row = ("trials",)

    def __init__(self, trials: ArrayLike, logits: bool = True) -> None:
        self._store(trials=as_setting(trials, "trials"), logits=as_flag(logits, "logits"))

    def conditions(self) -> Iterator[Condition]:
        yield or_unknown(self.trials, is_count(self.trials)), "trials must be whole numbers of at least 0"

    def data_conditions(self, y: Any) -> Iterator[Condition]:
        yield from super().data_conditions(y)
        yield or_missing(y, is_count(y) & (self.trials >= y)), "y must be whole numbers from 0 to trials under Binomial"

    def draw(self, key: jax.Array, eta: jax.Array, givens: dict[str, jax.Array]) -> jax.Array:
        return binomial(key, givens["trials"], jax.nn.sigmoid(eta), jax.nn.sigmoid(-eta))

    def bound(self, y: jax.Array, shape: tuple[int, ...], interpolating: Any) -> "Binomial":
        flat = super().bound(y, shape, interpolating)
        return flat._replace(observed=flat.observed & (flat.trials > 0), trials=jnp.maximum(flat.trials, 1))

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return log_binomial(self.y, self.trials, -jax.nn.softplus(-eta), -jax.nn.softplus(eta))
