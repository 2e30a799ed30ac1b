"""Sparse regression on a table: an intercept, standardised columns, and results in the table's own units."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from sparsevl_jax.fitting import fit
from sparsevl_jax.likelihoods import Bernoulli, GaussianNoise
from sparsevl_jax.methods.options import EP, Method
from sparsevl_jax.models import Linear
from sparsevl_jax.parameters import Layout
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.priors import GaussianPrior, SparsePrior

# The intercept's prior SD, in SDs of y or in logits.
_INTERCEPT_SCALE = 10.0
_LOGIT_INTERCEPT_SCALE = 3.0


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

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.posterior.estimate["centred_intercept"] + (X - self.centre) @ self.coefficients

    def predict_sd(self, X: np.ndarray, *, noise: bool = False) -> np.ndarray:
        padded = _pad(X - self.centre, max(64, 1 << (len(X) - 1).bit_length()), 0)
        with jax.enable_x64(True):
            return np.array(self.posterior.predict(linear_predictor, padded, noise=noise).sd)[: len(X)]


def linear_predictor(params: dict[str, jax.Array], centred: jax.Array) -> jax.Array:
    return params["centred_intercept"] + centred @ params["coefficients"]


def regress(
    X: np.ndarray, y: np.ndarray, *, binary: bool, method: Method, intercept: bool = True, **prior: Any
) -> Regression:
    """`prior` holds the settings of `SparsePrior`; a fixed scale is in SDs of y for each SD of a column."""
    centre = X.mean(axis=0) * intercept
    spread = _spread(X, centre)
    per_unit = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    if binary:
        unit, level = 1.0, GaussianPrior(scale=_LOGIT_INTERCEPT_SCALE * intercept)
    else:
        unit = float(_spread(y, y.mean() * intercept)) or abs(y[0]) or 1.0
        level = GaussianPrior(mean=y.mean() * intercept, scale=_INTERCEPT_SCALE * unit * intercept)
    if not isinstance(prior.get("scale", "learn"), str):
        prior["scale"] = prior["scale"] * unit
    design = np.column_stack([np.ones(len(X)), (X - centre) * per_unit])
    rows = _shared_size(*design.shape)
    with jax.enable_x64(True):
        posterior = fit(
            Linear(_pad(design, rows, 0)),
            _pad(y, rows, np.nan),
            (level, SparsePrior(X.shape[1], **prior)),
            likelihood=Bernoulli() if binary else GaussianNoise(),
            method=method,
        )
        return Regression(_in_table_units(jax.device_get(posterior), per_unit, isinstance(method, EP)), centre)


def _spread(values: np.ndarray, centre: Any) -> np.ndarray:
    """The root mean square around `centre`; 0 where that is only the rounding of a constant's mean."""
    constant = np.ptp(values, axis=0) < 4 * np.finfo(float).eps * np.abs(centre)
    return np.where(constant, 0, np.sqrt(np.mean((values - centre) ** 2, axis=0)))


def _shared_size(n: int, p: int) -> int:
    """Tables of like size, such as the folds of a cross-validation, are padded alike and share one compilation."""
    return 256 if n <= 256 and p <= 32 else -(-n // 8) * 8


def _pad(array: np.ndarray, rows: int, value: float) -> np.ndarray:
    return np.concatenate([array, np.full((rows - len(array), *array.shape[1:]), value)])


def _in_table_units(posterior: Posterior, per_unit: np.ndarray, native_is_weight: bool) -> Posterior:
    old, factor = posterior._approximation, np.r_[1, per_unit]
    level, weights = old.space.blocks
    if native_is_weight:
        weights = replace(weights, sd=weights.sd * per_unit)
        old = replace(old, native_mean=old.native_mean * factor, native_sd=old.native_sd * factor)
    else:
        weights = replace(weights, scale=weights.scale * per_unit)
    layout = Layout.of({"centred_intercept": 0.0, "coefficients": per_unit})
    new = replace(
        old,
        space=replace(old.space, blocks=(level, weights), layout=layout),
        estimate=old.estimate * factor,
        sd=old.sd * factor,
        prob_zero=old.prob_zero * (factor != 0) + (factor == 0),
    )
    return replace(posterior, _approximation=new)
