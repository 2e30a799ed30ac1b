"""The likelihood of a `Dynamic` model whose noisy states are integrated out."""
