"""Figures for any posterior or sweep. Each draws on `ax`, or on a new figure, and returns the axes."""

from sparsevl_jax.plots.dynamics import network, states
from sparsevl_jax.plots.estimates import coefficients, fit, trace
from sparsevl_jax.plots.studies import comparison, confusion, heatmap, recovery
from sparsevl_jax.plots.summaries import overview

__all__ = [
    "coefficients",
    "comparison",
    "confusion",
    "fit",
    "heatmap",
    "network",
    "overview",
    "recovery",
    "states",
    "trace",
]
