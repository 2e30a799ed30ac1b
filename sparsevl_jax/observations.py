"""Data bound to their likelihoods, over the flattened output eta of g.

Every term offers its log density and a local least-squares form: rows `A = root · J` and a
residual r such that the log density has gradient Aᵀr and curvature AᵀA in the parameters.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from sparsevl_jax._checks import Condition, as_numbers
from sparsevl_jax._tree import PyTree, flatten, record, static
from sparsevl_jax.likelihoods import Binomial, Categorical, GaussianNoise, Likelihood, Poisson
from sparsevl_jax.parameters import Layout

# The default noise prior is Gamma(shape, rate · variance of y): flat in log precision up to a cut-off.
# A model that can interpolate has evidence that levels off as the noise vanishes, so it gets an earlier one.
_DEFAULT_SHAPE = 1e-3
_DEFAULT_RATE = 1e-12
_DEFAULT_RATE_IF_INTERPOLATING = 1e-7


@record
class GaussianTerm:
    y: jax.Array
    weight: jax.Array  # of each row's precision; 0 where not observed
    count: jax.Array
    log_weight_sum: jax.Array
    variance: jax.Array  # of the weighted data; never 0
    gamma_prior: jax.Array | None  # (shape, rate) if the precision is learned

    def log_density(self, eta: jax.Array, log_precision: jax.Array) -> jax.Array:
        """The data part of Eq. 9."""
        misfit = jnp.sum(self.residual(eta, log_precision) ** 2)
        return 0.5 * (self.count * (log_precision - np.log(2 * np.pi).item()) + self.log_weight_sum - misfit)

    def root(self, log_precision: jax.Array) -> jax.Array:
        observed = self.weight > 0
        return jnp.where(observed, jnp.sqrt(jnp.where(observed, self.weight, 1)), 0) * jnp.exp(log_precision / 2)

    def residual(self, eta: jax.Array, log_precision: jax.Array) -> jax.Array:
        return self.root(log_precision) * jnp.where(self.weight > 0, self.y - eta, 0)

    def least_squares(
        self, eta: jax.Array, jacobian: jax.Array, log_precision: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        return scale_rows(self.root(log_precision), jacobian), self.residual(eta, log_precision)


@record
class CountTerm:
    """Binomial (Bernoulli with one trial) or Poisson. `trials` is 0 where not observed."""

    y: jax.Array
    trials: jax.Array
    poisson: bool = static()

    @property
    def count(self) -> jax.Array:
        return jnp.sum(self.trials > 0, dtype=self.y.dtype)

    def log_densities(self, eta: jax.Array) -> jax.Array:
        """One for each row, along the last axis."""
        y, trials, eta = self.y, self.trials, jnp.where(self.trials > 0, eta, 0)
        if self.poisson:
            return y * eta - trials * jnp.exp(eta) - gammaln(y + 1)
        ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
        return ways - y * jax.nn.softplus(-eta) - (trials - y) * jax.nn.softplus(eta)

    def log_density(self, eta: jax.Array, _: jax.Array) -> jax.Array:
        return jnp.sum(self.log_densities(eta))

    def score_and_information(self, eta: jax.Array) -> tuple[jax.Array, jax.Array]:
        eta = jnp.where(self.trials > 0, eta, 0)
        if self.poisson:
            rate = self.trials * jnp.exp(eta)
            return self.y - rate, rate
        success, failure = jax.nn.sigmoid(eta), jax.nn.sigmoid(-eta)
        return self.y * failure - (self.trials - self.y) * success, self.trials * success * failure

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
        score, information = self.score_and_information(eta)
        root = _floored_root(information)
        return scale_rows(root * (self.trials > 0), jacobian), score / root


@record
class CategoricalTerm:
    counts: jax.Array  # (observations, classes); a row of zeros is not observed

    @property
    def count(self) -> jax.Array:
        return jnp.sum(self.counts.any(axis=1), dtype=self.counts.dtype)

    def _log_probabilities(self, eta: jax.Array) -> tuple[jax.Array, jax.Array]:
        total = self.counts.sum(axis=1, keepdims=True)
        return jax.nn.log_softmax(jnp.where(total > 0, eta.reshape(self.counts.shape), 0)), total

    def log_density(self, eta: jax.Array, _: jax.Array) -> jax.Array:
        log_p, total = self._log_probabilities(eta)
        return jnp.sum(gammaln(total + 1)) + jnp.sum(self.counts * log_p - gammaln(self.counts + 1))

    def least_squares(self, eta: jax.Array, jacobian: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
        log_p, total = self._log_probabilities(eta)
        expected = total * jnp.exp(log_p)
        by_class = jacobian.reshape(*self.counts.shape, -1)
        centred = by_class - jnp.sum(jnp.exp(log_p)[..., None] * by_class, axis=1, keepdims=True)
        root = _floored_root(expected)
        rows = scale_rows((root * (total > 0)).ravel(), centred.reshape(jacobian.shape))
        return rows, ((self.counts - expected) / root).ravel()


Term = GaussianTerm | CountTerm | CategoricalTerm


def scale_rows(factor: jax.Array, matrix: jax.Array) -> jax.Array:
    """g may return NaN where nothing was observed, so dropped rows are replaced, not multiplied."""
    return jnp.where(factor[:, None] == 0, 0, factor[:, None] * matrix)


def _floored_root(information: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.maximum(information, jnp.finfo(information.dtype).tiny ** 0.25))


def learns_noise(term: Term) -> bool:
    return isinstance(term, GaussianTerm) and term.gamma_prior is not None


@record
class Observations:
    """All outputs of a model. `log_precision` has one entry for each term, 0 unless it learns its noise."""

    terms: tuple[Term, ...]
    layout: Layout = static()

    def __iter__(self) -> Iterator[tuple[Any, slice]]:
        return zip(self.terms, self.layout.slices, strict=True)

    @property
    def count(self) -> jax.Array:
        return jnp.sum(jnp.stack([term.count for term in self.terms]))

    def log_likelihood(self, eta: jax.Array, log_precision: jax.Array) -> jax.Array:
        return jnp.sum(jnp.stack([t.log_density(eta[at], log_precision[k]) for k, (t, at) in enumerate(self)]))

    def least_squares(
        self, eta: jax.Array, jacobian: jax.Array, log_precision: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        parts = [t.least_squares(eta[at], jacobian[at], log_precision[k]) for k, (t, at) in enumerate(self)]
        return jnp.concatenate([rows for rows, _ in parts]), jnp.concatenate([r for _, r in parts])

    def squared_size(self, eta: jax.Array, log_precision: jax.Array) -> jax.Array:
        """Of the prediction, in noise SDs: what rounding errors are relative to."""
        rows, _ = self.least_squares(eta, eta[:, None], log_precision)
        return jnp.sum(rows**2) + len(rows)

    def only_gaussian_term(self) -> GaussianTerm | None:
        term = self.terms[0]
        return term if len(self.terms) == 1 and isinstance(term, GaussianTerm) else None

    def with_rows(self, term: GaussianTerm) -> "Observations":
        return replace(self, terms=(term,), layout=Layout.of(term.y))


def as_data(y: PyTree) -> PyTree:
    """y as a pytree of arrays; a list of plain numbers is one array."""
    return jax.tree.map(lambda leaf: as_numbers(leaf, "y"), y, is_leaf=is_list_of_numbers)


def is_list_of_numbers(node: Any) -> bool:
    return type(node) in (list, tuple) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(node))


def pair_with_likelihoods(y: PyTree, likelihood: PyTree) -> list[tuple[Any, Likelihood]]:
    """One likelihood may stand for a whole subtree of y."""
    likelihoods, structure = flatten(likelihood, is_leaf=lambda node: isinstance(node, Likelihood))
    if not likelihoods or not all(isinstance(one, Likelihood) for one in likelihoods):
        raise TypeError(f"likelihood must be an instance such as GaussianNoise() or Bernoulli(), not {likelihood!r}")
    try:
        subtrees = structure.flatten_up_to(y)
    except ValueError:
        raise ValueError(f"likelihood has structure {structure}, but y has {jax.tree.structure(y)}") from None
    return [(leaf, one) for one, tree in zip(likelihoods, subtrees, strict=True) for leaf in jax.tree.leaves(tree)]


def data_conditions(y: PyTree, likelihood: PyTree, outputs: Layout | None) -> Iterator[Condition]:
    """With `outputs`, y is also held against what g returns."""
    pairs, anything_observed = pair_with_likelihoods(y, likelihood), False
    if outputs is not None:
        if jax.tree.structure(y) != outputs.structure:
            raise ValueError(f"y has structure {jax.tree.structure(y)}, but g returns {outputs.structure}")
        for (leaf, one), shape in zip(pairs, outputs.shapes, strict=True):
            yield from one._output_conditions(leaf, shape)
    for leaf, one in pairs:
        yield from one._conditions()
        yield from one._data_conditions(leaf)
        anything_observed = anything_observed | _observed(leaf, one).any()
    yield anything_observed, "y has no observed value: all are NaN or have zero weights"


def _observed(y: Any, likelihood: Likelihood) -> Any:
    weights = getattr(likelihood, "weights", None)
    return (y == y) if weights is None else (y == y) & (weights > 0)


def bind(y: PyTree, likelihood: PyTree, outputs: Layout, n_params: int, dtype: Any) -> Observations:
    pairs = zip(pair_with_likelihoods(y, likelihood), outputs.shapes, strict=True)
    interpolating = n_params >= sum(jnp.sum(_observed(leaf, one)) for leaf, one in pair_with_likelihoods(y, likelihood))
    terms = [_term(jnp.asarray(leaf, dtype), one, shape, interpolating) for (leaf, one), shape in pairs]
    return Observations(tuple(terms), outputs)


def _term(y: jax.Array, likelihood: Likelihood, shape: tuple[int, ...], interpolating: Any) -> Term:
    observed = _observed(y, likelihood)
    values = jnp.where(observed, y, 0)
    if isinstance(likelihood, GaussianNoise):
        return _gaussian_term(values, observed, likelihood, interpolating)
    if isinstance(likelihood, Categorical):
        if y.shape == shape:
            counts = values * observed.all(axis=-1, keepdims=True)
        else:
            counts = (y[..., None] == jnp.arange(shape[-1])).astype(y.dtype)
        return CategoricalTerm(counts.reshape(-1, shape[-1]))
    trials = jnp.asarray(likelihood.trials if isinstance(likelihood, Binomial) else 1, y.dtype)
    return CountTerm(values.ravel(), (trials * observed).ravel(), isinstance(likelihood, Poisson))


def _gaussian_term(y: jax.Array, observed: jax.Array, noise: GaussianNoise, interpolating: Any) -> GaussianTerm:
    weight = jnp.asarray(1 if noise.weights is None else noise.weights, y.dtype) * observed
    if noise.sd is not None:
        weight = weight / jnp.asarray(noise.sd, y.dtype) ** 2
    y, weight, count = y.ravel(), weight.ravel(), observed.sum().astype(y.dtype)
    mean = jnp.sum(weight * y) / jnp.where(count > 0, jnp.sum(weight), 1)
    variance, power = (jnp.sum(weight * x**2) / jnp.maximum(count, 1) for x in (y - mean, y))
    constant = variance <= power * (100 * jnp.finfo(y.dtype).eps) ** 2
    variance = jnp.where(constant, jnp.where(power > 0, power, 1), variance)
    gamma_prior = None
    if noise.precision_prior is not None:
        gamma_prior = jnp.asarray(noise.precision_prior, y.dtype)
    elif noise.sd is None:
        rate = jnp.where(interpolating, _DEFAULT_RATE_IF_INTERPOLATING, _DEFAULT_RATE)
        gamma_prior = jnp.stack([_DEFAULT_SHAPE, rate * variance])
    return GaussianTerm(y, weight, count, jnp.sum(jnp.log(jnp.where(weight > 0, weight, 1))), variance, gamma_prior)


def fingerprint(y: PyTree, likelihood: PyTree) -> jax.Array:
    """A hash of the observed values in their order, the same in either precision."""
    pairs = pair_with_likelihoods(y, likelihood)
    values = jnp.concatenate([jnp.ravel(leaf).astype(jnp.float32) for leaf, _ in pairs])
    observed = jnp.concatenate([jnp.ravel(_observed(leaf, one)) for leaf, one in pairs])
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(jnp.where(values == 0, 0, values)), jnp.uint32)
    mixed = bits + jnp.cumsum(observed, dtype=jnp.uint32) * np.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(multiplier)
    return jnp.sum(jnp.where(observed, mixed ^ (mixed >> 16), 0), dtype=jnp.uint32)
