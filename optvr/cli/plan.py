"""`optvr plan`."""

from typing import Any

from optvr.cli import options, running
from optvr.cli.options import flag, flags
from optvr.core.options import Options, Sizing
from optvr.core.rules import Rule, split_names

_SETS = Rule(
    "A,B", parse=lambda texts: {", ".join(own): own for own in map(split_names, texts) if own}
)
_FLAGS = {
    "Metrics": options.metrics(),
    "The past data": [
        flag("--covariates", _SETS, "One set of covariates. Repeat it to compare sets."),
        *flags(Options, "unit", "cluster", "missing", "table", "engine"),
    ],
    "The test to plan": [*flags(Sizing), *flags(Options, "alpha", "alternative")],
    "The model": flags(Options, "learner", "seed"),
    **options.reading(),
    "Output": options.output(),
}


@options.command("plan", _FLAGS)
def command(**given: Any) -> None:
    """Size an experiment from past data, with and without variance reduction.

    DATA has one row for each unit and needs no arms. With --effect you get the sample size, with
    --n the detectable effect, and with both the power.

    \b
    Example:
      optvr plan last_month.csv --metrics metrics.yaml --effect 2% \\
          --covariates past_spend --covariates past_spend,past_visits,device
    """
    arguments, destination = running.prepare(given)
    with running.progress_bar("Planning") as progress:
        from optvr.api.plan import plan

        records = plan(**arguments, progress=progress)
    destination.deliver(records)
