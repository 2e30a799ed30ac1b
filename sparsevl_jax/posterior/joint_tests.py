"""One test for a group of parameters under EP, from what all else says of them together."""

from typing import Any

import jax
import jax.numpy as jnp

from sparsevl_jax.numerics.blocks import Groups, Stack
from sparsevl_jax.numerics.covariance import Covariance
from sparsevl_jax.posterior.approximation import Approximation
from sparsevl_jax.priors.joint import JointCavity, Statistic
from sparsevl_jax.priors.tilted import Cavity


def p_values(approximation: Approximation, which: int, groups: Groups, observations: Any, unseen: Any = 0) -> jax.Array:
    """For each parameter of the sparse prior number `which`, that of its group.

    With the number of `observations` from which a noise was learned, this is an F-test, and otherwise a χ² test.
    `unseen` is the log evidence against zero that a linearised g has hidden from the cavities.
    """
    slices = approximation.space.layout.slices
    at = slices[which]

    def of_component(centre: jax.Array, covariance: Covariance, cavities: list[Any]) -> tuple[Statistic, jax.Array]:
        def of_stack(stack: Stack, mean: jax.Array, own: Cavity) -> Statistic:
            return JointCavity.of(stack, covariance.blocks(stack.positions + at.start), mean, own).statistic(stack, own)

        variances = covariance.variances()
        pairs = zip(cavities, slices, strict=True)
        used = sum(jnp.sum(1 - variances[s] if own is None else own.root**2 * variances[s]) for own, s in pairs)
        return groups.each(of_stack, centre[at], cavities[which]), jnp.asarray(used)

    cavities = [own and own.cavity for own in approximation.tilted]
    found = jax.vmap(of_component)(approximation.centres, approximation.covariances, cavities)
    (chi_squared, rank, misfit, own), used = jax.tree.map(lambda x: approximation.weights @ x, found)
    chi_squared, rank = jnp.maximum(chi_squared, 0) + 2 * unseen, jax.lax.stop_gradient(jnp.maximum(rank, 1))
    if observations is None:
        return jax.lax.igammac(rank / 2, chi_squared / 2)
    # Where the weights use up most of the data, the learned prior says as much of the spread as the noise does.
    unused = jnp.maximum(observations - used, observations / 2)
    left, freedom = jnp.maximum(unused - misfit, 0.05 * unused), jnp.maximum(unused - rank + own, 1)
    return jax.lax.betainc(jax.lax.stop_gradient(freedom) / 2, rank / 2, left / (left + chi_squared))
