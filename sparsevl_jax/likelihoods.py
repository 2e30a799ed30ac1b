"""The likelihoods that users state, and what each demands of y."""

from collections.abc import Iterator
from typing import Any

from jax.typing import ArrayLike

from sparsevl_jax._checks import Condition, Settings, as_numbers, check_broadcasts, finite


class Likelihood(Settings):
    """Base of the likelihoods. NaN in y always means not observed."""

    def _data_conditions(self, y: Any) -> Iterator[Condition]:
        yield _or_missing(y, finite(y)), "y must be finite, or NaN where not observed"

    def _output_conditions(self, y: Any, shape: tuple[int, ...]) -> Iterator[Condition]:
        if y.shape != shape:
            raise ValueError(f"y has shape {y.shape}, but g returns shape {shape}")
        yield from ()


class GaussianNoise(Likelihood):
    """y = g + noise (Eq. 1), with a known `sd` or a precision learned under Gamma(shape, rate).

    The default `precision_prior` is weak and follows the units of y; VBA's is `(1, 1)`.
    `weights` multiply the precision of each observation, and a weight of 0 drops it.
    """

    sd: Any
    precision_prior: Any
    weights: Any

    def __init__(
        self,
        sd: ArrayLike | None = None,
        *,
        precision_prior: tuple[ArrayLike, ArrayLike] | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        if sd is not None and precision_prior is not None:
            raise ValueError("give sd (known noise) or precision_prior (learned noise), not both")
        given = {"sd": sd, "precision_prior": precision_prior, "weights": weights}
        fields = {name: None if value is None else as_numbers(value, name) for name, value in given.items()}
        if precision_prior is not None and as_numbers(precision_prior, "precision_prior").shape != (2,):
            raise ValueError("precision_prior must be a pair (shape, rate)")
        self._store(**fields)

    def _conditions(self) -> Iterator[Condition]:
        for name in ("sd", "precision_prior"):
            if (value := getattr(self, name)) is not None:
                yield finite(value) & (value > 0), f"{name} must be finite and above 0"
        if self.weights is not None:
            yield finite(self.weights) & (self.weights >= 0), "weights must be finite and at least 0"

    def _data_conditions(self, y: Any) -> Iterator[Condition]:
        check_broadcasts(self.sd, "sd", y.shape, "y")
        check_broadcasts(self.weights, "weights", y.shape, "y")
        yield from super()._data_conditions(y)


class Bernoulli(Likelihood):
    """y is 0 or 1, and g returns logits."""

    def _data_conditions(self, y: Any) -> Iterator[Condition]:
        yield _or_missing(y, (y == 0) | (y == 1)), "y must be 0 or 1 under Bernoulli"


class Binomial(Likelihood):
    """y counts successes in `trials`, and g returns logits."""

    trials: Any

    def __init__(self, trials: ArrayLike) -> None:
        self._store(trials=as_numbers(trials, "trials"))

    def _conditions(self) -> Iterator[Condition]:
        yield _is_count(self.trials), "trials must be whole numbers of at least 0"

    def _data_conditions(self, y: Any) -> Iterator[Condition]:
        check_broadcasts(self.trials, "trials", y.shape, "y")
        in_range = _is_count(y) & (self.trials >= y)
        yield _or_missing(y, in_range), "y must be whole numbers from 0 to trials under Binomial"


class Poisson(Likelihood):
    """y holds counts, and g returns log rates."""

    def _data_conditions(self, y: Any) -> Iterator[Condition]:
        yield _or_missing(y, _is_count(y)), "y must be whole numbers of at least 0 under Poisson"


class Categorical(Likelihood):
    """g returns logits with the classes on the last axis.

    y holds class numbers from 0, or has the shape of the logits and holds one-hot rows or counts.
    """

    def _data_conditions(self, y: Any) -> Iterator[Condition]:
        yield _or_missing(y, _is_count(y)), "y must be whole numbers of at least 0 under Categorical"

    def _output_conditions(self, y: Any, shape: tuple[int, ...]) -> Iterator[Condition]:
        if len(shape) < 2 or shape[-1] < 2:
            raise ValueError(f"Categorical needs logits of shape (observations, classes), but g returns {shape}")
        if y.shape == shape[:-1]:
            yield ~(y >= shape[-1]), f"y must be below {shape[-1]}, the number of logits that g returns"
        else:
            yield from super()._output_conditions(y, shape)


def _or_missing(y: Any, acceptable: Any) -> Any:
    return acceptable | (y != y)


def _is_count(value: Any) -> Any:
    return finite(value) & (value >= 0) & (value == value.round())
