"""NumPy archives that are read whole or not at all, and those with a manifest, a version and a checksum."""

import contextlib
import hashlib
import io
import json
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from sparsevl_jax._core import structures
from sparsevl_jax._core.settings import Settings
from sparsevl_jax._core.tree import PyTree


class DamagedError(ValueError):
    pass


class _TooNewError(Exception):
    pass


def read_npz(content: bytes) -> dict[str, np.ndarray]:
    """`np.load` checks an entry's CRC only if it reads to its end, which a damaged header can prevent."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
            # A damaged length in the directory can hide the entries after it.
            if min(len(names), 0xFFFF) != int.from_bytes(content[-12:-10], "little"):
                raise DamagedError
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in names
            }
    except MemoryError:
        raise
    except Exception as error:  # zipfile and its decompressors have no common base
        raise DamagedError from error


def _checksum(manifest: dict[str, Any], arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(manifest | {"checksum": None}, sort_keys=True).encode())
    for array in arrays:
        digest.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def write_checked(file: Any, form: str, version: int, description: dict[str, Any], content: PyTree) -> None:
    leaves, structure = jax.tree.flatten(content)
    arrays: dict[str, Any] = {f"array_{i}": np.asarray(leaf) for i, leaf in enumerate(leaves)}
    manifest = {"format": form, "format_version": version, "content": structures.encode(structure), **description}
    manifest["checksum"] = _checksum(manifest, arrays.values())
    np.savez(file, manifest=np.frombuffer(json.dumps(manifest).encode(), np.uint8), **arrays)


def format_of(stored: bytes) -> str | None:
    """A guess, without the checks of `read_checked`."""
    with contextlib.suppress(Exception), np.load(io.BytesIO(stored), allow_pickle=False) as archive:
        return json.loads(archive["manifest"].tobytes())["format"]
    return None


def read_checked(stored: bytes, form: str, latest: int, unchecked: tuple[int, ...] = ()) -> tuple[Any, PyTree]:
    """The manifest and the content. Versions in `unchecked` have no checksum. For use within `explaining`."""
    archive = read_npz(stored)
    manifest = json.loads(archive["manifest"].tobytes())
    version = manifest["format_version"]
    if manifest["format"] != form or not isinstance(version, int) or version < 1:
        raise DamagedError
    if version > latest:
        raise _TooNewError(f"has format version {version}, and this release reads up to {latest}")
    structure = structures.decode(manifest["content"])
    arrays = [archive[f"array_{i}"] for i in range(structure.num_leaves)]
    if version not in unchecked and manifest["checksum"] != _checksum(manifest, arrays):
        raise DamagedError
    return manifest, structure.unflatten(arrays)


@contextlib.contextmanager
def explaining(name: str) -> Iterator[None]:
    try:
        yield
    except _TooNewError as error:
        raise ValueError(f"{name} {error}: upgrade sparsevl-jax") from None
    except Settings.UnknownError as error:
        raise ValueError(
            f"{name} holds a {error}, which is not defined here: upgrade sparsevl-jax, or define it"
        ) from None
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(f"{name} is not a saved posterior, or is truncated or damaged") from error
