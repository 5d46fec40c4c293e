"""`optvr check`."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence

import click

from optvr.cli import REJECTED, UNUSABLE
from optvr.compiler.catalog import review_paths
from optvr.compiler.pipeline import DEFAULT_TIME_LIMIT
from optvr.compiler.review import Review
from optvr.core.errors import Diagnostic
from optvr.metric import as_metric
from optvr.report.diagnostics import RENDERERS


@click.command("check")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@click.option("--strict", is_flag=True, help="Fail on warnings too.")
@click.option("--format", "style", type=click.Choice(list(RENDERERS)), default="text")
@click.option("--python", is_flag=True, help="Also run the .py files found in folders, as code.")
@click.option("--data", metavar="FILE", help="Also check columns and conditions on this table.")
@click.option("--variant", metavar="COLUMN", help="With --data: the column that holds the arms.")
@click.option("--control", metavar="VALUE", help="With --variant: the control arm.")
@click.option(
    "--time-limit",
    type=click.FloatRange(min=0, min_open=True),
    default=DEFAULT_TIME_LIMIT,
    show_default=True,
    metavar="SECONDS",
    help="For each pass on each metric.",
)
def command(
    paths: Sequence[str],
    strict: bool,
    style: str,
    python: bool,
    data: str | None,
    variant: str | None,
    control: str | None,
    time_limit: float,
) -> None:
    """Verify metric specs, and say what to change.

    A PATH is a YAML file, a folder of them, a .py file (which is run as code), or `builtin`
    for the specs that ship with optvr.
    """
    if (variant is None) != (control is None) or (variant is not None and data is None):
        raise click.UsageError("--variant and --control go together, and need --data.")
    if math.isnan(time_limit):
        raise click.BadParameter("must be a number of seconds.", param_hint="--time-limit")
    reviews = review_paths(paths, python, time_limit)
    try:
        if data is not None:
            reviews = _check_on_data(reviews, data, variant, control)
    finally:  # the verdicts stand even if the table cannot be read
        click.echo(RENDERERS[style](reviews))
    sys.exit(_exit_status(reviews, strict))


def _check_on_data(
    reviews: list[Review], data: str, variant: str | None, control: str | None
) -> list[Review]:
    from optvr.api import check_data

    compiled = [review for review in reviews if review.status != "error"]
    if not compiled:
        return reviews
    problems = check_data(list(map(as_metric, compiled)), data, variant=variant, control=control)

    def checked(review: Review) -> Review:
        if review.status == "error" or review.name not in problems:
            return review
        message = f"On {data}: {problems[review.name]}"
        return review.with_diagnostics(Diagnostic("fails-on-data", message, review.span))

    return list(map(checked, reviews))


def _exit_status(reviews: Sequence[Review], strict: bool) -> int:
    if any(d.code == "no-specs" for review in reviews for d in review.diagnostics):
        return UNUSABLE
    failing = ("error", "warning") if strict else ("error",)
    return REJECTED if any(review.status in failing for review in reviews) else 0
