"""The rows that the aggregate query returns, as a scan."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import SupportsFloat

import numpy as np

from optvr.backends.sql.aggregate import PACKED
from optvr.backends.sql.dialect import Row
from optvr.backends.sql.layout import SIZE_CLASS, Layout, label_columns
from optvr.backends.sql.origins import covariate_origin, origin_names, response_origin
from optvr.core.columns.labels import Spelling
from optvr.core.errors import DataError
from optvr.core.moments import Floats, Ints, Moments
from optvr.core.request import Outcome, Request
from optvr.core.scan import Cell, Scan, Table

Spellings = Mapping[str, Spelling]  # by the table's name for a column


def cell_of(request: Request, row: Row, spellings: Spellings) -> Cell:
    columns = {"fold": None, **label_columns(request)}
    labels = {
        name: spellings.get(column or "", Spelling()).label(row.get(name, 0))
        for name, column in columns.items()
    }
    return Cell(
        segment=tuple(labels[f"segment_{i}"] for i in range(len(request.by))),
        stratum=tuple(labels[f"stratum_{i}"] for i in range(len(request.strata))),
        arm=labels["arm"],
        fold=labels["fold"],
        size_class=0 if request.cluster is None else int(row[SIZE_CLASS]),
    )


def rows_to_scan(
    layout: Layout,
    rows: Sequence[Row],
    origins: Mapping[str, float],
    spellings: Spellings,
    only: int | None = None,
) -> Scan:
    """The scan that these rows hold, one cell a row. A subset's are for `only` one outcome."""
    request = layout.request
    features = tuple(
        replace(f, origin=origins[covariate_origin(layout, f.column)]) if f.kind == "value" else f
        for f in layout.features
    )
    sums = _Sums(layout, rows)
    places = range(len(request.outcomes)) if only is None else [only]
    tables = tuple(sums.table(k, request.outcomes[k], origins) for k in places)
    request = request if only is None else request.alone(request.outcomes[only])
    cells = tuple(cell_of(request, row, spellings) for row in rows)
    return Scan(request, features, cells, counts(rows, "n_units"), tables)


def origins_in(layout: Layout, rows: Sequence[Row]) -> dict[str, float]:
    """Those that the query found for itself."""
    return {name: float(row[name] or 0) for row in rows[:1] for name in origin_names(layout)}


def counts(rows: Sequence[Row], name: str) -> Ints:
    return np.array([int(row[name]) for row in rows], dtype=np.int64)


def _floats(rows: Sequence[Sequence[SupportsFloat | None]]) -> Floats:
    """A sum over no values is NULL, and counts as 0."""
    return np.array([[0.0 if v is None else float(v) for v in row] for row in rows])


class _Sums:
    """The sums of all cells, from which each outcome's table is picked."""

    def __init__(self, layout: Layout, rows: Sequence[Row]) -> None:
        self.layout, self.rows = layout, rows
        clustered = layout.request.cluster is not None
        self.n = counts(rows, "n_clusters" if clustered else "n_units").astype(float)
        totals = _floats(
            [row[PACKED] if PACKED in row else [row[n] for n in layout.totals] for row in rows]
        )
        self.sums = totals[:, : layout.width]
        self.products = np.concatenate([totals, np.zeros((len(rows), 1))], axis=1)
        # Where each product is in `products`. Those not summed are a flag's own sum, or else 0.
        self.place = np.full((layout.width, layout.width), -1)
        np.fill_diagonal(self.place, np.arange(layout.width))
        for k, (i, j) in enumerate(layout.pairs, start=layout.width):
            self.place[i, j] = self.place[j, i] = k

    def table(self, index: int, outcome: Outcome, origins: Mapping[str, float]) -> Table:
        layout = self.layout
        places, first = layout.places_of(outcome), len(layout.features)
        products = self.products[:, self.place[np.ix_(places, places)]]
        if not np.isfinite(products).all():
            is_finite = np.isfinite(products.diagonal(axis1=1, axis2=2)).all(axis=0)
            names = [f.column for f, ok in zip(layout.features, is_finite, strict=False) if not ok]
            raise DataError(
                f"The sums of squares for {outcome.name!r} overflow. The values of "
                f"`{'` or `'.join(names or outcome.columns)}` are too large: cap or rescale them."
            )
        moments = Moments.from_sums(self.n, self.sums[:, places], products)
        terms = places[first : first + len(outcome.factors)]
        low, high = (
            _floats([[row[f"{end}_{i}"] for i in terms] for row in self.rows])
            for end in ("low", "high")
        )
        used = {j for factors in outcome.factors for j in factors}
        origin = [
            origins[response_origin(place)] if j in used else 0.0
            for j, place in enumerate(layout.responses_of(outcome))
        ]
        missing = counts(self.rows, f"missing_{index}")
        return settled(Table(np.array(origin), moments, low, high, missing), first)


def settled(table: Table, first_term: int) -> Table:
    """The table without the rounding noise in the mean and variance of a constant term."""
    mean, cross = table.moments.mean.copy(), table.moments.cross.copy()
    cell, term = np.nonzero(table.low == table.high)
    mean[cell, first_term + term] = table.low[cell, term]
    cross[cell, first_term + term, :] = cross[cell, :, first_term + term] = 0.0
    return replace(table, moments=Moments(table.moments.n, mean, cross))
