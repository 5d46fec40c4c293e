"""`optvr aa`."""

from typing import Any

import click

from optvr.cli import options, running
from optvr.cli.options import flag, flags
from optvr.core.options import Options, Splitting
from optvr.core.rules import ARM, COLUMN

_FLAGS = {
    "Metrics": options.metrics(),
    "The data": [
        *flags(Options, "covariates", "unit", "cluster", "missing", "table", "engine"),
        flag("--variant", COLUMN, "The arm's column, if DATA is from an experiment."),
        flag("--control", ARM, "With --variant: use only this arm's rows."),
    ],
    "The splits": [*flags(Splitting), *flags(Options, "alpha")],
    "The model": flags(Options, "learner", "strategy", "seed"),
    **options.reading(),
    "Output": options.output(),
}


@options.command("aa", _FLAGS)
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
        from optvr.api.aa import aa

        records = aa(**arguments, progress=progress)
    destination.deliver(records)
