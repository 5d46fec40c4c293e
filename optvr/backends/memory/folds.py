"""Folds from a seeded hash of ids, which every engine computes alike."""

import hashlib

import numpy as np

from optvr.core.columns.labels import to_key
from optvr.core.moments import Ints
from optvr.core.scan import Label

_HASH_DIGITS = 15
_FOLD_DIGITS = 8
_MANY_LABELS = 200_000


def hashes(labels: list[Label], seed: int) -> Ints:
    """The first 60 bits of the MD5 of each label, salted apart from any assignment to arms."""
    salt, texts = f"optvr-fold:{seed}:", [to_key(label) for label in labels]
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
