"""What is asked of a source: the columns to read, and the role that each plays."""

from dataclasses import dataclass
from functools import cached_property

from optvr.core.rows import RowExpr, inputs_of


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

    @cached_property
    def inputs(self) -> tuple[tuple[str, str | None], ...]:
        """Each column read, with the text that it is compared with, or None for its number."""
        return tuple(dict.fromkeys(use for expr in self.responses for use in inputs_of(expr)))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for name, _ in self.inputs))


@dataclass(frozen=True)
class Request:
    """One pass over a table. A field with the name of an option is filled from that option.

    With no `variant`, the whole table is the one arm `WHOLE_TABLE`. `drop_missing` leaves out the
    rows where any response of any outcome is missing or infinite.
    """

    variant: str | None
    outcomes: tuple[Outcome, ...]
    covariates: tuple[str, ...] = ()
    folds: int | str = 1
    seed: int = 0
    unit: str | None = None
    cluster: str | None = None
    strata: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    drop_missing: bool = False

    @property
    def key(self) -> str | None:
        """The column that names what was randomized. Its hash decides a row's fold."""
        return self.unit if self.cluster is None else self.cluster

    @property
    def draws_folds(self) -> bool:
        """Whether the rows are put into folds at random."""
        return isinstance(self.folds, int) and self.folds > 1

    @cached_property
    def responses(self) -> tuple[RowExpr, ...]:
        return tuple(dict.fromkeys(expr for own in self.outcomes for expr in own.responses))

    @cached_property
    def comparisons(self) -> tuple[tuple[str, str], ...]:
        """Each column that a response compares with a text, and that text."""
        uses = dict.fromkeys(use for outcome in self.outcomes for use in outcome.inputs)
        return tuple((name, text) for name, text in uses if text is not None)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The columns whose values name things."""
        roles = (self.variant, self.unit, self.cluster, self.folds, *self.strata, *self.by)
        names = (*roles, *(name for name, _ in self.comparisons))
        return tuple(dict.fromkeys(name for name in names if isinstance(name, str)))

    @cached_property
    def numbers(self) -> tuple[str, ...]:
        """The columns that must hold numbers."""
        uses = (use for outcome in self.outcomes for use in outcome.inputs)
        return tuple(dict.fromkeys(name for name, text in uses if text is None))

    @cached_property
    def measures(self) -> tuple[str, ...]:
        """The columns that are read as numbers if they can be."""
        return tuple(dict.fromkeys((*self.numbers, *self.covariates)))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.labels, *self.measures)))


WHOLE_TABLE = "all"
RANDOM_ARM = "(random arm)"  # the variant of past data, whose arms are drawn or left out
