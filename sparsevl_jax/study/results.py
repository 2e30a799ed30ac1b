"""Reading statistics off a sweep, and storing it."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from sparsevl_jax._core.files import atomic_write
from sparsevl_jax.methods.options import Method

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

METRICS = ("delta_f", "r_sparse", "r_gaussian", "tpr", "tnr", "estimated_sparsity")


class Study(NamedTuple):
    wide: "xr.Dataset"  # 64 × 128
    square: "xr.Dataset"  # 32 × 32
    examples: "xr.Dataset"
    method: Method


def successful(results: "xr.Dataset") -> "xr.Dataset":
    """Failed fits become NaN, which means skip; `delta_r` is added."""
    kept = results.drop_vars("failed").where(~results["failed"])
    return kept.assign(delta_r=kept["r_sparse"] - kept["r_gaussian"])


def deciles(results: "xr.Dataset") -> "pd.DataFrame":
    """ΔF in ten quantiles of Δr."""
    table = successful(results)[["delta_r", "delta_f"]].to_dataframe().dropna()
    groups = table.groupby(((table["delta_r"].rank(method="first") - 1) * 10 // len(table)).to_numpy())
    return groups.mean().assign(sd=groups["delta_f"].std(), error=groups["delta_f"].sem())


def write(results: "xr.Dataset", path: Path) -> None:
    with atomic_write(path) as temporary:
        results.to_netcdf(temporary, engine="h5netcdf")
