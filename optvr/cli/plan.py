"""`optvr plan`."""

from __future__ import annotations

from typing import Any

import click

from optvr.cli import options, running
from optvr.cli.options import flag, section


def _effect(text: str) -> float:
    effect = options.to_number(text)
    if effect is None:
        raise click.BadParameter(f"{text!r} is not a number such as 0.02 or 2%.")
    return effect


@click.command("plan", cls=options.Command)
@options.data
@options.metrics
@section(
    "The past data",
    flag(
        "--covariates",
        metavar="A,B",
        multiple=True,
        help="One set of covariates. Repeat it to compare sets.",
    ),
    options.unit,
    options.cluster,
)
@section(
    "The test to plan",
    flag("--effect", metavar="SIZE", callback=_effect, help="The effect, on the metric's scale."),
    flag("--n", type=click.IntRange(1), metavar="N", help="The units in both arms together."),
    flag("--power", type=options.Share(), help="The power to aim for. The default is 0.8."),
    options.alpha,
    options.treated_share,
)
@section("The model", options.learner, options.seed)
@options.reading
@section("Output", options.output_format, options.output)
def command(covariates: tuple[str, ...], **given: Any) -> None:
    """Size an experiment from past data, with and without variance reduction.

    DATA has one row for each unit and needs no arms. With --effect you get the sample size, with
    --n the detectable effect, and with both the power.

    \b
    Example:
      optvr plan last_month.csv --metrics metrics.yaml --effect 2% \\
          --covariates past_spend --covariates past_spend,past_visits,device
    """
    sets = {", ".join(names): names for names in map(options.split_names, covariates) if names}
    arguments, destination = running.prepare(given)
    with running.progress_bar("Planning") as progress:
        from optvr.planning import plan

        records = plan(**arguments, covariates=sets or (), progress=progress)
    destination.deliver(records)
