"""File writing that a crash cannot leave half done."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_TEMPORARY_PREFIX = ".partial-"


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to, then move it onto `path` in one step.

    A reader sees the old file or the whole new one. The temporary path keeps the suffix of `path`,
    because many writers choose their format from it.
    """
    target = Path(os.path.realpath(path))  # write through a symbolic link, as open() does
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {os.fspath(path)!r}: it is a folder")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {os.fspath(path)!r}: its folder does not exist")
    temporary = target.with_name(f"{_TEMPORARY_PREFIX}{secrets.token_hex(8)}{target.suffix}")
    temporary.touch(exist_ok=False)  # unlike mkstemp, this gives the permissions of any new file
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def is_partial(path: Path) -> bool:
    """Whether `path` is the temporary file of a write that is under way or was killed."""
    return path.name.startswith(_TEMPORARY_PREFIX)
