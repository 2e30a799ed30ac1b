"""Cox's (1972) proportional hazards, with Efron's (1977) allowance for ties."""

from typing import Any

import jax
import jax.numpy as jnp

import sparsevl_jax as svl
from sparsevl_jax.catalogue.entry import Entry, require_count

CENSORING = 1 / 3  # its rate in a simulation, over the hazard of an average row
_NO_RISK = -1e30  # a log


def cox(predictors: int) -> Entry:
    """Each row's hazard is a common one, which is left unknown, times its relative risk exp(X @ `weights`).

    y has two columns: the time, and 1 for an event or 0 if the row was censored then. The argument is X, without an
    intercept. g gives the log of the relative risk, against a row of zeros. The likelihood is the partial one, so a
    free energy is only comparable with those of other such models. A simulation has a constant hazard, and censors at
    random.

    Args:
        predictors: the number of columns of X.

    Examples:
        >>> model, X = svl.catalogue.cox(1), np.array([[1.0], [0.0], [1.0], [0.0]])
        >>> y = np.array([[1, 1], [2, 1], [3, 1], [4, 0]])
        >>> post = svl.fit(model.g, y, model.prior, args=(X,), likelihood=model.likelihood)
        >>> print(f"{np.exp(post.predict(model.g, X).mean[0]):.1f}")
        2.1
    """
    require_count(predictors, "predictors", 1)
    prior = {"weights": svl.GaussianPrior(predictors, scale=2.5)}
    return Entry(_log_risks, prior, svl.LogLikelihood(_partial_likelihood, _sample))


def _log_risks(params: Any, X: jax.Array) -> jax.Array:
    if jnp.shape(X)[1:] != jnp.shape(params["weights"]):
        raise ValueError(f"X has shape {jnp.shape(X)}, but needs a column for each of {len(params['weights'])} weights")
    return X @ params["weights"]


def _partial_likelihood(log_risks: jax.Array, y: jax.Array) -> jax.Array:
    """Each event's log risk, less the log of the summed risks of all rows that had lasted so long.

    Of d tied events, the k-th has lost a share k / d of their own risks from that sum, for k from 0.
    """
    if y.shape != (len(log_risks), 2):
        raise ValueError(f"y has shape {y.shape}, but needs a time and an event for each of {len(log_risks)} rows")
    is_known = ~jnp.isnan(y).any(axis=1)
    time, is_event = jnp.where(is_known, y[:, 0], -jnp.inf), is_known & (y[:, 1] == 1)
    order, places = (
        jnp.lexsort((is_event, -time)),
        jnp.arange(len(y)),
    )  # the last first, and censored rows before events

    time, is_event = time[order], is_event[order]
    is_tied = (time[1:] == time[:-1]) & is_event[:-1]  # with the row before
    first = jax.lax.cummax(jnp.where(jnp.pad(is_tied, (1, 0)), 0, places))
    last = jax.lax.cummin(jnp.where(jnp.pad(is_tied, (0, 1)), len(y), places), reverse=True)
    share = ((places - first) / (last - first + 1)).astype(log_risks.dtype)

    centred = log_risks - jnp.mean(log_risks, where=is_known)
    logs = jnp.where(is_known, centred, _NO_RISK)[order]
    # `cumlogsumexp` would do, but its third derivative, which `EP` takes, compiles for long.
    _, sums = jax.lax.scan(lambda total, log: (jnp.logaddexp(total, log),) * 2, logs[0] + _NO_RISK, logs)
    with_ties, without = sums[last], jnp.where(first > 0, sums[first - 1], _NO_RISK)
    terms = jnp.where(is_event, logs - with_ties - jnp.log1p(share * jnp.expm1(without - with_ties)), 0)
    is_valid = ~is_known | (y[:, 1] == 0) | (y[:, 1] == 1)
    return jnp.where(is_valid, terms[jnp.argsort(order)], jnp.nan)


def _sample(key: jax.Array, log_risks: jax.Array) -> jax.Array:
    waits = jax.random.exponential(key, (2, len(log_risks)))
    event, censoring = waits[0] * jnp.exp(jnp.nanmean(log_risks) - log_risks), waits[1] / CENSORING
    return jnp.column_stack([jnp.minimum(event, censoring), event <= censoring])
