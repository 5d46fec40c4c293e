"""`optvr check --data`: whether each metric's columns and conditions hold on a real table."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from optvr.backends.memory.frame import ADDED_ARM, Frame
from optvr.backends.memory.source import MemorySource
from optvr.backends.opening import load_frame
from optvr.compiler.compiled import CompiledMetric
from optvr.core.errors import DataError
from optvr.inference.arms import choose_arms
from optvr.inference.comparison import Comparison, Pair, pairs_of
from optvr.inference.missing import require_complete
from optvr.inference.request import build_request

# The one cell of a table with no arms, standing for both.
_WHOLE = Pair((), ("all", "all"), [()], [0], np.zeros(2, int), np.array([[0, 0], [0, 1], [0, 0]]))


def check_data(
    metrics: Sequence[CompiledMetric], data: Any, *, variant: str | None, control: object
) -> dict[str, str]:
    """For each metric that cannot be estimated, the reason. An unusable table raises.

    With no `variant`, the whole table's means stand for both arms.
    """
    if (variant is None) != (control is None):
        raise DataError("Give both --variant and --control, or neither.")
    arm, shared, problems = variant or ADDED_ARM, None, {}
    with suppress(DataError):
        shared = load_frame(data, [build_request(metrics, variant=arm)])
    if shared is None:  # either the table is at fault, which raises here, or some metric is
        load_frame(data, [build_request([], variant=arm)])
    for metric in metrics:
        try:
            frame = shared or load_frame(data, [build_request([metric], variant=arm)])
            _check_metric(metric, frame, arm, control)
        except DataError as error:
            problems[metric.name] = str(error)
    return problems


def _check_metric(metric: CompiledMetric, frame: Frame, variant: str, control: object) -> None:
    if variant == ADDED_ARM:
        frame = frame.with_column(variant, np.full(frame.rows, "all", dtype=object))
    source = MemorySource(frame)
    scan = source.scan(build_request([metric], variant=variant))
    base, others = ("all", []) if variant == ADDED_ARM else choose_arms(scan, control, None)
    require_complete(source, scan, [base, *others])
    for pair in pairs_of(scan, base, others) or [_WHOLE]:
        Comparison(metric, scan, 0, pair).linearization()
