"""Properties that every method, prior and likelihood must have, on a seeded set of their combinations.

A change of units or of origin, with the prior changed to match, changes the answer only as it must. A float32 fit
agrees with the float64 one, or says that it cannot. Every member of a result works on degenerate columns.
"""

import os
import pickle
import random
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import flat
from numpy.testing import assert_allclose
from scipy.special import expit

import sparsevl_jax as svl

ROWS, SEED = 60, int(os.environ.get("SPARSEVL_SEED", 0))


def logistic_noise(scale):
    return lambda eta, y: dist.Logistic(eta, np.full(ROWS, scale)).log_prob(y)


# Of three weights, whose typical size is `unit`.
PRIORS = {
    "Gaussian": lambda unit: svl.GaussianPrior(3, scale=unit),
    "Gaussian, learned": lambda unit: svl.GaussianPrior(3, scale="learn"),
    "Positive": lambda unit: svl.PositivePrior(3, median=0.4 * unit),
    "Bounded": lambda unit: svl.BoundedPrior(3, low=-2 * unit, high=3 * unit),
    "Sparse": lambda unit: svl.SparsePrior(3, scale=unit),
    "Sparse, learned": lambda unit: svl.SparsePrior(3, scale="learn", omega="learn"),
    "Sparse, groups": lambda unit: svl.SparsePrior(3, scale=unit, groups=[0, 0, 1]),
    "Sparse, nonnegative": lambda unit: svl.SparsePrior(3, scale=unit, nonnegative=True),
    "Horseshoe": lambda unit: svl.HorseshoePrior(3, scale=unit, slab=3 * unit),
    "ElasticNet": lambda unit: svl.ElasticNetPrior(3, scale=unit),
    "Mapped": lambda unit: svl.MappedPrior(3, lambda theta: np.full(3, unit) * jnp.sinh(theta)),
    "distribution": lambda unit: dist.TruncatedNormal(np.zeros(3), np.full(3, unit), low=np.full(3, -2 * unit)),
    "joint distribution": lambda unit: dist.MultivariateNormal(np.zeros(3), unit**2 * (0.3 + 0.7 * np.eye(3))),
    "SpikeSlab": lambda unit: svl.SpikeSlabPrior(3, scale=unit, share=0.5),
    "SpikeSlab, learned": lambda unit: svl.SpikeSlabPrior(3),
}
# Of data in the unit `unit`.
REAL = {
    "known noise": lambda unit: svl.GaussianNoise(0.5 * unit),
    "learned noise": lambda unit: svl.GaussianNoise(),
    "ar": lambda unit: svl.GaussianNoise(ar=1),
    "StudentT": lambda unit: svl.StudentT(),
    "Custom": lambda unit: svl.Custom(logistic_noise(0.3 * unit)),
    "LogLikelihood": lambda unit: svl.LogLikelihood(logistic_noise(0.3 * unit)),
}
# With a way to draw y.
COUNTS = {
    "Bernoulli": (svl.Bernoulli(), lambda rng, eta: rng.binomial(1, expit(eta))),
    "Binomial": (svl.Binomial(12), lambda rng, eta: rng.binomial(12, expit(eta))),
    "Poisson": (svl.Poisson(), lambda rng, eta: rng.poisson(np.exp(eta))),
    "NegativeBinomial": (svl.NegativeBinomial(), lambda rng, eta: rng.negative_binomial(3, expit(np.log(3) - eta))),
}
METHODS = {"Laplace": svl.Laplace(), "EP": svl.EP(), "Importance": svl.Importance(), "SMC": svl.SMC(600)}
METHODS["Gibbs"] = svl.Gibbs(20_000)


class Case(NamedTuple):
    method: str
    prior: str
    likelihood: str

    def __str__(self):
        return " | ".join(self)

    @property
    def tolerance(self):
        """In SDs and in nats. A sampler's draws may part on rounding."""
        return 0.03 if self.method in ("Laplace", "EP") else 0.2


def cases():
    """Each prior and each likelihood under `Laplace` and under `EP`, and a few under each sampler."""
    rng, found = random.Random(SEED), []
    for method, count in {"Laplace": 13, "EP": 15, "Importance": 3, "SMC": 1, "Gibbs": 2}.items():
        priors = [name for name in PRIORS if method == "EP" or name.startswith("Spike") == (method == "Gibbs")]
        if method == "Importance":  # whether it verifies a learned scale is a matter of chance
            priors = [name for name in priors if "learned" not in name]
        likelihoods = 2 * rng.sample([*REAL, *COUNTS], len(REAL) + len(COUNTS))
        found += [Case(method, *pair) for pair in zip(rng.sample(priors, count), likelihoods, strict=False)]
    return found


EACH_CASE = pytest.mark.parametrize("case", cases(), ids=str)


class Units(NamedTuple):
    """y becomes `origin` + `unit` · y, and each column `column_origin` + `column_unit` · x."""

    unit: float = 1.0
    origin: float = 0.0
    column_unit: float = 1.0
    column_origin: float = 0.0

    def for_counts(self):
        return self._replace(unit=1.0, origin=0.0)


def data(case, seed=SEED):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((ROWS, 3))
    eta = 0.5 + X @ [1.0, 0.6, 0.0]
    return X, COUNTS[case.likelihood][1](rng, eta) if case.likelihood in COUNTS else rng.normal(eta, 0.5)


def fit(case, X, y, units=None):
    """The intercept's prior is so wide that a column's origin costs it nothing."""
    unit, origin, column_unit, column_origin = units or Units()
    model = svl.Linear(np.column_stack([np.ones(ROWS), column_origin + column_unit * X]))
    prior = svl.GaussianPrior(mean=origin, scale=1e5 * unit), PRIORS[case.prior](unit / column_unit)
    likelihood = COUNTS[case.likelihood][0] if case.likelihood in COUNTS else REAL[case.likelihood](unit)
    return svl.fit(model, origin + unit * y, prior, likelihood=likelihood, method=METHODS[case.method])


def assert_alike(case, post, units, plain):
    """The weights, their tests and the evidence, once they are back in the units of the `plain` fit."""
    per_unit, sd = units.column_unit / units.unit, np.asarray(plain.sd[1])
    close = {"atol": case.tolerance, "err_msg": f"{units}, {post.trace.dtype}"}
    assert_allclose((per_unit * np.asarray(post.estimate[1]) - plain.estimate[1]) / sd, 0, **close)
    assert_allclose(per_unit * np.asarray(post.sd[1]) / sd, 1, **close)
    assert_allclose(post.prob_zero[1], plain.prob_zero[1], **close)
    assert_allclose(post.free_energy + ROWS * np.log(units.unit), plain.free_energy, **close)


ORDINARY = [Units(unit=1e5, origin=3e5), Units(column_unit=9.0, column_origin=2005.0), Units(1e-3, 1.0, 1e4, 3e4)]
EXTREME = [Units(unit=1e-8, column_unit=1e3), Units(origin=1e6), Units(column_origin=300.0, origin=-1e4)]


@pytest.mark.slow
@EACH_CASE
def test_units_origins_and_precision(case):
    X, y = data(case)
    plain = fit(case, X, y)
    for stated in ORDINARY[:2] if case.method == "SMC" else ORDINARY + EXTREME:
        units = stated.for_counts() if case.likelihood in COUNTS else stated
        for x64 in (True, False):
            with jax.enable_x64(x64), warnings.catch_warnings(action="ignore", category=svl.ConvergenceWarning):
                post = fit(case, X, y, units)
            if x64 or stated in ORDINARY or post.status is not svl.Status.ILL_CONDITIONED:
                assert post.converged, (units, x64, post.status)
                assert_alike(case, post, units, plain)


def test_a_weight_that_has_barely_left_zero_keeps_its_sd_in_float32():
    case = Case("Laplace", "Sparse, groups", "Bernoulli")
    X, y = data(case, seed=7)
    with jax.enable_x64(False):
        post = fit(case, X, y, ORDINARY[1])
    assert_alike(case, post, ORDINARY[1], fit(case, X, y))


def with_degenerate_columns(X):
    yield "empty", X * [1, 1, 0]
    yield "constant", X * [1, 1, 0] + [0, 0, 3]
    yield "duplicated", X[:, [0, 1, 0]]
    yield "all empty", 0 * X


@pytest.mark.slow
@EACH_CASE
def test_every_member_works_on_degenerate_columns(case, tmp_path):
    X, y = data(case)
    for name, columns in with_degenerate_columns(X):
        with jax.enable_x64(False), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "fit: UNVERIFIED")  # two equal columns make two modes
            post, model = fit(case, columns, y), svl.Linear(np.column_stack([np.ones(ROWS), columns]))
            post.save(tmp_path / "fit")
            members = [post.estimate, post.sd, post.interval(), post.native_cov(), post.free_energy]
            members += [post.sample(jax.random.key(0), 2), post.predict(model), post.hyperparameters]
            members += [post.predict_response(model), post.support(), post.summary()["selected"].to_numpy()]
            if post._marginals.inclusion is not None:
                members += [post.inclusion, post.support(fdr=True), post.credible_sets()]
            assert np.isfinite(flat(members)).all(), name
            assert "nan" not in repr(post).replace("nonneg", "") or case.prior == "joint distribution", name
            assert repr(post) == repr(svl.load(tmp_path / "fit")) == repr(pickle.loads(pickle.dumps(post)))
            assert "<table" in post._repr_html_()
        if name == "empty" and case.prior != "Positive":
            assert not post.support()[1][2] or case.prior == "Sparse, groups"
