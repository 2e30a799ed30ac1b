"""Coordinates in which a distribution is standard normal, or nearly so, whatever its parameters are.

A value is onto(x), with x = centre + spread · u. Outside the normal families, centre and spread are the mode and the
width of the density of x. Any choice gives the same posterior, since the true density is then kept beside it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import TransformedDistribution, biject_to, constraints
from numpyro.distributions.transforms import ComposeTransform, IdentityTransform, Transform

from sparsevl_jax._core.tree import is_traced
from sparsevl_jax.likelihoods.families import parts
from sparsevl_jax.numerics.blocks import times


class Chart(NamedTuple):
    onto: Any  # a NumPyro transform
    centre: Any = 0.0
    spread: Any = 1.0
    root: Any = None  # in place of `spread`, a triangular one of the covariance along the last axis
    is_exact: bool = False  # u is standard normal
    is_fitted: bool = True  # `centre` and `spread` follow the distribution

    @property
    def is_normal(self) -> bool:
        """Whether the value is x itself, and Gaussian."""
        return self.is_exact and isinstance(self.onto, IdentityTransform)

    def coloured(self, u: jax.Array) -> jax.Array:
        return self.centre + (self.spread * u if self.root is None else times(self.root, u))

    def standardised(self, x: jax.Array) -> jax.Array:
        if self.root is None:
            return (x - self.centre) / self.spread
        root = jnp.broadcast_to(self.root, (*x.shape, x.shape[-1]))
        return jax.scipy.linalg.solve_triangular(root, (x - self.centre)[..., None], lower=True)[..., 0]

    @property
    def log_spreads(self) -> jax.Array:
        return jnp.log(self.spread if self.root is None else jnp.diagonal(self.root, axis1=-2, axis2=-1))


def of(distribution: Any) -> Chart:
    bare = parts.unwrapped(distribution)
    match parts.family(bare):
        case "Normal":
            return Chart(IdentityTransform(), bare.loc, bare.scale, is_exact=True)
        case "MultivariateNormal":
            return Chart(IdentityTransform(), bare.loc, root=bare.scale_tril, is_exact=True)
        case "GaussianRandomWalk":
            return Chart(_Accumulated(), 0.0, jnp.expand_dims(bare.scale, -1), is_exact=True)
        case "Gamma" | "Chi2":
            shape = bare.concentration
            return Chart(biject_to(bare.support), jnp.log(shape / bare.rate), shape**-0.5)
        case "Exponential":
            return Chart(biject_to(bare.support), -jnp.log(bare.rate))
        case "Beta" | "BetaProportion":
            return Chart(biject_to(bare.support), *_of_logit(bare.concentration1, bare.concentration0))
        case "Dirichlet":
            return _of_sticks(bare.concentration)
        case name if name and isinstance(bare, TransformedDistribution):
            base = of(bare.base_dist)
            return base._replace(onto=ComposeTransform([base.onto, *bare.transforms]))
    return Chart(biject_to(bare.support), is_fitted=False) if bare.event_dim else _in_a_range(bare)


def _of_logit(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Under a beta distribution with these shapes."""
    return jnp.log(first / second), jnp.sqrt(1 / first + 1 / second)


def _of_sticks(concentration: jax.Array) -> Chart:
    """Each break of the stick has a beta distribution. NumPyro measures its logit from that of equal shares."""
    rest = jnp.cumsum(concentration[..., :0:-1], axis=-1)[..., ::-1]
    centre, spread = _of_logit(concentration[..., :-1], rest)
    return Chart(biject_to(constraints.simplex), centre + np.log(np.arange(rest.shape[-1], 0, -1)), spread)


def _in_a_range(distribution: Any) -> Chart:
    """If it has a scale, as a normal distribution with that scale would lie between its bounds."""
    low, high = (
        bound if is_traced(bound) or np.isfinite(bound).any() else None for bound in parts.bounds(distribution)
    )
    if parts.is_circular(distribution) and hasattr(distribution, "loc"):
        return Chart(biject_to(constraints.interval(distribution.loc - np.pi, distribution.loc + np.pi)))
    onto = biject_to(_support(low, high))
    is_truncated = "Truncated" in (parts.family(distribution) or "")
    settings = vars(getattr(distribution, "base_dist", distribution) if is_truncated else distribution)
    if "scale" not in settings or not parts.family(distribution):
        return Chart(onto, is_fitted=False)
    middle, scale = settings.get("loc", 0.0), settings["scale"]
    if low is None and high is None:
        return Chart(onto, middle, scale)
    if low is None or high is None:
        return Chart(onto, *_of_log_gap(high - middle if low is None else middle - low, scale))
    (below, of_below), (above, of_above) = _of_log_gap(middle - low, scale), _of_log_gap(high - middle, scale)
    return Chart(onto, below - above, of_below + of_above)


def _support(low: Any, high: Any) -> Any:
    if low is None:
        return constraints.real if high is None else constraints.less_than(high)
    return constraints.greater_than(low) if high is None else constraints.interval(low, high)


def _of_log_gap(mean: Any, sd: Any) -> tuple[jax.Array, jax.Array]:
    """The mode and the width of ln d, where d > 0 has a normal density. The mode solves d² − mean · d = sd²."""
    in_sds = jnp.arcsinh(mean / (2 * sd))
    return jnp.log(sd) + in_sds, jnp.exp(-jax.nn.softplus(2 * in_sds) / 2)


class _Accumulated(Transform):
    """From steps to a walk."""

    domain = codomain = constraints.real_vector

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.cumsum(x, axis=-1)

    def _inverse(self, y: jax.Array) -> jax.Array:
        return jnp.diff(y, axis=-1, prepend=0)

    def log_abs_det_jacobian(self, x: jax.Array, y: jax.Array, intermediates: Any = None) -> jax.Array:
        return jnp.zeros(x.shape[:-1], x.dtype)
