"""`sparsevl sweep` and `sparsevl paper`."""

from pathlib import Path
from typing import Any

import click

from sparsevl_jax.methods.options import BY_NAME
from sparsevl_jax.study import experiment, results


def sweep(method: str, out: Path | None, **options: Any) -> None:
    if out is not None:
        out.parent.mkdir(parents=True, exist_ok=True)
    dataset = experiment.sweep(method=BY_NAME[method], progress=True, **options)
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
    from sparsevl_jax.study import paper

    for claim in paper.run(out, method=BY_NAME[method], **options):
        click.echo(f"{claim.verdict:14} {claim.statement}")
    click.echo(f"wrote {out / 'report.md'}, with ten figures and the results beside it")
