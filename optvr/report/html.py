"""Results as HTML: a fragment for a notebook, and a page that needs no other file."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from importlib.metadata import PackageNotFoundError, version

import jinja2

from optvr.report import figures
from optvr.report.comparison import Block
from optvr.report.mathml import derivation
from optvr.report.overview import Overview, segment_text
from optvr.report.plot import axis_for


def report_page(overview: Overview, title: str, inputs: Sequence[str]) -> str:
    return _render("page.html", overview=overview, title=title, inputs=inputs, version=_version())


def results_fragment(overview: Overview) -> str:
    return _render("fragment.html", overview=overview)


def blocks_fragment(blocks: Sequence[Block]) -> str:
    return _render("blocks.html", blocks=blocks)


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
        segment=segment_text,
        visible=figures.visible,
    )
    return environment


def _version() -> str:
    try:
        return version("optvr")
    except PackageNotFoundError:  # run from a checkout that was never installed
        return ""
