"""What a posterior keeps in place of a user's function, so that it can be saved."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax.numerics.interpolation import Curve
from sparsevl_jax.priors.base import Prior
from sparsevl_jax.priors.tilted import Cavity, Table

_DEVIATES = np.sinh(np.linspace(-3.5, 3.5, 97))  # in posterior SDs
_NODES = 256


class TabulatedMap(Prior, saved_as="tabulated map"):
    """Each element's map, around its posterior."""

    knots: Any
    values: Any
    slopes: Any
    bends: Any  # the second derivatives; files store them under this name

    is_a_record = True

    @classmethod
    def of(cls, prior: Prior, mean: jax.Array, sd: jax.Array) -> "TabulatedMap":
        knots = mean + sd * _DEVIATES.astype(mean.dtype)[:, None]
        curve = Curve(
            knots, prior.to_params(knots), prior.slope(knots), prior.map_curvature(knots, jnp.ones_like(knots))
        )
        tables = {name: table.T for name, table in zip(("knots", "values", "slopes", "bends"), curve, strict=True)}
        return cls._of(shape=prior.shape, native_mean=prior.native_mean, native_sd=prior.native_sd, **tables)

    def to_params(self, theta: jax.Array) -> jax.Array:
        return Curve(self.knots, self.values, self.slopes, self.bends)(theta)


class TabulatedMarginal(Prior, saved_as="tabulated marginal"):
    """Each element's distribution function under EP."""

    values: Any
    below: Any
    native_is_site: bool  # type: ignore[misc]

    static = ("shape", "native_is_site")
    is_a_record = True

    @classmethod
    def of(cls, prior: Prior, cavity: Cavity) -> "TabulatedMarginal":
        values, below, _ = prior.tilted_table(cavity, _NODES)
        return cls._of(shape=prior.shape, native_is_site=prior.native_is_site, values=values.T, below=below.T)

    def tilted_table(self, cavity: Cavity, count: int = _NODES) -> Table:
        return Table(
            (self.values + 0 * cavity.root).T, self.below.T, jnp.ones_like(cavity.root)
        )  # NaN if the fit failed
