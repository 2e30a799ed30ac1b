"""The elastic net as a Gaussian and a map."""

from collections.abc import Iterator
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition, as_numbers
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.priors.protocols.definition import Shape, scale_conditions
from sparsevl_jax.priors.sparse import learnable
from sparsevl_jax.priors.sparsified import Shrinking


class ElasticNetPrior(Shrinking, saved_as="elastic net"):
    """The prior whose mode under `Laplace` is the elastic net's.

    θ² = l1_ratio · |w| / scale + (1 - l1_ratio) · (w / scale)², with θ ~ N(0, 1).

    Args:
        shape: that of the parameter; a scalar by default. The other settings may be arrays that broadcast to it.
        scale: in the units of the weights, or `"learn"` to learn one value for all.
        l1_ratio: from 0, which is ridge regression, to 1, which is the lasso.

    Examples:
        >>> svl.ElasticNetPrior(20, l1_ratio=0.9)
        ElasticNetPrior(shape=(20,), scale=1, l1_ratio=0.9)
    """

    l1_ratio: Any

    def __init__(
        self, shape: Shape = (), *, scale: ArrayLike | Literal["learn"] = 1.0, l1_ratio: ArrayLike = 0.5
    ) -> None:
        self._store_broadcastable(shape, scale=learnable(scale, "scale"), l1_ratio=as_numbers(l1_ratio, "l1_ratio"))

    def conditions(self) -> Iterator[Condition]:
        yield from scale_conditions(self.scale)
        yield (self.l1_ratio >= 0) & (self.l1_ratio <= 1), "l1_ratio must lie between 0 and 1"

    def flat(self, dtype: Any) -> Self:
        return self.at_scale(self.shape, self.scale, dtype, l1_ratio=self._spread(self.l1_ratio, dtype))

    def unit(self, theta: jax.Array) -> jax.Array:
        is_ridge = self.l1_ratio == 0
        ratio = jnp.where(is_ridge, 1, self.l1_ratio)
        root = jnp.sqrt(ratio**2 + 4 * (1 - ratio) * theta**2)
        return theta * jnp.where(is_ridge, 1, 2 * theta * jnp.sign(theta) / (ratio + root))

    def unit_inverse(self, x: jax.Array) -> jax.Array:
        return jnp.sign(x) * safe_sqrt(self.l1_ratio * jnp.abs(x) + (1 - self.l1_ratio) * x**2)

    def escaping(self, gradient: jax.Array) -> jax.Array:
        return jnp.abs(gradient) * self.scale > self.l1_ratio / 2
