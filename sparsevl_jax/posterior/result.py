"""The result of a fit."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sparsevl_jax import _legacy
from sparsevl_jax._core import lanes, memory
from sparsevl_jax._core.checks import check_count, check_probability
from sparsevl_jax._core.execution import is_tracing, program
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import PyTree, Static, is_traced, record, static, transient
from sparsevl_jax.likelihoods import Likelihood, reading
from sparsevl_jax.likelihoods.base import flatten_likelihoods
from sparsevl_jax.models import Dynamic
from sparsevl_jax.models.flattening import Flattened
from sparsevl_jax.models.signature import Signature
from sparsevl_jax.posterior import display, export, hidden, lookalikes, new_levels, responses, saving
from sparsevl_jax.posterior.approximation import Approximation, Marginals
from sparsevl_jax.posterior.draws import Draws
from sparsevl_jax.posterior.responses import Prediction

if TYPE_CHECKING:
    import pandas as pd


_MANY = 512  # parameters


@record
class Posterior:
    """An immutable pytree that `fit` and `load` return. From `vmap`, every member has the batch axes first.

    Attributes:
        free_energy: Eq. 10 under `Laplace`; otherwise the log evidence.
        iterations: the steps taken.
        trace: the free energy after each step, with its last value repeated up to `max_iterations`.

    Examples:
        >>> post = svl.fit(svl.Linear(np.eye(2)), [4, 0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1))
        >>> print(np.asarray(post.estimate).round(2), np.asarray(post.sd).round(2))
        [2. 0.] [0.71 0.71]
    """

    __module__ = "sparsevl_jax.posterior"

    free_energy: jax.Array
    iterations: jax.Array
    trace: jax.Array
    _status: jax.Array
    _approximation: Approximation | Draws
    _likelihoods: PyTree  # as fitted, in the structure of y
    _learned: dict[str, list[jax.Array | None]]  # by hyperparameter, then by prior
    _families: dict[str, dict[str, jax.Array]]
    _diagnostics: dict[str, Any]
    _data: jax.Array  # a fingerprint
    _method: str = static()
    _names: tuple[str, ...] | None = static(default=None)
    _signature: Signature = static(default=Signature())
    _dims: export.Dims = static(default=())
    _history: dict[str, Any] | None = None  # see `Unrolled.history`
    _origin: export.Origin = transient(default=export.Origin())
    _lanes: tuple[Any, ...] | None = transient(default=None)  # labels, along the last axis of a batch
    _answers: dict[str, tuple[Any, Any]] = transient(default_factory=dict, init=False)  # the last of each, see `_kept`

    @property
    def _layout(self) -> Layout:
        return self._approximation.space.layout

    @property
    def _marginals(self) -> Marginals:
        return self._approximation.marginals

    @property
    def estimate(self) -> PyTree:
        """The transformed mode under `Laplace`; the posterior mean under `EP`."""
        return self._unflatten(self._marginals.estimate)

    @property
    def sd(self) -> PyTree:
        """The posterior SD of each parameter, in its own units."""
        return self._unflatten(self._marginals.sd)

    @property
    def prob_zero(self) -> PyTree:
        """Eq. 11: the probability that each parameter is zero, from even prior odds."""
        return self._unflatten(self._marginals.prob_zero)

    @property
    def inclusion(self) -> PyTree:
        """The probability that each weight is not zero, under a prior with a spike; 1 for other parameters."""
        return self._unflatten(self._flat_inclusion())

    def _flat_inclusion(self) -> jax.Array:
        if self._marginals.inclusion is None:
            raise ValueError('this needs a fit under a prior with a spike: SpikeSlabPrior, or omega="learn" under EP')
        return self._marginals.inclusion

    def credible_sets(self, level: float = 0.95) -> list[list[int]]:
        """Small sets of look-alike weights, each a list of rows of `summary()` with the most probable first.

        Args:
            level: the probability that a set holds a weight that is not zero.

        Examples:
            >>> model, noise = svl.Linear(np.eye(2)), svl.GaussianNoise(1.0)
            >>> svl.fit(model, [8.0, 0.0], svl.SpikeSlabPrior(2), likelihood=noise, method=svl.EP()).credible_sets()
            [[0]]
        """
        self._require_one_fit("credible_sets")
        self._flat_inclusion()
        check_probability(level, "level")
        if "leads" not in self._diagnostics:
            raise ValueError(
                'credible_sets needs the look-alikes that a fit records, which search="plain" and reduce do not; '
                "fit with EP() or Gibbs()"
            )
        return [list(one.members) for one in self._credible_sets(level)]

    @property
    def diagnostics(self) -> dict[str, Any]:
        """`r_squared`, `residual_autocorrelation` and the number of `outliers`, in the structure of y.

        The samplers add `free_energy_error` and `effective_draws`, and a fit on a working set has the first of those.
        `Importance` adds `pareto_k`, and `NUTS` its worst `r_hat` and the share of transitions that were `divergent`.
        `is_rough` says whether a few draws show `Laplace`'s or `EP`'s Gaussian to be far from the posterior. A value
        that does not apply, or was not looked at, is `None`.
        """
        outputs, found = flatten_likelihoods(self._likelihoods)[1], self._diagnostics
        names, blank = ("r_squared", "residual_autocorrelation", "outliers"), [None] * outputs.num_leaves
        by_output = {name: outputs.unflatten(found.get(name, blank)) for name in names}
        of_all = ("pareto_k", "effective_draws", "free_energy_error", "r_hat", "divergent")
        size = found.get("roughness", np.nan)
        is_rough = None if is_traced(size) or np.ndim(size) or np.isnan(size) else float(size) > 1
        return by_output | {name: found.get(name) for name in of_all} | {"is_rough": is_rough}

    @property
    def native_mean(self) -> jax.Array:
        """μ of Eq. 8, flat. Under `EP` the native parameter of a sparse prior is the weight itself."""
        return self._marginals.native_mean

    @property
    def noise_precision(self) -> PyTree:
        """Its posterior mean, in the structure of y; `None` for an output without Gaussian noise."""
        likelihoods, outputs = flatten_likelihoods(self._likelihoods)
        return outputs.unflatten([one.noise_precision for one in likelihoods])

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The learned `scale` and `omega`, each in the structure of the prior.

        `ar` and `dispersion` are in the structure of y. If `EP` learned omega, `weights`, `free_energies` and
        `converged` describe each prior in its average.
        """
        learned = {name: self._layout.structure.unflatten(values) for name, values in self._learned.items()}
        return learned | self._of_likelihoods() | self._families

    def _of_likelihoods(self) -> dict[str, PyTree]:
        likelihoods, outputs = flatten_likelihoods(self._likelihoods)
        found = [one.hyperparameters() for one in likelihoods]
        return {name: outputs.unflatten([own.get(name) for own in found]) for own in found for name in own}

    @property
    def status(self) -> Any:
        """A `Status`; for a batch or inside a trace, an array of its codes."""
        return self._status if is_traced(self._status) or np.ndim(self._status) else Status(int(self._status))

    @property
    def converged(self) -> jax.Array:
        """Whether the `status` is one of those that count as converged."""
        return Status.is_converged(self._status) if isinstance(self._status, np.ndarray) else _converged(self._status)

    def native_cov(self) -> jax.Array:
        """Σ of Eq. 8, flat. This forms a p × p matrix.

        Examples:
            >>> post = svl.fit(svl.Linear(np.eye(2)), [4, 0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1))
            >>> post.native_cov().shape
            (2, 2)
        """
        size = self._layout.size
        memory.require(
            4 * size * self.native_mean.nbytes,
            f"a {size:,} × {size:,} covariance",
            "Use sd, interval, sample or predict, which do not form it.",
        )
        return self._compute(type(self._approximation).native_cov, self._approximation)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The central credible interval of each parameter, as `(low, high)`.

        Args:
            level: the probability that it holds.

        Examples:
            >>> post = svl.fit(svl.Linear(np.eye(2)), [4, 0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1))
            >>> print(np.round(post.interval(0.9), 1))
            [[ 0.8 -1.2]
             [ 3.2  1.2]]
        """
        low, high = self._flat_interval(level)
        return self._unflatten(low), self._unflatten(high)

    def _flat_interval(self, level: float, wanted: np.ndarray | None = None) -> tuple[jax.Array, jax.Array]:
        check_probability(level, "level")
        if wanted is not None or type(level) is not float or is_tracing():
            return self._compute(_interval, self._approximation, level, wanted)
        return self._kept("interval", level, lambda: self._compute(_interval, self._approximation, level, None))

    def _credible_sets(self, level: float) -> list[lookalikes.CredibleSet]:
        return self._kept("credible sets", float(level), lambda: lookalikes.credible_sets(self, level))

    def _kept(self, name: str, level: float, compute: Callable[[], Any]) -> Any:
        """Printing, the summary and the plot all ask for the same level."""
        question = (level, jax.enable_x64.value)
        asked, answer = self._answers.get(name, (None, None))
        if asked != question:
            answer = compute()
            self._answers[name] = question, answer
        return answer

    def support(self, alpha: float = 0.05, *, fdr: bool = False) -> PyTree:
        """Which parameters count as non-zero.

        Args:
            alpha: under `EP`, the false-positive rate. `Laplace` selects by `prob_zero < alpha`, and `Gibbs` by
                `inclusion > 1 - alpha`.
            fdr: whether alpha is the false-discovery rate instead: Benjamini and Hochberg's under `EP`, and the
                expected share of zeros under `Gibbs`.

        Examples:
            >>> post = svl.fit(svl.Linear(np.eye(2)), [4, 0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1))
            >>> post.support().tolist()
            [True, False]
        """
        return self._unflatten(self._flat_support(alpha, fdr))

    def _flat_support(self, alpha: float, fdr: bool) -> jax.Array:
        check_probability(alpha, "alpha")
        if fdr and self._marginals.p_value is None and self._marginals.inclusion is None:
            raise ValueError("fdr needs calibrated tests: fit with method=EP()")
        marginals: Any = self._marginals
        if not any(prior.is_a_record for prior in self._approximation.space.priors):
            marginals = marginals._replace(sd=None)  # all have odds of zero, so a sweep need not integrate for the SDs
        selected = self._compute(Marginals.discoveries if fdr else Marginals.selected, marginals, alpha)
        return selected & ~effects if (effects := self._approximation.space.effects).any() else selected

    def sample(self, key: jax.Array, n: int) -> PyTree:
        """Draws of the parameters, on a new first axis.

        Args:
            key: a JAX random key.
            n: their number.

        Examples:
            >>> post = svl.fit(svl.Linear(np.eye(2)), [4, 0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1))
            >>> post.sample(jax.random.key(0), 5).shape
            (5, 2)
        """
        check_count(n, "n")
        memory.require(6 * n * self.native_mean.nbytes, f"drawing {n:,} samples", "Draw fewer at a time.")
        keys = jax.random.split(key, np.shape(self._status)) if np.ndim(self._status) else key
        return self._unflatten(self._compute(_sample, (self._approximation, keys), Static(int(n))))

    def predict(self, g: Callable[..., PyTree], *args: Any, noise: PyTree = False, y: PyTree = None) -> Prediction:
        """`(mean, sd)` of `g(params, *args)`, linearised at the estimate; of a distribution's mean, if g returns one.

        Args:
            g, *args: the model and its new arguments. The columns of a table are matched to those of the fit by name.
                For a batch, an argument that has the batch's axes in front of those that it had in the fit gives each
                lane its own. An index beyond the levels of `RandomEffects`, or -1, is a new level.
            noise: whether to add the observation noise, with the `sd` and `weights` of the fit. For rows that have
                others, give `GaussianNoise(sd=...)` or `GaussianNoise(weights=...)`.
            y: for a `Dynamic` model, which predicts each step from the y before it; by default that of the fit. Inputs
                that go on beyond the fit's give a forecast.

        Examples:
            >>> post = svl.fit(svl.Linear(np.eye(2)), [4, 0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1))
            >>> print(np.round(post.predict(svl.Linear([[1.0, 1.0]])), 1).ravel())
            [2. 1.]
        """
        beside = Likelihood.axes(noise)
        noise = Static(bool(noise)) if isinstance(noise, int | np.bool_ | None) else noise
        read = reading.for_predictions(g, noise=noise != Static(False))
        approximation, (model, own) = new_levels.as_g_needs(self, partial(self._model, g, args, y, read, beside))
        return self._compute(responses.of_g, (approximation, self._likelihoods, own), model, noise)

    def predict_response(
        self, g: Callable[..., PyTree], *args: Any, level: float = 0.95, y: PyTree = None
    ) -> responses.Response:
        """`(mean, low, high)` on the scale of the data: of probabilities, rates, or else g's own output.

        Args:
            g, *args, y: as for `predict`.
            level: that of the interval, which is of the probability or rate, and not of a new observation.

        Examples:
            >>> post = svl.fit(svl.Linear(np.eye(2)), [4, 0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1))
            >>> print(np.round(post.predict_response(svl.Linear([[1.0, 1.0]])), 1).ravel())
            [2. 0. 4.]
        """
        check_probability(level, "level")
        likelihoods, outputs = flatten_likelihoods(self._likelihoods)
        if any(type(one) is Likelihood for one in likelihoods):
            raise ValueError("this posterior was saved without its likelihood; fit it again, or transform predict()")
        read = reading.for_responses(g, likelihoods)
        approximation, (model, own) = new_levels.as_g_needs(self, partial(self._model, g, args, y, read, ()))
        if len(likelihoods) > 1 and model.outputs.structure != outputs:
            raise ValueError(f"g returns the structure {model.outputs.structure}, but the data had {outputs}")
        return self._compute(responses.of_data, (approximation, self._likelihoods, own), model, level)

    def _states(self, g: Dynamic, y: PyTree, args: Any) -> Prediction:
        approximation, (model, own) = new_levels.as_g_needs(self, partial(self._model, g, args, y, None, ()))
        return self._compute(responses.of_g, (approximation, self._likelihoods, own), model, Static(False))

    def _model(
        self, g: Any, args: Any, y: PyTree, read: Any, beside: Any, layout: Layout
    ) -> tuple[Any, dict[int, Any]]:
        if not callable(g):
            raise TypeError(
                f"give the model first and then its arguments, as in predict(g, x), not a {type(g).__name__}"
            )
        if isinstance(g, Dynamic):
            with self._own_precision():
                return hidden.model_for(self, g, args, y, read, beside, layout)
        if y is not None:
            raise ValueError("y is for a Dynamic model, and this g does not read it; leave it out")
        flattened, own = self._traced(g, args, read, beside, layout)
        return flattened.model, own

    def _traced(self, g: Any, args: Any, read: Any, beside: Any, layout: Layout) -> tuple[Flattened, dict[int, Any]]:
        with self._own_precision():
            return self._signature.model(g, args, layout, self.trace, read, np.shape(self._status), beside)

    def summary(self, level: float = 0.95, alpha: float = 0.05, *, fdr: bool = False) -> "pd.DataFrame":
        """A table with a row for each parameter. Where there are groups, `group` numbers them in order.

        A batch has those rows for each `lane`, and says which lanes `converged`.

        Args:
            level: that of the intervals.
            alpha, fdr: as for `support`.

        Examples:
            >>> post = svl.fit(svl.Linear(np.eye(2)), [4, 0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1))
            >>> post.summary()["selected"].tolist()
            [True, False]
        """
        if is_traced(self):
            raise TypeError("summary cannot be called inside jit, vmap or grad")
        columns = self._columns(level, alpha, fdr)
        if np.ndim(self._status):
            columns["converged"] = np.asarray(self.converged)[..., None]
        return lanes.table(columns, self._labels(), "parameter", np.shape(self._status), self._lanes)

    def _labels(self) -> list[str]:
        return list(self._names or self._layout.names())

    def _columns(
        self, level: float = 0.95, alpha: float = 0.05, fdr: bool = False, *, shown: Callable[..., Any] | None = None
    ) -> dict[str, np.ndarray]:
        """Of many parameters, only those at the positions `shown(columns)` get their interval, which takes time."""
        flat, blank = self._marginals, np.full(self._marginals.sd.shape, np.nan, self.trace.dtype)
        given = {"estimate": flat.estimate, "sd": flat.sd, "low": blank, "high": blank, "prob_zero": flat.prob_zero}
        given |= {"p_value": flat.p_value, "selected": self._flat_support(alpha, fdr), "inclusion": flat.inclusion}
        columns = {name: np.array(values) for name, values in given.items() if values is not None}
        if flat.lead is not None:
            leads = np.asarray(flat.lead).reshape(-1, self._layout.size)[0]
            columns["group"] = np.unique(leads, return_inverse=True)[1]
        wanted = shown(columns) if shown is not None and len(blank) > _MANY else None
        if wanted is None or len(wanted):
            at = slice(None) if wanted is None else wanted
            columns["low"][at], columns["high"][at] = self._flat_interval(level, wanted)
        return columns

    def to_arviz(
        self,
        key: jax.Array,
        draws: int = 1000,
        *,
        g: Any = None,
        y: PyTree = None,
        args: tuple[Any, ...] = (),
        feedback: Any = None,
    ) -> Any:
        """Independent draws as ArviZ's data tree, in four chains so that its diagnostics apply.

        The fit of a NumPyro model has its plates as dimensions, and in this process its deterministic sites too.
        A name that ArviZ cannot hold is changed with a warning: `/` becomes `_`, and a name that is taken gains `_`.

        Args:
            key: a JAX random key.
            draws: in each chain.
            g, y, args: for the log likelihood, the data and their replicates. A small fit that was made in this process
                has those without them.
            feedback: as for `simulate`. A learner then plays the whole task anew, and otherwise replicates each step
                from the real ones before it.

        Examples:
            >>> post = svl.fit(svl.Linear(np.eye(2)), [4, 0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1))
            >>> post.to_arviz(jax.random.key(0), 10).posterior["params"].shape
            (4, 10, 2)
        """
        self._require_one_fit("to_arviz")
        groups = export.groups_of(self, key, draws, g, y, args, feedback)
        return export.as_tree(groups, dims=export.for_arviz(self._dims))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one versioned file without pickle.

        Args:
            path: of the file. An existing one is replaced whole or not at all.

        Examples:
            >>> post = svl.fit(svl.Linear(np.eye(2)), [4, 0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1))
            >>> post.save("fit.svl")
            >>> bool(svl.load("fit.svl").free_energy == post.free_energy)
            True
        """
        if is_traced(self):
            raise TypeError("save cannot be called inside jit, vmap or grad")
        saving.write(path, vars(self))

    def _own_precision(self) -> Any:
        return jax.enable_x64(jax.enable_x64.value or (self.trace.dtype == np.float64 and not is_tracing()))

    def _compute(self, function: Callable[..., Any], mapped: PyTree, *shared: Any) -> Any:
        """`function(mapped, *shared)` in each lane. JAX at float32 cannot hold float64 results, so NumPy does."""
        with self._own_precision():
            result = _in_lanes(Static((function, np.ndim(self._status))), mapped, *shared)
            widened = jax.enable_x64.value
        return jax.device_get(result) if widened and not jax.enable_x64.value else result

    def _unflatten(self, flat: Any) -> PyTree:
        if isinstance(flat, np.ndarray) or self._layout.shapes == ((self._layout.size,),):  # neither needs a program
            return self._layout.unflatten(flat)
        with self._own_precision():
            return _unflatten(self._layout, flat)

    def _require_one_fit(self, action: str) -> None:
        if not isinstance(self.status, Status):
            raise ValueError(f"{action} takes a single fit, outside jit; pick a lane with posterior[i]")

    def __getitem__(self, index: Any) -> "Posterior":
        """Some lanes of a batch."""
        picked = lanes.pick(self, np.shape(self._status), index)
        if self._lanes is None or is_traced(picked) or not np.ndim(self._status) == np.ndim(picked._status) == 1:
            return picked
        return replace(picked, _lanes=tuple(self._lanes[k] for k in np.arange(len(self))[index]))

    def __len__(self) -> int:
        if not np.ndim(self._status):
            raise TypeError("a single fit has no lanes")
        return len(self._status)

    def __bool__(self) -> bool:
        return True

    def _is_plain(self) -> bool:
        return isinstance(self._status, jax.Array | np.ndarray | np.integer) and not is_traced(self)

    def __repr__(self) -> str:
        return display.as_text(self) if self._is_plain() else f"Posterior({self._layout.size} parameters, traced)"

    def _repr_html_(self) -> str | None:
        return display.as_html(self) if self._is_plain() else None

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, saving.for_pickle(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        Posterior.__init__(self, **saving.from_content(*_legacy.from_pickle(state)))

    def __copy__(self) -> "Posterior":
        return replace(self)

    def __deepcopy__(self, _: Any) -> "Posterior":
        return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, self)


def _unpickle(*stored: Any) -> Posterior:
    """Pickles name this function, so it can never move."""
    return Posterior(**saving.from_pickle(*stored))


_converged, _unflatten = program(Status.is_converged), program(Layout.unflatten)


@program
def _in_lanes(task: Static, mapped: PyTree, *shared: Any) -> Any:
    function, depth = task.value
    for _ in range(depth):
        function = jax.vmap(function, (0, *[None] * len(shared)))
    return function(mapped, *shared)


def _interval(approximation: Approximation, level: jax.Array, wanted: jax.Array | None) -> tuple[jax.Array, ...]:
    return tuple(approximation.interval(level, wanted))


def _sample(lane: tuple[Approximation, jax.Array], count: Static) -> jax.Array:
    return lane[0].sample(lane[1], count.value)
