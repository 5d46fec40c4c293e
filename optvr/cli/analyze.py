"""`optvr analyze`."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from optvr.cli import UNUSABLE, options, running
from optvr.cli.options import flag
from optvr.core.options import Options
from optvr.core.rules import Rule

if TYPE_CHECKING:
    from optvr.results import Results

_FLAGS = {
    "Metrics": options.metrics(),
    **options.sections(Options),
    **options.reading(),
    "Output": [
        *options.output(),
        options.report(),
        flag("--title", Rule("TEXT"), "The report's title."),
        options.file(
            "--predictions", "Also write each row's g and predicted effect, as CSV or .parquet."
        ),
    ],
}


@options.command("analyze", _FLAGS)
def command(report: str | None, title: str | None, predictions: str | None, **given: Any) -> None:
    """Estimate each metric for each arm against control.

    DATA has one row for each unit: CSV, TSV, Parquet, JSON Lines, xlsx or Stata files, a folder
    or a pattern of them, or a database with --table. With --time, it has a row for each exposure.
    It may also be an experiment file, whose keys the flags then override.

    \b
    Examples:
      optvr analyze checkout.yaml --report report.html
      optvr analyze shop.csv --metrics metrics.yaml --variant arm --control old \\
          --covariates past_spend,device --report report.html
    """
    call = running.prepare(given, report=report, predictions=predictions)
    call.require("data", "variant", "control")
    destination, title = call.destination, title or (call.file.name if call.file else None)
    with running.progress_bar("Analyzing") as progress:
        from optvr.api.analyze import analyze

        run: Callable[..., Results] = call.file.analyze if call.file else analyze
        results = run(**call.arguments, predictions=predictions is not None, progress=progress)
    if not results:  # A dry run has only its queries.
        click.echo(str(results).encode())
        return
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
