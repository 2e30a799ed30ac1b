"""Run any experiment over a grid of conditions, on every core, device and host."""

from sparsevl_jax.montecarlo.results import FailedDatasetsWarning
from sparsevl_jax.montecarlo.runner import monte_carlo

__all__ = ["FailedDatasetsWarning", "monte_carlo"]
