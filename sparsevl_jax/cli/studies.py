"""`sparsevl sweep` and `sparsevl paper`."""

import sys
from pathlib import Path
from typing import Any

import click

from sparsevl_jax.methods.options import BY_NAME
from sparsevl_jax.study import experiment, results


def sweep(method: str, out: Path | None, **options: Any) -> None:
    if out is not None:
        out.parent.mkdir(parents=True, exist_ok=True)
    dataset = experiment.sweep(method=BY_NAME[method], progress=sys.stderr.isatty(), **options)
    if out is not None:
        results.write(dataset, out)
    means = (
        results.successful(dataset)[list(results.METRICS)]
        .mean("dataset")
        .assign(failed=dataset["failed"].sum("dataset"))
    )
    click.echo(means.to_dataframe().to_string(float_format="{:.3f}".format, na_rep="-"))
    click.echo(f"means over the converged fits; {dataset.attrs['n_failed']} of {dataset['failed'].size:,} failed")


def paper(method: str, out: Path, **options: Any) -> None:
    from sparsevl_jax.study import claims, paper

    found = paper.run(out, method=BY_NAME[method], **options)
    click.echo(f"{sum(claim.verdict == claims.HOLDS for claim in found)} of the paper's {len(found)} claims hold.")
    for verdict, title in {claims.FAILS: "These do not:", claims.UNDECIDED: "These need more data sets:"}.items():
        if statements := [f"  {claim.statement}" for claim in found if claim.verdict == verdict]:
            click.echo("\n".join([title, *statements]))
    click.echo(f"Open {out / 'report.md'} for the evidence on each, and the ten figures.")
