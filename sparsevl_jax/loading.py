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

    Args:
        path: of the file.
        like: the prior, whose structure the parameters then get. Without it, dicts, lists, tuples and named tuples come
            back as they were, and other pytree classes as named tuples.

    Examples:
        >>> post = svl.fit(svl.Linear(np.eye(2)), [4.0, 0.0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1.0))
        >>> post.save("fit.svl")
        >>> bool(svl.load("fit.svl").free_energy == post.free_energy)
        True
    """
    stored, name = Path(path).read_bytes(), repr(os.fspath(path))
    if archives.format_of(stored) == result.FORMAT:
        return result.read(stored, name, like)
    return Posterior(**saving.read(stored, name, like))
