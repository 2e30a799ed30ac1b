"""`load`: a saved posterior, of one fit or of a group."""

import os
from pathlib import Path
from typing import Any

from sparsevl_jax._core import archives
from sparsevl_jax._core.tree import PyTree
from sparsevl_jax.groups import result
from sparsevl_jax.posterior import Posterior, saving


def load(path: str | os.PathLike[str], *, like: PyTree = None) -> Any:
    """Read what `save` wrote, for the result of `fit` or of `fit_group`.

    Dicts, lists, tuples and named tuples come back as they were. Other pytree classes come back as
    named tuples, unless `like` gives the prior, whose structure is then used.
    """
    stored, name = Path(path).read_bytes(), repr(os.fspath(path))
    if archives.format_of(stored) == result.FORMAT:
        return result.read(stored, name, like)
    return Posterior(**saving.read(stored, name, like))
