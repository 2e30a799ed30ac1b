"""What the solvers ask of a likelihood, with the answers that follow from its log density alone.

Its argument eta is the flattened output of g, and h is the vector of what it learns. The solvers see it through a
local least-squares form: rows A and a residual r, such that the log density has gradient Aᵀr and curvature AᵀA in
the parameters.

A new likelihood defines `log_densities`, and overrides whatever else it knows better.
"""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import Condition, check_broadcasts, finite
from sparsevl_jax._core.settings import Settings

Pair = tuple[jax.Array, jax.Array]
_SLACK = 1e-6  # by which rounding may take a probability out of its range


class Likelihood(Settings, saved_as="unknown likelihood"):
    """NaN in y always means not observed."""

    # Once bound, with one element for each of eta:
    y: Any  # 0 where not observed
    observed: Any

    by_row: ClassVar[tuple[str, ...]] = ()  # the settings that broadcast to y
    # Whether EP stands a Gaussian site in for each row. If not, it uses the least-squares form at its mean.
    has_row_sites: ClassVar[bool] = True
    is_least_squares: ClassVar[bool] = False  # that form is exact

    # As stated.

    def data_conditions(self, y: Any) -> Iterator[Condition]:
        for name in self.by_row:
            check_broadcasts(getattr(self, name), name, y.shape, "y")
        yield or_missing(y, finite(y)), "y must be finite, or NaN where not observed"

    def output_conditions(self, y: Any, shape: tuple[int, ...]) -> Iterator[Condition]:
        if y.shape != shape:
            raise ValueError(f"y has shape {y.shape}, but g returns shape {shape}")
        yield from ()

    def is_observed(self, y: Any) -> Any:
        return y == y

    def copies(self, y: Any) -> Any:
        """How many observations each element of y counts as."""
        return self.is_observed(y)

    @property
    def link(self) -> Callable[[jax.Array], jax.Array] | None:
        """What turns g's output into eta, if anything must."""
        return None

    def resized(self, y: np.ndarray, rows: int) -> Self | None:
        """For y with rows added that are not observed; None if that cannot be."""
        changes = {}
        for name in self.by_row:
            if np.ndim(value := getattr(self, name)) == y.ndim and len(value) > 1:
                changes[name] = np.asarray(value)[np.minimum(np.arange(rows), len(y) - 1)]
        return self._replace(**changes)

    def bound(self, y: jax.Array, shape: tuple[int, ...], interpolating: Any) -> Self:
        """With its data. `shape` is that of g's output, and `interpolating` says that g could fit every observation."""
        settings, observed = jax.tree.map(lambda value: jnp.asarray(value, y.dtype), self), self.is_observed(y)
        given = (name for name in self.by_row if getattr(self, name) is not None)
        spread = {name: jnp.broadcast_to(getattr(settings, name), y.shape).ravel() for name in given}
        return settings._replace(y=jnp.where(observed, y, 0).ravel(), observed=observed.ravel(), **spread)

    # Once bound.

    @property
    def count(self) -> jax.Array:
        return jnp.sum(self.observed, dtype=self.y.dtype)

    @property
    def row_copies(self) -> Any:
        return 1

    def log_densities(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        """One for each row, along the last axis."""
        raise NotImplementedError

    def log_density(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        """The data part of Eq. 9."""
        return jnp.sum(self.log_densities(self.where_observed(eta), h), where=self.observed)

    def where_observed(self, eta: jax.Array) -> jax.Array:
        """g may return NaN where nothing was observed."""
        return jnp.where(self.observed, eta, 0)

    def score_and_information(self, eta: jax.Array, h: jax.Array) -> Pair:
        """The first derivative of each log density, and the second negated."""
        ones = (jnp.ones_like(eta),)

        def score(eta: jax.Array) -> jax.Array:
            return jax.jvp(lambda eta: self.log_densities(eta, h), (eta,), ones)[1]

        first, second = jax.jvp(score, (eta,), ones)
        return first, -second

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> Pair:
        score, information = self.score_and_information(self.where_observed(eta), h)
        root = floored_root(information)
        return scale_rows(jnp.where(self.observed, root, 0), jacobian), jnp.where(self.observed, score / root, 0)

    def relative_rows(self, eta: jax.Array, jacobian: jax.Array) -> jax.Array:
        """The rows A if y were all noise."""
        return self.least_squares(eta, jacobian, self.at_noise_share(1.0))[0]

    def typical_eta(self) -> jax.Array:
        """Near where each row's density peaks, and finite."""
        return jnp.zeros_like(self.y)

    def restricted(self, kept: jax.Array) -> Self:
        """To the rows `kept`."""
        return self._replace(observed=self.observed & kept)

    def without_certain_rows(self, eta: jax.Array) -> Self:
        """Rows where an infinite eta, such as the log of no exposure, makes y certain tell nothing."""
        certain = jnp.isinf(eta) & (self.log_densities(eta, self.at_noise_share(1.0)) == 0)
        return self._replace(observed=self.observed & ~certain)

    def expected(self, eta: jax.Array) -> jax.Array:
        """The mean of y, in its shape."""
        return jnp.full_like(self.y, jnp.nan)

    def r_squared(self, eta: jax.Array, weights: Any = 1) -> jax.Array:
        """The share of the variance of y that its expected value explains."""
        weights = weights * self.observed.astype(self.y.dtype)
        mean = jnp.sum(weights * self.y, axis=0) / weights.sum()
        left, whole = (jnp.sum(weights * (self.y - m) ** 2) for m in (self.expected(self.where_observed(eta)), mean))
        return jnp.where(whole > 0, 1 - left / whole, jnp.nan)

    def diagnostics(self, eta: jax.Array, h: jax.Array) -> dict[str, jax.Array]:
        return {}

    # What it learns.

    @property
    def learned_size(self) -> int:
        return 0

    def at_noise_share(self, share: float) -> jax.Array:
        """The h at which noise makes up this share of the variance of y."""
        return jnp.zeros(self.learned_size, self.y.dtype)

    def first_guess(self, eta: jax.Array) -> jax.Array:
        """The h if all that `eta` leaves unexplained were noise."""
        return self.at_noise_share(1.0)

    def prior_mean(self, eta: jax.Array) -> jax.Array:
        """The h of its prior's mean, if the user has stated one."""
        return self.first_guess(eta)

    def restrained(self, h: jax.Array, share: float) -> jax.Array:
        """`h` with at least that share of noise."""
        return h

    def learn(self, h: jax.Array, residual: jax.Array, leverage: jax.Array, reserve: float, plain: bool) -> jax.Array:
        """The change of `h` that its update calls for, with `reserve` degrees of freedom held back.

        `plain` asks for the textbook update, where a quicker one has the same fixed point.
        """
        return h

    def log_prior(self, h: jax.Array) -> Any:
        return 0.0

    def learning_gain(self, h: jax.Array) -> jax.Array | float:
        """What the free energy gains over plugging in `h`."""
        return 0.0

    @property
    def is_white_noise(self) -> bool:
        """Whether this is least squares with, at most, one learned log precision for all rows.

        It then has `precision_shift`, `noise_conjugate` and `with_rows`.
        """
        return False

    # For the posterior: the likelihood as stated, with what was learned.

    def fitted(self, h: jax.Array, weights: jax.Array) -> Self:
        """`h` has a row for each member of an average, with these weights."""
        return self

    def pointwise(self, y: jax.Array, shape: tuple[int, ...], eta: jax.Array) -> Pair:
        """The log density of each observation under what was learned, and which ones count."""
        term = self.bound(y, shape, False)
        return term.log_densities(term.where_observed(eta), eta[:0]), term.observed.ravel()

    def trimmed(self, size: int, rows: int) -> Self:
        """Undoes `resized`."""

        def trim(value: Any) -> Any:
            return jax.device_put(np.asarray(value)[:rows]) if np.shape(value)[:1] == (size,) else value

        return jax.tree.map(trim, self)

    @property
    def noise_precision(self) -> Any:
        return None

    def noise_variance(self, shape: tuple[int, ...], new: "Likelihood | None") -> jax.Array:
        """Of new observations of this shape, with the settings of `new` if that is given."""
        raise ValueError("noise=True needs GaussianNoise")


def scale_rows(factor: jax.Array, matrix: jax.Array) -> jax.Array:
    """Dropped rows may hold NaN, so they are replaced, not multiplied."""
    return jnp.where(factor[:, None] == 0, 0, factor[:, None] * matrix)


def floored_root(information: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.maximum(information, jnp.finfo(information.dtype).tiny ** 0.25))


def or_missing(y: Any, acceptable: Any) -> Any:
    return acceptable | (y != y)


def is_count(value: Any) -> Any:
    return finite(value) & (value >= 0) & (value == value.round())


def safe_log(probability: jax.Array) -> jax.Array:
    """NaN for what is no probability, and finite at 0, where a saturated g has lost its digits."""
    valid = (probability >= -_SLACK) & (probability <= 1 + _SLACK)
    return jnp.where(valid, jnp.log(jnp.maximum(probability, jnp.finfo(probability.dtype).tiny ** 0.25)), jnp.nan)
