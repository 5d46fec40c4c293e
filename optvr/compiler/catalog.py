"""Reviewing every metric under some paths, so that one run reports all problems."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

from optvr.compiler.pipeline import review_spec
from optvr.compiler.python_specs import review_python
from optvr.compiler.review import Review
from optvr.core.addresses import is_address
from optvr.core.errors import Diagnostic, Span, SpecError
from optvr.spec.decoding import read_source
from optvr.spec.document import read_specs
from optvr.spec.front_end import as_spec
from optvr.spec.located import Located, locate
from optvr.spec.paths import PYTHON_HINT, SpecFile, find_specs
from optvr.spec.statistic import Library


def review_paths(
    paths: Iterable[str | os.PathLike[str]],
    python: bool,
    time_limit: float,
    library: Library | None = None,
) -> list[Review]:
    """Metrics can refer to those in the `library`, which by default are those under the paths."""
    reviews, seen, paths = [], set(), list(paths)
    library = library or cache(lambda: specs_by_name(paths))
    for path in paths:
        try:
            files = find_specs(path, python)
        except SpecError as error:
            shown = "(an address)" if is_address(path) else os.fspath(path)
            reviews.append(_of_file(shown, shown, error.diagnostics))
            continue
        for file in files:
            if (identity := file.statistic or os.path.realpath(file.path)) not in seen:
                seen.add(identity)
                reviews += _review_file(file, time_limit, library)
    return list(_with_duplicates_marked(reviews))


def specs_by_name(paths: Iterable[str | os.PathLike[str]]) -> dict[str, Located]:
    """Those that are text. What cannot be read is left out, as its own review reports it."""
    found: dict[str, Located] = {}
    for path in paths:
        with suppress(SpecError):
            for file in find_specs(path):
                with suppress(SpecError):
                    specs = [] if file.is_python else _specs_in(file)[0]
                    default = locate(file.path.stem if len(specs) == 1 else "")
                    found = {s.entries.get("name", default).text.strip(): s for s in specs} | found
    return {name: spec for name, spec in found.items() if name}


def _specs_in(file: SpecFile) -> tuple[list[Located], list[Diagnostic]]:
    return (
        ([as_spec(locate(file.statistic))], []) if file.statistic else read_specs(read_source(file))
    )


def _review_file(file: SpecFile, time_limit: float, library: Library) -> Iterator[Review]:
    reviews: list[Review] = []
    if file.is_passed_over:
        message = "This Python file was not run, so any metric in it was left out."
        problems = [Diagnostic("python-skipped", message, Span(file.shown), PYTHON_HINT, "warning")]
    elif file.is_python:
        reviews, problems = review_python(file, time_limit)
    else:
        reviews, problems = _review_text(file, time_limit, library)
    if len(reviews) == 1 and not reviews[0].given_name:
        reviews = [replace(reviews[0], given_name=file.path.stem)]
    for review in reviews:
        yield replace(review, given_name=review.name) if review.definition else review
    if problems:
        yield _of_file(file.path.stem, file.shown, problems)


def _review_text(
    file: SpecFile, time_limit: float, library: Library
) -> tuple[list[Review], list[Diagnostic]]:
    """The reviews of the file's metrics, and the problems that belong to none of them."""
    try:
        specs, problems = _specs_in(file)
    except SpecError as error:
        return [], list(error.diagnostics)
    reviews = []
    for spec in specs:
        # A duplicate key spoils only its own metric. A warning about the file goes with the first.
        own = [d for d in problems if d.severity == "warning" or spec.covers(d.span)]
        problems = [d for d in problems if d not in own]
        reviews.append(review_spec(spec, time_limit, None, library).with_diagnostics(*own))
    return reviews, problems


def _of_file(name: str, shown: str, diagnostics: Sequence[Diagnostic]) -> Review:
    return Review(name, Span(shown), tuple(diagnostics), is_metric=False)


def _with_duplicates_marked(reviews: Iterable[Review]) -> Iterator[Review]:
    first: dict[str, Review] = {}
    for review in reviews:
        is_named = review.is_metric and review.given_name
        earlier = first.setdefault(review.name, review) if is_named else review
        if earlier is not review and earlier.span:
            message = f"This name is already used at {earlier.span.file}:{earlier.span.line}."
            hint = "Give each metric a `name` of its own."
            review = review.with_diagnostics(
                Diagnostic("duplicate-name", message, review.span, hint)
            )
        yield review
