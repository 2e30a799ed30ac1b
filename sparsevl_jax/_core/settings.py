"""The base of priors, likelihoods and `Linear`: an immutable pytree whose leaves are its numbers."""

import inspect
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import jax
import numpy as np

from sparsevl_jax._core.checks import Condition, raise_on_failure
from sparsevl_jax._core.labels import Axis, axes_of

_BY_SAVED_NAME: dict[str, type["Settings"]] = {}


class Settings:
    """Strings and the fields named in `static` belong to the structure; all other fields are leaves.

    A field that a release adds needs its default on the class, which old pickles then fall back on.
    """

    __slots__ = ("__dict__", "__weakref__", "_axes")  # the last is no field, and so no part of the pytree

    static: ClassVar[tuple[str, ...]] = ("shape",)
    saved_as: ClassVar[str]  # the class's name in files, which can never change

    class UnknownError(Exception):
        """A file names a class that this process has not defined."""

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        jax.tree_util.register_pytree_node_class(cls)
        cls.saved_as = saved_as or f"{cls.__module__}.{cls.__qualname__}"
        _BY_SAVED_NAME[cls.saved_as] = cls

    def __new__(cls, *given: Any, **named: Any) -> Self:
        instance = object.__new__(cls)
        if any(hasattr(value, "loc") for value in given):
            named |= zip(inspect.signature(cls.__init__.__get__(instance)).parameters, given, strict=False)
        labelled = ((name, value) for name, value in named.items() if hasattr(value, "loc"))
        object.__setattr__(instance, "_axes", [axis for name, value in labelled for axis in axes_of(value, name)])
        return instance

    @staticmethod
    def axes(tree: Any) -> list[Axis]:
        """The labels that the settings in `tree` were built with."""
        nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Settings))
        return [axis for node in nodes for axis in getattr(node, "_axes", ())]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def _store(self, **fields: Any) -> None:
        self.__dict__.update(fields)
        raise_on_failure(self.conditions())

    def conditions(self) -> Iterator[Condition]:
        """What the settings must satisfy."""
        yield from ()

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        instance = object.__new__(cls)
        instance.__dict__.update(fields)
        return instance

    def _replace(self, **changes: Any) -> Self:
        return self._of(**vars(self) | changes)

    def saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A description in JSON values, and the arrays by name."""
        values, (names, fixed) = self.tree_flatten()
        return {"class": self.saved_as, "fixed": dict(fixed)}, dict(zip(names, values, strict=True))

    @staticmethod
    def restored(description: dict[str, Any], arrays: dict[str, Any]) -> Any:
        if description["class"] not in _BY_SAVED_NAME:
            raise Settings.UnknownError(description["class"])
        fixed = {name: tuple(v) if isinstance(v, list) else v for name, v in description["fixed"].items()}
        return _BY_SAVED_NAME[description["class"]]._of(**fixed, **arrays)

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        fields = vars(self)
        fixed = {k: v for k, v in fields.items() if k in self.static or isinstance(v, str)}
        names = tuple(sorted(fields.keys() - fixed.keys()))
        return [fields[name] for name in names], (names, tuple(sorted(fixed.items())))

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], values: Iterable[Any]) -> Self:
        names, fixed = structure
        return cls._of(**dict(fixed), **dict(zip(names, values, strict=True)))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __repr__(self) -> str:
        """Checkpoints compare this, so a field at the class's default stays out."""

        def show(value: Any) -> str:
            if isinstance(value, np.ndarray):
                return f"{value:g}" if value.ndim == 0 else f"<array {value.shape}>"
            return (
                f"<{len(value)} values>"
                if isinstance(value, tuple) and len(value) > 32 and type(value[0]) is int
                else repr(value)
            )

        shown = (f"{k}={show(v)}" for k, v in vars(self).items() if v is not getattr(type(self), k, None))
        return f"{type(self).__name__}({', '.join(shown)})"
