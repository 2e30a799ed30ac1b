import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import sparsevl_jax as svl
from sparsevl_jax import transform

SHAPES = [(rho, omega) for rho in (0.0, 0.01, 1.0, 5.0) for omega in (1.0, 1.3, 2.0, 4.0)]
THETA = np.random.default_rng(0).standard_normal(200) * np.logspace(-3, 1, 200)


@pytest.mark.parametrize(("rho", "omega"), SHAPES)
def test_matches_the_papers_equations(rho, omega):
    sign = np.sign(THETA) if rho == 0 else 2 * expit(THETA / rho) - 1
    assert_allclose(svl.sparsify(THETA, rho, omega), sign * np.abs(THETA) ** omega, rtol=1e-9)
    assert_allclose(transform.forward(THETA, rho, omega), svl.sparsify(THETA, rho, omega), rtol=1e-13)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize(("rho", "omega"), SHAPES)
def test_round_trip(rho, omega, dtype, rtol):
    theta = np.append(THETA, 0).astype(dtype)
    back = svl.unsparsify(svl.sparsify(theta, rho, omega), rho, omega)
    assert back.dtype == dtype
    assert_allclose(back, theta, rtol=rtol)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("function", [svl.sparsify, transform.forward])
def test_derivatives_are_finite_everywhere(function, dtype):
    tiny = np.finfo(dtype).tiny
    sizes = np.array([0, tiny / 4, tiny, 4 * tiny, tiny**0.5, tiny**0.39, 1e-8, 1, 1e4], dtype)
    first = jax.grad(function)
    both = jax.jit(jax.vmap(lambda *x: (first(*x), jax.grad(first)(*x), jax.hessian(function)(*x)), (0, None, None)))
    for rho, omega in SHAPES:
        assert np.isfinite(both(np.r_[sizes, -sizes], rho, omega)).all(), (rho, omega)


class TestInAnyWayOfCalling(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_round_trip_with_settings_as_arguments(self):
        there_and_back = self.variant(lambda x, rho, omega: svl.unsparsify(svl.sparsify(x, rho, omega), rho, omega))
        chex.assert_trees_all_close(there_and_back(THETA, 0.5, 2.5), THETA, rtol=1e-12)


def test_slope_at_zero():
    assert jax.grad(svl.sparsify)(0.0) == 0
    assert jax.grad(svl.sparsify)(0.0, 0.0, 1.0) == 1


def test_inverse_derivatives_match_finite_differences():
    point = jnp.array([-0.7, 0.8, 2.5])
    differences = [(svl.unsparsify(*(point + h)) - svl.unsparsify(*(point - h))) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_allclose(jax.grad(lambda x: svl.unsparsify(*x))(point), differences, rtol=1e-7)


@pytest.mark.parametrize(("options", "name"), [({"rho": -1}, "rho"), ({"omega": 0.5}, "omega")])
def test_bad_shape_is_named(options, name):
    with pytest.raises(ValueError, match=name):
        svl.sparsify(1.0, **options)
