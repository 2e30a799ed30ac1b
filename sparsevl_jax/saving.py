"""The file format of a saved posterior: a NumPy archive of named arrays and a JSON manifest.

Every later release must read every version. Names in the file are spelled out here, so that
renaming something in the code cannot change them.
"""

import json
import os
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax import structures
from sparsevl_jax._files import atomic_write
from sparsevl_jax._tree import PyTree
from sparsevl_jax.approximation import Approximation
from sparsevl_jax.covariance import Covariance, Remainder
from sparsevl_jax.marginals import Tilted
from sparsevl_jax.parameters import Block, Layout, Space, flatten_priors

FORMAT = "sparsevl-jax posterior"
VERSION = 1

_RESULT = {
    "free_energy": "free_energy",
    "noise_precision": "noise_precision",
    "iterations": "iterations",
    "trace": "trace",
    "status": "_status",
    "learned": "_learned",
    "families": "_families",
    "data_fingerprint": "_data",
}
_MARGINALS = ("weights", "centres", "native_mean", "native_sd", "estimate", "sd", "prob_zero", "p_value")
_BLOCK = ("mean", "sd", "correlation_root", "scale", "rho", "omega", "slab")
_BLOCK_FLAGS = ("kind", "learns_scale", "learns_omega", "uniform")
_REMAINDER = ("core", "spread", "basis", "whitener", "coupling")
_TILTED = ("root", "score", "scale", "rho", "omega", "slab")


def _members(source: Any, names: tuple[str, ...]) -> dict[str, Any] | None:
    return None if source is None else {name: getattr(source, name) for name in names}


def write(path: str | os.PathLike[str], fields: Mapping[str, Any]) -> None:
    approximation: Approximation = fields["_approximation"]
    space = approximation.space
    content = {
        "result": {name: fields[field] for name, field in _RESULT.items()},
        "marginals": _members(approximation, _MARGINALS),
        "blocks": [_members(block, _BLOCK) for block in space.blocks],
        "root": approximation.covariances.root,
        "remainder": _members(approximation.covariances.remainder, _REMAINDER),
        "tilted": _members(approximation.tilted, _TILTED),
    }
    leaves, structure = jax.tree.flatten(content)
    manifest = {
        "format": FORMAT,
        "format_version": VERSION,
        "content": structures.encode(structure),
        "parameters": structures.encode(space.layout.structure),
        "shapes": space.layout.shapes,
        "blocks": [_members(block, _BLOCK_FLAGS) for block in space.blocks],
    }
    arrays: dict[str, Any] = {f"array_{i}": np.asarray(leaf) for i, leaf in enumerate(leaves)}
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        np.savez(file, manifest=np.frombuffer(json.dumps(manifest).encode(), np.uint8), **arrays)


def read(path: str | os.PathLike[str], like: PyTree) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                manifest = json.loads(archive["manifest"].tobytes())
                ours, version = manifest["format"] == FORMAT, manifest["format_version"]
                fields = _fields(manifest, archive) if ours and version == VERSION else None
        except (ValueError, LookupError, TypeError, EOFError, OSError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{os.fspath(path)!r} is not a saved posterior, or is truncated or damaged") from error
    if not ours:
        raise ValueError(f"{os.fspath(path)!r} is not a saved posterior")
    if fields is None:
        raise ValueError(
            f"{os.fspath(path)!r} has format version {version}, and this release reads up to {VERSION}: "
            "upgrade sparsevl-jax"
        )
    if like is not None:
        fields["_approximation"] = _restructured(fields["_approximation"], like)
    return fields


def _fields(manifest: dict[str, Any], archive: Any) -> dict[str, Any]:
    structure = structures.decode(manifest["content"])
    stored = [archive[f"array_{i}"] for i in range(structure.num_leaves)]
    if jnp.result_type(float) == np.float32 and any(array.dtype == np.float64 for array in stored):
        warnings.warn(
            "the posterior is in float64, but JAX is set to float32: stored values keep their precision, "
            "and anything computed from them does not; set jax_enable_x64 to avoid that",
            stacklevel=4,
        )
        content = structure.unflatten(stored)
    else:
        content = structure.unflatten(map(jnp.asarray, stored))
    layout = Layout(structures.decode(manifest["parameters"]), tuple(map(tuple, manifest["shapes"])))
    blocks = tuple(
        Block(**arrays, **flags) for arrays, flags in zip(content["blocks"], manifest["blocks"], strict=True)
    )
    approximation = Approximation(
        space=Space(blocks, layout),
        covariances=Covariance(content["root"], content["remainder"] and Remainder(**content["remainder"])),
        tilted=content["tilted"] and Tilted(**content["tilted"]),
        **content["marginals"],
    )
    return {field: content["result"][name] for name, field in _RESULT.items()} | {"_approximation": approximation}


def _restructured(approximation: Approximation, like: PyTree) -> Approximation:
    priors, structure = flatten_priors(like)
    shapes, space = tuple(prior.shape for prior in priors), approximation.space
    if shapes != space.layout.shapes:
        raise ValueError(f"like has parameters of shapes {shapes}, but the file has {space.layout.shapes}")
    return replace(approximation, space=replace(space, layout=Layout(structure, shapes)))
