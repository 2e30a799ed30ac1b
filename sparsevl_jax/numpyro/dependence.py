"""What a model's trace shows: which parts of its sites depend on latent ones, and which are scaled later."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from numpyro.distributions import constraints

from sparsevl_jax._core.execution import by_trace
from sparsevl_jax._core.jaxprs import equations
from sparsevl_jax._core.tree import PyTree, flatten, is_traced
from sparsevl_jax.likelihoods.families import parts
from sparsevl_jax.numpyro import charts, sites
from sparsevl_jax.numpyro.charts import Chart
from sparsevl_jax.numpyro.sites import Model, Site
from sparsevl_jax.priors import MappedPrior, Prior

_SUMS, _PRODUCTS = {"add", "sub"}, {"mul", "div", "dot_general"}
_REARRANGEMENTS = {
    "neg", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice",
    "gather", "pad", "reduce_sum", "reshape", "rev", "slice", "split", "squeeze", "transpose", "unstack",
}  # fmt: skip


class Outline(NamedTuple):
    """What is known of a latent site's distribution, whatever its parameters are."""

    chart: Chart
    is_bounded: bool
    is_flat: bool  # in some part, whatever an array of masks may add


class ModelTrace:
    """The model, traced as a function of its latent sites.

    `sites` and `outlines` hold tracers, of which only the shapes remain. `fixed` gives the numbers behind them.
    """

    def __init__(self, model: Model) -> None:
        shapes = jax.eval_shape(lambda: _latent_values(sites.run(model, _zeros)))
        self.latent = sorted(shapes)
        closed = jax.make_jaxpr(partial(self._record, model))(shapes)
        self.constants = closed.consts
        opened = jax.make_jaxpr(partial(jax.core.eval_jaxpr, closed.jaxpr))(closed.consts, *jax.tree.leaves(shapes))
        self._jaxpr = opened.jaxpr  # of the constants, and then of the latent sites

    def _record(self, model: Model, values: dict[str, jax.Array]) -> list[jax.Array]:
        self.sites = sites.run(model, sites.given(values))
        of_numpyro = (name for name in self.latent if not isinstance(self.sites[name].stated, Prior))
        self.outlines = {name: _outline(name, self.sites[name]) for name in of_numpyro}
        self._tracers = list(filter(is_traced, jax.tree.leaves(list(map(_parts, self.sites.values())))))
        self._places = {id(tracer): k for k, tracer in enumerate(self._tracers)}
        return self._tracers

    @property
    def has_loops(self) -> bool:
        return any(equation.primitive.name in ("while", "scan") for equation in equations(self._jaxpr))

    def fixed(self, part: PyTree) -> PyTree | None:
        """A part of one of `sites`, with its numbers; None if it depends on a latent site."""
        leaves, structure = flatten(part)
        wanted = sorted({self._places[id(leaf)] for leaf in leaves if is_traced(leaf)})
        if not wanted:
            return part
        needed, is_read = dce_jaxpr(self._jaxpr, [k in wanted for k in range(len(self._tracers))])
        if any(is_read[len(self.constants) :]):
            return None
        read = [constant for constant, counts in zip(self.constants, is_read, strict=False) if counts]
        found = dict(zip(wanted, _evaluated(needed, read), strict=True))
        return structure.unflatten([found[self._places[id(leaf)]] if is_traced(leaf) else leaf for leaf in leaves])

    def fixed_prior(self, name: str) -> Any:
        """Likewise, of a latent site's distribution or prior."""
        stated = self.sites[name].stated
        if isinstance(stated, MappedPrior):  # only a trace shows what its function reads
            return None if is_traced(jax.make_jaxpr(stated.function)(self.sites[name].value.aval).consts) else stated
        return self.fixed(stated) if _shows_all(stated) else None

    def scaled_later(self, candidates: list[str]) -> set[str]:
        """Those of which a linear function, with several elements, is multiplied by a function of other sites."""
        inputs = [_Flow(frozenset([name]), name in candidates) for name in self.latent]
        found: set[str] = set()
        _follow(self._jaxpr, [_CONSTANT] * len(self.constants) + inputs, found)
        return found


def _zeros(_: str, stated: Any, __: Any) -> tuple[jax.Array, None]:
    return jnp.zeros(sites.shape_of(stated), float), None


def _latent_values(found: dict[str, Site]) -> dict[str, jax.Array]:
    return {name: site.value for name, site in found.items() if site.is_latent}


def _shows_all(stated: Any) -> bool:
    """Whether its pytree holds all its numbers. That of a class of the user's own may not."""
    if isinstance(stated, Prior):
        return True
    transforms = getattr(stated, "transforms", ())
    return all(map(parts.family, (stated, *transforms))) and all(map(_shows_all, parts.components(stated)))


def _parts(site: Site) -> PyTree:
    """Of which `fixed` may be asked."""
    if site.is_observed:
        return site.value, site.mask
    return site.mask, site.stated if site.is_latent and _shows_all(site.stated) else None


def _outline(name: str, site: Site) -> Outline:
    support = parts.of_each_element(site.bare.support)
    try:
        chart = charts.of(site.bare)
    except NotImplementedError:
        raise ValueError(f"site {name!r} has the support {support}, onto which NumPyro has no map") from None
    is_bounded = bool({"lower_bound", "upper_bound"} & {*dir(support)}) or support is constraints.simplex
    return Outline(chart, is_bounded, site.mask is False or parts.is_improper(site.bare))


def _evaluated(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """Numbers give numbers inside a trace too, so that a model is read there as it is outside."""
    if is_traced(inputs):
        return jax.core.eval_jaxpr(jaxpr, (), *inputs)
    with jax.core.eval_context():
        return list(map(np.asarray, by_trace(lambda *own: jax.core.eval_jaxpr(jaxpr, (), *own), *inputs)))


class _Flow(NamedTuple):
    """What reaches a variable."""

    sources: frozenset[str]
    is_linear: bool  # in candidates, and it depends on no other site


_CONSTANT, _ZERO = _Flow(frozenset(), False), _Flow(frozenset(), True)


def _follow(jaxpr: Any, inputs: list[_Flow], found: set[str]) -> list[_Flow]:
    """What reaches each output. Candidates that are scaled on the way join `found`."""
    flows = dict(zip(jaxpr.invars, inputs, strict=True))

    def flow_of(atom: Any) -> _Flow:
        return _CONSTANT if isinstance(atom, Literal) else flows.get(atom, _CONSTANT)

    for equation in jaxpr.eqns:
        operands, name = list(map(flow_of, equation.invars)), equation.primitive.name
        if name == "jit":
            outputs = _follow(next(iter(jaxprs_in_params(equation.params))), operands, found)
        elif name == "mul" and any(isinstance(atom, Literal) and not np.any(atom.val) for atom in equation.invars):
            outputs = [_ZERO]  # as in what `LocScaleReparam` writes
        else:
            outputs = [_joined(name, operands)] * len(equation.outvars)
        if name in _PRODUCTS:
            for own, other in [(0, 1)] if name == "div" else [(0, 1), (1, 0)]:
                is_a_scale = operands[other].sources and not operands[other].is_linear
                if operands[own].is_linear and is_a_scale and equation.invars[own].aval.size > 1:
                    found.update(operands[own].sources - operands[other].sources)
        flows.update(zip(equation.outvars, outputs, strict=True))
    return list(map(flow_of, jaxpr.outvars))


def _joined(operation: str, operands: list[_Flow]) -> _Flow:
    """A sum with data, as in a residual, is no longer linear."""
    varying = [one for one in operands if one.sources]
    by_a_constant = operation in _PRODUCTS and len(varying) == 1 and not (operation == "div" and operands[1].sources)
    if operation in _SUMS or not varying:
        is_linear = bool(operands) and all(one.is_linear for one in operands) and operation in _SUMS | _REARRANGEMENTS
    else:
        is_linear = all(one.is_linear for one in varying) and (operation in _REARRANGEMENTS or by_a_constant)
    return _Flow(frozenset().union(*(one.sources for one in varying)), is_linear)
