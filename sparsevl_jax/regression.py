"""Sparse regression on a table: an intercept, standardised columns, and results in the table's own units."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from sparsevl_jax._core.layout import Layout
from sparsevl_jax.fitting import fit
from sparsevl_jax.likelihoods import Bernoulli, GaussianNoise
from sparsevl_jax.methods.options import Method
from sparsevl_jax.models import Linear
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.priors import GaussianPrior, Space, SparsePrior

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
        return np.array(self.posterior.predict(linear_predictor, X - self.centre, noise=noise).sd)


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
    with jax.enable_x64(True):
        posterior = fit(
            Linear(design),
            y,
            (level, SparsePrior(X.shape[1], **prior)),
            likelihood=Bernoulli() if binary else GaussianNoise(),
            method=method,
        )
        return Regression(_in_table_units(jax.device_get(posterior), per_unit), centre)


def _spread(values: np.ndarray, centre: Any) -> np.ndarray:
    """The root mean square around `centre`; 0 where that is only the rounding of a constant's mean."""
    constant = np.ptp(values, axis=0) < 4 * np.finfo(float).eps * np.abs(centre)
    return np.where(constant, 0, np.sqrt(np.mean((values - centre) ** 2, axis=0)))


def _in_table_units(posterior: Posterior, per_unit: np.ndarray) -> Posterior:
    old, factor = posterior._approximation, np.r_[1, per_unit]
    level, weights = old.space.priors
    marginals = old.marginals._replace(
        estimate=old.marginals.estimate * factor,
        sd=old.marginals.sd * factor,
        prob_zero=np.where(factor == 0, 1, old.marginals.prob_zero),
        testable=old.marginals.testable & (factor != 0),
    )
    if weights.is_gaussian:  # the native parameters are the weights
        weights = weights._replace(native_sd=weights.native_sd * per_unit)
        marginals = marginals._replace(
            native_mean=marginals.native_mean * factor, native_sd=marginals.native_sd * factor
        )
    else:
        weights = weights._replace(scale=weights.scale * per_unit)
    space = Space((level, weights), Layout.of({"centred_intercept": 0.0, "coefficients": per_unit}))
    return replace(posterior, _approximation=replace(old, space=space, marginals=marginals))
