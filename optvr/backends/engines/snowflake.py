"""Snowflake, through its connector."""

from collections.abc import Mapping

from optvr.backends.sql.dialect import Dialect
from optvr.backends.sql.warehouse import Warehouse
from optvr.core.columns.kinds import Kind

_FRAGMENTS = {
    "days": "CAST(DATE_PART(EPOCH_MICROSECOND, CAST(a AS TIMESTAMP_NTZ)) AS DOUBLE) / 86400000000",
    "seconds": "CAST(DATEDIFF(MICROSECOND, CAST('00:00:00' AS TIME), a) AS DOUBLE) / 1000000",
    "date": "DATEADD(DAY, CAST(a AS INT), CAST('1970-01-01' AS DATE))",
    "from_hex": "TO_NUMBER(a, 'XXXXXXXX')",
    "row_number": "ROW_NUMBER() OVER (ORDER BY NULL)",
}
_TYPE_CODES: Mapping[Kind, tuple[int, ...]] = {
    "number": (0, 1),
    "boolean": (13,),
    "date": (3, 4, 6, 7, 8),
    "duration": (12,),
    "text": (2,),
}


class Snowflake(Warehouse):
    product = "Snowflake"
    dialect = Dialect("snowflake", _FRAGMENTS, upper_case_names=True)
    type_codes = _TYPE_CODES


ENGINE = Snowflake
