"""The result of a fit: its distribution, its display and its file."""

from sparsevl_jax.posterior.result import Posterior, Prediction

__all__ = ["Posterior", "Prediction"]
