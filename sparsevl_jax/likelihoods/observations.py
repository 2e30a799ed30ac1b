"""All the outputs of a model, each bound to its likelihood, over the flattened output eta of g."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import Condition, as_numbers
from sparsevl_jax._core.layout import Layout, consecutive
from sparsevl_jax._core.tree import PyTree, concatenate, record, static
from sparsevl_jax.likelihoods.base import Likelihood, flatten_likelihoods
from sparsevl_jax.likelihoods.protocols.definition import Pair
from sparsevl_jax.likelihoods.protocols.least_squares import Fit

Pairs = list[tuple[Any, Likelihood]]  # each leaf of y, with its likelihood


@record
class Observations:
    """`noise` joins what all the terms learn."""

    terms: tuple[Likelihood, ...]
    layout: Layout = static()

    @classmethod
    def of(cls, pairs: Pairs, outputs: Layout, n_params: int, dtype: Any) -> "Observations":
        interpolating = n_params >= sum(jnp.sum(one.copies(y)) for y, one in pairs)
        shaped = zip(pairs, outputs.shapes, strict=True)
        return cls(tuple(one.bound(jnp.asarray(y, dtype), shape, interpolating) for (y, one), shape in shaped), outputs)

    def __iter__(self) -> Iterator[tuple[Likelihood, slice]]:
        return zip(self.terms, self.layout.slices, strict=True)

    def split(self, noise: jax.Array) -> list[jax.Array]:
        return [noise[..., at] for at in consecutive(term.learned_size for term in self.terms)]

    def each(self, function: Callable[..., Any], noise: jax.Array, *flat: jax.Array) -> list[Any]:
        """`function(term, its part of noise, *its rows of flat)` for every term."""
        return [function(t, h, *(x[at] for x in flat)) for (t, at), h in zip(self, self.split(noise), strict=True)]

    @property
    def count(self) -> jax.Array:
        return jnp.sum(jnp.stack([term.count for term in self.terms]))

    @property
    def is_concave(self) -> bool:
        return all(term.is_concave for term in self.terms)

    @property
    def knows_typical_eta(self) -> bool:
        return all(term.knows_typical_eta for term in self.terms)

    @property
    def has_log_densities(self) -> bool:
        return any(term.is_log_density for term in self.terms)

    def log_likelihood(self, eta: jax.Array, noise: jax.Array) -> jax.Array:
        return jnp.sum(jnp.stack(self.each(lambda term, h, eta: term.log_density(eta, h), noise, eta)))

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, noise: jax.Array) -> Pair:
        parts = self.each(lambda term, h, eta, jacobian: term.least_squares(eta, jacobian, h), noise, eta, jacobian)
        rows, residual = concatenate(parts)
        chex.assert_equal((rows.shape, residual.shape), (jacobian.shape, eta.shape))
        return rows, residual

    def residuals(self, eta: jax.Array, noise: jax.Array) -> jax.Array:
        return jnp.concatenate(self.each(lambda term, h, eta: term.residuals(eta, h), noise, eta))

    def where_observed(self, eta: jax.Array) -> jax.Array:
        return jnp.concatenate([term.where_observed(eta[at]) for term, at in self])

    def restricted(self, kept: jax.Array) -> "Observations":
        return replace(self, terms=tuple(term.restricted(kept[at]) for term, at in self))

    def with_least_noise(self, share: Any) -> "Observations":
        return replace(self, terms=tuple(term.with_least_noise(share) for term in self.terms))

    def without_certain_rows(self, eta: jax.Array) -> "Observations":
        return replace(self, terms=tuple(term.without_certain_rows(eta[at]) for term, at in self))

    def squared_size(self, eta: jax.Array, noise: jax.Array) -> Any:
        return sum(self.each(lambda term, h, eta: term.squared_size(eta, h), noise, eta))

    @property
    def integral(self) -> Any:
        """The only term, if it has hidden states or random effects integrated out."""
        return self.terms[0] if self.terms[0].is_integral else None

    @property
    def white_noise(self) -> Any:
        """The only term, if it is white noise."""
        return self.terms[0] if len(self.terms) == 1 and self.terms[0].is_white_noise else None

    def at_noise_share(self, share: float) -> jax.Array:
        return jnp.concatenate([term.at_noise_share(share) for term in self.terms])

    def first_guess(self, eta: jax.Array) -> jax.Array:
        return jnp.concatenate([term.first_guess(eta[at]) for term, at in self])

    def prior_mean(self, eta: jax.Array) -> jax.Array:
        return jnp.concatenate([term.prior_mean(eta[at]) for term, at in self])

    def restrained(self, noise: jax.Array, share: float) -> jax.Array:
        return jnp.concatenate(self.each(lambda term, h: term.restrained(h, share), noise))

    def learn(self, noise: jax.Array, fit: Fit, *, plain: bool = False) -> tuple[jax.Array, Any]:
        """The change of `noise`, and the Occam penalty that `learning_gain` leaves out."""
        steps = [term.learn(h, fit.of(at), 0, plain) for (term, at), h in zip(self, self.split(noise), strict=True)]
        return jnp.concatenate([change for change, _ in steps]), sum(penalty for _, penalty in steps)

    def learning_gain(self, noise: jax.Array) -> Any:
        return sum(self.each(lambda term, h: term.learning_gain(h), noise))


def as_data(y: PyTree) -> PyTree:
    """y as a pytree of arrays; a list of plain numbers is one array."""
    return jax.tree.map(lambda leaf: as_numbers(leaf, "y"), y, is_leaf=_is_list_of_numbers)


def integer_types(y: PyTree) -> list[Any]:
    """For each leaf, the type in which JAX would hold it, if it holds integers; otherwise None."""
    types = (getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(y, _is_list_of_numbers))
    return [np.int32 if isinstance(one, np.dtype) and one.kind in "iu" else None for one in types]


def _is_list_of_numbers(node: Any) -> bool:
    return type(node) in (list, tuple) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(node))


def pair_with_likelihoods(y: PyTree, likelihood: PyTree) -> Pairs:
    """One likelihood may stand for a whole subtree of y."""
    likelihoods, structure = flatten_likelihoods(likelihood)
    if not likelihoods or not all(isinstance(one, Likelihood) for one in likelihoods):
        raise TypeError(f"likelihood must be an instance such as GaussianNoise() or Bernoulli(), not {likelihood!r}")
    try:
        subtrees = structure.flatten_up_to(y)
    except ValueError:
        raise ValueError(f"likelihood has structure {structure}, but y has {jax.tree.structure(y)}") from None
    return [(leaf, one) for one, tree in zip(likelihoods, subtrees, strict=True) for leaf in jax.tree.leaves(tree)]


def conditions(pairs: Pairs, outputs: Layout) -> Iterator[Condition]:
    for (y, one), shape in zip(pairs, outputs.shapes, strict=True):
        yield from one.output_conditions(y, shape)
        yield from one.conditions()
        yield from one.data_conditions(y)


def fingerprint(pairs: Pairs) -> jax.Array:
    """A hash of the observed values in their order, the same in either precision."""
    values = jnp.concatenate([jnp.ravel(y).astype(jnp.float32) for y, _ in pairs])
    observed = jnp.concatenate([jnp.ravel(one.is_observed(y)) for y, one in pairs])
    return hashed(values, jnp.cumsum(observed, dtype=jnp.uint32), observed)


def hashed(values: jax.Array, places: Any, counted: jax.Array) -> jax.Array:
    """Of float32 values, each with the number of its place."""
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(jnp.where(values == 0, 0, values)), jnp.uint32)
    mixed = bits + places * np.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(multiplier)
    return jnp.sum(jnp.where(counted, mixed ^ (mixed >> 16), 0), dtype=jnp.uint32)
