"""The result of `fit_group`, and its file: the subjects' own, inside an archive with the population's numbers."""

import html
import io
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import archives, lanes
from sparsevl_jax._core.checks import check_count, check_probability
from sparsevl_jax._core.execution import program
from sparsevl_jax._core.files import atomic_write
from sparsevl_jax._core.status import Status
from sparsevl_jax._core.tree import PyTree, Static, is_traced, record, select, static
from sparsevl_jax.numerics.special import safe_sqrt
from sparsevl_jax.posterior import Posterior, display, saving
from sparsevl_jax.priors import Space

if TYPE_CHECKING:
    import pandas as pd

FORMAT, VERSION = "sparsevl-jax group posterior", 1
_ROWS = 12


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
            flat = _new_subjects(self._numbers, approximation.space, approximation.marginals, key, Static(int(n)))
            widened = jax.enable_x64.value
        return self.subjects._unflatten(np.asarray(flat) if widened and not jax.enable_x64.value else flat)

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for the mean of each parameter, and for each covariate's effect on it, as in `alpha:age`.

        `typical` is the mean in the parameter's own units. Intervals and tests use Student's t.
        """
        from scipy.special import stdtrit

        check_probability(level, "level")
        if is_traced(self):
            raise TypeError("summary cannot be called inside jit, vmap or grad")
        numbers, batch, names = jax.device_get(self._numbers), np.shape(self._status), self.subjects._labels()
        estimate, sd, p_value = (numbers.pop(name).reshape(*batch, -1) for name in ("coefficients", "sds", "p_values"))
        freedom = numbers.get("freedom", np.shape(self.subjects._status)[-1] - len(self._covariates) - 1)
        reach = sd * stdtrit(np.asarray(freedom)[..., None], (1 + level) / 2)
        columns = {
            "estimate": estimate,
            "sd": sd,
            "low": estimate - reach,
            "high": estimate + reach,
            "p_value": p_value,
        }
        blank = np.full((*batch, len(names) * len(self._covariates)), np.nan)
        for title, name in {"between_sd": "between", "typical": "typical", "inclusion": "inclusion"}.items():
            if name in numbers:
                columns[title] = np.concatenate([numbers[name], blank], axis=-1)
        if batch:
            columns["converged"] = self.converged[..., None]
        labels = [*names, *(f"{name}:{covariate}" for covariate in self._covariates for name in names)]
        return lanes.table(columns, labels, "parameter", batch)

    def _shown(self) -> tuple[str, Any]:
        title = f"Population ({self._method}) of {np.shape(self.subjects._status)[-1]:,} subjects"
        if not isinstance(self.status, Status):
            return f"{title}, batched or traced", None
        table = whole = self.summary()
        title += f": {self.status.message} ({display.iterations(self)})\n"
        title += f"free energy {float(self.free_energy):.2f}; all but `typical` in native units"
        if len(table) > _ROWS:
            table = table.iloc[np.sort(np.argsort(table["p_value"].fillna(0).to_numpy(), kind="stable")[:_ROWS])]
            title += f"; the {_ROWS} strongest of {len(whole):,} rows of summary()"
        return title, table.rename_axis(None)

    def __repr__(self) -> str:
        if not isinstance(self._status, jax.Array | np.ndarray | np.integer):
            return "Population, traced"
        title, table = self._shown()
        return title if table is None else f"{title}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}"

    def _repr_html_(self) -> str:
        title, table = self._shown()
        body = "" if table is None else table.to_html(float_format="{:.4g}".format, na_rep="")
        return f"<div><p>{'<br>'.join(map(html.escape, title.splitlines()))}</p>{body}</div>"

    def _write(self, file: Any, subjects: bytes) -> None:
        content = {"free_energy": self.free_energy, "iterations": self.iterations, "status": self._status}
        content |= {"numbers": self._numbers, "subjects": np.frombuffer(subjects, np.uint8)}  # type: ignore[dict-item]
        archives.write_checked(file, FORMAT, VERSION, {"method": self._method, "covariates": self._covariates}, content)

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


@program
def _new_subjects(numbers: dict[str, jax.Array], spaces: Space, marginals: Any, key: jax.Array, n: Static) -> jax.Array:
    mean, keys = numbers["coefficients"][0], jax.random.split(key)
    # The reported moments are those of a mixture with zero.
    share = jnp.maximum(numbers.get("inclusion", 1.0), jnp.finfo(mean.dtype).eps ** 0.5)
    variance = (numbers["sds"][0] ** 2 + numbers["between"] ** 2) / share - (1 - share) * (mean / share) ** 2
    normal = jax.random.normal(keys[0], (n.value, len(mean)), mean.dtype)
    theta = jnp.where(jax.random.uniform(keys[1], normal.shape) < share, mean / share + safe_sqrt(variance) * normal, 0)

    def nearer(best: tuple[jax.Array, jax.Array], subject: tuple[Space, jax.Array]) -> tuple[Any, None]:
        """A subject may hold only a table of the map, around their own estimate."""
        distance = jnp.abs(theta - subject[1])
        return select(distance < best[0], (distance, subject[0].to_params(theta)), best), None

    return jax.lax.scan(nearer, (theta * 0 + jnp.inf, theta * jnp.nan), (spaces, marginals.native_mean))[0][1]


def _unpickle(stored: bytes, subjects: Posterior) -> GroupPosterior:
    """Pickles name this function, so it can never move."""
    return read(stored, "the pickle", None, subjects)


def read(stored: bytes, name: str, like: PyTree, subjects: Posterior | None = None) -> GroupPosterior:
    with archives.explaining(name):
        manifest, content = archives.read_checked(stored, FORMAT, VERSION)
    if subjects is None:
        subjects = Posterior(**saving.read(content["subjects"].tobytes(), name, like))
    fields = [content[name] for name in ("free_energy", "iterations", "status", "numbers")]
    energy, iterations, status, numbers = jax.device_put(fields) if isinstance(subjects.trace, jax.Array) else fields
    return GroupPosterior(
        energy, iterations, subjects, status, numbers, manifest["method"], tuple(manifest["covariates"])
    )
