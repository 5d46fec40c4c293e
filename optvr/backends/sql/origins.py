"""Origins: the points that values are measured from, so that sums of products keep their digits."""

from sqlglot import exp

from optvr.backends.sql.dialect import Sql, ref, select
from optvr.backends.sql.layout import Layout
from optvr.backends.sql.table import TableSql
from optvr.core.rows import Column

# Data that lies about 0 is left as it is, which keeps sums of counts and of zeros exact.
_ORIGIN = (
    "CASE WHEN MIN(a) = MAX(a) THEN MIN(a) WHEN ABS(AVG(a)) > 4 * STDDEV_POP(a) THEN AVG(a)"
    " ELSE 0 END"
)


def response_origin(response: int) -> str:
    return f"origin_response_{response}"


def covariate_origin(layout: Layout, column: str) -> str:
    return f"origin_covariate_{layout.request.covariates.index(column)}"


def origin_names(layout: Layout) -> list[str]:
    covariates = [covariate_origin(layout, name) for name in layout.numeric_covariates]
    return [*map(response_origin, layout.centred), *covariates]


def origins_query(layout: Layout, table: TableSql, *, count_gaps: bool = False) -> exp.Select:
    """One row with every origin and, if asked, `gaps_<origin>`: how many values are missing."""
    values = {response_origin(j): layout.responses[j] for j in layout.centred}
    values |= {covariate_origin(layout, x): Column(x) for x in layout.numeric_covariates}
    finite = table.select({name: table.finite(value) for name, value in values.items()})
    columns: dict[str, Sql] = {name: table.dialect.fill(_ORIGIN, ref(name)) for name in values}
    if count_gaps:
        gaps = "COUNT(*) - COUNT(a)"
        columns |= {f"gaps_{name}": table.dialect.fill(gaps, ref(name)) for name in values}
    return select(columns, table.dialect.fenced(finite))
