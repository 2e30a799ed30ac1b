"""The paper's experiment: simulate a linear model, fit it under sparse and Gaussian priors, and score both."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sparsevl_jax._core.batching import when
from sparsevl_jax._core.checks import as_numbers, check_count, finite, raise_on_failure
from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.tree import flatten, record, stack, static, take
from sparsevl_jax.fitting import fit
from sparsevl_jax.likelihoods import GaussianNoise
from sparsevl_jax.methods import ridge
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.methods.laplace import paper
from sparsevl_jax.methods.options import EP, Gibbs, Laplace, Method, check_method
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.models import Linear
from sparsevl_jax.montecarlo.runner import Description, in_precision, monte_carlo
from sparsevl_jax.posterior import Posterior
from sparsevl_jax.priors import GaussianPrior, Prior, SparsePrior

if TYPE_CHECKING:
    import xarray as xr

ALPHA = 0.05
TOLERANCE = 0.01  # in posterior SDs; far below the Monte-Carlo error of any mean


class Dataset(NamedTuple):
    X: jax.Array
    w: jax.Array
    y: jax.Array


def _normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Drawn in float32, so that a key gives the same data set in either precision."""
    return jax.random.normal(key, shape, jnp.float32).astype(float)


def simulate(key: jax.Array, n_obs: int, n_params: int, precision: ArrayLike, sparsity: ArrayLike) -> Dataset:
    """X and w are standard normal, with round(sparsity · n_params) weights zeroed; noise has variance 1 / precision."""
    draws = _normal(key, ((n_obs + 1) * (n_params + 1),)).reshape(n_obs + 1, n_params + 1)
    X, noise = draws[:-1, :-1], draws[:-1, -1]
    # The columns are exchangeable, so which weights are zeroed does not matter.
    w = jnp.where(jnp.arange(n_params) < jnp.round(jnp.float32(sparsity) * n_params), 0, draws[-1, :-1])
    return Dataset(X, w, X @ w + noise / jnp.sqrt(precision))


def correlation(estimate: jax.Array, truth: jax.Array) -> jax.Array:
    """Pearson's r. An estimate of all zeros tells nothing, and scores 0."""
    a, b = estimate - estimate.mean(), truth - truth.mean()
    return jnp.where(jnp.any(a != 0), a @ b / jnp.sqrt((a @ a) * (b @ b)), 0)


def noise_model(method: Method) -> GaussianNoise:
    return GaussianNoise(precision_prior=(1.0, 1.0)) if isinstance(method, Laplace) else GaussianNoise()


@jax.jit(static_argnames="method")
def gaussian_fit(data: Dataset, prior: Prior, method: Method) -> ridge.Ridge:
    """`fit` under `GaussianPrior(n_params)`, without the covariance, which the study does not use."""

    def relaxed(prior: Prior) -> Problem:
        return Inputs.of(Linear(data.X), data.y, prior, (), noise_model(method), None, 1).problem()[0].compressed()

    rival = relaxed(GaussianPrior(len(data.w)))
    if isinstance(method, Laplace) and method.search == "paper":
        return paper.of_ridge(method, rival)
    if not isinstance(method, Laplace) or not isinstance(prior, SparsePrior):
        return ridge.fit(rival)
    # At scale 1 this is the fit that the sparse search starts from, and XLA makes it only once.
    return when(jnp.any(prior.scale != 1), lambda: ridge.fit(rival), ridge.fit(relaxed(prior)))


def to_suit_a_mean(method: Method) -> Method:
    """With a looser tolerance, unless the user has chosen one."""
    is_default = isinstance(method, Laplace | EP) and method.tolerance == type(method)().tolerance
    return replace(method, tolerance=TOLERANCE) if is_default else method  # type: ignore[type-var]


def fit_both(data: Dataset, prior: Prior, method: Method) -> tuple[Posterior, Posterior]:
    """Under `prior`, and under a Gaussian one that learns its scale if `prior` does."""
    learns_scale, size = isinstance(getattr(prior, "scale", None), str), len(data.w)
    rival = SparsePrior(size, scale="learn" if learns_scale else 1.0, rho=0.0, omega=1.0)

    def fit_one(one: Prior) -> Posterior:
        own = EP() if isinstance(method, Gibbs) and one is rival else method
        return fit(Linear(data.X), data.y, one, likelihood=noise_model(method), method=own)

    if flatten(prior)[1] != flatten(rival)[1] or any(map(np.ndim, jax.tree.leaves(prior))):
        return fit_one(prior), fit_one(rival)
    both = jax.lax.map(fit_one, stack([prior, rival]))  # one program serves both
    return take(both, 0), take(both, 1)


def _averages_over_the_rival(prior: Any, method: Method) -> bool:
    """To learn omega, EP fits a plain sparse prior under several families, of which the first is Gaussian."""
    learns_omega = type(prior) is SparsePrior and isinstance(prior.omega, str)
    return isinstance(method, EP) and learns_omega and not prior.nonnegative and prior.groups is None


class _Rival(NamedTuple):
    estimate: jax.Array
    free_energy: jax.Array
    converged: jax.Array


def _gaussian_family(posterior: Posterior) -> _Rival:
    mixture: Any = posterior._approximation
    free_energy, converged = (posterior._families[column]["gaussian"] for column in ("free_energies", "converged"))
    return _Rival(mixture.space.params(mixture.centres[0]), free_energy, converged)


def _fit_with_rival(data: Dataset, prior: Prior, method: Method) -> tuple[Posterior, _Rival]:
    """By the least work that gives the Gaussian rival."""
    learns_scale = isinstance(getattr(prior, "scale", None), str)
    if learns_scale and not _averages_over_the_rival(prior, method):
        sparse, rival = fit_both(data, prior, method)
        return sparse, _Rival(rival.estimate, rival.free_energy, rival.converged)
    sparse = fit(Linear(data.X), data.y, prior, likelihood=noise_model(method), method=method)
    if learns_scale:
        return sparse, _gaussian_family(sparse)
    found = gaussian_fit(data, prior, method)
    return sparse, _Rival(found.z, found.free_energy, found.converged)


def score(data: Dataset, prior: Prior, method: Method) -> dict[str, jax.Array]:
    sparse, rival = _fit_with_rival(data, prior, method)
    selected, nonzero = sparse.support(ALPHA), data.w != 0
    return {
        "delta_f": sparse.free_energy - rival.free_energy,
        "r_sparse": correlation(sparse.estimate, data.w),
        "r_gaussian": correlation(rival.estimate, data.w),
        "tpr": jnp.mean(selected, where=nonzero, dtype=data.y.dtype),
        "tnr": jnp.mean(~selected, where=~nonzero, dtype=data.y.dtype),
        "estimated_sparsity": jnp.mean(~selected, dtype=data.y.dtype),
        "noise_precision": sparse.noise_precision,
        "iterations": sparse.iterations,
        "converged": sparse.converged & rival.converged,
    }


@record
class Experiment:
    prior: Prior
    method: Method = static()
    n_obs: int = static()

    compiler_effort: ClassVar[str] = "lean"

    @property
    def checkpoint_description(self) -> Description:
        plain = getattr(self.method, "optimizer", None) is None
        method, prior = repr(self.method) if plain else "Laplace with an optimizer", repr(self.prior)
        settings = {"n_obs": self.n_obs, "n_params": self.prior.shape[0], "prior": prior, "method": method}
        return Description(settings, complete=plain and "<array" not in prior and "<function" not in prior)

    def __call__(self, key: jax.Array, precision: jax.Array, sparsity: jax.Array) -> dict[str, jax.Array]:
        with own_settings():
            data = simulate(key, self.n_obs, self.prior.shape[0], precision, sparsity)
            return score(data, self.prior, to_suit_a_mean(self.method))


def sweep(
    precision: ArrayLike,
    sparsity: ArrayLike,
    *,
    n_datasets: int = 128,
    n_obs: int = 64,
    n_params: int = 128,
    prior: Prior | None = None,
    method: Method = Laplace(),
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    dtype: Any = None,
    progress: bool = False,
) -> "xr.Dataset":
    """Run the paper's experiment over a grid, with dimensions `precision`, `sparsity` and `dataset`.

    Args:
        precision: values of 1 / noise variance.
        sparsity: values of the share of weights that are zero.
        n_datasets: how many to simulate at each point.
        n_obs, n_params: the rows and the columns of X.
        prior: the sparse model's; `SparsePrior(n_params)` by default.
        method: as for `fit`.
        dtype: float32 or float64. By default the checkpoint's, or else float64 on a CPU, and JAX's setting elsewhere.
        seed, checkpoint, chunk_size, progress: as for `monte_carlo`.

    Examples:
        >>> results = svl.sweep([1.0, 10.0], [0.5, 0.9], n_datasets=2, n_obs=8, n_params=4)
        >>> results["delta_f"].shape
        (2, 2, 2)
    """
    for value, name in ((n_datasets, "n_datasets"), (n_obs, "n_obs"), (n_params, "n_params")):
        check_count(value, name, least=1 if name == "n_datasets" else 2)
    grid = {"precision": as_numbers(precision, "precision"), "sparsity": as_numbers(sparsity, "sparsity")}
    raise_on_failure(
        [
            (finite(grid["precision"]) & (grid["precision"] > 0), "precision must be finite and above 0"),
            ((grid["sparsity"] >= 0) & (grid["sparsity"] <= 1), "sparsity must lie between 0 and 1"),
        ]
    )
    prior = SparsePrior(n_params) if prior is None else prior
    if not isinstance(prior, Prior) or prior.shape != (n_params,):
        raise ValueError(f"prior must be one prior of shape ({n_params},), to match n_params; not {prior!r}")
    check_method(method)
    with in_precision(dtype, checkpoint):
        return monte_carlo(
            Experiment(prior, method, int(n_obs)),
            {name: np.atleast_1d(values) for name, values in grid.items()},
            repeats=n_datasets,
            seed=seed,
            checkpoint=checkpoint,
            chunk_size=chunk_size,
            progress=progress,
        )
