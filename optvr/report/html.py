"""Results as HTML: a fragment for a notebook, and a page that needs no other file."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import PackageNotFoundError, version

import jinja2
from markupsafe import Markup, escape

from optvr.core.rules import names_of
from optvr.report import figures
from optvr.report.mathml import derivation
from optvr.report.overview import SHOWN_SETTINGS, Overview, segment_text
from optvr.report.plot import axis_for
from optvr.report.records import Block

_MAX_FILES = 6


def report_page(
    overview: Overview, title: str, inputs: Sequence[str], settings: Mapping[str, object]
) -> str:
    more = [f"{len(inputs) - _MAX_FILES} more"] * (len(inputs) > _MAX_FILES)
    facts = {"Files": _listed([*inputs[:_MAX_FILES], *more])}
    facts |= {name: _listed(settings.get(key)) for key, name in SHOWN_SETTINGS.items()}
    return _render("page.html", overview=overview, title=title, facts=facts, version=_version())


def results_fragment(overview: Overview) -> str:
    return _render("fragment.html", overview=overview)


def blocks_fragment(blocks: Sequence[Block]) -> str:
    return _render("blocks.html", blocks=blocks)


def _listed(names: object) -> str:
    return figures.visible(", ".join(names_of(names)))


def _render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("optvr.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(axis_for=axis_for, steps_of=derivation)
    environment.tests["infinite"] = math.isinf
    environment.filters.update(
        label=figures.label_text,
        message=_message,
        segment=segment_text,
        visible=figures.visible,
    )
    return environment


def _message(text: str) -> Markup:
    """Escaped text, with the names that messages put in backticks set as code."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _version() -> str:
    try:
        return version("optvr")
    except PackageNotFoundError:  # run from a checkout that was never installed
        return ""
