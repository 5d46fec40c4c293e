"""What `analyze`, `plan` and `aa` return: results that show and save themselves."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, overload

from optvr.core.scan import Label
from optvr.inference.result import Check, Estimate
from optvr.report import exports, layout, records, terminal
from optvr.report.overview import SHOWN_SETTINGS, Overview, arrange
from optvr.report.writing import PathLike, write_output

if TYPE_CHECKING:
    import pandas as pd
    from _typeshed import DataclassInstance
    from rich.console import Console, ConsoleOptions
    from rich.text import Text

    from optvr.compiler.compiled import CompiledMetric

T = TypeVar("T", bound="DataclassInstance")


class Result(Estimate):
    """One metric, for one arm against control, in one segment."""

    def to_dict(self) -> exports.Record:
        """Every field but `predictions`, as plain Python values."""
        return exports.to_record(self)

    def __str__(self) -> str:
        return str(Results([self], (), {}))

    def _repr_html_(self) -> str:
        return Results([self], (), {})._repr_html_()


class _Table(Sequence[T]):
    """Rows that print as a table and save as JSON or CSV, never over one of `inputs`."""

    def __init__(self, rows: Iterable[T], inputs: Iterable[PathLike]) -> None:
        self._rows = tuple(rows)
        self.inputs = tuple(Path(path).absolute() for path in inputs)

    def to_json(self, path: PathLike | None = None) -> str:
        """Strict JSON, also written to `path` if there is one."""
        return self._save(exports.json_text(self._document()), path)

    def to_csv(self, path: PathLike | None = None) -> str:
        """CSV with the columns of `to_pandas`, also written to `path` if there is one."""
        return self._save(exports.csv_text(self._records()), path)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return layout.to_plain(self._lines(layout.terminal_width()))

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterable[Text]:
        return self._lines(options.max_width)

    def _save(self, text: str, path: PathLike | None) -> str:
        if path is not None:
            write_output(path, text, self.inputs)
        return text

    def _document(self) -> exports.Record:
        return {"results": [exports.to_record(row) for row in self._rows]}

    def _records(self) -> list[exports.Record]:
        return [exports.to_record(row) for row in self._rows]

    @abstractmethod
    def _lines(self, width: int) -> list[Text]: ...


class Results(_Table[Result]):
    """Every result of one analysis, with the checks on the experiment itself.

    `results["spend"]` and `results["spend", "B"]` pick by metric and by arm. They give the
    `Result` where just one matches, and otherwise the matches as `Results`.
    `settings` are the arguments of `analyze`, from which the report names the columns used.
    """

    def __init__(
        self,
        results: Sequence[Estimate],
        checks: Sequence[Check],
        metrics: Mapping[str, CompiledMetric],
        correction: str | None = None,
        inputs: Sequence[PathLike] = (),
        settings: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(map(_as_result, results), inputs)
        self.checks = tuple(checks)
        self.metrics = dict(metrics)
        self.correction = correction
        self._settings = {key: (settings or {}).get(key) for key in SHOWN_SETTINGS}

    @overload
    def __getitem__(self, key: int) -> Result: ...
    @overload
    def __getitem__(self, key: slice) -> Results: ...
    @overload
    def __getitem__(self, key: str | tuple[str, Label]) -> Any: ...
    def __getitem__(self, key: int | slice | str | tuple[str, Label]) -> Result | Results:
        if isinstance(key, slice):
            return self._subset(self._rows[key])
        if not isinstance(key, str | tuple):
            return self._rows[key]
        matches = self._matches(key)
        if not matches:
            metrics = list(dict.fromkeys(result.metric for result in self))
            arms = list(dict.fromkeys(result.variant for result in self))
            raise KeyError(f"No result for {key!r}. The metrics are {metrics} and the arms {arms}.")
        return matches[0] if len(matches) == 1 else self._subset(matches)

    def __contains__(self, key: object) -> bool:
        return bool(self._matches(key)) if isinstance(key, str | tuple) else key in self._rows

    def to_pandas(self) -> pd.DataFrame:
        """One row a result and one column a field, plus a column for each segmenting column."""
        return exports.data_frame(self._records(), Estimate)

    def to_html(self, path: PathLike | None = None, *, title: str = "Experiment results") -> str:
        """The self-contained report, also written to `path` if there is one."""
        from optvr.report.html import report_page

        names = list(dict.fromkeys(source.name for source in self.inputs))
        return self._save(report_page(self._overview(), title, names, self._settings), path)

    def _repr_html_(self) -> str:
        from optvr.report.html import results_fragment

        return results_fragment(self._overview())

    def _matches(self, key: str | tuple[Label, ...]) -> list[Result]:
        metric, *arms = (key,) if isinstance(key, str) else key
        rows = (row for row in self._rows if row.metric == metric)
        return [row for row in rows if all(arm in (row.variant, str(row.variant)) for arm in arms)]

    def _subset(self, results: Sequence[Result]) -> Results:
        return Results(
            results, self.checks, self.metrics, self.correction, self.inputs, self._settings
        )

    def _overview(self) -> Overview:
        return arrange(self._rows, self.checks, self.metrics, self.correction)

    def _document(self) -> exports.Record:
        return super()._document() | {"checks": [exports.to_record(c) for c in self.checks]}

    def _records(self) -> list[exports.Record]:
        return exports.flat_results(self._rows)

    def _lines(self, width: int) -> list[Text]:
        return terminal.overview_lines(self._overview(), width)


class Records(_Table[T]):
    """Flat dataclass instances of one type, as `plan` and `aa` return them."""

    def __init__(self, rows: Iterable[T], inputs: Sequence[PathLike] = ()) -> None:
        super().__init__(rows, inputs)

    @overload
    def __getitem__(self, key: int) -> T: ...
    @overload
    def __getitem__(self, key: slice) -> Records[T]: ...
    def __getitem__(self, key: int | slice) -> T | Records[T]:
        return Records(self._rows[key], self.inputs) if isinstance(key, slice) else self._rows[key]

    def to_pandas(self) -> pd.DataFrame:
        """One row a record and one column a field."""
        return exports.data_frame(self._records(), type(self._rows[0]) if self._rows else None)

    def _repr_html_(self) -> str:
        from optvr.report.html import blocks_fragment

        return blocks_fragment(self._blocks())

    def _blocks(self) -> list[records.Block]:
        return [records.to_block(record) for record in self._records()]

    def _lines(self, width: int) -> list[Text]:
        return records.block_lines(self._blocks(), width)


def _as_result(estimate: Estimate) -> Result:
    if isinstance(estimate, Result):
        return estimate
    return Result(**{field.name: getattr(estimate, field.name) for field in fields(estimate)})
