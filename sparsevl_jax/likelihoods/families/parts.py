"""What a distribution is made of, where it has mass, and whether its parameters are valid."""

import functools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import is_distribution, is_traced

MIXTURES = ("MixtureSameFamily", "MixtureGeneral")
CENSORED = ("LeftCensoredDistribution", "RightCensoredDistribution", "IntervalCensoredDistribution")
ZERO_INFLATED = ("ZeroInflatedProbs", "ZeroInflatedLogits", "ZeroInflatedPoisson")
HURDLES = ("HurdleProbs", "HurdleLogits", "HurdlePoisson", "HurdleGamma", "HurdleLogNormal")
NEGATIVE_BINOMIALS = ("GammaPoisson", "NegativeBinomial2", "NegativeBinomialProbs", "NegativeBinomialLogits")

_SLACK = 1e-6  # by which rounding may take a probability above 1
_SLACK_OF_SUM = 1e-3  # by which probabilities may miss a sum of 1


def family(distribution: Any) -> str | None:
    """The name of one of NumPyro's own classes. A subclass may mean something else, and has none."""
    kind = type(distribution)
    return kind.__name__ if kind.__module__.startswith("numpyro.") else None


def is_numpyros(distribution: Any) -> bool:
    """Whether it has NumPyro's interface, as a subclass does."""
    return any(kind.__module__.startswith("numpyro.") for kind in type(distribution).__mro__)


def unwrapped(distribution: Any, *also: str) -> Any:
    """Without the wrappers that only change its shape, and those named in `also`."""
    is_wrapper = family(distribution) in ("Independent", "ExpandedDistribution", *also)
    return unwrapped(distribution.base_dist, *also) if is_wrapper else distribution


def components(distribution: Any) -> list[Any]:
    """The distributions from which it is made; of a mixture, without the one that chooses among them."""
    if family(distribution) == "MixtureGeneral":
        return list(distribution.component_distributions)
    if family(distribution) == "MixtureSameFamily":
        return [distribution.component_distribution]
    return [part for name in ("base_dist", "marginal_dist") if is_distribution(part := vars(distribution).get(name))]


def families(distribution: Any) -> Iterator[str | None]:
    """Its own, and those of all its parts."""
    yield family(distribution)
    for part in components(distribution) if is_numpyros(distribution) else ():
        yield from families(part)


def mask_of(distribution: Any) -> Any:
    """Which members of the batch count, once it is `unwrapped` of its masks too. A bool, if no mask is an array."""
    if family(distribution) not in ("Independent", "ExpandedDistribution", "MaskedDistribution"):
        return True
    inner, own = mask_of(distribution.base_dist), getattr(distribution, "_mask", True)
    if isinstance(own, bool):
        return inner if own else False
    within_an_event = distribution.event_dim - unwrapped(distribution, "MaskedDistribution").event_dim
    return inner & own.reshape(own.shape + (1,) * within_an_event)


def is_flat(distribution: Any) -> bool:
    inner = unwrapped(distribution)
    return family(inner) == "ImproperUniform" or getattr(inner, "_mask", None) is False


def is_improper(distribution: Any) -> bool:
    """A mask leaves some of its density out."""
    if is_flat(distribution) or getattr(distribution, "_mask", True) is not True:
        return True
    return any(map(is_improper, components(distribution)))


def of_each_element(constraint: Any) -> Any:
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


def is_circular(distribution: Any) -> bool:
    return type(of_each_element(distribution.support)).__name__ == "_Circular"


def bounds(distribution: Any) -> tuple[Any, Any]:
    """Of its elements; infinite where there is none.

    NumPyro gives a mixture the support of its first component, and a transformed distribution that of the transform.
    """
    distribution = unwrapped(distribution, "MaskedDistribution")
    if family(distribution) == "MixtureGeneral":
        return _hull([bounds(part) for part in components(distribution)])
    if family(distribution) == "MixtureSameFamily":
        part, axis = distribution.component_distribution, distribution.mixture_dim
        xp: Any = jnp if is_traced(own := bounds(part)) else np
        low, high = (xp.broadcast_to(bound, part.shape()) if np.ndim(bound) else bound for bound in own)
        return low.min(axis) if np.ndim(low) else low, high.max(axis) if np.ndim(high) else high
    if is_mapped_by_element(distribution):
        ends = bounds(distribution.base_dist)
        if is_traced(ends) or np.isfinite(ends[0]).any() or np.isfinite(ends[1]).any():
            with jax.ensure_compile_time_eval():
                mapped = [functools.reduce(lambda x, f: f(x), distribution.transforms, end * 1.0) for end in ends]
            return _hull([(end, end) for end in mapped])
    support = of_each_element(distribution.support)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _hull(ranges: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    def outermost(ends: tuple[Any, ...], infinite: float, name: str) -> Any:
        if any(not is_traced(end) and np.all(np.asarray(end) == infinite) for end in ends):
            return infinite
        return functools.reduce(getattr(jnp if is_traced(ends) else np, name), ends)

    lows, highs = zip(*ranges, strict=True)
    return outermost(lows, -np.inf, "minimum"), outermost(highs, np.inf, "maximum")


def is_mapped_by_element(distribution: Any) -> bool:
    is_mapped = family(distribution) == "TransformedDistribution"
    return is_mapped and all(one.domain.event_dim == one.codomain.event_dim == 0 for one in distribution.transforms)


def is_invalid(distribution: Any) -> Any:
    """For each of its batch, whether a parameter breaks its constraint. NumPyro does not look at traced ones."""
    stated = (getattr(kind, "arg_constraints", {}) for kind in type(distribution).__mro__[::-1])
    constraints = {name: one for own in stated if isinstance(own, dict) for name, one in own.items()}
    found = [_breaks(one, vars(distribution)[name]) for name, one in constraints.items() if name in vars(distribution)]
    if family(distribution) in MIXTURES:
        found.append(is_invalid(distribution.mixing_distribution))
    for part in filter(is_numpyros, components(distribution)):
        own = is_invalid(part) | jnp.zeros(part.batch_shape, bool)
        found.append(own.any(axis=tuple(range(len(distribution.batch_shape) - len(part.batch_shape), 0))))
    # A copula's parameters have an axis of the event, though their constraints do not say so.
    found = [own if np.ndim(own) <= len(distribution.batch_shape) else jnp.any(own) for own in found]
    return functools.reduce(operator.or_, found, False)


def _breaks(constraint: Any, value: Any) -> Any:
    """A bound itself is left to the density, and so is a matrix that is not definite."""
    own = of_each_element(constraint)
    if hasattr(own, "lower_bound") or hasattr(own, "upper_bound"):
        found = (value < getattr(own, "lower_bound", -np.inf)) | (value > getattr(own, "upper_bound", np.inf) + _SLACK)
    elif type(own).__name__ == "_Simplex":
        found = ~is_simplex(value) & ~jnp.isnan(value).any(axis=-1)
    elif type(own).__name__ == "_OrderedVector":
        found = jnp.any(jnp.diff(value) < 0, axis=-1)
    else:
        return False
    return jnp.any(found, axis=tuple(range(own.event_dim - constraint.event_dim, 0)))


def is_simplex(probabilities: jax.Array) -> jax.Array:
    return jnp.all(probabilities >= -_SLACK, axis=-1) & (abs(jnp.sum(probabilities, axis=-1) - 1) < _SLACK_OF_SUM)
