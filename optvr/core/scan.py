"""The seam between data and statistics: what is asked of a source, and what it returns."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from optvr.core.moments import Floats, Ints, Moments
from optvr.core.rows import RowExpr

T = TypeVar("T")

# A value of an arm, segment, stratum or fold column. None is a missing value. Whole floats are
# given as ints, and dates as ISO text.
Label = str | int | float | bool | None

MAX_LEVELS = 64
MIN_LEVEL_ROWS = 5


@dataclass(frozen=True)
class Outcome:
    """The responses of one metric.

    A source reduces *terms*, not responses. Term k is the product of `response[j] - origin[j]`
    over j in `factors[k]`: `(k,)` for a plain response, `(0, 0)` for the square of response 0.
    Measuring from an origin near the data keeps a variance precise when the mean is huge.
    """

    name: str
    responses: tuple[RowExpr, ...]
    factors: tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Request:
    """One pass over a table: the columns, and the part that each plays."""

    variant: str
    outcomes: tuple[Outcome, ...]
    covariates: tuple[str, ...] = ()
    folds: int | str = 1
    seed: int = 0
    unit: str | None = None
    cluster: str | None = None
    strata: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    # Leave out the rows where any response of any outcome is missing or infinite.
    drop_missing: bool = False


class Cell(NamedTuple):
    """The rows that share a segment, a stratum, an arm and a fold."""

    segment: tuple[Label, ...]
    stratum: tuple[Label, ...]
    arm: Label
    fold: Label


@dataclass(frozen=True)
class Feature:
    """One numeric column made from a covariate.

    `value`: the number itself (a boolean as 0 or 1, a date or time as days since 1970), with
    `origin` in place of a missing one. `missing`: 1 where the covariate is missing; it may be
    left out where none is. `level`: 1 where the covariate, as text, equals `level`.
    """

    column: str
    kind: Literal["value", "missing", "level"]
    level: str | None = None
    origin: float = 0.0


@dataclass(frozen=True)
class Table:
    """One outcome's summary, with a first axis over `Scan.cells`.

    The columns of `moments` are each feature minus its origin, then the terms. With clusters,
    its rows are clusters: the columns are totals over the cluster's rows in the cell, and one
    more comes last, the number of those rows.

    `low` and `high` are the least and greatest of each term over the rows of `moments`.
    `missing` counts the units with a missing or infinite response. Unless they were dropped,
    the rest of a cell that has any is meaningless; other cells and tables are not affected.
    """

    origin: Floats
    moments: Moments
    low: Floats
    high: Floats
    missing: Ints


@dataclass(frozen=True)
class Scan:
    """The answer to a `Request`. `units` counts the rows used in each cell."""

    request: Request
    features: tuple[Feature, ...]
    cells: tuple[Cell, ...]
    units: Ints
    tables: tuple[Table, ...]


@dataclass(frozen=True)
class Rows:
    """Some of the rows of a scan, for the learners that need more than moments.

    `cell` indexes `Scan.cells`. `features` is (rows, features) and `responses` has one
    (rows, responses) array for each outcome; neither has its origin taken off. `cluster` is any
    integer code that tells these rows' clusters apart. `position` is the row's place in the
    user's table, where a source has one. `keys` has the `level_keys` of each `crowded` covariate.
    """

    cell: Ints
    features: Floats
    responses: tuple[Floats, ...]
    cluster: Ints | None = None
    position: Ints | None = None
    keys: tuple[Floats, ...] = ()


class Source(Protocol):
    """A table of units, wherever it is.

    A source raises `DataError` for an absent or unusable column, an infinite covariate, a missing
    or repeated unit, a missing cluster, a cluster found in two arms, strata or folds, and an
    option that it cannot honour. Missing arms and outcomes are reported in the scan.
    """

    def scan(self, request: Request) -> Scan:
        """Reduce the table to moments."""
        ...

    def sample(self, scan: Scan, limit: int | None) -> Rows:
        """At most about `limit` seeded rows, spread evenly over the arms as far as they allow.

        Clusters stay whole. With a unit or a cluster, neither the choice nor the order of rows
        depends on the table's order. None asks for all rows, which a source may cap.
        """
        ...

    def reduce(self, scan: Scan, reducer: Callable[[Rows], T]) -> Iterable[T]:
        """Apply a picklable function to batches that cover the table and split no cluster."""
        ...


def crowded(features: Iterable[Feature]) -> list[str]:
    """The categories that have all the features they may, and so perhaps more levels."""
    levels = Counter(feature.column for feature in features if feature.kind == "level")
    return [column for column, count in levels.items() if count == MAX_LEVELS]


def level_keys(texts: Iterable[str | None]) -> Floats:
    """A number for each level that is the same in every batch and process."""
    return np.array([zlib.crc32((text or "").encode()) for text in texts], dtype=np.float64)


def choose_levels(counts: Mapping[str, int]) -> Sequence[str]:
    """The levels of a category that get a feature of their own: the commonest, ties by text."""
    common = [level for level, count in counts.items() if count >= MIN_LEVEL_ROWS]
    return sorted(sorted(common, key=lambda level: (-counts[level], level))[:MAX_LEVELS])
