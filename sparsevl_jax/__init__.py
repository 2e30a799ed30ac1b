"""Sparse Bayesian inference in any differentiable model, after Daunizeau (arXiv:1703.07168)."""

import importlib
from typing import TYPE_CHECKING, Any

from sparsevl_jax import _legacy

__version__ = "0.5.0"

_legacy.register_old_modules()

if TYPE_CHECKING:
    from sparsevl_jax import catalogue, plots
    from sparsevl_jax._core.status import ConvergenceWarning, Status
    from sparsevl_jax.averaging import average
    from sparsevl_jax.evidence import compare
    from sparsevl_jax.fitting import fit
    from sparsevl_jax.groups.fitting import fit_group
    from sparsevl_jax.groups.selection import compare_group
    from sparsevl_jax.likelihoods import (
        Bernoulli,
        Binomial,
        Categorical,
        Custom,
        GaussianNoise,
        LogLikelihood,
        NegativeBinomial,
        Poisson,
        StudentT,
    )
    from sparsevl_jax.loading import load
    from sparsevl_jax.methods.options import EP, NUTS, SMC, Auto, Gibbs, Importance, Laplace
    from sparsevl_jax.models import Dynamic, Linear
    from sparsevl_jax.montecarlo import monte_carlo
    from sparsevl_jax.posterior import Posterior
    from sparsevl_jax.priors import (
        BoundedPrior,
        ElasticNetPrior,
        GaussianPrior,
        HorseshoePrior,
        MappedPrior,
        PositivePrior,
        RandomEffects,
        SparsePrior,
        SpikeSlabPrior,
    )
    from sparsevl_jax.recovery import recover
    from sparsevl_jax.recovery.information import expected_information
    from sparsevl_jax.reduction import reduce
    from sparsevl_jax.sampling import log_density
    from sparsevl_jax.simulation import sample_prior, simulate
    from sparsevl_jax.study.experiment import sweep
    from sparsevl_jax.transform import sparsify, unsparsify

# Names load on first use, so that `sparsevl --help` does not wait for JAX.
_MODULES = {
    "averaging": ["average"],
    "evidence": ["compare"],
    "fitting": ["fit"],
    "groups.fitting": ["fit_group"],
    "groups.selection": ["compare_group"],
    "likelihoods": [
        "Bernoulli",
        "Binomial",
        "Categorical",
        "Custom",
        "GaussianNoise",
        "LogLikelihood",
        "NegativeBinomial",
        "Poisson",
        "StudentT",
    ],
    "loading": ["load"],
    "methods.options": ["EP", "NUTS", "SMC", "Auto", "Gibbs", "Importance", "Laplace"],
    "models": ["Dynamic", "Linear"],
    "montecarlo": ["monte_carlo"],
    "posterior": ["Posterior"],
    "recovery": ["recover"],
    "recovery.information": ["expected_information"],
    "simulation": ["sample_prior", "simulate"],
    "reduction": ["reduce"],
    "priors": [
        "BoundedPrior",
        "ElasticNetPrior",
        "GaussianPrior",
        "HorseshoePrior",
        "MappedPrior",
        "PositivePrior",
        "RandomEffects",
        "SparsePrior",
        "SpikeSlabPrior",
    ],
    "sampling": ["log_density"],
    "_core.status": ["ConvergenceWarning", "Status"],
    "study.experiment": ["sweep"],
    "transform": ["sparsify", "unsparsify"],
}

__all__ = [
    "EP", "NUTS", "SMC", "Auto", "Bernoulli", "Binomial", "BoundedPrior", "Categorical", "ConvergenceWarning",
    "Custom", "Dynamic", "ElasticNetPrior", "GaussianNoise", "GaussianPrior", "Gibbs", "HorseshoePrior", "Importance",
    "Laplace", "Linear", "LogLikelihood", "MappedPrior", "NegativeBinomial", "Poisson", "PositivePrior", "Posterior",
    "RandomEffects", "SparsePrior", "SpikeSlabPrior", "Status", "StudentT", "average", "catalogue", "compare",
    "compare_group", "expected_information", "fit", "fit_group", "load", "log_density", "monte_carlo", "plots",
    "recover", "reduce", "sample_prior", "simulate", "sparsify", "sweep", "unsparsify",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in ("catalogue", "plots"):
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
