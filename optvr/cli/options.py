"""The flags that `analyze`, `plan` and `aa` share. Nothing here imports a heavy library."""

from __future__ import annotations

import csv
import math
from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any, TypeVar

import click

from optvr.readers.options import DATE_ORDERS, FILE_FORMATS, ReadOptions

F = TypeVar("F", bound=Callable[..., Any])

STRATEGIES = ("pooled", "arm_feature", "per_arm", "weighted", "direct")


class Share(click.ParamType):
    """A number strictly between 0 and 1, or a percentage."""

    name = "share"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        share = to_number(str(value))
        if share is None or not 0 < share < 1:
            self.fail(f"{value!r} is not between 0 and 1, as 0.05 and 5% are.", param, ctx)
        return share


class Flag(click.Option):
    """An option that `--help` lists under a heading."""

    def __init__(self, *args: Any, section: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for param in self.get_params(ctx):
            if record := isinstance(param, click.Option) and param.get_help_record(ctx):
                sections.setdefault(getattr(param, "section", "Output"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=24)


def section(title: str, *flags: Callable[[str], Callable[[F], F]]) -> Callable[[F], F]:
    """A decorator that adds `flags` to a command, under one heading of its help."""

    def decorate(function: F) -> F:
        for add in reversed(flags):
            function = add(title)(function)
        return function

    return decorate


def flag(name: str, *names: str, **settings: Any) -> Callable[[str], Callable[[F], F]]:
    if "default" in settings and "/" not in name:
        settings["show_default"] = True
    elif not settings.keys() & {"multiple", "is_flag", "default"}:
        # Click would keep the last of two values without a word.
        settings |= {"multiple": True, "callback": _once(settings.get("callback"))}
    return lambda title: click.option(name, *names, cls=Flag, section=title, **settings)


def names_flag(name: str, help: str) -> Callable[[str], Callable[[F], F]]:
    """A flag for a list of names, with commas between them or given several times."""
    return flag(name, metavar="A,B", multiple=True, callback=_all_names, help=help)


def split_names(text: str) -> list[str]:
    """Names with commas between them. One that holds a comma goes in double quotes."""
    rows = csv.reader(text.splitlines(), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def split_pairs(texts: Iterable[str], example: str, *, last: bool = False) -> dict[str, str]:
    """`key=value` pairs, split at the first `=` or the `last`."""
    pairs: dict[str, str] = {}
    for pair in (name for text in texts for name in split_names(text)):
        key, _, value = (
            part.strip() for part in (pair.rpartition if last else pair.partition)("=")
        )
        if not key or not value:
            raise click.BadParameter(f"{pair!r} is not of the form {example}.")
        if pairs.setdefault(key, value) != value:
            raise click.BadParameter(f"{key!r} is given two values.")
    return pairs


def to_number(text: str) -> float | None:
    try:
        number = float(text.strip().removesuffix("%"))
    except ValueError:
        return None
    return number / (100 if "%" in text else 1) if math.isfinite(number) else None


def take_read_options(options: dict[str, Any]) -> dict[str, str] | None:
    """Remove the flags of `reading` from a command's options, and give them as `read_options`."""
    given = {field.name: options.pop(field.name) for field in fields(ReadOptions)}
    given["categories"] = ",".join(given["categories"]) or None
    return {key: str(value) for key, value in given.items() if value is not None} or None


def _once(then: Callable[..., Any] | None) -> Callable[..., Any]:
    def callback(ctx: click.Context, param: click.Parameter, values: tuple[Any, ...]) -> Any:
        if len(set(values)) > 1:
            raise click.BadParameter(f"give it once, not as {' and '.join(map(repr, values))}.")
        if not values:
            return None
        return then(values[0]) if then else values[0]

    return callback


def _all_names(ctx: click.Context, param: click.Parameter, texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(name for text in texts for name in split_names(text)))


def _folds(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _bindings(ctx: click.Context, param: click.Parameter, texts: Iterable[str]) -> dict[str, str]:
    return split_pairs(texts, "y=spend")


data = click.argument("data", nargs=-1, required=True)

metrics = section(
    "Metrics",
    flag(
        "--metrics",
        "specs",
        metavar="PATH",
        multiple=True,
        required=True,
        help="A spec file, a folder of them, builtin or builtin:NAME. May be repeated.",
    ),
    names_flag("--select", "Use only the metrics with these names."),
    flag(
        "--bind",
        metavar="NAME=COLUMN",
        multiple=True,
        callback=_bindings,
        help="Point a spec's column at one of yours, as in y=spend. May be repeated.",
    ),
)

unit = flag("--unit", metavar="COLUMN", help="The unit's id. A repeated id is an error.")
cluster = flag("--cluster", metavar="COLUMN", help="What was randomized, if groups of rows were.")
covariates = names_flag("--covariates", "Columns that were known before treatment.")
learner = flag(
    "--learner",
    type=click.Choice(["auto", "linear"]),
    help="The model of the outcome. The default is auto, where the engine can.",
)
strategy = flag(
    "--strategy",
    type=click.Choice(STRATEGIES),
    metavar="NAME",
    help=f"How the model treats the arms: {', '.join(STRATEGIES)}. The default is arm_feature.",
)
folds = flag(
    "--folds", metavar="N|COLUMN", callback=_folds, help="How many, or a column of labels."
)
seed = flag("--seed", type=click.IntRange(0), metavar="N", help="Seeds all that is random.")
alpha = flag("--alpha", type=Share(), help="The significance level. The default is 0.05.")
treated_share = flag("--treated-share", type=Share(), help="The share treated. The default is 0.5.")

output_format = flag(
    "--format",
    "output_format",
    type=click.Choice(["text", "json", "csv"]),
    help="The default is text, or what the name of --output ends in.",
)
output = flag("--output", metavar="FILE", help="Write the results here instead of printing them.")
report = flag("--report", metavar="FILE", help="Also write a self-contained HTML report.")

reading = section(
    "Reading files (only where a message asks for it)",
    flag("--encoding", metavar="NAME", help="Such as cp1252 or shift_jis."),
    flag("--delimiter", metavar="MARK", help="One character, or tab or space."),
    flag("--decimal", metavar="point|comma", help="The decimal mark."),
    flag("--date-order", type=click.Choice(DATE_ORDERS), help="How to read 01/02/2024."),
    flag("--sheet", metavar="NAME", help="The sheet of a workbook."),
    flag("--header-line", type=click.IntRange(1), metavar="N", help="The line of the header."),
    flag("--skip-footer", type=click.IntRange(0), metavar="N", help="Leave out the last N rows."),
    names_flag("--categories", "Read these columns as categories, even if they hold numbers."),
    flag("--file-format", type=click.Choice(FILE_FORMATS), help="If detection gets it wrong."),
)
