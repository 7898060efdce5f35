"""Identifiers: Fn's, which are 26 characters of Crockford's base 32, and SlimFaas's, which are UUIDs."""

import hashlib
import os
import re
import time

SHORT_UUID = 23  # the length that `shorten_uuids` leaves

_UUID = re.compile(rb"([0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[89ab][0-9a-f]{3})-[0-9a-f]{12}")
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


def new_uuid() -> str:
    """Of version 7: its time keeps an index compact, and its 74 random bits cannot be guessed."""
    time_part, noise = f"{time.time_ns() // 1_000_000:012x}", os.urandom(10).hex()
    variant = "89ab"[int(noise[3], 16) % 4]
    return f"{time_part[:8]}-{time_part[8:]}-7{noise[:3]}-{variant}{noise[4:7]}-{noise[8:]}"


def time_of_uuid(uuid: str) -> float:
    return int(uuid[:8] + uuid[9:13], 16) / 1000


def shorten_uuids(data: bytes) -> bytes:
    """Each loses its last 48 random bits. What is left still tells it from the others."""
    return _UUID.sub(rb"\1", data)
