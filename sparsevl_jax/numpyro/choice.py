"""Which form each latent site takes, and where integrating one out pays."""

import numpy as np

from sparsevl_jax._core.tree import is_traced
from sparsevl_jax.effects.plan import Plan
from sparsevl_jax.likelihoods.families import parts
from sparsevl_jax.numpyro import charts
from sparsevl_jax.numpyro.dependence import ModelTrace
from sparsevl_jax.numpyro.forms import AsStated, AtUnitScale, BeforeItsMap, Form, Integrated, NonCentred
from sparsevl_jax.numpyro.sites import Site
from sparsevl_jax.priors import ElasticNetPrior, HorseshoePrior, Prior, RandomEffects, SparsePrior

_FEWEST_LEVELS = 3  # two values tell next to nothing of a spread
_MOST_DENSE_WORK = 1e9  # products in one Hessian of the integral, of which a search takes many


def plain_forms(trace: ModelTrace) -> dict[str, Form]:
    """With nothing integrated out that the user has not asked for."""
    return {name: _plain_form(trace, name) for name in trace.latent}


def _plain_form(trace: ModelTrace, name: str) -> Form:
    site, fixed = trace.sites[name], trace.fixed_prior(name)
    shape = site.value.shape
    if isinstance(site.stated, RandomEffects):
        return Integrated(shape, axis=0, has_cov=site.stated.cov is not None, is_normal=True)
    if isinstance(site.stated, Prior):
        return AsStated(shape, fixed) if fixed is not None else _of_our_dependent_prior(trace, name)
    if fixed is not None and site.scale is None and isinstance(site.mask, bool):
        return AsStated(shape, fixed)
    return NonCentred(shape, is_exact=_is_whole(site) and trace.outlines[name].chart.is_exact)


def _of_our_dependent_prior(trace: ModelTrace, name: str) -> Form:
    stated = trace.sites[name].stated
    is_a_scale_family = isinstance(stated, SparsePrior | ElasticNetPrior) or (
        isinstance(stated, HorseshoePrior) and stated.slab is None
    )
    if is_a_scale_family and (at_one := trace.fixed(stated._replace(scale=np.ones(())))) is not None:
        return AtUnitScale(stated.shape, at_one)
    if not stated.has_density or any(isinstance(value, str) for value in vars(stated).values()):
        raise ValueError(
            f"site {name!r} has a spike or learns a setting, so only its scale may depend on other sites; give the "
            'others as numbers, or as "learn"'
        )
    return BeforeItsMap(stated.shape)


def _is_whole(site: Site) -> bool:
    return site.scale is None and site.mask is True


def worth_integrating(trace: ModelTrace, forms: dict[str, Form]) -> dict[str, Form]:
    """The sites that may become random effects, in that form.

    The Hessian of the integral takes fourth derivatives of the model, and those of a loop take minutes to compile.
    """
    if trace.has_loops:
        return {}
    scaled = trace.scaled_later([name for name, form in forms.items() if _is_standard_normal(form)])
    found: dict[str, Form] = {}
    for name, (chart, *_) in trace.outlines.items():
        site = trace.sites[name]
        is_hierarchical = name in scaled or (isinstance(forms[name], NonCentred) and _is_whole(site))
        if is_hierarchical and (axis := _axis_of_levels(site, chart)) is not None:
            found[name] = Integrated(site.value.shape, axis, chart.root is not None, chart.is_normal)
    return found


def _is_standard_normal(form: Form) -> bool:
    if not isinstance(form, AsStated) or parts.family(bare := parts.unwrapped(form.prior)) != "Normal":
        return False
    return not is_traced(bare) and bool(np.all(np.asarray(bare.loc) == 0) and np.all(np.asarray(bare.scale) == 1))


def _axis_of_levels(site: Site, chart: charts.Chart) -> int | None:
    """That of its longest plate; without one, the longest along which its values are independent."""
    shape = site.value.shape
    axes = range(len(shape) - site.bare.event_dim)
    if not axes or not chart.is_fitted or chart.onto.inverse_shape(shape) != shape:
        return None
    if chart.root is not None and (len(axes), len(shape)) != (1, 2):  # `cov` is that of all of a level's values
        return None
    plates = [len(shape) - site.stated.event_dim + plate.dim for plate in site.plates]
    axis = max(sorted(plates) or axes, key=shape.__getitem__)
    return axis if shape[axis] >= _FEWEST_LEVELS else None


def too_dense(plan: Plan, rows: int) -> list[str]:
    """The sites of which rows read many levels, if the integral over those does not pay."""
    size, others = plan.size_of(plan.dense), plan.size_of(plan.others)
    if (rows + plan.size * size) * size * (1 + others) <= _MOST_DENSE_WORK:
        return []
    return [plan.layout.leaf_names()[leaf] for leaf in plan.dense]
