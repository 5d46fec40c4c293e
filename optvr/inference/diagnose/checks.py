"""What the checks on an experiment share, and the check for ids that repeat."""

from collections.abc import Iterable, Iterator

import numpy as np

from optvr.core.ids import IdCounts
from optvr.core.scan import Label
from optvr.inference.result import Check

ALARM = 0.001


def repeated_ids(counts: Iterable[IdCounts]) -> Iterator[Check]:
    for ids in (ids for ids in counts if ids.looks_randomized):
        message = (
            f"`{ids.column}` has {ids.ids:,} values in {ids.rows:,} rows, and each keeps to one "
            "arm. If that is what was randomized, these rows are not independent and the intervals "
            f"are too narrow: name `{ids.column}` as the `cluster`. If not, name the `unit`."
        )
        yield Check(name="repeated_ids", status="alarm", message=message)


def verdict(
    name: str, pvalue: float, message: str, metric: str | None = None, variant: Label = None
) -> Check:
    """A check that is an alarm if its p-value is below `ALARM`."""
    return Check(
        name=name,
        status="alarm" if pvalue < ALARM else "ok",
        message=message,
        pvalue=float(np.clip(pvalue, np.finfo(float).tiny, 1)),
        metric=metric,
        variant=variant,
    )
