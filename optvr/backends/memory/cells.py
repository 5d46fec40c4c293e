"""Which cell each row belongs to, and the checks on units and clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from optvr.backends.memory.folds import fold_of, hashes
from optvr.backends.memory.labels import Labels
from optvr.backends.memory.ordering import BalancedFolds, KnownCells, Ordering, balanced_folds
from optvr.backends.memory.table import TypedTable
from optvr.core.errors import DataError
from optvr.core.moments import Ints, Mask
from optvr.core.request import WHOLE_TABLE, Request
from optvr.core.scan import Cell, Label

MAX_CELLS = 200_000

Pairs = Sequence[tuple[int, Label]]  # each cell's group and fold


@dataclass(frozen=True)
class Assignment:
    """`codes` indexes `cells`, some of which may be empty. `identities` holds the clusters, then
    the units, as far as the request names them."""

    ordering: Ordering
    cells: list[Cell]
    cluster: Ints | None
    identities: list[Labels]

    @property
    def codes(self) -> Ints:
        return self.ordering.codes


def assign(table: TypedTable, request: Request, dropped: Mask | None, width: int) -> Assignment:
    """The rows marked in `dropped` get their folds apart, so that those of the rest are balanced.

    `width` is the number of numeric columns that the scan reads.
    """
    names = [name for name in (*request.by, *request.strata, request.variant) if name]
    named = {name: table.labels(name) for name in names}
    whole = [] if request.variant else [Labels(np.zeros(table.rows, np.uint8), [WHOLE_TABLE])]
    codes, keys = _cross([*map(table.labels, names), *whole])
    if len(keys) > MAX_CELLS // 10:
        raise DataError(
            f"{', '.join(f'`{name}`' for name in named)} split the rows into {len(keys):,} groups. "
            "Arms, strata and segments must be categories with few values."
        )
    cluster = _identities(table, request.cluster, "cluster")
    unit = _identities(table, request.unit, "unit")
    if unit:
        _require_distinct(table, str(request.unit), unit)
    identities = [labels for labels in (cluster, unit) if labels]
    groups = Labels(codes, list(range(len(keys))))
    if isinstance(request.folds, str):
        named[request.folds] = _identities(table, request.folds, "fold") or Labels(codes, [])
        ordering, pairs = _with_folds(groups, named[request.folds])
    else:
        ordering, pairs = _with_seeded_folds(groups, request, identities, dropped, width)
    if cluster:
        for name, labels in named.items():
            if name in (request.variant, *request.strata, request.folds):
                _require_nested(table, str(request.cluster), cluster, name, labels)
    by = len(request.by)
    cells = [Cell(keys[i][:by], keys[i][by:-1], keys[i][-1], fold) for i, fold in pairs]
    return Assignment(ordering, cells, cluster.codes if cluster else None, identities)


def _cross(columns: list[Labels]) -> tuple[Ints, list[tuple[Label, ...]]]:
    """One code for each combination of labels, in the narrowest type: those sort fastest."""
    codes, keys = columns[0].codes, [(level,) for level in columns[0].levels]
    joined: list[tuple[Label, ...]] = list(keys)
    for column in columns[1:]:
        width = len(column.levels)
        kind = np.min_scalar_type(len(joined) * width)
        codes = codes.astype(kind, copy=False) * kind.type(width) + column.codes.astype(kind)
        if len(joined) * width <= 255:
            joined = [(*key, level) for key, level in product(joined, column.levels)]
        else:
            codes, present = pd.factorize(codes)
            joined = [(*joined[c // width], column.levels[c % width]) for c in present.tolist()]
    return codes.astype(np.min_scalar_type(len(joined)), copy=False), joined


def _with_folds(groups: Labels, folds: Labels) -> tuple[Ordering, Pairs]:
    codes, pairs = _cross([groups, folds])
    return KnownCells(codes, len(pairs)), [(int(str(group)), fold) for group, fold in pairs]


def _with_seeded_folds(
    groups: Labels, request: Request, identities: list[Labels], dropped: Mask | None, width: int
) -> tuple[Ordering, Pairs]:
    folds, count = int(request.folds), len(groups.levels)
    if folds == 1:
        codes: Ints = np.zeros(len(groups.codes), np.uint8)
    elif identities:
        codes = fold_of(hashes(identities[0].levels, request.seed), folds)[identities[0].codes]
    elif dropped is not None:
        apart = groups.codes + count * dropped.astype(np.int64)
        codes = balanced_folds(apart, 2 * count, folds, request.seed)
    else:
        pairs = list(product(range(count), range(folds)))
        return BalancedFolds(groups.codes, count, folds, request.seed, width), pairs
    return _with_folds(groups, Labels(codes, list(range(folds))))


def _identities(table: TypedTable, name: str | None, role: str) -> Labels | None:
    if name is None:
        return None
    labels = table.labels(name)
    if len(missing := labels.missing_rows()):
        raise DataError(
            f"The {role} column `{name}` is empty in {len(missing):,} rows, first at "
            f"{table.frame.place(missing[0])}. Give every row a {role}."
        )
    return labels


def _require_distinct(table: TypedTable, name: str, unit: Labels) -> None:
    counts = np.bincount(unit.codes)
    if counts.max() > 1:
        code = unit.codes[np.argmax(counts[unit.codes] > 1)]
        first, second = (table.frame.place(int(i)) for i in np.flatnonzero(unit.codes == code)[:2])
        raise DataError(
            f"The unit column `{name}` has duplicates: {np.count_nonzero(counts > 1):,} units "
            f"appear more than once, such as {unit.levels[code]!r} at {first} and {second}. "
            f"Aggregate to one row a unit, or name `{name}` as the cluster."
        )


def _require_nested(
    table: TypedTable, name: str, cluster: Labels, outer: str, labels: Labels
) -> None:
    rows = np.arange(table.rows)
    if None in labels.levels:
        rows = rows[labels.codes != labels.levels.index(None)]
    member, codes = cluster.codes[rows], labels.codes[rows]
    seen = np.zeros(len(cluster.levels), codes.dtype)
    seen[member] = codes
    split = np.flatnonzero(seen[member] != codes)
    if len(split):
        row = int(rows[split[0]])
        raise DataError(
            f"Cluster {cluster.levels[cluster.codes[row]]!r} of `{name}` ({table.frame.place(row)})"
            f" has more than one value of `{outer}`. A cluster is what was randomized, and lies in "
            "one arm, stratum and fold. If units were randomized within these groups, name them as "
            "strata."
        )
