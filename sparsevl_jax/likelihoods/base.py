"""What the solvers ask of a likelihood, with the answers that follow from its log density alone.

Its argument eta is the flattened output of g, and h is the vector of what it learns. The solvers see it through a
local least-squares form: rows A and a residual r, such that the log density has gradient Aᵀr and curvature AᵀA in
the parameters.

A new likelihood defines `log_densities`, and overrides whatever else it knows better.
"""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import Condition, check_broadcasts, finite
from sparsevl_jax._core.settings import Settings
from sparsevl_jax.likelihoods import tilted
from sparsevl_jax.numerics.special import LOG_2PI

Pair = tuple[jax.Array, jax.Array]
_SLACK = 1e-6  # by which rounding may take a probability out of its range


class Fit(NamedTuple):
    """The present posterior, as some rows of the least-squares form see it."""

    residual: jax.Array  # at its mean
    leverage: jax.Array  # diag(A Σ Aᵀ)
    # Called only where needed: eta at the mean, its Jacobian in the coordinates of A, and A Σ.
    linearised: Callable[[], tuple[jax.Array, ...]]

    def of(self, rows: slice) -> "Fit":
        return Fit(self.residual[rows], self.leverage[rows], lambda: tuple(x[rows] for x in self.linearised()))


class Likelihood(Settings, saved_as="unknown likelihood"):
    """NaN in y always means not observed."""

    # Once bound, with one element for each of eta:
    y: Any  # 0 where not observed
    observed: Any

    by_row: ClassVar[tuple[str, ...]] = ()  # the settings that broadcast to y
    # Whether EP stands a Gaussian site in for each row. If not, it uses the least-squares form at its mean.
    has_row_sites: ClassVar[bool] = True
    is_least_squares: ClassVar[bool] = False  # that form is exact
    is_concave: ClassVar[bool] = True  # if not, the form has more curvature than the log density; see `excess`
    knows_typical_eta: ClassVar[bool] = True  # if not, EP starts from Laplace's fit
    responds_by_row: ClassVar[bool] = True  # see `response`
    bends: bool = True  # its log density is not linear in eta

    # As stated.

    def data_conditions(self, y: Any) -> Iterator[Condition]:
        for name in self.by_row:
            if (value := getattr(self, name)) is not None:
                check_broadcasts(value, name, y.shape, "y")
                yield or_missing(y, value == value), f"{name} must not be NaN where y is observed"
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

    def prepared(self, y: Any, dtype: Any) -> Self:
        """With whatever must be known of y before the fit is traced."""
        return self

    def by_subject(self, y: Any) -> tuple[Self, dict[str, Any]]:
        """Where y's first axis is that of the subjects: what they share, and the settings that each has."""
        found = {name: value for name in self.by_row if np.ndim(value := getattr(self, name)) == y.ndim}
        for name, value in found.items():
            check_broadcasts(value, name, y.shape, "y")
        return self, {name: value[np.arange(len(y)) % len(value)] for name, value in found.items()}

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
        spread = {name: jnp.where(y == y, getattr(settings, name), 1).ravel() for name in given}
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
        first, second = tilted.slope_and_bend(lambda eta: self.log_densities(eta, h), eta)
        return first, -second

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, h: jax.Array) -> Pair:
        score, information = self.score_and_information(self.where_observed(eta), h)
        root = floored_root(self.positive_information(score, information))
        return scale_rows(jnp.where(self.observed, root, 0), jacobian), jnp.where(self.observed, score / root, 0)

    def excess(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        """By how much each row's curvature in `least_squares` exceeds the true one."""
        if self.is_concave:
            return jnp.zeros_like(eta)
        score, information = self.score_and_information(self.where_observed(eta), h)
        return self.where_observed(self.positive_information(score, information) - information)

    def positive_information(self, score: jax.Array, information: jax.Array) -> jax.Array:
        return information

    def residuals(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        """Of order 1 and uncorrelated, if the model is right."""
        return self.least_squares(eta, eta[:, None], h)[1]

    def relative_rows(self, eta: jax.Array, jacobian: jax.Array) -> jax.Array:
        """The rows A if y were all noise."""
        return self.least_squares(eta, jacobian, self.at_noise_share(1.0))[0]

    def typical_eta(self) -> jax.Array:
        """Near where each row's density peaks, and finite."""
        return jnp.zeros_like(self.y)

    def tilted_rows(self, h: jax.Array, mean: jax.Array, sd: jax.Array, reserve: float) -> tilted.Rows:
        """Each row's density times the cavity N(mean, sd²)."""
        return tilted.by_quadrature(self, h, mean, sd)

    def least_site_precision(self, score: jax.Array, sd: jax.Array) -> Any:
        """A row's variance is read off its leverage, which a vanishing site would drown in rounding."""
        least = jnp.finfo(score.dtype).eps ** 0.5
        # A density that is not concave calls for negative sites, and has units of its own.
        return least if self.is_concave else jnp.clip((score * sd / 10) ** 2, least, 0.01) / sd**2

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

    def couples_rows(self, eta: jax.Array) -> jax.Array | None:
        """Whether the density of one row depends on the eta of another; None if that cannot be."""
        return None

    def diagnostics(self, eta: jax.Array, h: jax.Array) -> dict[str, jax.Array]:
        return {}

    # What it learns.

    @property
    def learned_size(self) -> int:
        return 0

    @property
    def learns_precision(self) -> bool:
        """Whether h begins with the log of a precision that all rows share."""
        return False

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

    def learn(self, h: jax.Array, fit: Fit, reserve: float, plain: bool) -> tuple[jax.Array, Any]:
        """The change of `h` that its update calls for, and the Occam penalty that `learning_gain` leaves out.

        `reserve` degrees of freedom are held back. `plain` asks for the textbook update, where a quicker one has the
        same fixed point. This one, for a single number, climbs the likelihood less the log determinant of Eq. 10.
        """
        if not self.learned_size:
            return h, 0.0
        eta = self.where_observed(fit.linearised()[0])

        def adjusted(h: jax.Array) -> jax.Array:
            root = floored_root(self.score_and_information(eta, h)[1])
            return self.log_density(eta, h) - jnp.sum(fit.leverage * jnp.log(root), where=self.observed)

        return self.newton_step(h, *tilted.slope_and_bend(adjusted, h))

    def newton_step(self, h: jax.Array, slope: jax.Array, bend: jax.Array) -> tuple[jax.Array, Any]:
        """What `learn` gives, from the first two derivatives of the log evidence."""
        own = tilted.slope_and_bend(self.log_prior, h)
        slope, curvature = slope + own[0], jnp.maximum(-bend, 0) - own[1]
        return (slope / jnp.maximum(curvature, jnp.abs(slope)))[None], (jnp.log(curvature) - LOG_2PI) / 2

    def log_prior(self, h: jax.Array) -> Any:
        return 0.0

    def learning_gain(self, h: jax.Array) -> Any:
        """What the free energy gains over plugging in `h`."""
        return self.log_prior(h)

    @property
    def noise_freedom(self) -> jax.Array:
        """How many observations, its prior's worth included, stand behind h."""
        return self.count

    def learned_variance(self) -> jax.Array:
        """A guess at the posterior variance of each element of h."""
        return jnp.full(self.learned_size, 2 / self.count)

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

    def trimmed(self, padded: tuple[int, ...], rows: int) -> Self:
        """Undoes `resized`, which gave y the shape `padded`."""

        def trim(value: Any) -> Any:
            is_padded = np.ndim(value) == len(padded) and len(value) == padded[0]
            return jax.device_put(np.asarray(value)[:rows]) if is_padded else value

        names = [name for name in (*self.by_row, "precision") if name in vars(self)]
        return self._replace(**{name: trim(getattr(self, name)) for name in names})

    def hyperparameters(self) -> dict[str, jax.Array]:
        return {}

    def response(self, eta: jax.Array) -> jax.Array:
        """The mean, probability or rate that eta stands for, in the shape of g's output. Increasing."""
        return eta

    def mean_response(self, mean: jax.Array, sd: jax.Array) -> jax.Array:
        """Its mean where eta is N(mean, sd²)."""
        return mean

    @property
    def noise_precision(self) -> Any:
        return None

    def noise_variance(self, shape: tuple[int, ...], new: "Likelihood | None") -> jax.Array:
        """Of new observations of this shape, with the settings of `new` if that is given."""
        raise ValueError("noise=True needs GaussianNoise or StudentT; for probabilities and rates use predict_response")


def scale_rows(factor: jax.Array, matrix: jax.Array) -> jax.Array:
    """Dropped rows may hold NaN, so they are replaced, not multiplied."""
    return jnp.where(factor[:, None] == 0, 0, factor[:, None] * matrix)


def floored_root(information: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.maximum(information, jnp.finfo(information.dtype).tiny ** 0.25))


def or_missing(y: Any, acceptable: Any) -> Any:
    return acceptable | (y != y)


def or_unknown(setting: Any, acceptable: Any) -> Any:
    """An array of settings may hold NaN, for the rows that are not observed."""
    return or_missing(setting, acceptable) if np.ndim(setting) else acceptable


def is_count(value: Any) -> Any:
    return finite(value) & (value >= 0) & (value == value.round())


def safe_log(probability: jax.Array) -> jax.Array:
    """NaN for what is no probability, and finite at 0, where a saturated g has lost its digits."""
    valid = (probability >= -_SLACK) & (probability <= 1 + _SLACK)
    return jnp.where(valid, jnp.log(jnp.maximum(probability, jnp.finfo(probability.dtype).tiny ** 0.25)), jnp.nan)
