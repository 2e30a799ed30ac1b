"""A pytree's structure as JSON. Reading one never imports a module or runs code that the file names."""

import collections
import functools
import sys
from typing import Any

import jax


def encode(structure: Any) -> Any:
    return _encode(structure.unflatten([_Leaf()] * structure.num_leaves))


def decode(description: Any) -> Any:
    return jax.tree.structure(_decode(description))


class _Leaf:
    pass


def _encode(node: Any) -> Any:
    if node is None or isinstance(node, _Leaf):
        return node and "leaf"
    keyed, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    children, kind = [_encode(child) for _, child in keyed], type(node)
    if kind in (list, tuple):
        return {"type": kind.__name__, "children": children}
    if isinstance(node, dict):
        keys = [path[0].key for path, _ in keyed]
        if not all(isinstance(key, str | int | float) for key in keys):
            raise TypeError(f"only dict keys that are strings or numbers can be saved, not {keys}")
        ordered = kind is collections.OrderedDict
        return {"type": "ordered dict" if ordered else "dict", "keys": keys, "children": children}
    fields = [jax.tree_util.keystr(path, simple=True) for path, _ in keyed]
    return {
        "type": "record",
        "module": kind.__module__,
        "name": kind.__qualname__,
        "keys": fields,
        "children": children,
    }


def _decode(description: Any) -> Any:
    if description is None or description == "leaf":
        return description and _Leaf()
    kind, children = description["type"], [_decode(child) for child in description["children"]]
    if kind in ("list", "tuple"):
        return children if kind == "list" else tuple(children)
    if kind in ("dict", "ordered dict"):
        return (dict if kind == "dict" else collections.OrderedDict)(zip(description["keys"], children, strict=True))
    return _named_tuple(description["module"], description["name"], tuple(description["keys"]))._make(children)


def _named_tuple(module: str, name: str, fields: tuple[str, ...]) -> Any:
    """The class itself if it is a named tuple that this process knows, and otherwise one like it."""
    matches = [
        kind
        for kind in tuple.__subclasses__()
        if (kind.__module__, kind.__qualname__, getattr(kind, "_fields", None)) == (module, name, fields)
    ]
    current = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    if isinstance(current, type) and issubclass(current, tuple) and getattr(current, "_fields", None) == fields:
        return current
    return matches[-1] if matches else _stand_in(name.rpartition(".")[2], fields)


@functools.cache
def _stand_in(name: str, fields: tuple[str, ...]) -> Any:
    return collections.namedtuple(name, fields, rename=True)
