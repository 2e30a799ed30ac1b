"""A likelihood with something integrated out, as the solvers see it: its eta is the parameters themselves."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from sparsevl_jax._core.checks import Condition
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import record, static
from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.observations import Observations
from sparsevl_jax.likelihoods.protocols.definition import Pair
from sparsevl_jax.numerics.special import divide_or_zero


@record
class Parameters:
    """The model that goes with an `Integral`."""

    outputs: Layout = static()
    allows_reverse: bool = static()

    is_linear: ClassVar[bool] = False  # the likelihood is as far from concave as any g may be
    is_affine: ClassVar[bool] = False
    allows_hessian: ClassVar[bool] = True
    allows_reverse_twice: ClassVar[bool] = False  # that would store the derivatives of the whole integral

    def __call__(self, w: jax.Array) -> jax.Array:
        return w

    def linearise(self, w: jax.Array) -> Pair:
        return w, jnp.eye(len(w), dtype=w.dtype)

    def weighted_hessian(self, w: jax.Array, weights: jax.Array, resolution: jax.Array) -> jax.Array:
        return jnp.zeros((len(w), len(w)), w.dtype)

    def conditions(self) -> Iterator[Condition]:
        yield from ()


class Integral(Likelihood):
    """It stands for all the outputs: over the states of a filter, or over random effects."""

    stated: Observations  # the likelihoods that the user gave, bound to y
    # For EP, which does not climb: the rows are those in its `coordinates`, with any noise of this term integrated out.
    is_marginal: bool = False
    coordinates: Any

    static = ("is_marginal",)
    has_row_sites = is_concave = False
    is_integral = True
    has_exact_rows: ClassVar[bool] = False  # they come from the Hessian itself, so that `excess` costs nothing more

    @classmethod
    def as_only_term(cls, w: jax.Array, allows_reverse: bool, **fields: Any) -> tuple[Any, Observations]:
        """The model and the data of a problem with parameters like w."""
        term = cls._of(**fields, y=jnp.zeros_like(w), observed=jnp.ones(w.shape, bool))
        model = Parameters(Layout.of(w), allows_reverse)
        return model, Observations((term,), model.outputs)

    def marginal(self, coordinates: Any) -> Self:
        """For EP, whose site coordinates those are."""
        return self._replace(is_marginal=True, coordinates=coordinates)

    def _curvature_of_maps(self, w: jax.Array, gradient: jax.Array) -> jax.Array:
        """What the Hessian in EP's coordinates has beyond that in w. Fisher's information is the same in all."""

        def of_prior(prior: Any, w: jax.Array, gradient: jax.Array) -> jax.Array:
            theta = prior.to_native(w)
            return (
                0 * w if prior.mixes else divide_or_zero(prior.map_curvature(theta, gradient), prior.slope(theta) ** 2)
            )

        return self.coordinates.each(of_prior, w, gradient)

    @property
    def count(self) -> jax.Array:
        return self.stated.count

    @property
    def row_copies(self) -> Any:
        return self.count / len(self.y)

    def residuals(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        return jnp.zeros_like(eta)

    def loses_digits(self, eta: jax.Array, h: jax.Array) -> jax.Array:
        """Whether this precision is too coarse for the integral."""
        raise NotImplementedError
