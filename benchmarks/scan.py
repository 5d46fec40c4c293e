"""The linear learner on a table in memory, against tea-tasting and pyfixest.

Each side runs in a new process that holds the table and has imported its libraries. Cold is the
first call, and warm the fastest of the calls after it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

import optvr
from benchmarks import peers
from benchmarks.harness import fastest, in_new_process, options, print_table, timed
from benchmarks.worlds import ARMS, COVARIATES

Side = Callable[[Any, list[str]], object]


def table(library: str, rows: int, covariates: list[str], outcomes: int) -> Any:
    rng = np.random.default_rng(0)
    columns = {name: rng.standard_normal(rows) for name in covariates}
    arm = rng.integers(0, 2, rows)
    signal = 10 + 0.1 * arm + sum(columns.values())
    for name in outcome_names(outcomes):
        columns[name] = signal + rng.standard_normal(rows)
    return import_module(library).DataFrame({"arm": arm, **columns})


def outcome_names(count: int) -> list[str]:
    return ["y", *(f"y{i}" for i in range(1, count))]


def ours(frame: Any, covariates: list[str], outcomes: int = 1) -> object:
    metric = optvr.compile_metric("mu1 - mu0")
    metrics = {name: metric.bind(y=name) for name in outcome_names(outcomes)}
    return optvr.analyze(frame, metrics, **ARMS, covariates=covariates, learner="linear")


def cold_and_warm(side: Side, needs: str, *shape: Any) -> tuple[float, float]:
    import_module(needs)
    work = partial(side, table(*shape), shape[2])
    cold, _ = timed(work)
    return cold, fastest(work, 7 if cold < 5 else 2)


def main() -> None:
    given, rows = options(rows=10_000_000, metrics=50), []
    measure = partial(in_new_process, cold_and_warm)
    for library, count, peer, needs in [
        ("pandas", 1, peers.cuped, "tea_tasting"),
        ("polars", 1, peers.cuped, "tea_tasting"),
        ("pandas", 10, peers.fixest, "pyfixest"),
    ]:
        shape = library, given.rows, COVARIATES[:count]
        one, other = measure(ours, "optvr.api.analyze", *shape, 1), measure(peer, needs, *shape, 1)
        rows.append([f"{library}, {count} cov.", *one, needs, *other, f"{other[1] / one[1]:.1f}"])
    header = ["table", "cold, s", "warm, s", "peer", "cold, s", "warm, s", "times as fast, warm"]
    print_table(header, rows)
    many = measure(
        partial(ours, outcomes=given.metrics), "optvr.api.analyze", *shape, given.metrics
    )
    print(
        f"{given.metrics} metrics, each on its own column, ten covariates: cold {many[0]:.2f} s, "
        f"warm {many[1]:.2f} s, {many[1] / one[1]:.1f} times the cost of one."
    )


if __name__ == "__main__":
    main()
