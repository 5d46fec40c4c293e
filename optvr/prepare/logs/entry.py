"""Whether the arms' shares changed over the days of entry, as they do in a ramp-up.

Early and late units differ, so pooling such days can show an effect where there is none.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from optvr.backends.sql.dialect import Sql, ref, select
from optvr.backends.sql.source import SqlSource
from optvr.backends.sql.table import TableSql
from optvr.core.moments import Floats
from optvr.inference.checks import ALARM, verdict
from optvr.inference.result import Check
from optvr.prepare.logs.queries import Queries

_LEAST_EXPECTED = 5


def entry_check(source: SqlSource, queries: Queries, units: Sql) -> Iterator[Check]:
    """Pearson's test within each stratum. A cluster counts once, on its first day."""
    request, fill = queries.inputs.request, queries.dialect.fill
    table = TableSql(queries.dialect, units, queries.carried)
    groups = {f"stratum_{i}": table.text(name) for i, name in enumerate(request.strata)}
    groups["arm_key"] = ref("arm_key")
    same = {name: ref(name) for name in groups}
    member = {"member_id": table.text(request.cluster)} if request.cluster else {}
    rows = table.select({**groups, **member, "entry": ref("entry")}).where("left_out = 0")
    if member:
        rows = select({**same, "entry": fill("MIN(entry)")}, rows).group_by(*same, *member)
    counted = select({**same, "entry": ref("entry"), "n": fill("COUNT(*)")}, rows)
    found = source.fetch(counted.group_by(*same, "entry"))
    arms = sorted({row["arm_key"] for row in found})
    strata: dict[tuple[object, ...], dict[float, Floats]] = {}
    for row in found:
        days = strata.setdefault(tuple(row[name] for name in same if name != "arm_key"), {})
        days.setdefault(row["entry"], np.zeros(len(arms)))[arms.index(row["arm_key"])] = row["n"]
    statistic, df = np.sum([(0, 0), *map(_pearson, strata.values())], axis=0)
    if not df:
        return
    message = "The arms' shares are steady over the days of entry."
    if (pvalue := float(special.chdtrc(df, statistic))) < ALARM:
        remedy = "Set `strata: entry_week`, or `entry_day` if they changed within a week."
        if "entry_week" in request.strata:
            remedy = "They change within a week, so set `strata: entry_day`."
        message = (
            f"The arms' shares change over the days of entry (p = {pvalue:.2g}), so the arms hold "
            f"different mixes of early and late units, which biases the estimate. {remedy}"
        )
    yield verdict("entry_shares", pvalue, message)


def _pearson(days: Mapping[float, Floats]) -> tuple[float, int]:
    """The statistic and its degrees of freedom. Days with few units are joined to the next."""
    counts = np.array([days[day] for day in sorted(days)])
    counts = counts[:, counts.any(axis=0)]
    shares, periods = counts.sum(axis=0) / counts.sum(), [np.zeros(counts.shape[1])]
    for day in counts:
        periods[-1] += day
        if periods[-1].sum() * shares.min() >= _LEAST_EXPECTED:
            periods.append(np.zeros_like(day))
    if len(periods) < 3:
        return 0, 0
    seen = np.array([*periods[:-2], periods[-2] + periods[-1]])
    expected = np.outer(seen.sum(axis=1), shares)
    return ((seen - expected) ** 2 / expected).sum(), (len(seen) - 1) * (len(shares) - 1)
