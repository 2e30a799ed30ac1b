"""Inference methods, and the Gaussian linear algebra that they share."""
