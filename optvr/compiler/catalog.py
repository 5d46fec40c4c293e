"""Reviewing every metric under some paths, so that one run reports all problems."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from optvr.compiler.pipeline import review_spec
from optvr.compiler.python_specs import review_python
from optvr.compiler.review import Review
from optvr.core.addresses import is_address
from optvr.core.errors import Diagnostic, Span, SpecError
from optvr.spec.decoding import read_source
from optvr.spec.document import read_specs
from optvr.spec.paths import SpecFile, find_specs


def review_paths(
    paths: Iterable[str | os.PathLike[str]], python: bool, time_limit: float
) -> list[Review]:
    reviews, seen = [], set()
    for path in paths:
        try:
            files = find_specs(path, python)
        except SpecError as error:
            shown = "(an address)" if is_address(path) else os.fspath(path)
            reviews.append(_of_file(shown, shown, error.diagnostics))
            continue
        for file in files:
            if (identity := os.path.realpath(file.path)) not in seen:
                seen.add(identity)
                reviews += _review_file(file, time_limit)
    return list(_with_duplicates_marked(reviews))


def _review_file(file: SpecFile, time_limit: float) -> Iterator[Review]:
    reviews, problems = (review_python if file.is_python else _review_yaml)(file, time_limit)
    if len(reviews) == 1 and not reviews[0].given_name:
        reviews = [replace(reviews[0], given_name=file.path.stem)]
    for review in reviews:
        yield replace(review, given_name=review.name) if review.definition else review
    if problems:
        yield _of_file(file.path.stem, file.shown, problems)


def _review_yaml(file: SpecFile, time_limit: float) -> tuple[list[Review], list[Diagnostic]]:
    """The reviews of the file's metrics, and the problems that belong to none of them."""
    try:
        specs, problems = read_specs(read_source(file))
    except SpecError as error:
        return [], list(error.diagnostics)
    reviews = []
    for spec in specs:
        # A duplicate key spoils only its own metric. A warning about the file goes with the first.
        own = [d for d in problems if d.severity == "warning" or spec.covers(d.span)]
        problems = [d for d in problems if d not in own]
        reviews.append(review_spec(spec, time_limit).with_diagnostics(*own))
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
