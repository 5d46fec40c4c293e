"""The first step of every query: one row a unit, with its labels, fold, responses, covariates."""

from __future__ import annotations

from sqlglot import exp

from optvr.backends.sql.dialects import Sql, string
from optvr.backends.sql.expressions import TableSql
from optvr.backends.sql.layout import Layout, label_columns
from optvr.core.scan import Request

HASH_RANGE = 2**32


def unit_columns(layout: Layout, table: TableSql) -> dict[str, Sql]:
    """The labels, `response_j` (finite or NULL) and `covariate_i` (a number, or text)."""
    request = layout.request
    columns = {name: table.label(column) for name, column in label_columns(request).items()}
    if isinstance(request.folds, int) and request.folds > 1:
        folds = exp.Literal.number(request.folds)
        columns["fold"] = table.dialect.fill("a % b", unit_hash(request, table), folds)
    if request.cluster is not None:
        columns["cluster_id"] = table.label(request.cluster)
    for j, response in enumerate(layout.responses):
        columns[f"response_{j}"] = table.finite(response)
    for i, name in enumerate(request.covariates):
        read = table.number if name in layout.numeric_covariates else table.text
        columns[f"covariate_{i}"] = read(name)
    return columns


def key_of(request: Request) -> str | None:
    """The column whose hash decides a row's fold."""
    return request.unit if request.cluster is None else request.cluster


def unit_hash(request: Request, table: TableSql, word: int = 0) -> Sql:
    """A number below `HASH_RANGE` for each row. Word 0 decides folds, and word 1 samples.

    The prefix makes it independent of an assignment to arms that also hashes the unit.
    """
    dialect, key = table.dialect, key_of(request)
    prefix = string(f"optvr-fold:{request.seed}:")
    if key is None and table.position is not None and dialect.name == "duckdb":
        # No other engine has to agree on these folds, so a much cheaper hash will do.
        template = f"CAST(HASH(XOR(HASH(a), HASH(b || '{word}'))) % {HASH_RANGE} AS BIGINT)"
        return dialect.fill(template, table.position, prefix)
    if key is None:
        number = dialect.call("row_number") if table.position is None else table.position
        text = dialect.fill("CAST(a AS TEXT)", number)
    else:
        text = table.text(key)
    digest = dialect.call("md5", dialect.fill("a || b", prefix, text))
    return dialect.call("from_hex", dialect.fill(f"SUBSTRING(a, {8 * word + 1}, 8)", digest))


def is_complete(layout: Layout, responses: list[int] | None = None) -> Sql:
    """Whether a row of the first step has all these responses; by default, all that there are."""
    wanted = range(len(layout.responses)) if responses is None else dict.fromkeys(responses)
    return exp.and_(*(f"response_{j} IS NOT NULL" for j in wanted), wrap=False)
