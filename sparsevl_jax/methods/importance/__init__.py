"""Correcting a Gaussian approximation by importance sampling, and saying whether that could be done."""
