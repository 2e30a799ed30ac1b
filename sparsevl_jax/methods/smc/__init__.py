"""Tempered sequential Monte Carlo, from a Gaussian approximation to the posterior."""
