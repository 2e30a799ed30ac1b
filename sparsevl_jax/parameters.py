"""A pytree of priors as one flat vector.

Three coordinates appear throughout the package: the standardised z ~ N(0, I), the native
theta = mean + sd · z of Eq. 8, and the parameters w = transform(theta) that g receives.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax import quadrature, transform
from sparsevl_jax._tree import PyTree, record, static
from sparsevl_jax.priors import GaussianPrior, PositivePrior, Prior, SparsePrior


@dataclass(frozen=True)
class Layout:
    """How a pytree of arrays maps to a flat vector: leaves in pytree order, each row by row."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jnp.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def slices(self) -> list[slice]:
        edges = itertools.accumulate((math.prod(shape) for shape in self.shapes), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    def unflatten(self, flat: Any) -> PyTree:
        """Leading axes of `flat` stay in front of each leaf."""
        pairs = zip(self.slices, self.shapes, strict=True)
        return self.structure.unflatten([flat[..., at].reshape(flat.shape[:-1] + shape) for at, shape in pairs])

    def names(self) -> list[str]:
        """A label for each element, such as `w[3]`."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        labels = []
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            stem = leaf_name(path)
            labels += [f"{stem}[{', '.join(map(str, at))}]" if at else stem for at in np.ndindex(shape)]
        return labels


def leaf_name(path: tuple[Any, ...]) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return name if path and not isinstance(path[0], jax.tree_util.SequenceKey) else f"params.{name}".rstrip(".")


@record
class Block:
    """One prior, with every setting spread over its flattened parameter."""

    mean: jax.Array
    sd: jax.Array
    correlation_root: jax.Array | None
    scale: jax.Array
    rho: jax.Array
    omega: jax.Array
    slab: jax.Array  # the probability of a non-zero weight; below 1 only for EP's spike-and-slab prior
    kind: str = static()
    learns_scale: bool = static(default=False)
    learns_omega: bool = static(default=False)
    uniform: bool = static(default=True)  # rho and omega are the same for every element

    @property
    def learns(self) -> bool:
        return self.learns_scale or self.learns_omega

    def to_params(self, theta: jax.Array) -> jax.Array:
        if self.kind == "sparse":
            return self.scale * transform.forward(theta, self.rho, self.omega)
        return jnp.exp(theta) if self.kind == "positive" else theta

    def to_native(self, w: jax.Array) -> jax.Array:
        if self.kind == "sparse":
            return transform.inverse(divide_or_zero(w, self.scale), self.rho, self.omega)
        return jnp.log(w) if self.kind == "positive" else w

    def moments(self, mean: jax.Array, sd: jax.Array) -> jax.Array:
        """Mean and SD, stacked, of the parameter whose native one is N(mean, sd²)."""
        if self.kind == "sparse":
            return jnp.stack(quadrature.gaussian_moments(self.to_params, mean, sd))
        if self.kind == "positive":
            centre = jnp.exp(mean + sd**2 / 2)
            return jnp.stack([centre, centre * quadrature.safe_sqrt(jnp.expm1(sd**2))])
        return jnp.stack([mean, sd])

    def colour(self, z: jax.Array) -> jax.Array:
        """theta - mean, along the last axis."""
        return self.sd * (z if self.correlation_root is None else z @ self.correlation_root.T)

    def pull_back(self, by_theta: jax.Array) -> jax.Array:
        """Derivatives by theta, along the last axis, as derivatives by z."""
        return by_theta * self.sd if self.correlation_root is None else (by_theta * self.sd) @ self.correlation_root

    def standardise(self, theta: jax.Array) -> jax.Array:
        z = divide_or_zero(theta - self.mean, self.sd)
        if self.correlation_root is None:
            return z
        return jnp.linalg.lstsq(self.correlation_root, z, rcond=jnp.finfo(z.dtype).eps ** 0.4)[0]


def divide_or_zero(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


@record
class Space:
    """All the blocks of a model. Its maps act on the last axis of flat arrays."""

    blocks: tuple[Block, ...]
    layout: Layout = static()

    @classmethod
    def of(cls, prior: PyTree, dtype: Any) -> "Space":
        priors, structure = flatten_priors(prior)
        return cls(tuple(_block(p, dtype) for p in priors), Layout(structure, tuple(p.shape for p in priors)))

    def __iter__(self) -> Iterator[tuple[Block, slice]]:
        return zip(self.blocks, self.layout.slices, strict=True)

    def each(self, function: Callable[..., jax.Array], *flat: jax.Array) -> jax.Array:
        return jnp.concatenate([function(block, *(x[..., at] for x in flat)) for block, at in self], axis=-1)

    def is_kind(self, kind: str) -> np.ndarray:
        return np.concatenate([np.full(at.stop - at.start, block.kind == kind) for block, at in self])

    def has(self, kind: str) -> bool:
        return any(block.kind == kind for block in self.blocks)

    def native(self, z: jax.Array) -> jax.Array:
        return self.each(lambda block, z: block.mean + block.colour(z), z)

    def params(self, z: jax.Array) -> jax.Array:
        return self.each(Block.to_params, self.native(z))

    def standardise(self, w: jax.Array) -> jax.Array:
        return self.each(lambda block, w: block.standardise(block.to_native(w)), w)

    def pull_back(self, by_theta: jax.Array) -> jax.Array:
        return self.each(Block.pull_back, by_theta)

    def moments(self, mean: jax.Array, sd: jax.Array) -> jax.Array:
        return self.each(Block.moments, mean, sd)

    def is_testable(self) -> jax.Array:
        """False where the prior alone settles whether a parameter is zero."""
        return self.each(lambda block: (block.sd * block.scale != 0) & (block.kind != "positive"))

    def slope(self, theta: jax.Array) -> jax.Array:
        """dw / dtheta, element by element."""
        return jax.jvp(lambda t: self.each(Block.to_params, t), (theta,), (jnp.ones_like(theta),))[1]

    def bend(self, theta: jax.Array) -> jax.Array:
        """d²w / dtheta², element by element."""
        return jax.jvp(self.slope, (theta,), (jnp.ones_like(theta),))[1]

    def without_sparsity(self, condition: Any = True) -> "Space":
        """Where `condition` holds, each sparse block becomes w = scale · theta."""
        blocks = [
            replace(b, rho=jnp.where(condition, 0, b.rho), omega=jnp.where(condition, 1, b.omega)) for b in self.blocks
        ]
        return replace(self, blocks=tuple(blocks))

    def over_weights(self, kind: str) -> "Space":
        """Each sparse block as a block of `kind` whose native parameter is the weight, with SD `scale`."""

        def flattened(b: Block) -> Block:
            one = jnp.ones_like(b.scale)
            return Block(b.mean, b.scale, None, one, 0 * one, one, one, kind)

        return replace(self, blocks=tuple(flattened(b) if b.kind == "sparse" else b for b in self.blocks))


def flatten_priors(prior: PyTree) -> tuple[list[Prior], Any]:
    priors, structure = jax.tree.flatten(prior, is_leaf=lambda node: isinstance(node, Prior))
    if not priors or not all(isinstance(p, Prior) for p in priors):
        raise TypeError(
            f"prior must be a GaussianPrior, SparsePrior or PositivePrior, or a pytree of them, not {prior!r:.80}"
        )
    return priors, structure


def _block(prior: Prior, dtype: Any) -> Block:
    def spread(value: Any) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype), prior.shape).ravel()

    identity = Block(spread(0), spread(1), None, spread(1), spread(0), spread(1), spread(1), "gaussian")
    if isinstance(prior, SparsePrior):
        learns_scale, learns_omega = isinstance(prior.scale, str), isinstance(prior.omega, str)
        return replace(
            identity,
            kind="sparse",
            scale=spread(1 if learns_scale else prior.scale),
            rho=spread(prior.rho),
            omega=spread(2 if learns_omega else prior.omega),
            learns_scale=learns_scale,
            learns_omega=learns_omega,
            uniform=np.ndim(prior.rho) == np.ndim(prior.omega) == 0,
        )
    if isinstance(prior, PositivePrior):
        return replace(identity, kind="positive", mean=jnp.log(spread(prior.median)), sd=spread(prior.log_scale))
    assert isinstance(prior, GaussianPrior)
    if prior.cov is None:
        return replace(identity, mean=spread(prior.mean), sd=spread(prior.scale))
    sd, root = _correlation_root(jnp.asarray(prior.cov, dtype))
    return replace(identity, mean=spread(prior.mean), sd=sd, correlation_root=root)


def _correlation_root(cov: jax.Array) -> tuple[jax.Array, jax.Array]:
    fixed = cov.diagonal() == 0
    sd = jnp.sqrt(jnp.where(fixed, 1, cov.diagonal()))
    # The jitter lets a singular covariance through; an eigendecomposition would too, but has no
    # derivative at repeated eigenvalues.
    jitter = fixed + 16 * len(sd) * jnp.finfo(cov.dtype).eps
    return jnp.where(fixed, 0, sd), jnp.linalg.cholesky(cov / jnp.outer(sd, sd) + jnp.diag(jitter))
