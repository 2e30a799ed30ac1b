"""Factorisations, quadrature and fixed-point methods, on plain arrays."""
