"""A handler that reads slowly, or a server that does, costs bounded memory and holds up no other call."""

import random
import tempfile
from contextlib import suppress

import anyio
import pytest

from slimfaas_client import SlimFaasStreamError, _transport
from tests.slimfaas_client.rig import Recorder, connected, on_both_loops, settle, until
from tests.slimfaas_client.scripted_server import (
    CANCEL,
    GONE,
    REQUEST_END,
    RESPONSE_CHUNK,
    RESPONSE_END,
    async_request,
    chunks,
    frame,
    request_start,
    sync_request,
)

MIB = 1024 * 1024
BODY = random.Random(1).randbytes(6 * MIB)


@pytest.fixture
def spool_files(monkeypatch):
    files, create = [], tempfile.TemporaryFile

    def record(**options):
        files.append(create(**options))
        return files[-1]

    monkeypatch.setattr(tempfile, "TemporaryFile", record)
    return files


@on_both_loops
async def test_an_unread_body_goes_to_a_file_while_other_calls_go_on(spool_files):
    async with connected() as (client, peer):
        client.on_sync_request((handler := Recorder(held=True)).handle)
        await peer.send(*sync_request("slow", BODY))
        assert await peer.call_async("other") == 200
        [file] = spool_files
        assert file.tell() >= len(BODY) - MIB
        assert await handler.seen[0].body.readall() == BODY
        handler.release.set()
        await peer.next_response("slow")
        await client.close()
        assert file.closed


@on_both_loops
async def test_reading_in_fits_and_starts_keeps_the_order():
    async with connected() as (client, peer):
        client.on_sync_request((handler := Recorder(held=True)).handle)
        await peer.send(request_start("slow"))
        await handler.entered.wait()
        body, read = handler.seen[0].body, b""
        for part, take in enumerate([MIB // 3, 4 * MIB - MIB // 3, 1000]):
            await peer.send(*chunks("slow", BODY[part * 2 * MIB : (part + 1) * 2 * MIB]))
            await peer.round_trip()
            read += await body.read(take)
        await peer.send(frame(REQUEST_END, "slow"))
        assert read + await body.readall() == BODY


@pytest.mark.parametrize("cause", ["max_spool_size", "No such file"])
@on_both_loops
async def test_a_body_that_cannot_be_kept_cancels_its_call_alone(cause, monkeypatch, tmp_path):
    if cause == "No such file":
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    async with connected(max_spool_size=2 * MIB) as (client, peer):
        client.on_sync_request((handler := Recorder(held=True)).handle)
        await peer.send(*sync_request("slow", BODY))
        assert await peer.next_frame() == (CANCEL, "slow", b"")
        with pytest.raises(SlimFaasStreamError, match=cause):
            await handler.seen[0].body.readall()
        assert await peer.call_async("other") == 200


@on_both_loops
async def test_a_body_that_its_handler_ignores_is_discarded(spool_files):
    async with connected() as (client, peer):
        client.on_sync_request(Recorder().handle)
        await peer.send(request_start("s"))
        assert await peer.next_response("s") == (200, {}, b"")
        await peer.send(*chunks("s", BODY))
        await peer.round_trip()
        assert spool_files == []


@on_both_loops
async def test_writes_wait_for_a_server_that_does_not_read_and_fail_when_it_leaves():
    written, failed = 0, anyio.Event()
    async with connected() as (client, peer):

        @client.on_sync_request
        async def flood(request):
            nonlocal written
            try:
                while True:
                    await request.response.write(bytes(60_000))
                    written += 60_000
            except SlimFaasStreamError:
                failed.set()

        async with peer.reading:
            await peer.send(*sync_request("s"))
            before = -1
            while not written or before < written < 100 * MIB:
                before = written
                await settle()
            assert written < 100 * MIB
            await peer.hang_up()
            await failed.wait()


@on_both_loops
async def test_many_large_responses_take_turns(monkeypatch):
    monkeypatch.setattr(_transport, "MAX_UNSENT", MIB // 2)
    ids = [str(number) for number in range(30)]
    async with connected() as (client, peer):
        gate = Recorder(held=True)

        @client.on_sync_request
        async def answer(request):
            await gate.handle(request)
            await request.response.write(BODY[: MIB // 2])

        await peer.send(*(request_start(id) for id in ids))
        await peer.round_trip()
        await settle()
        gate.release.set()
        sizes, ended = dict.fromkeys(ids, 0), 0
        while ended < len(ids):
            kind, id, payload = await peer.next_frame()
            await peer.send(frame(REQUEST_END, id))  # the backlog is judged whenever the client reads
            sizes[id] += len(payload) if kind == RESPONSE_CHUNK else 0
            if kind == RESPONSE_END:
                assert min(sizes.values()) > 0
                ended += 1
        assert set(sizes.values()) == {MIB // 2}


@on_both_loops
async def test_a_server_that_asks_and_never_reads_is_left(monkeypatch):
    monkeypatch.setattr(_transport, "MAX_UNSENT", MIB)
    async with connected() as (client, peer), peer.reading:
        with suppress(*GONE):
            while client.is_connected:
                await peer.send(async_request("x" * 200_000))
        await until(lambda: client.connection_error)
        assert "does not read" in str(client.connection_error)
