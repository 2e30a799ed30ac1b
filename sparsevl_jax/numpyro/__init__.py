"""Whole NumPyro models in, and our priors out."""

try:
    import numpyro  # noqa: F401
except ImportError as error:
    raise ImportError("sparsevl_jax.numpyro needs NumPyro: install this package with its [numpyro] extra") from error

from sparsevl_jax.numpyro.fitting import fit
from sparsevl_jax.numpyro.priors import sample

__all__ = ["fit", "sample"]
