"""One subject's likelihood as a Gaussian function, fitted where the rest of the population expects that subject.

Parameters are measured as x: native ones, less the prior's centre, over the prior's SD.
"""

import functools
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.tree import select
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.numerics.linalg import inverse_cholesky
from sparsevl_jax.numerics.special import safe_sqrt

# The first is in posterior SDs. With one step toward the mode in each iteration, the subjects would lag.
_NEAR, _MOST_STEPS, _SHORTEST = 0.1, 30, 1e-4
_POINTS = {2: 96, 3: 256, 6: 1024, 12: 2048}  # of the cubature, for up to so many parameters


class SubjectPrior(NamedTuple):
    """The subject's prior, given all the others."""

    mean: jax.Array
    root: jax.Array  # triangular; root · rootᵀ is the precision

    def log_density(self, x: jax.Array) -> jax.Array:
        """Without its normaliser."""
        return -jnp.sum(((x - self.mean) @ self.root) ** 2, axis=-1) / 2


class SubjectLikelihood(NamedTuple):
    """The log likelihood is about value + slope · d - dᵀ · precision · d / 2, with d = x - mode."""

    mode: jax.Array
    value: jax.Array
    slope: jax.Array
    precision: jax.Array
    distance: jax.Array  # from the true mode, in posterior SDs
    # The first two derivatives of the subject's log evidence, by what the likelihoods learn.
    noise_slope: jax.Array
    noise_hessian: jax.Array
    size: jax.Array  # of the predictions, in noise SDs
    inflation: jax.Array  # the largest variance inflation factor of the posterior


class _Local(NamedTuple):
    x: jax.Array
    eta: jax.Array
    jacobian: jax.Array
    gram: jax.Array
    gradient: jax.Array
    root: jax.Array  # of the posterior covariance
    step: jax.Array
    distance: jax.Array


def points_for(size: int) -> int:
    """0 where there are too many parameters for a cubature."""
    return next((count for most, count in _POINTS.items() if size <= most), 0)


def fit(problem: Problem, cavity: SubjectPrior, start: jax.Array, noise: jax.Array, points: int) -> SubjectLikelihood:
    """With `points` it gives the posterior its true mean and covariance. Without, it expands around the mode."""
    local = _mode(problem, cavity, start, noise)
    value, slope, precision = problem.data.log_likelihood(local.eta, noise), local.gradient, local.gram
    if points:
        gain, slope, precision = _matched(problem, cavity, local, noise, points)
        value += gain
    else:
        slope += _gradient_of_log_width(problem, local, noise)

    def expected(h: jax.Array) -> jax.Array:
        if problem.data.integral:  # its rows would have to be differentiated twice
            return problem.data.log_likelihood(local.eta, h)
        rows, _ = problem.data.least_squares(local.eta, local.jacobian @ local.root, h)
        return problem.data.log_likelihood(local.eta, h) - jnp.sum(rows**2) / 2

    derivatives = jnp.outer(noise, noise), noise
    if len(noise):
        derivatives = jax.jacfwd(lambda h: (jax.jacfwd(expected)(h),) * 2, has_aux=True)(noise)
    size = jnp.sqrt(problem.data.squared_size(local.eta, noise))
    inflation = jnp.max((local.gram.diagonal() + jnp.sum(cavity.root**2, axis=1)) * jnp.sum(local.root**2, axis=1))
    return SubjectLikelihood(
        local.x, value, slope, precision, local.distance, derivatives[1], derivatives[0], size, inflation
    )


def linearised(problem: Problem, x: jax.Array, noise: jax.Array) -> tuple[jax.Array, ...]:
    """g, its Jacobian in x, and the rows and residual of the least-squares form."""
    eta, by_w = problem.linearise(w := problem.space.params(x))
    rows, residual = problem.least_squares(w, eta, by_w, noise)
    return eta, *(problem.space.by_z(part, problem.space.native(x)) for part in (by_w, rows)), residual


def _energy(problem: Problem, cavity: SubjectPrior, noise: jax.Array, x: jax.Array) -> jax.Array:
    return problem.data.log_likelihood(problem.model(problem.space.params(x)), noise) + cavity.log_density(x)


def _mode(problem: Problem, cavity: SubjectPrior, start: jax.Array, noise: jax.Array) -> _Local:
    """Gauss-Newton steps, at least one, each halved until the energy rises."""
    precision, eps = cavity.root @ cavity.root.T, jnp.finfo(start.dtype).eps

    def advance(carry: tuple[jax.Array, _Local]) -> tuple[jax.Array, _Local]:
        count, last = carry
        here = problem.data.log_likelihood(last.eta, noise) + cavity.log_density(last.x)
        rounding = eps * (100 * (1 + jnp.abs(here)) + 2 * jnp.sqrt(problem.data.squared_size(last.eta, noise)))

        def fails(share: jax.Array) -> jax.Array:
            gain = _energy(problem, cavity, noise, last.x + share * last.step) - here
            enough = gain >= 0.2 * share * last.distance**2 - rounding
            return ~enough & (share > _SHORTEST) & (count > 0)

        share = jax.lax.while_loop(fails, lambda share: share / 2, jnp.ones_like(here))
        x = select(share > _SHORTEST, last.x + share * last.step, last.x)
        eta, jacobian, rows, residual = linearised(problem, x, noise)
        gram, gradient = rows.T @ rows, residual @ rows
        root = inverse_cholesky(gram + precision)
        whitened = (gradient - precision @ (x - cavity.mean)) @ root
        return count + 1, _Local(x, eta, jacobian, gram, gradient, root, root @ whitened, jnp.linalg.norm(whitened))

    def goes_on(carry: tuple[jax.Array, _Local]) -> jax.Array:
        count, last = carry
        return (count < 2) | ((last.distance > _NEAR) & (count < _MOST_STEPS))

    eta, zeros = jnp.zeros(problem.data.layout.size, start.dtype), jnp.zeros_like(start)
    blank = _Local(start, eta, jnp.outer(eta, zeros), precision, zeros, precision, zeros, zeros[0])
    return jax.lax.while_loop(goes_on, advance, (jnp.int32(0), blank))[1]


def _gradient_of_log_width(problem: Problem, local: _Local, noise: jax.Array) -> jax.Array:
    """The gradient of ½ ln|Σ|, which moves the mean off the mode; by one SD at most."""
    if not problem.model.allows_reverse_twice:
        return jnp.zeros_like(local.x)
    gradient = -jax.grad(lambda x: jnp.sum((linearised(problem, x, noise)[2] @ local.root) ** 2) / 2)(local.x)
    gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
    return gradient / jnp.maximum(safe_sqrt(jnp.sum((gradient @ local.root) ** 2)), 1)


def _matched(
    problem: Problem, cavity: SubjectPrior, local: _Local, noise: jax.Array, count: int
) -> tuple[jax.Array, ...]:
    """What the value gains over the log likelihood at the mode, and the slope and precision."""
    nodes, log_weights = (part.astype(local.x.dtype) for part in _cubature(len(local.x), count))
    peak = problem.data.log_likelihood(local.eta, noise) + cavity.log_density(local.x)
    heights = jax.vmap(functools.partial(_energy, problem, cavity, noise))(local.x + nodes @ local.root.T) - peak
    heights = jnp.where(jnp.isnan(heights), -jnp.inf, heights) + (log_weights + np.sum(nodes**2, axis=1) / 2)
    weights, unit, precision = (
        jax.nn.softmax(heights),
        jnp.eye(len(local.x), dtype=peak.dtype),
        cavity.root @ cavity.root.T,
    )
    mean = weights @ nodes
    doubt = _doubt(weights, len(mean))
    root = inverse_cholesky((1 - doubt) * ((nodes - mean).T * weights) @ (nodes - mean) + doubt * unit)
    back, inverse = (local.gram + precision) @ local.root, root @ root.T
    gain = jax.nn.logsumexp(heights) + jnp.sum(jnp.log(root.diagonal())) - mean @ inverse @ mean / 2
    slope = back @ (inverse @ mean) + precision @ (local.x - cavity.mean)
    return gain, slope, local.gram + back @ (inverse - unit) @ back.T


def _doubt(weights: jax.Array, size: int) -> jax.Array:
    """The share of the expansion's own covariance. Without it, the estimates stray if few nodes carry weight."""
    return jnp.clip(size * (weights @ weights) - 0.2, 0, 1)


@functools.cache
def _cubature(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights for a standard normal, exact to degree 3, and spread widely for the sake of long tails."""
    ratio = 2.0
    for _ in range(60):  # powers of this root give the steps of an evenly spread sequence
        ratio = (1 + ratio) ** (1 / (size + 1))
    levels = (0.5 + np.arange(1, count // 2 + 1)[:, None] * ratio ** -np.arange(1.0, size + 1)) % 1
    half, spread = np.vectorize(statistics.NormalDist().inv_cdf)(levels), 1 + 1.2 / size**0.5
    nodes = np.vstack([half, -half])
    log_weights = (1 - spread**2) * np.sum(nodes**2, axis=1) / 2
    log_weights -= np.logaddexp.reduce(log_weights)
    values, vectors = np.linalg.eigh((nodes.T * np.exp(log_weights)) @ nodes)
    return nodes @ (vectors / values**0.5) @ vectors.T, log_weights
