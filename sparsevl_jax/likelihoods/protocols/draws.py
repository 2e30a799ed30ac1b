"""What a simulation asks of a likelihood."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from sparsevl_jax._core.checks import check_broadcasts
from sparsevl_jax.likelihoods.protocols.definition import StatedLikelihood


class Drawn(StatedLikelihood):
    """As the user gives it, or `as_known` once fitted."""

    def givens(self, key: jax.Array, like: jax.ShapeDtypeStruct) -> dict[str, jax.Array]:
        """All that `draw` needs beside eta, in the shape of eta, so that a dynamic model can take it row by row."""
        found = {name: value for name in self.by_row if (value := getattr(self, name)) is not None}
        for name, value in found.items():
            check_broadcasts(value, name, like.shape, "g's output")
        return {name: jnp.broadcast_to(jnp.asarray(value, like.dtype), like.shape) for name, value in found.items()}

    def draw(self, key: jax.Array, eta: jax.Array, givens: dict[str, jax.Array]) -> jax.Array:
        """y, in the type of eta; NaN where that is."""
        raise ValueError(
            f"{type(self).__name__} is a density that cannot be drawn from; give LogLikelihood(f, sample), a g that "
            "returns a NumPyro distribution, or a likelihood such as GaussianNoise(sd=...)"
        )

    def as_known(self) -> Self:
        """Once fitted: as a user would state it who knew what has been learned."""
        return self

    def from_prior(self, key: jax.Array) -> Self:
        """With what it would learn drawn from its prior, if the user has stated one."""
        return self

    def like(self, y: Any) -> Self:
        """With whatever else these data fix about their replicates."""
        return self


def counts(drawn: jax.Array, eta: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(eta), eta, drawn.astype(eta.dtype))
