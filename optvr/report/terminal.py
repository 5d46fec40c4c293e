"""An analysis as lines for a terminal. Users' text never passes through markup."""

from collections.abc import Iterator, Mapping, Sequence

from rich.text import Text

from optvr.inference.result import Check, Estimate
from optvr.report.figures import label_text, prose, visible
from optvr.report.layout import Line, lay_out
from optvr.report.overview import Arm, CheckLine, Overview, Section, segment_text

_STATUS_STYLES = {"ok": "green", "alarm": "bold red", "skipped": "dim"}
_BLANK = Line(Text())


def overview_lines(overview: Overview, width: int) -> list[Text]:
    if not overview.sections:
        return [Text("No results.")]
    lines = []
    for alarm in overview.alarms:
        title = f"ALARM, {alarm.title.lower()}: "
        lines += [Line(Text.assemble((title, "bold red"), alarm.message)), _BLANK]
    headings = _headings(overview)
    lines += _heading_lines(headings)
    for section in overview.sections:
        lines += [*_section(section, list(headings)), _BLANK]
    lines += [Line(Text(remark, "dim")) for remark in overview.remarks]
    lines += [_check(check) for check in overview.checks]
    return list(lay_out(lines[:-1] if lines[-1] is _BLANK else lines, width))


def concerns(results: Sequence[Estimate], checks: Sequence[Check]) -> Iterator[str]:
    """Each alarm, reason and warning on a line, for where no table is shown."""
    for check in checks:
        if check.status == "alarm":
            yield f"ALARM, {check.name.replace('_', ' ')}: {prose(check.message)}"
    for result in results:
        parts = visible(result.metric), label_text(result.variant), segment_text(result.segment)
        subject = ", ".join(filter(None, parts))
        if result.reason:
            yield f"Not estimated ({subject}): {prose(result.reason)}"
        yield from (f"Warning ({subject}): {prose(warning)}" for warning in result.warnings)


def _headings(overview: Overview) -> dict[str, tuple[str, str]]:
    """Each column that has something to show, with its heading on two lines."""
    headings = {
        "units": ("", "units"),
        "clusters": ("", "clusters"),
        "value": ("", "value"),
        "effect": ("", "effect"),
        "interval": ("", f"{overview.level} interval"),
        "pvalue": ("", "p"),
        "pvalue_adjusted": ("p", "corr."),
        "reduction": ("var.", "saved"),
    }
    return {key: text for key, text in headings.items() if key == "effect" or overview.has(key)}


def _heading_lines(headings: Mapping[str, tuple[str, str]]) -> list[Line]:
    tiers = zip(*headings.values(), strict=True)
    return [Line(Text(), tier, style="dim") for tier in tiers if any(tier)]


def _section(section: Section, columns: Sequence[str]) -> Iterator[Line]:
    kind = f" ({section.kind})" if section.kind else ""
    yield Line(Text.assemble((section.name, "bold cyan"), kind))
    if section.description:
        yield Line(Text(section.description, "dim"))
    for segment in section.segments:
        if segment.label:
            yield Line(Text(segment.label, "cyan"), indent=1)
        for arm in segment.arms:
            yield from _arm(arm, columns)
    yield from (Line(Text(cap, "dim"), indent=2) for cap in section.caps)
    for number, note in section.notes.items():
        yield Line(Text(f"[{number}] Warning: {note}", "yellow"), indent=2)


def _arm(arm: Arm, columns: Sequence[str]) -> Iterator[Line]:
    label = Text.assemble(arm.label, *((f" [{number}]", "yellow") for number in arm.notes))
    if arm.role == "control" and arm.label.lower() != "control":
        label.append(" (control)", "dim")
    cells = {column: getattr(arm, column, "") for column in columns}
    cells["effect"], cells["interval"] = arm.interval[3:] if arm.interval else ("", "")
    yield Line(label, [cells[column] for column in columns], 2, "bold" * arm.significant)
    if arm.corrected:
        cells = {"interval": arm.corrected.text}
        yield Line(Text("corrected"), [cells.get(column, "") for column in columns], 4, "dim")
    if arm.unadjusted:
        cells = {"effect": arm.unadjusted.effect_text, "interval": arm.unadjusted.text}
        yield Line(Text("unadjusted"), [cells.get(column, "") for column in columns], 4, "dim")
    if arm.reason:
        yield Line(Text(f"Not estimated: {arm.reason}", "yellow"), indent=4)


def _check(check: CheckLine) -> Line:
    status = (
        check.status.upper() if check.status == "alarm" else check.status,
        _STATUS_STYLES[check.status],
    )
    detail = "See above." if check.status == "alarm" else check.message
    return Line(Text.assemble(f"{check.title}: ", status, ". ", (detail, "dim")))
