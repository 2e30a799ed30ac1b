"""One data set of `recover`."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import PyTree, is_distribution, take
from sparsevl_jax.fitting import fit
from sparsevl_jax.groups.result import GroupPosterior
from sparsevl_jax.likelihoods import GaussianNoise
from sparsevl_jax.likelihoods.base import flatten_likelihoods
from sparsevl_jax.likelihoods.observations import as_data, pair_with_likelihoods
from sparsevl_jax.likelihoods.terms import with_functions_of
from sparsevl_jax.methods.options import Method
from sparsevl_jax.models import Linear
from sparsevl_jax.montecarlo.runner import Description
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.priors import Prior
from sparsevl_jax.priors.space import Space, layout_of, prepared
from sparsevl_jax.simulation import sample_prior
from sparsevl_jax.simulation.data import drawn
from sparsevl_jax.simulation.loop import Feedback

if TYPE_CHECKING:
    import xarray as xr

LEVEL, ALPHA = 0.95, 0.05


def check_models(models: Any, args: Any) -> None:
    is_valid = isinstance(models, Mapping) and models and all(isinstance(name, str) for name in models)
    if not is_valid or not all(isinstance(one, tuple | list) and len(one) == 2 for one in models.values()):
        raise TypeError('models must be a dict of pairs by name, such as {"a": (g, prior), "b": (g, prior)}')
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as args=(x,), not a {type(args).__name__}")


@dataclasses.dataclass(frozen=True)
class Experiment:
    models: dict[str, tuple[Any, PyTree]]
    truth: dict[str, Any]
    args: tuple[Any, ...]
    likelihood: PyTree
    feedback: Feedback | None
    method: Method

    compiler_effort: ClassVar[str] = "less"

    @property
    def checkpoint_description(self) -> Description:
        return Description({"models": list(self.models), "method": repr(self.method)})

    def __call__(self, key: jax.Array, truth: Any) -> dict[str, jax.Array]:
        """The true model is a traced number, so that each fit compiles once."""
        branches = [partial(self._simulated, name) for name in self.models]
        shapes = {str(jax.tree.map(jnp.shape, jax.eval_shape(one, key)[1:3])) for one in branches}
        if len(shapes) > 1:
            raise ValueError(f"all models must give data of one structure and shape, but give {' and '.join(shapes)}")
        true, y, inputs, is_defined = jax.lax.switch(truth, branches, key)
        options: dict[str, Any] = {"args": self.args if inputs is None else (inputs,), "method": self.method}
        options["likelihood"] = GaussianNoise() if self.likelihood is None else self.likelihood
        fits = [fit(g, y, prior, **options) for g, prior in self.models.values()]
        outputs = {
            "free_energy": jnp.stack([one.free_energy for one in fits]),
            "converged": jnp.stack([one.converged & is_defined for one in fits]),
            "status": jnp.stack([one.status for one in fits]),
        }
        for k, (name, one) in enumerate(zip(self.models, fits, strict=True)):
            if len(fits) > 1 and "improper" in one._diagnostics:
                raise ValueError(
                    f"{name!r} has an improper prior, so its evidence cannot be compared; give a proper one"
                )
            outputs |= {f"{k} {title}": value for title, value in self._found(name, one, true[k]).items()}
        return outputs

    def _found(self, name: str, posterior: Posterior, true: jax.Array) -> dict[str, jax.Array]:
        low, high = posterior._flat_interval(LEVEL)
        found = {"true": true, "estimate": posterior._marginals.estimate, "low": low, "high": high}
        if not (sparse := Space.of(prepared(self.models[name][1], true.dtype), true.dtype).sparse).any():
            return found
        selected, is_true = posterior._flat_support(ALPHA, False), ~jnp.isnan(true)
        kinds = {"tpr": sparse & is_true & (true != 0), "fpr": sparse & (true == 0)}
        rates = {title: jnp.mean(selected, where=kind, dtype=true.dtype) for title, kind in kinds.items()}
        return found | rates | {"selected": jnp.where(sparse, selected.astype(true.dtype), jnp.nan)}

    def _simulated(self, name: str, key: jax.Array) -> tuple[Any, ...]:
        """The true parameters of each model, which are NaN for all others; y; the inputs; whether g was a number."""
        (g, prior), keys = self.models[name], jax.random.split(key, 4)
        source, layout, dtype = self.truth.get(name, prior), layout_of(prior), jax.dtypes.canonicalize_dtype(float)
        if isinstance(source, Posterior | GroupPosterior) and not Status.is_converged(np.asarray(source._status)).all():
            raise ValueError(f"truth[{name!r}] has not converged; of a batch, pick posterior[posterior.converged]")
        if isinstance(source, Posterior) and np.ndim(source._status):
            source = source[jnp.unravel_index(jax.random.choice(keys[0], source._status.size), source._status.shape)]
        params = _parameters(source, keys[1])
        if Layout.of(params) != layout:
            raise ValueError(f"truth[{name!r}] must have the structure and shapes of that model's prior")
        y, played = drawn(g, params, keys[2], self.args, self._likelihood(source, keys[3]), self.feedback)
        flat = jnp.concatenate([jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(params)])
        true = [
            flat if own == name else jnp.full(layout_of(p).size, jnp.nan, dtype) for own, (_, p) in self.models.items()
        ]
        y = jax.tree.map(lambda leaf: leaf.astype(dtype), y)
        return true, y, None if self.feedback is None else played.inputs, played.is_defined

    def _likelihood(self, source: Any, key: jax.Array) -> PyTree:
        """With values for what each fit will learn."""
        likelihood = GaussianNoise() if self.likelihood is None else self.likelihood
        source = source.subjects[0] if isinstance(source, GroupPosterior) else source
        if isinstance(source, Posterior):
            return _learned_in(source._likelihoods, likelihood)
        return with_noise_from_its_prior(likelihood, key)


def with_noise_from_its_prior(likelihood: PyTree, key: jax.Array) -> PyTree:
    """Wherever the user has stated one."""
    stated, structure = flatten_likelihoods(likelihood)
    keys = jax.random.split(key, len(stated))
    return structure.unflatten([one.from_prior(key) for one, key in zip(stated, keys, strict=True)])


def _learned_in(fitted: PyTree, stated: PyTree) -> PyTree:
    """`stated`, with what it leaves to be learned taken from `fitted`."""
    found, structure = flatten_likelihoods(fitted)
    pairs = pair_with_likelihoods(structure.unflatten(range(len(found))), stated)

    def completed(one: Any, known: dict[str, Any]) -> Any:
        names = (name for name in ("sd", "dispersion", "partials") if vars(one).get(name) is None)
        return one._replace(**{name: known[name] for name in names if name in known})

    # The two differ in kind where g returns a distribution.
    known = [completed(one, vars(found[k].as_known())) if type(one) is type(found[k]) else one for k, one in pairs]
    return with_functions_of(stated, structure.unflatten(known))


def _parameters(source: Any, key: jax.Array) -> PyTree:
    if isinstance(source, Posterior | GroupPosterior):
        return take(source.sample(key, 1), 0)
    leaves = jax.tree.leaves(source, lambda node: isinstance(node, Prior) or is_distribution(node))
    if any(isinstance(leaf, Prior) or is_distribution(leaf) for leaf in leaves):
        return take(sample_prior(source, key, 1), 0)
    return as_data(source)


def labelled(results: "xr.Dataset", experiment: Experiment) -> "xr.Dataset":
    """With the names of the models and of their parameters."""
    import xarray as xr

    names, variables = list(experiment.models), {}
    coords: dict[str, Any] = {"truth": names, "dataset": results["dataset"].data, "model": names}
    for title, values in results.items():
        number, _, own = str(title).partition(" ")
        if own:
            name, (g, prior) = names[int(number)], experiment.models[names[int(number)]]
            title, last = f"{name}_{own}", f"{name}_parameter"
            coords[last] = list((isinstance(g, Linear) and g.names(layout_of(prior))) or layout_of(prior).names())
        variables[title] = (("truth", "dataset", last if own else "model")[: values.ndim], values.data)
    return xr.Dataset(variables, coords, results.attrs | {"experiment": "recover"})
