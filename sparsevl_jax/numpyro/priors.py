"""`sample`: one of our priors as a site of a NumPyro model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import apply_stack

from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.tree import is_distribution
from sparsevl_jax.likelihoods.families import parts
from sparsevl_jax.priors import Prior, RandomEffects

KEY = "sparsevl_prior"  # under which the standard normal site carries the prior
_SUFFIX = "_base"


def sample(name: str, prior: Any) -> jax.Array:
    """A site under one of our priors. It returns the parameter.

    Under our `fit` the site has that prior, with its tests and inclusions. Under NumPyro's own methods it is a standard
    normal site `<name>_base`, and the prior's map of that is the deterministic site `name`.

    Args:
        name: that of the site.
        prior: its shape broadcasts with the plates around it, and its settings may depend on other sites.

    Examples:
        >>> from numpyro import handlers
        >>> with handlers.seed(rng_seed=0), handlers.trace() as sites:
        ...     weights = sample("w", svl.SparsePrior(3))
        >>> list(sites), weights.shape
        (['w_base', 'w'], (3,))
    """
    if is_distribution(prior):
        return numpyro.sample(name, prior)
    if not isinstance(prior, Prior):
        raise TypeError(f"site {name!r} needs a prior such as SparsePrior(10), not a {type(prior).__name__}")
    if isinstance(prior, RandomEffects) and any(map(callable, (prior.mean, prior.sd, prior.cov))):
        raise TypeError(f"site {name!r} has a function as a setting; in a model, give the other site's value itself")
    standard = numpyro.sample(name + _SUFFIX, dist.Normal().expand(prior.shape), infer={KEY: prior})

    def mapped() -> jax.Array:
        message["type"] = "deterministic"
        return _for_numpyro(name, _with_shape(name, prior, jnp.shape(standard)), standard)

    # `Predictive` substitutes no deterministic site, and our draws hold the parameter alone. So the site is a param
    # for as long as some handler may give it a value.
    message = {"type": "param", "name": name, "fn": mapped, "args": (), "kwargs": {}, "value": None}
    message |= {"scale": None, "cond_indep_stack": []}
    return apply_stack(message)["value"]


def name_of(standard_site: str) -> str:
    return standard_site.removesuffix(_SUFFIX)


def stated_by(message: dict[str, Any]) -> Prior:
    """The prior of a standard normal site, spread over its plates."""
    name = name_of(message["name"])
    if message["scale"] is not None or parts.mask_of(message["fn"]) is not True:
        raise ValueError(f"site {name!r} has one of our priors under a mask or a scale; sample it outside those")
    return _with_shape(name, message["infer"][KEY], tuple(message["fn"].shape()))


def _with_shape(name: str, prior: Any, shape: tuple[int, ...]) -> Prior:
    if prior.shape == shape:
        return prior
    if getattr(prior, "groups", None) is not None or getattr(prior, "cov", None) is not None:
        raise ValueError(f"site {name!r} has groups or a cov, so its prior needs the whole shape {shape} of its plates")
    return prior._replace(shape=shape)


def _for_numpyro(name: str, prior: Any, standard: jax.Array) -> jax.Array:
    learned = [setting for setting, value in vars(prior).items() if isinstance(value, str)]
    if prior.has_density and not learned:
        return from_standard(prior, standard)
    if numpyro.get_mask() is False and "scale" not in learned:  # as under `Predictive`, which needs no density
        return prior.draw(numpyro.prng_key(), standard.dtype)
    if not prior.has_density:
        raise ValueError(
            f"site {name!r} has a point mass at zero, and so no density for NumPyro; use sparsevl_jax.numpyro.fit, or "
            "SparsePrior"
        )
    raise ValueError(
        f'site {name!r} has {learned[0]}="learn", which only sparsevl_jax.numpyro.fit can do; give a number, or '
        "another site"
    )


@own_settings()
def from_standard(prior: Any, standard: jax.Array) -> jax.Array:
    if isinstance(prior, RandomEffects):
        return prior.values(None, standard)
    return _map_of(prior, standard.dtype).params(standard.ravel()).reshape(prior.shape)


@own_settings()
def to_standard(prior: Prior, value: jax.Array) -> jax.Array:
    return _map_of(prior, value.dtype).standardise(value.ravel()).reshape(prior.shape)


def _map_of(prior: Prior, dtype: Any) -> Prior:
    return prior.prepared(dtype).flat(dtype).for_sampling()
