"""Where a search begins: the prior's centre, the user's `init`, or several `starts`."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import Condition, as_numbers, finite
from sparsevl_jax._core.tree import PyTree
from sparsevl_jax.methods.problem import Start
from sparsevl_jax.priors import Space, flatten_priors

Values = list[Any]  # one array for each prior, or None for its centre


def as_values(tree: PyTree, prior: PyTree, name: str) -> Values:
    priors, structure = flatten_priors(prior)
    if tree is None:
        return [None] * len(priors)
    try:
        leaves = structure.flatten_up_to(tree)
    except ValueError:
        raise ValueError(f"{name} must have the structure of the prior, {structure}") from None
    values = [None if leaf is None else as_numbers(leaf, name) for leaf in leaves]
    count = next((value.shape[:1] for value in values if value is not None), ()) if name == "starts" else ()
    if name == "starts" and count in ((), (0,)):
        raise ValueError("starts must be a number of starts, or hold them along a first axis")
    for value, one in zip(values, priors, strict=True):
        if value is not None and value.shape not in (count + one.shape, count):
            raise ValueError(f"{name} has shape {value.shape} where the prior needs {count + one.shape}")
    return values


def conditions(values: Values, prior: PyTree, name: str) -> Iterator[Condition]:
    for value, one in zip(values, flatten_priors(prior)[0], strict=True):
        if value is not None:
            yield finite(value), f"{name} must be finite"
            yield from one.start_conditions(value, name)


def single(space: Space, values: Values) -> Start:
    """Each prior's centre, unless a value is given. Sparse weights count as given only if they are not all zero."""
    parts, given = [], jnp.array(any(value is not None for value in values))
    for prior, value in zip(space.priors, values, strict=True):
        part = prior.to_params(prior.native_mean)
        if value is not None:
            part = jnp.where(prior.is_fixed(), part, jnp.broadcast_to(value, prior.shape).ravel().astype(part.dtype))
        if prior.sticks_at_zero:
            given &= jnp.any(part != 0)
        parts.append(part)
    return Start(jnp.concatenate(parts), given)


def listed(space: Space, init: Values, values: Values) -> Start:
    """`init` stands in where the list gives no value."""

    def one(row: Values) -> Start:
        return single(space, [fallback if own is None else own for own, fallback in zip(row, init, strict=True)])

    return jax.vmap(one)(values)


def drawn(space: Space, first: Start, count: int) -> Start:
    """`first`, then draws from the prior. Every other draw leaves its sparse weights to the Gaussian start."""
    z = np.random.default_rng(0).standard_normal((count - 1, space.layout.size)).astype(first.params.dtype)
    given = (np.arange(count - 1) % 2 == 1) | space.sparse.all()
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, Start(space.params(jnp.asarray(z)), given))
