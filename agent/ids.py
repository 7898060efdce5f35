"""Identifiers in Fn's shape: 26 characters of Crockford's base 32."""

import hashlib
import os
import time

_ALPHABET = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
_PAIRS = [first + second for first in _ALPHABET for second in _ALPHABET]


def _encode(number: int) -> str:
    return "".join([_PAIRS[number >> shift & 1023] for shift in range(120, -1, -10)])


def new_id() -> str:
    """A ULID: it sorts by the time of its making, and its 80 random bits cannot be guessed."""
    return _encode(time.time_ns() // 1_000_000 << 80 | int.from_bytes(os.urandom(10)))


def stable_id(*names: str) -> str:
    """The same id for the same names, in every run."""
    return _encode(int.from_bytes(hashlib.sha256("\0".join(names).encode()).digest()[:16]))
