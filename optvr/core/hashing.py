"""The seeded hash of an id, which every engine computes alike. It has two words.

Word 0 decides the fold, and word 1 whether the row is sampled. An id that is a plain whole number,
in whatever type, is hashed by arithmetic that fits SQL's 64-bit integers. Any other gives the first
two 32-bit words of an MD5. The salt keeps both apart from an assignment that hashes the same id.
"""

import hashlib
from functools import cache

VERSION = 2  # Version 1 used MD5 for whole numbers too.
WHOLE_NUMBER = "0|[1-9][0-9]{0,17}"
MOST_WHOLE_NUMBER = 10**18 - 1
PRIME, OTHER_PRIME = 2**31 - 1, 2**31 - 19
DRAWS = 2**31  # A row's draw for the sample is its word 1 modulo this.


def salt(seed: int) -> str:
    return f"optvr-fold:{seed}:"


@cache
def coefficients(seed: int, word: int) -> tuple[int, ...]:
    """a, b, c and d, for (a (id % PRIME) + b) (c (id % OTHER_PRIME) + d) modulo PRIME."""
    digest = hashlib.md5(f"{salt(seed)}word {word}".encode(), usedforsecurity=False).digest()
    return tuple(1 + int.from_bytes(digest[i : i + 4]) % (PRIME - 1) for i in range(0, 16, 4))
