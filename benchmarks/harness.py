"""What the benchmarks share: options, timing, repeated runs and the printed table."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def options(**defaults: Any) -> argparse.Namespace:
    """One flag for each default, of its type. A list takes several values."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    for name, default in defaults.items():
        several = isinstance(default, list)
        parser.add_argument(
            "--" + name.replace("_", "-"),
            default=default,
            type=type(default[0] if several else default),
            nargs="+" if several else None,
            help="default: %(default)s",
        )
    return parser.parse_args()


def timed(work: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def fastest(work: Callable[[], object], repeats: int) -> float:
    """The least of several times, which is the one that other processes disturbed least."""
    return min(timed(work)[0] for _ in range(repeats))


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_new_process(work: Callable[..., T], *arguments: Any) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


def workers() -> ProcessPoolExecutor:
    """One process a core, each with one thread."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))


def simulate(run: Callable[[int], T], runs: int) -> list[T]:
    """`run` for each seed."""
    with workers() as pool:
        return list(pool.map(run, range(runs), chunksize=max(1, runs // 100)))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Each row is printed as soon as it is ready."""
    print(_line(header), _line(["---"] * len(header)), sep="\n")
    for row in rows:
        print(_line(row), flush=True)
    print()


def _line(cells: Sequence[object]) -> str:
    texts = ("" if c is None else f"{c:.3f}" if isinstance(c, float) else str(c) for c in cells)
    return f"| {' | '.join(texts)} |"
