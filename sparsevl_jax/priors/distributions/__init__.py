"""NumPyro's distributions as priors. Each is a map onto its support, and a density of its own for what is mapped."""

from sparsevl_jax.priors.distributions.stated import Stated

__all__ = ["Stated"]
