"""Features in combination: each agrees with the plain eager fit, or is refused in one line."""

import itertools
import warnings

import chex
import combinations
import jax
import numpy as np
import pytest
from combinations import ENTRIES, SAMPLERS, Case, data, fit
from helpers import QUICKLY, flat
from numpy.testing import assert_allclose

import sparsevl_jax as svl
from sparsevl_jax._core.execution import compiler

CASES = list(dict.fromkeys(combinations.covering() + combinations.through_eta()))


@pytest.mark.slow
def test_the_cases_hold_every_pair_and_the_table_every_feature():
    wanted = {
        pair for one, other in itertools.combinations(ENTRIES.values(), 2) for pair in itertools.product(one, other)
    }
    assert set().union(*map(combinations.pairs, CASES)) == wanted
    built = [build((2,), 1.0) for build in combinations.PRIORS.values()]
    built += [*(build(3) for build, _ in combinations.LIKELIHOODS.values()), *combinations.METHODS.values()]
    built += combinations.with_effects(built[0]).values()
    bases = tuple(type(one).__mro__[-2] for one in built if type(one).__module__.startswith("sparsevl"))
    public = {
        value for value in map(svl.__getattr__, svl.__all__) if isinstance(value, type) and issubclass(value, bases)
    }
    assert public - {svl.Linear} == {type(one) for one in built if isinstance(one, bases)}
    assert [*ENTRIES["prior"], *ENTRIES["likelihood"]] == [*combinations.PRIORS, *combinations.LIKELIHOODS]


def objective(case, X, y):
    """Of one number that moves the design and the prior together."""
    direction = np.cos(np.arange(X.size)).reshape(X.shape)

    def at(step):
        post = fit(case, X + step * direction, y, 1 + step)
        return post.free_energy + jax.tree.leaves(post.estimate)[-1].ravel()[0]

    return at


def traced(case):
    """The call as a function that JAX can trace, and its arguments."""
    X, y = data(case)
    if case.call == "grad":
        return jax.grad(objective(case, X, y)), (0.0,)
    if case.call == "vmap":
        return jax.vmap(lambda X, y: fit(case, X, y)), tuple(
            map(np.stack, zip(data(case, seed=1), (X, y), strict=True))
        )
    return jax.jit(lambda X, y: fit(case, X, y)), (X, y)


def assert_is_refused(case):
    function, arguments = traced(case)
    with jax.enable_x64(case.precision == "float64"), pytest.raises((ValueError, TypeError)) as error:
        fit(case, *data(case)) if case.call in ("eager", "saved and loaded") else jax.eval_shape(function, *arguments)
    assert "\n" not in str(error.value)
    assert any(remedy in str(error.value) for remedy in case.remedies)


@pytest.mark.parametrize("case", [case for case in CASES if case.remedies], ids=str)
def test_a_refusal_says_what_to_use(case):
    assert_is_refused(case)


def as_called(case, plain, folder):
    if case.call == "eager":
        return fit(case, *data(case), other_way=True)
    if case.call == "saved and loaded":
        (plain if case.precision == "float64" else fit(case, *data(case))).save(folder / "fit")
        return svl.load(folder / "fit")
    function, arguments = traced(case)
    result = jax.jit(function, compiler_options=QUICKLY)(*arguments)
    return result[1] if case.call == "vmap" else result


def plain_fit(case):
    with warnings.catch_warnings(action="ignore", category=svl.ConvergenceWarning):
        return fit(case, *data(case))


def tolerance(case):
    """In posterior SDs, and in nats."""
    if case.method in SAMPLERS and (case.call, case.precision) != ("saved and loaded", "float64"):
        return 0.25  # rounding changes the draws
    return 0.02 if case.precision == "float32" or case.method == "paper's search" else 1e-3


def status_of_failure(case):
    """Six weights leave six rows so little to say of Student's scale that Laplace's update of it can circle."""
    circles = (case.likelihood, case.model) == ("StudentT", "square") and case.method not in SAMPLERS
    return svl.Status.MAX_ITERATIONS if circles else svl.Status.UNVERIFIED


# Strict, so that a fault which has been mended must be struck off.
FREEZES = "the run with omega = 4 circles, and where its precisions freeze depends on the start: 0.03 nats in all"
KNOWN_FAULT = pytest.param(
    Case("Sparse, learned", "Categorical", "EP", "tall", "eager", "float64"),
    marks=pytest.mark.xfail(reason=FREEZES, raises=AssertionError, strict=True),
)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*UNVERIFIED:sparsevl_jax.ConvergenceWarning")
@pytest.mark.parametrize("case", [*(case for case in CASES if not case.remedies), KNOWN_FAULT], ids=str)
def test_agrees_with_the_plain_eager_fit(case, tmp_path, monkeypatch):
    for options in (compiler.CPU_OPTIONS, compiler.CHAINS, compiler.LARGE_BATCH):  # each program runs once or twice
        monkeypatch.setitem(
            options, "xla_backend_optimization_level", int(case.method in ("NUTS", "SMC"))
        )  # these, for long
    plain, allowed = plain_fit(case), tolerance(case)
    with jax.enable_x64(case.precision == "float64"):
        found = as_called(case, plain, tmp_path)
        members = case.call == "grad" or jax.device_get((found.estimate, found.sd, *found.interval(0.8)))
    if not plain.converged:  # then neither call may claim an answer that the other lacks
        assert plain.status is status_of_failure(case)
        assert np.isfinite(found) if case.call == "grad" else found.status is plain.status
    elif case.call == "grad":
        at, step = objective(case, *data(case)), 0.05 if case.method in SAMPLERS else 1e-4  # draws are not smooth
        assert_allclose(found, (at(step) - at(-step)) / (2 * step), rtol=allowed, atol=allowed)
    else:
        assert found.trace.dtype == case.precision
        assert found.converged or found.status is svl.Status.UNVERIFIED
        compared = (plain.estimate, plain.sd, *plain.interval(0.8))
        if case.method in SAMPLERS and case.prior == "SpikeSlab":  # a sampled bound jumps at a spike
            compared = compared[:2]
        elif case.method in SAMPLERS and allowed > 0.1:
            error = sum(1 / float(one.diagnostics["effective_draws"]) for one in (found, plain)) ** 0.5
            assert_bounds_hold_like_mass(members[2:], plain, 4 * error)
            allowed, compared = 4 * 1.7 * error, compared[:2]  # 1.7 for the SD of a posterior with heavy tails
        errors = [float(one.diagnostics["free_energy_error"] or 0) for one in (found, plain)]
        assert_allclose(found.free_energy, plain.free_energy, atol=allowed + 3 * np.hypot(*errors))
        for value, expected in zip(members, compared, strict=False):
            assert_allclose((flat(value) - flat(expected)) / flat(plain.sd), 0, atol=allowed)


def assert_bounds_hold_like_mass(bounds, plain, error):
    """In a sparse posterior's thin tail a sampled bound varies by most of an SD, so compare the mass beyond it."""
    mass = error * (0.1 * 0.9) ** 0.5
    inner, outer = plain.interval(0.8 - 2 * mass), plain.interval(min(0.8 + 2 * mass, 0.9999))
    bounds, inner, outer = ([*map(flat, pair)] for pair in (bounds, inner, outer))
    assert np.all((outer[0] <= bounds[0]) & (bounds[0] <= inner[0]))
    assert np.all((inner[1] <= bounds[1]) & (bounds[1] <= outer[1]))


@pytest.mark.parametrize("model", ENTRIES["model"])
@pytest.mark.parametrize("method", ENTRIES["method"])
@pytest.mark.parametrize(
    "call", [pytest.param(call, marks=[pytest.mark.slow] * (call in ("vmap", "grad"))) for call in ENTRIES["call"]]
)
def test_every_method_model_and_call_can_be_traced(call, method, model, tmp_path):
    case = Case("SpikeSlab" if method == "Gibbs" else "Sparse", "learned noise", method, model, call, "float64")
    if case.remedies:
        assert_is_refused(case)
        return
    single = jax.eval_shape(lambda: fit(case, *data(case)))
    if call == "saved and loaded":
        jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), single).save(tmp_path / "fit")
        found = svl.load(tmp_path / "fit")
    elif call == "eager":  # as an eager call traces it, with its data known
        found = jax.eval_shape(lambda: fit(case, *data(case), other_way=True))
        found, single = ((one.free_energy, one._marginals) for one in (found, single))
    else:
        function, arguments = traced(case)
        found = jax.eval_shape(function, *arguments)
    if call == "vmap":
        single = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), single)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, single.free_energy if call == "grad" else single)


def transformed(name, call):
    """An entry of the last table under a transform, and its argument."""
    result = combinations.RESULTS[name]
    return {
        "jit": (result, 0.0),
        "vmap": (jax.vmap(result), np.array([0.0, 0.3])),
        "grad": (jax.grad(result), 0.0),
    }[call]


@pytest.mark.parametrize(("name", "call", "is_refused"), combinations.FURTHER)
def test_what_takes_a_fit_further_can_be_traced(name, call, is_refused):
    function, step = transformed(name, call)
    if is_refused:
        with pytest.raises(TypeError, match="has no derivative; differentiate fit"):
            jax.eval_shape(function, step)
    else:
        assert jax.eval_shape(function, step).shape == np.shape(step)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "call"), [entry for *entry, is_refused in combinations.FURTHER if not is_refused])
def test_what_takes_a_fit_further_agrees_with_its_eager_result(name, call):
    result, is_sampled = combinations.RESULTS[name], "exact" in name
    function, step = transformed(name, call)
    found = jax.jit(function, compiler_options=QUICKLY)(step)
    if call == "grad":
        width = 0.05 if is_sampled else 1e-4  # a sampled answer is not smooth
        assert_allclose(found, (result(width) - result(-width)) / (2 * width), rtol=0.1 if is_sampled else 1e-5)
    else:
        assert_allclose(found, np.vectorize(result)(step), rtol=1e-6, atol=0.02 * is_sampled)
