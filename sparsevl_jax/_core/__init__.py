"""Plumbing that knows nothing of inference."""
