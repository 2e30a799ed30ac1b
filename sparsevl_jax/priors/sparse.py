"""The paper's prior as users state it. Once flat, it is signed, non-negative or grouped."""

from collections.abc import Iterator
from typing import Any, Literal

import jax
import numpy as np
from jax.typing import ArrayLike

from sparsevl_jax import transform
from sparsevl_jax._core.checks import Condition, as_flag, as_numbers, check_broadcasts
from sparsevl_jax.priors.base import Prior
from sparsevl_jax.priors.grouped import Grouped
from sparsevl_jax.priors.nonnegative import NonNegative
from sparsevl_jax.priors.protocols.definition import Shape, as_shape, scale_conditions
from sparsevl_jax.priors.sparsified import Sparsified


class SparsePrior(Sparsified, saved_as="sparse"):
    """w = scale · sparsify(θ, rho, omega) with θ ~ N(0, I): the paper's prior.

    Args:
        shape: that of the parameter; a scalar by default. The other settings may be arrays that broadcast to it.
        scale: in the units of the weights, or `"learn"` to learn one value for all.
        rho: the width over which the transform smooths the sign of θ.
        omega: its power, or `"learn"`. At `rho=0`, 1 is ridge regression and 2 is the lasso; higher powers are sparser.
        nonnegative: whether the weights must be at least zero.
        groups: integer labels that broadcast to `shape`. A group is zero or not as a whole.

    Examples:
        >>> svl.SparsePrior(128, scale="learn")
        SparsePrior(shape=(128,), scale='learn', rho=1, omega=2)
    """

    nonnegative: bool = False
    groups: tuple[int, ...] | None = None

    def __init__(
        self,
        shape: Shape = (),
        *,
        scale: ArrayLike | Literal["learn"] = 1.0,
        rho: ArrayLike = 1.0,
        omega: ArrayLike | Literal["learn"] = 2.0,
        nonnegative: bool = False,
        groups: ArrayLike | None = None,
    ) -> None:
        self._store_broadcastable(
            shape, scale=learnable(scale, "scale"), rho=as_numbers(rho, "rho"), omega=learnable(omega, "omega")
        )
        self._store(**form_of(shape, nonnegative, groups))
        if groups is not None and np.ndim(self.rho) + np.ndim(self.omega):
            raise ValueError("with groups, rho and omega must each be one number")

    def conditions(self) -> Iterator[Condition]:
        yield from scale_conditions(self.scale)
        yield from transform.conditions(self.rho, 2.0 if isinstance(self.omega, str) else self.omega)

    def start_conditions(self, value: Any, name: str) -> Iterator[Condition]:
        if self.nonnegative:
            yield value >= 0, f"{name} must be at least 0 for non-negative weights"

    def flat(self, dtype: Any) -> Any:
        first = {name: value for name, value in {"scale": 1, "omega": 2}.items() if isinstance(vars(self)[name], str)}
        uniform = np.ndim(self.rho) == np.ndim(self.omega) == 0
        flat = Prior.flat(self._replace(**first, learns=tuple(first), uniform=uniform, slab=1, gain=1), dtype)
        return in_form(vars(flat))


def in_form(fields: dict[str, Any], forms: tuple[Any, ...] = (SparsePrior, NonNegative, Grouped)) -> Sparsified:
    return forms[2 if "groups" in fields else "nonnegative" in fields]._of(**fields)


def form_of(shape: Shape, nonnegative: bool, groups: Any) -> dict[str, Any]:
    """The fields that say so, of which a plain prior has none."""
    if as_flag(nonnegative, "nonnegative"):
        if groups is not None:
            raise ValueError("a prior cannot have both nonnegative and groups; give such weights one or the other")
        return {"nonnegative": True}
    if groups is None:
        return {}
    if isinstance(groups, jax.core.Tracer):
        raise TypeError("groups shape the computation, so they cannot be traced; give them as a NumPy array")
    labels = np.asarray(groups)
    if labels.dtype.kind not in "iu":
        raise TypeError(f"groups must be integer labels, not of type {labels.dtype}; np.unique can number them")
    check_broadcasts(labels, "groups", as_shape(shape), "a parameter")
    return {"groups": tuple(np.broadcast_to(labels, as_shape(shape)).ravel().tolist())}


def learnable(value: Any, name: str) -> Any:
    if not isinstance(value, str):
        return as_numbers(value, name)
    if value != "learn":
        raise ValueError(f'{name} must be a number or "learn", not {value!r}')
    return value
