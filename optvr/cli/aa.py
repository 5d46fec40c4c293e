"""`optvr aa`."""

from __future__ import annotations

from typing import Any

import click

from optvr.cli import options, running
from optvr.cli.options import flag, section


@click.command("aa", cls=options.Command)
@options.data
@options.metrics
@section(
    "The data",
    options.covariates,
    options.unit,
    options.cluster,
    flag("--variant", metavar="COLUMN", help="The arm's column, if DATA is from an experiment."),
    flag("--control", metavar="VALUE", help="With --variant: use only this arm's rows."),
)
@section(
    "The splits",
    flag("--splits", type=click.IntRange(2), metavar="N", help="How many. The default is 200."),
    options.treated_share,
    options.alpha,
)
@section("The model", options.learner, options.strategy, options.seed)
@options.reading
@section("Output", options.output_format, options.output)
def command(**given: Any) -> None:
    """Split your own data at random many times, and see whether the intervals are honest.

    No split has a true effect, so the false-positive rate should be close to --alpha, and the
    claimed standard error close to the true one. Figures after +/- are Monte Carlo errors.

    \b
    Example:
      optvr aa last_month.csv --metrics metrics.yaml --covariates past_spend
    """
    if (given["variant"] is None) != (given["control"] is None):
        raise click.UsageError("Give --variant and --control together, or neither.")
    arguments, destination = running.prepare(given)
    with running.progress_bar("Splitting") as progress:
        from optvr.planning import aa

        records = aa(**arguments, progress=progress)
    destination.deliver(records)
