"""Closing drains the running handlers, with the server's help or without."""

import asyncio
import threading

import anyio
import pytest

from slimfaas_client import SlimFaasConnectionError
from tests.slimfaas_client.rig import Client, Recorder, connected, in_background, on_both_loops, settle
from tests.slimfaas_client.scripted_server import DRAIN, async_request, message, scripted_server, sync_request


@on_both_loops
async def test_running_handlers_finish_and_new_calls_get_503():
    async with connected() as (client, peer):
        client.on_async_request((handler := Recorder(held=True)).handle)
        await peer.send(async_request("running"))
        await handler.entered.wait()
        async with in_background(client.close):
            await settle()
            assert await peer.call_async("new") == 503
            assert await peer.call("s") == (503, {}, b"")
            assert not client.returned.is_set()
            handler.release.set()
            assert await peer.next_callback() == ("running", 200)
            await client.returned.wait()
        await peer.ended.wait()
        assert peer.protocol.close_rcvd.code == 1000


@on_both_loops
async def test_with_the_extension_calls_are_served_until_the_server_confirms():
    async with connected(extensions=["drain"]) as (client, peer), in_background(client.close):
        await peer.next_message(DRAIN)
        assert await peer.call_async("already on its way") == 200
        await peer.send(*sync_request("last", b"hello"), message(DRAIN))
        assert await peer.next_response("last") == (200, {}, b"hello")
        await client.returned.wait()


@on_both_loops
async def test_a_drain_message_that_was_not_asked_for_is_ignored():
    async with connected(extensions=["drain"]) as (_, peer):
        await peer.send(message(DRAIN))
        assert await peer.call_async("one") == 200


@on_both_loops
async def test_a_connection_lost_during_the_drain_ends_it(clock):
    async with connected(extensions=["drain"]) as (client, peer), in_background(client.close):
        await peer.next_message(DRAIN)
        await peer.hang_up()
        await client.returned.wait()
        assert anyio.current_time() == 0


@on_both_loops
async def test_handlers_that_outlast_drain_timeout_are_cancelled(clock, caplog):
    async with connected(drain_timeout=10) as (client, peer):
        client.on_async_request((handler := Recorder(held=True)).handle)
        await peer.send(async_request("stuck"))
        await handler.entered.wait()
        async with in_background(client.close):
            await clock.advance(9)
            assert client.is_connected
            await clock.advance(1.5)
            await client.returned.wait()
        assert handler.cancelled.is_set()
    assert "drain_timeout" in caplog.text


@on_both_loops
async def test_a_stuck_thread_does_not_hold_up_closing():
    release = threading.Event()
    async with connected(drain_timeout=0) as (client, peer):
        client.on_async_request(lambda request: release.wait(600))
        await peer.send(async_request("stuck"))
        await peer.round_trip()
        await client.close()
        assert not client.is_connected
        release.set()


@on_both_loops
async def test_a_handler_may_close_its_own_client():
    async with connected() as (client, peer):

        @client.on_async_request
        async def last(request):
            await client.close()
            return 204

        assert await peer.call_async("one") == 204
        await client.returned.wait()


@on_both_loops
async def test_a_close_that_overtakes_run_forever_still_stops_it():
    async with scripted_server() as server:
        client = Client(server.url)
        await client.close()
        await client.run_forever()
        with pytest.raises(SlimFaasConnectionError, match="closed"):
            await client.wait_connected()


@on_both_loops
async def test_leaving_the_block_closes_and_the_client_can_run_again():
    async with scripted_server() as server, anyio.create_task_group() as tasks:
        client = Client(server.url)
        for _ in range(2):
            async with client:
                tasks.start_soon(client.run_forever)
                peer = await server.register()
                await client.wait_connected()
            await peer.ended.wait()
            assert not client.is_connected


@on_both_loops
async def test_cancelling_run_forever_leaves_no_handler_and_no_socket():
    async with scripted_server() as server:
        client = Client(server.url)
        client.on_async_request((handler := Recorder(held=True)).handle)
        async with in_background(client.run):
            peer = await server.register()
            await peer.send(async_request("one"))
            await handler.entered.wait()
        assert handler.cancelled.is_set()
        await peer.ended.wait()


def test_on_asyncio_a_cancelled_handler_may_await_in_its_cleanup():
    held, cleaned = Recorder(held=True), []

    async def handle(request):
        try:
            await held.handle(request)
        finally:
            await settle()
            cleaned.append(request.element_id)

    async def scenario():
        async with scripted_server() as server:
            client = Client(server.url)
            client.on_async_request(handle)
            task = asyncio.create_task(client.run_forever())
            peer = await server.register()
            await peer.send(async_request("one"))
            await held.entered.wait()
            task.cancel()
            await asyncio.wait([task])
            await peer.ended.wait()
            return task.cancelled()

    assert asyncio.run(scenario())
    assert cleaned == ["one"]
