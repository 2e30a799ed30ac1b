"""Drawing y from what g returns."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import PyTree, flatten, is_distribution
from sparsevl_jax.likelihoods import GaussianNoise, Likelihood, LogLikelihood
from sparsevl_jax.likelihoods.base import flatten_likelihoods
from sparsevl_jax.likelihoods.families.draws import draw
from sparsevl_jax.models.dynamic import is_discrete


class Fitted(NamedTuple):
    """The likelihoods of a fit, which a distribution overrules; and the shapes of its y."""

    likelihoods: PyTree
    shapes: list[tuple[int, ...]]


class Sampler(NamedTuple):
    """For each leaf of y."""

    likelihoods: list[Likelihood | None]  # None for a distribution
    givens: list[dict[str, jax.Array]]  # see `Likelihood.givens`
    whole: list[bool]  # y holds whole numbers
    structure: Any
    shapes: list[tuple[int, ...]] | None  # of y, over which a distribution is spread
    stated: PyTree

    @classmethod
    def of(
        cls, output: PyTree, likelihood: PyTree, key: jax.Array, dtype: Any, steps: tuple[int, ...] = ()
    ) -> "Sampler":
        """`output` is that of one step, if there are `steps`."""
        shapes = None
        if isinstance(likelihood, Fitted):
            likelihood, shapes = likelihood.likelihoods, [shape[len(steps) :] for shape in likelihood.shapes]
        likelihood = GaussianNoise() if likelihood is None else likelihood
        stated, of_stated = flatten_likelihoods(likelihood)
        if not stated or not all(isinstance(one, Likelihood) for one in stated):
            raise TypeError(f"likelihood must be an instance such as GaussianNoise(sd=1.0), not {likelihood!r}")
        try:
            of_stated.flatten_up_to(output)
        except ValueError:
            of_output = flatten(output, is_distribution)[1]
            raise ValueError(f"likelihood has structure {of_stated}, but g returns {of_output}") from None
        leaves, structure = flatten(_with_own_draws(likelihood, output, key), is_distribution)
        parts = of_stated.flatten_up_to(structure.unflatten(range(len(leaves))))
        paired = [one for one, part in zip(stated, parts, strict=True) for _ in jax.tree.leaves(part)]
        found = cls([], [], [], structure, shapes, likelihood)
        for one, leaf, own in zip(paired, leaves, jax.random.split(key, len(leaves)), strict=True):
            if is_distribution(leaf) and shapes is None and repr(one) != repr(GaussianNoise()):
                raise ValueError(
                    f"g returns a distribution, which is its own likelihood; leave out {type(one).__name__}"
                )
            is_own = is_distribution(leaf)
            found.likelihoods.append(None if is_own else one)
            found.givens.append({} if is_own else one.givens(own, jax.ShapeDtypeStruct(steps + jnp.shape(leaf), dtype)))
            is_whole = _draws_itself(one) and jnp.result_type(leaf).kind in "biu"
            found.whole.append(is_discrete(leaf) if is_own else one.is_discrete or is_whole)
        return found

    def draw(self, keys: jax.Array, output: PyTree, dtype: Any) -> tuple[list[jax.Array], jax.Array]:
        """The leaves of y, all as floats; and whether g was a number for every one of them. Each has its key."""
        y, is_defined = [], jnp.array(True)
        leaves = jax.tree.leaves(_with_own_draws(self.stated, output, keys[0]), is_distribution)
        parts = zip(self.likelihoods, leaves, keys, self.givens, strict=True)
        for k, (one, leaf, own, givens) in enumerate(parts):
            if one is None:
                y.append(draw(leaf if self.shapes is None else _spread(leaf, self.shapes[k]), own, dtype))
                is_defined &= jnp.isfinite(y[-1]).all()
            elif _draws_itself(one):
                y.append(jnp.asarray(leaf, dtype))
                is_defined &= jnp.isfinite(y[-1]).all() & ~_holds_nan(output)  # which a drawn choice would hide
            else:
                eta = jnp.asarray(leaf, dtype) if one.link is None else one.link(jnp.asarray(leaf, dtype))
                y.append(one.draw(own, eta, givens))
                is_defined &= ~jnp.any(jnp.isnan(eta)) & ~jnp.any(jnp.isinf(y[-1]))
        return y, is_defined

    def as_given(self, y: list[jax.Array]) -> PyTree:
        """With integers for whole numbers, and then -1 for NaN or for one that is too large."""

        def as_integers(x: jax.Array) -> jax.Array:
            return jnp.where(abs(x) < largest_count(), x, -1).astype(int)

        pairs = zip(y, self.whole, strict=True)
        return self.structure.unflatten([as_integers(x) if whole else x for x, whole in pairs])


def _holds_nan(output: PyTree) -> Any:
    arrays = [leaf for leaf in jax.tree.leaves(output, is_distribution) if not is_distribution(leaf)]
    return jnp.any(jnp.array([jnp.isnan(leaf).any() for leaf in arrays], bool))


def _draws_itself(likelihood: Likelihood) -> bool:
    return isinstance(likelihood, LogLikelihood) and likelihood.sampler is not None


def _with_own_draws(likelihood: PyTree, output: PyTree, key: jax.Array) -> PyTree:
    """g's output, with y in the place of each part that a `LogLikelihood` draws from. That may have any structure."""
    stated, structure = flatten_likelihoods(likelihood)

    def drawn(number: int, one: Any, part: PyTree) -> PyTree:
        return one.sampler(jax.random.fold_in(key, 2**16 + number), part) if _draws_itself(one) else part

    return structure.unflatten(list(map(drawn, itertools.count(), stated, structure.flatten_up_to(output))))


def largest_count() -> float:
    return float(jnp.iinfo(jax.dtypes.canonicalize_dtype(int)).max)


def _spread(distribution: Any, shape: tuple[int, ...]) -> Any:
    if not hasattr(distribution, "expand"):
        return distribution
    return distribution.expand(shape[: len(shape) - len(distribution.event_shape)])
