"""The public names and their signatures, as JSON values."""

import inspect

import sparsevl_jax as svl
from sparsevl_jax import cli, montecarlo, numpyro, sklearn
from sparsevl_jax.averaging import ModelAverage
from sparsevl_jax.catalogue.entry import Entry
from sparsevl_jax.evidence import Comparison
from sparsevl_jax.groups.result import Effect, GroupPosterior
from sparsevl_jax.groups.selection import GroupComparison
from sparsevl_jax.posterior import Prediction
from sparsevl_jax.posterior.responses import Response
from sparsevl_jax.recovery.information import Information
from sparsevl_jax.sampling import Density

# What functions return. Their members are public, though they are not.
RESULTS = (svl.Posterior, Comparison, GroupComparison, GroupPosterior, Effect, Prediction, Response, Density)
RESULTS += (Entry, Information, ModelAverage)


def _parameters(function):
    return [
        {"name": p.name, "kind": p.kind.name, "default": None if p.default is p.empty else repr(p.default)}
        for p in inspect.signature(function).parameters.values()
    ]


def describe():
    objects = {name: getattr(svl, name) for name in svl.__all__}
    objects |= {f"plots.{name}": getattr(svl.plots, name) for name in svl.plots.__all__}
    objects |= {f"catalogue.{name}": getattr(svl.catalogue, name) for name in svl.catalogue.__all__}
    objects |= {f"numpyro.{name}": getattr(numpyro, name) for name in numpyro.__all__}
    objects |= {f"montecarlo.{name}": getattr(montecarlo, name) for name in ("FailedDatasetsWarning", "monte_carlo")}
    objects |= {f"Status.{code.name}={code.value}": code for code in svl.Status}
    for name in sklearn.__all__:
        estimator = objects[f"sklearn.{name}"] = getattr(sklearn, name)
        for method in ("fit", "predict", "predict_proba", "decision_function"):
            if hasattr(estimator, method):
                objects[f"sklearn.{name}.{method}"] = getattr(estimator, method)
    for result in RESULTS:
        for name in {*dir(result), *result.__annotations__} - {*dir(tuple)}:
            if not name.startswith("_"):
                objects[f"{result.__name__}.{name}"] = getattr(result, name, None)
    built_by_users = {
        name: value
        for name, value in objects.items()
        if callable(value) and name not in ("Posterior", "Status") and not name.endswith("Warning")
    }
    surface = {name: _parameters(value) if name in built_by_users else [] for name, value in objects.items()}
    for name, command in cli.sparsevl.commands.items():
        for option in command.params:
            info = option.to_info_dict()
            surface[f"sparsevl {name} {option.opts[0]} default={info['default']} required={option.required}"] = []
            for choice in info["type"].get("choices", ()):
                surface[f"sparsevl {name} {option.opts[0]} {choice}"] = []
    return surface
