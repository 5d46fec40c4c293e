"""An analysis arranged for reading. The terminal and HTML both draw this, so they agree."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

from optvr.core.scan import Label
from optvr.inference.result import Check, Estimate
from optvr.report import figures
from optvr.report.figures import Scale, label_text, prose, visible

if TYPE_CHECKING:
    from optvr.compiler.compiled import CompiledMetric

_MOST_CALM_CHECKS = 3
CORRECTIONS = {"holm": "Holm", "bh": "Benjamini-Hochberg"}
# The arguments of `analyze` that a reader needs and that no result shows.
SHOWN_SETTINGS = {
    "variant": "Arms",
    "covariates": "Covariates",
    "g": "Given g",
    "unit": "Unit",
    "cluster": "Clusters",
    "strata": "Strata",
}


class Interval(NamedTuple):
    """An effect and its interval, as numbers for a plot and as text."""

    effect: float
    low: float
    high: float
    effect_text: str
    text: str


@dataclass(frozen=True)
class Arm:
    """One row: the control, or a variant with its effect or the reason that it has none."""

    label: str
    role: Literal["control", "variant"]
    units: str
    value: str
    interval: Interval | None = None
    unadjusted: Interval | None = None  # only where there was an adjustment
    pvalue: str = ""
    pvalue_adjusted: str = ""
    corrected: Interval | None = None
    clusters: str = ""
    reduction: str = ""
    significant: bool = False
    reason: str = ""
    notes: tuple[int, ...] = ()


class Segment(NamedTuple):
    label: str
    arms: Sequence[Arm]


@dataclass(frozen=True)
class Section:
    """One metric. `notes` are its warnings by number."""

    name: str
    kind: str
    description: str
    scale: Scale
    segments: Sequence[Segment]
    notes: Mapping[int, str]
    results: Sequence[Estimate]
    metric: CompiledMetric | None
    caps: Sequence[str] = ()

    @property
    def arms(self) -> list[Arm]:
        return [arm for segment in self.segments for arm in segment.arms]


class CheckLine(NamedTuple):
    title: str
    status: str
    message: str


@dataclass(frozen=True)
class Overview:
    sections: Sequence[Section]
    checks: Sequence[CheckLine]
    level: str
    correction: str | None
    remarks: Sequence[str]

    @property
    def alarms(self) -> list[CheckLine]:
        return [check for check in self.checks if check.status == "alarm"]

    @cached_property
    def filled(self) -> set[str]:
        arms = (arm for section in self.sections for arm in section.arms)
        return {field for arm in arms for field, value in vars(arm).items() if value}

    def has(self, field: str) -> bool:
        """Whether any row has something to show in this field of `Arm`."""
        return field in self.filled


def arrange(
    results: Sequence[Estimate],
    checks: Sequence[Check],
    metrics: Mapping[str, CompiledMetric],
    correction: str | None,
) -> Overview:
    sections: list[Section] = []
    for name, rows in _group(results, lambda result: result.metric):
        numbered = sum(len(section.notes) for section in sections)
        sections.append(_section(str(name), rows, metrics.get(str(name)), numbered))
    findings = list(_check_lines(checks, results[0].alpha if results else 0))
    level = f"{100 * (1 - results[0].alpha):.10g}%" if results else ""
    method = CORRECTIONS.get(correction, correction) if correction else None
    return Overview(sections, findings, level, method, list(_remarks(results, method)))


def _check_lines(checks: Sequence[Check], alpha: float) -> Iterator[CheckLine]:
    """Of a check that is made for each of many metrics, those that found nothing share a line."""
    calm = [c for c in checks if c.metric and c.status == "ok" and (c.pvalue or 0) >= alpha]
    calm *= len(calm) > _MOST_CALM_CHECKS
    for check in checks:
        title = check.name.replace("_", " ").capitalize()
        if check not in calm:
            yield CheckLine(title, check.status, prose(check.message))
        elif check is calm[-1]:
            yield CheckLine(title, "ok", f"{len(calm)} effects do not clearly differ by segment.")


def segment_text(segment: Mapping[str, Label]) -> str:
    return ", ".join(
        f"{visible(column)} = {label_text(value)}" for column, value in segment.items()
    )


def _group(
    results: Sequence[Estimate], key: Callable[[Estimate], Hashable]
) -> list[tuple[Hashable, list[Estimate]]]:
    groups: dict[Hashable, list[Estimate]] = {}
    for result in results:
        groups.setdefault(key(result), []).append(result)
    return list(groups.items())


def _section(
    name: str, results: Sequence[Estimate], metric: CompiledMetric | None, numbered: int
) -> Section:
    kind = (metric.effect_kind if metric else None) or ""
    null = next((r.null_value for r in results if r.null_value is not None), None)
    is_lift = kind == "lift" or bool(metric and metric.proof.is_lift)
    scale = Scale(percent=is_lift, null=null)
    if kind and metric and metric.definition.templates:
        kind = f"trend in {kind}"
    warnings = dict.fromkeys(warning for result in results for warning in result.warnings)
    numbers = {warning: numbered + place + 1 for place, warning in enumerate(warnings)}
    segments = [
        Segment(segment_text(rows[0].segment), list(_arms(rows, scale, numbers)))
        for _, rows in _group(results, lambda result: tuple(result.segment.items()))
    ]
    return Section(
        name=visible(name),
        kind=kind.replace("_", " "),
        description=prose(metric.description or "") if metric else "",
        scale=scale,
        segments=segments,
        notes={number: prose(warning) for warning, number in numbers.items()},
        results=results,
        metric=metric,
        caps=list(
            dict.fromkeys(figures.cap_text(cap) for result in results for cap in result.caps)
        ),
    )


def _arms(results: Sequence[Estimate], scale: Scale, notes: Mapping[str, int]) -> Iterator[Arm]:
    """The control, then each variant. The control comes again wherever its figures change."""
    values = (x for r in results for x in (r.statistic_control, r.statistic_treatment))
    digits = figures.distinct_digits(value for value in values if value is not None)
    basis = next((result for result in results if result.reason is None), results[0])
    shown = None
    for result in results:
        basis = basis if result.reason else result
        value = figures.number_text(basis.statistic_control, digits)
        units, clusters = _count(basis.n_control), _count(basis.n_clusters_control)
        control = Arm(label_text(basis.control), "control", units, value, clusters=clusters)
        if control != shown:
            yield (shown := control)
        yield _variant(result, scale, digits, notes)


def _variant(result: Estimate, scale: Scale, digits: int, notes: Mapping[str, int]) -> Arm:
    own = result.effect, result.ci_lower, result.ci_upper
    plain = result.effect_unadjusted, result.ci_lower_unadjusted, result.ci_upper_unadjusted
    corrected = result.effect, result.ci_lower_adjusted, result.ci_upper_adjusted
    adjusted = result.effect is not None and (bool(result.blend) or not _same(own, plain))
    deciding = result.pvalue if result.pvalue_adjusted is None else result.pvalue_adjusted
    return Arm(
        label=label_text(result.variant),
        role="variant",
        units=_count(result.n_treatment),
        clusters=_count(result.n_clusters_treatment),
        value=figures.number_text(result.statistic_treatment, digits),
        interval=_interval(*own, scale, result.std_error),
        unadjusted=_interval(*plain, scale, result.std_error) if adjusted else None,
        pvalue=figures.pvalue_text(result.pvalue, result.alpha),
        pvalue_adjusted=figures.pvalue_text(result.pvalue_adjusted, result.alpha),
        corrected=None if None in corrected else _interval(*corrected, scale, result.std_error),
        reduction=figures.percent_text(result.variance_reduction) if adjusted else "",
        significant=deciding is not None and deciding < result.alpha,
        reason=prose(result.reason or ""),
        notes=tuple(dict.fromkeys(notes[warning] for warning in result.warnings)),
    )


def _count(count: int | None) -> str:
    return "" if count is None else f"{count:,}"


def _same(one: Sequence[float | None], other: Sequence[float | None]) -> bool:
    return all(
        a is None or b is None or math.isclose(a, b, rel_tol=1e-11)
        for a, b in zip(one, other, strict=True)
    )


def _interval(
    effect: float | None, low: float | None, high: float | None, scale: Scale, error: float | None
) -> Interval | None:
    if effect is None:
        return None
    if low is None or high is None:
        return Interval(effect, effect, effect, scale.text(effect, error), "")
    return Interval(effect, low, high, scale.text(effect, error), scale.interval(low, high, error))


def _remarks(results: Sequence[Estimate], correction: str | None) -> Iterator[str]:
    if not results:
        return
    if results[0].alternative != "two-sided":
        way = "above" if results[0].alternative == "greater" else "below"
        yield f"Tests and intervals are one-sided: they look only for an effect {way} the null."
    if results[0].always_valid:
        yield "Intervals and p-values are always valid: they hold however often you look."
    if correction:
        yield (
            f"Corrected p-values and intervals ({correction}) allow for the number of tests. "
            "The other intervals each hold on their own."
        )
