"""The forms that a latent site can take in a fit: each is a leaf of the prior, and a map from that to the site's value.

If the leaf's own density does not give the value the model's, the likelihood gets a term with the difference.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from sparsevl_jax._core.tree import PyTree
from sparsevl_jax.likelihoods.families import parts
from sparsevl_jax.numerics.special import LOG_2PI
from sparsevl_jax.numpyro import charts, priors
from sparsevl_jax.priors import GaussianPrior, RandomEffects

StatedAt = Callable[[PyTree], Any]  # from all the leaves to the site's distribution or prior


@dataclass(frozen=True, eq=False)
class Form:
    shape: tuple[int, ...]  # of the site

    keeps_tests: ClassVar[bool] = False  # the value is zero where the leaf is

    @property
    def is_mapped(self) -> bool:
        """Whether the value is not the leaf itself."""
        return True

    def leaf(self, stated_at: StatedAt) -> Any:
        raise NotImplementedError

    def placed(self, stated: Any, leaf: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        """The value; and the log density that the leaf gives each of its rows, unless that is the model's own."""
        raise NotImplementedError

    def unplaced(self, stated: Any, value: jax.Array) -> jax.Array:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class AsStated(Form):
    """Its prior depends on no other site."""

    prior: Any

    is_mapped = False  # type: ignore[assignment]

    def leaf(self, stated_at: StatedAt) -> Any:
        return self.prior

    def placed(self, stated: Any, leaf: jax.Array) -> tuple[jax.Array, None]:
        return leaf, None

    def unplaced(self, stated: Any, value: jax.Array) -> jax.Array:
        return value


@dataclass(frozen=True, eq=False)
class AtUnitScale(Form):
    """One of our sparse priors, of which only the scale depends on other sites."""

    prior: Any

    keeps_tests = True

    def leaf(self, stated_at: StatedAt) -> Any:
        return self.prior

    def placed(self, stated: Any, leaf: jax.Array) -> tuple[jax.Array, None]:
        return jnp.where(stated.scale < 0, jnp.nan, stated.scale) * leaf, None

    def unplaced(self, stated: Any, value: jax.Array) -> jax.Array:
        return value / stated.scale


class BeforeItsMap(Form):
    """Any other of our priors that depends on other sites. The leaf is its standard normal z."""

    def leaf(self, stated_at: StatedAt) -> Any:
        return GaussianPrior(self.shape)

    def placed(self, stated: Any, leaf: jax.Array) -> tuple[jax.Array, None]:
        return priors.from_standard(stated, leaf), None

    def unplaced(self, stated: Any, value: jax.Array) -> jax.Array:
        return priors.to_standard(stated, value)


@dataclass(frozen=True, eq=False)
class NonCentred(Form):
    """The leaf is the u of the distribution's chart: standard normal if that is exact, and otherwise flat.

    A simplex or a matrix has more elements than u. Those left over are standard normal, and nothing reads them.
    """

    is_exact: bool

    def leaf(self, stated_at: StatedAt) -> Any:
        return (
            GaussianPrior(self.shape) if self.is_exact else dist.ImproperUniform(dist.constraints.real, self.shape, ())
        )

    def placed(self, stated: Any, leaf: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        bare = parts.unwrapped(stated, "MaskedDistribution")
        chart = charts.of(bare)
        shape = chart.onto.inverse_shape(leaf.shape)
        u, left_over = jnp.split(leaf.ravel(), [math.prod(shape)])
        x = chart.coloured(u.reshape(shape))
        value = chart.onto(x)
        if self.is_exact:
            return value, None
        log_slopes = _log_slopes(chart, x, value, bare)
        return value, jnp.sum(left_over**2 + LOG_2PI) / (2 * log_slopes.size) - log_slopes

    def unplaced(self, stated: Any, value: jax.Array) -> jax.Array:
        chart = charts.of(parts.unwrapped(stated, "MaskedDistribution"))
        u = chart.standardised(chart.onto.inv(value)).ravel()
        return jnp.pad(u, (0, value.size - u.size)).reshape(value.shape)


@dataclass(frozen=True, eq=False)
class Integrated(Form):
    """The leaf is the x of the distribution's chart, as random effects, with the axis of the levels first."""

    axis: int
    has_cov: bool
    is_normal: bool  # the value is x

    keeps_tests = True

    @property
    def is_mapped(self) -> bool:
        return self.axis != 0 or not self.is_normal

    def leaf(self, stated_at: StatedAt) -> Any:
        def setting(name: str) -> Callable[[PyTree], jax.Array]:
            return lambda leaves: self._setting(stated_at(leaves), name)

        shape = (self.shape[self.axis], *self.shape[: self.axis], *self.shape[self.axis + 1 :])
        return RandomEffects(shape, **{name: setting(name) for name in ("mean", "cov" if self.has_cov else "sd")})

    def _setting(self, stated: Any, name: str) -> jax.Array:
        if isinstance(stated, RandomEffects):
            return getattr(stated, name)
        chart = charts.of(stated)
        if name == "cov":
            cov = chart.root @ jnp.swapaxes(chart.root, -1, -2)
            return cov[0] if cov.shape[:-2] == (1,) else cov
        value = jnp.asarray(chart.centre if name == "mean" else chart.spread)
        return jnp.moveaxis(value.reshape((1,) * (len(self.shape) - value.ndim) + value.shape), self.axis, 0)

    def placed(self, stated: Any, leaf: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        x = jnp.moveaxis(leaf, 0, self.axis)
        if self.is_normal:
            return x, None
        chart, bare = charts.of(stated), parts.unwrapped(stated)
        value = chart.onto(x)
        if chart.is_exact:
            return value, None
        of_u = _by_row(-(chart.standardised(x) ** 2 + LOG_2PI) / 2, value, bare)
        return value, of_u - _log_slopes(chart, x, value, bare)

    def unplaced(self, stated: Any, value: jax.Array) -> jax.Array:
        return jnp.moveaxis(value if self.is_normal else charts.of(stated).onto.inv(value), self.axis, 0)


def _log_slopes(chart: charts.Chart, x: jax.Array, value: jax.Array, bare: Any) -> jax.Array:
    """ln |∂value / ∂u| of each row."""
    of_spread = _by_row(jnp.broadcast_to(chart.log_spreads, x.shape), value, bare)
    return of_spread + _by_row(chart.onto.log_abs_det_jacobian(x, value), value, bare)


def _by_row(terms: jax.Array, value: jax.Array, bare: Any) -> jax.Array:
    return jnp.sum(terms, axis=tuple(range(value.ndim - bare.event_dim, jnp.ndim(terms))))
