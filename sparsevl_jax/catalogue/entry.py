"""What each function of the catalogue returns."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple


class Entry(NamedTuple):
    """The arguments of `fit`, `simulate`, `recover` and `fit_group` that state a model."""

    g: Callable[..., Any]
    prior: dict[str, Any]  # `prior | {name: other}` replaces a leaf
    likelihood: Any
    feedback: Callable[..., Any] | None = None  # the task's, if it answers the choices


def require_count(value: Any, name: str, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
