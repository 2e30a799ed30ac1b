"""The Gaussian prior."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sparsevl_jax._core.checks import Condition, as_numbers, finite
from sparsevl_jax.priors.base import Affine
from sparsevl_jax.priors.protocols.definition import Shape, as_shape, scale_conditions
from sparsevl_jax.priors.sparse import SparsePrior, learnable


class GaussianPrior(Affine, saved_as="gaussian"):
    """A Gaussian parameter. A zero variance fixes an element at its mean.

    Args:
        shape: that of the parameter; a scalar by default. The other settings may be arrays that broadcast to it.
        mean, scale: the mean and SD of each element. `scale="learn"` learns one SD for all, around a mean of 0.
        cov: in place of `scale`, a covariance matrix over the flattened parameter.

    Examples:
        >>> svl.GaussianPrior(3, scale=10.0)
        GaussianPrior(shape=(3,), mean=0, scale=10)
    """

    mean: Any
    scale: Any
    cov: Any

    def __init__(
        self,
        shape: Shape = (),
        *,
        mean: ArrayLike = 0.0,
        scale: ArrayLike | Literal["learn"] = 1.0,
        cov: ArrayLike | None = None,
    ) -> None:
        self.__dict__["cov"] = None if cov is None else as_numbers(cov, "cov")
        size = math.prod(as_shape(shape))
        if cov is not None and self.cov.shape != (size, size):
            raise ValueError(f"cov has shape {self.cov.shape}, but shape={shape} needs {(size, size)}")
        self._store_broadcastable(shape, mean=as_numbers(mean, "mean"), scale=learnable(scale, "scale"))

    def conditions(self) -> Iterator[Condition]:
        yield finite(self.mean), "mean must be finite"
        yield from scale_conditions(self.scale)
        if isinstance(self.scale, str):
            yield self.mean == 0, 'scale="learn" needs a mean of 0; add the mean to the parameter in g'
        if self.cov is not None:
            yield self.scale == 1, "give scale or cov, not both"
            yield from covariance_conditions(self.cov)

    def flat(self, dtype: Any) -> Any:
        if isinstance(self.scale, str):  # at these settings the sparsify transform is the identity
            return SparsePrior(self.shape, scale="learn", rho=0, omega=1).flat(dtype)
        flat = self.of(self.shape, self._spread(self.mean, dtype), self._spread(self.scale, dtype))
        if self.cov is None:
            return flat
        sd, root = _correlation_root(jnp.asarray(self.cov, dtype))
        return flat._replace(native_sd=sd, correlation_root=root)


def covariance_conditions(cov: Any) -> Iterator[Condition]:
    yield finite(cov), "cov must be finite"
    xp = np if isinstance(cov, np.ndarray) else jnp
    sd = xp.sqrt(abs(cov.diagonal()))
    correlation = cov / xp.outer(sd + (sd == 0), sd + (sd == 0))
    rounding = 8 * len(sd) * np.finfo(cov.dtype).eps
    yield abs(correlation - correlation.T) <= rounding**0.5, "cov must be symmetric"
    yield xp.linalg.eigvalsh(correlation) >= -rounding, "cov must be positive semi-definite"


def _correlation_root(cov: jax.Array) -> tuple[jax.Array, jax.Array]:
    fixed = cov.diagonal() == 0
    sd = jnp.sqrt(jnp.where(fixed, 1, cov.diagonal()))
    # The jitter lets a singular covariance through; an eigendecomposition would too, but has no
    # derivative at repeated eigenvalues.
    jitter = fixed + 16 * len(sd) * jnp.finfo(cov.dtype).eps
    return jnp.where(fixed, 0, sd), jnp.linalg.cholesky(cov / jnp.outer(sd, sd) + jnp.diag(jitter))
