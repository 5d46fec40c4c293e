"""Time and peak memory of an analysis of Parquet files of 10 and 100 million rows.

    python benchmarks/large_files.py [--dir FOLDER] [--rows 10e6 100e6] [--no-unit]

Each analysis runs in a process of its own, so its time includes the imports and its memory is the
whole process's. Files that are already in --dir are used again; the larger takes about 9 GB.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

COVARIATES = [f"x{i}" for i in range(10)]
GROUP_ROWS = 500_000
TRUE_EFFECT = 0.1


def write_file(path: Path, rows: int) -> None:
    """An outcome that is curved in ten normal covariates, so that trees have work to do."""
    rng = np.random.default_rng(0)

    def group(start: int) -> pa.Table:
        size = min(GROUP_ROWS, rows - start)
        x, arm = rng.normal(size=(len(COVARIATES), size)), rng.integers(0, 2, size, np.int8)
        y = 10 + 2 * np.sin(2 * x[0]) + x[1] * x[2] + np.abs(x[3]) + x[4] / 2
        y += TRUE_EFFECT * arm + rng.normal(size=size)
        user = np.arange(start, start + size) * 2_654_435_761 % 2**40  # distinct, in no order
        return pa.table({"user": user, "arm": arm, "y": y, **dict(zip(COVARIATES, x, strict=True))})

    unfinished = path.with_suffix(".part")
    first = group(0)
    with pq.ParquetWriter(unfinished, first.schema, use_dictionary=["arm"]) as writer:
        writer.write_table(first)
        for start in range(GROUP_ROWS, rows, GROUP_ROWS):
            writer.write_table(group(start))
    unfinished.rename(path)


def analyze(path: str, learner: str, unit: str) -> None:
    """Runs in the child process."""
    import optvr

    metric = optvr.compile_metric({"statistic": "mean(y)", "effect": "difference"})
    result = metric.estimate(
        path,
        variant="arm",
        control=0,
        covariates=COVARIATES,
        unit=unit or None,
        learner=learner,
        engine="duckdb",
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(json.dumps([gigabytes, result.effect, result.std_error, result.variance_reduction]))


def measure(path: Path, learner: str, unit: str) -> list[float]:
    start = time.perf_counter()
    command = [sys.executable, __file__, "--child", str(path), learner, unit]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    return [time.perf_counter() - start, *json.loads(output)]


def report(folder: Path, sizes: list[int], learners: list[str], unit: str) -> None:
    paths = [folder / f"optvr-{rows}.parquet" for rows in sizes]
    for path, rows in zip(paths, sizes, strict=True):
        if not path.exists():
            write_file(path, rows)
    print(
        f"| learner | rows | seconds | times the first | peak GB | effect (true: {TRUE_EFFECT}) |"
    )
    print("| --- | ---: | ---: | ---: | ---: | --- |")
    for learner in learners:
        first = None
        for path, rows in zip(paths, sizes, strict=True):
            seconds, gigabytes, effect, error, reduction = measure(path, learner, unit)
            first = first or seconds
            print(
                f"| {learner} | {rows:,} | {seconds:.1f} | {seconds / first:.1f} | {gigabytes:.2f} "
                f"| {effect:.4f} ± {error:.4f}, {reduction:.0%} less variance |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dir", type=Path, help="where to keep the files between runs")
    parser.add_argument("--rows", type=float, nargs="+", default=[10e6, 100e6])
    parser.add_argument("--learners", nargs="+", default=["linear", "auto"])
    parser.add_argument("--no-unit", action="store_true", help="skip the hash and check of units")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        analyze(*given.child)
        return
    with tempfile.TemporaryDirectory() as temporary:
        folder = given.dir or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        report(folder, list(map(int, given.rows)), given.learners, "" if given.no_unit else "user")


if __name__ == "__main__":
    main()
