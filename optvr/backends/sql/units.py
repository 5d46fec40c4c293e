"""The first step of every query: one row a unit, with its labels, fold, responses, covariates."""

import math

from sqlglot import exp

from optvr.backends.sql.dialect import Dialect, Sql, string
from optvr.backends.sql.layout import Layout, label_columns
from optvr.backends.sql.table import TableSql
from optvr.core.request import Request
from optvr.core.scan import GOLDEN_STEP

HASH_RANGE = 2**32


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


def unit_hash(table: TableSql, column: str | None, request: Request, word: int = 0) -> Sql:
    """One of the four 32-bit words in the hash of a row's id, or with no id of its number.

    The prefix makes it independent of an assignment to arms that also hashes the unit.
    """
    dialect, prefix = table.dialect, string(f"optvr-fold:{request.seed}:")
    number = dialect.call("row_number") if table.position is None else table.position
    text = dialect.fill("CAST(a AS TEXT)", number) if column is None else table.text(column)
    digest = dialect.call("md5", dialect.fill("a || b", prefix, text))
    return dialect.call("from_hex", dialect.fill(f"SUBSTRING(a, {8 * word + 1}, 8)", digest))


def sample_draw(table: TableSql, request: Request) -> Sql:
    """The number below `HASH_RANGE` that decides whether a row is sampled, as it is in memory."""
    if request.key is not None:
        return table.dialect.fill("FLOOR(a / 16) * 16", unit_hash(table, request.key, request, 1))
    step = f"((a + {request.seed % 2**30}) % {2**31} * {GOLDEN_STEP}) % {HASH_RANGE}"
    return table.dialect.fill(step, table.position)


def size_class(dialect: Dialect, rows: Sql) -> Sql:
    """As in `Cell`. The half keeps a power of two clear of rounding."""
    return dialect.fill(f"CAST(FLOOR(LN(CAST(a AS DOUBLE) + 0.5) / {math.log(2)}) AS BIGINT)", rows)


def is_complete(layout: Layout, responses: list[int] | None = None) -> Sql:
    """Whether a row of the first step has all these responses; by default, all that there are."""
    wanted = range(len(layout.responses)) if responses is None else dict.fromkeys(responses)
    return exp.and_(*(f"response_{j} IS NOT NULL" for j in wanted), wrap=False)
