import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsevl_jax.numerics.linalg import factorise


@pytest.mark.slow
@pytest.mark.parametrize("differentiable", [False, True])
@pytest.mark.parametrize(("n", "p"), [(12, 5), (6, 15)])
def test_factor_equals_dense_algebra(n, p, differentiable):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, c = 3 * rng.standard_normal((n, p)), rng.uniform(0.5, 2, p)
        c[:2] = [-0.002, 0.0]
        A[:, 4:] *= seed % 2  # every other design has nothing outside its core
        H, residual, extra = A.T @ A + np.diag(c), rng.standard_normal(n), rng.standard_normal(p)
        factor = jax.jvp(factorise, (A, c), (A, c))[0] if differentiable else factorise(A, c)
        cov = np.linalg.inv(H)
        assert factor.definite
        assert_allclose(factor.log_det, np.linalg.slogdet(H)[1], rtol=1e-10)
        assert_allclose(factor.covariance.times(np.eye(p)), cov, atol=1e-10)
        step, left = factor.fit(residual, extra)
        assert_allclose(step, cov @ (A.T @ residual + extra), atol=1e-10)
        assert_allclose(left, residual - A @ step, atol=1e-10)
        assert_allclose(factor.leverage, np.diag(A @ cov @ A.T), atol=1e-10)
        assert_allclose(factor.marginals(c), [1 - c * np.diag(cov), np.diag(cov)], atol=1e-10)


@pytest.mark.parametrize(("n", "p"), [(12, 5), (6, 15)])
def test_indefinite_is_reported(n, p):
    A = np.random.default_rng(0).standard_normal((n, p))
    assert not factorise(A, np.r_[-100.0, np.ones(p - 1)]).definite


@pytest.mark.slow
def test_wide_draws_have_the_covariance():
    A = np.random.default_rng(0).standard_normal((4, 9))
    draws = factorise(A, np.ones(9)).covariance.draw(jax.random.key(0), 100_000)
    assert_allclose(np.cov(draws.T), np.linalg.inv(A.T @ A + np.eye(9)), atol=0.015)


def test_condition_of_a_billion_keeps_its_digits():
    rng = np.random.default_rng(0)
    left, right = np.linalg.qr(rng.standard_normal((30, 4)))[0], np.linalg.qr(rng.standard_normal((4, 4)))[0]
    singular = np.array([1e12, 1e9, 1e6, 1e3])
    variances = factorise(left * singular @ right.T, np.ones(4)).covariance.variances()
    assert_allclose(variances, right**2 @ (1 / (1 + singular**2)), rtol=1e-5)
