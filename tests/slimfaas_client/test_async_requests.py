"""Async requests and events, from the message to the callback."""

import asyncio
from http import HTTPStatus

import anyio
import pytest

from slimfaas_client import AsyncRequest, PublishEvent
from tests.slimfaas_client.rig import Client, Recorder, connected, on_both_loops, settle, started, until
from tests.slimfaas_client.scripted_server import HEAD, async_request, event, message


@on_both_loops
async def test_a_handler_gets_the_request_and_its_status_goes_back():
    async with connected() as (client, peer):
        client.on_async_request((handler := Recorder(418)).handle)
        assert await peer.call_async("one", b"\x00\xff", isLastTry=True, tryNumber=3, unknown=1) == 418
        assert handler.seen == [AsyncRequest("one", *HEAD.values(), b"\x00\xff", True, 3)]


@pytest.mark.parametrize(
    ("result", "status"), [(None, 200), (HTTPStatus.GONE, 410), ("ok", 500), (True, 500)]
)
@on_both_loops
async def test_whatever_a_handler_returns_becomes_a_status(result, status):
    async with connected() as (client, peer):
        client.on_async_request(Recorder(result).handle)
        assert await peer.call_async("one") == status


@on_both_loops
async def test_an_exception_is_logged_and_answered_with_500(caplog):
    async with connected() as (client, peer):

        @client.on_async_request
        async def fail(request):
            raise ValueError("out of cheese")

        assert await peer.call_async("one") == 500
    assert "out of cheese" in caplog.text
    assert {record.name for record in caplog.records} == {"slimfaas_client._client"}


@on_both_loops
async def test_without_handlers_calls_get_500_and_events_are_ignored(caplog):
    async with started() as (_, server):
        peer = await server.register()
        await peer.send(event("unheard"))
        assert await peer.call_async("one") == 500
        assert await peer.call("two") == (500, {}, b"")
    assert "on_async_request()" in caplog.text


@on_both_loops
async def test_202_sends_nothing_until_the_callback():
    async with connected() as (client, peer):
        client.on_async_request((handler := Recorder(202)).handle)
        await peer.send(async_request("one"))
        await handler.entered.wait()
        await settle()
        await peer.round_trip()
        await client.send_callback("one", 204)
        assert await peer.next_callback() == ("one", 204)


@on_both_loops
async def test_a_callback_needs_a_running_client():
    with pytest.raises(RuntimeError, match="run_forever"):
        await Client("ws://127.0.0.1/ws").send_callback("one")


@on_both_loops
async def test_an_event_reaches_its_handler_and_is_not_answered():
    async with connected() as (client, peer):
        client.on_publish_event((handler := Recorder()).handle)
        await peer.send(event("full", b"news"), event("empty", body=""))
        await until(lambda: len(handler.seen) == 2)
        assert PublishEvent("full", *HEAD.values(), b"news") in handler.seen
        assert PublishEvent("empty", *HEAD.values(), None) in handler.seen
        await peer.round_trip()


@on_both_loops
async def test_a_failing_event_handler_harms_nothing(caplog):
    async with connected() as (client, peer):

        @client.on_publish_event
        async def fail(event):
            raise ValueError("out of cheese")

        await peer.send(event("news"))
        await until(lambda: "out of cheese" in caplog.text)
        assert await peer.call_async("one") == 200


@on_both_loops
async def test_a_body_of_several_mebibytes_arrives_whole():
    body = bytes(range(256)) * 12_000
    async with connected() as (client, peer):
        client.on_async_request((handler := Recorder()).handle)
        assert await peer.call_async("one", body) == 200
        assert handler.seen[0].body == body


@on_both_loops
async def test_an_oversized_message_gets_413_and_keeps_the_connection():
    async with connected(max_message_size=2000) as (_, peer):
        assert await peer.call_async("large", bytes(100_000)) == 413
        assert await peer.call_async("small") == 200


@on_both_loops
async def test_calls_beyond_max_handlers_get_503():
    async with connected(max_handlers=1) as (client, peer):
        client.on_async_request((handler := Recorder(held=True)).handle)
        await peer.send(async_request("first"))
        assert await peer.call_async("second") == 503
        assert await peer.call("third") == (503, {}, b"")
        handler.release.set()
        assert await peer.next_callback() == ("first", 200)
        assert await peer.call_async("fourth") == 200


@on_both_loops
async def test_malformed_messages_do_not_drop_the_connection():
    junk = ["", "[1]", "null", "{", "[" * 50_000, message(77), message(2), message(4, "", {"eventName": "e"})]
    async with connected() as (_, peer):
        await peer.send(*junk, b"", b"short", b"\xff" * 50)
        assert await peer.call_async("no method", method=None) == 400
        assert await peer.call_async("bad body", body="not base64!") == 400
        assert await peer.call_async("good") == 200


def test_on_asyncio_awaiting_a_cancelled_task_is_a_failure_like_another():
    async def scenario():
        async with connected() as (client, peer):

            @client.on_async_request
            async def await_cancelled(request):
                future = asyncio.get_running_loop().create_future()
                future.cancel()
                await future

            return await peer.call_async("one")

    assert anyio.run(scenario, backend="asyncio") == 500
