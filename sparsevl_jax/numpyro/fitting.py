"""`fit` for a NumPyro model: read its sites, state them as a fit, and give the answer by their names."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax

from sparsevl_jax import fitting
from sparsevl_jax._core import keys
from sparsevl_jax.likelihoods import GaussianNoise
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.methods.options import Auto, Method, check_method
from sparsevl_jax.models.flattening import check_narrowed
from sparsevl_jax.numpyro import choice, export, result
from sparsevl_jax.numpyro.dependence import ModelTrace
from sparsevl_jax.numpyro.statement import Statement
from sparsevl_jax.posterior import Posterior


def fit(
    model: Callable[..., Any],
    *args: Any,
    method: Method = Auto(),
    init: dict[str, Any] | None = None,
    progress: bool = False,
    **kwargs: Any,
) -> Posterior:
    """Fit a NumPyro model. The result's parameters are its latent sites, by name.

    Args:
        model: a function of NumPyro's primitives, as its `MCMC` takes.
        *args, **kwargs: those of the model, with the data.
        method, progress: as for `sparsevl_jax.fit`.
        init: where to start some of the latent sites, by name.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def model(y):
        ...     numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1), obs=y)
        >>> post = fit(model, np.array([1.0, 3.0, 4.0]), method=svl.Laplace())
        >>> print(f"{post.estimate['mean']:.1f} ± {post.sd['mean']:.1f}")
        2.0 ± 0.5
    """
    check_method(method)
    if not callable(model):
        raise TypeError(f"model must be a function of NumPyro's primitives, not a {type(model).__name__}")
    trace = ModelTrace(bound := partial(model, *args, **kwargs))
    _check(trace)
    arguments = [("an argument", leaf) for leaf in jax.tree.leaves((args, kwargs))]
    check_narrowed([*arguments, *keys.variables(model)], trace.constants, "the model")
    statement, inputs = _stated(Statement.of(bound, trace, choice.plain_forms(trace)), trace, init)
    posterior = result.by_site(fitting.solved(inputs, method, progress), statement, trace)
    return export.remembering(posterior, statement, trace)


def _check(trace: ModelTrace) -> None:
    if not trace.latent:
        raise ValueError("the model has no latent site, so there is nothing to fit")
    if not any(site.is_observed for site in trace.sites.values()):
        raise ValueError(f"the model observes nothing, and all of {trace.latent} are latent; give it its data")


def _stated(plain: Statement, trace: ModelTrace, init: Any) -> tuple[Statement, Inputs]:
    """Only the survey of the random effects shows how many levels a row reads, and so what their integral costs."""
    effects = choice.worth_integrating(trace, plain.forms)
    while True:
        statement = replace(plain, forms=plain.forms | effects)
        inputs = Inputs.of(statement.g, statement.y(), statement.prior(), (), GaussianNoise(), statement.start(init), 1)
        costly = choice.too_dense(inputs.effects.plan, inputs.model.outputs.size) if inputs.effects else []
        if not effects.keys() & costly:
            return statement, inputs
        effects = {name: form for name, form in effects.items() if name not in costly}
