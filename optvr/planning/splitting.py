"""Arms drawn at random for past data, as the experiment to come would draw them."""

import numpy as np

from optvr.core.errors import DataError
from optvr.core.moments import Ints

_LEFT_OUT = 2
_MOST_PIECES = 100


def draw_arms(
    rng: np.random.Generator, count: int, stratum: Ints | None, share: float, size: int | None
) -> tuple[Ints, Ints]:
    """The arm and the piece of each of `count` members. The arms are 0, 1, and 2 for neither.

    With a `size`, the members are dealt into several experiments of that size. With strata, each
    gets a member of both arms, and the arms of such pieces are equal whatever the `share`.
    """
    whole = size or count
    pieces, treated = min(count // max(whole, 1), _MOST_PIECES), round(share * whole)
    if min(treated, whole - treated) < 2:
        raise DataError(
            f"{whole:,} units with {share:.3g} of them treated leave an arm with fewer than 2. "
            "Give more data, or a treated share nearer one half."
        )
    order = rng.permutation(count)
    if stratum is None:
        place, piece = np.divmod(order, pieces)
        return np.where(place < whole, place < treated, _LEFT_OUT).astype(np.uint8), piece
    sizes, rank = np.bincount(stratum), np.empty(count, np.int64)
    rank[np.lexsort([order, stratum])] = np.arange(count)
    rank -= (np.cumsum(sizes) - sizes)[stratum]
    if size is None:  # Rounding at random keeps the share right on average.
        quota = np.clip(np.floor(share * sizes + rng.random(len(sizes))), 1, sizes - 1)
        return (rank < quota[stratum]).astype(np.uint8), np.zeros(count, np.int64)
    # Two members of a stratum go to a piece together, one to each arm.
    couples = sizes // 2
    couple = np.minimum((np.cumsum(couples) - couples)[stratum] + rank // 2, couples.sum() - 1)
    place, piece = np.divmod(rng.permutation(couples.sum())[couple], pieces)
    is_used = (place < size // 2) & (rank < 2 * couples[stratum])
    return np.where(is_used, rank % 2, _LEFT_OUT).astype(np.uint8), piece


def share_within(stratum: Ints, share: float) -> float:
    """The share of the members that `draw_arms` treats on average, given each one's stratum."""
    sizes = np.bincount(stratum)
    sizes = sizes[sizes > 0]
    return float(np.clip(share * sizes, 1, sizes - 1).sum() / sizes.sum())
