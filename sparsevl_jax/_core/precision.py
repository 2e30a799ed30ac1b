"""The precision of the products in a user's code. Left to itself, a GPU keeps three digits of a float32 factor."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import linear_util

from sparsevl_jax._core.jaxprs import equations

# The parameters in which an equation holds its custom derivative, as Python code that JAX has not run yet.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd")


def chosen() -> str:
    """The highest, unless the caller has chosen another."""
    return jax.default_matmul_precision.value or "highest"


def precise_products() -> Any:
    return jax.default_matmul_precision(chosen())


def extend_to_rules(jaxpr: Any, precision: str) -> None:
    """Make the custom derivatives in a trace multiply at `precision`.

    A trace fixes the precision of its own products. Its rules run only when it is differentiated, which may be in the
    caller's `grad`, long after any context of ours has ended.
    """
    for equation in equations(jaxpr):
        for name in _RULES:
            rule = equation.params.get(name)
            if isinstance(rule, linear_util.WrappedFun) and not isinstance(rule.f, _PreciseRule):
                precise = _PreciseRule(rule.call_wrapped, precision)
                equation.params[name] = linear_util.wrap_init(precise, debug_info=rule.debug_info)


class _PreciseRule:
    def __init__(self, rule: Callable[..., Any], precision: str) -> None:
        self._rule, self._precision = rule, precision

    def __call__(self, *arguments: Any) -> Any:
        with jax.default_matmul_precision(self._precision):
            results = self._rule(*arguments)
        for traced in (one for one in results if hasattr(one, "eqns")):  # a rule may call functions that have rules
            extend_to_rules(traced, self._precision)
        return results
