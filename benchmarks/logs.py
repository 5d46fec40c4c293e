"""From raw logs in Parquet to five results, against a join in DuckDB that only sums the outcomes.

Each unit has about 20 events, over twelve weeks. The first set of metrics is of totals; the second
has a cap and a quantile of events, each of which costs a sort. A run has a process of its own. Its
time leaves out the imports and the compilation, and its memory is the whole process's.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import duckdb

import optvr
from benchmarks.harness import fastest, in_new_process, options, peak_gigabytes, print_table, timed

TOTALS = {
    "revenue": "mean(orders.sum(amount))",
    "orders": "mean(orders.count())",
    "conversion": "mean(orders.any())",
    "order value": "mean(orders.amount)",
    "items": "mean(orders.sum(items))",
}
SORTED = {
    **{name: TOTALS[name] for name in ("orders", "conversion", "order value")},
    "capped revenue": "mean(cap(orders.sum(amount), 0.99))",
    "median order": "median(orders.amount)",
}
JOIN = """
SELECT arm, COUNT(*), AVG(COALESCE(revenue, 0)), AVG(n), AVG(COALESCE(items, 0))
FROM (
    SELECT e.user, arm, SUM(amount) AS revenue, COUNT(o.user) AS n, SUM(items) AS items
    FROM (SELECT user, MIN(arm) AS arm, MIN(t) AS t FROM '{0}/exposures.parquet' GROUP BY user) e
    LEFT JOIN '{0}/orders.parquet' o
        ON o.user = e.user AND o.t >= e.t AND o.t < e.t + INTERVAL 28 DAY
    GROUP BY e.user, arm
)
GROUP BY arm
"""


def write(folder: Path, units: int) -> None:
    """A unit's number sets how often it orders, and for how much."""
    day = "TIMESTAMP '2024-01-01' + TO_MICROSECONDS(CAST(864e8 * ({}) AS BIGINT))"
    exposures = f"""SELECT range AS user, CAST(RANDOM() < 0.5 AS INT) AS arm,
        {day.format("49 + 7 * RANDOM()")} AS t FROM RANGE({units}) ORDER BY t"""
    orders = f"""SELECT user, {day.format(f"84 * place / {20 * units}")} AS t,
        ROUND(-LN(1 - RANDOM()) * (10 + user % 50), 2) AS amount,
        CAST(1 + 4 * RANDOM() AS INT) AS items
        FROM (SELECT range AS place, CAST(FLOOR({units} * RANDOM() ** 2) AS BIGINT) AS user
              FROM RANGE({20 * units}))"""
    duckdb.execute("SET enable_progress_bar = false")
    for name, query in {"exposures": exposures, "orders": orders}.items():
        if not (folder / f"{name}.parquet").exists():
            duckdb.sql(query).write_parquet(str(folder / f"{name}.parquet"))


def analyze(folder: Path, metrics: object) -> optvr.Results:
    design = {"unit": "user", "variant": "arm", "control": 0, "time": "t", "window": "28d"}
    events = {"orders": {"data": folder / "orders.parquet"}}
    return optvr.analyze(
        folder / "exposures.parquet", metrics, **design, events=events, learner="linear"
    )


def ours(folder: Path, statistics: dict[str, str]) -> tuple[float, float, float]:
    metrics = [optvr.compile_metric(text, name=name) for name, text in statistics.items()]
    with tempfile.TemporaryDirectory() as small:
        write(Path(small), 2000)
        analyze(Path(small), metrics)
    seconds, results = timed(partial(analyze, folder, metrics))
    return seconds, peak_gigabytes(), results.to_pandas().variance_reduction.mean()


def theirs(folder: Path) -> float:
    duckdb.execute("SET enable_progress_bar = false")
    return fastest(lambda: duckdb.sql(JOIN.format(folder)).fetchall(), 2)


def rows(root: Path, sizes: list[int], kinds: list[str]) -> Iterator[list[object]]:
    for units in sizes:
        (folder := root / str(units)).mkdir(parents=True, exist_ok=True)
        in_new_process(write, folder, units)
        join = in_new_process(theirs, folder)
        for kind in kinds:
            seconds, peak, saved = in_new_process(
                ours, folder, {"totals": TOTALS, "sorted": SORTED}[kind]
            )
            yield [f"{units:,}", kind, seconds, join, seconds / join, peak, f"{saved:.0%}"]


if __name__ == "__main__":
    given = options(folder="", units=[10**6, 10**7], kinds=["totals", "sorted"])
    header = [
        "units",
        "metrics",
        "seconds",
        "the join",
        "times its time",
        "peak GB",
        "variance saved",
    ]
    with tempfile.TemporaryDirectory() as temporary:
        print_table(header, rows(Path(given.folder or temporary), given.units, given.kinds))
