"""`sample_prior`."""

import jax

from sparsevl_jax._core import memory
from sparsevl_jax._core.checks import check_count
from sparsevl_jax._core.context import own_settings
from sparsevl_jax._core.execution import by_trace
from sparsevl_jax._core.tree import PyTree
from sparsevl_jax.effects import placing
from sparsevl_jax.priors.space import flatten_priors, layout_of


def sample_prior(prior: PyTree, key: jax.Array, n: int) -> PyTree:
    """Draws of the parameters as g receives them, on a new first axis.

    Args:
        prior: as for `fit`. A learned `share` or `omega` is drawn afresh for each draw. A learned scale has no prior
            without data, and is refused.
        key: a JAX random key.
        n: the number of draws.

    Examples:
        >>> draws = svl.sample_prior({"rate": svl.BoundedPrior(), "w": svl.SparsePrior(3)}, jax.random.key(0), 5)
        >>> draws["rate"].shape, draws["w"].shape
        ((5,), (5, 3))
    """
    check_count(n, "n")
    (priors, structure), dtype = flatten_priors(prior), jax.dtypes.canonicalize_dtype(float)
    memory.require(4 * n * layout_of(prior).size * dtype.itemsize, f"drawing {n:,} samples", "Draw fewer at a time.")

    @own_settings()
    def one(key: jax.Array) -> list[jax.Array]:
        pairs = zip(priors, jax.random.split(key, len(priors)), strict=True)
        standard = [own.draw(key, dtype) for own, key in pairs]  # random effects have yet to be moved and scaled
        return placing.placed(prior, structure.unflatten(standard))

    return structure.unflatten(by_trace(lambda key: jax.vmap(one)(jax.random.split(key, n)), key))
