"""scikit-learn estimators. They need the `sklearn` extra."""

from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit, softmax

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("the estimators need scikit-learn: install this package with its [sklearn] extra") from error

from sparsevl_jax._core.checks import as_flag, check_probability
from sparsevl_jax._core.labels import axes_of, check_order
from sparsevl_jax._core.status import warn
from sparsevl_jax.methods.options import BY_NAME, Method
from sparsevl_jax.numerics.matrices import as_scipy, is_sparse
from sparsevl_jax.regression import Regression, regress

__all__ = ["SparseVLClassifier", "SparseVLRegressor"]


def _for_sklearn(X: Any) -> Any:
    return as_scipy(X) if is_sparse(X) else X


class _SparseVL(BaseEstimator):
    # For estimators that were pickled before these options existed.
    groups: Any = None
    nonnegative = robust = False

    def __init__(
        self,
        *,
        method: str | Method = "ep",
        scale: float | str = "learn",
        rho: float = 1.0,
        omega: float | str = "learn",
        alpha: float = 0.05,
        fit_intercept: bool = True,
        groups: Any = None,
        nonnegative: bool = False,
    ) -> None:
        self.method = method
        self.scale = scale
        self.rho = rho
        self.omega = omega
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.groups = groups
        self.nonnegative = nonnegative

    def _regress(self, X: Any, y: np.ndarray, repeats: np.ndarray | None, binary: bool) -> Regression:
        check_probability(self.alpha, "alpha")
        method = BY_NAME.get(self.method) if isinstance(self.method, str) else self.method
        if not isinstance(method, Method):
            raise ValueError(f'method must be "ep", "gibbs", "laplace", or a method such as EP(), not {self.method!r}')
        settings: dict[str, Any] = {"scale": self.scale, "rho": self.rho, "omega": self.omega, "repeats": repeats}
        settings |= {"groups": self.groups, "nonnegative": self.nonnegative, "robust": as_flag(self.robust, "robust")}
        settings["columns"] = getattr(self, "feature_names_in_", None)
        if self.groups is not None and np.shape(self.groups) != X.shape[1:]:
            raise ValueError(f"groups must hold a label for each of the {X.shape[1]} columns of X")
        return regress(X, y.astype(float), binary=binary, method=method, intercept=bool(self.fit_intercept), **settings)

    def _support(self, regression: Regression) -> np.ndarray:
        return np.array(regression.posterior.support(self.alpha)["coefficients"])

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, _for_sklearn(X), reset=False, dtype=np.float64, accept_sparse="csr")

    def _checked_for_fit(self, X: Any, y: Any, sample_weight: Any, **options: Any) -> tuple[Any, Any, Any]:
        labelled = {
            name: value
            for name, value in {"X": X, "y": y, "sample_weight": sample_weight, "groups": self.groups}.items()
            if hasattr(value, "loc")
        }
        try:
            check_order(axis for name, value in labelled.items() for axis in axes_of(value, name))
        except ValueError as error:  # scikit-learn's own rule is to match by position
            warn(str(error), UserWarning)
        X, y = validate_data(
            self, _for_sklearn(X), y, dtype=np.float64, ensure_min_samples=2, accept_sparse="csr", **options
        )
        if sample_weight is not None:
            sample_weight = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
            if not sample_weight.any():
                raise ValueError("sample_weight must not be zero for every row")
        return X, y, sample_weight

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class SparseVLRegressor(RegressorMixin, _SparseVL):
    """Sparse Bayesian linear regression. Results do not depend on the units of X or y.

    Args:
        method: `"ep"`, `"laplace"`, `"gibbs"`, or such a method with options. `Gibbs` takes a `SpikeSlabPrior`.
        scale, rho, omega: as in `SparsePrior`, on standardised columns and standardised y.
        alpha: the level of the test behind `support_`. It is no penalty, and does not change the fit.
        fit_intercept: whether there is an intercept, and the columns are centred.
        groups: an integer label for each column. Columns with one label are zero or not together.
        nonnegative: whether the coefficients must be at least 0.
        robust: whether the noise is `StudentT()`, so that outliers in y lose their pull.

    Attributes:
        coef_, coef_sd_, intercept_: in the units of the data.
        support_: which coefficients count as non-zero.
        posterior_: the `Posterior` of `coefficients` and of `centred_intercept`, the value at the column means.

    Examples:
        >>> X = np.random.default_rng(0).standard_normal((60, 4))
        >>> model = SparseVLRegressor(omega=2.0).fit(X, 3 * X[:, 0] + np.cos(np.arange(60)))
        >>> print(abs(model.coef_).round())
        [3. 0. 0. 0.]
    """

    def __init__(
        self,
        *,
        method: str | Method = "ep",
        scale: float | str = "learn",
        rho: float = 1.0,
        omega: float | str = "learn",
        alpha: float = 0.05,
        fit_intercept: bool = True,
        groups: Any = None,
        nonnegative: bool = False,
        robust: bool = False,
    ) -> None:
        prior: dict[str, Any] = {
            "scale": scale,
            "rho": rho,
            "omega": omega,
            "groups": groups,
            "nonnegative": nonnegative,
        }
        super().__init__(method=method, alpha=alpha, fit_intercept=fit_intercept, **prior)
        self.robust = robust

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A row of weight k counts as k observations."""
        X, y, repeats = self._checked_for_fit(X, y, sample_weight, y_numeric=True)
        self._regression = regression = self._regress(X, y, repeats, binary=False)
        self.posterior_, self.support_ = regression.posterior, self._support(regression)
        self.coef_, self.coef_sd_ = (np.array(regression.coefficients), np.array(self.posterior_.sd["coefficients"]))
        self.intercept_ = regression.intercept
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """With `return_std`, also the SD of a new observation, noise included."""
        X = self._checked(X)
        mean = self._regression.predict(X)
        return (mean, self._regression.predict_sd(X, noise=True)) if return_std else mean


class SparseVLClassifier(ClassifierMixin, _SparseVL):
    """Sparse Bayesian logistic regression; one against the rest with more than two classes.

    Its attributes are those of `SparseVLRegressor`, with a row for each logistic model and a list `posteriors_`.

    Args:
        method, scale, rho, omega, alpha, fit_intercept, groups, nonnegative: as for `SparseVLRegressor`.

    Examples:
        >>> X = np.random.default_rng(0).standard_normal((60, 4))
        >>> model = SparseVLClassifier(omega=2.0).fit(X, X[:, 0] > 0.5 * np.cos(np.arange(60)))
        >>> model.support_.tolist()
        [[True, False, False, False]]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, repeats = self._checked_for_fit(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_ = np.unique(y if repeats is None else y[repeats > 0])
        if len(self.classes_) < 2:
            raise ValueError("y has only one class, and a classifier needs two or more")
        positives = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        self._regressions = fits = [self._regress(X, y == label, repeats, binary=True) for label in positives]
        self.posteriors_ = [one.posterior for one in fits]
        self.coef_ = np.array([one.coefficients for one in fits])
        self.coef_sd_ = np.array([one.posterior.sd["coefficients"] for one in fits])
        self.intercept_ = np.array([one.intercept for one in fits])
        self.support_ = np.array([self._support(one) for one in fits])
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log odds of the predictive probability, which averages over the posterior."""
        X = self._checked(X)
        odds = [one.log_odds(X) for one in self._regressions]
        return odds[0] if len(odds) == 1 else np.column_stack(odds)

    def predict_proba(self, X: Any) -> np.ndarray:
        odds = self.decision_function(X)
        return expit(np.column_stack([-odds, odds])) if odds.ndim == 1 else softmax(log_expit(odds), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]
