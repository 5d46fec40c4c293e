"""`optvr sql`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import click

from optvr.cli import options, running
from optvr.cli.options import flag, names_flag, section

_DIALECTS = ("duckdb", "postgres", "spark", "bigquery", "snowflake")
_AGGREGATE_ONLY = (
    *("covariates", "unit", "cluster", "strata", "by"),
    *("folds", "seed", "g", "missing", "levels"),
)


def _levels(ctx: click.Context, param: click.Parameter, texts: Iterable[str]) -> Any:
    levels: dict[str, list[str]] = {}
    for text in texts:
        column, _, listed = text.partition("=")
        if not column.strip() or not options.split_names(listed):
            raise click.BadParameter(f"{text!r} is not of the form country=US,GB.")
        levels.setdefault(column.strip(), []).extend(options.split_names(listed))
    return levels or None


def _types(ctx: click.Context, param: click.Parameter, texts: Iterable[str]) -> Any:
    return options.split_pairs(texts, "signup=date", last=True) or None


@click.command("sql", cls=options.Command)
@options.metrics
@section(
    "The table",
    flag("--table", metavar="NAME", required=True, help="As table or schema.table."),
    flag(
        "--dialect",
        metavar="NAME",
        help=f"One of {', '.join(_DIALECTS)}. The default is duckdb.",
    ),
    flag(
        "--levels",
        metavar="COLUMN=A,B",
        multiple=True,
        callback=_levels,
        help="A covariate is a category with these levels. May be repeated.",
    ),
    flag(
        "--type",
        "types",
        metavar="COLUMN=TYPE",
        multiple=True,
        callback=_types,
        help="A column is a boolean, a date or a number. May be repeated.",
    ),
    flag(
        "--data",
        metavar="PATH|URL",
        multiple=True,
        help="Find levels and types in the database, or in a sample of the table.",
    ),
)
@section(
    "The experiment",
    flag("--variant", metavar="COLUMN", required=True, help="The column that holds the arm."),
    options.covariates,
    options.unit,
    options.cluster,
    names_flag("--strata", "Columns within whose values the arms were drawn."),
    names_flag("--by", "Keep the sums of each segment of these columns apart."),
    options.folds,
    options.seed,
    flag("--g", metavar="COLUMN", help="A column that holds a g made elsewhere."),
    flag(
        "--missing",
        type=click.Choice(["error", "drop"]),
        help="What to do with rows that lack an outcome. The default is error.",
    ),
)
@section(
    "Regression targets",
    flag("--target", is_flag=True, help="Write the query for the targets instead."),
    flag("--control", metavar="VALUE", help="The control arm."),
    flag("--treatment", metavar="VALUE", help="The default is every other arm."),
)
@section("Output", flag("--output", metavar="FILE", help="Write the query here."))
@options.reading
def command(target: bool, **given: Any) -> None:
    """Print one query that reduces a table to the sums that the metrics need.

    Run it where the table is, save its result as CSV, Parquet or JSON, and give that file to
    `optvr analyze`. Covariates are read as numbers, unless --levels, --type or --data tells
    otherwise.
    """
    from optvr.sql_api import sql, target_sql

    arguments, destination = running.prepare({**given, "output_format": "text"})
    if not target:
        # The sums serve for any control, so the flags of `analyze` can be used as they are.
        text = sql(**{k: v for k, v in arguments.items() if k not in ("control", "treatment")})
    elif "control" not in arguments:
        raise click.UsageError("--target needs --control.")
    elif unused := [name for name in _AGGREGATE_ONLY if name in arguments]:
        raise click.UsageError(f"--{unused[0]} has no bearing on --target. Leave it out.")
    else:
        text = target_sql(**arguments)
    if destination.output is None:
        click.echo(f"{text};".encode())
    else:
        destination.save(destination.output, f"{text};\n")
