"""`log_density`: a model as other libraries' samplers take it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from sparsevl_jax._core import failures
from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.execution import program
from sparsevl_jax._core.tree import PyTree
from sparsevl_jax.effects.term import Multilevel
from sparsevl_jax.likelihoods import GaussianNoise
from sparsevl_jax.methods.inputs import Inputs
from sparsevl_jax.methods.joint import Joint


class Density(NamedTuple):
    log_density: Callable[[jax.Array], jax.Array]
    start: jax.Array
    to_params: Callable[[jax.Array], PyTree]


def log_density(
    g: Callable[..., PyTree],
    y: PyTree,
    prior: PyTree,
    *,
    args: tuple[Any, ...] = (),
    likelihood: PyTree = GaussianNoise(),
) -> Density:
    """`(log_density, start, to_params)` on one unconstrained vector, for a sampler of your own.

    The vector holds the parameters, standardised by their prior, and then whatever is learned, such as the log of the
    noise precision. The density integrates to the evidence. `start` is near its mode, and `to_params` also takes draws
    along leading axes. Random effects are integrated out, and `to_params` has `None` in their place.

    Args:
        g, y, prior, args, likelihood: as for `fit`.

    Examples:
        >>> model, noise = svl.Linear(np.eye(2)), svl.GaussianNoise(1.0)
        >>> density, start, to_params = svl.log_density(model, [4.0, 2.0], svl.GaussianPrior(2), likelihood=noise)
        >>> print(np.asarray(to_params(start)).round(1))
        [2. 1.]
    """
    with failures.explaining("log_density"):
        joint, start = jax.block_until_ready(_prepared(Inputs.of(g, y, prior, args, likelihood, None, 1)))
    return Density(jax.tree_util.Partial(_log_density, joint), start, jax.tree_util.Partial(_to_params, joint))


@program
def _prepared(inputs: Inputs) -> tuple[Joint, jax.Array]:
    problem, start, _ = inputs.problem()
    joint, start = Joint.of(problem, start, "log_density")
    return joint, jax.lax.stop_gradient(joint).near_mode(start)[0]


@jax.jit
@own_settings()
def _log_density(joint: Joint, x: jax.Array) -> jax.Array:
    return joint.log_density(x)


@jax.jit
@own_settings()
def _to_params(joint: Joint, x: jax.Array) -> PyTree:
    params = joint.problem.space.layout.unflatten(jax.numpy.vectorize(joint.params, signature="(n)->(p)")(x))
    if not isinstance(term := joint.problem.data.integral, Multilevel):
        return params
    plan = term.integrand.plan
    others = dict(zip(plan.others, params, strict=False))
    return plan.layout.structure.unflatten(map(others.get, range(len(plan.layout.shapes))))
