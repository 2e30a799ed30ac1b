"""The `sparsevl` command. This file holds only its options, so that `--help` imports nothing heavy."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

_NOT_CONVERGED = 3
_COUNT = click.IntRange(min=1)


_METHODS = {
    "ep": "is calibrated",
    "gibbs": "suits correlated predictors",
    "laplace": "is the paper's method, run to convergence",
    "paper": "is that method with its author's own search",
}


def _method_option(default: str, *others: str) -> Any:
    choice, meanings = click.Choice([default, *others], case_sensitive=False), _METHODS.items()
    text = "; ".join(f"{name} {meaning}" for name, meaning in meanings if name in choice.choices)
    return click.option("--method", type=choice, default=default, help=f"{text}.")


def _numbers(_: click.Context, option: click.Parameter, values: Sequence[str]) -> list[float]:
    try:
        return [float(item) for value in values for item in value.split(",")]
    except ValueError:
        raise click.BadParameter("give numbers separated by commas", param=option) from None


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="sparsevl-jax")
def sparsevl() -> None:
    """Sparse Bayesian inference by variational Laplace and expectation propagation."""


@sparsevl.command()
@click.argument("table", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--target", required=True, help="The column to predict. Two values make it a logistic regression.")
@click.option("--exclude", multiple=True, help="Columns to leave out; repeat it, or separate them by commas.")
@_method_option("ep", "gibbs", "laplace")
@click.option(
    "--alpha", type=click.FloatRange(0, 1, min_open=True, max_open=True), default=0.05, help="The level of selection."
)
@click.option("--fdr", is_flag=True, help="Make alpha the false-discovery rate (not under laplace).")
@click.option("--groups", is_flag=True, help="Make each categorical column zero or not as a whole (not under gibbs).")
@click.option("--nonnegative", is_flag=True, help="Allow no negative coefficient (not under gibbs).")
@click.option("--robust", is_flag=True, help="Use noise with heavy tails, so that outliers lose their pull.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder for the coefficients, a figure and the posterior.",
)
@click.option("--delimiter", help="One character, or comma, semicolon, tab, pipe, space or gap.")
@click.option("--decimal", help="The decimal mark: point or comma.")
@click.option("--encoding", help="The text encoding, such as cp1252.")
@click.option("--sheet", help="The sheet of an xlsx file.")
def fit(**options: Any) -> int:
    """Fit a sparse regression to TABLE, and compare it with a Gaussian one."""
    from sparsevl_jax.cli import fit_table

    return 0 if fit_table.run(**options) else _NOT_CONVERGED


_datasets_option = click.option("--n-datasets", type=_COUNT, default=128, help="Data sets in each cell.")
_seed_option = click.option("--seed", type=click.IntRange(min=0), default=0)
_dtype_option = click.option(
    "--dtype",
    type=click.Choice(["float32", "float64"]),
    help="By default the checkpoint's, or else float64 on a CPU and float32 on a GPU.",
)


@sparsevl.command()
@click.option(
    "--precision", multiple=True, default=["0.01,0.1,1,10,100"], callback=_numbers, help="Values of 1 / noise variance."
)
@click.option(
    "--sparsity", multiple=True, default=["0,0.25,0.5,0.75,0.9"], callback=_numbers, help="Shares of zero weights."
)
@_datasets_option
@click.option("--n-obs", type=_COUNT, default=64)
@click.option("--n-params", type=_COUNT, default=128)
@_method_option("laplace", "ep", "paper")
@_seed_option
@_dtype_option
@click.option("--checkpoint", type=click.Path(path_type=Path), help="A folder to resume from.")
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="A netCDF file for the results.")
def sweep(**options: Any) -> None:
    """Run the paper's experiment over a precision × sparsity grid."""
    from sparsevl_jax.cli import studies

    studies.sweep(**options)


@sparsevl.command()
@click.option("--out", required=True, type=click.Path(file_okay=False, path_type=Path), help="The folder to write.")
@_datasets_option
@_method_option("laplace", "ep", "paper")
@_seed_option
@_dtype_option
@click.option("--checkpoint", type=click.Path(file_okay=False, path_type=Path), help="A folder to resume from.")
def paper(**options: Any) -> None:
    """Run the paper's whole study: ten figures, the results, and a report on its claims."""
    from sparsevl_jax.cli import studies

    studies.paper(**options)


def _say(kind: str, message: object) -> None:
    click.echo(f"{kind}: {' '.join(str(message).split())}", err=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Every error and warning is one line on standard error."""
    atexit.register(gc.freeze)  # or Python would search all of JAX for garbage before it exits
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return sparsevl.main(arguments, prog_name="sparsevl", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.ClickException as error:
        _say("error", error.format_message())
        return error.exit_code
    except (ValueError, OSError, MemoryError) as error:
        _say("error", error)
        return 1
    except click.Abort:
        _say("error", "interrupted")
        return 130
