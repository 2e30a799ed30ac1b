"""A folder of finished chunks. Each file appears whole or not at all, so a kill loses only work under way."""

import contextlib
import dataclasses
import json
import os
import secrets
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sparsevl_jax._core.archives import read_npz
from sparsevl_jax._core.files import atomic_write, is_partial
from sparsevl_jax.montecarlo.identity import Identity
from sparsevl_jax.montecarlo.results import FORMAT_VERSION, Results, Rows

_FORMAT = "sparsevl_jax.montecarlo checkpoint"
_MANIFEST = "manifest.json"
_REPRODUCED = 0.75  # rounding may tip a fit into another optimum, but not many
_MERGE_EVERY = 256  # files; a long run would otherwise leave millions


class Checkpoint:
    """The checkpoint of one run, mirrored in `results`."""

    def __init__(self, folder: str | os.PathLike[str], identity: Identity, results: Results) -> None:
        self._folder = Path(folder).expanduser()
        self._identity = identity
        self._results = results
        self._run_digest = identity.digest()
        self._unmerged: dict[Path, np.ndarray] = {}
        self.other_versions: list[dict[str, str]] = []  # under which some of its fits were made

    def open(self, share_reproduced: Callable[[], float], calls_fit: bool, is_described: bool) -> None:
        """Start the checkpoint or load it into `results`. A refusal leaves every file as it was.

        Traces cannot be compared across versions. `share_reproduced` then says how many of the loaded results the
        experiment still gives. It need not if it `calls_fit`, whose search a release may change, or if it
        `is_described` fully by its settings.
        """
        manifest = self._read_manifest()
        if manifest is None:
            self._write_manifest({"format": _FORMAT, "format_version": FORMAT_VERSION, **vars(self._identity)})
            return
        stored, versions = self._stored_identity(manifest), self._identity.versions
        if differences := self._identity.differences(stored):
            raise self._refusal(f"belongs to another run: {'; '.join(differences)}")
        self._run_digest = stored.digest()
        for rows in self._read_chunks():
            self._results.add(rows)
        if stored.program != self._identity.program and not (is_described and self._results.done.all()):
            share, is_new_release = share_reproduced(), stored.versions.get("sparsevl_jax") != versions["sparsevl_jax"]
            change = f"was written under {stored.versions}, and the experiment now gives other results"
            may_differ = is_described or (calls_fit and is_new_release)
            if share < _REPRODUCED and not may_differ:
                raise self._refusal(change)
            if share < 1 and may_differ:
                advice = "Its rows are kept, since fit itself has changed; for rows of one version, give another path."
                warnings.warn(f"checkpoint {str(self._folder)!r} {change}. {advice}", RuntimeWarning, stacklevel=1)
        resumed = manifest.get("resumed_under", [])
        self.other_versions = [one for one in (stored.versions, *resumed) if one != versions and calls_fit]
        if versions not in (stored.versions, *resumed) and not self._results.done.all():
            self._write_manifest(manifest | {"resumed_under": [*resumed, versions]})
        for path in self._folder.glob("*.npz"):
            if is_partial(path):
                path.unlink(missing_ok=True)

    def save(self, positions: np.ndarray) -> None:
        self._unmerged[self._write_chunk(positions)] = positions
        if len(self._unmerged) >= _MERGE_EVERY:
            # A kill between these two steps leaves some rows stored twice, which does no harm.
            self._write_chunk(np.concatenate(list(self._unmerged.values())))
            for path in self._unmerged:
                path.unlink(missing_ok=True)
            self._unmerged.clear()

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(self._folder / _MANIFEST) as temporary:
            temporary.write_text(json.dumps(manifest, indent=1) + "\n")

    def _write_chunk(self, positions: np.ndarray) -> Path:
        path = self._folder / f"chunk-{secrets.token_hex(8)}.npz"
        rows = self._results.rows(positions)
        with atomic_write(path) as temporary:
            temporary.write_bytes(rows.to_npz(format_version=FORMAT_VERSION, run=self._run_digest))
        return path

    def _read_manifest(self) -> dict[str, Any] | None:
        if not self._folder.exists():
            return None
        if not self._folder.is_dir():
            raise self._refusal("is a file, and a checkpoint is a folder")
        names = [path.name for path in self._folder.iterdir() if not is_partial(path)]
        if not names:
            return None
        if _MANIFEST not in names:
            raise self._refusal(f"is not a checkpoint: it holds other files, such as {min(names)!r}")
        try:
            manifest = json.loads((self._folder / _MANIFEST).read_bytes())
        except ValueError:
            manifest = None
        if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
            raise self._refusal(f"is not a checkpoint: its {_MANIFEST} is damaged or from another program")
        self._check_version(manifest.get("format_version"), _MANIFEST)
        return manifest

    def _stored_identity(self, manifest: dict[str, Any]) -> Identity:
        try:
            manifest = {"sketch": None} | manifest
            return Identity(**{field.name: manifest[field.name] for field in dataclasses.fields(Identity)})
        except KeyError as error:
            raise self._refusal(f"is damaged: its {_MANIFEST} lacks {error}") from None

    def _read_chunks(self) -> Iterator[Rows]:
        for path in sorted(self._folder.glob("chunk-*.npz")):
            try:
                content = read_npz(path.read_bytes())
                version = content["format_version"].item()
            except (KeyError, ValueError):
                warnings.warn(f"ignoring the damaged checkpoint file {path}", RuntimeWarning, stacklevel=1)
                continue
            self._check_version(version, path.name)
            if content["run"].item() != self._run_digest:
                raise self._refusal(f"holds {path.name}, which belongs to another run")
            rows = Rows.from_npz(content)
            stored, expected = _row_shapes(rows.outputs), _row_shapes(self._results.outputs)
            if stored != expected:
                raise self._refusal(f"belongs to another run: outputs are {stored} there and {expected} here")
            yield rows

    def _check_version(self, version: Any, file_name: str) -> None:
        if version != FORMAT_VERSION:
            raise ValueError(
                f"checkpoint {str(self._folder)!r} has format version {version} in {file_name}, and this "
                f"release reads version {FORMAT_VERSION}. Upgrade sparsevl-jax to resume it."
            )

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"checkpoint {str(self._folder)!r} {reason}. Give another path to start afresh.")


def stored_dtype(folder: str | os.PathLike[str]) -> str | None:
    """The precision of the run in `folder`, if there is one. `Checkpoint.open` reports what is wrong with it."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        return json.loads((Path(folder).expanduser() / _MANIFEST).read_bytes())["run"]["dtype"]
    return None


def _row_shapes(outputs: dict[str, np.ndarray]) -> dict[str, tuple[int, ...]]:
    return {name: values.shape[1:] for name, values in outputs.items()}
