"""Each batch's leans, with one more pass over the rows for all the batches that need it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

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

_Measured = list[tuple[Skew, Shape | None]]


class Leaning(NamedTuple):
    """A batch, with the leans of its unadjusted contrast and then of any adjusted one."""

    plain: Contrast
    adjustment: Adjustment | None
    leans: list[Floats]


def with_leans(
    source: Source, batches: Iterable[tuple[Contrast, Adjustment | None]]
) -> Iterator[Leaning]:
    """The batches that need no pass come first, so that their arrays need not be kept."""
    waiting, wanted = list[tuple[Contrast, Adjustment | None, _Measured]](), list[Wanted]()
    for plain, adjustment in batches:
        measured: _Measured = []
        for stage in (None, adjustment) if adjustment else (None,):
            skew, shape = Skew(stage.contrast if stage else plain, plain), None
            if skew.needs_shape.any() and source.sums_powers:
                shape = Shape.unknown(plain.comparisons)
                wanted.append(Wanted(plain, stage, skew.needs_shape, shape))
            measured.append((skew, shape))
        if any(shape for _, shape in measured):
            waiting.append((plain, adjustment, measured))
        else:
            yield Leaning(plain, adjustment, _leans(measured))
    measure_shapes(source, wanted)
    for plain, adjustment, measured in waiting:
        yield Leaning(plain, adjustment, _leans(measured))


def _leans(measured: _Measured) -> list[Floats]:
    """The leans of each contrast. The warnings are for the last, which is the result's."""
    leans, (skew, shape) = [skew.leans(shape) for skew, shape in measured], measured[-1]
    skew.comparisons.warn(skew.needs_shape & (shape is None), _UNMEASURED)
    if shape:
        is_lost = ~(shape.second[..., 0, 0].sum(axis=(2, 3)) > 0)
        skew.comparisons.warn(
            skew.needs_shape & is_lost, f"The skew could not be measured, {DOUBT}."
        )
    skew.comparisons.warn(skew.is_varied(leans[-1]), _VARIED)
    return leans
