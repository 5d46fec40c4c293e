"""Past data, split into arms at random: the ground that `plan` and `aa` share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from optvr.backends.memory.labels import Labels
from optvr.backends.memory.source import MemorySource
from optvr.backends.memory.table import TypedTable
from optvr.compiler.compiled import CompiledMetric
from optvr.core.columns.labels import to_key
from optvr.core.errors import DataError
from optvr.core.logs import EventLog
from optvr.core.moments import Ints
from optvr.core.options import Options
from optvr.core.request import RANDOM_ARM
from optvr.core.rows import log_columns
from optvr.experiment import Experiment
from optvr.inference.analysis import run_analysis
from optvr.inference.arms import find_arm, sort_labels
from optvr.inference.comparison import Comparison, whole_table
from optvr.inference.outlook import Outlook
from optvr.inference.request import build_request
from optvr.inference.result import Estimate
from optvr.prepare.source import Prepared

_PIECE, _UNUSED = "(piece)", "(unused)"
_MOST_PIECES = 100
_ROWS_TO_TELL_COUNTS = 200_000


@dataclass(frozen=True)
class PastData:
    """`members` numbers what each row would be randomized with: its cluster, or itself.

    Where the table was built from logs, it has their `history`, and `notes` on how it was built.
    """

    table: TypedTable
    metrics: Sequence[CompiledMetric]
    members: Ints
    history: Sequence[str] = ()
    cuped: Sequence[str] = ()
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, table: TypedTable, metrics: Sequence[CompiledMetric], options: Options) -> PastData:
        """The control arm's rows, or all the rows if the variant is `RANDOM_ARM`."""
        request = build_request(metrics, options)
        if options.variant != RANDOM_ARM:
            rows = _rows_of(table.labels(options.variant), options)
            table = TypedTable(table.frame.take(rows), request.measures)
        ids = None if request.key is None else table.labels(request.key)
        return cls(table, metrics, np.arange(table.rows) if ids is None else _ranks(ids))

    @property
    def count(self) -> int:
        return int(self.members.max(initial=-1)) + 1

    def split(
        self, options: Options, rng: np.random.Generator, share: float, size: int | None = None
    ) -> list[Estimate]:
        """Treat `share` of the members: of all, or of several pieces of `size`, each by itself."""
        size = size or self.count
        pieces, treated = min(self.count // size, _MOST_PIECES), round(share * size)
        if min(treated, size - treated) < 2:
            raise DataError(
                f"{size:,} units with {share:.3g} of them treated leave an arm with fewer than 2. "
                "Give more data, or a treated share nearer one half."
            )
        place, piece = np.divmod(rng.permutation(self.count)[self.members], pieces)
        arms = np.where(place < size, place < treated, 2).astype(np.uint8)
        added = {
            RANDOM_ARM: Labels(arms, [False, True, _UNUSED]),
            _PIECE: Labels(piece, list(range(pieces))),
        }
        counts = {False: size - treated, True: treated, _UNUSED: self.count / pieces - size}
        options = replace(
            options,
            variant=RANDOM_ARM,
            control=False,
            treatment=True,
            shares={arm: count for arm, count in counts.items() if count},
            by=_PIECE if pieces > 1 else None,
            seed=int(rng.integers(2**31)),
        )
        source = Prepared(MemorySource(self.table.with_labels(added)), options.control)
        request = build_request(self.metrics, options)
        return run_analysis(source, self.metrics, request, options).estimates

    def outlook(self, options: Options) -> Outlook:
        """That of the first metric."""
        request = build_request(self.metrics[:1], replace(options, covariates=()))
        source = Prepared(MemorySource(self.table), options.control)
        scan = source.scan(replace(request, variant=None, unit=None, drop_missing=True))
        values = source.sample(scan, _ROWS_TO_TELL_COUNTS).responses[0][:, 0]
        counts = values.min() == 0 < values.max() and (values % 1 == 0).all()
        return Outlook(Comparison(self.metrics[0], scan, 0, whole_table(scan)), bool(counts))


def arm_to_use(data: object, variant: str | None, control: object) -> str:
    if (variant is None) != (control is None):
        raise DataError("Give both variant and control, to use one arm's rows, or neither.")
    return RANDOM_ARM if variant is None or data is None else variant


def past_data(experiment: Experiment) -> Iterator[PastData]:
    """One for each group of metrics that share their units and their history."""
    experiment = _with_log_alone(experiment)
    if not experiment.options.reads_logs:
        yield PastData.of(experiment.load(), experiment.metrics, experiment.options)
        return
    with experiment.open_units() as units:
        alarms = [check.message for check in units.checks() if check.status == "alarm"]
        for batch in units.batches:
            if not units.is_complete(batch):
                raise DataError(
                    f"Metric `{batch.metrics[0].name}` has no mature unit. {units.why_empty(batch)}"
                )
            table = units.load(batch, batch.request.without_random_arm())
            notes = [
                *units.notes_on_pretending(),
                *alarms,
                *(w for m in batch.metrics for w in units.warnings(m)),
            ]
            past = PastData.of(table, batch.metrics, batch.options)
            yield replace(
                past, history=list(batch.history.features), cuped=batch.history.cuped, notes=notes
            )


def _with_log_alone(experiment: Experiment) -> Experiment:
    """The data may itself be the one log that the metrics read."""
    data, options = experiment.data, experiment.options
    read = {own.log for m in experiment.metrics for own in log_columns(*m.responses.values())}
    if options.variant != RANDOM_ARM or data is None:
        return experiment
    if not options.events and options.time and len(read) == 1:
        log = EventLog(data, options.table, read_options=options.read_options)
        options = replace(options, events={read.pop(): log})
    for log in options.logs.values():
        is_same = log.data is data or (isinstance(data, str | Path) and str(log.data) == str(data))
        if is_same and log.table == options.table:
            return replace(experiment, data=None, options=options)
    return experiment


def _rows_of(labels: Labels, options: Options) -> Ints:
    present = (labels.levels[code] for code in np.unique(labels.codes))
    arms = sort_labels(arm for arm in present if arm is not None)
    arm = find_arm(options.control, arms, "control", options.variant)
    return np.flatnonzero(labels.codes == labels.levels.index(arm))


def _ranks(ids: Labels) -> Ints:
    """Numbers in the order of the ids, so that a seed gives one split in any order of the rows."""
    rank = np.argsort(np.argsort([to_key(level) for level in ids.levels]))
    return np.unique(rank[ids.codes], return_inverse=True)[1]
