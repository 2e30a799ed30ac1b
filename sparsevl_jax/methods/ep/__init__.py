"""Expectation propagation on the same model."""
