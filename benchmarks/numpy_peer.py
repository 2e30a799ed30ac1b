"""The paper's two fits as a plain NumPy/SciPy loop: Gauss-Newton in the n × n form, with a Gamma(1, 1) noise prior."""

import numpy as np
from scipy import linalg, special

TOLERANCE = 1e-6


def sparsify(theta):
    sign = np.tanh(theta / 2)
    return sign * theta**2, 2 * theta * sign + theta**2 * (1 - sign**2) / 2


def unsparsify(w):
    theta = np.maximum(np.sqrt(abs(w)), np.cbrt(2 * abs(w)))
    for _ in range(6):
        value, slope = sparsify(theta)
        theta -= (value - abs(w)) / slope
    return np.sign(w) * theta


def free_energy(n, precision, misfit, theta, log_det):
    a = 1 + n / 2
    noise = a * np.log(precision / a) - precision + special.gammaln(a) + a - n / 2 * np.log(2 * np.pi)
    return noise - (precision * misfit + theta @ theta + log_det) / 2


def gaussian(X, y):
    spectrum, vectors = linalg.eigh(X @ X.T)
    projected, precision = vectors.T @ y, 1 / np.mean(y**2)
    for _ in range(500):
        left = 1 / (1 + precision * spectrum)
        misfit, last = np.sum((left * projected) ** 2), precision
        precision = (2 + left.sum()) / (2 + misfit)
        if abs(np.log(precision / last)) < TOLERANCE:
            break
    w = X.T @ (vectors @ (precision * left * projected))
    return w, precision, free_energy(len(y), precision, misfit, w, -np.log(left).sum())


def sparse(X, y, w, precision):
    theta, identity = unsparsify(w), np.eye(len(y))
    for _ in range(500):
        w, slope = sparsify(theta)
        J, residual = X * slope, y - X @ w
        whitener = linalg.lapack.dtrtri(linalg.cholesky(identity + precision * J @ J.T, lower=True), lower=True)[0]
        step = precision * J.T @ (whitener.T @ (whitener @ (residual + J @ theta))) - theta
        trials = theta + 0.5 ** np.arange(8)[:, None] * step
        costs = precision * np.sum((y - sparsify(trials)[0] @ X.T) ** 2, axis=1) + np.sum(trials**2, axis=1)
        theta, last = trials[np.argmin(costs)], precision
        precision = (2 + np.sum(whitener**2)) / (2 + residual @ residual)
        if max(abs(step).max(), abs(np.log(precision / last))) < TOLERANCE:
            break
    return w, free_energy(len(y), precision, residual @ residual, theta, -2 * np.log(whitener.diagonal()).sum())


def both(X, y):
    w, precision, f_gaussian = gaussian(X, y)
    return sparse(X, y, w, precision)[1] - f_gaussian
