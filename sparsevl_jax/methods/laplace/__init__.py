"""Variational Laplace, the paper's method."""
