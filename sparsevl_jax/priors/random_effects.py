"""Gaussian values, a level to each row, whose distribution the other parameters set."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition, as_numbers, check_broadcasts, finite
from sparsevl_jax._core.tree import PyTree
from sparsevl_jax.numerics.linalg import inverse_cholesky_of_block
from sparsevl_jax.priors.base import Affine, Prior
from sparsevl_jax.priors.gaussian import covariance_conditions
from sparsevl_jax.priors.protocols.definition import Pair, Shape, as_shape

Setting = ArrayLike | Callable[[PyTree], ArrayLike]


class RandomEffects(Prior, saved_as="random effects"):
    """Gaussian values that are integrated out, such as one for each subject. The levels are independent.

    Each setting is an array, or a function of `params` that reads its other leaves.

    Args:
        shape: the number of levels; or that and then the shape of one level's values.
        mean, sd: those of each value. They broadcast to `shape`.
        cov: in place of `sd`, the covariance of one level's values, flattened. A first axis gives each level its own.

    Examples:
        >>> prior = {"sd": svl.PositivePrior(), "group": svl.RandomEffects(3, sd=lambda p: p["sd"])}
        >>> svl.sample_prior(prior, jax.random.key(0), 5)["group"].shape
        (5, 3)
    """

    mean: Any
    sd: Any
    cov: Any

    is_integrated = True

    def __init__(self, shape: Shape, *, mean: Setting = 0.0, sd: Setting = 1.0, cov: Setting | None = None) -> None:
        if not (shape := as_shape(shape)):
            raise ValueError("shape must begin with the number of levels, as in RandomEffects(85)")
        if cov is not None and (callable(sd) or np.ndim(sd) or sd != 1):
            raise ValueError("give sd or cov, not both; cov may be jnp.outer(sd, sd) * correlation")
        settings = {"mean": mean, "sd": sd, "cov": cov}
        self._store(shape=shape, **{name: _as_setting(value, name) for name, value in settings.items()})

    @property
    def width(self) -> int:
        """How many values one level has."""
        return math.prod(self.shape[1:])

    def conditions(self) -> Iterator[Condition]:
        for name in ("mean", "sd", "cov"):
            if (value := getattr(self, name)) is not None and not callable(value):
                self._check_shape(value, name)
                yield finite(value), f"{name} must be finite"
        if not callable(self.sd):
            yield self.sd >= 0, "sd must be at least 0"
        if self.cov is not None and not callable(self.cov):
            for matrix in self.cov.reshape(-1, self.width, self.width):
                yield from covariance_conditions(matrix)

    def _check_shape(self, value: Any, name: str) -> None:
        square = (self.width, self.width)
        if name != "cov":
            check_broadcasts(value, name, self.shape, "random effects")
        elif value.shape not in (square, (self.shape[0], *square)):
            raise ValueError(
                f"cov has shape {value.shape}, but is that of one level's values, {square}; for values that are all "
                f"correlated, make them one level, as in RandomEffects((1, {math.prod(self.shape)}), cov=...)"
            )

    def settings_at(self, params: PyTree, dtype: Any) -> dict[str, jax.Array]:
        """`mean`, and one of `sd` and `cov`."""
        stated = {name: getattr(self, name) for name in ("mean", "sd" if self.cov is None else "cov")}
        found = {name: jnp.asarray(one(params) if callable(one) else one, dtype) for name, one in stated.items()}
        for name, value in found.items():
            self._check_shape(value, name)
        return found

    def values(self, params: PyTree, standard: jax.Array) -> jax.Array:
        """mean + root · u, for `standard` values u. NaN under a negative SD, or a matrix that is no covariance."""
        settings = self.settings_at(params, standard.dtype)
        if "sd" in settings:
            return settings["mean"] + _unless_negative(settings["sd"]) * standard
        by_level = standard.reshape(-1, 1, self.width)
        return settings["mean"] + jnp.sum(_root(settings["cov"]) * by_level, axis=-1).reshape(self.shape)

    def of_new_level(self, params: PyTree, dtype: Any) -> Pair | None:
        """The mean of a further level's values, and a root of their covariance. None if each level has its own."""
        settings = self.settings_at(params, dtype)
        ranks = {"mean": len(self.shape), "sd": len(self.shape), "cov": 3}
        if any(value.ndim == ranks[name] and len(value) > 1 for name, value in settings.items()):
            return None
        mean, sd = (jnp.broadcast_to(settings.get(name, 0), (1, *self.shape[1:])).ravel() for name in ("mean", "sd"))
        return mean, jnp.diag(sd) if "sd" in settings else _root(settings["cov"]).reshape(self.width, self.width)

    def prepared(self, dtype: Any) -> "Effects":
        return Effects._of(shape=self.shape)


class Effects(Affine, saved_as="effects"):
    """Holds the place of random effects in a `Space`. Its z is their value, and no test applies to them.

    In a posterior it also keeps the distribution of a new level, with a row for each component or draw.
    """

    new_centres: Any = None
    new_root: Any = None  # on the columns of the posterior's own root; None for draws
    level_axis: int = 0  # a NumPyro model's site may have its levels along another

    static = ("shape", "level_axis")
    can_be_zero = False
    is_integrated = True

    def flat(self, dtype: Any) -> "Effects":
        return self.of(self.shape, self._spread(0, dtype), self._spread(1, dtype))


def _as_setting(value: Any, name: str) -> Any:
    """A function becomes a pytree, so that the prior can pass through `jit`."""
    if callable(value) and not hasattr(value, "log_prob"):
        return value if isinstance(value, Partial) else Partial(value)
    if isinstance(value, Prior) or hasattr(value, "log_prob"):
        raise TypeError(f'{name} cannot be a prior; make that a leaf of its own, and give {name}=lambda p: p["{name}"]')
    return None if value is None and name == "cov" else as_numbers(value, name)


def _unless_negative(sd: jax.Array) -> jax.Array:
    return jnp.where(sd < 0, jnp.nan, sd)


def _root(cov: jax.Array) -> jax.Array:
    """Cholesky's factor, by way of the correlations. The jitter lets a singular covariance through."""
    width, eps = cov.shape[-1], jnp.finfo(cov.dtype).eps
    identity = jnp.eye(width, dtype=cov.dtype)
    variances = jnp.sum(cov * identity, axis=-1)
    sd = jnp.sqrt(jnp.where(variances == 0, 1, variances))
    correlation = cov / sd[..., None] / sd[..., None, :] + identity * ((variances == 0) + 16 * width * eps)[..., None]
    root = correlation @ jnp.vectorize(inverse_cholesky_of_block, signature="(k,k)->(k,k)")(correlation)
    is_symmetric = jnp.all(abs(correlation - correlation.swapaxes(-1, -2)) <= 10 * eps**0.5)
    return jnp.where(is_symmetric, jnp.where(variances == 0, 0, sd)[..., None] * root, jnp.nan)
