"""Each block's rows in order of their cells, which is how the one pass reads them."""

from functools import cached_property, lru_cache

import numpy as np

from optvr.core.moments import Ints
from optvr.core.threads import BLOCK_ROWS, blocks, threaded

_ROUNDS = 4099
_FEW = 3  # up to this many codes, picking out each is quicker than sorting


class KnownCells:
    """Rows whose cells are known: `codes` runs from 0 to `cells`."""

    def __init__(self, codes: Ints, cells: int) -> None:
        self.codes, self._cells = codes, cells
        self.blocks = _blocks(len(codes), cells, BLOCK_ROWS)

    def arrange(self, place: int) -> tuple[Ints, Ints]:
        """The order that sorts one block by cell, and each cell's count of rows in it."""
        codes = self.codes[self.blocks[place]]
        return np.argsort(codes, kind="stable"), _tally(codes, self._cells)


class BalancedFolds:
    """Folds that are balanced within each group. A row's cell is `group * folds + fold`.

    The folds are dealt like cards: the i-th row of a group gets the i-th card of a seeded deck,
    whatever other groups do. Where each fold's cards lie in the deck is known beforehand, so the
    rows can be put in order of their cells without a sort.
    """

    def __init__(self, groups: Ints, count: int, folds: int, seed: int, width: int) -> None:
        """`width` is the number of columns to be read. A narrow block is over so soon that the
        threads would mostly wait for the interpreter, so it is made longer."""
        self.blocks = _blocks(len(groups), count * folds, BLOCK_ROWS * max(1, 8 // width))
        self._groups, self._count, self._folds = groups, count, folds
        self._sizes = np.array([_tally(groups[block], count) for block in self.blocks])
        self._first_card = (np.cumsum(self._sizes, axis=0) - self._sizes) % (_ROUNDS * folds)
        self._cards = _cards(folds, seed, 2 + self.blocks[0].stop // (_ROUNDS * folds))

    def arrange(self, place: int) -> tuple[Ints, Ints]:
        """The order that sorts one block by cell, and each cell's count of rows in it."""
        members = _members(self._groups[self.blocks[place]], self._sizes[place])
        first = self._first_card[place]
        starts, stops = self._dealt_before(first), self._dealt_before(first + self._sizes[place])
        order, done = np.empty(self._sizes[place].sum(), np.intp), 0
        for group in np.flatnonzero(self._sizes[place]):
            runs = zip(self._cards, starts[group], stops[group], strict=True)
            ranks = np.concatenate([cards[start:stop] for cards, start, stop in runs])
            ranks -= first[group]
            members[group].take(ranks, out=order[done : done + len(ranks)], mode="clip")
            done += len(ranks)
        return order, (stops - starts).ravel()

    def _dealt_before(self, card: Ints) -> Ints:
        """For each of these places in the deck, how many cards of each fold come before it."""
        rounds = card // self._folds
        return (rounds + (self._cards[:, rounds] < card)).T

    @cached_property
    def codes(self) -> Ints:
        cells = self._count * self._folds
        codes = np.empty(len(self._groups), np.min_scalar_type(cells))
        arranged = threaded(self.arrange, range(len(self.blocks)))
        for block, (order, sizes) in zip(self.blocks, arranged, strict=True):
            codes[block][order] = np.repeat(np.arange(cells, dtype=codes.dtype), sizes)
        return codes


Ordering = KnownCells | BalancedFolds


def balanced_folds(groups: Ints, count: int, folds: int, seed: int) -> Ints:
    """Each row's fold, for groups that are numbered from 0 to `count`."""
    return (BalancedFolds(groups, count, folds, seed, width=8).codes % folds).astype(np.uint8)


@lru_cache(maxsize=8)
def _cards(folds: int, seed: int, decks: int) -> Ints:
    """Each fold's places in a repeated deck. The deck is rounds of all the folds, each round in
    random order, so that any run of cards is balanced."""
    rounds = np.tile(np.arange(folds), (_ROUNDS, 1))
    places = np.random.default_rng(seed).permuted(rounds, axis=1).argsort(axis=1)
    return np.tile(places.T, decks) + folds * np.arange(decks * _ROUNDS)


def _blocks(rows: int, cells: int, least: int) -> list[slice]:
    return blocks(rows, max(least, min(512 * cells, 16 * BLOCK_ROWS)))


def _members(codes: Ints, sizes: Ints) -> list[Ints]:
    if len(sizes) <= _FEW:
        return [np.flatnonzero(codes == code) for code in range(len(sizes))]
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1])


def _tally(codes: Ints, count: int) -> Ints:
    """`bincount`, but quicker for a handful of codes."""
    if count > 16:
        return np.bincount(codes, minlength=count)
    return np.array([np.count_nonzero(codes == code) for code in range(count)])
