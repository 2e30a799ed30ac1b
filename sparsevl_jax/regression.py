"""Sparse regression on a table: an intercept, standardised columns, and results in the table's own units."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from sparsevl_jax._core.execution import program
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import Static, take
from sparsevl_jax.fitting import fit
from sparsevl_jax.likelihoods import Bernoulli, GaussianNoise, Likelihood, StudentT, observations
from sparsevl_jax.likelihoods.repeated import RepeatedBernoulli, RepeatedNoise, RepeatedStudentT
from sparsevl_jax.likelihoods.student import is_tame
from sparsevl_jax.methods import large, summaries
from sparsevl_jax.methods.options import Gibbs, Method
from sparsevl_jax.models import Linear
from sparsevl_jax.models.signature import Signature
from sparsevl_jax.numerics.blocks import groups_of
from sparsevl_jax.numerics.matrices import Sparse, is_sparse
from sparsevl_jax.numerics.quadrature import log_mean_sigmoid
from sparsevl_jax.posterior import Posterior, joint_tests
from sparsevl_jax.posterior.draws import Draws
from sparsevl_jax.priors import GaussianPrior, SparsePrior, SpikeSlabPrior

# The intercept's prior SD, in SDs of y or in logits.
_INTERCEPT_SCALE = 10.0
_LOGIT_INTERCEPT_SCALE = 3.0
_TELLING = 64  # columns, which tell most rows apart without a copy of the table


@dataclass(frozen=True)
class Regression:
    """The model is `centred_intercept + (X - centre) @ coefficients`. The posterior holds NumPy arrays."""

    posterior: Posterior
    centre: np.ndarray

    @property
    def coefficients(self) -> np.ndarray:
        return self.posterior.estimate["coefficients"]

    @property
    def intercept(self) -> float:
        return float(self.predict(np.zeros((1, len(self.centre))))[0])

    def predict(self, X: Any) -> np.ndarray:
        level, weights = self.posterior.estimate["centred_intercept"], self.coefficients
        return level + (X @ weights - self.centre @ weights if is_sparse(X) else (X - self.centre) @ weights)

    def predict_sd(self, X: Any, *, noise: bool = False) -> np.ndarray:
        in_order = _laid_out(self.posterior, (0.0, self.centre))
        return np.array(in_order.predict(_design(X, self.centre, 1.0), noise=noise).sd)

    def log_odds(self, X: Any) -> np.ndarray:
        """Of a logistic model's predictive probability, which averages over the posterior."""
        with jax.enable_x64(True):
            return np.array(_log_odds(self.predict(X), self.predict_sd(X)))

    def joint_tests(self, labels: np.ndarray, observations: int | None) -> dict[str, np.ndarray]:
        """For each coefficient, the evidence on all those of its label together, whatever groups the prior had.

        `observations` is their number, if the noise is Gaussian.
        """
        posterior = self.posterior
        if posterior._marginals.lead is not None:
            return {name: values[1:] for name, values in _evidence(posterior._marginals).items()}
        groups = Static(tuple(labels.tolist()))
        found = posterior._compute(_joint_tests, posterior._approximation, groups, observations)
        return {name: np.asarray(values) for name, values in found.items()}


def _evidence(marginals: Any) -> dict[str, Any]:
    names = ["prob_zero"] if marginals.p_value is None else ["p_value", "inclusion"]
    return {name: np.asarray(getattr(marginals, name)) for name in names if getattr(marginals, name) is not None}


def _joint_tests(approximation: Any, labels: Static, observations: Any) -> dict[str, jax.Array]:
    groups = groups_of(labels.value)
    if isinstance(approximation, Draws):
        nonzero = groups.total((approximation.z[:, 1:] != 0).astype(float)) > 0
        return {"inclusion": approximation.weights @ nonzero}
    if approximation.marginals.p_value is not None:
        return {"p_value": joint_tests.p_values(approximation, 1, groups, observations)}
    blocks = summaries.blocks_of(take(approximation.covariances, 0), slice(1, None))
    return {"prob_zero": jax.nn.sigmoid(summaries.joint_savage_dickey(groups, approximation.centres[0, 1:], blocks))}


_fingerprint = program(observations.fingerprint)


@program
def _log_odds(mean: Any, sd: Any) -> jax.Array:
    def of_row(row: tuple[jax.Array, jax.Array]) -> jax.Array:
        return log_mean_sigmoid(*row) - log_mean_sigmoid(-row[0], row[1])

    return jax.lax.map(of_row, (mean, sd), batch_size=min(len(mean), 4096))


def _design(X: Any, centre: np.ndarray, per_unit: Any) -> Linear:
    """A column of ones, and X centred and scaled. A sparse X is centred by an offset, and stays sparse."""
    if is_sparse(X):
        import scipy.sparse

        entries = scipy.sparse.hstack([np.ones((X.shape[0], 1)), X.multiply(np.broadcast_to(per_unit, centre.shape))])
        return Linear(Sparse.of(entries, np.r_[0, -centre * per_unit]))
    design = np.ones((len(X), 1 + len(centre)))
    np.subtract(X, centre, out=design[:, 1:])
    design[:, 1:] *= per_unit
    return Linear(design)


def regress(
    X: Any,
    y: np.ndarray,
    *,
    binary: bool,
    method: Method,
    intercept: bool = True,
    repeats: np.ndarray | None = None,
    robust: bool = False,
    columns: Iterable[str] | None = None,
    **prior: Any,
) -> Regression:
    """`prior` holds the settings of `SparsePrior`; a fixed scale is in SDs of y for each SD of a column."""
    stated: observations.Pairs = [(y if repeats is None else np.where(repeats > 0, y, np.nan), GaussianNoise())]
    if is_sparse(X) and np.prod(X.shape, dtype=float) <= large.LARGEST_DENSE:
        X = X.toarray()
    X, y, repeats = _merged(X, y, repeats)
    counted = np.ones(len(y)) if repeats is None else repeats
    usual = counted * is_tame(y, counted, np) if robust else counted
    centre, middle = counted @ X / counted.sum() * intercept, np.average(y, weights=usual) * intercept
    spread = _spread(X, centre, counted)
    per_unit = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    likelihood: Likelihood
    if binary:
        unit, level = 1.0, GaussianPrior(scale=_LOGIT_INTERCEPT_SCALE * intercept)
        likelihood = Bernoulli() if repeats is None else RepeatedBernoulli(repeats)
    else:
        unit = float(_spread(y[usual > 0, None], middle, usual[usual > 0])[0]) or abs(y[usual > 0][0]) or 1.0
        level = GaussianPrior(mean=middle, scale=_INTERCEPT_SCALE * unit * intercept)
        if robust:
            likelihood = StudentT() if repeats is None else RepeatedStudentT(repeats)
        else:
            likelihood = GaussianNoise() if repeats is None else RepeatedNoise(weights=repeats)
    if not isinstance(prior.get("scale", "learn"), str):
        prior["scale"] = prior["scale"] * unit
    weights = (
        SpikeSlabPrior(X.shape[1], **{name: value for name, value in prior.items() if name not in ("rho", "omega")})
        if isinstance(method, Gibbs)
        else SparsePrior(X.shape[1], **prior)
    )
    with jax.enable_x64(True):
        posterior = fit(_design(X, centre, per_unit), y, (level, weights), likelihood=likelihood, method=method)
        if repeats is not None:
            # Merged rows have lost their order and their own residuals.
            kept = {
                name: found
                for name, found in posterior._diagnostics.items()
                if name in ("r_squared", "leads", "likeness", "supports", "support_weights")
            }
            posterior = replace(posterior, _data=_fingerprint(stated), _diagnostics=kept)
        if columns is not None:
            posterior = replace(posterior, _signature=Signature((tuple(columns),)))
        return Regression(_in_table_units(jax.device_get(posterior), per_unit), centre)


def _merged(X: Any, y: np.ndarray, repeats: np.ndarray | None) -> tuple[Any, np.ndarray, Any]:
    """Equal rows of a dense X as one, so that a row given twice and a row of weight 2 are the same problem."""
    if is_sparse(X):
        return (X, y, None) if repeats is None else (X[repeats > 0], y[repeats > 0], repeats[repeats > 0])
    if repeats is None and len(np.unique(np.column_stack([y, X[:, :_TELLING]]), axis=0)) == len(y):
        return X, y, None
    table = np.ascontiguousarray(np.column_stack([y, X]) + 0.0)
    _, first, which = np.unique(table.view(f"V{table[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    if repeats is None and len(first) == len(y):
        return X, y, None
    totals = np.bincount(which, repeats).astype(float)
    return X[first[totals > 0]], y[first[totals > 0]], totals[totals > 0]


def _spread(X: Any, centre: Any, repeats: np.ndarray) -> np.ndarray:
    """Of each column, the root mean square around `centre`; 0 where that is only the rounding of a constant's mean."""
    if is_sparse(X):
        reach, stored = (X.max(axis=0) - X.min(axis=0)).toarray().ravel(), X.tocoo()
        weights = repeats[stored.row]
        of_zeros = np.maximum(repeats.sum() - np.bincount(stored.col, weights, len(centre)), 0) * centre**2
        squares = of_zeros + np.bincount(stored.col, weights * (stored.data - centre[stored.col]) ** 2, len(centre))
    else:
        reach, deviations = np.ptp(X, axis=0), X - centre
        squares = repeats @ np.square(deviations, out=deviations)
    return np.where(reach < 4 * np.finfo(float).eps * np.abs(centre), 0, np.sqrt(squares / repeats.sum()))


def _in_table_units(posterior: Posterior, per_unit: np.ndarray) -> Posterior:
    old, factor = posterior._approximation, np.r_[1, per_unit]
    level: Any
    weights: Any
    level, weights = old.space.priors
    marginals = old.marginals._replace(
        estimate=old.marginals.estimate * factor,
        sd=old.marginals.sd * factor,
        prob_zero=old.marginals.prob_zero * (factor != 0) + (factor == 0),
        testable=old.marginals.testable & (factor != 0),
    )
    if marginals.inclusion is not None:
        marginals = marginals._replace(inclusion=marginals.inclusion * (factor != 0))
    if weights.is_gaussian:  # the native parameters are the weights
        weights = weights._replace(native_sd=weights.native_sd * per_unit)
        marginals = marginals._replace(
            native_mean=marginals.native_mean * factor, native_sd=marginals.native_sd * factor
        )
    else:
        weights = weights._replace(scale=weights.scale * per_unit)
    new = replace(old, space=replace(old.space, priors=(level, weights)), marginals=marginals)
    return _laid_out(replace(posterior, _approximation=new), {"centred_intercept": 0.0, "coefficients": per_unit})


def _laid_out(posterior: Posterior, like: Any) -> Posterior:
    old = posterior._approximation
    return replace(posterior, _approximation=replace(old, space=replace(old.space, layout=Layout.of(like))))
