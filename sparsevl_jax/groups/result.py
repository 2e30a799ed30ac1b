"""The result of `fit_group`, and its file: the subjects' own, inside an archive with the population's numbers."""

import io
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from sparsevl_jax import _legacy
from sparsevl_jax._core import archives
from sparsevl_jax._core.checks import check_count, check_probability
from sparsevl_jax._core.files import atomic_write
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import PyTree, Static, is_traced, record, static, transient
from sparsevl_jax.groups import correlations, display, draws, export
from sparsevl_jax.posterior import Posterior, saving

if TYPE_CHECKING:
    import pandas as pd

FORMAT, VERSION = "sparsevl-jax group posterior", 2


class Effect(NamedTuple):
    """Of one unit of a covariate on each native parameter, in the structure of the prior."""

    estimate: PyTree
    sd: PyTree
    p_value: PyTree


@record
class GroupPosterior:
    """An immutable pytree. The population is in native units: logs under `PositivePrior`, logits under `BoundedPrior`.

    Attributes:
        free_energy: the log evidence of all the data.
        subjects: a batched `Posterior`, each lane under the prior that the other subjects give it.
    """

    free_energy: jax.Array
    iterations: jax.Array
    subjects: Posterior
    _status: jax.Array
    _numbers: dict[str, jax.Array]  # flat; coefficients have a row for the mean, and then one for each covariate
    _method: str = static()
    _covariates: tuple[str, ...] = static(default=())
    _labels: tuple[Any, ...] | None = static(default=None)
    _origin: export.GroupOrigin | None = transient(default=None)

    def __post_init__(self) -> None:
        if self._labels is not None and isinstance(self.subjects, Posterior):  # JAX's transformations drop theirs
            object.__setattr__(self, "subjects", replace(self.subjects, _lanes=self._labels))

    @property
    def labels(self) -> list[Any]:
        """Of the subjects, in the order of `subjects`: those of `subject` when sorted, or else their numbers."""
        return list(self._labels or range(np.shape(self.subjects._status)[-1]))

    def _part(self, name: str, row: int | None = None) -> PyTree:
        values = self._numbers[name] if is_traced(self._numbers) else np.asarray(self._numbers[name])
        return self.subjects._layout.unflatten(values if row is None else values[..., row, :])

    @property
    def mean(self) -> PyTree:
        """Of the population, where each covariate is at its average."""
        return self._part("coefficients", 0)

    @property
    def mean_sd(self) -> PyTree:
        return self._part("sds", 0)

    @property
    def between_sd(self) -> PyTree:
        return self._part("between")

    @property
    def correlation(self) -> jax.Array:
        """Between a subject's native parameters, as a matrix in the order of `summary()`, which has the intervals.

        Without `correlated=True` it is the identity.
        """
        return correlations.as_matrix(self._numbers.get("correlations"), self._numbers["between"])

    @property
    def effects(self) -> dict[str, Effect]:
        """By covariate. One that holds text or categories gives `"name=level"` for each level but the first."""
        return {
            name: Effect(*(self._part(part, row) for part in ("coefficients", "sds", "p_values")))
            for row, name in enumerate(self._covariates, 1)
        }

    @property
    def inclusion(self) -> PyTree:
        """The probability that each weight is not zero in the population; 1 for other parameters."""
        if "inclusion" not in self._numbers:
            raise ValueError("this needs a fit under a sparse prior")
        return self._part("inclusion")

    @property
    def status(self) -> Any:
        return self._status if is_traced(self._status) or np.ndim(self._status) else Status(int(self._status))

    @property
    def converged(self) -> Any:
        return Status.is_converged(self._status if is_traced(self._status) else np.asarray(self._status))

    @property
    def _data(self) -> Any:
        hashes = self.subjects._data
        return (hashes if is_traced(hashes) else np.asarray(hashes)).sum(-1, np.uint32)

    def sample(self, key: jax.Array, n: int) -> PyTree:
        """The parameters of `n` new subjects, as g receives them, at the average of each covariate.

        Each draw also holds the uncertainty of the population's mean, and of which weights are zero.
        """
        check_count(n, "n")
        if np.ndim(self._status):
            raise ValueError("sample takes a single population; map it over a batch with jax.vmap")
        with self.subjects._own_precision():
            approximation = self.subjects._approximation
            flat = draws.new_subjects(self._numbers, approximation.space, approximation.marginals, key, Static(int(n)))
            widened = jax.enable_x64.value
        return self.subjects._unflatten(np.asarray(flat) if widened and not jax.enable_x64.value else flat)

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for the mean of each parameter, and for each covariate's effect on it, as in `alpha:age`.

        A correlation's row is as in `corr(alpha, beta)`. `typical` is the mean in the parameter's own units. Intervals
        and tests use Student's t, or under `Auto` the draws.
        """
        check_probability(level, "level")
        if is_traced(self):
            raise TypeError("summary cannot be called inside jit, vmap or grad")
        return display.summary(self, level)

    def to_arviz(
        self,
        key: jax.Array,
        draws: int = 1000,
        *,
        g: Any = None,
        y: PyTree = None,
        args: tuple[Any, ...] = (),
        subject: Any = None,
        feedback: Any = None,
    ) -> Any:
        """Draws of the population and of each subject, as ArviZ's data tree. The log likelihood is by subject.

        Args:
            key: a JAX random key.
            draws: in each of four chains.
            g, y, args, subject: as for `fit_group`, for the log likelihood, the data and their replicates. A small fit
                that was made in this process has those without them.
            feedback: as for `simulate`.
        """
        check_count(draws, "draws")
        if not isinstance(self.status, Status):
            raise ValueError("to_arviz takes a single population, outside jit")
        return export.to_arviz(self, key, int(draws), export.GroupOrigin.given(self, g, y, args, subject), feedback)

    def __repr__(self) -> str:
        is_plain = isinstance(self._status, jax.Array | np.ndarray | np.integer)
        return display.as_text(self) if is_plain else "Population, traced"

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def _write(self, file: Any, subjects: bytes) -> None:
        content = {"free_energy": self.free_energy, "iterations": self.iterations, "status": self._status}
        content |= {"numbers": self._numbers, "subjects": np.frombuffer(subjects, np.uint8)}  # type: ignore[dict-item]
        description = {"method": self._method, "covariates": self._covariates, "labels": self._labels}
        archives.write_checked(file, FORMAT, VERSION, description, content)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one versioned file without pickle, which `load` reads."""
        if is_traced(self):
            raise TypeError("save cannot be called inside jit, vmap or grad")
        with atomic_write(path) as temporary, temporary.open("wb") as file:
            self._write(file, saving.as_bytes(vars(self.subjects)))

    def __reduce__(self) -> tuple[Any, ...]:
        self._write(buffer := io.BytesIO(), b"")
        return _unpickle, (buffer.getvalue(), self.subjects)

    def __copy__(self) -> "GroupPosterior":
        return replace(self)


def _unpickle(stored: bytes, subjects: Posterior) -> GroupPosterior:
    """Pickles name this function, so it can never move."""
    return read(stored, "the pickle", None, subjects)


def read(stored: bytes, name: str, like: PyTree, subjects: Posterior | None = None) -> GroupPosterior:
    with archives.explaining(name):
        manifest, content = archives.read_checked(stored, FORMAT, VERSION)
    if subjects is None:
        subjects = Posterior(**saving.read(content["subjects"].tobytes(), name, like))
    if manifest["format_version"] == 1:
        manifest, content = _legacy.group_from_version_1(manifest, content, np.shape(subjects._status)[-1])
    fields = [content[name] for name in ("free_energy", "iterations", "status", "numbers")]
    energy, iterations, status, numbers = jax.device_put(fields) if isinstance(subjects.trace, jax.Array) else fields
    covariates, labels = tuple(manifest["covariates"]), manifest["labels"] and tuple(manifest["labels"])
    return GroupPosterior(energy, iterations, subjects, status, numbers, manifest["method"], covariates, labels)
