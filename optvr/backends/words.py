"""Words in a column of numbers, read alike in memory and on every engine."""

from __future__ import annotations

BLANKS = ("na", "n/a", "nan", "null", "none", "#n/a")


def are_slips(words: int, numbers: int, distinct_words: int, distinct_numbers: int) -> bool:
    """Whether any words are slips among numbers, unlike the `3+` of `0, 1, 2, 3+`."""
    few = words <= max(2, 0.01 * numbers) or distinct_numbers > 20 * distinct_words
    return words < numbers and few
