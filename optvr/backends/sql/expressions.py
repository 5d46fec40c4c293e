"""A table's columns, and per-unit expressions over them, as SQL.

Every number is cast to float64 before it is used, and a missing one is always NULL, never NaN:
SQL sorts NaN above every number, so a comparison would take it for a large value.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Literal

from sqlglot import exp

from optvr.backends.sql.dialects import Dialect, Sql, double, select, string
from optvr.core.rows import Call, Column, Number, RowExpr, Text

# `date` covers timestamps. `category` is text that is never read as a number. `other` can only
# label rows. `unknown` is for SQL that is written without a look at the table.
Kind = Literal["integer", "number", "boolean", "date", "text", "category", "other", "unknown"]

_ALIAS = "optvr_source"
_ONE, _ZERO = "CAST(1 AS DOUBLE)", "CAST(0 AS DOUBLE)"


def _flag(condition: str) -> str:
    return f"CASE {condition} WHEN TRUE THEN {_ONE} WHEN FALSE THEN {_ZERO} END"


_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=", "ne": "<>"}
_OPERATORS = {
    **{name: _flag(f"(a {sign} b)") for name, sign in _COMPARISONS.items()},
    "neg": "-a",
    "abs": "ABS(a)",
    "add": "a + b",
    "sub": "a - b",
    "mul": "a * b",
    "div": "a / NULLIF(b, 0)",
    "log": "LN(CASE WHEN a > 0 THEN a END)",
    # Near 0, 1 + a has lost a's digits; three terms of the series have not.
    "log1p": "CASE WHEN ABS(a) < 0.00001 THEN a * (1 - a * (0.5 - a / 3))"
    " ELSE LN(CASE WHEN a > -1 THEN 1 + a END) END",
    "sqrt": "SQRT(CASE WHEN a >= 0 THEN a END)",
    "pow": "POWER(CASE WHEN ABS(b) < CAST('inf' AS DOUBLE)"
    " AND (a > 0 OR (a = 0 AND b >= 0) OR (a < 0 AND b = ROUND(b))) THEN a END, b)",
    "not": _flag("(a = 0)"),
    "and": f"{_flag('(a <> 0)')} * {_flag('(b <> 0)')}",
    "or": _flag("(ABS(a) + ABS(b) > 0)"),
    "coalesce": "COALESCE(a, b)",
    "where": "CASE (a <> 0) WHEN TRUE THEN b WHEN FALSE THEN c END",
}
_PARSE = (
    "COALESCE(b, CASE WHEN LOWER(a) = 'true' THEN 1 WHEN LOWER(a) = 'false' THEN 0 WHEN"
    " REGEXP_LIKE(a, '^[0-9]{4}-[01][0-9]-[0-3][0-9]([ T][0-9]{2}:[0-9:.]+Z?)?$') THEN c END)"
)
# These can make NaN out of infinities, and pass on a NaN that they are given.
_ARITHMETIC = {"add", "sub", "mul", "div"}


@dataclass(frozen=True)
class TableSql:
    """A table as the SQL sees it: where it is, and what kind of value each column holds.

    `position` is a number for each row that stays the same from one query to the next, where the
    engine has one.
    """

    dialect: Dialect
    source: Sql
    kinds: Mapping[str, Kind] = field(default_factory=dict)
    position: Sql | None = None

    def select(self, columns: Mapping[str, Sql]) -> exp.Select:
        """`SELECT` these named expressions from the table."""
        source = self.source.copy()
        source.set("alias", exp.TableAlias(this=exp.to_identifier(_ALIAS)))
        return select(columns, source)

    def everything(self) -> Sql:
        return exp.Column(this=exp.Star(), table=exp.to_identifier(_ALIAS))

    def kind(self, name: str) -> Kind:
        return self.kinds.get(name) or self.kinds.get(self.dialect.stored_name(name), "unknown")

    def column(self, name: str) -> Sql:
        """The column as it is stored."""
        stored = name if name in self.kinds else self.dialect.stored_name(name)
        return exp.Column(
            this=exp.to_identifier(stored, quoted=True), table=exp.to_identifier(_ALIAS)
        )

    def label(self, name: str) -> Sql:
        """The column in its own type, for grouping."""
        if self.kind(name) == "number":
            template = "CASE WHEN b IS NOT NULL THEN a END"
            return self.dialect.fill(template, self.column(name), self.number(name))
        as_stored = self.kind(name) in ("integer", "boolean", "date")
        return self.column(name) if as_stored else self.text(name)

    def text(self, name: str) -> Sql:
        """The column as trimmed text, NULL if blank. Whole numbers are written as integers."""
        if self.kind(name) in ("text", "category", "unknown"):
            return self.dialect.fill("NULLIF(TRIM(CAST(a AS TEXT)), '')", self.column(name))
        if self.kind(name) != "number":
            return self.dialect.fill("CAST(a AS TEXT)", self.column(name))
        return self.dialect.fill(
            "CASE WHEN ABS(a) < 9e18 AND a = ROUND(a) THEN CAST(CAST(a AS BIGINT) AS TEXT)"
            " ELSE CAST(b AS TEXT) END",
            self.column(name),
            self.label(name),
        )

    def number(self, name: str) -> Sql:
        """The column as float64: a boolean as 0 or 1, a date as days since 1970."""
        return self.evaluate(Column(name))

    def _cast(self, name: str) -> Sql:
        dialect, kind, column = self.dialect, self.kind(name), self.column(name)
        if kind == "boolean":
            return dialect.fill(_flag("a"), column)
        if kind == "date":
            return dialect.call("days", column)
        if kind in ("text", "category"):
            return self.parse(self.text(name))
        if kind == "unknown":
            return dialect.call("cast", column)
        return dialect.fill("CAST(a AS DOUBLE)", column)

    def parse(self, text: Sql) -> Sql:
        """Text that spells a number, a boolean or an ISO date as float64; any other as NULL."""
        dialect = self.dialect
        number = dialect.call("nan_as_null", dialect.call("try_cast", text))
        days = dialect.call("days", dialect.call("try_timestamp", text))
        return dialect.fill(_PARSE, text, number, days)

    def evaluate(self, expr: RowExpr) -> Sql:
        """A per-unit expression as float64, NULL where it is missing or undefined."""
        if isinstance(expr, Column):
            may_be_nan = self.kind(expr.name) in ("number", "unknown")
        else:
            may_be_nan = isinstance(expr, Call) and expr.op in _ARITHMETIC
        value = self._lower(expr)
        return self.dialect.call("nan_as_null", value) if may_be_nan else value

    def finite(self, expr: RowExpr) -> Sql:
        """As `evaluate`, and NULL where it is infinite too."""
        template = "CASE WHEN ABS(a) < CAST('inf' AS DOUBLE) THEN a END"
        return self.dialect.fill(template, self._lower(expr))

    def _lower(self, expr: RowExpr) -> Sql:
        if isinstance(expr, Column):
            return self._cast(expr.name)
        if isinstance(expr, Number):
            return double(float(expr.value))
        assert isinstance(expr, Call), "text stands only in a comparison"
        if any(isinstance(arg, Text) for arg in expr.args):
            return self.dialect.fill(_OPERATORS[expr.op], *map(self._as_text, expr.args))
        lower = self._lower if expr.op in _ARITHMETIC else self.evaluate
        operands = [lower(arg) for arg in expr.args]
        if expr.op == "exp":
            return self.dialect.call("exp", *operands)
        if expr.op in ("min", "max"):
            return self._extreme("LEAST" if expr.op == "min" else "GREATEST", operands)
        template = _OPERATORS[expr.op]
        if len(operands) == 1 or expr.op == "where":
            return self.dialect.fill(template, *operands)
        return reduce(lambda a, b: self.dialect.fill(template, a, b), operands)

    def _extreme(self, function: str, operands: list[Sql]) -> Sql:
        """Most engines' LEAST and GREATEST skip NULL, where a missing operand must give one."""
        present = exp.and_(*(self.dialect.fill("a IS NOT NULL", operand) for operand in operands))
        extreme = exp.Anonymous(this=function, expressions=operands)
        return self.dialect.fill("CASE WHEN a THEN b END", present, extreme)

    def _as_text(self, expr: RowExpr) -> Sql:
        assert isinstance(expr, Text | Column), "text stands only opposite a column"
        return string(expr.value) if isinstance(expr, Text) else self.text(expr.name)
