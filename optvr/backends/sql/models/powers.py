"""The query for the sums of the powers of residuals."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sqlglot import exp

from optvr.backends.sql.aggregate import vectors_query
from optvr.backends.sql.batches import CHANGED
from optvr.backends.sql.decode import cell_of
from optvr.backends.sql.dialect import Row, Sql, double, ref, select, string
from optvr.backends.sql.layout import SIZE_CLASS, Layout, label_columns
from optvr.backends.sql.table import TableSql
from optvr.core.columns.labels import to_key
from optvr.core.errors import DataError
from optvr.core.moments import Floats
from optvr.core.scan import Label, Scan
from optvr.learners.residuals import POWERS, Residuals

_GROUP = "segment_arm"
_MOST_RESIDUALS = 40  # in one query
_WEIGHTS_SHARE = 0.3  # of the longest query; a model may take twice that


@dataclass(frozen=True)
class PowersQuery:
    """`units` makes the query's first step, with some more columns. The residuals' columns are
    places in the layout's vector."""

    scan: Scan
    layout: Layout
    table: TableSql
    origins: Mapping[str, float]
    units: Callable[[Mapping[str, Sql]], exp.Select]
    residuals: Sequence[Residuals]

    def selects(self) -> Iterator[tuple[exp.Select, int]]:
        """Each query, and how many of the residuals it serves."""
        return ((self._query(formulas), len(formulas)) for formulas in self._batches())

    def sums(self, fetch: Callable[[exp.Select], Sequence[Row]]) -> Iterator[Floats]:
        """What a `PowerReducer` gives for the whole table."""
        places = {cell[:3]: place for place, cell in enumerate(self.scan.cells)}
        request = replace(self.scan.request, folds=1)
        for query, count in self.selects():
            rows = fetch(query)
            cells = [cell_of(request, {**row, SIZE_CLASS: 0}, self.table.spellings) for row in rows]
            is_known = all(cell[:3] in places for cell in cells)
            if not is_known or sum(int(row["n_units"]) for row in rows) != self.scan.units.sum():
                raise DataError(CHANGED)
            for i in range(count):
                sums = np.zeros((len(self.scan.cells), len(POWERS)))
                values = [[float(row[name] or 0) for name in self._names(i)] for row in rows]
                np.add.at(sums, [places[cell[:3]] for cell in cells], values)
                yield sums

    @cached_property
    def _groups(self) -> dict[tuple[Label, ...], int]:
        """One cell of each segment's arm."""
        return {(*cell.segment, cell.arm): place for place, cell in enumerate(self.scan.cells)}

    @property
    def _size(self) -> str | None:
        return None if self.scan.request.cluster is None else f"v{self.layout.width - 1}"

    def _batches(self) -> Iterator[list[list[str]]]:
        """The formulas of as many residuals, with their g's, as fit in one query."""
        room = _WEIGHTS_SHARE * self.table.dialect.longest_query
        batch, length = list[list[str]](), 0
        for one in self.residuals:
            formulas = [self._formula(one, line) for line in (0, 1)]
            length += (added := sum(map(len, formulas)))
            if batch and (length > room or len(batch) == _MOST_RESIDUALS):
                yield batch
                batch, length = [], added
            batch.append(formulas)
        yield batch

    def _formula(self, residuals: Residuals, line: int) -> str:
        literal = self.table.dialect.render(double(0.5)).replace("0.5", "{!r}")
        names, branches = [*(f"v{i}" for i in residuals.columns), self._size or "1"], []
        for number, cell in enumerate(self._groups.values(), start=1):
            if (group := residuals.groups[cell]) >= 0:
                weights = zip(residuals.weights[group, line].tolist(), names, strict=True)
                terms = [f"{literal.format(w)} * {v}" for w, v in weights if w]
                branches.append(f"WHEN {number} THEN {' + '.join(terms) or 0}")
        return f"CASE {_GROUP} {' '.join(branches)} END"

    def _query(self, formulas: Sequence[Sequence[str]]) -> exp.Select:
        request, dialect, size = self.scan.request, self.table.dialect, self._size
        keys = [name for name in label_columns(request) if name != "fold"]
        units = self.units({_GROUP: self._group_number()})
        vectors = vectors_query(self.layout, dialect, self.origins, units, _GROUP)
        columns = {name: ref(name) for name in (*keys, "n_units", *filter(None, [size]))}
        sums = {name: ref(name) for name in keys} | {"n_units": exp.Sum(this=ref("n_units"))}
        for i, both in enumerate(formulas):
            for name, formula in zip((f"residual_{i}", f"g_{i}"), both, strict=True):
                columns[name] = exp.cast(exp.Var(this=formula), "double")
            for name, (a, b, c) in zip(self._names(i), POWERS, strict=True):
                factors = [size] * a * bool(size) + [f"residual_{i}"] * b + [f"g_{i}"] * c
                total = f"SUM({' * '.join(map(str, factors))})" if factors else None
                sums[name] = exp.Var(this=total or f"COUNT(residual_{i})")
        return select(sums, dialect.fenced(select(columns, vectors))).group_by(*keys, copy=False)

    def _group_number(self) -> Sql:
        """Each row's place in `_groups`, counted from 1."""
        columns, number = (*self.scan.request.by, str(self.scan.request.variant)), exp.case()
        for place, labels in enumerate(self._groups, start=1):
            number.when(exp.and_(*map(self._has_label, columns, labels)), str(place), copy=False)
        return number

    def _has_label(self, column: str, label: Label) -> Sql:
        """Engines spell very large and very small floats differently, so those go by value."""
        if label is None:
            return self.table.text(column).is_(exp.null())
        if self.table.kind(column) == "number":
            return self.table.number(column).eq(double(float(label)))
        return self.table.text(column).eq(string(to_key(label)))

    def _names(self, i: int) -> list[str]:
        """The columns with a residual's sums. Where every size is 1, its powers share a column."""
        return [f"sum_{i}_{a * bool(self._size)}{b}{c}" for a, b, c in POWERS]
