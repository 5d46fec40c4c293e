"""An analysis arranged for reading. The terminal, markdown and HTML draw this, so they agree."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from optvr.inference.result import Check, Estimate, other_side
from optvr.report import figures, verdicts
from optvr.report.figures import Scale, prose, visible
from optvr.report.reading import Reading
from optvr.report.rows import Row, cause_of, to_row

if TYPE_CHECKING:
    from optvr.compiler.compiled import CompiledMetric
    from optvr.inference.dates.timeline import Timeline

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)

CORRECTIONS = {"holm": "Holm", "bh": "Benjamini-Hochberg"}


class CheckLine(NamedTuple):
    title: str
    status: str
    message: str


@dataclass(frozen=True)
class Section:
    """One metric. `notes` are its warnings by number, and `tests` compare each arm's segments."""

    name: str
    description: str
    reading: Reading
    scale: Scale
    rows: Sequence[Row]
    notes: Mapping[int, str]
    tests: Mapping[str, CheckLine]
    metric: CompiledMetric | None
    caps: Sequence[str]

    @property
    def label(self) -> str:
        """The name for the scorecard, where a trend's figure could be taken for a change."""
        return self.name + f" ({self.reading.trend})" * bool(self.reading.trend)

    @property
    def by_arm(self) -> dict[str, list[Row]]:
        return grouped(self.rows, lambda row: row.arm)

    @property
    def by_segment(self) -> dict[str, list[Row]]:
        return grouped(self.rows, lambda row: row.segment)


@dataclass(frozen=True)
class Overview:
    """`notes` are those that several metrics share, which are given once."""

    sections: Sequence[Section]
    notes: Mapping[int, str]
    checks: Sequence[CheckLine]
    alarms: Sequence[CheckLine]
    level: str
    correction: str | None
    timeline: Timeline | None

    @cached_property
    def rows(self) -> list[Row]:
        return [row for section in self.sections for row in section.rows]

    @cached_property
    def filled(self) -> set[str]:
        return {field for row in self.rows for field, value in vars(row).items() if value}

    def has(self, field: str) -> bool:
        """Whether any row has something to show in this field of `Row`."""
        return field in self.filled

    @property
    def is_one_comparison(self) -> bool:
        return len({(row.arm, row.control) for row in self.rows}) == 1

    @property
    def tally(self) -> list[tuple[verdicts.Verdict, int]]:
        counts = Counter(row.verdict for row in self.rows)
        return [(verdict, counts[verdict]) for verdict in verdicts.VERDICTS if counts[verdict]]

    @property
    def remarks(self) -> Iterator[str]:
        """What a reader must know to read the scorecard."""
        first = self.rows[0].result if self.rows else None
        if first and first.alternative != "two-sided":
            way = "above" if first.alternative == "greater" else "below"
            yield f"Tests and intervals are one-sided: they look only for an effect {way} the null."
        if any(other_side(row.result) for row in self.rows):
            yield "A clear change on the other side is shown too, with its two-sided interval."
        if first and first.always_valid:
            yield "Intervals and p-values are always valid: they hold however often you look."
        if self.correction:
            yield (
                "The scorecard's verdicts and intervals are corrected for the number of tests "
                f"({self.correction}). The other intervals each hold on their own."
            )
        if any(row.verdict.tone == "moved" for row in self.rows):
            yield "A change is a win or a loss only where the metric's spec says which is `better`."
        if any(_has_many_controls(section) for section in self.sections):
            yield "Each comparison adjusts the control on its own, so its value differs a little."


def arrange(
    results: Sequence[Estimate],
    checks: Sequence[Check],
    metrics: Mapping[str, CompiledMetric],
    readings: Mapping[str, Reading],
    correction: str | None = None,
    timeline: Timeline | None = None,
) -> Overview:
    sections: list[Section] = []
    shared = {text: number for number, text in enumerate(shared_concerns(results), start=1)}
    for name, of_metric in grouped(results, lambda result: result.metric).items():
        numbered = len(shared) + sum(len(section.notes) for section in sections)
        warnings = dict.fromkeys(
            w for result in of_metric for w in result.warnings if w not in shared
        )
        numbers = {warning: numbered + place + 1 for place, warning in enumerate(warnings)}
        reading, days = readings.get(name, Reading()), timeline.days(name) if timeline else None
        rows = [to_row(result, reading, shared | numbers, days) for result in of_metric]
        sections.append(_section(rows, reading, numbers, checks, metrics.get(name)))
    return Overview(
        sections,
        {number: prose(text) for text, number in shared.items()},
        [_line(check) for check in checks if check.name != "heterogeneity"],
        [_line(check) for check in checks if check.status == "alarm"],
        f"{100 * (1 - results[0].alpha):.10g}%" if results else "",
        CORRECTIONS.get(correction, correction) if correction else None,
        timeline,
    )


def shared_concerns(results: Sequence[Estimate]) -> dict[str, list[str]]:
    """The warnings, and the causes of a missing estimate, that several metrics have, with those."""
    metrics = dict[str, dict[str, None]]()
    for result in results:
        for text in filter(None, (cause_of(result), *result.warnings)):
            metrics.setdefault(text, {})[result.metric] = None
    return {text: list(names) for text, names in metrics.items() if len(names) > 1}


def grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups: dict[K, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def _section(
    rows: Sequence[Row],
    reading: Reading,
    numbers: Mapping[str, int],
    checks: Sequence[Check],
    metric: CompiledMetric | None,
) -> Section:
    results, arms = [row.result for row in rows], {row.result.variant: row.arm for row in rows}
    null = next((own.null_value for own in results if own.null_value is not None), None)
    tests = (c for c in checks if c.name == "heterogeneity" and c.metric == results[0].metric)
    return Section(
        name=visible(results[0].metric),
        description=prose(metric.description or "") if metric else "",
        reading=reading,
        scale=reading.scale(null),
        rows=rows,
        notes={number: prose(warning) for warning, number in numbers.items()},
        tests={arms[check.variant]: _line(check) for check in tests if check.variant in arms},
        metric=metric,
        caps=list(dict.fromkeys(figures.cap_text(cap) for own in results for cap in own.caps)),
    )


def _line(check: Check) -> CheckLine:
    return CheckLine(check.name.replace("_", " ").capitalize(), check.status, prose(check.message))


def _has_many_controls(section: Section) -> bool:
    for rows in section.by_segment.values():
        adjusted = [row for row in rows if row.unadjusted and row.values]
        values = [row.result.statistic_control_adjusted or 0 for row in adjusted]
        if values and not math.isclose(min(values), max(values)):
            return True
    return False
