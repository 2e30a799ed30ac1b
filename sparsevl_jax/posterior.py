"""The result of a fit."""

import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax import display, memory, saving
from sparsevl_jax._checks import check_count, check_probability
from sparsevl_jax._tree import Packed, PyTree, is_traced, record
from sparsevl_jax.approximation import Approximation
from sparsevl_jax.models import flatten_model, pack_model
from sparsevl_jax.parameters import Layout, leaf_name
from sparsevl_jax.quadrature import safe_sqrt
from sparsevl_jax.status import Status

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


class Prediction(NamedTuple):
    mean: PyTree
    sd: PyTree


@record
class Posterior:
    """An immutable pytree that `fit` and `load` return. From `vmap`, every member has the batch axes first.

    Attributes:
        free_energy: Eq. 10 under `Laplace`; the log evidence under `EP`.
        noise_precision: its posterior mean, in the structure of y; `None` for an output without Gaussian noise.
        iterations: the steps taken.
        trace: the free energy after each step, with its last value repeated up to `max_iterations`.
    """

    free_energy: jax.Array
    noise_precision: PyTree
    iterations: jax.Array
    trace: jax.Array
    _status: jax.Array
    _approximation: Approximation
    _learned: dict[str, list[jax.Array | None]]  # by hyperparameter, then by prior
    _families: dict[str, dict[str, jax.Array]]
    _data: jax.Array  # a fingerprint

    @property
    def _layout(self) -> Layout:
        return self._approximation.space.layout

    @property
    def estimate(self) -> PyTree:
        """The transformed mode under `Laplace`; the posterior mean under `EP`."""
        return self._layout.unflatten(self._approximation.estimate)

    @property
    def sd(self) -> PyTree:
        return self._layout.unflatten(self._approximation.sd)

    @property
    def prob_zero(self) -> PyTree:
        """Eq. 11: the probability that each parameter is zero, from even prior odds."""
        return self._layout.unflatten(self._approximation.prob_zero)

    @property
    def native_mean(self) -> jax.Array:
        """μ of Eq. 8, flat. Under `EP` the native parameter of a sparse prior is the weight itself."""
        return self._approximation.native_mean

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The learned `scale` and `omega`, each in the structure of the prior.

        If `EP` learned omega, `weights`, `free_energies` and `converged` describe each prior in its average.
        """
        learned = {name: self._layout.structure.unflatten(values) for name, values in self._learned.items()}
        return learned | self._families

    @property
    def status(self) -> Any:
        """A `Status`; for a batch or inside a trace, an array of its codes."""
        return self._status if is_traced(self._status) or np.ndim(self._status) else Status(int(self._status))

    @property
    def converged(self) -> jax.Array:
        return self._status <= int(Status.GAUSS_NEWTON_FALLBACK)

    def native_cov(self) -> jax.Array:
        """Σ of Eq. 8, flat. This forms a p × p matrix."""
        size = self._layout.size
        memory.require(
            4 * size * self.native_mean.nbytes,
            f"a {size:,} × {size:,} covariance",
            "Use sd, interval, sample or predict, which do not form it.",
        )
        return self._per_lane(Approximation.native_cov)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The central credible interval of each parameter, as `(low, high)`."""
        check_probability(level, "level")
        bounds = self._per_lane(lambda one: one.interval(level))
        return self._layout.unflatten(bounds[..., 0, :]), self._layout.unflatten(bounds[..., 1, :])

    def support(self, alpha: float = 0.05, *, fdr: bool = False) -> PyTree:
        """Which parameters count as non-zero.

        Under `Laplace`, those with `prob_zero < alpha`. Under `EP`, alpha is the false-positive rate
        or, with `fdr`, the false-discovery rate (Benjamini-Hochberg).
        """
        check_probability(alpha, "alpha")
        p_value = self._approximation.p_value
        if p_value is None and fdr:
            raise ValueError("fdr needs calibrated tests: fit with method=EP()")
        if fdr:
            return self._layout.unflatten(self._per_lane(lambda one: one.discoveries(alpha)))
        return self._layout.unflatten((self._approximation.prob_zero if p_value is None else p_value) < alpha)

    def sample(self, key: jax.Array, n: int) -> PyTree:
        """`n` draws of the parameters, on a new first axis."""
        check_count(n, "n")
        memory.require(6 * n * self.native_mean.nbytes, f"drawing {n:,} samples", "Draw fewer at a time.")
        lanes = np.shape(self._status)
        keys = jax.random.split(key, lanes) if lanes else key
        return self._layout.unflatten(self._per_lane(lambda one, key: one.sample(key, n), keys))

    def predict(self, g: Callable[..., PyTree], *args: Any, noise: bool = False) -> Prediction:
        """`(mean, sd)` of `g(params, *args)`, linearised at the estimate. `noise` adds the observation noise."""
        mean, variance = self._per_lane(partial(_predict, pack_model(g, args)))
        if noise:
            variance = self._with_noise(variance)
        return Prediction(mean, jax.tree.map(safe_sqrt, variance))

    def _with_noise(self, variance: PyTree) -> PyTree:
        def add(own: jax.Array, precision: jax.Array | None) -> jax.Array:
            if precision is None:
                raise ValueError("noise=True needs GaussianNoise")
            lanes = np.shape(self._status)
            padded = lanes + (1,) * (own.ndim - precision.ndim) + precision.shape[len(lanes) :]
            return own + jnp.broadcast_to(1 / precision.reshape(padded), own.shape)

        return jax.tree.map(add, variance, self.noise_precision)

    def summary(self, level: float = 0.95, alpha: float = 0.05, *, fdr: bool = False) -> "pd.DataFrame":
        """A table with a row for each parameter."""
        import pandas as pd

        self._require_one_fit("summary")
        check_probability(level, "level")
        flat = self._approximation
        low, high = flat.interval(level)
        columns = {"estimate": flat.estimate, "sd": flat.sd, "low": low, "high": high, "prob_zero": flat.prob_zero}
        if flat.p_value is not None:
            columns["p_value"] = flat.p_value
        columns["selected"] = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.support(alpha, fdr=fdr))])
        index = pd.Index(self._layout.names(), name="parameter")
        return pd.DataFrame({name: np.asarray(values) for name, values in columns.items()}, index=index)

    def to_arviz(self, key: jax.Array, draws: int = 1000) -> Any:
        """Independent draws as ArviZ's data tree, in four chains of `draws` so that its diagnostics apply."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: install this package with its [arviz] extra") from error
        self._require_one_fit("to_arviz")
        samples = jax.tree.leaves_with_path(self.sample(key, 4 * draws))
        named = {leaf_name(path): np.asarray(leaf).reshape(4, draws, *leaf.shape[1:]) for path, leaf in samples}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=named)
        return arviz.from_dict({"posterior": named})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one versioned file without pickle. An existing file is replaced whole or not at all."""
        if is_traced(self):
            raise TypeError("save cannot be called inside jit, vmap or grad")
        saving.write(path, vars(self))

    def _per_lane(self, function: Callable[..., T], *mapped: Any) -> T:
        for _ in np.shape(self._status):
            function = jax.vmap(function)
        return function(self._approximation, *mapped)

    def _require_one_fit(self, action: str) -> None:
        if not isinstance(self.status, Status):
            raise ValueError(
                f"{action} takes a single fit, outside jit; pick a lane with jax.tree.map(lambda x: x[i], posterior)"
            )

    def _is_plain(self) -> bool:
        return isinstance(self._status, jax.Array | np.ndarray | np.integer) and not is_traced(self)

    def __repr__(self) -> str:
        return display.as_text(self) if self._is_plain() else f"Posterior({self._layout.size} parameters, traced)"

    def _repr_html_(self) -> str | None:
        return display.as_html(self) if self._is_plain() else None


@jax.jit
def _predict(packed: Packed, approximation: Approximation) -> tuple[PyTree, PyTree]:
    model = flatten_model(packed, approximation.space.layout, approximation.estimate.dtype)
    mean, jacobian = model.linearise(approximation.estimate)
    return model.outputs.unflatten(mean), model.outputs.unflatten(approximation.propagate(jacobian))


def load(path: str | os.PathLike[str], *, like: PyTree = None) -> Posterior:
    """Read what `Posterior.save` wrote.

    Dicts, lists, tuples and named tuples come back as they were. Other pytree classes come back as
    named tuples, unless `like` gives the prior, whose structure is then used.
    """
    return Posterior(**saving.read(path, like))
