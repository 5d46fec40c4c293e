"""The SQL dialects, each a small table of the fragments that engines spell differently."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import sqlglot
from sqlglot import exp

from optvr.core.errors import DataError

Sql = Any  # a node of a sqlglot tree, whose base class differs between versions of sqlglot

# In a fragment, `a`, `b` and `c` stand for operands.
_COMMON = {
    "cast": "CAST(a AS DOUBLE)",
    "try_cast": "TRY_CAST(a AS DOUBLE)",
    "try_timestamp": "TRY_CAST(a AS TIMESTAMP)",
    "nan_as_null": "NULLIF(a, CAST('NaN' AS DOUBLE))",
    "exp": "EXP(a)",
    "md5": "MD5(a)",
    "by_code_point": "a",
    "row_number": "ROW_NUMBER() OVER ()",
}
_OWN: Mapping[str, Mapping[str, str]] = {
    "duckdb": {
        "try_cast": "CASE WHEN NOT CONTAINS(a, '_') THEN TRY_CAST(a AS DOUBLE) END",  # not 18_24
        "days": "EPOCH(a) / 86400",
        "from_hex": "CAST('0x' || a AS BIGINT)",
    },
    "postgres": {
        "days": "CAST(EXTRACT(EPOCH FROM a) AS DOUBLE) / 86400",
        "from_hex": "CAST(CAST('x' || a AS BIT(32)) AS BIGINT)",
        "try_timestamp": "CAST(a AS TIMESTAMP)",
        "by_code_point": 'a COLLATE "C"',
        "try_cast": "CASE WHEN a ~* '^[-+]?(([0-9]+[.]?[0-9]*|[.][0-9]+)(e[-+]?[0-9]{1,3})?"
        "|inf|infinity|nan)$' THEN CAST(a AS DOUBLE) END",
        # PostgreSQL raises where the others underflow to 0 or overflow to infinity.
        "exp": "CASE WHEN a < -700 THEN 0 WHEN a > 709.78 THEN CAST('inf' AS DOUBLE)"
        " ELSE EXP(a) END",
    },
    "spark": {
        # Without ANSI mode, a cast that fails gives NULL, which would pass for a missing value.
        "cast": "CASE WHEN a IS NOT NULL THEN COALESCE(CAST(a AS DOUBLE),"
        " RAISE_ERROR('not a number: ' || CAST(a AS STRING))) END",
        # A time with no zone must not pass through the session's, which may skip an hour.
        "days": "CASE WHEN TYPEOF(a) = 'timestamp' THEN UNIX_MICROS(CAST(a AS TIMESTAMP)) / 864e8"
        " ELSE UNIX_DATE(CAST(a AS DATE)) + CAST(3600 * HOUR(a) + 60 * MINUTE(a)"
        " + EXTRACT(SECOND FROM a) AS DOUBLE) / 86400 END",
        # A plain cast would take the category 1d or 2f for a number, as Java does.
        "try_cast": "CASE WHEN NOT a RLIKE '[0-9.][dDfF]$' THEN TRY_CAST(a AS DOUBLE) END",
        "try_timestamp": "TRY_CAST(a AS TIMESTAMP_NTZ)",
        "from_hex": "CAST(CONV(a, 16, 10) AS BIGINT)",
        "row_number": "MONOTONICALLY_INCREASING_ID()",
    },
    "bigquery": {
        "try_cast": "SAFE_CAST(a AS FLOAT64)",
        "nan_as_null": "IF(IS_NAN(a), NULL, a)",
        "days": "UNIX_MICROS(CAST(a AS TIMESTAMP)) / 86400000000",
        "md5": "TO_HEX(MD5(a))",
        "from_hex": "CAST('0x' || a AS INT64)",
    },
    "snowflake": {
        "days": "CAST(DATE_PART(EPOCH_MICROSECOND, CAST(a AS TIMESTAMP_NTZ)) AS DOUBLE)"
        " / 86400000000",
        "from_hex": "TO_NUMBER(a, 'XXXXXXXX')",
        "row_number": "ROW_NUMBER() OVER (ORDER BY NULL)",
    },
}
DIALECTS = tuple(_OWN)
_ALIASES = {"postgresql": "postgres"}
_NAME_PART = re.compile(r'"((?:[^"]|"")+)"|([^."]+)')


@dataclass(frozen=True)
class Dialect:
    """One engine's way to spell SQL."""

    name: str

    @classmethod
    def named(cls, name: str) -> Dialect:
        known = _ALIASES.get(name.lower(), name.lower())
        if known not in DIALECTS:
            raise DataError(f"There is no dialect {name!r}. Choose from {', '.join(DIALECTS)}.")
        return cls(known)

    def fill(self, template: str, *operands: Sql) -> Sql:
        """The tree of a fragment of our own, with the operands in place of `a`, `b` and `c`."""
        holes = dict(zip("abc", operands, strict=False))
        root = exp.Paren(this=_parsed(template, self.name).copy())
        for hole in [node for node in root.find_all(exp.Column) if node.name in holes]:
            operand = holes[hole.name].copy()
            nested = all(isinstance(n, exp.Binary | exp.Unary) for n in (operand, hole.parent))
            hole.replace(exp.Paren(this=operand) if nested else operand)
        return root.this

    def call(self, fragment: str, *operands: Sql) -> Sql:
        """One of the fragments that differ between dialects, filled in."""
        return self.fill({**_COMMON, **_OWN[self.name]}[fragment], *operands)

    def stored_name(self, name: str) -> str:
        """The name as the engine keeps it. Snowflake keeps plain names in upper case."""
        plain = re.fullmatch(r"[a-z_][a-z0-9_$]*", name)
        return name.upper() if plain and self.name == "snowflake" else name

    def table(self, name: str) -> exp.Table:
        """A quoted reference to `table`, `schema.table` or `catalog.schema.table`."""
        found = list(_NAME_PART.finditer(name.strip("`")))
        if not 1 <= len(found) <= 3 or ".".join(part[0] for part in found) != name.strip("`"):
            raise DataError(
                f"{name!r} is not a table's name. Write table, schema.table or "
                "catalog.schema.table, with double quotes round a part that holds a dot."
            )
        parts = [p[1].replace('""', '"') if p[1] else self.stored_name(p[2]) for p in found]
        quoted = [exp.to_identifier(part, quoted=True) for part in reversed(parts)]
        return exp.Table(**dict(zip(("this", "db", "catalog"), quoted, strict=False)))

    def fenced(self, select: exp.Select) -> exp.Select:
        """Stop PostgreSQL from computing each of these columns again at every use."""
        return select.offset(0, copy=False) if self.name == "postgres" else select

    def render(self, query: Sql, *, pretty: bool = False) -> str:
        return str(query.sql(dialect=self.name, pretty=pretty))


@cache
def _parsed(template: str, dialect: str) -> Sql:
    return sqlglot.parse_one(template, read=dialect)


def double(value: float) -> Sql:
    """A float64 literal. A bare one would be an integer or a decimal in most engines."""
    whole = float(value).is_integer() and abs(value) < 2**53
    literal = exp.Literal.number(int(value)) if whole else exp.Literal.string(repr(float(value)))
    return exp.Cast(this=literal, to=exp.DataType.build("double"))


def string(value: str) -> Sql:
    return exp.Literal.string(value)


def ref(name: str) -> Sql:
    """A column that the query itself has named."""
    return exp.Column(this=exp.Identifier(this=name, quoted=False))


def select(columns: Mapping[str, Sql], source: Sql) -> exp.Select:
    """`SELECT` these named columns `FROM` a table, a query or the name of a step."""
    named = [
        value
        if isinstance(value, exp.Column) and not value.table and value.name == name
        else exp.Alias(this=value, alias=exp.to_identifier(name))
        for name, value in columns.items()
    ]
    if isinstance(source, exp.Select):
        source = source.subquery("optvr_inner", copy=False)
    return exp.Select(expressions=named).from_(source, copy=False)
