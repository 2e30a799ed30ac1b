"""What a `Dynamic` model, and the filter of its state noise, ask of a likelihood."""

from typing import ClassVar, NamedTuple, Self

import jax

from sparsevl_jax.likelihoods.protocols.definition import LikelihoodDensity


class Sensed(NamedTuple):
    """If each mean moves by d, its log density is `offset - (residual - root · d)² / 2`."""

    root: jax.Array
    residual: jax.Array
    offset: jax.Array


class Filterable(LikelihoodDensity):
    has_filter: ClassVar[bool] = False  # it is that of all outputs, with the states integrated out
    etas_per_value: ClassVar[int] = 1  # the first is the one that the state may move

    @property
    def can_be_filtered(self) -> bool:
        """Its rows are independent, and each is Gaussian in its eta or else log-concave."""
        return False

    def sensed(self, eta: jax.Array, h: jax.Array) -> Sensed | None:
        """None unless it is Gaussian. All is zero where y is not observed."""
        return None

    def at_step(self, step: jax.Array, steps: int) -> Self:
        """Once bound, for one row along y's first axis."""
        names = (
            name for name in ("y", "observed", "root_weights", *self.by_row) if getattr(self, name, None) is not None
        )
        return self._replace(**{name: getattr(self, name).reshape(steps, -1)[step] for name in names})
