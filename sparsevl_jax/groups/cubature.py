"""Nodes for an integral over one subject's parameters. A product of Gauss-Hermite rules would need too many."""

import functools

import numpy as np

_POINTS = {2: 96, 3: 256, 6: 1024, 12: 2048}  # for up to so many parameters
MOST_PARAMETERS = max(_POINTS)
_FREEDOM, _SCALE = 4, 1.05


def points_for(size: int) -> int:
    """0 where there are too many parameters."""
    return next((count for most, count in _POINTS.items() if size <= most), 0)


@functools.cache
def rule(size: int, count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes ξ and log weights a, such that ∫ f(ξ) dξ ≈ (2π)^(size / 2) Σ exp(a) f(ξ).

    It is exact for a standard normal f times a polynomial of degree 3. For the sake of long tails, each coordinate of
    the nodes is spread as Student's t.
    """
    from scipy.special import stdtrit

    ratio = 2.0
    for _ in range(60):  # powers of this root give the steps of an evenly spread sequence
        ratio = (1 + ratio) ** (1 / (size + 1))
    levels = (0.5 + np.arange(1, count // 2 + 1)[:, None] * ratio ** -np.arange(1.0, size + 1)) % 1
    half = stdtrit(_FREEDOM, levels)
    nodes = _SCALE * np.vstack([half, -half])
    log_weights = np.sum((_FREEDOM + 1) * np.log1p((nodes / _SCALE) ** 2 / _FREEDOM) - nodes**2, axis=1) / 2
    log_weights -= np.logaddexp.reduce(log_weights)
    values, vectors = np.linalg.eigh((nodes.T * np.exp(log_weights)) @ nodes)
    nodes = nodes @ (vectors / values**0.5) @ vectors.T
    return nodes.astype(dtype), (log_weights + np.sum(nodes**2, axis=1) / 2).astype(dtype)
