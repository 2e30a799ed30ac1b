"""Five-fold cross-validation on public data, against scikit-learn's tuned models on standardised columns."""

import warnings

import jax
import numpy as np
from common import real_data, show
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LassoCV, LogisticRegressionCV, RidgeCV
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sparsevl_jax as svl
from sparsevl_jax.sklearn import SparseVLClassifier, SparseVLRegressor

warnings.filterwarnings("ignore", module="sklearn")
jax.config.update("jax_enable_x64", True)


class Horseshoe(RegressorMixin, BaseEstimator):
    """For centred columns."""

    def fit(self, X, y):
        post = svl.fit(svl.Linear(X), y - y.mean(), svl.HorseshoePrior(X.shape[1]), method=svl.EP())
        self.coef_, self.intercept_ = np.asarray(post.estimate), y.mean()
        return self

    def predict(self, X):
        return X @ self.coef_ + self.intercept_


REGRESSORS = {
    "RidgeCV": make_pipeline(StandardScaler(), RidgeCV(np.logspace(-4, 5, 40))),
    "LassoCV": make_pipeline(StandardScaler(), LassoCV(max_iter=5000)),
    "SparseVL": SparseVLRegressor(),
    "horseshoe": make_pipeline(StandardScaler(), Horseshoe()),
}
CLASSIFIERS = {
    "LogisticRegressionCV": make_pipeline(
        StandardScaler(), LogisticRegressionCV(scoring="neg_log_loss", max_iter=2000)
    ),
    "SparseVL": SparseVLClassifier(),
}

rows = []
for name in ("eyedata", "gasoline", "cookie", "diabetes64", "riboflavin"):
    if data := real_data(name):
        folds = KFold(5, shuffle=True, random_state=0)
        errors = {
            title: np.sqrt(np.mean((cross_val_predict(model, *data, cv=folds) - data[1]) ** 2))
            for title, model in REGRESSORS.items()
        }
        rows.append(
            {"RMSE on": name, **errors, "ratio": errors["SparseVL"] / min(errors["RidgeCV"], errors["LassoCV"])}
        )
if rows:
    show(rows)
    print(f"geometric mean of the ratios: {np.exp(np.mean(np.log([row['ratio'] for row in rows]))):.3f}\n")

if data := real_data("leukemia"):
    rows, second_class = [], data[1] == 2
    for title, model in CLASSIFIERS.items():
        folds = StratifiedKFold(5, shuffle=True, random_state=0)
        chance = cross_val_predict(model, *data, cv=folds, method="predict_proba")[:, 1]
        rows.append(
            {
                "leukemia": title,
                "errors of 38": np.sum((chance > 0.5) != second_class),
                "log loss": log_loss(second_class, chance),
            }
        )
    show(rows)
