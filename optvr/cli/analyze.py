"""`optvr analyze`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from optvr.cli import UNUSABLE, options, running
from optvr.cli.options import flag, names_flag, section

if TYPE_CHECKING:
    from optvr.results import Results


def _shares(text: str) -> str | dict[str, float]:
    if text == "equal":
        return text
    shares = {}
    for arm, value in options.split_pairs([text], "control=0.9", last=True).items():
        share = options.to_number(value)
        if share is None or share < 0:
            raise click.BadParameter(f"the share of {arm!r} is {value!r}, not a number from 0 up.")
        shares[arm] = share
    return shares


@click.command("analyze", cls=options.Command)
@options.data
@options.metrics
@section(
    "The experiment",
    flag("--variant", metavar="COLUMN", required=True, help="The column that holds the arm."),
    flag("--control", metavar="VALUE", required=True, help="The control arm."),
    flag(
        "--treatment",
        metavar="VALUE",
        multiple=True,
        help="Compare only this arm with control. May be repeated.",
    ),
    options.covariates,
    options.unit,
    options.cluster,
    names_flag("--strata", "Columns within whose values the arms were drawn."),
    names_flag("--by", "Give results for each segment of these columns."),
    flag(
        "--shares",
        metavar="ARM=SHARE,...",
        callback=_shares,
        help="The designed shares, or equal, for the sample-ratio check.",
    ),
    flag(
        "--missing",
        type=click.Choice(["error", "drop"]),
        help="What to do with rows that lack an arm or an outcome. The default is error.",
    ),
)
@section(
    "Tests and intervals",
    options.alpha,
    flag(
        "--alternative",
        type=click.Choice(["two-sided", "greater", "less"]),
        help="The default is two-sided.",
    ),
    flag("--correction", type=click.Choice(["holm", "bh"]), help="Correct p for many tests."),
    flag("--always-valid", is_flag=True, help="Intervals that hold however often you look."),
    flag(
        "--planned-n",
        type=click.IntRange(1),
        metavar="N",
        help="The units at which always-valid intervals should be tightest.",
    ),
)
@section(
    "The model",
    options.learner,
    options.strategy,
    options.folds,
    flag("--repeats", type=click.IntRange(1), metavar="N", help="Cross-fit N times over."),
    options.seed,
    flag(
        "--combine",
        type=click.Choice(["pooled", "average"]),
        help="Pool the folds' rows (the default), or average their estimates.",
    ),
    flag("--calibrate/--no-calibrate", default=True, help="Rescale g out of fold (the default)."),
    flag("--g", metavar="COLUMN", help="A g that was made elsewhere, used as given."),
)
@section(
    "Databases",
    flag("--table", metavar="NAME", help="The table, where DATA is a database."),
    flag("--engine", type=click.Choice(["memory", "duckdb"]), help="What reduces the files."),
)
@options.reading
@section(
    "Output",
    options.output_format,
    options.output,
    options.report,
    flag("--title", metavar="TEXT", help="The report's title."),
    flag(
        "--predictions",
        metavar="FILE",
        help="Also write each row's g and predicted effect, as CSV or .parquet.",
    ),
)
def command(
    report: str | None,
    title: str | None,
    predictions: str | None,
    treatment: tuple[str, ...],
    **given: Any,
) -> None:
    """Estimate each metric for each arm against control.

    DATA has one row for each unit: CSV, TSV, Parquet, JSON Lines or xlsx files, a folder or a
    pattern of them, or a database with --table.

    \b
    Example:
      optvr analyze shop.csv --metrics metrics.yaml --variant arm --control old \\
          --covariates past_spend,device --report report.html
    """
    given["treatment"] = treatment[0] if len(treatment) == 1 else list(treatment)
    arguments, destination = running.prepare(given, report=report, predictions=predictions)
    with running.progress_bar("Analyzing") as progress:
        from optvr.api import analyze

        results = analyze(**arguments, predictions=predictions is not None, progress=progress)
    try:
        destination.deliver(results)
    finally:  # A reader that stops early, such as `head`, must not cost the files.
        if report:
            destination.save(report, results.to_html(title=title) if title else results.to_html())
        if predictions:
            _save_predictions(results, predictions, destination)
    _conclude(results, shown=destination.output_format == "text" and destination.output is None)


def _save_predictions(results: Results, path: str, destination: running.Destination) -> None:
    from optvr.report.predictions import predictions_file

    content = predictions_file(results, parquet=Path(path).suffix.lower() == ".parquet")
    if content is None:
        click.echo(f"Warning: no model was fitted, so {path} was not written.", err=True)
    else:
        destination.save(path, content)


def _conclude(results: Results, *, shown: bool) -> None:
    """Put on stderr what nobody should miss, unless the table has shown it, and set the status."""
    from optvr.report.terminal import concerns

    if not shown:
        for message in concerns(results, results.checks):
            click.echo(message, err=True)
    if all(result.effect is None for result in results):
        click.echo("Error: no metric could be estimated.", err=True)
        sys.exit(UNUSABLE)
