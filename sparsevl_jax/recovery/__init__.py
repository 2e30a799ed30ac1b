"""`recover`: simulate from each model, fit every model to each data set, and see what comes back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsevl_jax._core.tree import PyTree
from sparsevl_jax.methods.options import EP, Method, check_method
from sparsevl_jax.montecarlo import monte_carlo
from sparsevl_jax.priors.space import layout_of
from sparsevl_jax.recovery.experiment import Experiment, check_models, labelled
from sparsevl_jax.recovery.scores import Recovery
from sparsevl_jax.simulation.loop import Feedback

__all__ = ["Recovery", "recover"]


def recover(
    models: Mapping[str, tuple[Any, PyTree]],
    *,
    args: tuple[Any, ...] = (),
    likelihood: PyTree = None,
    truth: Mapping[str, Any] | None = None,
    feedback: Feedback | None = None,
    n_datasets: int = 128,
    method: Method = EP(),
    seed: int = 0,
    **options: Any,
) -> Recovery:
    """Can this design tell the models apart, and find their parameters?

    Args:
        models: for each name, `(g, prior)`.
        args, likelihood, feedback: as for `simulate`; all models share them. A noise level may also come from a stated
            `precision_prior`, or from a fit in `truth`, and is then learned in each fit.
        truth: for any of the names, a prior, a posterior or a population from which to draw its true parameters, or
            those parameters themselves. The default is the model's prior.
        n_datasets: how many to simulate from each model.
        method: for every fit.
        seed, options: go to `monte_carlo`, such as `checkpoint`, `chunk_size` and `progress`.

    Examples:
        >>> x, prior = np.linspace(-2, 2, 50), svl.GaussianPrior(mean=1.0, scale=0.2)
        >>> models = {"line": (lambda a: a * x, prior), "parabola": (lambda a: a * x**2, prior)}
        >>> svl.recover(models, likelihood=svl.GaussianNoise(0.5), n_datasets=20).confusion.loc["line"].tolist()
        [1.0, 0.0]
    """
    check_method(method)
    check_models(models, args)
    if truth is not None and (not isinstance(truth, Mapping) or truth.keys() - models.keys()):
        raise ValueError(f"truth must be a dict whose keys are among the models' names, {list(models)}")
    if isinstance(n_datasets, bool) or not isinstance(n_datasets, int | np.integer) or n_datasets < 1:
        raise ValueError(f"n_datasets must be a whole number of at least 1, not {n_datasets!r}")
    experiment = Experiment(dict(models), dict(truth or {}), tuple(args), likelihood, feedback, method)
    results = monte_carlo(experiment, {"truth": np.arange(len(models))}, repeats=n_datasets, seed=seed, **options)
    layouts = {name: layout_of(prior) for name, (_, prior) in models.items()}
    return Recovery(labelled(results, experiment), layouts)
