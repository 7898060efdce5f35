"""Sync requests: both streams, and each way in which one can be cut."""

import anyio
import pytest

from slimfaas_client import SlimFaasStreamError, SyncResponse
from tests.slimfaas_client.rig import Recorder, connected, on_both_loops, settle
from tests.slimfaas_client.scripted_server import (
    CANCEL,
    HEAD,
    REQUEST_CHUNK,
    REQUEST_END,
    REQUEST_START,
    RESPONSE_CHUNK,
    RESPONSE_END,
    RESPONSE_START,
    frame,
    request_start,
    sync_request,
)

UUID = "123e4567-e89b-12d3-a456-426614174000"


@on_both_loops
async def test_a_handler_gets_the_head_and_returning_completes_the_response():
    async with connected() as (client, peer):
        client.on_sync_request((handler := Recorder()).handle)
        assert await peer.call(UUID) == (200, {}, b"")
        [seen] = handler.seen
        assert (seen.correlation_id, seen.method, seen.path, seen.query, seen.headers) == (
            UUID,
            *HEAD.values(),
        )


@on_both_loops
async def test_bodies_of_every_framing_size_are_echoed():
    async with connected() as (_, peer):
        for size in [0, 1, 83, 84, 85, 982, 983, 32768, 65472, 65473, 3_000_000]:
            body = (bytes(range(251)) * (size // 251 + 1))[:size]
            assert await peer.call(f"call-{size}", body) == (200, {}, body)


@on_both_loops
async def test_both_directions_stream_at_once():
    async with connected() as (client, peer):

        @client.on_sync_request
        async def shout(request):
            await request.response.start(201)
            async for chunk in request.body:
                await request.response.write(chunk.upper())

        await peer.send(request_start("s"))
        assert (await peer.next_frame())[0] == RESPONSE_START
        for word in (b"one", b"two"):
            await peer.send(frame(REQUEST_CHUNK, "s", word))
            assert await peer.next_frame() == (RESPONSE_CHUNK, "s", word.upper())
        await peer.send(frame(REQUEST_END, "s"))
        assert await peer.next_frame() == (RESPONSE_END, "s", b"")


@on_both_loops
async def test_a_header_may_be_a_plain_string():
    async with connected() as (client, peer):

        @client.on_sync_request
        async def answer(request):
            await request.response.start(404, {"One": "1", "Two": ["a", "b"]})

        assert await peer.call("s") == (404, {"One": ["1"], "Two": ["a", "b"]}, b"")


@pytest.mark.parametrize("start", [(200, {"A": "x\r\ny"}), (200, {"A": 1}), (200, {"a b": "x"}), ("200", {})])
@on_both_loops
async def test_a_start_that_http_cannot_carry_fails_in_the_handler(start):
    async with connected() as (client, peer):

        @client.on_sync_request
        async def answer(request):
            await request.response.start(*start)

        assert await peer.call("s") == (500, {}, b"")


@on_both_loops
async def test_a_failure_after_the_start_cancels_the_stream():
    async with connected() as (client, peer):

        @client.on_sync_request
        async def fail(request):
            await request.response.write(b"half")
            raise ValueError

        await peer.send(*sync_request("s"))
        assert [(await peer.next_frame())[0] for _ in range(3)] == [RESPONSE_START, RESPONSE_CHUNK, CANCEL]
        await peer.round_trip()


@on_both_loops
async def test_a_failure_after_the_end_sends_nothing_more():
    async with connected() as (client, peer):

        @client.on_sync_request
        async def fail(request):
            await request.response.complete()
            raise ValueError

        assert await peer.call("s") == (200, {}, b"")
        await peer.round_trip()


@pytest.mark.parametrize("cut", ["cancel", "hang up", "short frame"])
@on_both_loops
async def test_a_truncated_body_raises(cut):
    reading, done, outcome = anyio.Event(), anyio.Event(), []
    async with connected() as (client, peer):

        @client.on_sync_request
        async def read(request):
            reading.set()
            try:
                outcome.append(await request.body.readall())
            except SlimFaasStreamError as error:
                outcome.append(str(error))
            done.set()

        await peer.send(request_start("s"), frame(REQUEST_CHUNK, "s", b"half"))
        await reading.wait()
        if cut == "hang up":
            await peer.hang_up()
        elif cut == "cancel":
            await peer.send(frame(CANCEL, "s"))
        else:
            await peer.send(frame(REQUEST_CHUNK, "s", b"abc", length=9), frame(REQUEST_END, "s"))
            assert await peer.next_frame() == (CANCEL, "s", b"")
        await done.wait()
    assert outcome[0].startswith("the body is incomplete")


@on_both_loops
async def test_a_cancelled_requests_handler_is_stopped_after_its_grace(clock):
    async with connected(cancel_grace=1) as (client, peer):
        client.on_sync_request((handler := Recorder(held=True)).handle)
        await peer.send(*sync_request("s"), frame(CANCEL, "s"))
        await handler.entered.wait()
        await peer.round_trip()
        await clock.advance(0.9)
        assert not handler.cancelled.is_set()
        await clock.advance(0.2)
        assert handler.cancelled.is_set()
        assert await peer.call_async("next") == 200


@on_both_loops
async def test_work_after_the_end_of_the_response_is_not_cancelled(clock):
    async with connected(cancel_grace=1) as (client, peer):
        afterwards = Recorder(held=True)

        @client.on_sync_request
        async def answer(request):
            await request.response.complete()
            await afterwards.handle(request)

        await peer.call("s")
        await peer.send(frame(CANCEL, "s"))
        await peer.round_trip()
        await clock.advance(2)
        assert afterwards.entered.is_set()
        assert not afterwards.cancelled.is_set()


@on_both_loops
async def test_a_response_never_goes_to_a_later_connection():
    async with connected() as (client, peer):
        client.on_sync_request((handler := Recorder(held=True)).handle)
        await peer.send(*sync_request("s"))
        await handler.entered.wait()
        await peer.hang_up()
        second = await peer.server.register()
        with pytest.raises(SlimFaasStreamError, match="connection was lost"):
            await handler.seen[0].response.write(b"late")
        handler.release.set()
        await settle()
        await second.round_trip()


@on_both_loops
async def test_the_low_level_coroutines_answer_and_cancel():
    async with connected() as (client, peer):

        @client.on_sync_request
        async def answer(request):
            id = request.correlation_id
            if id == "refused":
                return await client.send_sync_cancel(id)
            await client.send_sync_response_start(id, SyncResponse(201, {"A": ["b"]}))
            await client.send_sync_response_chunk(id, b"by hand")
            return await client.send_sync_response_end(id)

        assert await peer.call("s") == (201, {"A": ["b"]}, b"by hand")
        await peer.send(*sync_request("refused"))
        assert await peer.next_frame() == (CANCEL, "refused", b"")
        await peer.round_trip()
        with pytest.raises(SlimFaasStreamError, match="no handler is running"):
            await client.send_sync_response_chunk("unknown", b"x")


@on_both_loops
async def test_an_unreadable_start_gets_400_and_unknown_frames_are_ignored():
    async with connected() as (_, peer):
        await peer.send(frame(0x55, "x"), frame(REQUEST_CHUNK, "x", b"a"), frame(REQUEST_START, "s", b"[]"))
        assert await peer.next_response("s") == (400, {}, b"")
        assert await peer.call("t", b"fine") == (200, {}, b"fine")
