"""Each batch's leans, with one more pass over the rows for all the batches that need it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from optvr.core.moments import Floats
from optvr.core.source import Source
from optvr.inference.adjust.adjustment import Adjustment
from optvr.inference.diagnose.shapes import DOUBT
from optvr.inference.linearize.contrast import Contrast
from optvr.inference.skew.leans import Skew
from optvr.inference.skew.residuals import Shape, Wanted, measure_shapes

_UNMEASURED = (
    "Saved moments cannot show how skewed the residuals are, and in these arms that may make the "
    "interval miss on one side more often than stated. To correct it, analyze the table itself, "
    "which may be in a database."
)

_VARIED = (
    f"The effect varies with the covariates, and they are skewed, {DOUBT}. The effect may be "
    "steadier on another scale: try a lift in place of a difference, or the other way round."
)


class Leaning(NamedTuple):
    """A batch, with the leans of its unadjusted contrast and then of any adjusted one."""

    plain: Contrast
    adjustment: Adjustment | None
    leans: list[Floats]


def with_leans(
    source: Source, batches: Iterable[tuple[Contrast, Adjustment | None]]
) -> Iterator[Leaning]:
    """The batches that need no pass come first, so that their arrays need not be kept."""
    waiting = list[tuple[Wanted, list[Skew]]]()
    for plain, adjustment in batches:
        contrasts = [plain, adjustment.contrast] if adjustment else [plain]
        skews = [Skew(contrast, plain) for contrast in contrasts]
        needed = np.any([skew.needs_shape for skew in skews], axis=0)
        if needed.any() and source.sums_powers:
            wanted = Wanted(plain, adjustment, needed, Shape.unknown(plain.comparisons))
            waiting.append((wanted, skews))
        else:
            plain.comparisons.warn(skews[-1].needs_shape, _UNMEASURED)
            yield Leaning(plain, adjustment, _leans(skews, None))
    measure_shapes(source, [batch for batch, _ in waiting])
    for batch, skews in waiting:
        yield Leaning(batch.plain, batch.adjustment, _leans(skews, batch.shape))


def _leans(skews: list[Skew], shape: Shape | None) -> list[Floats]:
    shapes = shape and shape.of_target(), shape
    leans = [skew.leans(known) for skew, known in zip(skews, shapes, strict=False)]
    skews[-1].comparisons.warn(skews[-1].is_varied(leans[-1]), _VARIED)
    return leans
