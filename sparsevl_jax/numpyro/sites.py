"""Running a NumPyro model at given values, and the sites that it shows."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.primitives import Messenger

from sparsevl_jax._core.checks import as_numbers
from sparsevl_jax.likelihoods.families import parts
from sparsevl_jax.likelihoods.families.densities import log_density
from sparsevl_jax.numpyro import priors
from sparsevl_jax.priors import Prior

Model = Callable[[], Any]  # with its arguments bound
Message = dict[str, Any]


class Site(NamedTuple):
    stated: Any  # a distribution or one of our priors; None for a deterministic site
    value: Any
    is_observed: bool = False
    mask: Any = True  # which of its rows count
    scale: Any = None  # of its log density
    plates: tuple[Any, ...] = ()
    aside: Any = None  # what `Choose` gave beside the value

    @property
    def is_latent(self) -> bool:
        return self.stated is not None and not self.is_observed

    @property
    def is_factor(self) -> bool:
        return parts.family(self.bare) == "Unit"

    @property
    def bare(self) -> Any:
        """Its distribution without the wrappers of shape and masks. That has a density for each of its rows."""
        return parts.unwrapped(self.stated, "MaskedDistribution")

    def scaled(self, by_row: jax.Array) -> jax.Array:
        if self.scale is None:
            return by_row
        within_an_event = (1,) * (self.stated.event_dim - self.bare.event_dim)
        return by_row * jnp.reshape(self.scale, jnp.shape(self.scale) + within_an_event)

    def log_densities(self) -> jax.Array:
        """Of each row, masked and scaled."""
        if self.is_factor:
            return self.scaled(self.stated.log_prob(self.value))
        rows = jnp.broadcast_shapes(self.stated.shape(), jnp.shape(self.value))
        value = jnp.broadcast_to(self.value, rows)
        return self.scaled(log_density(self.bare.mask(self.mask), value))


# From a latent site's name, its distribution or prior, and its step if it is in a scan: its value, and anything else.
Choose = Callable[[str, Any, Any], tuple[jax.Array, Any]]


def at_step(values: jax.Array, step: Any) -> jax.Array:
    return values if step is None else values[step]


def given(values: dict[str, jax.Array]) -> Choose:
    return lambda name, _, step: (at_step(values[name], step), None)


def shape_of(stated: Any) -> tuple[int, ...]:
    return stated.shape if isinstance(stated, Prior) else tuple(stated.shape())


def run(model: Model, choose: Choose, *, until: str | None = None) -> dict[str, Site]:
    """The sites in the model's order. The run ends once it has reached the one named `until`."""
    recorder = _Recorder(choose, until)
    with contextlib.suppress(_Reached), recorder:
        model()
    return recorder.sites


class _Reached(Exception):
    pass


class _Recorder(Messenger):
    """The outermost handler. No message passes it, so a fit may run inside another model."""

    def __init__(self, choose: Choose, until: str | None) -> None:
        super().__init__()
        self.choose, self.until = choose, until
        self.sites: dict[str, Site] = {}

    def process_message(self, message: Message) -> None:
        message["stop"] = True
        match message["type"]:
            case "control_flow":
                is_reversed = any(message["args"][4:])  # a scan's last argument, which a cond lacks
                message["kwargs"]["substitute_stack"].append(
                    ("substitute", lambda one: self._in_body(one, is_reversed))
                )
            case "plate":
                _check_whole(message)
            case "param":
                self._of_our_prior(message)
            case "sample" if not message["is_observed"] and not message.get("_control_flow_done"):
                message["value"] = self._latent(message, None)

    def _in_body(self, message: Message, is_reversed: bool) -> jax.Array | None:
        """Of a scan or a cond. Its sites come by again afterwards, with their steps stacked."""
        if message["type"] != "sample" or message["is_observed"]:
            return None
        name = message["name"]
        if is_reversed:
            raise ValueError(f"site {name!r} is latent in a scan with reverse=True; reverse the scan's inputs instead")
        if priors.KEY in message["infer"]:
            raise ValueError(
                f"site {priors.name_of(name)!r} has one of our priors inside a scan or a cond; sample it before, with "
                "the steps as its first axis"
            )
        return self._latent(message, message["infer"].get("_scan_current_index"))

    def _latent(self, message: Message, step: Any) -> jax.Array:
        name, stated = message["name"], message["fn"].expand_by(message["kwargs"]["sample_shape"])
        message["fn"], message["kwargs"]["sample_shape"] = stated, ()
        if priors.KEY in message["infer"]:
            name, stated = priors.name_of(name), priors.stated_by(message)
        else:
            _check_continuous(name, stated)
        value, aside = self.choose(name, stated, step)
        message["args"] = (aside,)  # a scan stacks these, and nothing reads them once there is a value
        return value

    def _of_our_prior(self, message: Message) -> None:
        """`priors.sample` asks for the parameter, just after its standard normal site."""
        name = message["name"]
        if name not in self.sites or not isinstance(self.sites[name].stated, Prior):
            raise ValueError(f"site {name!r} is a param, which has no posterior; sample it from a prior, or fix it")
        message["value"] = self.sites[name].value

    def postprocess_message(self, message: Message) -> None:
        if message["type"] not in ("sample", "deterministic"):
            return
        name, site = message["name"], Site(None, message["value"], plates=tuple(message["cond_indep_stack"]))
        if message["type"] == "sample":
            site = site._replace(stated=message["fn"], mask=parts.mask_of(message["fn"]), scale=message["scale"])
            site = site._replace(is_observed=message["is_observed"], aside=next(iter(message["args"]), None))
            if not isinstance(site.value, jax.Array):
                site = site._replace(value=as_numbers(site.value, f"site {name!r}"))
            if priors.KEY in message["infer"]:
                name, site = priors.name_of(name), site._replace(stated=priors.stated_by(message))
        if name in self.sites:
            raise ValueError(f"two sites are named {name!r}; give each its own name")
        self.sites[name] = site
        if name == self.until:
            raise _Reached


def _check_whole(plate: Message) -> None:
    size, subsample = plate["args"]
    if subsample not in (None, size) or len(plate["value"]) != size:
        raise ValueError(f"plate {plate['name']!r} is subsampled, and a fit needs all its rows; drop subsample_size")


def _check_continuous(name: str, stated: Any) -> None:
    made_of = {*parts.families(stated)}
    if "Delta" in made_of:
        raise ValueError(f"site {name!r} is a Delta, which has no density; make it a numpyro.deterministic")
    if stated.support.is_discrete:
        raise ValueError(
            f"site {name!r} is discrete and not observed; give it obs=, or sum it out, as MixtureSameFamily does"
        )
    if made_of & {*parts.HURDLES, *parts.ZERO_INFLATED}:
        raise ValueError(f"site {name!r} has a point mass at zero; use sparsevl_jax.numpyro.sample with SpikeSlabPrior")
