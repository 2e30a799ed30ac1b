"""What a `Dynamic` model, the filter of its state noise, and random effects ask of a likelihood."""

from typing import ClassVar, NamedTuple, Self

import jax

from sparsevl_jax.likelihoods.protocols.definition import LikelihoodDensity


class Sensed(NamedTuple):
    """If each mean moves by d, its log density is `offset - (residual - root · d)² / 2`."""

    root: jax.Array
    residual: jax.Array
    offset: jax.Array


class Filterable(LikelihoodDensity):
    is_integral: ClassVar[bool] = False  # see `integrals.Integral`
    etas_per_value: ClassVar[int] = 1  # the first is the one that the state may move

    @property
    def can_be_filtered(self) -> bool:
        """Its rows are independent, and each is Gaussian in its eta or else log-concave."""
        return False

    @property
    def is_gaussian_in_its_mean(self) -> bool:
        """Which is the first element of each row's eta."""
        return False

    def etas_per_row(self, shape: tuple[int, ...]) -> int:
        """How many elements one observation's density reads, where g's output has this shape."""
        return self.etas_per_value

    def log_density_by_row(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        """If its rows are independent. Zero where y is not observed."""
        terms = self.where_observed(self.log_densities(self.where_observed(eta), h))
        return terms.reshape(-1, self.etas_per_value).sum(axis=1)

    def sensed(self, eta: jax.Array, h: jax.Array) -> Sensed | None:
        """None unless it is Gaussian. All is zero where y is not observed."""
        return None

    def at_step(self, step: jax.Array, steps: int) -> Self:
        """Once bound, for one row along y's first axis."""
        names = (
            name for name in ("y", "observed", "root_weights", *self.by_row) if getattr(self, name, None) is not None
        )
        return self._replace(**{name: getattr(self, name).reshape(steps, -1)[step] for name in names})
