"""For a model that is not linear and Gaussian: EP's stand-in for its likelihood, and sites for its other priors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import take
from sparsevl_jax.methods.ep import inference as ep
from sparsevl_jax.methods.ep.marginals import averaged
from sparsevl_jax.methods.ep.rows import Sites
from sparsevl_jax.methods.ep.update import EPPosterior
from sparsevl_jax.methods.options import EP
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.report import Report
from sparsevl_jax.posterior.approximation import Marginals
from sparsevl_jax.posterior.stand_in import StandIn
from sparsevl_jax.priors import Space


class ByEP(NamedTuple):
    stand_in: StandIn
    sites: Sites
    coordinates: Space  # of both
    posterior: EPPosterior
    report: Report

    @classmethod
    def of(cls, problem: Problem, starts: Start) -> "ByEP":
        solution, stand_in, coordinates = ep.with_stand_in(EP(tolerance=1e-2), problem, starts)
        return cls(stand_in, solution.point.sites, coordinates, solution.posterior, solution.report)

    def restore_tilted(
        self, marginals: Marginals, x: jax.Array, mean: jax.Array, variance: jax.Array
    ) -> tuple[Marginals, jax.Array]:
        """Where only a site has stood in for a prior, EP's own marginal replaces that of the draws `x`.

        Each draw keeps its rank: it is moved from its level under N(mean, variance) to that quantile of the marginal.
        """
        space = self.posterior.space
        own = averaged(space, take(self.posterior, None), jnp.ones(1, x.dtype)).marginals
        levels = jax.lax.erfc((mean - x) * jax.lax.rsqrt(2 * variance)) / 2
        for prior, at in space:
            if prior.has_density and not prior.is_gaussian:
                x = x.at[:, at].set(prior.tilted_table(take(self.posterior.cavity, at)).quantile(levels[:, at]))
        has_site = space.where(lambda prior: prior.has_density and not prior.is_gaussian)
        names = ("native_mean", "native_sd", "estimate", "sd", "prob_zero")
        return marginals._replace(**{n: jnp.where(has_site, getattr(own, n), getattr(marginals, n)) for n in names}), x
