"""All that files from earlier releases need, and nothing else does. Importing this must not load JAX."""

import importlib
import math
import sys
import types
from typing import Any

Content = tuple[dict[str, Any], dict[str, Any]]  # as `posterior.saving.from_content` takes it


class _Record:
    """Holds the fields of a class that a 0.1 pickle names."""


def _module(name: str, records: str = "", moved: str = "") -> None:
    module = sys.modules[f"sparsevl_jax.{name}"] = types.ModuleType(f"sparsevl_jax.{name}")
    vars(module).update(dict.fromkeys(records.split(), _Record))

    def find(attribute: str) -> Any:
        if attribute not in moved.split():
            raise AttributeError(attribute)
        return getattr(importlib.import_module("sparsevl_jax"), attribute)

    vars(module)["__getattr__"] = find


def register_old_modules() -> None:
    _module("approximation", "Approximation")
    _module("covariance", "Covariance Remainder")
    _module("marginals", "Tilted")
    _module("parameters", "Block Layout Space")
    _module("status", moved="ConvergenceWarning Status")


def from_pickle(state: dict[str, Any]) -> Content:
    """0.1 pickled a posterior field by field."""
    from sparsevl_jax._core import structures

    old = state["_approximation"]
    blocks, layout, remainder = [vars(block) for block in old.space.blocks], old.space.layout, old.covariances.remainder
    result = {name.lstrip("_"): value for name, value in state.items()} | {"data_fingerprint": state["_data"]}
    content = {"result": result, "marginals": vars(old), "blocks": blocks, "root": old.covariances.root}
    content |= {"remainder": remainder and vars(remainder), "tilted": old.tilted and vars(old.tilted)}
    manifest = {"parameters": structures.encode(layout.structure), "shapes": layout.shapes, "blocks": blocks}
    return from_version_1(manifest, content)


def from_version_1(manifest: dict[str, Any], content: dict[str, Any]) -> Content:
    """Version 1 had one form for all priors, kept EP's marginals over all parameters, and had no checksum."""
    import jax
    import numpy as np

    from sparsevl_jax._core import structures

    result, marginals, old_tilted = content["result"], content["marginals"], content["tilted"]
    priors, tilted, cavities, testable, start = [], [], [], [], 0
    for shape, flags, block in zip(manifest["shapes"], manifest["blocks"], content["blocks"], strict=True):
        size, kind = math.prod(shape), flags["kind"]
        if (
            kind not in ("gaussian", "positive", "sparse")
            or block["mean"].shape[-1] != size
            or min(shape, default=1) < 1
        ):
            raise ValueError("the manifest does not describe its arrays")
        fixed, arrays = {"shape": shape}, {"native_mean": block["mean"], "native_sd": block["sd"]}
        if block["correlation_root"] is not None:
            arrays["correlation_root"] = block["correlation_root"]
        sparse, own = {"class": "sparse", "fixed": {"shape": shape, "learns": [], "uniform": False}}, None
        if kind != "sparse":
            priors.append(({"class": kind, "fixed": fixed}, arrays))
        elif old_tilted is None:
            settings = {name: block[name] for name in ("scale", "rho", "omega", "slab")}
            priors.append((sparse, arrays | settings | {"gain": np.ones_like(block["scale"])}))
        else:
            priors.append(({"class": "affine", "fixed": fixed}, arrays))
            own = {name: values[..., start : start + size] for name, values in old_tilted.items()}
            one = np.ones_like(own["scale"])
            own |= {"gain": own["scale"], "scale": one, "native_mean": 0 * one, "native_sd": one}
        cavities.append(own and {name: own.pop(name) for name in ("root", "score")})
        tilted.append((own and sparse, own))
        testable.append((np.asarray(block["sd"]) * np.asarray(block["scale"]) != 0) & (kind != "positive"))
        start += size

    precisions, outputs = jax.tree.flatten(result["noise_precision"], lambda node: node is None)
    noise = {"weights": None, "sd": None, "precision_prior": None}
    likelihoods = [
        ({"class": "unknown likelihood", "fixed": {}}, {})
        if precision is None
        else ({"class": "gaussian noise", "fixed": {}}, noise | {"precision": precision})
        for precision in precisions
    ]
    groups: dict[str, list[Any]] = {"priors": priors, "tilted": tilted, "likelihoods": likelihoods}
    description = {name: manifest[name] for name in ("parameters", "shapes")} | {
        "method": "Laplace" if marginals["p_value"] is None else "EP",
        "names": None,
        "outputs": structures.encode(outputs),
        **{name: [described for described, _ in group] for name, group in groups.items()},
    }
    kept = {name: marginals[name] for name in ("native_mean", "native_sd", "estimate", "sd", "prob_zero", "p_value")}
    return description, {
        "result": result | {"diagnostics": {}},
        "marginals": kept | {"testable": np.concatenate(testable, axis=-1)},
        "cavities": cavities,
        **{name: marginals[name] for name in ("weights", "centres")},
        **{name: content[name] for name in ("root", "remainder")},
        **{name: [arrays for _, arrays in group] for name, group in groups.items()},
    }


def group_from_version_1(manifest: Any, content: Any, subjects: int) -> tuple[Any, Any]:
    """Each covariate shifted every parameter, so all had the same degrees of freedom. The first files lack those."""
    import numpy as np

    numbers = content["numbers"]
    effects, between = numbers["coefficients"][..., 1:, :], numbers["between"]
    freedom = np.asarray(numbers.get("freedom", subjects - effects.shape[-2] - 1), between.dtype)
    added = {"freedom": freedom[..., None] + np.zeros_like(between), "is_shifted": np.ones(effects.shape, bool)}
    return manifest | {"labels": None}, content | {"numbers": numbers | added}
