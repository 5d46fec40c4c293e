"""`optvr demo`."""

from __future__ import annotations

import shlex
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import click

from optvr.cli import options, running
from optvr.cli.options import flag
from optvr.core.errors import DataError
from optvr.core.rules import Rule, count

if TYPE_CHECKING:
    import pandas as pd

_SAVED = ("shop.csv", "metrics.yaml")
_USERS = 20_000
_FLAGS = {
    "The simulation": [
        flag("--users", count(200), f"In both arms. The default is {_USERS}."),
        flag("--seed", count(0), "Seeds the simulation. The default is 0."),
    ],
    "Output": [
        *options.output(),
        options.report(),
        flag("--save", Rule("FOLDER"), "Also write the data and specs, to try analyze on."),
    ],
}


@options.command("demo", _FLAGS, data=False)
def command(
    users: int | None,
    seed: int | None,
    output_format: str | None,
    output: str | None,
    report: str | None,
    save: str | None,
) -> None:
    """Simulate a shop experiment, and analyze a mean, a ratio and a trend."""
    destination = running.destination(output_format, {"--output": output, "--report": report})
    with running.progress_bar("Analyzing") as progress:
        from optvr.api.analyze import analyze
        from optvr.cli import shop
        from optvr.metric import compile_metric

        frame = shop.simulate(users or _USERS, seed or 0)
        saved = _save(Path(save), frame) if save else None
        results = analyze(
            frame,
            [compile_metric(spec) for spec in shop.SPECS],
            variant="page",
            control="old",
            unit="user",
            covariates=shop.COVARIATES,
            shares="equal",
            progress=progress,
        )
    narrate = destination.output_format == "text" and destination.output is None
    try:
        if narrate:
            click.echo(_introduction(len(frame)))
        destination.deliver(results)
    finally:
        if report:
            destination.save(report, results.to_html(title="New shop page (simulated)"))
    if saved:
        click.echo(saved, err=True)


def _introduction(users: int) -> str:
    from optvr.cli.shop import true_effects

    truth = true_effects()
    text = (
        f"A simulated shop shows {users:,} users its old page or a new one. The true effects are "
        f"{truth['spend']:+.1%} on spend, {truth['conversion']:+.1%} on conversion and "
        f"{truth['view_trend']:+.3f} a week on the trend in views. Each estimate uses the "
        "users' history to remove noise; below it is the same estimate without."
    )
    return textwrap.fill(text, 79) + "\n"


def _save(folder: Path, frame: pd.DataFrame) -> str:
    """Write the data and the specs, and return how to analyze them."""
    import yaml

    from optvr.cli.shop import COVARIATES, SPECS
    from optvr.report.writing import write_output

    specs = yaml.safe_dump({"metrics": SPECS}, sort_keys=False, default_flow_style=False)
    contents = frame.to_csv(index=False, lineterminator="\n").encode(), specs.encode()
    files = {folder / name: content for name, content in zip(_SAVED, contents, strict=True)}
    for path, content in files.items():
        if path.exists() and path.read_bytes() != content:
            raise DataError(f"{path} exists and holds something else. Save to another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        write_output(path, content)
    data, metrics = (shlex.quote(str(path)) for path in files)
    return (
        f"\nWrote {data} and {metrics}. To analyze them:\n\n"
        f"  optvr analyze {data} --metrics {metrics} \\\n"
        "      --variant page --control old --unit user --shares equal \\\n"
        f"      --covariates {','.join(COVARIATES)}"
    )
