"""What a method is given (model, data, prior and start, on flat vectors), and what it returns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp

from sparsevl_jax._core import memory
from sparsevl_jax._core.batching import SMALL, unbatched_on_cpu
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import concatenate, record, static
from sparsevl_jax._core.watching import Watch
from sparsevl_jax.likelihoods.observations import Observations
from sparsevl_jax.likelihoods.protocols.definition import Pair
from sparsevl_jax.methods.densities import LogDensities
from sparsevl_jax.methods.report import Report
from sparsevl_jax.models import LinearModel, Model
from sparsevl_jax.models.traced import TracedModel
from sparsevl_jax.numerics.special import irregular
from sparsevl_jax.posterior.approximation import Approximation
from sparsevl_jax.posterior.draws import Draws
from sparsevl_jax.posterior.stand_in import StandIn
from sparsevl_jax.priors import Space

T = TypeVar("T")

# A fit that can interpolate may have next to no noise, and a sparse search from there stays overfitted.
# So such a search begins with at least this share of y's variance as noise, which is also nearer to where it ends.
LEAST_INITIAL_NOISE = 0.05
_SQUARES = 6  # matrices in the smaller dimension, that a factorisation holds at once


@record
class Problem:
    model: Model
    data: Observations
    space: Space
    watch: Watch | None = None
    is_differentiated_twice: bool = static(default=False)  # of its rows, as for the gradient of a fit by EP

    def status_unless_interrupted(self, status: jax.Array, iteration: jax.Array, free_energy: jax.Array) -> jax.Array:
        """After Ctrl-C, one that ends the search."""
        if self.watch is None:
            return status
        return jnp.where(self.watch.is_interrupted(iteration, free_energy), int(Status.NOT_FINITE), status)

    @property
    def description(self) -> str:
        return f"a fit of {self.space.layout.size:,} parameters to {self.data.layout.size:,} observations"

    @property
    def working_set(self) -> int:
        """Its size; 0 without one."""
        return self.model.set_size if isinstance(self.model, LinearModel) else 0

    def in_turn(self, function: Callable[..., T]) -> Callable[..., T]:
        """A CPU takes a batch of linear problems one by one, unless they are small: each then stays in its cache."""
        is_large = self.model.is_linear and self.data.layout.size * self.space.layout.size >= SMALL
        return unbatched_on_cpu(jax.jit(function)) if is_large else function

    def require_memory(self, jacobians: int, starts: "Start") -> None:
        advice = "Use fewer parameters, observations or starts, or float32."
        p = self.space.layout.size
        of_densities = len(self.densities.X) if self.curves_through_eta else p * self.data.has_log_densities
        n = self.data.layout.size + of_densities + p * self.space.is_joint
        if self.working_set:
            n = rows_of_a_set(self.working_set, n, p)
        size = (jacobians * n + _SQUARES * min(n, p) ** 2 / p) * starts.nbytes
        memory.require(size, f"{self.description}, with its Jacobian,", advice)

    def require_density(self, user: str) -> None:
        if not all(prior.has_density for prior in self.space.priors):
            plain = not any(prior.grouping or prior.one_sided for prior in self.space.priors)
            methods = "EP() or Gibbs()" if plain else "EP()"
            raise ValueError(
                f"{user} cannot take a prior with a point mass at zero; use method={methods}, or SparsePrior"
            )

    @property
    def curves_in_g_alone(self) -> bool:
        """Whether some output has no curvature but that of g itself, which only Laplace's Hessian sees."""
        return not self.model.is_linear and not all(term.has_curvature for term in self.data.terms)

    @property
    def has_gaussian_posterior(self) -> bool:
        is_gaussian = all(term.is_least_squares and not term.learned_size for term in self.data.terms)
        return is_gaussian and self.space.is_gaussian and self.model.is_affine

    def require_curvature(self, user: str) -> None:
        if self.curves_in_g_alone:
            raise ValueError(
                f"{user} takes its curvature from the likelihood, and Custom's log_density is linear in eta; move the "
                "density from g into log_density, or fit with Laplace() or Importance()"
            )

    def nearby(self, w: jax.Array) -> jax.Array:
        """Off any point of symmetry."""
        return w + (self.space.params(0.3 * irregular(len(w), w.dtype)) - self.space.params(0 * w)) / 100

    def without_idle_rows(self, w: jax.Array) -> "Problem":
        """Whatever g returns in rows that tell nothing, NaN included, then has no effect. `w` is the start."""
        nearby = self.nearby(w)
        data = self.data if self.model.is_linear else self.data.without_certain_rows(self.model(nearby))
        observed = data.where_observed(jnp.ones(data.layout.size, w.dtype)) != 0
        return replace(self, model=self.model.without_gaps(nearby, observed), data=data)

    def linearise(self, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        """g and its Jacobian. A derivative that is not finite counts as zero, so that a search can pass through it."""
        eta, jacobian = self.model.linearise(w)
        return eta, jacobian if self.model.is_linear else jnp.where(jnp.isfinite(jacobian), jacobian, 0)

    def stand_in(self, coordinates: Space, z: jax.Array, least_squares: Callable[..., Pair]) -> StandIn:
        """g linearised at z, in these `coordinates`, under a likelihood that `least_squares(eta, jacobian)` gives."""
        eta, jacobian = self.linearise(w := coordinates.params(z))
        rows, residual = self.with_rows_of_g(w, jacobian, *least_squares(eta, jacobian))
        A, residual = self.space.with_joint_rows(coordinates.by_z(rows, coordinates.native(z)), residual, z)
        return StandIn(z, A, residual, eta, jacobian)

    def at(self, w: jax.Array, noise: jax.Array) -> Pair:
        """The likelihoods' rows and residuals."""
        eta, jacobian = self.model.linearise(w)
        return self.data.least_squares(eta, jacobian, noise)

    def least_squares(self, w: jax.Array, eta: jax.Array, jacobian: jax.Array, noise: jax.Array) -> Pair:
        return self.with_rows_of_g(w, jacobian, *self.data.least_squares(eta, jacobian, noise))

    def with_rows_of_g(self, w: jax.Array, jacobian: jax.Array, rows: jax.Array, residual: jax.Array) -> Pair:
        """Outputs that are log densities themselves have no rows of their own. More stand in for their Hessian."""
        if not self.data.has_log_densities:
            return rows, residual
        return concatenate([(rows, residual), self.densities.least_squares(w, jacobian)])

    @property
    def densities(self) -> LogDensities:
        """If the data have any."""
        return LogDensities(cast(TracedModel, self.model), self.data, self.space, self.is_differentiated_twice)

    @property
    def curves_through_eta(self) -> bool:
        return isinstance(self.model, TracedModel) and self.model.curves_through_eta

    @property
    def has_linear_predictor(self) -> bool:
        """Whether the weights act through X w alone, and the likelihood's rows carry all the curvature beyond that."""
        return self.model.is_linear or self.curves_through_eta

    def undefined_rows(self, eta: jax.Array, jacobian: jax.Array) -> jax.Array:
        """The observed rows in which g or its Jacobian is not finite."""
        rows, residual = self.data.least_squares(eta, jacobian, self.data.at_noise_share(1.0))
        return ~(jnp.isfinite(rows.sum(axis=1)) & jnp.isfinite(residual))

    @property
    def may_interpolate(self) -> jax.Array:
        return self.space.layout.size >= self.data.count

    def for_start(self, where: Any = True) -> "Problem":
        """A noise level that g computes has no mode above zero if g can interpolate, so it is given a floor."""
        return replace(self, data=self.data.with_least_noise(LEAST_INITIAL_NOISE * (self.may_interpolate & where)))

    def restrained(self, noise: jax.Array) -> jax.Array:
        """`noise`, as a start for a sparse search."""
        return jnp.where(self.may_interpolate, self.data.restrained(noise, LEAST_INITIAL_NOISE), noise)

    def compressed(self) -> "Problem":
        """A tall linear model with white noise as an equivalent one with p + 1 rows."""
        term, size = self.data.white_noise, self.space.layout.size
        if term is None or not self.model.is_linear or self.working_set or self.data.layout.size <= 2 * size + 2:
            return self
        origin, unit_noise = (jnp.zeros(count, term.y.dtype) for count in (size, term.learned_size))
        rows, residual = self.at(origin, unit_noise)
        triangle = unbatched_on_cpu(lambda table: jnp.linalg.qr(table, mode="r"))(jnp.column_stack([rows, residual]))
        data = Observations((term.with_rows(triangle[:, -1]),), Layout.of(triangle[:, -1]))
        return replace(self, model=LinearModel(triangle[:, :-1], data.layout), data=data)


@record
class Start:
    params: jax.Array
    # Whether the sparse weights were given. If not, they are found from a fit under Gaussian priors.
    given: jax.Array
    rival: jax.Array | None = None  # the free energy of a fit with which this one is to be averaged
    neighbour: Any = None  # where such a fit has ended

    @property
    def nbytes(self) -> int:
        return self.params.size * self.params.dtype.itemsize


class Inference(NamedTuple):
    approximation: Approximation | Draws
    free_energy: jax.Array
    noise: jax.Array  # what the likelihoods learned, with a row for each weight of the approximation, or one for all
    learned: list[dict[str, jax.Array]]  # by each prior
    families: dict[str, dict[str, jax.Array]]
    report: Report
    diagnostics: dict[str, jax.Array] | None = None
    effects: jax.Array | None = None  # standard values u for each draw, if the sampler has drawn them too

    @property
    def noise_weights(self) -> jax.Array:
        return self.approximation.weights if len(self.noise) > 1 else jnp.ones(1, self.noise.dtype)

    @property
    def mean_noise(self) -> jax.Array:
        return self.noise_weights @ self.noise


def rows_of_a_set(size: int, n: int, p: int) -> int:
    """How many rows of length p take the memory of a working set's panels, or of the whole precision."""
    return p if size >= p else 2 * size * (1 + n // p)
