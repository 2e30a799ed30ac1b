"""A fit's stages: the plain search, second attempts, the checks, and what the result keeps."""

import dataclasses
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_fit, flat, linear_gaussian, regression
from numpy.testing import assert_allclose
from scipy import stats

import sparsevl_jax as svl
from sparsevl_jax._core.jaxprs import equations
from sparsevl_jax._core.tree import take
from sparsevl_jax.methods import attempts

T = np.linspace(0, 2, 60)
Y = 2 * np.exp(-0.7 * T) + 0.1 * np.random.default_rng(0).standard_normal(60)
EACH_METHOD = pytest.mark.parametrize("method", [svl.Laplace, svl.EP])


def decay(p):
    return p[0] * jnp.exp(-p[1] * T)


# The plain search.


@EACH_METHOD
@pytest.mark.parametrize("case", ["curve", "sparse", "sparse curve"])
def test_a_plain_search_ends_where_the_default_does_if_that_needs_no_second_attempt(method, case):
    X, y, _ = regression(60, 8)
    g, y, prior = {
        "curve": (decay, Y, svl.GaussianPrior(2)),
        "sparse": (svl.Linear(X), y, svl.SparsePrior(8, scale="learn")),
        "sparse curve": (lambda w: X @ w + 0.3 * jnp.sin(X @ w), y + 0.3 * np.sin(y), svl.SparsePrior(8)),
    }[case]
    plain = svl.fit(g, y, prior, method=method(search="plain"))
    assert_same_fit(plain, svl.fit(g, y, prior, method=method()), 1e-6)
    assert plain.diagnostics["r_squared"] is None and "converged" in repr(plain)


def test_a_plain_search_makes_no_second_attempt():
    t = np.linspace(0, 10, 100)
    y = np.sin(3 * t) + 0.1 * np.random.default_rng(0).standard_normal(100)
    default, plain = (
        svl.fit(lambda w: jnp.sin(w * t), y, svl.GaussianPrior(mean=1.0, scale=2.0), method=svl.Laplace(search=search))
        for search in ("converged", "plain")
    )
    assert_allclose(default.estimate, 3, atol=0.02)
    assert abs(plain.estimate - 3) > 1


@EACH_METHOD
def test_a_plain_search_still_says_that_it_has_failed(method):
    def one(y):
        return svl.fit(lambda w: jnp.log(w) * T, y, svl.GaussianPrior(mean=-1.0), method=method(search="plain"))

    with pytest.warns(svl.ConvergenceWarning, match="NOT_FINITE"):
        assert np.isnan(one(Y).free_energy)


def test_plain_ep_traces_no_second_attempt_of_laplaces():
    def loops(method):
        trace = jax.make_jaxpr(lambda y: svl.fit(decay, y, svl.GaussianPrior(2), method=method).free_energy)(Y[::-1])
        return sum(one.primitive.name == "while" for one in equations(trace.jaxpr))

    # EP adds its own loop to those of the search that it starts from.
    assert loops(svl.EP(search="plain")) == loops(svl.Laplace("gauss-newton", search="plain")) + 1
    assert loops(svl.EP()) > loops(svl.EP(search="plain")) + 2


@pytest.mark.slow
def test_a_plain_search_has_little_more_than_half_the_kernels_of_the_default():
    def kernels(method):
        def one(y):
            return svl.fit(decay, y, svl.GaussianPrior(2), likelihood=svl.GaussianNoise(0.1), method=method)

        with jax.enable_x64(False):
            return len(re.findall(r" fusion\(", jax.jit(one).lower(np.float32(Y)).compile().as_text()))

    assert 0 < kernels(svl.Laplace(search="plain")) < 0.6 * kernels(svl.Laplace())


def test_a_plain_fit_prints_its_inclusions_and_refuses_credible_sets():
    X, y, _ = regression(30, 20)
    post = svl.fit(svl.Linear(X), y, svl.SpikeSlabPrior(20), method=svl.EP(search="plain"))
    assert all(f"params[{k}] " in repr(post) for k in range(3))
    with pytest.raises(ValueError, match='search="plain"'):
        post.credible_sets()


def test_the_option_is_checked_and_stays_out_of_a_checkpoints_sight():
    assert "search" not in repr(svl.EP()) and "search='plain'" in repr(svl.EP(search="plain"))
    with pytest.raises(ValueError, match='"converged" or "plain"'):
        svl.EP(search="paper")
    with pytest.raises(ValueError, match=r"fit_group takes method=EP\(\) or Laplace\(\)"):
        svl.fit_group(svl.Linear(np.ones((3, 1))), np.eye(3), svl.GaussianPrior(1), method=svl.EP(search="plain"))


# Second attempts.


def test_second_attempts_go_in_their_order_until_none_proposes_a_start():
    """Collatz's steps: each search only records its start."""

    def search(proposal):
        return attempts.Attempt(proposal.start, jnp.int32(1), None)

    def counted(kept, latest):
        return latest._replace(solution=kept.solution + 1)

    halve = attempts.SecondAttempt(lambda _: True, lambda _, one: attempts.Proposal(one.start % 2 == 0, one.start // 2))
    triple = attempts.SecondAttempt(lambda _: True, lambda _, one: attempts.Proposal(one.start > 1, 3 * one.start + 1))
    never = attempts.SecondAttempt(lambda _: False, lambda *_: pytest.fail("it does not apply"))

    def searches(n):
        return attempts.with_second_attempts(search, [never, halve, triple], counted, None, attempts.at(n)).solution

    assert jax.vmap(searches)(jnp.array([1, 6, 27])).tolist() == [1, 9, 112]


def test_the_next_stage_sets_out_from_the_attempt_that_was_kept_once_no_other_is_proposed():
    """From 0, second attempts try 1, 2 and 3; the next stage starts at ten times the best of those."""

    def search(proposal):
        return attempts.Attempt(proposal.start, jnp.where(proposal.start == 3, -1, proposal.start), None)

    def better(kept, latest):
        return jax.lax.cond(latest.solution > kept.solution, lambda: latest, lambda: kept)

    def next_stage(kept):
        return attempts.Proposal(kept.start < 10, 10 * kept.start)

    step = attempts.SecondAttempt(lambda _: True, lambda _, one: attempts.Proposal(one.start < 3, one.start + 1))
    assert (
        attempts.with_second_attempts(search, [step], better, None, attempts.at(jnp.int32(0)), next_stage).start == 20
    )


def test_outside_a_trace_a_second_attempt_is_compiled_only_when_it_is_called_for(compilations):
    def compiled(method, rows):
        compilations.clear()
        svl.fit(lambda p: decay(p)[:rows], Y[:rows], svl.GaussianPrior(2), method=method)
        return len(compilations)

    assert compiled(svl.Laplace(), 57) == compiled(svl.Laplace(search="plain"), 58) > 0


# What the result keeps.


@EACH_METHOD
@pytest.mark.parametrize(("n", "p"), [(30, 5), (6, 15)])
def test_the_kept_stand_in_of_a_linear_gaussian_model_is_its_likelihood(method, n, p):
    X, y, _ = regression(n, p)
    prior = svl.GaussianPrior(p) if method is svl.Laplace else svl.SparsePrior(p)
    kept = svl.fit(svl.Linear(X), y, prior, likelihood=svl.GaussianNoise(0.5), method=method())._approximation
    mean, covariance = take((kept.centres, kept.covariances), 0)
    stand_in = kept.stand_in.unfolded(mean, covariance, is_on_a_working_set=False)
    for z in np.random.default_rng(0).standard_normal((3, p)):
        loss = (np.sum(stand_in.residual_at(z) ** 2) - np.sum(stand_in.residual**2)) / 2
        exact = stats.norm(X @ kept.space.params(z), 0.5).logpdf(y).sum()
        assert_allclose(kept.stand_in.log_likelihood - loss, exact, rtol=1e-6)


@EACH_METHOD
def test_a_reduced_posterior_keeps_a_stand_in_too_and_so_does_its_file(method, tmp_path):
    (X, y, _), noise = regression(30, 5), svl.GaussianNoise(0.5)
    post = svl.fit(svl.Linear(X), y, svl.GaussianPrior(5, scale=3.0), likelihood=noise, method=method())
    for prior in (svl.GaussianPrior(5, scale=2.0), svl.SparsePrior(5, scale=1.5, rho=0.0, omega=1.0)):
        svl.reduce(post, prior).save(tmp_path / "fit")
        post = svl.load(tmp_path / "fit")
        assert post._approximation.stand_in is not None
    evidence = linear_gaussian(X, y, 0.5, np.zeros(5), np.eye(5))[2]
    assert_allclose(svl.reduce(post, svl.GaussianPrior(5)).free_energy, evidence, atol=1e-3)


@pytest.mark.parametrize(("n", "p"), [(30, 5), (6, 15)])
def test_a_posterior_without_its_stand_in_reduces_alike(n, p):
    """As one from an older file does."""
    X, y, _ = regression(n, p)
    post = svl.fit(svl.Linear(X), y, svl.SparsePrior(p), method=svl.EP(tolerance=1e-8))
    older = dataclasses.replace(post, _approximation=dataclasses.replace(post._approximation, stand_in=None))
    assert_same_fit(*(svl.reduce(one, svl.SparsePrior(p, scale=0.8)) for one in (post, older)), 1e-4)


def test_a_posterior_holds_nothing_outside_its_fields():
    declared = {field.name for field in dataclasses.fields(svl.Posterior)}
    post = svl.fit(lambda w: w * T, Y, svl.SpikeSlabPrior(), likelihood=svl.LogLikelihood(laplace), method=svl.EP())
    assert "converged" in repr(post) and post.credible_sets() == [[0]]
    old = pickle.loads((Path(__file__).parent / "fixtures/released/0.1.0/pickles.pkl").read_bytes())["posterior"]
    for one in (post, jax.jit(lambda one: one)(post), pickle.loads(pickle.dumps(post)), old):
        assert np.isfinite(flat(one.interval())).all()
        assert vars(one).keys() == declared


def laplace(eta, y):
    return -jnp.logaddexp(y - eta, eta - y)
