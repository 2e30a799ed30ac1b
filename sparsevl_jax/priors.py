"""The priors that users state. Each is a Gaussian on a native parameter, then a transform."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sparsevl_jax._checks import Condition, Settings, as_numbers, check_broadcasts, check_count, finite
from sparsevl_jax.transform import transform_conditions

Shape = int | Sequence[int]


class Prior(Settings):
    """Base of the priors. `shape` is the shape of the parameter that g receives."""

    shape: tuple[int, ...]

    def _store_broadcastable(self, shape: Shape, **fields: Any) -> None:
        shape = _as_shape(shape)
        for name, value in fields.items():
            check_broadcasts(value, name, shape, "a parameter")
        self._store(shape=shape, **fields)


class GaussianPrior(Prior):
    """N(mean, scale²) for each element, or N(mean, cov) over the flattened parameter.

    A zero variance fixes an element at its mean.

    >>> GaussianPrior(3, scale=10.0)
    GaussianPrior(shape=(3,), mean=0, scale=10)
    """

    mean: Any
    scale: Any
    cov: Any

    def __init__(
        self, shape: Shape = (), *, mean: ArrayLike = 0.0, scale: ArrayLike = 1.0, cov: ArrayLike | None = None
    ) -> None:
        self.__dict__["cov"] = None if cov is None else as_numbers(cov, "cov")
        size = int(np.prod(_as_shape(shape)))
        if cov is not None and self.cov.shape != (size, size):
            raise ValueError(f"cov has shape {self.cov.shape}, but shape={shape} needs {(size, size)}")
        self._store_broadcastable(shape, mean=as_numbers(mean, "mean"), scale=as_numbers(scale, "scale"))

    def _conditions(self) -> Iterator[Condition]:
        yield finite(self.mean), "mean must be finite"
        yield finite(self.scale) & (self.scale >= 0), "scale must be finite and at least 0"
        if self.cov is not None:
            yield self.scale == 1, "give scale or cov, not both"
            yield finite(self.cov), "cov must be finite"
            xp = np if isinstance(self.cov, np.ndarray) else jnp
            sd = xp.sqrt(abs(self.cov.diagonal()))
            correlation = self.cov / xp.outer(sd + (sd == 0), sd + (sd == 0))
            rounding = 8 * len(sd) * np.finfo(self.cov.dtype).eps
            yield abs(correlation - correlation.T) <= rounding**0.5, "cov must be symmetric"
            yield xp.linalg.eigvalsh(correlation) >= -rounding, "cov must be positive semi-definite"


class SparsePrior(Prior):
    """w = scale · sparsify(θ, rho, omega) with θ ~ N(0, I): the paper's prior.

    `scale` and `omega` may be `"learn"`; one value is then learned for the whole parameter.

    >>> SparsePrior(128, scale="learn")
    SparsePrior(shape=(128,), scale='learn', rho=1, omega=2)
    """

    scale: Any
    rho: Any
    omega: Any

    def __init__(
        self,
        shape: Shape = (),
        *,
        scale: ArrayLike | Literal["learn"] = 1.0,
        rho: ArrayLike = 1.0,
        omega: ArrayLike | Literal["learn"] = 2.0,
    ) -> None:
        self._store_broadcastable(
            shape, scale=_learnable(scale, "scale"), rho=as_numbers(rho, "rho"), omega=_learnable(omega, "omega")
        )

    def _conditions(self) -> Iterator[Condition]:
        if not isinstance(self.scale, str):
            yield finite(self.scale) & (self.scale >= 0), "scale must be finite and at least 0"
        yield from transform_conditions(self.rho, 2.0 if isinstance(self.omega, str) else self.omega)


class PositivePrior(Prior):
    """Log-normal: log w ~ N(log median, log_scale²)."""

    median: Any
    log_scale: Any

    def __init__(self, shape: Shape = (), *, median: ArrayLike = 1.0, log_scale: ArrayLike = 1.0) -> None:
        self._store_broadcastable(
            shape, median=as_numbers(median, "median"), log_scale=as_numbers(log_scale, "log_scale")
        )

    def _conditions(self) -> Iterator[Condition]:
        yield finite(self.median) & (self.median > 0), "median must be finite and above 0"
        yield finite(self.log_scale) & (self.log_scale >= 0), "log_scale must be finite and at least 0"


def _as_shape(shape: Shape) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    for size in sizes:
        check_count(size, "each size in shape")
    return tuple(int(size) for size in sizes)


def _learnable(value: Any, name: str) -> Any:
    if not isinstance(value, str):
        return as_numbers(value, name)
    if value != "learn":
        raise ValueError(f'{name} must be a number or "learn", not {value!r}')
    return value
