"""Temporary files on a disk that fills up. What is still buffered fails again when they are closed."""

import resource
from contextlib import contextmanager

import pytest

from agent.http.messages import HttpError
from agent.http.spool import spooled
from slimfaas_client.spool import Spool

ROOM = 64 << 20  # the limit is the whole process's, so it must be above what pytest writes


@contextmanager
def little_room():
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (ROOM, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))


class Pieces:
    length = None

    def __init__(self, *sizes):
        self._sizes = iter(sizes)

    async def read(self):
        return bytes(next(self._sizes, 0))


async def test_an_events_body_gets_503(tmp_path):
    with little_room(), pytest.raises(HttpError) as refusal:
        async with spooled(Pieces(ROOM, 100), tmp_path):
            pass
    assert refusal.value.status == 503


async def test_a_streams_spool_fails_once_and_closes_quietly(tmp_path):
    spool = Spool(2 * ROOM, None, str(tmp_path))
    spool.feed(bytes(ROOM + 100))
    with little_room():
        with pytest.raises(OSError, match="too large"):
            await spool.make_room()
        await spool.aclose()
