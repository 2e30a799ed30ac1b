"""The likelihoods that users state, a class in a file for each, and the data bound to them."""

from sparsevl_jax.likelihoods.base import Likelihood
from sparsevl_jax.likelihoods.binomial import Bernoulli, Binomial
from sparsevl_jax.likelihoods.categorical import Categorical
from sparsevl_jax.likelihoods.custom import Custom
from sparsevl_jax.likelihoods.gaussian import GaussianNoise
from sparsevl_jax.likelihoods.negative_binomial import NegativeBinomial
from sparsevl_jax.likelihoods.poisson import Poisson
from sparsevl_jax.likelihoods.student import StudentT
from sparsevl_jax.likelihoods.terms import LogLikelihood

__all__ = [
    "Bernoulli", "Binomial", "Categorical", "Custom", "GaussianNoise", "Likelihood", "LogLikelihood",
    "NegativeBinomial", "Poisson", "StudentT",
]  # fmt: skip
