"""Results as HTML: a fragment for a notebook, and a page that needs no other file."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import jinja2
from markupsafe import Markup, escape

from optvr.report import figures
from optvr.report.comparison import Block
from optvr.report.mathml import derivation
from optvr.report.overview import SHOWN_SETTINGS, Overview, segment_text
from optvr.report.plot import axis_for

_MAX_FILES = 6


def report_page(
    overview: Overview, title: str, inputs: Sequence[str], settings: Mapping[str, Any]
) -> str:
    more = [f"{len(inputs) - _MAX_FILES} more"] * (len(inputs) > _MAX_FILES)
    facts = {"Files": _listed([*inputs[:_MAX_FILES], *more])}
    facts |= {name: _listed(settings.get(key)) for key, name in SHOWN_SETTINGS.items()}
    return _render("page.html", overview=overview, title=title, facts=facts, version=_version())


def results_fragment(overview: Overview) -> str:
    return _render("fragment.html", overview=overview)


def blocks_fragment(blocks: Sequence[Block]) -> str:
    return _render("blocks.html", blocks=blocks)


def _listed(names: Iterable[str] | None) -> str:
    if names is None:
        return ""
    return figures.visible(names if isinstance(names, str) else ", ".join(map(str, names)))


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
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", escape(text)))


def _version() -> str:
    try:
        return version("optvr")
    except PackageNotFoundError:  # run from a checkout that was never installed
        return ""
