"""Drawing parameters from a prior, and data from a model."""

from sparsevl_jax.simulation.data import Simulation, simulate
from sparsevl_jax.simulation.parameters import sample_prior

__all__ = ["Simulation", "sample_prior", "simulate"]
