"""A first look at a table: which covariates are categories, their levels, and the origins."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlglot import exp

from optvr.backends.sql.dialects import Sql, ref, select, string
from optvr.backends.sql.expressions import TableSql
from optvr.backends.sql.layout import Layout, numeric_columns
from optvr.backends.sql.origins import covariate_origin, origin_names, origins_query
from optvr.backends.words import BLANKS, are_slips
from optvr.core.errors import DataError
from optvr.core.scan import MAX_LEVELS, Feature, Request, choose_levels

Fetch = Callable[[exp.Select], Sequence[Mapping[str, Any]]]

# What a text column holds, from its distinct values and their counts.
_TALLY = {
    "gaps": "SUM(CASE WHEN phrase IS NULL THEN n END)",
    "numbers": "SUM(CASE WHEN is_number THEN n END)",
    "words": "SUM(CASE WHEN is_word THEN n END)",
    "distinct_numbers": "COUNT(CASE WHEN is_number THEN n END)",
    "distinct_words": "COUNT(CASE WHEN is_word THEN n END)",
}


@dataclass(frozen=True)
class Profiler:
    """Asks a table what a request needs to know. `place` words a row's position for the user."""

    table: TableSql
    fetch: Fetch
    place: Callable[[int], str] | None = None

    def plan(self, request: Request) -> tuple[Layout, dict[str, float]]:
        """The layout, with a `missing` feature only where a value is missing, and the origins."""
        features = self.features(request)
        layout = Layout(request, features)
        (row,) = self.fetch(origins_query(layout, self.table, count_gaps=True))
        whole = [
            Feature(name, "missing")
            for name in layout.numeric_covariates
            if not row[f"gaps_{covariate_origin(layout, name)}"]
        ]
        origins = {name: float(row[name] or 0) for name in origin_names(layout)}
        return Layout(request, tuple(f for f in features if f not in whole)), origins

    def features(self, request: Request) -> tuple[Feature, ...]:
        """The features of the covariates, once every column that must hold numbers is checked."""
        for name in numeric_columns(request):
            self._require_usable(name)
            if self.table.kind(name) in ("text", "category"):
                self._require_numbers(request, name, self._tally(name))
        return tuple(f for name in request.covariates for f in self._features_of(request, name))

    def _features_of(self, request: Request, name: str) -> list[Feature]:
        self._require_usable(name)
        kind = self.table.kind(name)
        if kind in ("text", "category"):
            tally = self._tally(name)
            if kind == "category" or not _mostly_numbers(tally):
                levels = [Feature(name, "level", level) for level in self._levels(name)]
                return levels + [Feature(name, "missing")] * bool(tally["gaps"])
            self._require_numbers(request, name, tally)
        return [Feature(name, "value"), Feature(name, "missing")]

    def _require_usable(self, name: str) -> None:
        if self.table.kind(name) == "other":
            raise DataError(
                f"The column {name!r} holds neither numbers, booleans, dates nor text. "
                "Cast it to one of those in a view."
            )

    def _counted(self, name: str) -> exp.Select:
        phrases = self.table.select({"phrase": self.table.text(name)})
        counts = {"phrase": ref("phrase"), "n": exp.Count(this=exp.Star())}
        return select(counts, phrases).group_by("phrase", copy=False)

    def _is_number(self, text: Sql) -> Sql:
        return self.table.dialect.fill("a IS NOT NULL", self.table.parse(text))

    def _is_word(self, text: Sql) -> Sql:
        fill = self.table.dialect.fill
        absent = fill("LOWER(a)", text).isin(*map(string, BLANKS))
        return fill("NOT (a) AND NOT (b)", self._is_number(text), absent)

    def _tally(self, name: str) -> dict[str, int]:
        phrase = ref("phrase")
        sorts = {"is_number": self._is_number(phrase), "is_word": self._is_word(phrase)}
        sorted_out = select({"phrase": phrase, "n": ref("n"), **sorts}, self._counted(name))
        columns = {key: self.table.dialect.fill(text) for key, text in _TALLY.items()}
        (row,) = self.fetch(select(columns, sorted_out))
        return {key: int(row[key] or 0) for key in _TALLY}

    def _levels(self, name: str) -> Sequence[str]:
        query = select({"phrase": ref("phrase"), "n": ref("n")}, self._counted(name))
        by_text = self.table.dialect.call("by_code_point", ref("phrase"))
        query = query.where("phrase IS NOT NULL").order_by("n DESC", by_text).limit(MAX_LEVELS)
        return choose_levels({row["phrase"]: int(row["n"]) for row in self.fetch(query)})

    def _require_numbers(self, request: Request, name: str, tally: Mapping[str, int]) -> None:
        if not tally["words"]:
            return
        table, text = self.table, self.table.text(name)
        columns = {"phrase": text}
        if self.place and table.position is not None:
            columns["place"] = table.position
        elif request.unit is not None:
            columns["place"] = table.text(request.unit)
        query = table.select(columns).where(self._is_word(text)).order_by(list(columns)[-1])
        (row,) = self.fetch(query.limit(1))
        place = ""
        if self.place and table.position is not None:
            place = f" ({self.place(row['place'])})"
        elif request.unit is not None:
            place = f" (where {request.unit} is {row['place']})"
        more = f", and {tally['words'] - 1:,} more rows hold text" if tally["words"] > 1 else ""
        raise DataError(
            f"Column {name!r} must hold numbers, but holds {row['phrase']!r}{place}{more}. "
            "Correct or empty such cells."
        )


def _mostly_numbers(tally: Mapping[str, int]) -> bool:
    counts = (tally[key] for key in ("words", "numbers", "distinct_words", "distinct_numbers"))
    return not tally["words"] or are_slips(*counts)
