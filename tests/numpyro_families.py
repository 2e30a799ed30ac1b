"""An example of each of NumPyro's distributions, as a function of a positive number near 1."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

COV = np.array([[1.0, 0.3], [0.3, 0.8]])
CORRELATION, ROOT, PAIR = np.array([[1.0, 0.4], [0.4, 1.0]]), np.linalg.cholesky(COV), np.array([0.7, 1.4])
HALVES, SOME = dist.Categorical(np.array([0.4, 0.6])), np.array(True)


def _simplex(a):
    return jnp.stack([a, 1 + 0 * a, 2 + 0 * a], axis=-1) / (a + 3)


def _drift(a):
    return lambda x, t: (-a * x, 0.5 + 0 * x)


CONTINUOUS = {
    "AsymmetricLaplace": lambda a: dist.AsymmetricLaplace(a, 1.0, 1.5),
    "AsymmetricLaplaceQuantile": lambda a: dist.AsymmetricLaplaceQuantile(a, 1.0, 0.3),
    "Beta": lambda a: dist.Beta(2 * a, 3.0),
    "BetaProportion": lambda a: dist.BetaProportion(a / 3, 8.0),
    "Cauchy": lambda a: dist.Cauchy(a, 2.0),
    "Chi2": lambda a: dist.Chi2(3 * a),
    "Dagum": lambda a: dist.Dagum(2.0, 6.0, a),
    "DoublyTruncatedPowerLaw": lambda a: dist.DoublyTruncatedPowerLaw(-2 * a, 1.0, 5.0),
    "Exponential": lambda a: dist.Exponential(a),
    "FoldedDistribution": lambda a: dist.FoldedDistribution(dist.Normal(a, 1.0)),
    "Gamma": lambda a: dist.Gamma(3.0, a),
    "Gompertz": lambda a: dist.Gompertz(a, 1.5),
    "Gumbel": lambda a: dist.Gumbel(a, 2.0),
    "HalfCauchy": lambda a: dist.HalfCauchy(a),
    "HalfNormal": lambda a: dist.HalfNormal(a),
    "InverseGamma": lambda a: dist.InverseGamma(7.0, a),
    "Kumaraswamy": lambda a: dist.Kumaraswamy(2 * a, 3.0),
    "Laplace": lambda a: dist.Laplace(a, 2.0),
    "LeftTruncatedDistribution": lambda a: dist.TruncatedNormal(a, 1.0, low=0.5),
    "LeftTruncatedGamma": lambda a: dist.TruncatedGamma(3.0, a, low=1.0),
    "Levy": lambda a: dist.Levy(0.5, a),
    "LogNormal": lambda a: dist.LogNormal(a, 0.5),
    "LogUniform": lambda a: dist.LogUniform(0.5, 4 * a),
    "Logistic": lambda a: dist.Logistic(a, 2.0),
    "LowerTruncatedPowerLaw": lambda a: dist.LowerTruncatedPowerLaw(-6 * a, 1.0),
    "MixtureGeneral": lambda a: dist.MixtureGeneral(HALVES, [dist.Uniform(0, 1), dist.Uniform(0, 10 * a)]),
    "MixtureGeneral, with a gap": lambda a: dist.MixtureGeneral(HALVES, [dist.Uniform(0, 1), dist.Uniform(2, 3 * a)]),
    "MixtureSameFamily": lambda a: dist.MixtureSameFamily(HALVES, dist.Gamma(3.0, a * PAIR**3)),
    "Normal": lambda a: dist.Normal(a, 2.0),
    "Pareto": lambda a: dist.Pareto(1.5, 6 * a),
    "RelaxedBernoulliLogits": lambda a: dist.RelaxedBernoulli(1.5, logits=a),
    "RightTruncatedDistribution": lambda a: dist.TruncatedNormal(a, 1.0, high=0.5),
    "RightTruncatedGamma": lambda a: dist.TruncatedGamma(3.0, a, high=4.0),
    "SoftLaplace": lambda a: dist.SoftLaplace(a, 2.0),
    "StudentT": lambda a: dist.StudentT(7.0, a, 2.0),
    "TransformedDistribution": lambda a: dist.TransformedDistribution(
        dist.Exponential(a), transforms.AffineTransform(2.0, -3.0)
    ),
    "TransformedDistribution, twice": lambda a: dist.TransformedDistribution(
        dist.Beta(2 * a, 2.0), [transforms.AffineTransform(-1.0, 3.0), transforms.ExpTransform()]
    ),
    "TruncatedPolyaGamma": lambda a: dist.TruncatedPolyaGamma(),
    "TwoSidedTruncatedDistribution": lambda a: dist.TruncatedNormal(a, 1.0, low=-1.0, high=2.0),
    "TwoSidedTruncatedGamma": lambda a: dist.TruncatedGamma(3.0, a, low=1.0, high=4.0),
    "Uniform": lambda a: dist.Uniform(-1.0, 3 * a),
    "VonMises": lambda a: dist.VonMises(a, 4.0),
    "Weibull": lambda a: dist.Weibull(a, 1.5),
}
JOINT = {
    "CAR": lambda a: dist.CAR(a * PAIR, 0.5, 2.0, np.array([[0.0, 1.0], [1.0, 0.0]])),
    "CirculantNormal": lambda a: dist.CirculantNormal(a * np.ones(3), covariance_row=np.array([1.0, 0.3, 0.3])),
    "Dirichlet": lambda a: dist.Dirichlet(8 * _simplex(a)),
    "EulerMaruyama": lambda a: dist.EulerMaruyama(np.array([0.0, 0.5, 1.0]), _drift(a), dist.Normal(1.0, 1.0)),
    "GaussianCopula": lambda a: dist.GaussianCopula(dist.Exponential(a), CORRELATION),
    "GaussianCopulaBeta": lambda a: dist.GaussianCopulaBeta(3 * a * PAIR, 3 * PAIR, CORRELATION),
    "GaussianRandomWalk": lambda a: dist.GaussianRandomWalk(a, 3),
    "GaussianStateSpace": lambda a: dist.GaussianStateSpace(2, 0.5 * np.eye(2), a * COV),
    "InverseWishart": lambda a: dist.InverseWishart(12.0, a * COV),
    "InverseWishartCholesky": lambda a: dist.InverseWishartCholesky(12.0, a * COV),
    "LKJ": lambda a: dist.LKJ(3, 3 * a),
    "LKJCholesky": lambda a: dist.LKJCholesky(3, 3 * a),
    "LowRankMultivariateNormal": lambda a: dist.LowRankMultivariateNormal(a * PAIR, PAIR[:, None], PAIR),
    "MatrixNormal": lambda a: dist.MatrixNormal(a * COV, ROOT, ROOT),
    "MultivariateNormal": lambda a: dist.MultivariateNormal(a * PAIR, COV),
    "MultivariateStudentT": lambda a: dist.MultivariateStudentT(8.0, a * PAIR, ROOT),
    "ProjectedNormal": lambda a: dist.ProjectedNormal(a * PAIR),
    "SineBivariateVonMises": lambda a: dist.SineBivariateVonMises(a, 0.0, 4.0, 4.0, 0.5),
    "SineSkewed": lambda a: dist.SineSkewed(dist.VonMises(a * PAIR, 4.0).to_event(1), PAIR / 5),
    "Wishart": lambda a: dist.Wishart(8.0, a * COV),
    "WishartCholesky": lambda a: dist.WishartCholesky(8.0, a * COV),
    "ZeroSumNormal": lambda a: dist.ZeroSumNormal(a, (3,)),
}
WITH_ATOMS = {
    "BernoulliLogits": lambda a: dist.Bernoulli(logits=a),
    "BernoulliProbs": lambda a: dist.Bernoulli(a / 3),
    "BetaBinomial": lambda a: dist.BetaBinomial(2 * a, 3.0, 12),
    "BetaNegativeBinomial": lambda a: dist.BetaNegativeBinomial(2 * a, 9.0, 5.0),
    "BinomialLogits": lambda a: dist.Binomial(12, logits=a),
    "BinomialProbs": lambda a: dist.Binomial(12, a / 3),
    "CategoricalLogits": lambda a: dist.Categorical(logits=4 * _simplex(a)),
    "CategoricalProbs": lambda a: dist.Categorical(_simplex(a)),
    "Delta": lambda a: dist.Delta(2.0, a),
    "DirichletMultinomial": lambda a: dist.DirichletMultinomial(8 * _simplex(a), 12),
    "DiscreteUniform": lambda a: dist.DiscreteUniform(2, 7),
    "GammaPoisson": lambda a: dist.GammaPoisson(3.0, a),
    "GeometricLogits": lambda a: dist.Geometric(logits=-a),
    "GeometricProbs": lambda a: dist.Geometric(a / 3),
    "HurdleGamma": lambda a: dist.HurdleGamma(0.3, 3.0, a),
    "HurdleLogNormal": lambda a: dist.HurdleLogNormal(0.3, a, 0.5),
    "HurdleLogits": lambda a: dist.HurdleDistribution(dist.Binomial(5, 0.3), gate_logits=-a),
    "HurdlePoisson": lambda a: dist.HurdlePoisson(0.3, a),
    "HurdleProbs": lambda a: dist.HurdleNegativeBinomial2(0.3, 2 * a, 3.0),
    "MixtureGeneral, of counts": lambda a: dist.MixtureGeneral(
        HALVES, [dist.Binomial(3, 0.5), dist.Binomial(12, a / 2)]
    ),
    "MixtureGeneral, of classes": lambda a: dist.MixtureGeneral(
        HALVES, [dist.Categorical(_simplex(a)), dist.Categorical(_simplex(9 * a))]
    ),
    "MixtureSameFamily, of counts": lambda a: dist.MixtureSameFamily(HALVES, dist.Poisson(a * PAIR**4)),
    "MultinomialLogits": lambda a: dist.Multinomial(12, logits=4 * _simplex(a)),
    "MultinomialProbs": lambda a: dist.Multinomial(12, _simplex(a)),
    "NegativeBinomial2": lambda a: dist.NegativeBinomial2(4 * a, 3.0),
    "NegativeBinomialLogits": lambda a: dist.NegativeBinomialLogits(3.0, a),
    "NegativeBinomialProbs": lambda a: dist.NegativeBinomialProbs(3.0, a / 2),
    "OrderedLogistic": lambda a: dist.OrderedLogistic(a * jnp.ones(()), np.array([0.0, 1.0, 2.5])),
    "Poisson": lambda a: dist.Poisson(4 * a),
    "ZeroInflatedLogits": lambda a: dist.ZeroInflatedDistribution(dist.Binomial(5, 0.6), gate_logits=-a),
    "ZeroInflatedPoisson": lambda a: dist.ZeroInflatedPoisson(0.3, 4 * a),
    "ZeroInflatedProbs": lambda a: dist.ZeroInflatedNegativeBinomial2(4 * a, 3.0, gate=0.3),
}
CENSORED = {
    "IntervalCensoredDistribution": lambda a: dist.IntervalCensoredDistribution(dist.Normal(a, 1.0), ~SOME, ~SOME),
    "LeftCensoredDistribution": lambda a: dist.LeftCensoredDistribution(dist.Normal(a, 1.0), SOME),
    "RightCensoredDistribution": lambda a: dist.RightCensoredDistribution(dist.Normal(a, 1.0), SOME),
}
# Wrappers, which every test puts around the others, and those that are no distributions of data.
OTHERS = {
    "Distribution": None,
    "ExpandedDistribution": None,
    "Independent": None,
    "MaskedDistribution": None,
    "ImproperUniform": lambda a: dist.ImproperUniform(constraints.positive, (), ()),
    "Unit": lambda a: dist.Unit(a),
}
