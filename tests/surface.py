"""The public names and their signatures, as JSON values."""

import inspect

import sparsevl_jax as svl
from sparsevl_jax import cli, montecarlo, sklearn


def _parameters(function):
    return [
        {"name": p.name, "kind": p.kind.name, "default": None if p.default is p.empty else repr(p.default)}
        for p in inspect.signature(function).parameters.values()
    ]


def describe():
    objects = {name: getattr(svl, name) for name in svl.__all__}
    objects |= {f"plots.{name}": getattr(svl.plots, name) for name in svl.plots.__all__}
    objects |= {f"montecarlo.{name}": getattr(montecarlo, name) for name in ("FailedDatasetsWarning", "monte_carlo")}
    objects |= {f"Status.{code.name}={code.value}": code for code in svl.Status}
    for name in sklearn.__all__:
        estimator = objects[f"sklearn.{name}"] = getattr(sklearn, name)
        for method in ("fit", "predict", "predict_proba", "decision_function"):
            if hasattr(estimator, method):
                objects[f"sklearn.{name}.{method}"] = getattr(estimator, method)
    for name in (*dir(svl.Posterior), *svl.Posterior.__annotations__):
        if not name.startswith("_"):
            objects[f"Posterior.{name}"] = getattr(svl.Posterior, name, None)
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
