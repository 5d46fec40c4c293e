"""The exceptions and the warning that optvr raises."""

from __future__ import annotations


class OptvrError(Exception):
    """Base of every error that optvr raises on purpose."""


class SpecError(OptvrError):
    """A metric's definition cannot be read or used."""


class CancellationError(OptvrError):
    """h(a, b, c, c) is not f(a, b), so the adjustment would bias the estimate."""


class InfeasibleError(OptvrError):
    """No mean of g satisfies the optimality constraint."""


class DataError(OptvrError):
    """The data, or an option that describes it, cannot be used."""


class UndefinedError(DataError):
    """One metric has no value on this data. `analyze` reports it in that metric's row."""


class OptvrWarning(UserWarning):
    """A metric compiled, but with a condition that is left to check on the data."""
