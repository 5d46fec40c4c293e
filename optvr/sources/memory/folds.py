"""Seeded folds: dealt out within each arm, or from a hash that every engine computes alike."""

from __future__ import annotations

import hashlib
from functools import lru_cache

import numpy as np

from optvr.estimation.scan import Label
from optvr.moments import Ints
from optvr.sources.memory.labels import to_text
from optvr.threads import BLOCK_ROWS, blocks, threaded

_ROUNDS = 4099
_HASH_DIGITS = 15
_FOLD_DIGITS = 8
_MANY_LABELS = 200_000


@lru_cache(maxsize=8)
def _deck(folds: int, seed: int) -> Ints:
    """Rounds of all the folds, each in random order, so that any run of cards is balanced."""
    rounds = np.tile(np.arange(folds, dtype=np.uint8), (_ROUNDS, 1))
    return np.random.default_rng(seed).permuted(rounds, axis=1).ravel()


def deal(groups: Ints, count: int, folds: int, seed: int) -> Ints:
    """A fold for each row. The i-th row of a group gets the i-th card, whatever other groups do."""
    deck, parts = _deck(folds, seed), blocks(len(groups), max(BLOCK_ROWS, 64 * count))
    cards = np.resize(deck, len(deck) + parts[0].stop)
    sizes = np.array(list(threaded(lambda block: tally(groups[block], count), parts)))
    dealt_before = (np.cumsum(sizes, axis=0) - sizes) % len(deck)
    dealt = np.empty(len(groups), np.uint8)

    def deal_block(place: int) -> None:
        block, present = parts[place], np.flatnonzero(sizes[place])
        runs = zip(dealt_before[place, present], sizes[place, present], strict=True)
        order = np.argsort(groups[block], kind="stable")
        dealt[block][order] = np.concatenate([cards[start : start + size] for start, size in runs])

    list(threaded(deal_block, range(len(parts))))
    return dealt


def tally(codes: Ints, count: int) -> Ints:
    """`bincount`, but quicker for a handful of codes."""
    if count > 16:
        return np.bincount(codes, minlength=count)
    return np.array([np.count_nonzero(codes == code) for code in range(count)])


def hashes(labels: list[Label], seed: int) -> Ints:
    """The first 60 bits of the MD5 of each label, salted apart from any assignment to arms."""
    salt, texts = f"optvr-fold:{seed}:", [to_text(label) for label in labels]
    if len(texts) > _MANY_LABELS:
        return _hashes_in_duckdb(salt, texts)
    digests = (hashlib.md5((salt + t).encode(), usedforsecurity=False).hexdigest() for t in texts)
    return np.array([int(digest[:_HASH_DIGITS], 16) for digest in digests], dtype=np.int64)


def _hashes_in_duckdb(salt: str, texts: list[str]) -> Ints:
    import duckdb
    import pyarrow as pa

    query = f"SELECT ('0x' || md5(? || text)[:{_HASH_DIGITS}])::BIGINT AS hash FROM labels"
    with duckdb.connect() as connection:
        connection.register("labels", pa.table({"text": pa.array(texts, pa.large_string())}))
        return np.asarray(connection.execute(query, [salt]).fetchnumpy()["hash"])


def fold_of(hashed: Ints, folds: int) -> Ints:
    return ((hashed >> 4 * (_HASH_DIGITS - _FOLD_DIGITS)) % folds).astype(np.uint8)
