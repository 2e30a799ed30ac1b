"""The file format of a saved posterior: a NumPy archive of named arrays and a JSON manifest.

Every later release must read every version. The names in the file are spelled out here and in the priors and
likelihoods, whose fields can therefore be added to but not renamed.
"""

import contextlib
import io
import os
import pickle
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sparsevl_jax import _legacy
from sparsevl_jax._core import archives, structures
from sparsevl_jax._core.files import atomic_write
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.settings import Settings
from sparsevl_jax._core.status import warn
from sparsevl_jax._core.tree import PyTree, flatten
from sparsevl_jax.likelihoods.base import flatten_likelihoods
from sparsevl_jax.models.signature import Signature
from sparsevl_jax.numerics.bordered import BorderedCovariance
from sparsevl_jax.numerics.covariance import Covariance, Remainder
from sparsevl_jax.posterior.approximation import Approximation, Marginals, Tilted, WithEffects
from sparsevl_jax.posterior.draws import Draws
from sparsevl_jax.posterior.stand_in import FoldedStandIn
from sparsevl_jax.priors.space import Space, layout_of
from sparsevl_jax.priors.tilted import Cavity

FORMAT = "sparsevl-jax posterior"
VERSION = 3
_WITHOUT_EFFECTS = 2  # the version of a posterior that has no random effects

Fields = dict[str, Any]  # of a `Posterior`

_RESULT = {
    "free_energy": "free_energy",
    "iterations": "iterations",
    "trace": "trace",
    "status": "_status",
    "learned": "_learned",
    "families": "_families",
    "diagnostics": "_diagnostics",
    "data_fingerprint": "_data",
}
_STATIC = ("_method", "_names", "_signature", "_dims")
_MARGINALS = (
    "native_mean",
    "native_sd",
    "estimate",
    "sd",
    "prob_zero",
    "testable",
    "p_value",
    "score",
    "inclusion",
    "spiked",
    "lead",
)
_REMAINDER = ("core", "spread", "basis", "whitener", "coupling")


def _members(source: Any, names: Iterable[str]) -> dict[str, Any] | None:
    return None if source is None else {name: getattr(source, name) for name in names}


def _to_content(fields: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """What describes the posterior, as JSON values, and a tree of its arrays."""
    approximation = fields["_approximation"]
    tilted, covariances = getattr(approximation, "tilted", ()), getattr(approximation, "covariances", None)
    layout, (likelihoods, outputs) = approximation.space.layout, flatten_likelihoods(fields["_likelihoods"])
    settings = {
        "priors": approximation.space.priors,
        "tilted": [own and own.prior for own in tilted],
        "likelihoods": likelihoods,
    }
    saved = {name: [(None, None) if one is None else one.saved() for one in group] for name, group in settings.items()}
    description = {
        "method": fields["_method"],
        "names": fields["_names"],
        "signature": fields["_signature"],
        **({"dims": fields["_dims"]} if fields.get("_dims") else {}),
        "parameters": structures.encode(layout.structure),
        "shapes": layout.shapes,
        "outputs": structures.encode(outputs),
        **{name: [described for described, _ in group] for name, group in saved.items()},
    }
    return description, {
        "result": {name: fields[field] for name, field in _RESULT.items()},
        "history": fields.get("_history"),
        "marginals": _members(approximation.marginals, _MARGINALS),
        "weights": approximation.weights,
        "draws": getattr(approximation, "z", None),
        "centres": getattr(approximation, "centres", None),
        "root": covariances and covariances.root,
        "remainder": _members(getattr(covariances, "remainder", None), _REMAINDER),
        **({"levels": _members(covariances, ("loadings", "block"))} if isinstance(approximation, WithEffects) else {}),
        "stand_in": _members(getattr(approximation, "stand_in", None), FoldedStandIn._fields),
        "cavities": [own and _members(own.cavity, ("root", "score")) for own in tilted],
        **{name: [arrays for _, arrays in group] for name, group in saved.items()},
    }


def from_content(description: dict[str, Any], content: dict[str, Any]) -> Fields:
    priors, tilted, likelihoods = (
        [one and Settings.restored(one, arrays) for one, arrays in zip(description[name], content[name], strict=True)]
        for name in ("priors", "tilted", "likelihoods")
    )
    layout = Layout(structures.decode(description["parameters"]), tuple(map(tuple, description["shapes"])))
    space, weights, marginals = Space(tuple(priors), layout), content["weights"], Marginals(**content["marginals"])
    approximation: Approximation | Draws
    if content.get("draws") is not None:
        approximation = Draws(space, weights, content["draws"], marginals)
    else:
        kind, covariances = _covariances(content)
        own = (one and Tilted(one, Cavity(**cavity)) for one, cavity in zip(tilted, content["cavities"], strict=True))
        stand_in = FoldedStandIn(**content["stand_in"]) if content.get("stand_in") else None
        approximation = kind(space, weights, content["centres"], covariances, tuple(own), marginals, stand_in)
    return {field: content["result"][name] for name, field in _RESULT.items()} | {
        "_approximation": approximation,
        "_likelihoods": structures.decode(description["outputs"]).unflatten(likelihoods),
        "_history": content.get("history"),
        "_method": description["method"],
        "_names": description["names"] and tuple(description["names"]),
        "_signature": Signature.restored(description.get("signature"), description["names"]),
        "_dims": tuple((name, tuple(axes)) for name, axes in description.get("dims", ())),
    }


def _covariances(content: dict[str, Any]) -> tuple[type[Approximation], Any]:
    """With the class that holds them."""
    if "levels" in content:
        return WithEffects, BorderedCovariance(content["root"], **content["levels"])
    return Approximation, Covariance(content["root"], content["remainder"] and Remainder(**content["remainder"]))


def _write(file: Any, fields: Mapping[str, Any]) -> None:
    version = VERSION if fields["_approximation"].space.effects.any() else _WITHOUT_EFFECTS
    archives.write_checked(file, FORMAT, version, *_to_content(fields))


def as_bytes(fields: Mapping[str, Any]) -> bytes:
    _write(buffer := io.BytesIO(), fields)
    return buffer.getvalue()


def _read(stored: bytes, name: str) -> Fields:
    """With NumPy arrays."""
    with archives.explaining(name):
        manifest, content = archives.read_checked(stored, FORMAT, VERSION, unchecked=(1,))
        if manifest["format_version"] == 1:
            return from_content(*_legacy.from_version_1(manifest, content))
        return from_content(manifest, content)


def write(path: str | os.PathLike[str], fields: Mapping[str, Any]) -> None:
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        _write(file, fields)


def read(stored: bytes, name: str, like: PyTree) -> Fields:
    fields = _read(stored, name)
    if like is not None:
        layout, saved = layout_of(like), fields["_approximation"].space.layout
        if layout.shapes != saved.shapes:
            raise ValueError(f"like has parameters of shapes {layout.shapes}, but the file has {saved.shapes}")
        fields = _restructured(fields, layout.structure)
    if not _fits_jax(fields):
        warn(
            "the posterior is in float64, but JAX is set to float32: it gives NumPy arrays, which keep their "
            "precision until JAX gets them; set jax_enable_x64 to avoid that",
            UserWarning,
        )
    return _on_device(fields)


def _fits_jax(fields: Fields) -> bool:
    return jax.enable_x64.value or fields["trace"].dtype != np.float64


def _on_device(fields: Fields) -> Fields:
    arrays = {name: value for name, value in fields.items() if name not in _STATIC}
    return fields | jax.device_put(arrays) if _fits_jax(fields) else fields


def _restructured(fields: Fields, structure: Any) -> Fields:
    space = fields["_approximation"].space
    space = replace(space, layout=Layout(structure, space.layout.shapes))
    return fields | {"_approximation": replace(fields["_approximation"], space=space)}


def for_pickle(fields: Mapping[str, Any]) -> tuple[bytes, bool, bytes | None]:
    """The file; whether its arrays were NumPy's; and the classes of the parameters and of y, if they have names."""
    trees = fields["_approximation"].space.layout.structure, flatten_likelihoods(fields["_likelihoods"])[1]
    classes = None
    with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
        classes = pickle.dumps([tree.unflatten(range(tree.num_leaves)) for tree in trees])
    return as_bytes(fields), isinstance(fields["trace"], np.ndarray), classes


def from_pickle(stored: bytes, on_host: bool, classes: bytes | None) -> Fields:
    """Classes that this process lacks come back as named tuples, as from `load`."""
    fields = _read(stored, "the pickle")
    with contextlib.suppress(ImportError, AttributeError):
        if classes is not None:
            parameters, outputs = (flatten(tree)[1] for tree in pickle.loads(classes))
            fields["_likelihoods"] = outputs.unflatten(flatten_likelihoods(fields["_likelihoods"])[0])
            fields = _restructured(fields, parameters)
    return fields if on_host else _on_device(fields)
