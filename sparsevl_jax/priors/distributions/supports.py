"""Maps from an unconstrained theta onto a distribution's support. A posterior keeps these, and no distribution."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.checks import Condition, as_numbers
from sparsevl_jax._core.tree import is_traced
from sparsevl_jax.likelihoods.families import parts
from sparsevl_jax.numerics.special import between, logit_between
from sparsevl_jax.priors.base import Affine, Prior

_STATIC: tuple[str, ...] = ("shape", "is_proper", "is_a_record", "can_be_zero", "is_circular", "event_dim")


class Range(Prior, saved_as="range"):
    """Element by element, between the bounds that are not None."""

    low: Any
    high: Any
    # Under EP, where the site coordinate is w itself, moved and scaled. Elsewhere it is z.
    is_straight: Any = None

    static = _STATIC

    @property
    def is_affine(self) -> bool:
        return self.low is None and self.high is None

    def _onto(self, theta: jax.Array) -> jax.Array:
        if self.low is None:
            return theta if self.high is None else self.high - jnp.exp(-theta)
        if self.high is None:
            return self.low + jnp.exp(theta)
        return between(theta, self.low, self.high)

    def _back(self, w: jax.Array) -> jax.Array:
        if self.low is None:
            return w if self.high is None else -jnp.log(self.high - w)
        return jnp.log(w - self.low) if self.high is None else logit_between(w, self.low, self.high)

    def log_slope(self, theta: jax.Array) -> jax.Array:
        if self.low is None:
            return 0 * theta if self.high is None else -theta
        if self.high is None:
            return theta
        return jnp.log(self.high - self.low) - 2 * jnp.logaddexp(theta / 2, -theta / 2)

    to_params, to_native = _onto, _back

    def log_distances(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Of w from the lower and from the upper bound, however small. Only those of its bounds have a meaning."""
        if self.low is None or self.high is None:
            return theta, -theta
        log_width = jnp.log(self.high - self.low)
        return log_width - jax.nn.softplus(-theta), log_width - jax.nn.softplus(theta)

    def contains(self, w: Any) -> Any:
        return (True if self.low is None else w > self.low) & (True if self.high is None else w < self.high)

    def is_testable(self) -> jax.Array:
        return jnp.broadcast_to(self.contains(0.0), self.native_mean.shape)

    def standardised_zero(self) -> jax.Array:
        return self.standardise(jnp.where(self.is_testable(), 0, self.to_params(self.native_mean)))


class RangeSites(Range, saved_as="range sites"):
    """EP's coordinates for a `Range`: each is linear in w or in theta."""

    # Where it is straight, w = origin + unit · x. If these are None, w is the tangent to the map at `native_mean`.
    origin: Any = None
    unit: Any = None

    @classmethod
    def of(cls, prior: Range) -> Prior:
        """w is measured from the point of the range that is nearest to zero, where floats are finest."""
        origin = jnp.clip(jnp.zeros_like(prior.native_mean), prior.low, prior.high)
        unit = prior.slope(prior.native_mean) * prior.native_sd
        if prior.is_straight is None:
            return Affine.of(prior.shape, origin, unit)
        fields = {name: getattr(prior, name) for name in ("shape", "low", "high", "is_straight")}
        mean, sd = jnp.where(prior.is_straight, 0, prior.native_mean), jnp.where(prior.is_straight, 1, prior.native_sd)
        return cls._of(**fields, native_mean=mean, native_sd=sd, origin=origin, unit=unit, is_a_record=True)

    def _line(self) -> Prior:
        if self.origin is None:
            return Affine.of(self.shape, *jax.jvp(self._onto, (self.native_mean,), (self.native_sd,)))
        return Affine.of(self.shape, self.origin, self.unit)

    def to_params(self, theta: jax.Array) -> jax.Array:
        straight = self._line().params((theta - self.native_mean) / self.native_sd)
        return jnp.where(self.is_straight, straight, self._onto(jnp.where(self.is_straight, 0, theta)))

    def to_native(self, w: jax.Array) -> jax.Array:
        straight = self.native_mean + self.native_sd * self._line().standardise(w)
        return jnp.where(self.is_straight, straight, self._back(jnp.where(self.is_straight, self._onto(0 * w), w)))


class Manifold(Prior, saved_as="manifold"):
    """A simplex, an order or a matrix, by NumPyro's transform. Elements of theta that it does not need are fixed."""

    support: str  # its name among NumPyro's constraints
    event_dim: int

    static = _STATIC
    mixes = True

    @property
    def constraint(self) -> Any:
        try:
            from numpyro.distributions import constraints
        except ImportError as error:
            raise ImportError(f"a parameter on {self.support} needs NumPyro: install the [numpyro] extra") from error
        found = getattr(constraints, self.support)
        return found(self.event_dim) if isinstance(found, type) else found

    @property
    def _transform(self) -> Any:
        constraint = self.constraint
        from numpyro.distributions import biject_to

        return biject_to(constraint)

    @property
    def is_free(self) -> np.ndarray:
        return np.arange(math.prod(self.shape)) < math.prod(self._transform.inverse_shape(self.shape))

    def _free(self, theta: jax.Array) -> jax.Array:
        shape = self._transform.inverse_shape(self.shape)
        return theta[..., : math.prod(shape)].reshape(*theta.shape[:-1], *shape)

    def to_params(self, theta: jax.Array) -> jax.Array:
        return self._transform(self._free(theta)).reshape(theta.shape).astype(theta.dtype)

    def to_native(self, w: jax.Array) -> jax.Array:
        free = self._transform.inv(w.reshape(*w.shape[:-1], *self.shape)).reshape(*w.shape[:-1], -1)
        return jnp.zeros_like(w).at[..., : free.shape[-1]].set(free.astype(w.dtype))

    def log_slope(self, theta: jax.Array) -> jax.Array:
        free = self._free(theta)
        return jnp.sum(self._transform.log_abs_det_jacobian(free, self._transform(free)))

    def log_simplex(self, theta: jax.Array) -> jax.Array:
        """The log of a w that lies on simplices, however small. The transform breaks a stick, and centres theta."""
        free = self._free(theta)
        logits = free - np.log(np.arange(free.shape[-1], 0, -1)).astype(free.dtype)
        taken, left = jax.nn.log_sigmoid(logits), jnp.cumsum(jax.nn.log_sigmoid(-logits), axis=-1)
        none = jnp.zeros_like(free[..., :1])
        return jnp.concatenate([taken, none], axis=-1) + jnp.concatenate([none, left], axis=-1)

    def slope(self, theta: jax.Array) -> jax.Array:
        return jnp.ones_like(theta)

    def chain(self, by_w: jax.Array, theta: jax.Array, slope: jax.Array) -> jax.Array:
        return by_w @ jax.jacfwd(self.to_params)(theta)

    def map_curvature(self, theta: jax.Array, gradient: jax.Array) -> jax.Array:
        """Only the full Hessian has it."""
        return jnp.zeros_like(theta)

    def contains(self, w: Any) -> Any:
        return self.constraint(w).all()

    def is_fixed(self) -> jax.Array:
        return jnp.zeros(self.native_mean.shape, bool)

    def is_testable(self) -> jax.Array:
        return jnp.ones(self.native_mean.shape, bool)

    def standardised_zero(self) -> jax.Array:
        return jnp.zeros_like(self.native_mean)


def support_of(distribution: Any, name: str) -> Any:
    """A `Range` or a `Manifold`, not yet flat."""
    from numpyro.distributions import biject_to, constraints

    support, shape = parts.of_each_element(distribution.support), tuple(distribution.shape())
    if support.event_dim == 0 and (support is constraints.real or {"lower_bound", "upper_bound"} & {*dir(support)}):
        low, high = map(_bound, parts.bounds(distribution), ("lower", "upper"))
        found = Range._of(shape=shape, low=low, high=high)
        if parts.is_circular(distribution):
            found = found._replace(is_circular=True)
        return found._replace(can_be_zero=is_traced(found) or bool(np.any(found.contains(0.0))))
    names = [k for k, one in vars(constraints).items() if k[0] != "_" and (one is support or one is type(support))]
    try:
        biject_to(support).inverse_shape(shape)
        if names and names[0] not in ("cat", "complex", "dependent"):
            return Manifold._of(shape=shape, support=names[0], event_dim=support.event_dim)
    except NotImplementedError:
        pass
    raise ValueError(f"{name} has the support {support}, onto which NumPyro has no map from plain numbers")


def _bound(value: Any, side: str) -> Any:
    value = as_numbers(value, f"the {side} bound")
    return None if not is_traced(value) and np.isinf(value).all() else value


def bound_conditions(support: Any, name: str) -> Iterator[Condition]:
    for side in ("low", "high"):
        if (value := getattr(support, side, None)) is not None:
            yield abs(value) < np.inf, f"{name} has bounds of which only some are finite; give those parts a leaf each"
