"""The first step of every query: one row a unit, with its labels, fold, responses, covariates."""

import math

from sqlglot import exp

from optvr.backends.sql.dialect import Dialect, Sql, is_like, string
from optvr.backends.sql.layout import Layout, label_columns
from optvr.backends.sql.table import TableSql
from optvr.core import hashing
from optvr.core.request import Request
from optvr.core.scan import GOLDEN_STEP, Feature


def unit_columns(layout: Layout, table: TableSql) -> dict[str, Sql]:
    """The labels, `response_j` (finite or NULL) and `covariate_i` (a number, or text)."""
    request = layout.request
    columns = {name: table.label(column) for name, column in label_columns(request).items()}
    if request.draws_folds and table.fold is not None:
        columns["fold"] = table.fold
    elif request.draws_folds:
        folds = exp.Literal.number(request.folds)
        columns["fold"] = table.dialect.fill("a % b", unit_hash(table, request.key, request), folds)
    if request.cluster is not None:
        columns["cluster_id"] = table.label(request.cluster)
    for j, response in enumerate(layout.responses):
        columns[f"response_{j}"] = table.finite(response)
    for i, name in enumerate(request.covariates):
        read = table.number if name in layout.numeric_covariates else table.text
        columns[f"covariate_{i}"] = read(name)
    return columns


def indicator(dialect: Dialect, feature: Feature, covariate: Sql) -> Sql:
    """The value of a `missing` or a `level` feature."""
    test = "a IS NULL" if feature.kind == "missing" else "a = b"
    template = f"CAST(CASE WHEN {test} THEN 1 ELSE 0 END AS DOUBLE)"
    return dialect.fill(template, covariate, string(feature.level or ""))


def unit_hash(table: TableSql, column: str | None, request: Request, word: int = 0) -> Sql:
    """One word of `core.hashing`, for a row's id or, with no id, for its number."""
    dialect, (a, b, c, d) = table.dialect, hashing.coefficients(request.seed, word)
    prime, other = hashing.PRIME, hashing.OTHER_PRIME
    mixed = f"(({a} * (a % {prime}) + {b}) % {prime}) * (({c} * (a % {other}) + {d}) % {prime})"

    def of_number(number: Sql) -> Sql:
        return dialect.fill(f"({mixed}) % {prime}", dialect.fill("CAST(a AS BIGINT)", number))

    if column is None:
        return of_number(dialect.call("row_number") if table.position is None else table.position)
    if table.kind(column) == "integer":
        value = table.column(column)
        is_whole = dialect.fill(f"a BETWEEN 0 AND {hashing.MOST_WHOLE_NUMBER}", value)
    else:
        value = table.text(column)
        is_whole = is_like(value, hashing.WHOLE_NUMBER)
    either = is_whole, of_number(value), md5_word(table, column, request, word)
    return dialect.fill("CASE WHEN a THEN b ELSE c END", *either)


def md5_word(table: TableSql, column: str, request: Request, word: int) -> Sql:
    """One of the four 32-bit words in the MD5 of a row's salted id."""
    dialect, salt = table.dialect, string(hashing.salt(request.seed))
    digest = dialect.call("md5", dialect.fill("a || b", salt, table.text(column)))
    return dialect.call("from_hex", dialect.fill(f"SUBSTRING(a, {8 * word + 1}, 8)", digest))


def sample_draw(table: TableSql, request: Request) -> Sql:
    """The number below `DRAWS` that decides whether a row is sampled, as it is in memory."""
    if request.key is not None:
        return table.dialect.fill(f"a % {hashing.DRAWS}", unit_hash(table, request.key, request, 1))
    step = f"FLOOR((((a + {request.seed % 2**30}) % {2**31} * {GOLDEN_STEP}) % {2**32}) / 2)"
    return table.dialect.fill(step, table.position)


def size_class(dialect: Dialect, rows: Sql) -> Sql:
    """As in `Cell`. The half keeps a power of two clear of rounding."""
    return dialect.fill(f"CAST(FLOOR(LN(CAST(a AS DOUBLE) + 0.5) / {math.log(2)}) AS BIGINT)", rows)


def is_complete(layout: Layout, responses: list[int] | None = None) -> Sql:
    """Whether a row of the first step has all these responses; by default, all that there are."""
    wanted = range(len(layout.responses)) if responses is None else dict.fromkeys(responses)
    return exp.and_(*(f"response_{j} IS NOT NULL" for j in wanted), wrap=False)
