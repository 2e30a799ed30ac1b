"""Sampling which weights are non-zero."""
