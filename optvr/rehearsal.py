"""Past data with made-up arms: the ground that `plan` and `aa` share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from optvr.backends.memory.frame import ADDED_ARM, Frame
from optvr.backends.memory.labels import to_labels, to_text
from optvr.backends.opening import ReadOptions, load_frame
from optvr.compiler.compiled import CompiledMetric
from optvr.core.errors import DataError
from optvr.core.moments import Ints
from optvr.inference.arms import find_arm, sort_labels
from optvr.inference.request import Names, build_request, needed_columns
from optvr.inference.result import Estimate
from optvr.running import run

CHUNK = "(chunk)"


class Rehearsal:
    """A table whose units, or whole clusters, can be put in arms at random."""

    def __init__(
        self,
        data: Any,
        metrics: Sequence[CompiledMetric],
        covariates: Names,
        *,
        unit: str | None,
        cluster: str | None,
        read_options: ReadOptions,
        only: tuple[str, object] | None = None,
    ) -> None:
        """`only` is a column and a value: the other rows are left out."""
        self.metrics, self.ids = metrics, {"unit": unit, "cluster": cluster}
        variant = only[0] if only else ADDED_ARM
        request = build_request(
            metrics, variant=variant, covariates=covariates, unit=unit, cluster=cluster
        )
        frame = load_frame(data, [request], read_options)
        frame.require(name for name in needed_columns(request) if name != ADDED_ARM)
        self.frame = frame.take(_rows_of(frame, *only)) if only else frame
        self.members = _members(self.frame, cluster or unit)
        self.count = int(self.members.max(initial=-1)) + 1

    def analyze(
        self, rng: np.random.Generator, share: float, chunks: int = 1, **settings: Any
    ) -> list[Estimate]:
        """Treat `share` of the members, in each of `chunks` equal parts that are analyzed apart."""
        size = self.count // chunks
        treated = round(share * size)
        if min(treated, size - treated) < 2:
            raise DataError(
                f"{size:,} units with {share:.3g} of them treated leave an arm with fewer than 2. "
                "Give more data, or a treated share nearer one half."
            )
        rank = rng.permutation(self.count)[self.members]
        frame = self.frame.with_column(ADDED_ARM, rank // chunks < treated)
        frame = frame.with_column(CHUNK, rank % chunks)
        settings |= self.ids | {
            "by": CHUNK if chunks > 1 else None,
            "seed": int(rng.integers(2**31)),
        }
        try:
            return run(self.metrics, frame, {"variant": ADDED_ARM, "control": False, **settings})[0]
        except DataError as error:  # these two functions have no option to drop rows
            raise DataError(str(error).split(" To leave those rows out")[0]) from None


def _rows_of(frame: Frame, column: str, value: object) -> Ints:
    labels = to_labels(frame.values(column))
    present = [labels.levels[code] for code in np.unique(labels.codes)]
    arm = find_arm(value, sort_labels(a for a in present if a is not None), "control", column)
    return np.flatnonzero(labels.codes == labels.levels.index(arm))


def _members(frame: Frame, column: str | None) -> Ints:
    """Each row's number among what is randomized. Ids give the same numbers in any row order."""
    if column is None:
        return np.arange(frame.rows)
    labels = to_labels(frame.values(column))
    rank = np.argsort(np.argsort([to_text(level) for level in labels.levels]))
    return np.unique(rank[labels.codes], return_inverse=True)[1]
